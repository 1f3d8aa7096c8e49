"""From a name to a solver, a network or an answer."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchcs.algorithms  # noqa: F401  (registers the methods)
from torchcs.base.checks import check_count, check_flag, unknown_name
from torchcs.base.numerics import full_precision
from torchcs.chunked.lazy import is_lazy, recover_lazily
from torchcs.core.arrays import as_tensor
from torchcs.core.base_solver import BaseSolver
from torchcs.core.observer import Step
from torchcs.core.options import PerSignal
from torchcs.core.registry import DESCRIPTIONS, NETWORKS, SOLVERS, Method, Solve, check_options, options_of
from torchcs.core.restatement import Restatement
from torchcs.core.result import History, Result, map_rows
from torchcs.core.unrolled import DEEPEST, Unrolled
from torchcs.operators import Operator, as_operator
from torchcs.strategies import WarmStart

_SOLVER_OPTIONS = dataclasses.asdict(Solve())
_NETWORK_OPTIONS = {"checkpoint": False, "check_finite": True}
_RESTATING_OPTIONS = {"real": False, "observed": None}


def methods() -> dict[str, Method]:
    """Every method's name, with its summary, objective, options and citation.

    Examples:
        >>> methods()["lasso"].objective
        '½‖Ax − y‖² + λ‖x‖₁'
    """
    return {name: _describe(name) for name in sorted(DESCRIPTIONS)}


def make_solver(name: str, **options: Any) -> BaseSolver:
    """The named method as a module: ``make_solver(name, **options)(A, y)`` returns a `Result`.

    Args:
        name: One of `methods`.
        **options: The method's own, and those of every `Solver`: ``tol``, ``max_iter``, ``grad``, ``learn``,
            ``check_every``, ``check_finite``, ``compile``, ``real`` and ``observed``.
    """
    method = _describe(name)
    if name not in SOLVERS:
        raise ValueError(f"{name!r} is a network, which has to be trained. Use make_unrolled({name!r}, depth, A).")
    check_options(name, options, method.options)
    solve = Solve(**{option: options.pop(option) for option in _SOLVER_OPTIONS if option in options})
    restating = _restating(SOLVERS[name], options)
    solver = SOLVERS[name](solve, **options)
    for part in solver.modules() if solve.max_iter is not None else ():
        if isinstance(part, WarmStart):
            part.max_iter = solve.max_iter
    return _with_restatement(solver, restating)


def make_unrolled(name: str, depth: int = 16, A: Tensor | Operator | None = None, **options: Any) -> Unrolled:
    """The named method as a network that is ready to train: ``net(A, y)`` returns a tensor.

    Args:
        name: One of `methods` that has ``network_options``.
        depth: The number of layers.
        A: Needed only by networks that own weight matrices, to initialise them.
        **options: The network's own, such as ``tied`` and ``learn``, and ``checkpoint`` and ``check_finite``.
            A network that is also a solver takes ``real`` and ``observed``.
    """
    method = _describe(name)
    if name not in NETWORKS:
        raise ValueError(
            f"{name!r} has no ready network; these have: {', '.join(NETWORKS)}. "
            "Any layer can be unrolled with Unrolled(layer, depth)."
        )
    check_options(name, options, method.network_options)
    recipe = name, dict(options)
    flags = {flag: check_flag(flag, options.pop(flag, default)) for flag, default in _NETWORK_OPTIONS.items()}
    depth, restating = check_count("depth", depth, most=DEEPEST), _restating(NETWORKS[name], options)
    A = None if A is None else as_operator(A)
    with full_precision(torch.device("cpu") if A is None else A.device):
        net = _with_restatement(NETWORKS[name](depth, A, **options), restating)
    net.checkpoint, net.check_finite = flags["checkpoint"], flags["check_finite"]
    net.recipe = recipe
    return net


def _restating(recipe: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Take ``real`` and ``observed`` out of the options, unless the recipe deals with them itself."""
    return {
        name: options.pop(name) for name in _RESTATING_OPTIONS if name in options and name not in options_of(recipe)
    }


