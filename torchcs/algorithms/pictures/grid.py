"""Flat signals as pictures on a grid: their differences, and their Fourier transform."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.base.checks import check_count, check_number
from torchcs.base.numerics import real_dtype

Shape = int | Sequence[int] | None
Spacing = float | Sequence[float]


def check_shape(shape: Any) -> tuple[int, ...] | None:
    """The option ``shape`` as a tuple."""
    if shape is None:
        return None
    if isinstance(shape, str) or not isinstance(shape, numbers.Number | Sequence) or shape in ((), []):
        raise TypeError(f"shape must be a length or (height, width), but got {shape!r}.")
    return tuple(check_count("shape", side) for side in (shape if isinstance(shape, Sequence) else [shape]))


def check_spacing(spacing: Any, shape: tuple[int, ...] | None) -> tuple[float, ...]:
    """The option ``spacing`` as a distance for each side."""
    sides, given = len(shape or [0]), spacing.tolist() if hasattr(spacing, "tolist") else spacing
    distances = given if isinstance(given, list | tuple) else [given] * sides
    if len(distances) != sides:
        raise ValueError(f"spacing must be one number, or one for each of the {sides} side(s), but got {spacing!r}.")
    return tuple(check_number("spacing", distance, 0) for distance in distances)


def fitted_shape(shape: tuple[int, ...] | None, n: int) -> tuple[int, ...]:
    """The shape of a signal of n entries, which is one-dimensional unless ``shape`` says otherwise."""
    if shape is not None and math.prod(shape) != n:
        raise ValueError(f"shape={shape} holds {math.prod(shape)} entries, but A has {n} columns.")
    return shape or (n,)


class Grid(NamedTuple):
    """A periodic grid, on which a picture is real and ``(..., channels, pixels)``.

    The real and imaginary parts of a complex signal are two channels, as real arithmetic is several times as fast.
    """

    shape: tuple[int, ...]
    is_complex: bool
    weights: tuple[float, ...] | None = None  # of the differences in each direction, if they are not all 1

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def fold(self, x: Tensor) -> Tensor:
        """The picture of a flat signal."""
        if self.is_complex:
            return torch.stack([x.real, x.imag], -2)
        return x.unflatten(-1, (x.shape[-1] // math.prod(self.shape), math.prod(self.shape)))

    def flatten(self, picture: Tensor) -> Tensor:
        """The inverse of `fold`."""
        return torch.complex(*picture.unbind(-2)) if self.is_complex else picture.flatten(-2)

    def differences(self, picture: Tensor) -> Tensor:
        """Dx: each pixel's next neighbour less itself, ``(batch, directions, channels, pixels)``."""
        x = picture.unflatten(-1, self.shape)
        return self._weighted(torch.stack([x.roll(-1, dim).flatten(2) for dim in self.dims], 1).sub_(picture[:, None]))

    def differences_adjoint(self, z: Tensor) -> Tensor:
        """Dᵀz, the negative divergence."""
        parts = self._weighted(z).unflatten(-1, self.shape).unbind(1)
        first, *others = (part.roll(1, dim).sub_(part) for part, dim in zip(parts, self.dims, strict=True))
        return sum(others, first).flatten(2)

    def _weighted(self, z: Tensor) -> Tensor:
        """Each direction, along the second dimension, times its weight."""
        if self.weights is None:
            return z
        return torch.stack([weight * part for weight, part in zip(self.weights, z.unbind(1), strict=True)], 1)

    def interior(self, like: Tensor) -> Tensor:
        """``(directions, 1, pixels)``: 0 for the differences that wrap around an edge, and 1 for the others."""
        places = torch.meshgrid([torch.arange(side, device=like.device) for side in self.shape], indexing="ij")
        inside = [place < side - 1 for place, side in zip(places, self.shape, strict=True)]
        return torch.stack(inside).flatten(1)[:, None].to(real_dtype(like.dtype))

    def laplacian(self, like: Tensor) -> Tensor:
        """The eigenvalues of DᵀD, laid out as `fourier` has them."""
        angles = (torch.arange(side, dtype=real_dtype(like.dtype), device=like.device) / side for side in self.shape)
        sines = torch.stack(torch.meshgrid([(math.pi * angle).sin() for angle in angles], indexing="ij"))
        return self.half(4 * self._weighted(sines[None])[0].square().sum(0))

    def per_signal(self, values: Tensor) -> Tensor:
        """One value for each signal, shaped so as to multiply what `fourier` gives."""
        return values.view(len(values), 1, *(1 for _ in self.shape))

    def half(self, spectrum: Tensor) -> Tensor:
        """The frequencies of a whole spectrum that `fourier` keeps."""
        return spectrum if self.is_complex else spectrum[..., : self.shape[-1] // 2 + 1]

    def fourier(self, picture: Tensor) -> Tensor:
        """The FFT of ``(batch, channels, pixels)``. For real pictures it leaves out the redundant half."""
        if not len(picture):  # an FFT refuses an empty batch
            return self.half(picture.unflatten(-1, self.shape))[:, : 1 if self.is_complex else None] * 1j
        if self.is_complex:
            return torch.fft.fftn(self.flatten(picture)[:, None].unflatten(-1, self.shape), dim=self.dims)
        return torch.fft.rfftn(picture.unflatten(-1, self.shape), dim=self.dims)

    def inverse_fourier(self, spectrum: Tensor) -> Tensor:
        """The inverse of `fourier`."""
        if not len(spectrum):
            return spectrum.real.new_zeros(0, 2 if self.is_complex else spectrum.shape[1], math.prod(self.shape))
        if self.is_complex:
            return self.fold(torch.fft.ifftn(spectrum, dim=self.dims).flatten(1))
        return torch.fft.irfftn(spectrum, self.shape, self.dims).flatten(2)
