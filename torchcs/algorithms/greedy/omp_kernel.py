"""`MatchingPursuit` for one signal at a time, compiled. It has that layer's stopping rules.

It follows Rubinstein, Zibulevsky and Elad, Efficient Implementation of the K-SVD Algorithm using Batch Orthogonal
Matching Pursuit, Technion, 2008. With unit columns and A_S = QLᵀ on the support, it keeps the Cholesky factor L,
U = QᵀA and z = Qᵀy. The correlations are then Aᵀy − Uᵀz, and the residual sum of squares (RSS) is ‖y‖² − ‖z‖².
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchcs.core.compiled.backend import kernel

_part = kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)  # quicker to compile, and never called from Python
_vectorised = functools.partial(_part, fastmath={"reassoc", "contract", "nsz"})  # infinity keeps its meaning

# The share of the RSS that the bound on its rounding may reach before it is computed afresh. A score needs its digits.
_DRIFT, _SCORED_DRIFT = 0.1, 1e-3


class Rules(NamedTuple):
    """When to stop. ``chance`` and ``sparse_share`` choose the best-scoring fit."""

    tol: float
    max_iter: int
    check_every: int
    exact: float  # the misfit of an exact fit
    eps: float
    dependent: float  # a column with no more energy than this outside the span is not added
    chance: float
    sparse_share: float


class Room(NamedTuple):
    """One thread's working arrays."""

    support: ndarray
    L: ndarray
    U: ndarray
    z: ndarray
    fit: ndarray
    weights: ndarray
    r: ndarray
    row: ndarray
    correlation: ndarray
    sizes: ndarray
    size_bits: ndarray

    @staticmethod
    def make(m: int, n: int, atoms: int, dtype: np.dtype) -> "Room":
        """Room for this many atoms. The system hands over only the pages that get used."""
        row, correlation, sizes = np.empty((3, n), dtype)
        factors = np.empty((atoms, atoms)), np.empty((atoms, n), dtype)
        small = np.empty(atoms), np.empty(atoms), np.empty(atoms, dtype), np.empty(m)
        return Room(
            np.empty(atoms, np.int64), *factors, *small, row, correlation, sizes, sizes.view(f"i{row.itemsize}")
        )


@kernel
def pursue(
    columns: ndarray,
    norms: ndarray,
    gram: ndarray,
    y: ndarray,
    adjoint: ndarray,
    observed: ndarray,
    limit: ndarray,
    noise: ndarray,
    patience: ndarray,
    x: ndarray,
    iterations: ndarray,
    residual: ndarray,
    rules: Rules,
    room: Room,
) -> None:
    """Fill in x, which starts as 0, the iterations and the residual of each signal.

    Args:
        columns: ``(n, m)``, of unit norm or zero.
        norms: The norms that they had.
        gram: Their Gram matrix, or an empty one if its rows are to be computed when needed.
        y: ``(batch, m)``.
        adjoint: Its products with the columns.
        observed: The entries of y that count, or no entries if all do. With a mask, the Gram matrix must be empty.
        limit: The most atoms for each signal.
        noise: The ‖y − Ax‖ at which each stops.
        patience: The steps that each tries beyond its best-scoring fit. With none, the last fit counts.
    """
    n, masked = len(columns), observed.shape[1] > 0
    copies, kept_y, kept_norms = np.empty(columns.size * masked, y.dtype), np.empty_like(y[0]), np.empty_like(norms)
    for signal in range(len(y)):
        atoms, lengths, target = columns, norms, y[signal]
        if masked:
            places = np.nonzero(observed[signal])[0]
            m = len(places)
            atoms, lengths, target = copies[: n * m].reshape(n, m), kept_norms, kept_y[:m]
            _restrict(columns, norms, y[signal], places, atoms, lengths, target, adjoint[signal])
        kept, steps, misfit = _select(
            atoms, gram, target, adjoint[signal], limit[signal], noise[signal], patience[signal], rules, room
        )
        if math.isfinite(_refine(atoms, target, kept, room)):
            for slot in range(kept):
                x[signal, room.support[slot]] = room.fit[slot] / lengths[room.support[slot]]
        else:
            misfit = math.inf
        looks = (max(steps, 1) + rules.check_every - 1) // rules.check_every
        iterations[signal], residual[signal] = min(looks * rules.check_every, rules.max_iter), misfit


