"""The operators on which networks for pictures train. The ranges of the random ones are round choices."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.algorithms.pictures.planes import Sides
from torchcs.files import read_array
from torchcs.imaging import Blocks, Whole
from torchcs.imaging.sensors import SensorOperator
from torchcs.operators import MRI, Convolution, Identity, Operator, Radon
from torchcs.operators.dense import _Rows
from torchcs.operators.instrument import finite_tensor

Random = np.random.Generator


def blockwise(matrix: Tensor, side: int, channels: int = 1) -> Operator:
    """A matrix whose rows are known to be orthonormal, on every block of ``(channels, side, side)``."""
    sensor = Blocks((side, side), matrix=matrix)
    sensor.A = _Rows(matrix, 1.0)  # this spares each training step a factorisation
    return SensorOperator(sensor, channels)


def log_uniform(low: float, high: float, random: Random) -> float:
    """A number whose logarithm is uniform."""
    return low * (high / low) ** random.random()


def blocks(side: int, random: Random, channels: int = 1) -> Operator:
    """Random orthonormal rows for each block. In a third of the cases the first is the block's mean."""
    block = math.gcd(side, int(random.choice([32, 16, 8], p=[0.75, 0.22, 0.03])))
    with_mean = random.random() < 1 / 3
    rows = random.permutation(block**2)[: math.ceil(_ratio(random) * block**2)]
    if with_mean:
        rows = np.union1d(rows, [0])
    matrix = _orthogonal(block**2, with_mean).numpy()[rows].take(random.permutation(block**2), 1)
    return blockwise(torch.from_numpy(matrix), side, channels)


def transform(side: int, random: Random) -> Operator:
    """Frequencies of the whole picture, as `imaging.Whole` chooses them."""
    kind = str(random.choice(["dct", "fourier"]))
    return Whole((side, side), _ratio(random), transform=kind, seed=int(random.integers(2**31))).A


def real_mri(side: int, random: Random) -> Operator:
    """One coil and a real picture, for which a sample at k is also one at −k."""
    return Whole((side, side), mask=_kspace_mask(side, random)).A


def mri(side: int, random: Random) -> Operator:
    """One coil or several around the picture, and a complex picture."""
    coils, axis = int(random.choice([1, 4, 8], p=[0.35, 0.45, 0.2])), torch.linspace(-1, 1, side)
    if coils == 1:
        return MRI(_kspace_mask(side, random))
    centres = torch.polar(torch.tensor(random.uniform(1.6, 3)), 2 * math.pi * torch.arange(coils) / coils)
    maps = 1 / (torch.complex(*torch.meshgrid(axis, axis, indexing="ij")) - centres[:, None, None])
    return MRI(_kspace_mask(side, random), maps / torch.linalg.vector_norm(maps, dim=0), cg_steps=_steps(random))


def blur(side: int, random: Random) -> Operator:
    """A Gaussian blur, a disc or a shaken camera."""
    axis, kind = torch.arange(-7.0, 8), random.random()
    if kind < 0.5:
        widths = random.uniform(0.6, 2.5) * random.uniform(0.8, 1.2, 2)
        kernel = torch.outer(*(torch.exp(-((axis / float(width)) ** 2) / 2) for width in widths))
    elif kind < 0.65:
        kernel = (random.uniform(1.5, 5) - torch.hypot(axis[:, None], axis)).clamp(0, 1)
    else:
        path = np.cumsum(np.exp(1j * np.cumsum([random.uniform(0, 7), *random.normal(0, 0.25, 39)])))
        points = torch.from_numpy((path - path.mean()) * random.uniform(0.1, 0.3)).to(torch.complex64)[:, None]
        kernel = (1 - (axis - points.real).abs()).relu().T @ (1 - (axis - points.imag).abs()).relu()
    mode = str(random.choice(["circular", "same", "valid"], p=[0.7, 0.2, 0.1]))
    return Convolution(kernel / kernel.sum(), (side, side), mode, cg_steps=_steps(random))


