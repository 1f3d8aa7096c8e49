"""What `recover(A, y)` achieves when it is told nothing.

    OMP_NUM_THREADS=1 python benchmarks/auto.py [PART ...] [--seed 7000] [--matrices 10] [--against CHECKOUT]

families      the error over the oracle's, and the verdicts, on `problems.FAMILIES`
held-out      the same on families that played no part in the design
peers         both sets and the random matrices, beside scikit-learn
unstructured  random matrices, with --against also for another checkout of torchcs
latency       the time for four large signals
outliers      the rate of success in the experiment of Wen, Pei, Yang, Yu and Liu
trust         the verdicts where x is hard or impossible to find
noise         counts and correlated noise, told nothing and told of them
joint         what snapshots gain from sharing a support

The oracle is least squares on the true support. Times are CPU times, summed over all threads.
"""

import argparse
import dataclasses
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from auto_cases import HELD_OUT, LARGE, OFFERED, Case
from sklearn.linear_model import ARDRegression, LassoCV, OrthogonalMatchingPursuitCV
from torch import Tensor

import torchcs
from torchcs import Status, recover
from torchcs.experiments.oracle import oracle
from torchcs.files.tables import format_table
from torchcs.metrics import relative_error
from torchcs.problems import FAMILIES, Problem, Sample

Table = tuple[list[str], list[list[Any]]]