@_vectorised
def _restrict(
    columns: ndarray,
    norms: ndarray,
    y: ndarray,
    places: ndarray,
    atoms: ndarray,
    lengths: ndarray,
    target: ndarray,
    adjoint: ndarray,
) -> None:
    """Fill in the last four with the problem on these rows, again with unit columns."""
    for i in range(len(places)):
        target[i] = y[places[i]]
    for j in range(len(columns)):
        energy = atoms.dtype.type(0)
        for i in range(len(places)):
            atoms[j, i] = value = columns[j, np.uint64(places[i])]
            energy += value * value
        scale = atoms.dtype.type(1 / math.sqrt(energy) if energy > 0 else 0)
        for i in range(len(places)):
            atoms[j, i] *= scale
        lengths[j] = norms[j] * math.sqrt(energy)
        adjoint[j] *= scale


@_part
def _select(
    columns: ndarray,
    gram: ndarray,
    y: ndarray,
    adjoint: ndarray,
    limit: int,
    noise: float,
    patience: float,
    rules: Rules,
    room: Room,
) -> tuple[int, int, float]:
    """The atoms in the answer, the steps, and the misfit, which is 0 once a stopping rule holds."""
    n, m = columns.shape
    energy = _dot(y, y)
    enough = max(noise**2, rules.exact**2 * energy)
    rss, drift, least_pivot, best_score = energy, 0.0, 1.0, 0.0
    taken: Any = np.int64(0)  # Numba would compile each part once more for a literal 0
    kept = taken
    if rss <= enough:
        return kept, taken, 0.0
    _correlate(adjoint, taken, room)
    while True:
        atom = _largest(room.size_bits)
        pivot = _add(columns, gram, atom, taken, rules.dependent, room) if room.sizes[atom] > 0 else 0.0
        if pivot == 0:
            return kept, taken + 1, 0.0
        gain, least_pivot = room.z[taken] ** 2, min(least_pivot, pivot)
        taken += 1
        rss -= gain
        # Subtraction loses the digits of a small RSS, and sooner among coherent columns.
        drift += 8 * rules.eps * math.sqrt(gain * energy) / least_pivot
        looking = taken % rules.check_every == 0 or taken == rules.max_iter
        in_doubt = abs(rss - enough) <= drift or (looking and abs(rss - rules.tol**2 * energy) <= drift)
        if in_doubt or drift > (_SCORED_DRIFT if patience else _DRIFT) * rss or taken == rules.max_iter:
            rss, drift = _refine(columns, y, taken, room), 0.0
            _correlate(adjoint, taken, room)

        running = rss > enough and taken < limit
        if patience:
            score = math.log(rss / energy) + rules.chance * math.log((m + 0.5) / (m + 0.5 - taken))
            sparse = taken < rules.sparse_share * m
            if (score < best_score and sparse) or (rss <= enough and (sparse or m >= n)) or kept == 0:
                best_score, kept = score, taken
            running = running and taken - kept < patience
        else:
            kept = taken
        if not running:
            return kept, taken, 0.0
        if taken == rules.max_iter or (looking and rss <= rules.tol**2 * energy):
            return kept, taken, math.sqrt(rss / energy)