def tomography(side: int, random: Random) -> Operator:
    """Parallel beams from few angles, which sometimes span less than a half turn."""
    count, span = math.ceil(side * log_uniform(0.1, 0.7, random)), 180 if random.random() < 0.85 else 130
    angles = random.uniform(0, 180) + span * torch.arange(count) / count
    return Radon((side, side), angles, cg_steps=_steps(random))


def pixels(side: int, random: Random) -> Operator:
    """All pixels, which is denoising, or a random part of them."""
    if random.random() < 0.65:
        return Identity((side, side))
    return Identity((side, side), torch.from_numpy(random.random((side, side)) < random.uniform(0.15, 0.8)))


INSTRUMENTS: dict[str, Callable[[int, Random], Operator]] = {
    "blocks": blocks,
    "colour-blocks": functools.partial(blocks, channels=3),
    "transform": transform,
    "real-mri": real_mri,
    "mri": mri,
    "blur": blur,
    "tomography": tomography,
    "pixels": pixels,
}


def own_instrument(matrix: Any, mask: Any, operator: Any, side: int) -> tuple[Operator | None, Sides]:
    """The operator for whichever of the three is given, and the ``(channels, height, width)`` of its pictures."""
    if matrix is not None:
        matrix = _array("matrix", matrix)
        block = max(1, math.isqrt(matrix.shape[1]))
        operator = SensorOperator(Blocks((side + -side % block,) * 2, matrix=matrix.float()))
    elif mask is not None:
        mask = _array("mask", mask)
        operator = Whole((mask.shape[0], mask.shape[1]), mask=mask).A
    elif operator is None:
        return None, ()
    size = tuple(getattr(operator, "size", ()) if isinstance(operator, Operator) else ())
    shape = (1, *size)[-3:]
    if len(size) not in (2, 3) or shape[0] not in (1, 3) or math.prod(size) != operator.shape[1]:
        raise ValueError(
            f"operator must be an Operator whose attribute size is (height, width) or (3, height, width), but got "
            f"{operator!r}."
        )
    return operator, shape


def _array(name: str, given: Any) -> Tensor:
    values = finite_tensor(name, read_array(given) if isinstance(given, str | os.PathLike) else given)
    if values.ndim != 2 or values.is_complex():
        raise ValueError(f"{name} must be real and have two dimensions, but got {values.dtype} {tuple(values.shape)}.")
    return values


def _ratio(random: Random) -> float:
    """From 3% to 70%, and most often in the range that papers report."""
    return log_uniform(*((0.08, 0.35) if random.random() < 0.7 else (0.03, 0.7)), random)


def _steps(random: Random) -> int:
    """Of conjugate gradients. They vary, so that the network depends on no one number."""
    return round(log_uniform(6, 30, random))


@functools.cache
def _orthogonal(n: int, with_mean: bool) -> Tensor:
    columns = torch.from_numpy(np.random.default_rng(0).standard_normal((n, n))).float()
    if with_mean:
        columns[:, 0] = 1
    return torch.linalg.qr(columns).Q.T.contiguous()


def _kspace_mask(side: int, random: Random) -> Tensor:
    """Spokes, rows or single points, the last two more densely at low frequencies. The zero frequency comes first."""
    ratio, kind, k = log_uniform(0.09, 0.4, random), random.random(), np.fft.fftfreq(side, 1 / side)
    if kind < 0.65:
        spokes = math.ceil(1.1 * ratio * side)
        turns = np.exp(1j * np.pi * (np.arange(spokes) + random.random()) / spokes)
        reach = side / 2 * random.choice([1, 2**0.5])
        points = (turns[:, None] * np.linspace(-reach, reach, 2 * round(reach) + 1)).round().flatten()
        points = points[np.maximum(abs(points.real), abs(points.imag)) <= side / 2]
        mask = np.zeros((side, side), bool)
        mask[points.real.astype(int), points.imag.astype(int)] = True
    else:
        radii = abs(k)[:, None] if kind < 0.85 else np.hypot(k[:, None], k)
        scores = random.random(radii.shape) * np.maximum(radii - 0.03 * side, 0) ** random.uniform(0.3, 2)
        mask = np.broadcast_to(scores <= np.quantile(scores, ratio), (side, side))
    return torch.from_numpy(mask.copy())
