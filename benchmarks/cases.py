"""The problems of the speed benchmark."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from matplotlib import cbook
from PIL import Image
from torch import Tensor
from torch.nn import functional

import torchcs
from torchcs import imaging
from torchcs.problems import Problem

Data = tuple[Any, Tensor | None, Tensor]  # A, the true x if there is one, and y


class Case(NamedTuple):
    """A race. With ``coherent``, many x come near the optimum, so answers are judged by their objective."""

    title: str
    draw: Callable[[], Data]
    method: str
    options: dict[str, Any]
    coherent: bool = False
    from_numpy: bool = False

    def __str__(self) -> str:
        return f"{self.method}({', '.join(f'{name}={value!r}' for name, value in self.options.items())}), {self.title}"


def gaussian(m: int, n: int, sparsity: int | None, count: int, dtype: torch.dtype = torch.float32) -> Data:
    """Unit columns, N(0, 1) non-zeros and noise at 40 dB. With no sparsity, each entry is non-zero with chance 0.1."""
    A, x, y, _ = Problem(m=m, n=n, columns="unit", sparsity=sparsity, snr_db=40).draw(count, seed=0)
    return A.to(dtype), x.to(dtype), y.to(dtype)


def measured_by(matrix: Tensor, sparsity: int, count: int) -> Data:
    A = functional.normalize(matrix, dim=0).float()
    return Problem(m=len(A), n=A.shape[1], sparsity=sparsity, snr_db=40).draw(count, seed=0, A=A)[:3]


def blur(n: int = 256, width: float = 3.0) -> Data:
    """A Gaussian blur, cut off at four standard deviations as in scipy.ndimage."""
    lag = (torch.arange(n)[:, None] - torch.arange(n)) / width
    return measured_by((-lag.square() / 2).exp() * (lag.abs() <= 4), 10, 1000)


def overcomplete_dct(m: int = 64, n: int = 256) -> Data:
    return measured_by((math.pi / n * (torch.arange(m)[:, None] + 0.5) * torch.arange(n)).cos(), 6, 2000)


def patches_of(name: str, count: int, generator: torch.Generator) -> Tensor:
    """Random 8×8 patches of one of Matplotlib's sample pictures, with zero mean and unit norm."""
    with cbook.get_sample_data(name) as file:
        picture = Image.open(file).convert("L")
    grey = torch.frombuffer(bytearray(picture.tobytes()), dtype=torch.uint8).view(1, picture.height, -1).float()
    patches = functional.unfold(grey, 8).T
    patches = patches[patches.std(1) > 1]  # a flat one has no direction
    patches = patches[torch.randperm(len(patches), generator=generator)[:count]]
    return functional.normalize(patches - patches.mean(1, keepdim=True), dim=1)


def patches(atoms: int = 256, count: int = 10_000) -> Data:
    """A dictionary learned by the method of optimal directions, and patches that it has not seen."""
    generator = torch.Generator().manual_seed(0)
    y, training = patches_of("grace_hopper.jpg", count + 5000, generator).split(count)
    A = training[:atoms].T
    for _ in range(10):
        x = torchcs.recover(A, training, "omp", sparsity=5).x
        # The small pull towards the old atoms keeps those that no patch uses.
        A = torch.linalg.solve(x.T @ x + 1e-3 * torch.eye(atoms), x.T @ training + 1e-3 * A.T).T
        A = functional.normalize(A, dim=0).contiguous()
    return A, None, y


def picture() -> Data:
    measurements = imaging.measure(imaging.shepp_logan(512).float(), 0.4, sensing="dct")
    return measurements.sensor.system(), None, measurements.y


def _paper_case(title: str, kind: str, **problem: Any) -> Case:
    return Case(title, lambda: Problem(columns="unit", **problem).draw(1000, seed=0)[:3], kind, {})


def _gaussian_case(m: int, n: int, sparsity: int | None, count: int, method: str = "lasso", /, **options: Any) -> Case:
    title = f"{count:,} at {m}×{n:,}, k = {sparsity or '10%'}"
    return Case(title, functools.partial(gaussian, m, n, sparsity, count), method, options)


CASES = {
    "main": _gaussian_case(250, 500, None, 1000, lam=0.01),
    "sparse": _gaussian_case(120, 400, 16, 4000, lam=0.01),
    "small": _gaussian_case(48, 100, 6, 20_000, lam=0.01),
    "patches": Case("10,000 patches on a learned 64×256 dictionary", patches, "lasso", {"lam": 0.15}),
    "blur": Case("1,000 on a 256×256 blur, k = 10", blur, "lasso", {"lam": 0.01}, coherent=True),
    "dct": Case("2,000 on a 64×256 DCT, k = 6", overcomplete_dct, "lasso", {"lam": 0.01}, coherent=True),
    "omp": _gaussian_case(200, 450, 30, 3000, "omp", sparsity=30),
    "single": Case(
        "one at 60×120, k = 8, NumPy float64",
        functools.partial(gaussian, 60, 120, 8, 1, torch.float64),
        "lasso",
        {"lam": 0.01},
        from_numpy=True,
    ),
    "tensors": _gaussian_case(250, 500, None, 1000, lam=0.01, backend="torch"),
    "wide": _gaussian_case(500, 100_000, 20, 2, lam=0.05),
    "picture": Case("a 512×512 picture, with no stored matrix", picture, "lasso", {"lam": 0.02}),
}
# Several of our methods on one kind of problem: 1,000 signals at 250×500, with 10% non-zeros.
PAPERS = {
    "gaussian": _paper_case("Gaussian noise, 40 dB", "gaussian", snr_db=40),
    "outliers": _paper_case("10% outliers, 30 dB", "outliers", noise="mixture", snr_db=30),
    "ternary": _paper_case("x in {0, ±1}, 40 dB", "ternary", alphabet=(-1, 0, 1), snr_db=40),
}