USUAL = {"m": 150, "n": 300, "sparsity": 30, "snr_db": 40}
UNSTRUCTURED = {
    "Gaussian": {},
    "20 dB": {"snr_db": 20},
    "condition number 100": {"matrix": "conditioned"},
    "0/1 entries": {"matrix": "binary"},
    "column norms 0.1–10": {"column_spread": 10},
    "20×50, 3 non-zeros": {"m": 20, "n": 50, "sparsity": 3},
}
DOUBTFUL = {
    "30 non-zeros": {},
    "30 non-zeros, 10 dB": {"snr_db": 10},
    "30 non-zeros, 0 dB": {"snr_db": 0},
    "90 non-zeros": {"sparsity": 90},
    "300 non-zeros": {"sparsity": 300},
    "compressible": {"signal": "compressible", "sparsity": None, "tail": 1.0},
    "20×50, 10 non-zeros": {"m": 20, "n": 50, "sparsity": 10},
    "blur, 75×150, 30 non-zeros": {"m": 75, "n": 150, "matrix": "blur"},
}
# A family, and the mean of its largest count or the correlation of neighbours in noise at 20 dB.
OTHER_NOISE = {
    "blur, counts": ("blur", {"sparsity": 5, "blur_width": 2.0}, 500),
    "pooled tests, counts": ("pooled tests", {"sparsity": 5}, 300),
    "decays, counts": ("calcium", {"sparsity": 4, "baseline": None, "m": 120, "n": 120}, 300),
    "blur, correlated": ("blur", {"sparsity": 5, "blur_width": 2.0}, 0.9),
    "tones, correlated": ("tones and clicks", {"sparsity": 10}, 0.98),
    "pulse, correlated": ("short pulse", {"sparsity": 8}, 0.9),
}
IMPULSIVE = {"mixture": {"noise": "mixture", "snr_db": 30}, "Cauchy": {"noise": "stable", "noise_std": 1e-4}}
PEERS: dict[str, Callable[[int, int, bool], Any]] = {
    "LassoCV": lambda m, n, mean: LassoCV(fit_intercept=mean, eps=1e-4, alphas=30, tol=1e-6, max_iter=3000),
    # By default it would stop at n/10 columns.
    "OMP-CV": lambda m, n, mean: OrthogonalMatchingPursuitCV(fit_intercept=mean, max_iter=min(m // 2, n)),
    "ARD": lambda m, n, mean: ARDRegression(fit_intercept=mean),
}
# It runs in a process of its own for each checkout, and keeps the shorter of two times.
WORKER = """
import sys, time, torch, torchcs
def solve(A, y):
    start = time.process_time()
    return torchcs.recover(A.clone(), y).x, time.process_time() - start
problems = torch.load(sys.argv[1])
torch.save([min(solve(*problem), solve(*problem), key=lambda run: run[1]) for problem in problems], sys.argv[2])
"""


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def oracle_error(sample: Sample) -> Tensor:
    """If x has no zeros, the oracle gets the best number of its largest entries, up to m/2."""
    A, x, y, _ = sample
    if not x.all():
        return relative_error(oracle(A, y, x), x)
    ranks = x.abs().argsort(descending=True).argsort()
    return torch.stack([relative_error(oracle(A, y, x * (ranks < k)), x) for k in range(1, len(A) // 2, 2)]).amin(0)


def scikit(name: str, A: Tensor, y: Tensor) -> Tensor:
    """One signal, with unit columns, a y of unit mean square, and an intercept where A has a mean.

    A constant first column is left to the intercept. A complex problem is written out in real and imaginary parts.
    """
    if A.is_complex():
        stacked = torch.cat([torch.cat([A.real, -A.imag], 1), torch.cat([A.imag, A.real], 1)])
        return torch.complex(*scikit(name, stacked, torch.cat([y.real, y.imag])).chunk(2))
    matrix, data, constant = A.double().numpy(), y.double().numpy(), bool((A[:, 0] - 1).abs().max() < 1e-6)
    mean = constant or bool(matrix.mean() > 0.5 * matrix.std())
    norms, scale = np.linalg.norm(matrix - mean * matrix.mean(0), axis=0), data.std()
    norms[(norms == 0) | (constant & (np.arange(len(norms)) == 0))] = np.inf
    order = np.random.default_rng(0).permutation(len(A))  # a fold of neighbouring rows would hide a whole pulse
    model = PEERS[name](*A.shape, mean).fit((matrix / norms)[order], data[order] / scale)
    x = torch.from_numpy(model.coef_ * scale / norms)
    x[0] += constant * model.intercept_ * scale
    return x.to(A.dtype)


def verdicts(cases: dict[str, Case], seeds: range) -> Table:
    """Five signals for each seed with noise, and two without. Odd seeds are solved in single precision."""
    rows, totals = [], torch.zeros(4, dtype=torch.long)
    for name, case in cases.items():
        sparse, parts, seconds = case.problem.sparsity is not None, [], 0.0
        for noisy, seed in ((noisy, seed) for noisy in (True, False) for seed in seeds):
            sample = case.draw(5 if noisy else 2, seed, noisy)
            dtype = (torch.complex64 if case.problem.complex else torch.float32) if seed % 2 else sample.y.dtype
            result, spent = timed(recover, sample.A.to(dtype), sample.y.to(dtype))
            error, seconds = relative_error(result.x.to(sample.x), sample.x), seconds + spent * noisy
            parts.append(torch.stack([error, oracle_error(sample), result.info["expected_error"], result.status]))
        (error, best, expected, status), count = torch.cat(parts, -1), 5 * len(seeds)
        sure = (status == Status.CONVERGED) & (error > 0.03) & (error > 5 * expected)
        alarms = (status != Status.CONVERGED) & (error <= (2 * best).clamp(min=1e-5)) & sparse
        totals += torch.tensor([sure.sum(), len(error), alarms.sum(), len(error) * sparse])
        ratios, clean = (error / best)[:count], error[count:]
        figures = f"{best[:count].median():.1e}", *(f"{ratios.quantile(share):.2f}" for share in (0.5, 0.9))
        exact = f"{(clean < 1e-5).sum()}/{len(clean)}" if sparse else ""
        rows.append([name, *figures, exact, int(sure.sum()), int(alarms.sum()), f"{1e3 * seconds / count:.0f}"])
    rows.append(["all", *[""] * 4, "{}/{}".format(*totals[:2]), "{}/{}".format(*totals[2:]), ""])
    accuracy = ["oracle's error", "median ratio", "90%", "exact without noise"]
    return ["family", *accuracy, "false confidence", "false alarms", "ms"], rows


def beside_peers(samples: list[Sample], methods: tuple[str, ...]) -> list[str]:
    """Each method's median error over the oracle's, and its milliseconds, on the first signal of each sample."""
    cells = []
    for name in methods:
        ratios, seconds = [], 0.0
        for sample in samples:
            A, y = sample.A, sample.y[0]
            x, spent = timed(scikit, name, A, y) if name in PEERS else timed(recover, A.clone(), y, name)
            ratios.append(relative_error(x if name in PEERS else x.x, sample.x[0]) / oracle_error(sample)[0])
            seconds += spent
        ratio = torch.stack(ratios).quantile(0.5)
        cells.append(f"{ratio:.{2 if ratio < 10 else 0}f} ({1e3 * seconds / len(samples):.0f})")
    return cells


def peers(seeds: range) -> Table:
    methods, seeds = ("auto", "sbl", *PEERS), seeds[: (len(seeds) + 1) // 2]
    cases = OFFERED | HELD_OUT | {name: Case(Problem(**USUAL | changes)) for name, changes in UNSTRUCTURED.items()}
    rows = [[name, *beside_peers([case.draw(1, seed) for seed in seeds], methods)] for name, case in cases.items()]
    return ["median ratio (ms)", *methods], rows


def unstructured(seeds: range, against: Path | None) -> Table:
    """In single precision, with batches of 100."""
    drawn = [Problem(**USUAL | changes).draw(100, seed) for changes in UNSTRUCTURED.values() for seed in seeds]
    checkouts = {"auto": Path(torchcs.__file__).parents[1]} | ({"other": against.resolve()} if against else {})
    rows: list[list[Any]] = [[name] for name in UNSTRUCTURED]
    with tempfile.TemporaryDirectory() as folder:
        torch.save([(sample.A, sample.y) for sample in drawn], f"{folder}/problems")
        for checkout in checkouts.values():
            command = [sys.executable, "-W", "ignore", "-c", WORKER, "problems", "answers"]
            subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)
            answers, seconds = zip(*torch.load(f"{folder}/answers"), strict=True)
            ratios = [
                relative_error(x, sample.x) / oracle_error(sample) for x, sample in zip(answers, drawn, strict=True)
            ]
            gaps, seconds = (
                20 * torch.cat(ratios).log10().view(len(rows), -1),
                torch.tensor(seconds).view(len(rows), -1),
            )
            for row, gap, spent in zip(rows, gaps, seconds, strict=True):
                row += [f"{gap.median():z.2f} ({gap.quantile(0.9):z.1f})", f"{10 * spent.mean():.2f}"]
    return ["median dB (90%)", *(title for name in checkouts for title in (name, "ms"))], rows


def latency(seeds: range) -> Table:
    recover(*LARGE["delayed pulse"].draw(1, 0)[:3:2])  # compiles the kernel
    rows = []
    for name, case in LARGE.items():
        sample = case.draw(1 if "one signal" in name else 4, seeds[0])
        result, seconds = timed(recover, sample.A, sample.y)
        errors = [relative_error(result.x, sample.x), *([] if sample.x.all() else [oracle_error(sample)])]
        figures = [*(f"{error.quantile(0.5):.1e}" for error in errors), ""][:2]
        rows.append([name, "{}×{}".format(*sample.A.shape), *figures, int(result.converged.sum()), f"{seconds:.2f}"])
    return ["problem", "size", "median error", "oracle's", "converged", "seconds"], rows


def outliers(seeds: range) -> Table:
    def rate(sparsity: int, noise: dict[str, Any]) -> str:
        problem = Problem(m=200, n=512, matrix="orthonormal", unit_norm=True, sparsity=sparsity, **noise)
        errors = [relative_error(recover(A, y).x, x) for A, x, y, _ in (problem.draw(10, seed) for seed in seeds)]
        return f"{(torch.cat(errors) <= 0.01).float().mean():.2f}"

    return ["non-zeros", *IMPULSIVE], [[k, *(rate(k, noise) for noise in IMPULSIVE.values())] for k in (30, 50, 70)]


def trust(seeds: range) -> Table:
    rows = []
    for case, changes in DOUBTFUL.items():
        parts = []
        for A, x, y, _ in (Problem(**USUAL | changes).draw(5, seed) for seed in seeds):
            result = recover(A, y)
            parts.append(torch.stack([relative_error(result.x, x), result.info["expected_error"], result.status]))
        error, expected, status = torch.cat(parts, -1)
        flagged, converged = status == Status.UNRELIABLE, status == Status.CONVERGED
        shares = flagged, converged & (error > 0.03) & (error > 5 * expected), converged & (error > 0.5)
        medians = (f"{values.median():.2g}" for values in (error, expected))
        rows.append([case, *medians, *(f"{share.float().mean():.0%}" for share in shares)])
    return ["problem", "error", "expected", "unreliable", "false confidence", "converged, error over 0.5"], rows


def noise(seeds: range) -> Table:
    """The oracle is told the noise's true covariance, with a variance of at least 1 for counts."""
    rows = []
    for name, (family, changes, level) in OTHER_NOISE.items():
        parts = []
        for seed in seeds:
            A, x, _, _ = Case(dataclasses.replace(FAMILIES[family], **changes)).draw(5, seed)
            generator, lags = torch.Generator().manual_seed(seed), torch.arange(len(A), dtype=A.dtype)
            if level > 1:
                x = x.abs() * level / (x.abs() @ A.T).amax(-1, keepdim=True)
                y, told = torch.poisson(x @ A.T, generator), {"poisson": True}
                factors = (x @ A.T).clamp(min=1).sqrt().diag_embed()
            else:
                told = {"covariance": 0.01 * (x @ A.T).square().mean() * level ** (lags - lags[:, None]).abs()}
                factors = torch.linalg.cholesky(told["covariance"]).expand(5, -1, -1)
                y = x @ A.T + torch.randn(5, len(A), dtype=A.dtype, generator=generator) @ factors[0].T
            best = oracle(factors.inverse() @ A, torch.linalg.solve(factors, y[..., None])[..., 0], x)
            for result in (recover(A, y), recover(A, y, **told)):
                error, expected = relative_error(result.x, x), result.info["expected_error"]
                sure = result.converged & (error > 0.03) & (error > 5 * expected)
                parts.append(torch.stack([error / relative_error(best, x), error / expected, ~result.converged, sure]))
        rows.append([name])
        for ratio, calibration, flagged, sure in (torch.cat(parts[first::2], -1) for first in (0, 1)):
            rows[-1] += [
                f"{ratio.median():.2f}",
                f"{calibration.median():.2f}",
                f"{flagged.mean():.0%}",
                int(sure.sum()),
            ]
    figures = ("ratio", "error / expected", "unreliable", "false confidence")
    return ["problem", *figures, *(f"told: {figure}" for figure in figures)], rows


def joint(seeds: range) -> Table:
    """Eight snapshots at 10 dB, whose non-zeros have the same places and sizes, and random phases or signs."""
    rows = []
    for name in ("antennas", "short pulse", "tones and clicks"):
        errors = []
        for seed in seeds:
            A, x, _, _ = FAMILIES[name].draw(1, seed)
            x = x * torch.randn(8, x.shape[1], dtype=x.dtype, generator=torch.Generator().manual_seed(seed)).sgn()
            y = Problem(snr_db=10).measure(A, x, seed).y
            answers = [recover(A, y, method, joint=shared).x for method in ("auto", "sbl") for shared in (False, True)]
            errors.append([(answer - x).norm() / x.norm() for answer in (*answers, oracle(A, y, x))])
        rows.append([name, *(f"{error:.2f}" for error in torch.tensor(errors).quantile(0.5, 0))])
    return ["median error", "auto", "auto, joint", "sbl", "sbl, joint", "oracle"], rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help="by default all")
    parser.add_argument("--seed", type=int, default=7000, help="the first; auto was designed on seeds below 1000")
    parser.add_argument("--matrices", type=int, default=10, help="for each row of a table")
    parser.add_argument("--against", type=Path, help="a folder that holds another version of the torchcs package")
    arguments = parser.parse_args()
    parts: dict[str, Callable[[range], Table]] = {
        "families": lambda seeds: verdicts(OFFERED, seeds),
        "held-out": lambda seeds: verdicts(HELD_OUT, seeds),
        "unstructured": lambda seeds: unstructured(seeds, arguments.against),
        **{part.__name__: part for part in (peers, latency, outliers, trust, noise, joint)},
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    if arguments.against and not (arguments.against / "torchcs").is_dir():
        parser.error(f"{arguments.against} holds no folder torchcs")
    with warnings.catch_warnings(action="ignore"):
        for name in arguments.parts or parts:
            table = parts[name](range(arguments.seed, arguments.seed + arguments.matrices))
            print(f"{name}\n\n{format_table(*table, style='markdown')}\n", flush=True)


if __name__ == "__main__":
    main()
