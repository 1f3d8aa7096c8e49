"""Recovering a picture with a network that sees whole pictures, such as ``learned``."""

import copy
import math
from collections.abc import Callable

from torch import Tensor

from torchcs.algorithms.pictures.planes import PictureLayer, Sides, for_pictures
from torchcs.algorithms.pictures.tiles import in_tiles
from torchcs.base.memory import check_memory
from torchcs.base.progress import progress_bar
from torchcs.core.unrolled import Unrolled
from torchcs.imaging.blocks import Blocks
from torchcs.imaging.sensors import Sensor, SensorOperator

# Round choices. A tile of this many values takes about 0.3 GB, and a pixel hardly feels those beyond the margin.
TILE, MARGIN = 2**19, 32
_FOOTPRINT = 40  # the numbers held for each value of a picture that is not cut into tiles; measured at 12 megapixels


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
