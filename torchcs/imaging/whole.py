"""Measuring a whole picture at once: chosen frequencies, or whatever an instrument sees."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcs.base.checks import check_choice
from torchcs.imaging.sensors import LIGHT_WEIGHT, Sensor, check_shape, measurement_count, seeded
from torchcs.operators import DCT, Compose, Daubechies, Operator, Transform, as_operator
from torchcs.operators.instrument import finite_tensor


class Whole(Sensor):
    """Measures chosen frequencies of the whole picture, the low ones more densely. The basis is `Daubechies`.

    Args:
        shape: The picture's ``(height, width)``.
        ratio: The most real numbers measured for each pixel.
        transform: ``"dct"``, or ``"fourier"`` as in MRI. A complex Fourier sample counts as two numbers.
        seed: The source of the random frequencies.
        mask: Your own frequencies, in place of ``ratio``: non-zero where measured, with the zero frequency first.
            A real picture's Fourier sample at k also gives the one at −k.
        operator: In place of any frequencies, a real operator on the flattened picture, such as a blur or `Radon`.
    """

    count = 1

    def __init__(
        self,
        shape: tuple[int, int],
        ratio: float | None = None,
        *,
        transform: str = "fourier",
        seed: int = 0,
        mask: Any = None,
        operator: Operator | None = None,
    ) -> None:
        self.shape = check_shape(shape)
        check_choice("transform", transform, ("dct", "fourier"))
        if sum(choice is not None for choice in (ratio, mask, operator)) != 1:
            raise ValueError("Give one of a ratio, a mask and an operator.")
        fourier = transform == "fourier"
        if operator is None:
            chosen = _random(self.shape, ratio, fourier, seed) if mask is None else _masked(self.shape, mask, fourier)
            operator = (_Hartley if fourier else DCT)(self.shape, chosen)
        self.A = as_operator(operator)
        if self.A.dtype.is_complex or self.A.shape[1] != math.prod(self.shape):
            raise ValueError(f"operator must be real and take {math.prod(self.shape)} pixels, but got {self.A!r}.")
        self.basis: Daubechies = Daubechies(self.shape, 4, device=self.A.device)

    def _partitions(self) -> bool:
        return True

    def cut(self, picture: Tensor) -> Tensor:
        return picture.flatten(-2)[..., None, :]

    def join(self, signals: Tensor) -> Tensor:
        return signals[..., 0, :].unflatten(-1, self.shape)

    def system(self) -> Operator:
        return Compose(self.A, self.basis)

    def weights(self) -> Tensor:
        """Nearly nothing for the coarsest band, and 1 elsewhere: the sampling already favours the coarse levels."""
        weights = torch.ones(self.shape, dtype=self.A.dtype, device=self.A.device)
        height, width = (math.ceil(side / 2**self.basis.levels) for side in self.shape)
        weights[:height, :width] = LIGHT_WEIGHT
        return weights.flatten()


def _masked(shape: tuple[int, int], mask: Any, fourier: bool) -> Tensor:
    chosen = finite_tensor("mask", mask) != 0
    if chosen.shape != shape:
        raise ValueError(f"mask must have the picture's shape, {shape}, but got {tuple(chosen.shape)}.")
    return chosen | _negated(chosen) if fourier else chosen


def _random(shape: tuple[int, int], ratio: Any, fourier: bool, seed: int) -> Tensor:
    m = measurement_count(ratio, math.prod(shape), 1, math.prod(shape))
    draws = torch.rand(shape, generator=seeded(seed), dtype=torch.float64)
    rows, columns = (torch.arange(side, dtype=torch.float64) / side for side in shape)
    if fourier:
        rows, columns = 2 * rows.minimum(1 - rows), 2 * columns.minimum(1 - columns)
        # A frequency and its negative are one complex sample of a real picture, so they share their draw.
        draws = (draws + _negated(draws)) % 1
    # The chance of a frequency falls as its square, which is how a picture's energy falls.
    return (draws * (rows[:, None] ** 2 + columns**2)).flatten().argsort(stable=True)[:m].sort().values


def _negated(spectrum: Tensor) -> Tensor:
    """The entry at −k for each frequency k."""
    return spectrum.flip(0, 1).roll((1, 1), (0, 1))


class _Hartley(Transform):
    """The Fourier transform of a real picture in real numbers: Re − Im at k, and so Re + Im at −k."""

    def transform(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(x, dim=self.dims, norm="ortho")
        return spectrum.real - spectrum.imag

    def inverse(self, coefficients: Tensor) -> Tensor:
        return self.transform(coefficients)
