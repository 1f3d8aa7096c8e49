"""PSNR and CPU time of the picture methods on your own pictures.

    python benchmarks/images.py house.tif barbara.tif monarch.tif --seeds 3

The last two rows follow Table III of Ghayem, Sadeghi, Babaie-Zadeh, Chatterjee, Skoglund and Jutten: 8×8 blocks that
overlap by half, each with 64·ratio Gaussian measurements, which is about four times ratio for each pixel.
"""

import argparse
import statistics
import time
from pathlib import Path

import torch

from torchcs import imaging
from torchcs.base.progress import progress_bar
from torchcs.files.tables import format_table
from torchcs.metrics import psnr

CASES = [
    ("blocks", "minimum-norm"),
    ("blocks", "auto"),
    ("blocks", "ipp"),
    ("blocks", "weighted"),
    ("blocks", "tv"),
    ("blocks", "local"),
    ("blocks", "nonlocal"),
    ("blocks", "learned"),
    ("fourier", "minimum-norm"),
    ("fourier", "weighted"),
    ("fourier", "tv"),
    ("fourier", "nonlocal"),
    ("fourier", "learned"),
    ("overlapping", "ipp"),
    ("overlapping", "weighted"),
]


def measure(picture: torch.Tensor, sensing: str, ratio: float, seed: int) -> imaging.Measurements:
    if sensing != "overlapping":
        return imaging.measure(picture, ratio, sensing=sensing, seed=seed)
    matrix = torch.randn(round(64 * ratio), 64, generator=torch.Generator().manual_seed(seed))
    return imaging.measure(picture, sensing=imaging.Blocks(picture.shape[-2:], matrix=matrix, overlap=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pictures", nargs="*", type=Path, help="by default the three sample pictures")
    parser.add_argument("--ratio", type=float, default=0.4)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--methods", nargs="+", help="run only the rows of these methods")
    arguments = parser.parse_args()
    pictures = {path.stem: imaging.read_image(path).pixels for path in arguments.pictures} or {
        sample.__name__: sample() for sample in (imaging.photograph, imaging.mri_slice, imaging.shepp_logan)
    }

    rows, cases = [], [case for case in CASES if arguments.methods is None or case[1] in arguments.methods]
    for sensing, method in progress_bar(cases):
        options = {"momentum": 0.85} if method == "ipp" else {}  # the paper's value for pictures
        means, start = [], time.process_time()
        for picture in pictures.values():
            trials = [measure(picture, sensing, arguments.ratio, seed) for seed in range(arguments.seeds)]
            recovered = (imaging.recover(trial, method, **options).clamp(0, 1) for trial in trials)
            means.append(f"{statistics.mean(psnr(estimate, picture).item() for estimate in recovered):.1f}")
        seconds = (time.process_time() - start) / (len(pictures) * arguments.seeds)
        rows.append([sensing, method, f"{trials[0].ratio:.2f}", *means, f"{seconds:.1f}"])
    print(format_table(["sensing", "method", "true ratio", *pictures, "CPU seconds"], rows, style="markdown"))


if __name__ == "__main__":
    main()
