"""``torchcs demo``: recover a photograph, and train a small network."""

from collections.abc import Sequence
from pathlib import Path

import torch
from jsonargparse import ArgumentParser

from torchcs import imaging
from torchcs.api import make_unrolled
from torchcs.cli.options import usable_device
from torchcs.files import check_writable
from torchcs.files.plotting import save_figure
from torchcs.metrics import psnr
from torchcs.problems import Problem
from torchcs.training import RecoveryData, evaluate, train
from torchcs.training.fit import on_device


def main(arguments: Sequence[str]) -> None:
    """Run both parts, and write the picture."""
    parser = ArgumentParser(prog="torchcs demo", description="Recover a photograph, and train a small network.")
    parser.add_argument("--out", default="demo.png", help="where to write the picture")
    parser.add_argument("--device", default="cpu", help="where to work, such as cuda; by default cpu")
    given = parser.parse_args(arguments)
    out, device = Path(given.out), usable_device(given.device)
    check_writable(out)
    print(f"Running on {device}.\n")
    _recover_photograph(out, device)
    _train_network(device)


def _recover_photograph(out: Path, device: torch.device) -> None:
    picture = imaging.photograph().to(device)
    measurements = imaging.measure(picture, 0.4)
    title = f"{measurements.ratio:.2f} measurements for each pixel, in blocks of 16×16"
    print(f"1. Recovering a photograph from {title}, as one batch", flush=True)
    estimates = {
        "Minimum norm": imaging.recover(measurements, "minimum-norm"),
        "Weighted sparse DCT": imaging.recover(measurements, "weighted", progress=True),
        "Sparse groups of patches": imaging.recover(measurements, "nonlocal", progress=True),
        "The shipped network": imaging.recover(measurements, "learned"),
    }
    for name, estimate in estimates.items():
        print(f"   {name}: {psnr(estimate.clamp(0, 1), picture):.1f} dB")
    save_figure(imaging.side_by_side(picture, estimates, title=title), out, dpi=100)
    print(f"   Wrote {out}\n")


def _train_network(device: torch.device) -> None:
    print("2. Training 12 unrolled layers of ADMM-MCP on 100×200 problems at 40 dB", flush=True)
    net = make_unrolled("admm-mcp", depth=12)
    data = RecoveryData(Problem(m=100, n=200, columns="unit", density=0.1, snr_db=40), batch_size=128)
    train(net, data, steps=300, **on_device(device))
    print(evaluate(net, data, {"admm-mcp": {}, "fista": {}}))
