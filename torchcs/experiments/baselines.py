"""The classical solvers beside a network, tuned on the validation signals as the network was trained on others."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from torchcs.api import make_solver, methods
from torchcs.base.numerics import as_real, eps, nonzero, peak, squared
from torchcs.core.problem.free_columns import free_fit
from torchcs.core.problem.weights import typical_weight
from torchcs.core.result import ConvergenceWarning, Result, total_iterations
from torchcs.core.unrolled import Unrolled
from torchcs.penalties import L1
from torchcs.training.losses import errors_and_powers, pooled_db
from torchcs.training.sources import Examples

Baselines = Mapping[str, Mapping[str, Any] | None]

# The options that a network hands on to its own solver, and those that leave nothing to tune once they are given.
_PROBLEM_OPTIONS = ("alphabet", "nonnegative", "weights", "bounds", "l2", "sparsity", "penalty", "p", "q")
_REGULARISATION_OPTIONS = ("lam", "threshold", "sparsity", "noise_std", "mu", "strength")

# Round choices: the grids, λ's as fractions of the λ that gives x = 0, and limits that keep tuning to seconds.
_FRACTIONS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
_STRENGTHS = (0.3, 0.5, 1.0, 2.0, 3.0)
_TUNING_WORK = 2**22  # signals times entries of A
_TUNING_ITERATIONS = 500


def choose_baselines(networks: Sequence[Any], baselines: Baselines | None) -> dict[str, dict[str, Any]]:
    """Names and fixed options, checked. By default: each network's own solver or else ``ista``, ``fista``, ``vamp``.

    Beside a joint network, every solver that can is joint too.
    """
    known = methods()
    recipes = [network.recipe for network in networks if isinstance(network, Unrolled) and network.recipe]
    own = {method: options for method, options in reversed(recipes) if known[method].options}
    joint = {"joint": True} if any(options.get("joint") for _, options in recipes) else {}
    if baselines is None:
        baselines = dict.fromkeys([*(reversed(own) if own else ["ista"]), "fista", "vamp"])
    if not isinstance(baselines, Mapping):
        raise TypeError(f"baselines must map names to options, such as {{'omp': {{}}}}, but got {baselines!r}.")
    chosen = {}
    for name, given in baselines.items():
        shared = {key: value for key, value in own.get(name, {}).items() if key in _PROBLEM_OPTIONS}
        chosen[name] = {key: value for key, value in shared.items() if key in known[name].options} | dict(given or {})
        make_solver(name, **chosen[name])
        with contextlib.suppress(TypeError, ValueError):
            make_solver(name, **joint | chosen[name])
            chosen[name] = joint | chosen[name]
    return chosen


def solve(name: str, options: Mapping[str, Any], examples: Examples, history: bool = False) -> Result:
    """A solver's answers. Stopping it early is the point here, so that raises no warning."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return make_solver(name, **options)(examples.A, examples.y, history=history)


def tune(name: str, fixed: dict[str, Any], validation: Examples, depth: int | None) -> dict[str, float]:
    """The further option that comes nearest to the true x after ``depth`` iterations, or for None, in the end."""
    grids = dict(_grids(name, fixed, validation))
    if not grids:
        return {}
    few = validation.rows(0, max(32, _TUNING_WORK // math.prod(validation.A.shape)))
    _, y, x = few
    options = {"max_iter": _TUNING_ITERATIONS} | fixed | ({"max_iter": depth} if depth else {})
    trials = []
    for option, values in [(None, [0.0]), *grids.items()]:
        rows = torch.arange(len(y), device=y.device).repeat(len(values))  # a whole grid is one batch
        grid = torch.tensor(values, dtype=torch.float64).repeat_interleave(len(y)).view(-1, *[1] * (y.ndim - 2))
        result = solve(name, options | ({option: grid} if option else {}), few.take(rows))
        too_long = depth is not None and int(total_iterations(result).max()) > depth  # as with a grid inside
        for value, estimate in zip(values, result.x.split(len(y)), strict=True):
            error = float(pooled_db(*errors_and_powers(estimate, x)))
            trials.append(((too_long, error), {option: value} if option else {}))
    return min(trials, key=lambda trial: trial[0])[1]


def _grids(name: str, fixed: dict[str, Any], examples: Examples) -> Iterator[tuple[str, list[float]]]:
    if any(fixed.get(option) is not None for option in _REGULARISATION_OPTIONS):
        return
    (A, y, x), options = examples, methods()[name].options
    if "strength" in options:  # the robust methods, whose default μ would cancel any λ
        yield "strength", list(_STRENGTHS)
        return
    noise, weighted = float(squared(y - A(x)).mean().sqrt()), L1(weights=fixed.get("weights"))
    largest = peak(A.adjoint(free_fit(A, y, weighted)[1])) / as_real(typical_weight(weighted), y)
    if "noise_std" in options and noise > 100 * eps(y) * float(y.abs().mean()):
        yield "noise_std", [_rounded(noise)]
    for option, scale in (("lam", largest), ("threshold", largest / nonzero(A.column_energy()))):
        if option in options and float(scale.mean()) > 0:
            yield option, [_rounded(fraction * float(scale.mean())) for fraction in _FRACTIONS]


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
