"""The real Lasso on the CPU by a compiled active-set method. The method is in `lasso_kernel.rounds`."""

import ctypes
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy

from torchcs.algorithms.convex.lasso_problem import LassoTerms
from torchcs.base.checks import has_values
from torchcs.core.batch import Batch
from torchcs.core.compiled.threads import run_slices
from torchcs.core.result import Result, Status
from torchcs.operators import Dense, Operator
from torchcs.operators.scaled import can_write_out
from torchcs.penalties.norms import is_elastic

_LANES = 8  # as in core.simd, which imports Numba
_LARGEST_GRAM = 4096  # columns: 128 MB
_LARGEST_SUPPORT = 4096  # its factor takes as much, for each thread
_COLUMNS_PER_SIGNAL = 64  # the Gram matrix pays for itself with one signal for so many columns
_CHEAP_SUPPORT = 128  # up to which the kernel is never far behind
_TILE = 24  # signals that share one pass over A for Aᵀy; a multiple of 6
_SMALL = 2**15  # entries up to which scaling the columns again is sooner than the operator's cache


class _Columns(NamedTuple):
    unit: np.ndarray  # (1 or batch, n, m padded)
    scales: np.ndarray  # (1 or batch, n padded), the reciprocals of the norms


class _Gram(NamedTuple):
    matrix: np.ndarray  # (n, n padded)
    strips: np.ndarray  # A in the order in which Aᵀy reads it


def obstacles(batch: Batch) -> dict[str, bool]:
    """What may keep the kernel from solving this batch, for `use_kernel`."""
    A, y, observer = batch.A, batch.y, batch.observer
    return {
        "the problem is complex": y.is_complex() or A.dtype.is_complex,
        "the problem is not on the CPU": not y.is_cpu or not has_values(y),
        "a callback or a history needs every iteration": observer is not None and observer.wants_steps,
        "A is not stored as a dense matrix, and is too large to write out": not can_write_out(A),
    }


def is_faster(batch: Batch, terms: LassoTerms) -> bool:
    """Whether the kernel is likely to finish an elastic net before the tensor path.

    Its work grows with the cube of the support, which only ``l2`` lets exceed m. The first signal's support is
    estimated from the ridge solution, as if A's rows were orthogonal.
    """
    A, (m, n) = batch.A, batch.A.shape
    if n <= max(m, _CHEAP_SUPPORT) or A.batch_shape or not len(batch):
        return True
    l2 = terms.l2[:1] if isinstance(terms.l2, Tensor) else terms.l2
    gradient = A.adjoint(batch.y[:1]).abs() * l2 / (l2 + A.column_energy() * n / m)
    return int((gradient > terms.thresholds[:1]).sum()) <= max(m, _CHEAP_SUPPORT)


