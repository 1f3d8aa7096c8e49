"""Problems whose signals are a picture's coefficients."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchcs import imaging
from torchcs.base.checks import unknown_name
from torchcs.base.memory import check_memory
from torchcs.experiments.config import Case, Image
from torchcs.experiments.tasks import MATRIX_KEYS, Task, Trials
from torchcs.files.configs import file_digest, locate, require
from torchcs.operators import DCT, Haar
from torchcs.problems import Problem
from torchcs.problems.source import Source

SAMPLES = {"phantom": imaging.shepp_logan, "photograph": imaging.photograph, "mri": imaging.mri_slice}
LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601
PIXEL_BYTES = 200  # A solver holds a few dozen copies of the picture.


def resolve_picture(name: Any, base: Path) -> str:
    """A sample's name, or the absolute path of a file."""
    if isinstance(name, str) and (name in SAMPLES or not (Path(name).suffix or locate(name, base))):
        if name not in SAMPLES:
            raise ValueError(unknown_name("picture", name, SAMPLES) + " A file's path serves too.")
        return name
    return require("picture", name, base)


class PictureTask(Task):
    """One trial measures the whole picture with a fresh matrix and fresh noise.

    With ``block``, one matrix measures every block, and x holds DCT coefficients. Without, random rows of a DCT
    measure the picture's Haar coefficients, and no matrix is stored.
    """

    def __init__(self, case: Case, point: Mapping[str, Any]) -> None:
        self.image = Image.at(case, point)
        self.digest = None if self.image.picture in SAMPLES else file_digest(self.image.picture)
        self.pixels = _cached_pixels(self.image.picture, self.image.size, self.digest)
        super().__init__(case, point)
        keys = {"m", "n", "signal", "sparsity", "density", "alphabet", "tail", "complex", "snapshots"}
        self._refuse(keys, "x is a picture")
        if self.image.block is None:
            self._refuse(MATRIX_KEYS, "rows of a DCT measure a whole picture")
            if case.precondition is not None:
                raise ValueError("precondition needs a stored matrix. Measure the picture in blocks.")

    def example_hints(self) -> dict[str, Any]:
        weights = {} if self.image.block is None else {"weights": torch.ones(self.problem.n)}
        return super().example_hints() | weights

    def identity(self) -> Any:
        return self.problem, self.image, self.digest

    def _describe(self) -> Problem:
        n = self.pixels.numel() if self.image.block is None else self.image.block**2
        return replace(Problem(**self.settings), m=max(round(self.image.ratio * n), 1), n=n)

    def _batch_size(self) -> int:
        return 1

    def _matrices_drawn(self, count: int) -> int:
        return int(self.image.block is not None)

    def _draw(self, numbers: range, tuning: bool) -> Trials:
        case, seed = self.case, self._seed(numbers[0], tuning)
        matrix_seed = self._matrix_seed(numbers[0], tuning)
        pixels = self.pixels.to(case.device, self.dtype)
        shape, hints = (pixels.shape[0], pixels.shape[1]), {}
        A: Any
        if self.image.block is None:
            basis: Any = Haar(shape, self.image.levels, dtype=self.dtype, device=case.device)
            rows = torch.randperm(self.problem.n, generator=Source(matrix_seed, 0).generator)[: self.problem.m]
            A = DCT(self.problem.n, rows.sort().values.to(case.device), dtype=self.dtype, device=case.device)
            signals, join = pixels.reshape(1, -1), lambda signals: signals.reshape(shape)
        else:
            blocks = imaging.Blocks(shape, matrix=self._matrix(matrix_seed), overlap=self.image.overlap)
            A, basis, hints = blocks.system().to_dense(), blocks.basis, {"weights": blocks.weights()}
            signals, join = blocks.cut(pixels), blocks.join
        means = signals.mean(-1, keepdim=True) if self.image.centre else 0
        x = basis.adjoint(signals - means)
        scale = x.norm().clamp(min=torch.finfo(x.dtype).tiny) if self.problem.unit_norm else 1
        sample = self.problem.measure(A, x / scale, seed)
        hints |= self._hints(sample.x, sample.noise_std)
        return Trials(A, sample.y, sample.x, hints, pixels[None], lambda x: join(basis(x * scale) + means)[None])


@functools.lru_cache(maxsize=8)
def _cached_pixels(name: str, size: int | None, digest: str | None) -> Tensor:
    """The digest keeps an edited file out of the cache."""
    return grey_pixels(name, size)


def grey_pixels(name: str, size: int | None) -> Tensor:
    """A sample or a file in grey, from 0 to 1, with its longer side resized to ``size``."""
    check_memory(PIXEL_BYTES * (size or 0) ** 2, f"A picture of side {size}", "Choose a smaller size.")
    if name == "phantom":
        return imaging.shepp_logan(size or 256)  # Drawn at its size, it keeps its sharp edges.
    pixels = SAMPLES[name]() if name in SAMPLES else imaging.read_image(name).pixels
    pixels = pixels if pixels.ndim == 2 else torch.tensordot(pixels.new_tensor(LUMA), pixels, 1)
    if size is None:
        return pixels
    sides = [max(round(side * size / max(pixels.shape)), 1) for side in pixels.shape]
    return functional.interpolate(pixels[None, None], sides, mode="bilinear", antialias=True)[0, 0]
