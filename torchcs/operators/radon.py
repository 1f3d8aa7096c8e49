"""Tomography.

Seen along steep parallel beams, each row of a picture is only shifted. So a projection is a sum of shifted rows,
binned into detectors, and needs a table for each row and not for each pixel. Flat beams do the same with the columns.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcs.base.checks import check_count, check_number
from torchcs.base.numerics import nonzero, real_dtype
from torchcs.operators.base import takes_arrays
from torchcs.operators.fan import Fan
from torchcs.operators.instrument import Instrument, LinearMap, finite_tensor
from torchcs.operators.transforms import Size

_PHASES = 4  # rows are summed at the shifts 0, ⅓, ⅔ and 1 of a pixel, and interpolated between the nearest two
_TAPS = 4  # a detector sees at most 2 + √2 neighbours in a row
_CHUNK = {"cpu": 2**17, "other": 2**26}  # entries shifted at a time: within a CPU's cache, and a GPU's memory


class Radon(Instrument):
    """The projections of a picture along parallel beams, or along a fan.

    A detector is one pixel wide, and measures the picture's integral over its strip, with each pixel a uniform square.
    In a fan it measures the integral along the ray to its centre, with linear interpolation between the pixels.
    The measurements are the sinogram ``(detectors, angles)``, flattened. Layout and geometry are those of
    ``skimage.transform.radon(picture, angles, circle=False)``: the picture turns about the pixel ``size // 2``, which
    the detector ``detectors // 2`` faces, and at 0° the columns are summed.

    Args:
        size: The picture's ``(height, width)``, or the side of a square.
        angles: The directions, in degrees.
        detectors: Their number. By default enough for a square's diagonal; the side matches ``circle=True``.
        dtype: The precision. A solver converts the operator to that of y, if that is higher.
        device: Where it runs. By default where ``angles`` is.
        cg_steps: The conjugate-gradient steps in one solve.
        offset: The axis of rotation faces the detector ``detectors // 2 + offset``, which need not be a whole number.
        source_distance: From the source of a fan to the axis of rotation, in pixels. At 0° the source is above the
            picture. The detector is flat, and its cells are one pixel wide once they are scaled to the axis.

    Examples:
        >>> Radon((3, 3), [0], detectors=3)(torch.arange(9.0))
        tensor([ 9., 12., 15.])
    """

    _real_map = True
    offset: float = 0.0
    source_distance: float | None = None

    def __init__(
        self,
        size: Size,
        angles: Any,
        *,
        detectors: int | None = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
        cg_steps: int = 30,
        offset: float = 0.0,
        source_distance: float | None = None,
    ) -> None:
        size = self._sides(size)
        if len(size) > 2:
            raise ValueError(f"size must be (height, width), but got {size}.")
        degrees = finite_tensor("angles", angles)
        if degrees.ndim != 1 or not len(degrees) or degrees.is_complex():
            raise ValueError(f"angles must be a list of degrees, but got {degrees.dtype} {tuple(degrees.shape)}.")
        self.angles = tuple(map(float, angles.tolist() if isinstance(angles, Tensor) else angles))
        self.offset, shadow = check_number("offset", offset), 2**0.5 * max(size)
        if source_distance is not None:
            self.source_distance = check_number("source_distance", source_distance)
            radius = math.hypot(size[0] // 2 + 1, size[-1] // 2 + 1)
            if self.source_distance <= radius:
                raise ValueError(
                    f"source_distance is in pixels, and must be above {radius:.1f} for the source to stay outside "
                    f"the picture, but got {source_distance!r}."
                )
            shadow /= math.sqrt(1 - (radius / self.source_distance) ** 2)
        detectors = math.ceil(shadow) if detectors is None else check_count("detectors", detectors)
        output_size = (detectors, len(self.angles))
        super().__init__((size[0], size[-1]), output_size, dtype, device or degrees.device, cg_steps=cg_steps)

    def measure(self, x: Tensor) -> Tensor:
        return LinearMap.apply(self._apply, False, x)

    def backproject(self, r: Tensor) -> Tensor:
        return LinearMap.apply(self._apply, True, r)

    @takes_arrays
    def filtered_backprojection(self, y: Tensor) -> Tensor:
        """The classical estimate of x, by the ramp filter.

        It suits many angles that are spread evenly over half a turn, or for a fan over a whole one.
        """
        detectors, count = self.output_size
        distances = torch.arange(1 - detectors, detectors, dtype=real_dtype(self.dtype), device=self.device)
        # The ramp is sampled in space, which keeps the mean right: Kak and Slaney (1988), chapter 3, equation 61.
        ramp = (distances == 0) / 4 - distances % 2 / nonzero(math.pi * distances).square()
        matrix = ramp.unfold(0, detectors, 1).flip(0) * (math.pi / count)

        def estimate(r: Tensor) -> Tensor:
            if r.is_complex():
                return torch.complex(estimate(r.real), estimate(r.imag))
            if self.source_distance is None:
                return self.backproject(matrix.to(r.dtype) @ r)
            return self._fan(r.dtype).filtered_backprojection(r, matrix.to(r.dtype))

        return self._flat("y", y, self.output_size, self.size, estimate)

    def _fan(self, dtype: torch.dtype) -> Fan:
        def fan(A: Any) -> Fan:
            return Fan(A.size, A.angles, A.output_size[0], A.offset, A.source_distance, dtype, A.device)

        return self._cached(("fan", dtype), fan)

    def _apply(self, v: Tensor, adjoint: bool) -> Tensor:
        """The map or its adjoint, with the batch as the last dimension, where it only makes the rows longer."""
        if v.is_complex():
            return torch.complex(*self._apply(torch.stack([v.real, v.imag]), adjoint))
        if self.source_distance is not None:
            return self._fan(v.dtype).backproject(v) if adjoint else self._fan(v.dtype).project(v)
        groups = self._cached(("views", v.dtype), lambda A: [_views(A, flat, v.dtype) for flat in _kinds(A.angles)])
        batch, v = v.shape[:-2], v.reshape(-1, *v.shape[-2:]).permute(1, 2, 0)
        result = v.new_zeros(*(self.size if adjoint else self.output_size), v.shape[-1])
        for views in groups:
            if adjoint:
                rows = _smear(v[:, views.places].transpose(0, 1), views, self.size[not views.flat])
                result += rows.transpose(0, 1) if views.flat else rows
            else:
                result[:, views.places] = _project(v.transpose(0, 1) if views.flat else v, views).transpose(0, 1)
        return result.permute(2, 0, 1).reshape(*batch, *result.shape[:2]).contiguous()

    def _fingerprint(self) -> Tensor:
        return torch.zeros(0, device=self.device)  # nothing in it can change


class _Views(NamedTuple):
    """The tables of all steep beams, or of all flat ones."""

    flat: bool
    places: Tensor  # (views,) their places among the angles
    shifts: Tensor  # (views, rows) the whole part of each row's shift
    phases: Tensor  # (views, rows) the lower of the two phases that share its fraction
    shares: Tensor  # (views, phases, rows) how they share it
    taps: Tensor  # (views, phases·taps·detectors) the entries of the summed rows that a detector sees
    areas: Tensor  # (views, phases·taps, detectors, 1) how much of each


def _is_flat(angle: float) -> bool:
    return 45 < angle % 180 < 135


def _kinds(angles: tuple[float, ...]) -> list[bool]:
    return sorted({_is_flat(angle) for angle in angles})


def _views(A: Radon, flat: bool, dtype: torch.dtype) -> _Views:
    places = [place for place, angle in enumerate(A.angles) if _is_flat(angle) == flat]
    exact: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
    radians = torch.tensor([A.angles[place] for place in places], **exact).deg2rad()[:, None]
    # A pixel lies at along·column + across·row on the detector.
    along, across = (-radians.sin(), radians.cos()) if flat else (radians.cos(), -radians.sin())
    (rows, columns), detectors = A.size[:: -1 if flat else 1], A.output_size[0]
    margin = rows // 2 + 1
    shifts = across / along * (torch.arange(rows, **exact) - rows // 2) + margin
    phases, grid = shifts.frac() * (_PHASES - 1), torch.arange(_PHASES, **exact)[:, None]
    shares = (1 - (phases[:, None] - grid).abs()).relu()

    along, across, grid = along[..., None, None], across[..., None, None], grid[..., None]
    cells = torch.arange(detectors, **exact) - detectors // 2 - A.offset
    centres = cells / along + margin + columns // 2 - grid / (_PHASES - 1)
    taps = centres.floor() + torch.arange(_TAPS, **exact)[:, None] - (_TAPS // 2 - 1)
    length, distances = columns + 2 * margin, (taps - centres) * along
    areas = _area_below(distances + 0.5, along, across) - _area_below(distances - 0.5, along, across)
    areas = areas.relu() * (taps >= 0) * (taps < length)
    taps = taps.clamp(0, length - 1) + grid * length
    indices = (torch.tensor(places, **exact), shifts, phases.clamp(max=_PHASES - 2), taps.flatten(1))
    places_, shifts, phases, taps = (part.long().to(A.device) for part in indices)
    shares, areas = (part.to(A.device, dtype) for part in (shares, areas.flatten(1, 2)[..., None]))
    return _Views(flat, places_, shifts, phases, shares, taps, areas)


def _area_below(t: Tensor, along: Tensor, across: Tensor) -> Tensor:
    """How much of a unit square projects below t. Its shadow is a box of one width, blurred by the other."""
    wide, narrow = along.abs(), across.abs()
    upper, lower = (
        s.relu() + (narrow / 2 - s.abs()).relu() ** 2 / nonzero(2 * narrow) for s in (t + wide / 2, t - wide / 2)
    )
    return (upper - lower) / wide


def _project(picture: Tensor, views: _Views) -> Tensor:
    """From ``(rows, columns, batch)`` to ``(views, detectors, batch)``."""
    rows, columns, batch = picture.shape
    reach = 2 * (rows // 2 + 1)
    padded = functional.pad(picture, (0, 0, reach, reach))
    starts = torch.arange(rows, device=picture.device) * padded.shape[1] + reach - views.shifts
    sums = _sum_windows(padded, starts, views.shares, columns + reach).flatten(1, 2)
    seen = sums.gather(1, views.taps[..., None].expand(-1, -1, batch))
    return (seen.view(*views.areas.shape[:3], batch) * views.areas).sum(1)


def _smear(sinogram: Tensor, views: _Views, columns: int) -> Tensor:
    """The adjoint of `_project`."""
    count, rows = views.shifts.shape
    length, seen = columns + 2 * (rows // 2 + 1), (sinogram.contiguous()[:, None] * views.areas).flatten(1, 2)
    sums = seen.new_zeros(count, _PHASES * length, seen.shape[-1])
    sums.scatter_add_(1, views.taps[..., None].expand_as(seen), seen)
    phases = torch.stack([views.phases, views.phases + 1], 1)
    starts = (torch.arange(count, device=seen.device)[:, None, None] * _PHASES + phases) * length + views.shifts[
        :, None
    ]
    shares = views.shares.gather(1, phases).flatten(0, 1).T.contiguous()
    return _sum_windows(sums, starts.flatten(0, 1).T, shares[:, None], columns)[:, 0]


def _sum_windows(source: Tensor, starts: Tensor, weights: Tensor, length: int) -> Tensor:
    """``result[i, p] = Σₖ weights[i, p, k]·source[starts[i, k] : starts[i, k] + length]``, with a trailing batch."""
    batch = source.shape[-1]
    windows = source.flatten().unfold(0, length * batch, batch)
    step = max(1, _CHUNK.get(source.device.type, _CHUNK["other"]) // (starts.shape[1] * length * batch))
    sums = [
        some_weights @ windows.index_select(0, some.flatten()).unflatten(0, some.shape)
        for some, some_weights in zip(starts.split(step), weights.split(step), strict=True)
    ]
    return torch.cat(sums).unflatten(-1, (length, batch))
