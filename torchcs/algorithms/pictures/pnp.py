"""``pnp``: ADMM with any denoiser in place of the proximal step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcs.algorithms.pictures.grid import Grid, Shape, check_shape, fitted_shape
from torchcs.algorithms.pictures.noise import EstimatedNoise
from torchcs.algorithms.pictures.scales import column_norm, contrast, noise_level, rms, steepest_descent
from torchcs.base.checks import check_number
from torchcs.base.numerics import nonzero, relative
from torchcs.base.parameters import Bounded, Learn
from torchcs.base.schedules import decay
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.operators import Operator

Denoiser = Callable[[Tensor, Tensor], Tensor]

# Fitted on deblurring, CT and MRI with the denoisers of docs/measurements/tv.md.
_FIRST_SIGMA = 1.0  # in units of the first estimate's standard deviation
_RHO = 0.5  # in units of noise_std²/σ²
# Of u's root mean square, in units of σ. A true denoiser stays below it, but with a median filter u would diverge.
_LARGEST_DUAL = 4.0


class PlugAndPlayState(NamedTuple):
    x: Tensor  # fits the measurements
    z: Tensor  # the denoiser's output
    dual: Tensor
    sigma: Tensor
    last_sigma: Tensor
    noise_std: Tensor
    y: Tensor


class PlugAndPlay(Layer[PlugAndPlayState]):
    """One step of ADMM whose prior is a denoiser.

    ```text
    x = argmin ½‖Ax − y‖² + ρ/2·‖x − z + u‖²,    ρ = noise_std²/(2σ²)
    z = denoiser(x + u, σ)
    u = u + x − z,    scaled down to a root mean square of at most 4σ
    ```

    σ starts at the picture's contrast and falls geometrically to its last value, as in Zhang, Li, Zuo, Zhang, Van Gool
    and Timofte, Plug-and-Play Image Restoration with Deep Denoiser Prior, IEEE TPAMI, 2022.

    Args:
        denoiser: Takes real pictures ``(batch, channels, height, width)`` and their noise's standard deviations
            ``(batch, 1, 1, 1)``, and returns such pictures, as a tensor or a NumPy array. By default, shrinkage of
            Haar wavelets at every shift.
        shape: ``(height, width)`` or ``(channels, height, width)``. By default x is one row. The real and imaginary
            parts of a complex x are denoised as separate pictures.
        noise_std: By default a hundredth of the measurements.
        sigma: The last σ. By default noise_std/c, the noise in one pixel if all others were known.
        decay: The factor on σ in each iteration.
        learn: Among ``sigma`` and ``rho``. A denoiser's own parameters train unless you freeze them.
    """

    iterates = ("x", "z", "dual")
    max_iter = 300
    tolerances = (1e-3, 1e-3)

    def __init__(
        self,
        denoiser: Denoiser | None = None,
        shape: Shape = None,
        *,
        noise_std: Option = None,
        sigma: Option = None,
        decay: float = 0.9,
        learn: Learn = False,
    ) -> None:
        super().__init__(noise_std=noise_std, sigma=sigma)
        if not (denoiser is None or callable(denoiser)):
            raise TypeError(f"denoiser must be a function of (pictures, sigma), but got {denoiser!r}.")
        self.denoiser, self.shape = shrink_haar if denoiser is None else denoiser, check_shape(shape)
        if self.shape is not None and len(self.shape) > 3:
            raise ValueError(f"shape must be (height, width) or (channels, height, width), but got {self.shape}.")
        self.decay = check_number("decay", decay, 0, 1)
        self.sigma_gain, self.rho_gain = Bounded(), Bounded()
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> PlugAndPlayState:
        x = steepest_descent(A, y) if x0 is None else x0
        noise_std = noise_level(self.given, y)
        last = noise_std / nonzero(column_norm(A))
        last = self.given.column("sigma", y) if "sigma" in self.given else last
        first = _FIRST_SIGMA * contrast(Grid(fitted_shape(self.shape, A.shape[1]), y.is_complex()).fold(x))
        return PlugAndPlayState(x, x, torch.zeros_like(x), first.maximum(last), last, noise_std, y)

    def forward(self, state: PlugAndPlayState, A: Operator) -> PlugAndPlayState:
        rho = self.rho_gain(state.sigma) * _RHO * nonzero(state.noise_std / nonzero(state.sigma)).square()
        x = A.ridge(state.z - state.dual, state.y, rho, state.x)
        z = self._denoise(x + state.dual, self.sigma_gain(state.sigma) * state.sigma)
        sigma = decay(state.sigma, self.decay, state.last_sigma)
        dual = (state.dual + x - z) * (sigma / nonzero(state.sigma))  # what a denoiser removes scales with σ
        dual = dual / (rms(dual) / nonzero(_LARGEST_DUAL * sigma)).clamp(min=1)
        return state._replace(x=x, z=z, dual=dual, sigma=sigma)

    def estimate(self, state: PlugAndPlayState) -> Tensor:
        return state.z

    def residual(self, before: PlugAndPlayState, after: PlugAndPlayState, A: Operator) -> Tensor:
        """The distance from a fixed point. A denoiser need not have an objective, nor the iteration a fixed point."""
        moving = torch.maximum(relative(after.z - before.z, after.z), relative(after.dual - before.dual, after.z))
        return torch.maximum(moving, (before.sigma - before.last_sigma).sign())[:, 0]

    def _denoise(self, v: Tensor, sigma: Tensor) -> Tensor:
        if v.is_complex():
            parts = self._denoise(torch.cat([v.real, v.imag]), (sigma / 2**0.5).repeat(2, 1))
            return torch.complex(parts[: len(v)], parts[len(v) :])
        if not len(v):
            return v
        pictures = v.unflatten(1, (1, 1, *fitted_shape(self.shape, v.shape[1]))[-3:])
        # A network has a precision of its own.
        weights = next(self.denoiser.parameters(), v) if isinstance(self.denoiser, torch.nn.Module) else v
        denoised = self.denoiser(pictures.to(weights.dtype), sigma[..., None, None].to(weights.dtype))
        if isinstance(denoised, np.ndarray):
            denoised = torch.from_numpy(denoised.copy()).to(v.device, v.dtype)
        if not isinstance(denoised, Tensor) or denoised.shape != pictures.shape:
            got = tuple(denoised.shape) if isinstance(denoised, Tensor) else type(denoised).__name__
            raise ValueError(f"denoiser must return pictures of its input's shape, {tuple(pictures.shape)}, not {got}.")
        return denoised.to(v.dtype).flatten(1)


def shrink_haar(pictures: Tensor, sigma: Tensor, levels: int = 3) -> Tensor:
    """Soft-threshold the Haar details at σ, and average over all shifts of the wavelets.

    Coifman and Donoho, Translation-Invariant De-Noising, in Wavelets and Statistics, 1995.
    """
    dims = [dim for dim in (-2, -1) if pictures.shape[dim] > 1]

    def shrink(coarse: Tensor, level: int) -> Tensor:
        if level == levels or not dims:
            return coarse
        bands, step = coarse[None], 2**level
        for dim in dims:
            moved = bands.roll(step, dim)
            bands = torch.cat([bands + moved, bands - moved]) / 2
        threshold = sigma / len(bands) ** (level + 0.5)
        details = bands[1:] - bands[1:].clamp(-threshold, threshold)
        bands = torch.cat([shrink(bands[0], level + 1)[None], details])
        for dim in reversed(dims):
            sums, differences = bands.chunk(2)
            bands = (sums + differences + (sums - differences).roll(-step, dim)) / 2
        return bands[0]

    return shrink(pictures, 0)


@register("pnp")
class PnPRecipe(Recipe):
    summary = "Plug-and-play: any denoiser as the prior"
    objective = "a fixed point of ADMM between the measurements and the denoiser"
    citation = Paper(
        "Venkatakrishnan, Singanallur V. and Bouman, Charles A. and Wohlberg, Brendt",
        "Plug-and-Play Priors for Model Based Reconstruction",
        "IEEE Global Conference on Signal and Information Processing",
        2013,
        conference=True,
    )
    network_options = "learn shape denoiser noise_std sigma"

    shape: Shape = None
    denoiser: Denoiser | None = None
    noise_std: Option = None
    sigma: Option = None
    decay: float = 0.9

    def solver(self, solve: Solve) -> BaseSolver:
        told = solve(self._step(self.decay))
        return told if self.noise_std is not None else EstimatedNoise(told, self.shape)

    def layer(self, index: int, depth: int) -> PlugAndPlay:
        """The layers share one denoiser. σ has the depth of the network to fall to a hundredth."""
        return self._step(0.01 ** (1 / depth))

    def _step(self, decay: float) -> PlugAndPlay:
        return PlugAndPlay(self.denoiser, self.shape, noise_std=self.noise_std, sigma=self.sigma, decay=decay)
