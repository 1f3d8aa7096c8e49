"""What our forms of ADMM gain over the published ones: the tables of docs/measurements/admm-forms.md.

Run it with the names of some tables, or with none for all.
"""

import dataclasses
import sys
import warnings
from typing import Any

import torch
from torch import Tensor

import torchcs
from torchcs.metrics import nmse_db, relative_error
from torchcs.problems import Problem

SIGNS = Problem(m=80, n=512, sparsity=15, matrix="sign", signal="sign", noise_std=1e-3)
GAUSSIAN = Problem(m=64, n=160, sparsity=20, snr_db=40)
CONDITIONED = Problem(m=64, n=160, sparsity=16, snr_db=40, matrix="conditioned")


def trials(problem: Problem, dtype: torch.dtype = torch.float32) -> list[Any]:
    """Twenty signals on each of five matrices."""
    return [problem.draw(20, seed, A=problem.draw_matrix(seed, dtype=dtype)) for seed in range(100, 105)]


def run(solver: torchcs.BaseSolver, data: list[Any]) -> tuple[Tensor, Tensor, Tensor]:
    """The answers, the true signals and the mean of the iterations."""
    results = [solver(A, y) for A, _, y, _ in data]
    spent = torch.cat([result.info.get("total_iterations", result.iterations) for result in results])
    return torch.cat([result.x for result in results]), torch.cat([part.x for part in data]), spent.float().mean()


def success(solver: torchcs.BaseSolver, data: list[Any], tolerance: float) -> str:
    found, x, spent = run(solver, data)
    return f"{(relative_error(found, x) <= tolerance).float().mean():.2f} ({spent:,.0f})"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def sparsity() -> None:
    """Success with a known sparsity: for each penalty, as published and by default."""
    for label, problem in {"signs": SIGNS, "Gaussian": GAUSSIAN, "conditioned": CONDITIONED}.items():
        data, tolerance = trials(problem), 0.01 if problem.snr_db is None else 0.02
        for name in ("admm-mcp", "admm-scad", "l0-admm", "admm-lq"):
            options = {"sparsity": problem.sparsity, "max_iter": 500}
            solvers = (torchcs.make_solver(name, published=flag, **options) for flag in (True, False))
            row(label, f"`{name}`", *(success(solver, data, tolerance) for solver in solvers))


def nothing() -> None:
    """admm-mcp with no option: the median NMSE of the grid alone, and by default."""
    usual = Problem(m=100, n=200, sparsity=20, snr_db=40)
    changes: dict[str, dict[str, Any]] = {
        "as it is": {},
        "20 dB": {"snr_db": 20},
        "no noise": {"snr_db": None},
        "40 non-zeros": {"sparsity": 40},
        "condition number 100": {"matrix": "conditioned"},
        "0/1 entries": {"matrix": "binary"},
        "entries of ±1": {"signal": "sign"},
        "compressible": {"signal": "compressible"},
    }
    solver = torchcs.make_solver("admm-mcp")
    for label, change in changes.items():
        data = trials(dataclasses.replace(usual, **change))
        runs = (run(part, data) for part in (solver.sure, solver))
        row(label, *(f"{nmse_db(found, x).median():.1f} ({spent:,.0f})" for found, x, spent in runs))


def lca() -> None:
    """The mean relative error after at most 200 iterations, for three levels of noise."""
    problems = (Problem(m=100, n=256, sparsity=20, columns="raw", noise_std=std) for std in (0.0, 0.05, 0.5))
    sets = [trials(problem, torch.float64) for problem in problems]
    forms = [{"published": True, "rho": rho} for rho in (0.01, 1.0, 100.0)]
    for options in (*forms, {"published": True, "lam": 0.3}, {"published": True, "p": 1}, {}):
        runs = (run(torchcs.make_solver("lca-admm", max_iter=200, **options), data) for data in sets)
        row(options, *(f"{relative_error(found, x).mean():.2g}" for found, x, _ in runs))


TABLES = {table.__name__: table for table in (sparsity, nothing, lca)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", torchcs.ConvergenceWarning)
    for name in sys.argv[1:] or TABLES:
        print(f"\n{TABLES[name].__doc__}")
        TABLES[name]()
