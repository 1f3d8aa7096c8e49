"""Measuring a picture in blocks."""

import copy
import math
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from torchcs.base.checks import check_count, check_flag
from torchcs.base.memory import check_memory
from torchcs.imaging.sensors import LIGHT_WEIGHT, Sensor, check_shape, measurement_count, seeded
from torchcs.operators import DCT, Adjoint, Dense, Operator

BLOCK = 16
# Round choices. A pixel more of a block's side is worth this share of padding, and weights grow with this power.
SIDE_WORTH, WEIGHT_EXPONENT = 1 / 500, 1.5


class Blocks(Sensor):
    """Measures every block with one matrix. The basis is the two-dimensional DCT.

    A picture that the blocks do not fill is extended by its last row and column, and those measurements count too.
    Each channel's blocks are mirrored in another way, so that no two channels repeat a measurement of what they share.

    Args:
        shape: The picture's ``(height, width)``.
        ratio: The most measurements for each pixel. The matrix takes a block's mean, and then random orthonormal rows.
        block: The side of a block, at most the picture's. By default up to 16, so as to fit the picture.
        overlap: Let blocks overlap by half. There are then four times as many, each with fewer measurements.
        matrix: Your own ``(m, block²)`` matrix, in place of ``ratio`` and ``block``.
        seed: The source of the random rows.
    """

    _channels: range | None = None

    def __init__(
        self,
        shape: tuple[int, int],
        ratio: float | None = None,
        *,
        block: int | None = None,
        overlap: bool = False,
        matrix: Tensor | None = None,
        seed: int = 0,
    ) -> None:
        self.shape = check_shape(shape)
        if (ratio is None) == (matrix is None):
            raise ValueError("Give either a ratio or a matrix.")
        if matrix is not None:
            sides = [_block_of(matrix, block)] * 2
        else:
            sides = [
                _fitting_side(side) if block is None else min(check_count("block", block), side) for side in self.shape
            ]
        steps = [(side + 1) // 2 for side in sides] if check_flag("overlap", overlap) else sides
        counts = [1 + max(0, math.ceil((self.shape[i] - sides[i]) / steps[i])) for i in (0, 1)]
        self.block, self.step, self.count = (sides[0], sides[1]), (steps[0], steps[1]), math.prod(counts)
        self.padded = (sides[0] + (counts[0] - 1) * steps[0], sides[1] + (counts[1] - 1) * steps[1])
        if matrix is None:
            m = measurement_count(ratio, math.prod(self.shape), self.count, math.prod(sides))
            matrix = _mean_and_random_rows(m, math.prod(sides), seeded(seed))
        self.A, self.basis = Dense(matrix), Adjoint(DCT(self.block, dtype=matrix.dtype, device=matrix.device))

    @classmethod
    def for_system(cls, shape: tuple[int, int], A: Tensor, *, overlap: bool = False) -> Self:
        """The sensor whose `system` is the ``(m, block²)`` matrix A, such as the one that a network was trained on."""
        block = _block_of(A, None)
        return cls(shape, matrix=DCT((block, block), device=A.device).adjoint(A), overlap=overlap)

    def _for_channels(self, channels: range) -> Self:
        chosen = copy.copy(self)
        chosen._channels = channels
        return chosen

    def _partitions(self) -> bool:
        return self.count * math.prod(self.block) == math.prod(self.shape)

    def cut(self, picture: Tensor) -> Tensor:
        margins = (0, self.padded[1] - self.shape[1], 0, self.padded[0] - self.shape[0])
        padded = picture.reshape(-1, 1, *self.shape)
        padded = functional.pad(padded, margins, "replicate") if any(margins) else padded
        blocks = (
            padded[:, 0].unfold(1, self.block[0], self.step[0]).unfold(2, self.block[1], self.step[1]).flatten(1, 2)
        )
        return self._mirror(blocks).reshape(*picture.shape[:-2], self.count, -1)

    def join(self, signals: Tensor) -> Tensor:
        blocks = self._mirror(signals.reshape(-1, self.count, *self.block))
        if self.step == self.block:  # several times as fast as fold
            total = blocks.unflatten(1, (self.padded[0] // self.block[0], -1)).transpose(2, 3).reshape(-1, *self.padded)
        else:
            blocks = blocks.flatten(2).mT
            total = functional.fold(blocks, self.padded, self.block, stride=self.step)
            total = total / functional.fold(torch.ones_like(blocks[:1]), self.padded, self.block, stride=self.step)
        return total[..., : self.shape[0], : self.shape[1]].reshape(*signals.shape[:-2], *self.shape)

    def _mirror(self, blocks: Tensor) -> Tensor:
        flips, channels = ((), (-1,), (-2,), (-2, -1)), self._channels or range(len(blocks))
        if channels == range(1):
            return blocks
        parts = zip(channels, blocks.unflatten(0, (-1, len(channels))).unbind(1), strict=True)
        return torch.stack([part.flip(flips[channel % 4]) for channel, part in parts], 1).flatten(0, 1)

    def system(self) -> Operator:
        return Dense(self.basis.adjoint(self.A.to_dense()))

    def weights(self) -> Tensor:
        """(1 + i + j)^1.5 for the frequency (i, j), and nearly nothing for the constant."""
        rows, columns = (torch.arange(side, dtype=self.A.dtype, device=self.A.device) for side in self.block)
        weights = (1 + rows[:, None] + columns).flatten() ** WEIGHT_EXPONENT
        weights[0] = LIGHT_WEIGHT
        return weights


def _block_of(matrix: Tensor, block: int | None) -> int:
    if not (isinstance(matrix, Tensor) and matrix.is_floating_point()):
        raise TypeError(f"A block's matrix must be a real tensor, but got {getattr(matrix, 'dtype', type(matrix))}.")
    block = block or math.isqrt(matrix.shape[-1])
    if matrix.ndim != 2 or matrix.shape[1] != block**2:
        raise ValueError(f"A block's matrix must have the shape (m, block²), but got {tuple(matrix.shape)}.")
    return block


def _fitting_side(length: int) -> int:
    """The side of a block that leaves the least to fill, of those that are not much shorter than usual."""
    sides = range(min(BLOCK, length), min(BLOCK * 3 // 4, math.ceil(length / 2)) - 1, -1)
    return min(sides, key=lambda side: -length % side / length - SIDE_WORTH * side)


def _mean_and_random_rows(m: int, n: int, generator: torch.Generator) -> Tensor:
    check_memory(24 * m * n, f"The {m}×{n} matrix of one block", "Choose smaller blocks, or measure the whole picture.")
    rows = torch.randn(m, n, generator=generator, dtype=torch.float64)
    rows[0] = 1
    basis, triangle = torch.linalg.qr(rows.T)
    # QR leaves the signs open, and a seed must give the same sensor on every machine.
    return (basis * triangle.diagonal().sign()).T.float().contiguous()
