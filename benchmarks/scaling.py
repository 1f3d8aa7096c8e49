"""How time and memory grow with the batch, and a gradient's memory with the iterations. It needs Linux."""

import argparse
import multiprocessing
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from timing import Timing, clock, digits, hardware

import torchcs
from torchcs.base.progress import progress_bar
from torchcs.files.tables import format_table
from torchcs.problems import Problem

PROBLEM = Problem(m=250, n=500, columns="unit", snr_db=40)
BATCHES = {
    "lasso": ("lasso", {"lam": 0.01}, (1000, 10_000, 100_000)),
    "tensors": ("lasso", {"lam": 0.01, "backend": "torch"}, (1000, 10_000)),
    "omp": ("omp", {"sparsity": 50}, (1000, 10_000, 100_000)),
    "admm-mcp": ("admm-mcp", {"lam": 0.015}, (1000, 10_000)),
    "auto": ("auto", {}, (1000, 10_000)),
}
WIDE = Problem(m=500, n=100_000, columns="unit", sparsity=20, snr_db=40)


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def with_peak(work: Callable[[], Any]) -> tuple[float, int]:
    """The seconds that the work takes, and the most bytes that it adds to the process."""
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's record of its peak
    before = resident("VmRSS")
    return clock(work)[0], resident("VmHWM") - before


def solve_batch(name: str, options: dict[str, Any], count: int, problem: Problem = PROBLEM) -> list[Any]:
    A = problem.draw(1, seed=0).A
    y = torch.cat([problem.draw(min(count, 1000), seed=seed, A=A).y for seed in range(-(-count // 1000))])
    solver = torchcs.make_solver(name, **options)
    solver(A[:, :100], y[:2])  # Numba and the compiled code are a fixed cost, in time and in memory
    repeats = 1 if count > 10_000 or problem is WIDE else 3 if count > 1000 else 5
    runs = [with_peak(lambda: solver(A, y)) for _ in range(repeats)]
    seconds, output = Timing.of([run[0] for run in runs]).median, count * problem.n * y.itemsize
    method = f"{name}({', '.join(f'{option}={value!r}' for option, value in options.items())})"
    memory = round((max(run[1] for run in runs) - output) / 1e6)
    return [method, f"{problem.m}×{problem.n:,}", f"{count:,}", digits(seconds), memory]


def gradient_memory(grad: str, iterations: int) -> int:
    A, x, y, _ = PROBLEM.draw(100, seed=0)
    solver = torchcs.make_solver("fista", lam=0.1, grad=grad, max_iter=iterations, tol=0.0)
    return round(with_peak(lambda: (solver(A, y.requires_grad_()).x - x).square().sum().backward())[1] / 1e6)


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's answer from a new process, which holds no freed memory that could hide a peak."""
    with multiprocessing.get_context("spawn").Pool(1, initializer=quiet) as pool:
        return pool.apply(function, arguments)


def quiet() -> None:
    warnings.simplefilter("ignore", torchcs.ConvergenceWarning)  # tol=0 runs to the limit on purpose


def main() -> None:
    cases = [*BATCHES, "wide", "gradients"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    cases = parser.parse_args().cases

    chosen = [BATCHES[case] for case in cases if case in BATCHES]
    batches = [(name, options, count) for name, options, counts in chosen for count in counts]
    if "wide" in cases:
        batches.append(("lasso", {"lam": 0.05}, 10, WIDE))
    if batches:
        rows = [alone(solve_batch, *batch) for batch in progress_bar(batches)]
        header = ["method", "A", "signals", "seconds", "MB beyond input and output"]
        print(format_table(header, rows, style="markdown"), "\n")
    if "gradients" in cases:
        counts, grads = (100, 400, 1600), ("unroll", "implicit")
        rows = [[grad, *(alone(gradient_memory, grad, count) for count in counts)] for grad in progress_bar(grads)]
        print(format_table(["grad", *(f"MB at {count} iterations" for count in counts)], rows, style="markdown"), "\n")
    print(f"float32, {hardware('cpu')}")


if __name__ == "__main__":
    main()
