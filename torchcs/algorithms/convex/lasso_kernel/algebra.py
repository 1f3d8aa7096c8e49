"""The linear algebra of the Lasso's kernel: products, and a Cholesky factor that gains and loses rows.

Arrays are contiguous float64, and padded with zeros to whole vectors. The factor L is the lower triangle of its array,
with the reciprocals of its diagonal.
"""

import math
from typing import Any

import numba
import numpy as np

from torchcs.core.compiled.simd import LANES, largest, load, maximum, splat, store, total, where

Array = np.ndarray

# These functions allocate nothing, and counting references to their arrays would take longer than their arithmetic.
_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
routine: Any = numba.njit(error_model="numpy", forceinline=True, **_OPTIONS)


@routine
def dot(a: Array, b: Array) -> float:
    """aᵀb."""
    even = odd = splat(0.0)
    paired = len(a) - len(a) % (2 * LANES)
    for i in range(0, paired, 2 * LANES):
        even += load(a, i) * load(b, i)
        odd += load(a, i + LANES) * load(b, i + LANES)
    if paired < len(a):
        even += load(a, paired) * load(b, paired)
    return total(even + odd)


@routine
def length(a: Array) -> float:
    """‖a‖, also where its square would overflow or vanish."""
    peaks = squares = splat(0.0)
    for i in range(0, len(a), LANES):
        peaks = maximum(peaks, maximum(load(a, i), 0.0 - load(a, i)))
    peak = largest(peaks) + 1e-300
    for i in range(0, len(a), LANES):
        scaled = load(a, i) * (1 / peak)
        squares += scaled * scaled
    return peak * math.sqrt(total(squares))


@routine
def copy(out: Array, source: Array) -> None:
    """out = source."""
    for i in range(0, len(out), LANES):
        store(out, i, load(source, i))


@routine
def subtract_rows(out: Array, matrix: Array, rows: Array, factors: Array, count: int) -> None:
    """out −= Σ factors[i]·matrix[rows[i]] over i < count, four rows in each pass over ``out``."""
    for i in range(0, count - 3, 4):
        a, b, c, d = matrix[rows[i]], matrix[rows[i + 1]], matrix[rows[i + 2]], matrix[rows[i + 3]]
        p, q, r, s = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for j in range(0, len(out), LANES):
            store(out, j, load(out, j) - p * load(a, j) - q * load(b, j) - r * load(c, j) - s * load(d, j))
    for i in range(count - count % 4, count):
        a, p = matrix[rows[i]], factors[i]
        for j in range(0, len(out), LANES):
            store(out, j, load(out, j) - p * load(a, j))


@routine
def correlate(strips: Array, y: Array, out: Array, count: int) -> None:
    """out = yA for the first ``count`` rows of y, rounded up to six. ``strips`` is A as (n / LANES, m, LANES)."""
    for index in range(len(strips)):
        strip = strips[index]
        for first in range(0, count, 6):  # six sums fill the registers of a processor with 256-bit vectors
            a = b = c = d = e = f = splat(0.0)
            for i in range(len(strip)):
                row = load(strip, i * LANES)
                a, b, c = a + y[first, i] * row, b + y[first + 1, i] * row, c + y[first + 2, i] * row
                d, e, f = d + y[first + 3, i] * row, e + y[first + 4, i] * row, f + y[first + 5, i] * row
            for offset, sums in enumerate((a, b, c, d, e, f)):
                store(out[first + offset], index * LANES, sums)


@routine
def solve_lower(L: Array, b: Array, size: int) -> None:
    """b = L⁻¹b."""
    for i in range(size):
        rest = b[i]
        for j in range(i):
            rest -= L[i, j] * b[j]
        b[i] = rest * L[i, i]


@routine
def solve_lower_row(L: Array, B: Array, i: int, given: Any) -> Any:
    """Row i of B = L⁻¹C, from row i of C and the rows of B above it. Each lane is one right-hand side."""
    row = L[i]
    a, b, c, d = given, splat(0.0), splat(0.0), splat(0.0)
    for j in range(i // 4):
        a -= row[4 * j] * load(B, 4 * j * LANES)
        b -= row[4 * j + 1] * load(B, (4 * j + 1) * LANES)
        c -= row[4 * j + 2] * load(B, (4 * j + 2) * LANES)
        d -= row[4 * j + 3] * load(B, (4 * j + 3) * LANES)
    a += b + c + d
    for j in range(i - i % 4, i):
        a -= row[j] * load(B, j * LANES)
    store(B, i * LANES, a * row[i])
    return a * row[i]


@routine
def solve_upper(L: Array, b: Array, out: Array, size: int) -> None:
    """out = L⁻ᵀb."""
    for j in range(0, size, LANES):
        store(out, j, load(b, j))
    for i in range(size - 1, -1, -1):
        row = L[i]
        value = out[i] * row[i]
        whole, lane = i & -LANES, 1 << (i & (LANES - 1))
        rest = load(out, whole)
        store(out, whole, where(lane - 1, rest - value * load(row, whole), where(lane, value, rest)))
        for j in range(0, whole, LANES):
            store(out, j, load(out, j) - value * load(row, j))


@routine
def delete_row(L: Array, b: Array, place: int, size: int) -> None:
    """Take one column out of the factorised Gram matrix by Givens rotations. b = L⁻¹c follows, for c without it."""
    for i in range(place, size - 1):
        for j in range(0, i + 2, LANES):
            store(L[i], j, load(L[i + 1], j))
    for i in range(place, size - 1):
        left, right = L[i, i], 1 / L[i, i + 1]
        L[i, i] = 1 / math.sqrt(left * left + right * right)
        cos, sin = left * L[i, i], right * L[i, i]
        b[i], b[i + 1] = cos * b[i] + sin * b[i + 1], cos * b[i + 1] - sin * b[i]
        for j in range(i + 1, size - 1):
            L[j, i], L[j, i + 1] = cos * L[j, i] + sin * L[j, i + 1], cos * L[j, i + 1] - sin * L[j, i]