def active_set(batch: Batch, terms: LassoTerms, max_iter: int | None) -> Result:
    """Solve each signal exactly. A tolerance would save little, so there is none.

    An iteration is one round of the method. The residual is the worst violation of the optimality conditions beyond
    rounding, for unit columns and a unit y, so it is 0 where a signal has converged.
    """
    from torchcs.algorithms.convex.lasso_kernel import entry

    A, count, (m, n) = batch.A, len(batch), batch.A.shape
    y, lam = np.ascontiguousarray(batch.y.numpy(force=True)), np.array(terms.lam.numpy(force=True)[:, 0], np.float64)
    weights = np.ones((1, _padded(n))) if terms.weights is None else _padded_rows(terms.weights.numpy(force=True))
    l2 = np.array(terms.l2.numpy(force=True) if isinstance(terms.l2, Tensor) else terms.l2, np.float64).reshape(-1)
    box = np.empty((2, n))
    box[0] = -np.inf if terms.lower is None else terms.lower.numpy(force=True)
    box[1] = np.inf if terms.upper is None else terms.upper.numpy(force=True)

    small = isinstance(A, Dense) and m * n <= _SMALL
    columns = _unit_columns(A) if small or A.batch_shape else A._cached("unit columns", _unit_columns)
    gram = _Gram(np.empty((0, 0)), np.empty((0, 0, 0)))
    if not A.batch_shape and n <= min(_LARGEST_GRAM, _COLUMNS_PER_SIGNAL * (max(count, math.prod(batch.shape)) - 1)):
        gram = A._cached("unit gram", lambda _: _gram(columns.unit[0]))
    tile = _TILE if len(gram.matrix) else 1

    # Only a ridge lets the active set outgrow the rank, be it the user's or one at rounding level.
    places = min(n if is_elastic(terms) else 2 * m + 1, n, _LARGEST_SUPPORT)
    max_rounds = sys.maxsize if max_iter is None else min(int(max_iter), sys.maxsize)
    if batch.allowance is not None and count:
        max_rounds = min(max_rounds, int(batch.allowance.min()))
    x, rounds, violation = np.zeros((count, n), y.dtype), np.zeros(count, np.int64), np.zeros(count)
    x0 = np.empty((0, 0)) if batch.x0 is None else np.array(batch.x0.numpy(force=True), np.float64, order="C")
    problem = (*columns, *gram, *_by_precision(y), lam, weights, box, l2, x0)
    stopped = np.zeros(1, np.bool_)
    settings, answers = (max_rounds, float(np.finfo(y.dtype).eps), stopped), (*_by_precision(x), rounds, violation)

    def work(start: int, stop: int) -> None:
        entry.solve(*problem, *settings, *answers, start, stop, *_scratch(m, n, places, tile))

    run_slices(work, count, m * n * (2 if len(gram.matrix) else 16), batch.observer, stopped)
    status = (violation != 0) * Status.MAX_ITER.value
    return Result(from_numpy(x), from_numpy(status), from_numpy(rounds), from_numpy(violation.astype(y.dtype)))


def _by_precision(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A float32 and a float64 array, of which one is empty, so that both precisions share one compiled function."""
    return (values, np.empty((0, 0))) if values.dtype == np.float32 else (np.empty((0, 0), np.float32), values)


def _padded(size: int) -> int:
    return size + -size % _LANES


def _aligned(*shape: int, make: Callable[[int], np.ndarray] = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, since a vector that straddles two loads at half the speed."""
    size = math.prod(shape)
    memory = make(size + _LANES)
    start = -ctypes.addressof(ctypes.c_double.from_buffer(memory.data)) // 8 % _LANES
    return memory[start : start + size].reshape(shape)


def _padded_rows(values: np.ndarray) -> np.ndarray:
    """A copy in float64, with zeros after each row up to a whole vector."""
    *rows, width = values.shape
    copy = _aligned(*rows, _padded(width))
    copy[..., :width] = values
    return copy


def _scratch(m: int, n: int, places: int, tile: int) -> tuple[np.ndarray, ...]:
    """One thread's memory. The factor's rows are an odd number of cache lines, so that its columns stay cached."""
    return (
        _aligned(tile, _padded(m)),
        _aligned(tile, _padded(n)),
        _aligned(10, _padded(n)),
        _aligned(6, _padded(places)),
        _aligned(2, _padded(m)),
        _aligned(places, _padded(places) | _LANES, make=np.empty),
        _aligned(places, _LANES),
        np.empty((4, n + 2 * _LANES + tile), np.uint32),
    )


def _unit_columns(A: Operator) -> _Columns:
    from torchcs.algorithms.convex.lasso_kernel import entry

    unit = _padded_rows(A.to_dense().numpy(force=True).reshape(-1, *A.shape).mT)
    columns = _Columns(unit, np.zeros((len(unit), _padded(A.shape[1]))))
    entry.normalise(*columns)
    return columns


def _gram(columns: np.ndarray) -> _Gram:
    n, m = columns.shape
    matrix, strips = _aligned(n, _padded(n)), _aligned(_padded(n) // _LANES, m, _LANES)
    # Torch multiplies, so that its thread count holds.
    torch.mm(from_numpy(columns), from_numpy(columns).T, out=from_numpy(matrix[:, :n]))
    for lane in range(_LANES):
        strips[: len(columns[lane::_LANES]), :, lane] = columns[lane::_LANES]
    return _Gram(matrix, strips)
