"""Coordinate descent for MCP and SCAD from a warm start, one signal at a time. Importing this module imports Numba.

It is the method of Breheny and Huang (Coordinate Descent Algorithms for Nonconvex Penalized Regression, Annals of
Applied Statistics, 2011). Sweeps over the non-zeros settle them, and a look at all columns finds new ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchcs.core.compiled.backend import kernel

_SWEEPS = 500  # between two looks at all columns
_AHEAD, _ROUGH, _LOOKS = 0.6, 1e-3, 1  # the factor on λ, the tolerance and the looks with which minima are compared
_OVER_RELAXATION, _PATIENCE = 0.8, 25  # it pays only on an ill-conditioned support, which shows in many sweeps
_routine = kernel(fastmath={"reassoc", "contract"}, _nrt=False)


class Work(NamedTuple):
    """One signal's problem, and the state of its solution."""

    columns: ndarray  # (n, m)
    energies: ndarray  # their squared norms
    steps: ndarray  # of each coefficient's prox; an infinite one keeps it at 0
    x: ndarray  # at first the warm start
    r: ndarray  # at first y, and then y − Ax
    rounding: float  # the energy of the rounding in y
    shape: float
    is_scad: bool
    nonnegative: bool
    stopped: ndarray  # its one entry is set at Ctrl-C
    support: ndarray  # room for n indices
    nearest: ndarray  # room for x


@_routine
def _prox(size: float, lam: float, step: float, shape: float, is_scad: bool) -> float:
    """`MCP.prox` or `SCAD.prox` of a magnitude."""
    if not is_scad:
        if step >= shape:
            return size if size > lam * math.sqrt(step * shape) else 0.0
        return min(size, max(size - step * lam, 0.0) / (1 - step / shape))
    end = lam * (math.sqrt(step * (shape + 1)) if step > shape + 1 else shape + max(step + 1 - shape, 0.0) / 2)
    if size >= end:
        return size
    loss = step * lam if step >= shape - 1 else min(step * lam, (end - size) * step / (shape - 1 - step))
    return max(size - loss, 0.0)


@_routine
def _minimiser(w: Work, j: int, lam: float) -> float:
    """The best value of coefficient j, given the others."""
    if w.steps[j] == np.inf:
        return 0.0
    column, correlation = w.columns[j], 0.0
    for i in range(len(w.r)):
        correlation += column[i] * w.r[i]
    v = w.x[j] + correlation / w.energies[j]
    size = _prox(max(v, 0.0) if w.nonnegative else abs(v), lam, w.steps[j], w.shape, w.is_scad)
    return math.copysign(size, v) if w.energies[j] * size**2 > w.rounding else 0.0


@_routine
def _move(w: Work, j: int, value: float) -> float:
    """Set coefficient j, and return the energy by which that moves Ax."""
    column, change = w.columns[j], value - w.x[j]
    for i in range(len(w.r) if change != 0 else 0):
        w.r[i] -= change * column[i]
    w.x[j] = value
    return w.energies[j] * change**2


@_routine
def _settle(w: Work, lam: float, count: int, tol: float) -> float:
    """Sweep over the first entries of ``support``, and return the last move of x over its size."""
    relative = 0.0
    for sweep in range(_SWEEPS):
        moved = size = 0.0
        for j in w.support[:count]:
            value = _minimiser(w, j, lam)
            # Where the penalty is flat, a longer move cannot raise the objective.
            further = value + _OVER_RELAXATION * sweep / (sweep + _PATIENCE) * (value - w.x[j])
            if min(abs(w.x[j]), abs(value), abs(further)) > w.shape * lam and further * w.x[j] > 0:
                value = further
            moved, size = moved + _move(w, j, value), size + w.energies[j] * value**2
        relative = math.sqrt(moved / max(size, moved)) if moved > 4 * w.rounding else 0.0
        if not relative > tol or w.stopped[0]:
            break
    return relative


@_routine
def _descend(w: Work, lam: float, tol: float, max_iter: int) -> tuple[int, float]:
    """Move x to a minimum along every coefficient. Returns the looks at all columns, and the last move."""
    moved = 1.0
    for iteration in range(1, max_iter + 1):
        count = entered = 0
        for j in range(len(w.x)):  # all are judged before any moves, so that none is hidden by an earlier one like it
            w.support[count] = j
            enters = w.x[j] == 0 and _minimiser(w, j, lam) != 0
            count, entered = count + (enters or w.x[j] != 0), entered + enters
        if (entered == 0 and moved <= tol) or w.stopped[0]:
            return iteration, moved
        moved = _settle(w, lam, count, tol)
    return max_iter, 1.0


@_routine
def _objective(w: Work, lam: float) -> float:
    value = 0.0
    for i in range(len(w.r)):
        value += w.r[i] ** 2 / 2
    for j in range(len(w.x)):
        if w.x[j] != 0:
            size = min(abs(w.x[j]), w.shape * lam)
            bend = max(size - lam, 0.0) ** 2 / (w.shape - 1) if w.is_scad else size**2 / w.shape
            value += w.steps[j] * w.energies[j] * (lam * size - bend / 2)
    return value


@_routine
def solve(w: Work, lam: float, tol: float, max_iter: int) -> tuple[int, float]:
    """The lower of the minimum nearest to x, and of that which a smaller λ leads to. Returns as `_descend` does.

    A column that is like a true one can take its place and keep it out, until a smaller λ lets the true one in.
    """
    for j in range(len(w.x)):
        value, w.x[j] = w.x[j], 0.0
        _move(w, j, value)
    _descend(w, lam, _ROUGH, _LOOKS)
    nearest = _objective(w, lam)
    for j in range(len(w.x)):
        w.nearest[j] = w.x[j]
    _descend(w, _AHEAD * lam, _ROUGH, _LOOKS)
    _descend(w, lam, _ROUGH, _LOOKS)
    for j in range(len(w.x) if _objective(w, lam) >= nearest else 0):
        _move(w, j, w.nearest[j])
    return _descend(w, lam, tol, max_iter)
