"""Test sets of pictures under a given sampling matrix or k-space mask.

The protocol is that of Zhang and Ghanem, "ISTA-Net: Interpretable Optimization-Inspired Deep Network for Image
Compressive Sensing", CVPR, 2018, which later papers on unrolled networks follow.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchcs import imaging
from torchcs.api import methods
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.registry import check_options
from torchcs.core.unrolled import Unrolled
from torchcs.experiments.calling import Answer, Callback, LoadedMethod
from torchcs.experiments.config import Case, Image
from torchcs.experiments.pictures import grey_pixels
from torchcs.experiments.tasks import Task, Trials
from torchcs.files import read_array
from torchcs.files.configs import file_digest
from torchcs.imaging.recovery import PICTURE_METHODS
from torchcs.operators import FunctionPair
from torchcs.problems import Problem


def find_below(folder: Path, pattern: str) -> list[Path]:
    """The files that match the pattern, at any depth, so that the folder may be a copy of the authors' repository."""
    if Path(pattern).anchor:
        raise ValueError(f"{pattern!r} must be relative. Give its folder as data.")
    found = sorted(path for path in folder.rglob(pattern) if path.is_file() and not path.name.startswith("."))
    if not found:
        raise FileNotFoundError(f"Nothing matches {pattern!r} below {folder}. Name the data's folder with --data.")
    if len(places := sorted({str(path.parent) for path in found})) > 1:
        raise ValueError(f"{pattern!r} matches files in both {places[0]} and {places[1]}. Give a narrower --data.")
    return found


class BenchmarkTask(Task):
    """One trial is one picture. x holds its pixels, and the score is that of the picture clipped to its range."""

    def __init__(self, case: Case, point: Mapping[str, Any]) -> None:
        super().__init__(case, point)
        self._refuse(self.settings.keys() - {"noise_std"}, "the pictures and their sampling come from files")
        if case.precondition or any(m.is_oracle or m.start or (m.tune and not m.sees_truth) for m in case.methods):
            raise ValueError("A set of pictures takes no oracle, start or precondition, and has none to tune on.")
        self.image = Image.at(case, point)
        folder, name = Path(case.data or "."), self.image.block_matrix or self.image.mask
        self.pictures = find_below(folder, str(self.image.pictures))[: case.trials]
        path = find_below(folder, str(name).replace("{percent}", f"{100 * self.image.ratio:g}"))[0]
        self.sampling = read_array(path).to_dense().to(case.device, self.dtype)
        self.digests = [file_digest(str(file)) for file in (path, *self.pictures)]
        for picture in self.pictures:  # A picture that cannot be measured must stop the run before any work.
            self._sensor(grey_pixels(str(picture), self.image.size))

    def example_hints(self) -> dict[str, Any]:
        return {"noise_std": self.problem.noise_std or 0.0, "shape": (1, 1), "measurements": None}

    def identity(self) -> Any:
        return self.problem, self.image, self.digests

    def _describe(self) -> Problem:
        return Problem(m=1, n=1, noise_std=self.settings.get("noise_std"))

    def _batch_size(self) -> int:
        return 1

    def _sensor(self, pixels: Tensor) -> imaging.Sensor:
        height, width = pixels.shape
        if self.image.mask is not None:
            return imaging.Whole((height, width), mask=self.sampling)
        side = math.isqrt(self.sampling.shape[-1])
        return imaging.Blocks((height + -height % side, width + -width % side), matrix=self.sampling)

    def _draw(self, numbers: range, tuning: bool) -> Trials:
        pixels = grey_pixels(str(self.pictures[numbers[0]]), self.image.size).to(self.case.device, self.dtype)
        sensor, (height, width) = self._sensor(pixels).to(pixels.device, pixels.dtype), pixels.shape
        padded = functional.pad(pixels, (0, sensor.shape[1] - width, 0, sensor.shape[0] - height))
        hints, seed = self.example_hints(), self._seed(numbers[0], tuning) % 2**31
        measurements = imaging.measure(padded, sensing=sensor, noise_std=hints["noise_std"], seed=seed)
        hints |= {"shape": sensor.shape, "measurements": measurements}
        # A sensor takes a leading dimension for colour channels, which it measures in different ways.
        A = FunctionPair(
            lambda x: torch.stack([sensor.A(sensor.cut(row.view(sensor.shape))).flatten() for row in x]),
            lambda r: torch.stack([sensor.join(sensor.A.adjoint(row.view(sensor.count, -1))).flatten() for row in r]),
            (measurements.y.numel(), padded.numel()),
            dtype=pixels.dtype,
            device=pixels.device,
            check=False,
        )

        def crop(x: Tensor) -> Tensor:
            return x.reshape(1, *sensor.shape)[:, :height, :width].clamp(0, 1)

        return Trials(A, measurements.y.reshape(1, -1), padded.reshape(1, -1), hints, pixels[None], crop)


class PictureMethod(LoadedMethod):
    """A method on a set of pictures. Names, solvers and networks go through `imaging.recover`."""

    extra_names = PICTURE_METHODS

    def takes(self, option: str) -> bool:
        is_prior = self.function is None and self.method.method not in methods()
        return option == "max_iter" if is_prior else super().takes(option)

    def _check_options(self, options: dict[str, Any]) -> None:
        if self.function is not None:
            super()._check_options(options)
        elif (name := self.method.method) in methods():
            check_options(name, options, methods()[name].options)

    def _answer(self, trials: Trials, options: dict[str, Any], on_iterate: Callback) -> Answer:
        if not (self.function is None or isinstance(self.function, BaseSolver | Unrolled)):
            return super()._answer(trials, options, on_iterate)
        options = {} if self.builder is not None else options
        method = self.method.method if self.function is None else self.function.to(trials.y.device)
        return Answer(imaging.recover(trials.hints["measurements"], method, **options).reshape(1, -1))
