"""From a name to a solver, a network or an answer."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torchcs.algorithms  # noqa: F401  (registers the methods)
from torchcs.base.checks import check_count, check_flag
from torchcs.base.numerics import full_precision
from torchcs.chunked.lazy import is_lazy, recover_lazily
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.recipe import Solve
from torchcs.core.methods.registry import (
    DESCRIPTIONS,
    NETWORK_OPTIONS,
    RECIPES,
    SOLVER_OPTIONS,
    Method,
    check_options,
    describe,
)
from torchcs.core.observer import Step
from torchcs.core.options import Placeholder
from torchcs.core.problem.arrays import with_arrays
from torchcs.core.problem.structure import in_groups
from torchcs.core.problem.terms import Restatement, Terms
from torchcs.core.result import Result
from torchcs.core.unrolled import DEEPEST, Unrolled
from torchcs.core.views import Module
from torchcs.operators import Operator, as_operator
from torchcs.strategies import WarmStart
from torchcs.strategies.joint import Joint
from torchcs.strategies.total import Total


def methods() -> dict[str, Method]:
    """Every method's name, with its summary, objective, options and citation.

    Examples:
        >>> methods()["lasso"].objective
        '½‖Ax − y‖² + λ‖x‖₁'
    """
    return {
        name: dataclasses.replace(method, options=dict(method.options), network_options=dict(method.network_options))
        for name, method in sorted(DESCRIPTIONS.items())
    }


def make_solver(name: str, **options: Any) -> BaseSolver:
    """The named method as a module: ``make_solver(name, **options)(A, y)`` returns a `Result`.

    Args:
        name: One of `methods`.
        **options: The method's own, and those of every `Solver`: ``tol``, ``max_iter``, ``grad``, ``learn``,
            ``check_every``, ``check_finite`` and ``compile``. What is known about the problem also goes here, such as
            ``weights``, ``groups``, ``joint``, ``observed`` and ``variances``.
    """
    if not (known := describe(name).options):
        raise ValueError(f"{name!r} is a network, which has to be trained. Use make_unrolled({name!r}, depth, A).")
    check_options(name, options, known)
    solve = Solve(**{option: options.pop(option) for option in SOLVER_OPTIONS if option in options})
    recipe = RECIPES[name](**options)
    solver = recipe.solver(solve)
    for part in solver.modules() if solve.max_iter is not None else ():
        if isinstance(part, WarmStart):
            part.max_iter = solve.max_iter
    solver = solver if recipe.terms.total is None else Total(solver)
    return _with_terms(Joint(solver) if recipe.terms.joint else solver, recipe.terms)


def make_unrolled(name: str, depth: int = 16, A: Tensor | Operator | None = None, **options: Any) -> Unrolled:
    """The named method as a network that is ready to train: ``net(A, y)`` returns a tensor.

    Args:
        name: One of `methods` that has ``network_options``.
        depth: The number of layers.
        A: Needed only by networks that own weight matrices, to initialise them.
        **options: The network's own, such as ``tied`` and ``learn``, and ``checkpoint`` and ``check_finite``.
            A network that is also a solver takes ``real``, ``observed`` and the options about the noise.
    """
    if not (known := describe(name).network_options):
        ready = ", ".join(other for other, method in DESCRIPTIONS.items() if method.network_options)
        raise ValueError(
            f"{name!r} has no ready network; these have: {ready}. "
            "Any layer can be unrolled with Unrolled(layer, depth)."
        )
    check_options(name, options, known)
    given = dict(options)
    flags = {flag: check_flag(flag, options.pop(flag, default)) for flag, default in NETWORK_OPTIONS.items()}
    depth, recipe = check_count("depth", depth, most=DEEPEST), RECIPES[name](for_network=True, **options)
    A = None if A is None else as_operator(A)
    with full_precision(torch.device("cpu") if A is None else A.device):
        net = _with_terms(recipe.network(depth, A), recipe.terms)
    net.checkpoint, net.check_finite, net.recipe = flags["checkpoint"], flags["check_finite"], (name, given)
    return net


def _with_terms(module: Module, terms: Terms) -> Module:
    module = module if terms.groups is None else in_groups(module, terms.groups)
    if terms.given:
        module.restatement = Restatement(terms)
    return module


# These tend to change with each call. As they may be tensors, a recipe hands them on without looking at their values.
EXCHANGEABLE = ("lam", "noise_std")

_PLAIN = (type(None), bool, int, float, str)
_MOST_KEPT = 32
_idle: dict[tuple[Any, ...], tuple[BaseSolver, dict[str, Placeholder]]] = {}


@contextlib.contextmanager
def borrowed_solver(method: str, options: dict[str, Any]) -> Iterator[BaseSolver]:
    """What ``make_solver(method, **options)`` would give. No other thread, nor a callback, gets it meanwhile."""
    numbers = {name: float(options[name]) for name in EXCHANGEABLE if _is_positive_float(options.get(name))}
    fixed = tuple((name, type(value), value) for name, value in options.items() if name not in numbers)
    if not isinstance(method, str) or options.get("learn") or any(kind not in _PLAIN for _, kind, _ in fixed):
        yield make_solver(method, **options)
        return
    key = RECIPES.get(method), fixed, tuple(numbers)
    kept = _idle.pop(key, None)
    solver, placeholders = kept or _build(method, options, numbers)
    for name, placeholder in placeholders.items():
        placeholder.set(numbers[name])
    yield solver
    _idle[key] = solver, placeholders
    for oldest in list(_idle)[:-_MOST_KEPT]:
        _idle.pop(oldest, None)


def _is_positive_float(value: Any) -> bool:
    return isinstance(value, float) and 0 < value < math.inf


def _build(
    method: str, options: dict[str, Any], numbers: dict[str, float]
) -> tuple[BaseSolver, dict[str, Placeholder]]:
    placeholders = {name: Placeholder(value) for name, value in numbers.items()}
    return make_solver(method, **options | placeholders), placeholders


def recover(
    A: Any,
    y: Any,
    method: str = "auto",
    *,
    x0: Any = None,
    callback: Callable[[Step], Any] | None = None,
    history: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Find a sparse x from y = Ax + noise.

    Args:
        A: ``(m, n)``, ``(..., m, n)`` with one matrix for each signal, a sparse matrix, an `Operator`, or a
            ``LinearOperator`` of SciPy or pylops. A and y may be tensors, arrays, lists or pandas tables.
        y: ``(..., m)``. It may be a Dask array, or an xarray that is backed by one.
        method: One of `methods`. The default needs no options.
        x0: ``(..., n)``, a warm start.
        callback: Receives a `Step` after each iteration.
        history: Keep every iteration in ``result.history``.
        progress: Show a progress bar.
        **options: As for `make_solver`. With Dask, ``device`` also says where the workers solve.

    Returns:
        Tensors if A or y is a tensor, and NumPy arrays otherwise. With Dask they are lazy arrays, unless there is a
        callback or a history, and ``result.compute()`` gives them all from one solve.

    Examples:
        >>> recover([[1, 0, 1], [0, 1, 1]], [2, 2], method="lasso", lam=0.002).x.round(3)
        array([0.   , 0.   , 1.999])
    """
    if is_lazy(y) and callback is None and not history:
        return recover_lazily(recover, A, y, method, options if x0 is None else options | {"x0": x0})
    observed = options.pop("observed", None)  # it goes with the call, so that the solver can be reused
    with borrowed_solver(method, options) as solver:
        call = functools.partial(solver, callback=callback, history=history, progress=progress, observed=observed)
        return with_arrays(call, A, y, x0)