def _with_restatement(module: Any, options: dict[str, Any]) -> Any:
    if options and ((restatement := Restatement(**options)).real or restatement.observed is not None):
        module.restatement = restatement
    return module


def _describe(name: str) -> Method:
    if not isinstance(name, str) or name not in DESCRIPTIONS:
        raise ValueError(unknown_name("method", name, DESCRIPTIONS))
    shared = _NETWORK_OPTIONS | (_RESTATING_OPTIONS if name in SOLVERS else {})  # the others own a matrix for one A
    return dataclasses.replace(
        DESCRIPTIONS[name],
        options=options_of(SOLVERS[name]) | _SOLVER_OPTIONS | _RESTATING_OPTIONS if name in SOLVERS else {},
        network_options=options_of(NETWORKS[name]) | shared if name in NETWORKS else {},
    )


# These tend to change with each call. As they may be tensors, a recipe hands them on without looking at their values.
EXCHANGEABLE = ("lam", "noise_std")

_PLAIN = (type(None), bool, int, float, str)
_MOST_KEPT = 32


class _Kept(NamedTuple):
    solver: BaseSolver
    holders: list[tuple[PerSignal, str]]  # where the exchangeable values went


_idle: dict[tuple[Any, ...], _Kept] = {}


@contextlib.contextmanager
def borrowed_solver(method: str, options: dict[str, Any]) -> Iterator[BaseSolver]:
    """What ``make_solver(method, **options)`` would give. No other thread, nor a callback, gets it meanwhile."""
    numbers = {name: float(options[name]) for name in EXCHANGEABLE if _is_positive_float(options.get(name))}
    fixed = tuple((name, type(value), value) for name, value in options.items() if name not in numbers)
    if not isinstance(method, str) or options.get("learn") or any(kind not in _PLAIN for _, kind, _ in fixed):
        yield make_solver(method, **options)
        return
    key = SOLVERS.get(method), fixed, tuple(numbers)
    kept = _idle.pop(key, None) or _build(method, options | numbers, numbers)
    for holder, name in kept.holders:
        vars(holder)[name] = numbers[name]
    yield kept.solver
    _idle[key] = kept
    for oldest in list(_idle)[:-_MOST_KEPT]:
        _idle.pop(oldest, None)


def _is_positive_float(value: Any) -> bool:
    return isinstance(value, float) and 0 < value < math.inf


def _build(method: str, options: dict[str, Any], numbers: dict[str, float]) -> _Kept:
    # A new object for each value tells it from a recipe's own constant of the same size.
    marked = {name: float.fromhex(value.hex()) for name, value in numbers.items()}
    solver = make_solver(method, **options | marked)
    parts = [part for part in solver.modules() if isinstance(part, PerSignal)]
    return _Kept(solver, [(part, name) for part in parts for name in marked if vars(part).get(name) is marked[name]])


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
        tensors = isinstance(A, Tensor) or isinstance(y, Tensor)
        like = next((value for value in (y, A) if isinstance(value, Tensor | Operator)), None)
        A, y = as_tensor("A", A, like), as_tensor("y", y, like)
        x0 = None if x0 is None else as_tensor("x0", x0, like)
        if not tensors and not any(value.dtype.is_floating_point or value.dtype.is_complex for value in (A, y)):
            y = y.double()  # as NumPy promotes integers
        result = solver(A, y, x0, callback=callback, history=history, progress=progress, observed=observed)
    if tensors:
        return result
    arrays = map_rows(_as_array, result)
    if result.history is None:
        return arrays
    return dataclasses.replace(arrays, history=History(*map(_as_array, result.history)))


def _as_array(value: Any) -> Any:
    return value.numpy(force=True) if isinstance(value, Tensor) else value
