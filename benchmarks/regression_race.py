"""Sparse and wide matrices, paths and the simplex, each beside the fastest peer that was found for it.

Both libraries get the same NumPy or SciPy arrays in float64, and a time includes all work on A.
"""

import importlib.util
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from timing import Timing, clock, digits

import torchcs

CELER_TOL, SKGLM_TOL = 1e-6, 1e-4  # the second is skglm's default


class Race(NamedTuple):
    title: str
    peer: str
    ours: Callable[[], Any]
    theirs: Callable[[], np.ndarray]
    objectives: Callable[[np.ndarray], np.ndarray]


def measurements(A: Any, sparsity: int, noise: float, rng: np.random.Generator) -> np.ndarray:
    clean = A[:, rng.choice(A.shape[1], sparsity, replace=False)] @ rng.standard_normal(sparsity)
    return clean + noise * clean.std() * rng.standard_normal(len(clean))


def misfits(A: Any, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.square((A @ np.atleast_2d(x).T).T - y).sum(-1) / 2


def lasso(title: str, A: Any, y: np.ndarray, shares: np.ndarray) -> Race:
    lam = abs(A.T @ y).max() * shares

    def ours() -> Any:
        return torchcs.path(A, y, lam=lam) if len(lam) > 1 else torchcs.recover(A, y, "lasso", lam=lam[0])

    def theirs() -> np.ndarray:
        from celer import celer_path

        return celer_path(A, y, "lasso", alphas=lam / len(y), tol=CELER_TOL, prune=True)[1].T

    return Race(title, "celer", ours, theirs, lambda x: misfits(A, y, x) + lam * abs(x).sum(-1))


def mcp_path(m: int, n: int, correlation: float, rng: np.random.Generator) -> Race:
    """Standardised features whose neighbours are correlated, skglm's γ = 3, and 50 values of λ over two decades."""
    A = rng.standard_normal((m, n))
    for j in range(1, n):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    A = np.asfortranarray((A - A.mean(0)) / A.std(0))
    y = measurements(A, 20, 0.1, rng)
    lam, gamma = abs(y @ A).max() * np.geomspace(1, 0.01, 50), 3 / m

    def theirs() -> np.ndarray:
        from skglm.datafits import Quadratic
        from skglm.penalties import MCPenalty
        from skglm.solvers import AndersonCD

        solver, x, fit = AndersonCD(tol=SKGLM_TOL, fit_intercept=False), np.zeros(n), np.zeros(m)
        return np.stack([solver.solve(A, y, Quadratic(), MCPenalty(a / m, 3.0), x, fit)[0].copy() for a in lam])

    def objectives(x: np.ndarray) -> np.ndarray:
        sizes = np.minimum(abs(x), gamma * lam[:, None])
        return misfits(A, y, x) + (sizes * (lam[:, None] - sizes / (2 * gamma))).sum(-1)

    title = f"MCP, 50 λs, {m}×{n:,}, correlation {correlation}"
    return Race(title, "skglm", lambda: torchcs.path(A, y, "admm-mcp", lam=lam, gamma=gamma), theirs, objectives)


def simplex(rng: np.random.Generator, bands: int = 200, spectra: int = 12, count: int = 50_000) -> Race:
    A = np.asfortranarray(1 + np.cumsum(rng.standard_normal((bands, spectra)), 0) / bands**0.5 / 4)
    y = rng.dirichlet(np.full(spectra, 0.3), count) @ A.T + 0.01 * rng.standard_normal((count, bands))

    def theirs() -> Any:
        import spams

        return spams.decompSimplex(y.T, A, numThreads=torch.get_num_threads()).T

    def ours() -> Any:
        return torchcs.recover(A, y, "lasso", lam=0, nonnegative=True, total=1)

    return Race(f"total=1, {count:,} at {bands}×{spectra}", "spams", ours, theirs, lambda x: misfits(A, y, x))


def races() -> Iterator[Race]:
    rng = np.random.default_rng(0)
    sparse = scipy.sparse.csc_matrix(scipy.sparse.random(2000, 20_000, 0.01, rng=rng, data_rvs=rng.standard_normal))
    y = measurements(sparse, 50, 0.01, rng)
    yield lasso("Lasso, sparse 2,000×20,000", sparse, y, np.array([0.05]))
    yield lasso("the same, 10 λs", sparse, y, np.geomspace(1, 0.01, 10))
    wide = rng.standard_normal((100_000, 500)).T
    yield lasso("Lasso, 500×100,000", wide, measurements(wide, 20, 0.01, rng), np.array([0.05]))
    yield from (mcp_path(200, 2000, correlation, rng) for correlation in (0.0, 0.6))
    yield simplex(rng)


def regression_race(repeats: int) -> list[list[Any]]:
    """A header, and a row for each race whose peer is installed."""
    rows: list[list[Any]] = [["problem", "ms", "peer", "its ms", "its time / ours", "our objective / its", "converged"]]
    for race in (race for race in races() if importlib.util.find_spec(race.peer)):
        with warnings.catch_warnings(action="ignore"):
            result, x = race.ours(), race.theirs()  # these calls may compile
            runs = [(clock(race.ours)[0], clock(race.theirs)[0]) for _ in range(repeats)]
        ours, theirs = (Timing.of(list(seconds)) for seconds in zip(*runs, strict=True))
        ratios = race.objectives(result.x) / race.objectives(x.toarray() if hasattr(x, "toarray") else x)
        accuracy = f"{ratios.min():.4f}–{ratios.max():.4f}", f"{np.mean(result.converged):.0%}"
        rows.append([race.title, ours, race.peer, theirs, digits(theirs.median / ours.median), *accuracy])
    return rows
