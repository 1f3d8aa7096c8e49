"""The layer of ``learned``: ADMM whose data step is exact and whose prior is a small network."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcs.algorithms.pictures.circulant import white_noise
from torchcs.algorithms.pictures.grid import Shape
from torchcs.algorithms.pictures.planes import PictureLayer, Sides, from_planes, smoothed, to_planes
from torchcs.algorithms.pictures.prior import COARSE, Prior
from torchcs.algorithms.pictures.similar_patches import CELL, MATCHES, find_matches, mean_of_matches
from torchcs.algorithms.pictures.smooth_start import smooth_estimate, split_brightness
from torchcs.algorithms.pictures.tiles import in_tiles
from torchcs.base.checks import check_count
from torchcs.base.numerics import column, dot, nonzero, norm, squared
from torchcs.core.options import Option
from torchcs.operators import Operator

DEPTH = 20

# These are round choices. The weights were trained with them, so a change to one needs new weights.
MATCHING_LAYERS = (2, 7, 14)
EXPECTED_ERROR = 0.2  # of the prior's output, in units of the picture's contrast; with the noise it sets ρ
LEAST_RHO = 1e-4  # in units of ‖A‖²; it keeps the data step from inverting what A hardly sees
THRESHOLD = 1.5  # in units of the local error
LEAST_ERROR = 1e-3  # in units of the contrast; it keeps flat regions from dividing by zero

# The estimate is a running mean that gives layer k the weight AVERAGING/k, since each layer's grid errs in its own way.
AVERAGING = 4
_TILE, _MARGIN = 2**15, 8  # in cells of the memory; the margin is beyond the U-Net's reach


class LearnedState(NamedTuple):
    """Pictures and y are less their brightness, and in units of their contrast."""

    u: Tensor  # the prior's last output
    correction: Tensor  # what the measurements add to it
    dual: Tensor
    average: Tensor
    memory: Tensor  # (batch, planes, rows, columns, COARSE)
    shifts: Tensor  # (batch, planes, MATCHES, cells down, cells across)
    weights: Tensor  # of those matches
    iterations: Tensor  # (batch, iterations so far, 0): a shape can be read without waiting for the device
    y: Tensor
    brightness: Tensor
    contrast: Tensor
    rho: Tensor
    coverage: Tensor  # (batch, 2): how much of white noise and of a smooth picture one correction restores
    noise: Tensor  # the mean square that the noise leaves in a correction


class LearnedPrior(PictureLayer[LearnedState]):
    """One step of ADMM with a learned shrinkage, which knows of A only how much of a picture it restores.

    ```text
    d = keep·d + step·r
    u, memory = prior(u + r + d, θ, memory)
    r = (1 + ρ/‖A‖²)·(AᴴA + ρI)⁻¹Aᴴ(y − Au)
    ```

    The threshold θ is a map that follows the local size of r, so the layer suits any contrast and any depth.

    Args:
        prior: The weights. By default untrained ones.
        shape: ``(height, width)`` or ``(channels, height, width)``. By default the ``size`` of the operator.
        noise_std: By default 0.
        depth: The iterations after which a solver stops.
    """

    check_every = 1

    def __init__(
        self, prior: Prior | None = None, shape: Shape = None, *, noise_std: Option = None, depth: int = DEPTH
    ) -> None:
        super().__init__(shape, noise_std=noise_std)
        self.prior = Prior() if prior is None else prior
        self.depth = self.max_iter = check_count("depth", depth)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> LearnedState:
        shape, (brightness, y) = self.shape_for(A), split_brightness(A, y)
        x = smooth_estimate(A, y, shape) if x0 is None else x0 - brightness
        contrast = norm(x) / A.shape[1] ** 0.5
        noise_std = self.given.column("noise_std", y) if "noise_std" in self.given else column(0.0, y)
        x, y, noise_std = (value / nonzero(contrast) for value in (x, y, noise_std))
        u = from_planes(smoothed(to_planes(x, shape)), x)
        rho = nonzero((noise_std / EXPECTED_ERROR) ** 2 + LEAST_RHO * A.norm() ** 2)
        leading = (len(y), math.prod(shape[:-2]) * (1 + y.is_complex()))
        memory = rho.new_zeros(*leading, *((side + 6) // 4 for side in shape[-2:]), COARSE)
        weights = rho.new_zeros(*leading, MATCHES, *(math.ceil(side / CELL) for side in shape[-2:]))
        pictures = (u, _correction(A, y - A(u), rho), torch.zeros_like(u), u)
        context = (memory, weights.long(), weights, rho.new_zeros(y.shape[0], 0, 0))
        return LearnedState(*pictures, *context, y, brightness, contrast, rho, *_probed(A, y, rho, noise_std, shape))

    def forward(self, state: LearnedState, A: Operator) -> LearnedState:
        shape, index = self.shape_for(A), state.iterations.shape[1]
        state = state._replace(iterations=state.rho.new_zeros(len(state.y), index + 1, 0))
        if not len(state.y):
            return state
        if index in MATCHING_LAYERS:
            shifts, weights = find_matches(to_planes(_fitted(state), shape))
            state = state._replace(shifts=shifts.view_as(state.shifts), weights=weights.view_as(state.weights))
        keep, step, controls = self.prior.control(index, state.coverage)
        state = state._replace(dual=keep * state.dual + step * state.correction)
        u, memory = self._shrink(state, shape, index, controls)
        state = state._replace(u=u, memory=memory, correction=_correction(A, state.y - A(u), state.rho))
        return state._replace(average=state.average.lerp(_fitted(state), self._share_of_newest(index)))

    def estimate(self, state: LearnedState) -> Tensor:
        return state.average * state.contrast + state.brightness

    def residual(self, before: LearnedState, after: LearnedState, A: Operator) -> Tensor:
        """The share of the depth that is still to run. The network has no fixed point to converge to."""
        return torch.full_like(after.rho[:, 0], max(0, 1 - after.iterations.shape[1] / self.depth))

    def footprint(self, A: Operator) -> int:
        return 32 * A.shape[1]  # the U-Net's input

    def _shrink(self, state: LearnedState, shape: Sides, index: int, controls: Tensor) -> tuple[Tensor, Tensor]:
        (height, width), (batch, planes, rows, columns, _) = shape[-2:], state.memory.shape
        v, correction = to_planes(state.u + state.correction + state.dual, shape), to_planes(state.correction, shape)
        matched = index >= MATCHING_LAYERS[0]
        similar = (mean_of_matches(v, state.shifts.flatten(0, 1), state.weights.flatten(0, 1)) if matched else v) - v
        parts = (THRESHOLD / state.coverage[:, :1, None, None].sqrt(), state.noise[..., None, None], controls)
        factor, noise, controls = (part.repeat_interleave(planes, 0) for part in parts)
        levels = functional.interpolate(
            self._levels(correction, factor, noise), (2 * rows, 2 * columns), mode="bilinear"
        )
        top, left = 3 + index % 2, 3 + (index + index // 2) % 2  # the grid of patches moves from layer to layer
        margins = (left, 4 * columns + 4 - width - left, top, 4 * rows + 4 - height - top)
        v, correction, similar = (
            functional.pad(part, margins, "replicate") for part in (v, factor * correction, similar)
        )
        inputs = (v, correction, similar, levels, state.memory.flatten(0, 1).movedim(3, 1))
        change, memory = in_tiles(functools.partial(self.prior, controls), inputs, _TILE // planes, _MARGIN)
        u = from_planes((v + change)[..., top : top + height, left : left + width], state.u)
        return u, memory.movedim(1, 3).unflatten(0, (batch, planes))

    def _levels(self, correction: Tensor, factor: Tensor, noise: Tensor) -> Tensor:
        """For each cell the threshold, and the share of the noise in the correction's energy."""
        energy = smoothed(smoothed(functional.avg_pool2d(correction**2, CELL, ceil_mode=True)))
        energy = energy + noise / 4 + LEAST_ERROR**2
        return torch.cat([factor * energy.sqrt(), noise / energy], 1)

    def _share_of_newest(self, index: int) -> float:
        return min(1, AVERAGING / (index + 1))


