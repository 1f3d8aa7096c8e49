"""EM-VAMP as Fletcher and Schniter print it, with a Bernoulli–Gaussian prior."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.message_passing import least_variance, signal_power
from torchcs.algorithms.bayesian.priors import responsibilities
from torchcs.algorithms.bayesian.vamp.layer import linear_step
from torchcs.base.numerics import column, eps, nonzero, norm, relative, squared
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator

_MARGIN = 1e-6  # keeps the divergence inside (0, 1), as the paper's clipping of the precisions does


class PublishedVAMPState(NamedTuple):
    x: Tensor
    r: Tensor  # r₁
    mean: Tensor  # r₂
    variance: Tensor  # 1/γ₂
    density: Tensor
    centre: Tensor  # with power, the mean and the variance of a non-zero
    power: Tensor
    noise: Tensor
    y: Tensor
    scale: Tensor


class PublishedVAMP(Layer[PublishedVAMPState]):
    """One undamped iteration of VAMP, with one EM step for the noise and one for the prior.

    It starts from a density of m/2n, and from variances at which the signal or the noise alone would explain y.
    It stops when r₁ moves by under 10⁻⁴, as in Rangan, Schniter and Fletcher.
    """

    max_iter = 500
    tolerances = (1e-4, 1e-4)

    def __init__(self, *, noise_std: Option = None) -> None:
        super().__init__(noise_std=noise_std)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> PublishedVAMPState:
        (m, n), variance, noise = A.shape, signal_power(A, y), column(1.0, y)
        scale, density = norm(y) / m**0.5, column(min(m, n) / (2 * n), y)
        if "noise_std" in self.given:
            noise = (self.given.column("noise_std", y) / nonzero(scale)).square() + eps(y) ** 2
        x = y.new_zeros(y.shape[0], n) if x0 is None else x0 / nonzero(scale)
        prior = density, 0 * y[:, :1], variance / density
        return PublishedVAMPState(x, x, x, variance, *prior, noise, y / nonzero(scale), scale)

    def forward(self, state: PublishedVAMPState, A: Operator) -> PublishedVAMPState:
        step = linear_step(A, A, state.y - A(state.mean), state.mean, state.variance, state.noise)
        if "noise_std" not in self.given:
            noise = (norm(step.residual).square() + state.noise * (A.shape[0] - step.freedom)) / A.shape[0]
            state = state._replace(noise=noise + eps(noise) ** 2)

        r, tau = step.r, step.tau + least_variance(A, step.r)
        active, gain = _activity(r, tau, state), state.power / (state.power + tau)
        means, count = state.centre + gain * (r - state.centre), active.sum(-1, keepdim=True)
        x = active * means
        divergence = (active * (gain + (1 - active) * squared(means) / tau)).mean(-1, keepdim=True)
        divergence = divergence.clamp(_MARGIN, 1 - _MARGIN)
        centre = x.sum(-1, keepdim=True) / count
        return state._replace(
            x=x,
            r=r,
            mean=(x - divergence * r) / (1 - divergence),
            variance=tau * divergence / (1 - divergence),
            density=(count / A.shape[1]).clamp(max=1 - _MARGIN),
            centre=centre,
            power=(active * squared(means - centre)).sum(-1, keepdim=True) / count + gain * tau,
        )

    def estimate(self, state: PublishedVAMPState) -> Tensor:
        return state.x * state.scale

    def residual(self, before: PublishedVAMPState, after: PublishedVAMPState, A: Operator) -> Tensor:
        return relative(after.r - before.r, after.r)[:, 0]


def _activity(r: Tensor, tau: Tensor, state: PublishedVAMPState) -> Tensor:
    """The posterior probability that each entry is not zero."""
    half, total = 1.0 if r.is_complex() else 0.5, state.power + tau
    spike = (1 - state.density).log() - half * (tau.log() + squared(r) / tau)
    slab = state.density.log() - half * (total.log() + squared(r - state.centre) / total)
    return responsibilities(torch.stack([spike, slab], 1))[:, 1]
