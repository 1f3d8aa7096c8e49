"""Running the promises."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchcs.base.checks import unknown_name
from torchcs.core.layer import Layer
from torchcs.core.result import ConvergenceWarning
from torchcs.core.solver import CAN_COMPILE
from torchcs.testing import answers, machinery
from torchcs.testing.subject import NoDoublePrecision, Subject

_CHECKS: dict[str, Callable[[Subject], None]] = {
    check.__name__: check
    for check in (
        answers.independent_of_batch,
        answers.free_of_units,
        answers.honest_convergence,
        answers.degenerate_problems,
        answers.complex_data,
        answers.clear_errors,
        answers.no_side_effects,
        machinery.finite_gradients,
        machinery.correct_gradients,
        machinery.unrolled_equals_solver,
        machinery.behaves_as_module,
        *[machinery.compiles] * CAN_COMPILE,
        machinery.stays_on_device,
    )
}

PROMISES = tuple(_CHECKS)
"""The names of the promises, for parametrising a test."""


def check_promise(
    promise: str, method: str | Layer[Any], *, fixed_amplitudes: bool = False, device: torch.device | str = "cpu"
) -> None:
    """Raise an ``AssertionError`` unless the method keeps one promise.

    Args:
        promise: One of `PROMISES`.
        method: A layer, or the name of a method, with its default options.
        fixed_amplitudes: The method knows the units of x, as from an alphabet, so A and y are only scaled together.
        device: Where the problems are. Without double precision, some promises raise ``NotImplementedError``.
    """
    if promise not in _CHECKS:
        raise ValueError(unknown_name("promise", promise, PROMISES))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "This solver has learnable parameters")
        _CHECKS[promise](Subject(method, fixed_amplitudes, torch.device(device)).cast(torch.float32))


def check_promises(
    method: str | Layer[Any],
    *,
    exempt: Mapping[str, str] | None = None,
    fixed_amplitudes: bool = False,
    device: torch.device | str = "cpu",
) -> None:
    """Check all the promises, and raise one ``AssertionError`` that lists the broken ones.

    A layer's own weights, such as an ``nn.Linear``'s, are cast to each problem's dtype. If they fit only one size of A,
    all problems have that size.

    Args:
        method: A layer, or the name of a method, with its default options.
        exempt: The promises to leave out, each with its reason.
        fixed_amplitudes: As in `check_promise`.
        device: Where the problems are. Promises that need a precision which it lacks are left out.
    """
    exempt = exempt or {}
    for promise in exempt:
        if promise not in _CHECKS:
            raise ValueError(unknown_name("promise", promise, PROMISES))
    Subject(method, fixed_amplitudes, torch.device(device)).solver()  # a wrong method is one error, not many
    broken: dict[str, Exception] = {}
    for promise in (promise for promise in PROMISES if promise not in exempt):
        try:
            check_promise(promise, method, fixed_amplitudes=fixed_amplitudes, device=device)
        except NoDoublePrecision:
            continue
        except Exception as error:
            broken[promise] = error
    if broken:
        lines = "".join(f"\n  {promise}: {type(error).__name__}: {error}" for promise, error in broken.items())
        raise AssertionError(f"Broken promises:{lines}") from next(iter(broken.values()))
