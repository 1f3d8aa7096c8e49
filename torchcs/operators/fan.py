"""Projections along a fan of rays, for `Radon`."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_CHUNK = {"cpu": 2**17, "other": 2**25}  # samples taken at a time: within a CPU's cache, and a GPU's memory


class Fan:
    """Each ray samples the picture once in every row, or in every column if it is nearer to horizontal.

    Joseph, An Improved Algorithm for Reprojecting Rays through Pixel Images, IEEE Trans. Medical Imaging, 1982.
    Pictures are ``(..., height, width)``, sinograms ``(..., detectors, angles)``, and points (column, row).
    """

    def __init__(
        self,
        size: Sequence[int],
        angles: Sequence[float],
        detectors: int,
        offset: float,
        distance: float,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        exact: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
        radians, sides = torch.tensor(angles, **exact).deg2rad(), torch.tensor(size[::-1], **exact)
        across, ahead = torch.stack([radians.cos(), -radians.sin()], 1), torch.stack([radians.sin(), radians.cos()], 1)
        cells = torch.arange(detectors, **exact) - detectors // 2 - offset
        targets = cells[:, None, None] * across
        directions, targets = (targets + distance * ahead).flatten(0, 1), targets.flatten(0, 1) + sides // 2
        major = directions.abs().argmax(1, keepdim=True)
        steps = directions / directions.gather(1, major)
        starts = targets - targets.gather(1, major) * steps
        # In the coordinates of grid_sample, the picture reaches from −1 to 1.
        tables = ((2 * starts + 1) / sides - 1, 2 * steps / sides, steps.norm(dim=1), cells, across, ahead)
        self.starts, self.steps, self.lengths, self.cells, self.across, self.ahead = (
            table.to(dtype).to(device) for table in tables
        )
        self.size, self.distance = tuple(size), distance

    def project(self, x: Tensor) -> Tensor:
        """The sinograms. The batch goes in as channels, which share the work on the coordinates."""
        pictures = x.reshape(1, -1, *self.size)
        sums = [_sample(pictures, points).sum(-1) for _, points in self._rays(pictures.shape[1])]
        return (torch.cat(sums, -1) * self.lengths).view(*x.shape[:-2], len(self.cells), -1)

    def backproject(self, r: Tensor) -> Tensor:
        """The adjoint of `project`."""
        weights = r.reshape(1, -1, len(self.lengths)) * self.lengths
        pictures = weights.new_zeros(*weights.shape[:2], *self.size)
        for rays, points in self._rays(pictures.shape[1]):
            samples = weights[..., rays, None].expand(-1, -1, -1, points.shape[2])
            pictures += torch.ops.aten.grid_sampler_2d_backward(samples, pictures, points, 0, 0, False, _TO_PICTURE)[0]
        return pictures.view(*r.shape[:-2], *self.size)

    def filtered_backprojection(self, r: Tensor, ramp: Tensor) -> Tensor:
        """Kak and Slaney, Principles of Computerized Tomographic Imaging, 1988, section 3.4.2."""
        count, cosines = len(self.cells), (1 + (self.cells / self.distance).square()).rsqrt()
        filtered = (ramp @ (cosines[:, None] * r)).reshape(1, -1, *r.shape[-2:])
        rows, columns = (torch.arange(side, dtype=r.dtype, device=r.device) - side // 2 for side in self.size)
        pixels, pictures = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1), r.new_zeros(())
        for view, across, ahead in zip(filtered.split(1, -1), self.across, self.ahead, strict=True):
            magnification = self.distance / (self.distance + pixels @ ahead)
            places = (2 * (magnification * (pixels @ across) - self.cells[0]) + 1) / count - 1
            pictures = pictures + magnification.square() * _sample(
                view, functional.pad(places[None, ..., None], (1, 0))
            )
        return pictures.view(*r.shape[:-2], *self.size)

    def _rays(self, batch: int) -> Iterator[tuple[slice, Tensor]]:
        """Some rays at a time, with their ``(1, rays, samples, 2)`` points."""
        samples = torch.arange(max(self.size), dtype=self.steps.dtype, device=self.steps.device)
        count = max(1, _CHUNK.get(samples.device.type, _CHUNK["other"]) // len(samples))
        count = max(count // batch, len(samples))  # at least a picture's worth, as each pass back makes a new picture
        for first in range(0, len(self.starts), count):
            rays = slice(first, first + count)
            points = torch.addcmul(self.starts[rays, :, None], self.steps[rays, :, None], samples)
            yield rays, points.mT[None]


_TO_PICTURE = (True, False)  # of the two gradients that grid_sample has


def _sample(pictures: Tensor, points: Tensor) -> Tensor:
    return functional.grid_sample(pictures, points, align_corners=False)