@_vectorised
def _add(columns: ndarray, gram: ndarray, atom: int, taken: int, dependent: float, room: Room) -> float:
    """Add the atom and return its energy outside the span, or 0 if it cannot be added."""
    support, L, U, z, _, weights, _, row, correlation, sizes, _ = room
    pivot = np.float64(gram[atom, atom]) if len(gram) else _dot(columns[atom], columns[atom])
    for slot in range(taken):
        if support[slot] == atom:
            return 0.0
        L[taken, slot] = weights[slot] = U[slot, atom]
        pivot -= L[taken, slot] ** 2
    if not pivot > dependent:
        return 0.0

    if len(gram):
        for j in range(len(row)):
            row[j] = gram[atom, j]
    else:
        _multiply(columns, columns[atom], row)
    _subtract_rows(row, weights, U, taken)
    support[taken], L[taken, taken] = atom, math.sqrt(pivot)
    z[taken] = correlation[atom] / L[taken, taken]
    scale, step = row.dtype.type(1 / L[taken, taken]), row.dtype.type(correlation[atom] / pivot)
    for j in range(len(row)):
        U[taken, j] = scale * row[j]
    for j in range(len(row)):
        correlation[j] -= step * row[j]
        sizes[j] = abs(correlation[j])
    return pivot


@_vectorised
def _refine(columns: ndarray, y: ndarray, count: int, room: Room) -> float:
    """Fit y on the first atoms, with one step of iterative refinement against the columns. Return the RSS."""
    support, L, _, z, fit, _, r, _, _, _, _ = room
    _fit(columns, y, count, room)
    for slot in range(count):
        change = _dot(columns[support[slot]], r)
        for earlier in range(slot):
            change -= L[slot, earlier] * fit[earlier]
        fit[slot] = change / L[slot, slot]
        z[slot] += fit[slot]
    _fit(columns, y, count, room)
    return _dot(r[: len(y)], r)


@_vectorised
def _fit(columns: ndarray, y: ndarray, count: int, room: Room) -> None:
    """fit = L⁻ᵀz, and r = y − A·fit."""
    support, L, _, z, fit, _, r, _, _, _, _ = room
    for slot in range(count):
        fit[slot] = z[slot]
    for i in range(len(y)):
        r[i] = y[i]
    for slot in range(count - 1, -1, -1):
        fit[slot] = value = fit[slot] / L[slot, slot]
        for earlier in range(slot):
            fit[earlier] -= value * L[slot, earlier]
        atom = support[slot]
        for i in range(len(y)):
            r[i] -= value * columns[atom, i]


@_part
def _correlate(adjoint: ndarray, count: int, room: Room) -> None:
    _, _, U, z, _, weights, _, _, correlation, sizes, _ = room
    for slot in range(count):
        weights[slot] = z[slot]
    for j in range(len(adjoint)):
        correlation[j] = adjoint[j]
    _subtract_rows(correlation, weights, U, count)
    for j in range(len(adjoint)):
        sizes[j] = abs(correlation[j])


@_vectorised
def _subtract_rows(v: ndarray, weights: ndarray, U: ndarray, count: int) -> None:
    """v −= weightsᵀU over the first rows. Nearly all the time goes here, and four rows share each pass over v."""
    for block in range(count // 4):
        k = 4 * block
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for j in range(len(v)):
            v[j] -= a * U[k, j] + b * U[k + 1, j] + c * U[k + 2, j] + d * U[k + 3, j]
    for k in range(count - count % 4, count):
        a = weights[k]
        for j in range(len(v)):
            v[j] -= a * U[k, j]


@_vectorised
def _multiply(matrix: ndarray, v: ndarray, product: ndarray) -> None:
    for j in range(len(matrix)):
        total = v.dtype.type(0)
        for i in range(len(v)):
            total += matrix[j, i] * v[i]
        product[j] = total


@_vectorised
def _dot(u: ndarray, v: ndarray) -> float:
    total = 0.0
    for i in range(len(u)):
        total += np.float64(u[i]) * v[i]
    return total


@_part
def _largest(bits: ndarray) -> int:
    """The first largest of some magnitudes. As integers their bits have the same order, and the search vectorises."""
    most = bits[0]
    for j in range(len(bits)):
        most = max(most, bits[j])
    first = np.int32(len(bits))
    for j in range(len(bits)):
        first = min(first, np.int32(j) if bits[j] == most else np.int32(len(bits)))
    return np.int64(first)  # type: ignore[return-value]
