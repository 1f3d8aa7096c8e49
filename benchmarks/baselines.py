"""The accuracy of the classical baselines at their defaults and as published, and basis pursuit beside an exact solver.

python benchmarks/baselines.py --trials 100
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

import torchcs
from torchcs.base.progress import progress_bar
from torchcs.experiments.oracle import oracle
from torchcs.files.tables import format_table
from torchcs.metrics import nmse_db, relative_error, success_rate
from torchcs.problems import Problem, Sample

METHODS = [
    *("bp", "bpdn", "admm-lq", "iht", "niht", "irls", "focuss", "scad-dc", "scsa", "zap"),
    *("omp", "gomp", "cosamp", "htp", "amp", "em-gm-amp", "vamp", "sbl", "oracle"),
]
DENSE = Problem(m=64, n=160, sparsity=24)
SIGNS = Problem(m=80, n=512, sparsity=15, matrix="sign", signal="sign", noise_std=0.001)
NOISY = Problem(m=64, n=160, sparsity=14, noise_std=0.01)
PURSUIT = {
    "80×512, 15 of ±1, σ = 0.001": SIGNS,
    "100×256, 20 Gaussian, σ = 0.05": Problem(m=100, n=256, sparsity=20, columns="raw", noise_std=0.05),
    "100×256, 20 Gaussian, σ = 0.5": Problem(m=100, n=256, sparsity=20, columns="raw", noise_std=0.5),
}
TOLD_NOTHING = ("irls", "zap")  # their published forms take no noise level
NEED_NOISE = ("scad-dc", "scsa")  # their published λ is in proportion to the noise level, so zero would turn it off
LEAST_NOISE = 1e-3
MATRICES = 2
SEED = 100  # the defaults were tuned on lower seeds


def samples(problem: Problem, trials: int) -> Iterator[Sample]:
    for seed in range(SEED, SEED + MATRICES):
        yield problem.draw(max(1, trials // MATRICES), seed + MATRICES, A=problem.draw_matrix(seed))


def hint(name: str, problem: Problem) -> dict[str, Any]:
    """The noise level for a method that takes it, or else the sparsity."""
    options = torchcs.methods()[name].options
    known = {"noise_std": problem.noise_std or 0.0, "sparsity": problem.sparsity}
    return next(({option: value} for option, value in known.items() if option in options), {})


def score(name: str, problem: Problem, trials: int, told: bool, **options: Any) -> str:
    """The median NMSE in strong noise, and otherwise the success rate."""
    options |= hint(name, problem) if told else {}
    if options.get("published") and name in NEED_NOISE:
        options["noise_std"] = max(options["noise_std"], LEAST_NOISE)
    pairs = [
        (oracle(A, y, x) if name == "oracle" else torchcs.recover(A, y, name, **options).x, x)
        for A, x, y, _ in samples(problem, trials)
    ]
    found, truth = map(torch.cat, zip(*pairs, strict=True))
    return f"{nmse_db(found, truth).median():.1f}" if problem is NOISY else f"{success_rate(found, truth):.2f}"


def accuracy(trials: int, names: list[str]) -> str:
    """The defaults, told nothing and told the hint."""
    rows = []
    for name in progress_bar(names, unit="method"):
        told = [] if name == "oracle" else list(hint(name, NOISY))
        cells = [
            " / ".join(score(name, problem, trials, flag) for flag in (False, True)[: 1 + len(told)])
            for problem in (DENSE, SIGNS, NOISY)
        ]
        rows.append([name, *(told or [None]), *cells])
    return format_table(["method", "told", "dense", "signs", "noisy, dB"], rows, style="markdown")


def published(trials: int, names: list[str]) -> str:
    """The published forms, told the hint if they take it."""
    problems = (DENSE, SIGNS, NOISY)
    rows = [
        [name, *(score(name, problem, trials, name not in TOLD_NOTHING, published=True) for problem in problems)]
        for name in progress_bar(names, unit="method")
        if name != "oracle"
    ]
    return format_table(["as published", "dense", "signs", "noisy, dB"], rows, style="markdown")


def exact_pursuit(A: Tensor, y: Tensor) -> Tensor:
    both = torch.cat([A, -A], 1).double().numpy()
    parts = [linprog(np.ones(both.shape[1]), A_eq=both, b_eq=row).x for row in y.double().numpy()]
    return torch.from_numpy(np.subtract(*np.split(np.stack(parts), 2, axis=1))).float()


def pursuit(trials: int, names: list[str]) -> str:
    rows = []
    for title, problem in progress_bar(PURSUIT.items(), unit="problem"):
        runs = [(torchcs.recover(A, y, "bp").x, exact_pursuit(A, y), x) for A, x, y, _ in samples(problem, trials)]
        *answers, truth = map(torch.cat, zip(*runs, strict=True))
        rates = (f"{success_rate(found, truth):.2f}" for found in answers)
        errors = (f"{relative_error(found, truth).mean():.3f}" for found in answers)
        rows.append([title, " / ".join(rates), " / ".join(errors)])
    return format_table(["problem", "success, bp / HiGHS", "mean error, bp / HiGHS"], rows, style="markdown")


if __name__ == "__main__":
    tables = {"accuracy": accuracy, "published": published, "pursuit": pursuit}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=100, help="signals for each figure")
    parser.add_argument("--only", choices=tables, help="one of the tables")
    parser.add_argument("--methods", nargs="+", default=METHODS, help="the rows of the first two")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchcs.ConvergenceWarning)
    for kind in [arguments.only] if arguments.only else tables:
        print(tables[kind](arguments.trials, arguments.methods), end="\n\n", flush=True)
