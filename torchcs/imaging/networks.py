"""Recovering a picture with a network that sees whole pictures, such as ``learned``."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcs.algorithms.pictures.planes import PictureLayer, Sides, for_pictures
from torchcs.algorithms.pictures.tiles import in_tiles
from torchcs.base.memory import check_memory
from torchcs.base.numerics import Scalar
from torchcs.base.progress import progress_bar
from torchcs.core.unrolled import Unrolled
from torchcs.imaging.blocks import Blocks
from torchcs.imaging.sensors import Sensor
from torchcs.imaging.whole import Whole
from torchcs.operators import Operator

# Round choices. A tile of this many values takes about 0.3 GB, and a pixel hardly feels those beyond the margin.
TILE, MARGIN = 2**19, 32
_FOOTPRINT = 40  # the numbers held for each value of a picture that is not cut into tiles; measured at 12 megapixels


class SensorOperator(Operator):
    """A sensor as one operator, from a flat picture of the shape ``size`` to all its measurements."""

    def __init__(self, sensor: Sensor, channels: int = 1) -> None:
        self.sensor, self.A, self.size = sensor, sensor.A, (channels, *sensor.shape)
        shape = (channels * sensor.count * self.A.shape[0], math.prod(self.size))
        super().__init__(shape, self.A.dtype, self.A.device)
        # If the signals share no pixel, each is solved on its own.
        self.separable = isinstance(sensor, Blocks | Whole) and channels * sensor.count * self.A.shape[1] == shape[1]

    def __call__(self, x: Tensor) -> Tensor:
        return _for_each(lambda row: self.A(self.sensor.cut(row.view(self.size))), x, self.shape[0])

    def adjoint(self, r: Tensor) -> Tensor:
        return _for_each(lambda row: self._uncut(self.A.adjoint(self._signals(row))), r, self.shape[1])

    @property
    def solves_exactly(self) -> bool:
        return self.separable and self.A.solves_exactly

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        if not self.separable:
            return super().regress(r, rho)
        rows = r.reshape(-1, self.shape[0])
        rhos = torch.as_tensor(rho, dtype=r.dtype, device=r.device).reshape(-1).expand(len(rows))
        parts = (self.A.regress(self._signals(row), value) for row, value in zip(rows, rhos, strict=True))
        return torch.stack([self.sensor.join(part) for part in parts]).reshape(*r.shape[:-1], self.shape[1])

    def norm(self) -> Tensor:
        return self.A.norm() if self.separable else super().norm()

    def _signals(self, row: Tensor) -> Tensor:
        return row.view(self.size[0], self.sensor.count, -1)

    def _uncut(self, signals: Tensor) -> Tensor:
        if self.separable:
            return self.sensor.join(signals)
        return torch.func.vjp(self.sensor.cut, signals.new_zeros(self.size))[1](signals)[0]


def recover_with_network(network: Unrolled, sensor: Sensor, y: Tensor, noise_std: float, progress: bool) -> Tensor:
    """The picture for the measurements ``(..., signals, m)``, from a network of `PictureLayer`s."""
    layer = network.layers[0]
    assert isinstance(layer, PictureLayer)
    if isinstance(sensor, Blocks) and layer.shape == sensor.block:  # it was made for single blocks
        return sensor.join(for_pictures(network, sensor.block, noise_std)(sensor.A, y))
    channels = y.reshape(-1, *y.shape[-2:])

    def recovered(sensor: Sensor, y: Tensor) -> Tensor:
        A = SensorOperator(sensor, len(y))
        return for_pictures(network, A.size, noise_std)(A, y.flatten()).view(A.size)

    if isinstance(sensor, Blocks):
        picture = _in_tiles_of_blocks(recovered, sensor, channels, progress)
    else:
        needed = _FOOTPRINT * len(channels) * math.prod(sensor.shape) * y.element_size()
        check_memory(needed, "Recovering this picture with a network", "Measure it in blocks.", y.device)
        picture = recovered(sensor, channels)
    return picture.reshape(*y.shape[:-2], *sensor.shape)


def _in_tiles_of_blocks(
    recovered: Callable[[Sensor, Tensor], Tensor], sensor: Blocks, y: Tensor, progress: bool
) -> Tensor:
    """Blocks are measured apart, so a tile of them is a problem of its own."""
    rows, columns = ((sensor.padded[i] - sensor.block[i]) // sensor.step[i] + 1 for i in (0, 1))
    grid = y.unflatten(1, (rows, columns)).movedim(3, 1)
    with progress_bar(disable=not progress, leave=False, unit="tile") as bar:

        def recovered_tile(part: Tensor) -> list[Tensor]:
            picture = recovered(_tile(sensor, part.shape[2:]), part.flatten(2).mT)
            bar.update()
            return [picture]

        most, margin = TILE // (len(y) * math.prod(sensor.step)), math.ceil(MARGIN / min(sensor.step))
        if sensor.step != sensor.block:  # a tile must have more cells along a side than pixels that stick out of them
            margin = max(margin, max(sensor.step) // 3 + 1)
        (picture,) = in_tiles(recovered_tile, [grid], most, margin)
    return picture[..., : sensor.shape[0], : sensor.shape[1]]


def _tile(sensor: Blocks, counts: Sides) -> Blocks:
    """The sensor of a picture that this many blocks fill."""
    tile = copy.copy(sensor)
    height, width = (sensor.block[i] + (counts[i] - 1) * sensor.step[i] for i in (0, 1))
    tile.shape, tile.padded, tile.count = (height, width), (height, width), math.prod(counts)
    return tile


def _for_each(apply: Callable[[Tensor], Tensor], rows: Tensor, length: int) -> Tensor:
    """A sensor takes one picture at a time, since it would treat several as the channels of one."""
    results = [apply(row).flatten() for row in rows.reshape(-1, rows.shape[-1])]
    return torch.stack(results).reshape(*rows.shape[:-1], length)
