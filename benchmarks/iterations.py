"""The time of one iteration of each paper's layer, as a multiple of the matrix products in it."""

import argparse
import statistics
from typing import Any

import torch
from timing import clock, hardware
from torch.utils.flop_counter import FlopCounterMode

import torchcs
from torchcs.base.progress import progress_bar
from torchcs.files.tables import format_table
from torchcs.operators import Dense
from torchcs.problems import Problem

METHODS: list[tuple[str, dict[str, Any]]] = [
    ("admm-mcp", {"threshold": 0.05}),
    ("admm-mcp", {"lam": 0.015}),
    ("admm-mcp", {"sparsity": 50}),
    ("lca-admm", {}),
    ("madmm", {}),
    ("ipp", {}),
    ("ipp", {"noise_std": 0.005}),
    ("lqla-admm", {"mu": 0.03}),
]


def measure(name: str, options: dict[str, Any], A: Dense, y: torch.Tensor) -> list[Any]:
    solvers = [part for part in torchcs.make_solver(name, **options).modules() if isinstance(part, torchcs.Solver)]
    layer = solvers[-1].layer  # any before it are warm starts
    state = layer.start(A, y)
    for _ in range(10):
        state = layer(state, A)
    with FlopCounterMode(display=False) as counter:
        layer(state, A)
    products = round(counter.get_total_flops() / (2 * len(y) * A.matrix.numel()))
    x, compiled = layer.estimate(state), torch.compile(layer, fullgraph=True, dynamic=True)
    # In turn, so that a drift in the machine's speed touches all three alike.
    works = (lambda: A.adjoint(A(x)), lambda: layer(state, A), lambda: compiled(state, A))
    rounds = [[clock(work)[0] for work in works] for _ in range(100)]
    pair, *times = map(statistics.median, zip(*rounds, strict=True))
    bare = pair * products / 2
    label = ", ".join([name, *(f"{option}={value}" for option, value in options.items())])
    return [label, products, f"{1e3 * bare:.1f}", *(f"{time / bare:.2f}" for time in times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    A, _, y, _ = Problem(m=250, n=500, columns="unit", snr_db=40).draw(1000, seed=0)
    with torch.no_grad():
        rows = [measure(name, options, Dense(A.to(device)), y.to(device)) for name, options in progress_bar(METHODS)]
    print(format_table(["method", "products", "their time, ms", "eager", "compiled"], rows, style="markdown"))
    print(f"\n1,000 signals at 250×500 in float32, {hardware(device)}")


if __name__ == "__main__":
    main()
