"""What all ways of measuring a picture share."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from torchcs.base.checks import check_count, check_number
from torchcs.base.numerics import Scalar
from torchcs.operators import Operator

LIGHT_WEIGHT = 0.01  # for the coarsest coefficients, which are never sparse; a round choice


class Sensor(ABC):
    """Turns each channel of a picture into signals, and measures every signal with one operator.

    Attributes:
        shape: The picture's ``(height, width)``.
        A: From a signal's pixels to its measurements.
        basis: From coefficients, which should be nearly sparse, to a signal's pixels.
        count: The number of signals in one channel.
    """

    shape: tuple[int, int]
    A: Operator
    basis: Operator
    count: int

    @property
    def ratio(self) -> float:
        """The true number of measurements for each pixel of each channel."""
        return self.count * self.A.shape[0] / math.prod(self.shape)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        """The same sensor on another device or in another precision."""
        moved = copy.copy(self)
        moved.A, moved.basis = self.A.to(device, dtype), self.basis.to(device, dtype)
        return moved

    def _for_channels(self, channels: range) -> Self:
        """The sensor for a batch of pictures that each have these channels."""
        return self

    def _partitions(self) -> bool:
        """Whether `cut` only rearranges the pixels."""
        return False

    @abstractmethod
    def cut(self, picture: Tensor) -> Tensor:
        """The signals ``(..., count, n)`` of a picture ``(..., height, width)``."""

    @abstractmethod
    def join(self, signals: Tensor) -> Tensor:
        """The picture of these signals. Where they overlap it takes their mean."""

    @abstractmethod
    def system(self) -> Operator:
        """From coefficients to measurements: the A of the sparse recovery problem."""

    @abstractmethod
    def weights(self) -> Tensor:
        """A penalty weight for each coefficient, which is small where pictures have most of their energy."""


class SensorOperator(Operator):
    """A sensor as one operator, from a flat picture of the shape ``size`` to all its measurements.

    Args:
        sensor: What measures each channel.
        channels: Their number, or some of a picture's.
    """

    def __init__(self, sensor: Sensor, channels: int | range = 1) -> None:
        channels = range(channels) if isinstance(channels, int) else channels
        self.sensor, self.A, self.size = sensor._for_channels(channels), sensor.A, (len(channels), *sensor.shape)
        self.separable = sensor._partitions()  # each signal is then solved on its own
        shape = (len(channels) * sensor.count * self.A.shape[0], math.prod(self.size))
        energy = self.A.row_energy if self.separable and not isinstance(self.A.row_energy, Tensor) else None
        super().__init__(shape, self.A.dtype, self.A.device, row_energy=energy)

    def __call__(self, x: Tensor) -> Tensor:
        return self.A(self.sensor.cut(x.unflatten(-1, self.size))).flatten(-3)

    def adjoint(self, r: Tensor) -> Tensor:
        signals = self.A.adjoint(self._signals(r))
        if self.separable:
            return self.sensor.join(signals).flatten(-3)
        return torch.func.vjp(self.sensor.cut, signals.new_zeros(*r.shape[:-1], *self.size))[1](signals)[0].flatten(-3)

    @property
    def solves_exactly(self) -> bool:
        return self.separable and self.A.solves_exactly

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        if not self.separable:
            return super().regress(r, rho)
        rho = rho[..., None, None] if isinstance(rho, Tensor) and rho.ndim else rho
        return self.sensor.join(self.A.regress(self._signals(r), rho)).flatten(-3)

    def norm(self) -> Tensor:
        return self.A.norm() if self.separable else super().norm()

    def column_energy(self) -> Tensor:
        return self.A.column_energy() if self.separable else super().column_energy()

    def _signals(self, r: Tensor) -> Tensor:
        return r.unflatten(-1, (self.size[0], self.sensor.count, -1))


def check_shape(shape: Any) -> tuple[int, int]:
    """``shape`` as a height and a width."""
    if len(shape) != 2:
        raise ValueError(f"shape must be (height, width), but got {tuple(shape)}.")
    return check_count("height", shape[0]), check_count("width", shape[1])


def measurement_count(ratio: Any, pixels: int, count: int, n: int) -> int:
    """The measurements of each of ``count`` signals of length n."""
    most = math.floor(100 * count * n / pixels) / 100  # above 1 if blocks overlap or stick out
    if not 0 < check_number("ratio", ratio) <= most:
        raise ValueError(f"ratio must be greater than 0 and at most {most:g}, but got {ratio!r}.")
    m = math.floor(ratio * pixels / count + 1e-9)
    if m < 1:
        least = math.ceil(1e4 * count / pixels) / 1e4
        raise ValueError(f"ratio {ratio} gives no measurement at all here. It must be at least {least:g}.")
    return m


def seeded(seed: int) -> torch.Generator:
    """A generator on the CPU, so that a seed means the same on every device."""
    return torch.Generator().manual_seed(check_count("seed", seed, 0))
