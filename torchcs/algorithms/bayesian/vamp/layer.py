"""One iteration of VAMP, which learns its prior and the noise for each signal."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.message_passing import (
    MessagePassing,
    adapted_step,
    first_mixture,
    least_variance,
    signal_power,
)
from torchcs.algorithms.bayesian.priors import Posterior, Prior, ScaleMixture
from torchcs.algorithms.parts import blend
from torchcs.base.numerics import column, eps, nonzero, norm
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.operators.eigenvalues import eigenvalue_counts

_FIRST_NOISE = 0.01  # of the power of y: 20 dB
_LEAST_DIVERGENCE, _MOST_DIVERGENCE = 1e-4, 0.95  # at 0 the extrinsic variance would vanish, and at 1 be infinite
_TOLERATED_RISE = 1.2  # of the variance in one iteration; in a finite problem it fluctuates
_ROUNDING_VARIANCES = 1e3  # up to so many times that of rounding, a variance rises and falls by chance


class VAMPState(NamedTuple):
    x: Tensor
    tau: Tensor
    divergence: Tensor
    noise: Tensor
    mixture: Tensor
    mean: Tensor
    """With ``variance``, the denoiser's extrinsic message to the linear step."""
    variance: Tensor
    started: Tensor
    """0 before the first iteration, which is not damped, and then 1."""
    step: Tensor
    b: Tensor
    scale: Tensor


class LinearStep(NamedTuple):
    """The posterior of x under y = Ax + noise, and a Gaussian belief about x."""

    r: Tensor
    """With ``tau``, the extrinsic message to the denoiser."""
    tau: Tensor
    residual: Tensor
    """The misfit that remains."""
    freedom: Tensor
    """Its degrees of freedom."""


class VAMP(MessagePassing[VAMPState]):
    """One step of EM-VAMP. From a belief x ≈ μ with variance v, and the singular values s of A:

    ```text
    ρ = σ²/v ;   δ = Σ s²/(s² + ρ) / n
    r = μ + (AᴴA + ρI)⁻¹Aᴴ(y − Aμ)/δ ;   τ = v·(1 − δ)/δ
    x = E[x | r, τ] ;   α = mean(∂x/∂r)
    μ = (x − α·r)/(1 − α) ;   v = τ·α/(1 − α)
    ```

    This is Algorithm 2 of Rangan, Schniter and Fletcher, Vector Approximate Message Passing, in variances.
    The prior and τ are learned by EM, and σ² by MacKay's update, which has EM's fixed point and gets there sooner.

    Args:
        prior: The family of mixtures. By default a spike and three zero-mean Gaussians.
        noise_std: σ, if it is known.
        damping: The share of the old μ and √v that is kept. It rises for a signal whose v grows.
        learn: ``damping``.
    """

    def __init__(
        self, prior: Prior | None = None, *, noise_std: Option = None, damping: float = 0.3, learn: Learn = False
    ) -> None:
        super().__init__(noise_std=noise_std)
        self.prior = ScaleMixture() if prior is None else prior
        self.damping = Bounded(damping, high=1.0, name="damping")
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> VAMPState:
        scale = self.scale(y)
        y, noise, variance = y / nonzero(scale), column(_FIRST_NOISE, y), signal_power(A, y)
        if "noise_std" in self.given:
            noise = (self.given.column("noise_std", y) / nonzero(scale)).square() + eps(y) ** 2
        x = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0 / nonzero(scale)
        if x0 is not None:
            variance = variance * (self.scale(y - A(x)).square() + eps(y) ** 2)
        mixture, ones = first_mixture(self.prior, A, scale), column(1.0, y)
        return VAMPState(x, variance, ones, noise, mixture, x, variance, 0 * ones, ones, A.reduce(y), scale)

    def scale(self, y: Tensor) -> Tensor:
        """The size of one measurement."""
        return norm(y) / y.shape[-1] ** 0.5

    def forward(self, state: VAMPState, A: Operator) -> VAMPState:
        R = A.reduced()
        step = linear_step(A, R, R.misfit(state.mean, state.b), state.mean, state.variance, state.noise)
        return self.advance(state, A, step, state.noise)

    def advance(self, state: VAMPState, A: Operator, step: LinearStep, assumed: Tensor) -> VAMPState:
        """The rest of an iteration, after a linear step that assumed this variance in each measurement."""
        floor = least_variance(A, step.r)
        posterior = self.posterior(step.r, step.tau, state.mixture, floor)
        mean, variance = extrinsic(posterior, step.r, state.mean, state.variance, self.kept(state))
        if "noise_std" not in self.given:
            noise = state.noise / assumed * norm(step.residual).square() / step.freedom
            state = state._replace(noise=noise + eps(noise) ** 2)
        bound = _TOLERATED_RISE * state.variance + _ROUNDING_VARIANCES * floor
        return state._replace(
            x=posterior.x,
            tau=posterior.variance,
            divergence=posterior.divergence,
            mixture=posterior.mixture,
            mean=mean,
            variance=variance,
            started=torch.ones_like(variance),
            step=adapted_step(state.step, variance, bound),
        )

    def posterior(self, r: Tensor, tau: Tensor, mixture: Tensor, floor: Tensor) -> Posterior:
        """The denoiser's answer. Its ``variance`` is the τ that gave it."""
        return denoise(self.prior, r, tau, mixture, floor)

    def kept(self, state: VAMPState) -> Tensor:
        """The share of the old belief that stays."""
        return state.started * (1 - state.step * (1 - self.damping(state.step)))


def linear_step(A: Operator, R: Operator, misfit: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> LinearStep:
    """The ridge step for the misfit of ``mean`` under R, which is A or its reduced form."""
    (m, n), rho = A.shape, noise / variance
    values, counts = eigenvalue_counts(A)
    # Both sums are formed, because either can be too close to min(m, n) for the other to follow from it.
    damped = values + rho
    fitted, unfitted = ((counts * part / damped).sum(-1, keepdim=True) for part in (values, rho))
    fitted = nonzero(fitted)
    if R.row_energy is None:
        change = R.regress(misfit, rho)
        r, residual = torch.addcmul(mean, change, n / fitted), R.misfit(change, misfit)
    else:
        dual = misfit / (R.row_energy + rho)
        r, residual = R.add_adjoint(mean, dual * (n / fitted)), dual * rho
    return LinearStep(r, variance * (max(n - m, 0) + unfitted) / fitted, residual, max(m - n, 0) + unfitted)


def denoise(prior: Prior, r: Tensor, tau: Tensor, mixture: Tensor, floor: Tensor | float) -> Posterior:
    """The posterior after one EM step for the mixture and τ. Its ``variance`` is the τ that gave it."""
    mixture, tau = prior.learned(r, tau + floor, mixture)
    return posterior_at(prior, r, tau + floor, mixture)


def posterior_at(prior: Prior, r: Tensor, tau: Tensor, mixture: Tensor) -> Posterior:
    """The posterior for this τ, with a divergence from which an extrinsic message can be formed."""
    posterior = prior(r, tau, mixture)
    return posterior._replace(divergence=posterior.divergence.clamp(_LEAST_DIVERGENCE, _MOST_DIVERGENCE), variance=tau)


def extrinsic(posterior: Posterior, r: Tensor, mean: Tensor, variance: Tensor, keep: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance that the posterior adds to r, damped by the share ``keep`` of the last ones."""
    odds = posterior.divergence / (1 - posterior.divergence)
    fresh = blend(posterior.x, r, -odds)
    spread = torch.lerp((posterior.variance * odds).sqrt(), variance.sqrt(), keep)
    return blend(fresh, mean, keep), spread.square()
