"""The compiled entry points of the Lasso's active-set method. Importing this module imports Numba."""

import math

import numpy as np

from torchcs.algorithms.convex.lasso_kernel import algebra, rounds
from torchcs.algorithms.convex.lasso_kernel.algebra import Array, correlate, length
from torchcs.algorithms.convex.lasso_kernel.rounds import DAMPED, EPSILON, FAST, Work, list_support, minimise
from torchcs.core.compiled import simd
from torchcs.core.compiled.backend import kernel
from torchcs.core.compiled.simd import LANES, at_least, load, store, where

PATIENCE = 20  # rounds of one attempt for each place in S; more would be cycling by rounding
FINEST = math.sqrt(EPSILON)  # below such singular values, refinement against A may not converge

entry = kernel(uses=(simd, algebra, rounds), _nrt=False, no_cfunc_wrapper=True)


@entry
def normalise(columns: Array, scales: Array) -> None:
    """Scale each column to unit norm, and note the factors. Both arrays have one entry for each matrix."""
    for matrix in range(len(columns)):
        for j in range(columns.shape[1]):
            column = columns[matrix, j]
            scale = scales[matrix, j] = 1 / (length(column) or 1.0)
            for i in range(0, len(column), LANES):
                store(column, i, load(column, i) * scale)


@entry
def solve(
    columns: Array,
    scales: Array,
    gram: Array,
    strips: Array,
    y32: Array,
    y64: Array,
    lam: Array,
    weights: Array,
    box: Array,
    l2: Array,
    x0: Array,
    max_rounds: int,
    precision: float,
    stopped: Array,
    x32: Array,
    x64: Array,
    rounds: Array,
    violation: Array,
    start: int,
    stop: int,
    y: Array,
    correlations: Array,
    by_column: Array,
    by_place: Array,
    by_row: Array,
    factor: Array,
    block: Array,
    indices: Array,
) -> None:
    """Solve the signals from ``start`` to ``stop``, and write their non-zeros into ``x32`` or ``x64``.

    The answers, ``rounds`` and ``violation`` start as zeros. The arguments after ``stop`` are scratch memory.
    """
    n, lower, upper = columns.shape[1], box[0], box[1]
    boxed, finite, attempt, posed = False, True, FAST, -1
    for j in range(n):
        boxed |= 0 < abs(lower[j]) < np.inf or 0 < abs(upper[j]) < np.inf
    patience = PATIENCE * (len(factor) + (n if boxed else 0))
    # No correlation exceeds ‖y‖, so the answer is 0 where ‖y‖ ≤ lam·quiet, as for the flat patches of a picture.
    quiet = 0.0 if boxed or len(columns) > 1 or len(weights) > 1 else np.inf
    for j in range(n):
        quiet = min(quiet, weights[0, j] * scales[0, j]) if 0 < scales[0, j] < np.inf else 0.0
    tile, slot, count = indices[3], 0, 0
    while slot < count or start < stop:
        if slot == count:  # the next tile of signals, which share one pass over A for Aᵀy
            slot = count = 0
            while count < len(y) and start < stop:
                for i in range(y32.shape[1]):
                    y[count, i] = y32[start, i]
                for i in range(y64.shape[1]):
                    y[count, i] = y64[start, i]
                tile[count] = start
                count += not length(y[count]) < lam[start] * quiet
                start += 1
            correlate(strips, y, correlations, count)
            continue
        signal = tile[slot]
        matrix = min(signal, len(columns) - 1)
        scale, weight = scales[matrix], weights[min(signal, len(weights) - 1)]
        w = Work(
            columns[matrix], gram, y[slot], correlations[slot], boxed, stopped,
            by_column[0], by_column[1], by_column[2], by_column[3], by_column[4], by_column[5], by_column[6],
            by_column[7], by_column[8], indices[0], by_column[9],
            indices[1], by_place[0], by_place[1], by_place[2], factor, by_place[3], by_place[4], block,
            indices[2], by_place[5], by_row[0], by_row[1],
        )  # fmt: skip
        slot += 1
        if matrix != posed or attempt == DAMPED or len(l2) > 1:
            finite, posed, ridge = True, matrix, l2[min(signal, len(l2) - 1)]
            for j in range(n):
                finite &= math.isfinite(scale[j])
                w.lower[j], w.upper[j] = lower[j] / scale[j], upper[j] / scale[j]
                w.ridge[j] = ridge * scale[j] * scale[j]
        for j in range(0, len(w.x), LANES):
            excluded = at_least(load(weight, j), np.inf)
            store(w.threshold, j, where(excluded, np.inf, lam[signal] * load(scale, j) * load(weight, j)))
        violation[signal] = np.inf
        if not finite or stopped[0]:
            continue
        for attempt in range(DAMPED + 1):
            if attempt == DAMPED:
                for j in range(n):
                    w.ridge[j] += max(precision, FINEST) ** 2
            warm, allowed = attempt == FAST and len(x0) > 0, min(max_rounds - rounds[signal], patience)
            for j in range(n if warm else 0):
                w.violation[j] = x0[signal, j] / scale[j]
            size, taken, violation[signal] = minimise(w, allowed, precision, attempt, warm)
            rounds[signal] += taken
            if violation[signal] == 0 or rounds[signal] == max_rounds or size == len(factor) < n or stopped[0]:
                break
        for i in range(list_support(w, size)):
            j = w.support[i]
            x = min(max(w.x[j] * scale[j], lower[j]), upper[j])
            if not w.lower[j] < w.x[j] < w.upper[j]:  # scaling must not move it off its bound
                x = lower[j] if w.x[j] <= w.lower[j] else upper[j]
            if not math.isfinite(x):
                violation[signal] = np.inf
            elif len(x32):
                x32[signal, j] = x
            else:
                x64[signal, j] = x