def _correction(A: Operator, r: Tensor, rho: Tensor) -> Tensor:
    """The ridge step for the residual r, scaled so that it restores all of what A measures best."""
    return (1 + rho / nonzero(A.norm() ** 2)) * A.regress(r, rho)


def _fitted(state: LearnedState) -> Tensor:
    """The prior's output with all of the correction if there is no noise, and with none if half of it is noise."""
    share = state.noise / nonzero(_mean_square(state.correction))
    return state.u + (1 - 2 * share).relu() * state.correction


def _probed(A: Operator, y: Tensor, rho: Tensor, noise_std: Tensor, shape: Sides) -> tuple[Tensor, Tensor]:
    """The state's ``coverage`` and ``noise``, from the corrections that fixed random signals cause."""
    white, noise = (white_noise(y, 1, size).expand(len(y), -1) for size in A.shape[::-1])
    smooth = from_planes(smoothed(smoothed(to_planes(white, shape))), white)
    coverage = torch.cat([dot(z, _correction(A, A(z), rho)) / dot(z, z) for z in (white, smooth)], 1)
    return coverage.clamp(1e-3, 1), _mean_square(_correction(A, noise * noise_std, rho))


def _mean_square(x: Tensor) -> Tensor:
    """For each real number, as a column."""
    return squared(x).mean(1, keepdim=True) / (1 + x.is_complex())
