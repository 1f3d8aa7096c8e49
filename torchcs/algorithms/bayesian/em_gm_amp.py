"""``em-gm-amp``: approximate message passing with a Gaussian-mixture prior that EM learns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.amp import BaseAMP, minimax
from torchcs.algorithms.bayesian.message_passing import first_mixture, on_unit_columns, signal_power
from torchcs.algorithms.bayesian.priors import Prior, ScaleMixture, choose_prior, responsibilities
from torchcs.base.alphabets import Alphabet
from torchcs.base.numerics import column, eps, nonzero, norm, relative, squared
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve, default
from torchcs.core.methods.registry import register
from torchcs.operators import Dense, Operator

_COMPONENTS, _FIRST_SNR = 4, 100  # those of the paper's heavy-tailed mode
_MOST_ITERATIONS, _TOLERANCE = 20, 1e-5**0.5  # of GAMP and of EM alike; the paper's tolerance is on squared norms


class MixtureAMP(BaseAMP):
    """`AMP` with the posterior mean in place of the soft threshold, under a mixture that EM learns.

    Args:
        prior: The family of mixtures. By default a spike and three zero-mean Gaussians.
        damping: The share of the old x and z that is kept at first.
    """

    def __init__(self, prior: Prior | None = None, *, damping: float = 0.1) -> None:
        super().__init__(damping)
        self.prior = ScaleMixture() if prior is None else prior

    def first_denoiser(self, A: Operator, y: Tensor, scale: Tensor) -> Tensor:
        return first_mixture(self.prior, A, scale)

    def denoise(self, r: Tensor, tau: Tensor, denoiser: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, divergence, mixture, _ = self.prior(r, tau, denoiser)
        return x, divergence.relu(), mixture


class PublishedState(NamedTuple):
    x: Tensor
    variance: Tensor
    s: Tensor
    weights: Tensor  # (batch, 1 + components, 1), with the spike first
    powers: Tensor  # the components' variances, in the same shape
    noise: Tensor
    y: Tensor
    inner: Tensor  # the iterations of GAMP since the last EM step
    outer: Tensor  # the EM steps
    previous: Tensor  # x at the last EM step
    change: Tensor  # of x between the last two EM steps


class PublishedMixtureAMP(Layer[PublishedState]):
    """One iteration of GM-GAMP, from Vila and Schniter, and an EM step for the signals whose GAMP has ended.

    The mixture is that of their heavy-tailed mode. GAMP goes on from where it was after each EM step.
    """

    max_iter = _MOST_ITERATIONS**2
    check_every = 1
    tolerances = (_TOLERANCE, _TOLERANCE)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> PublishedState:
        (m, n), zero = A.shape, column(0.0, y)
        density = minimax(min(m / n, 1), False)[1]
        noise = nonzero(norm(y)).square() / ((_FIRST_SNR + 1) * m)
        orders = torch.arange(_COMPONENTS + 1, dtype=zero.dtype, device=y.device)[:, None]
        powers = orders / _COMPONENTS**0.5 * (_FIRST_SNR * noise * signal_power(A, y) / density)[..., None]
        weights = torch.full_like(powers, density / _COMPONENTS).masked_fill(orders == 0, 1 - density)
        x, variance = y.new_zeros(y.shape[0], n) if x0 is None else x0, (weights * powers).sum(1).expand(-1, n)
        return PublishedState(x, variance, 0 * y, weights, powers, noise, y, zero, zero, x, zero + 1)

    def forward(self, state: PublishedState, A: Operator) -> PublishedState:
        squares = A._derived("squared entries", lambda A: Dense(squared(A.to_dense())))
        p_variance = squares(state.variance)
        s_variance = 1 / (p_variance + state.noise)
        s = (state.y - A(state.x) + p_variance * state.s) * s_variance
        tau = 1 / nonzero(squares.adjoint(s_variance))
        shares, means, variances = _components(state.x + tau * A.adjoint(s), tau, state)
        x = (shares * means).sum(1)
        variance = (shares * (variances + squared(means - x[:, None]))).sum(1)
        after = state._replace(x=x, variance=variance, s=s, inner=state.inner + 1)

        counts = shares.sum(-1, keepdim=True)
        noise = (squared(state.noise * s) + state.noise * p_variance * s_variance).mean(-1, keepdim=True)
        learned = after._replace(
            weights=counts / A.shape[1],
            powers=(shares * (squared(means) + variances)).sum(-1, keepdim=True) / counts,
            noise=torch.maximum(noise, (eps(x) * nonzero(norm(state.y))).square() / A.shape[0]),
            inner=0 * state.inner,
            outer=state.outer + 1,
            previous=x,
            change=relative(x - state.previous, x),
        )
        ended = (relative(x - state.x, x) < _TOLERANCE) | (after.inner == _MOST_ITERATIONS)
        return _chosen(state.outer == _MOST_ITERATIONS, state, _chosen(ended, learned, after))

    def residual(self, before: PublishedState, after: PublishedState, A: Operator) -> Tensor:
        return after.change[:, 0]

    def footprint(self, A: Operator) -> int:
        return (_COMPONENTS + 1) * max(A.shape)


def _components(r: Tensor, tau: Tensor, state: PublishedState) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's responsibility for each entry, and the entry's mean and variance under it."""
    total = state.powers + tau[:, None]
    logits = state.weights.log() - (1.0 if r.is_complex() else 0.5) * (total.log() + squared(r)[:, None] / total)
    gains = state.powers / total
    return responsibilities(logits), gains * r[:, None], gains * tau[:, None]


def _chosen(where: Tensor, first: PublishedState, second: PublishedState) -> PublishedState:
    pairs = zip(first, second, strict=True)
    return PublishedState(*(a if a is b else a.where(where if a.ndim == 2 else where[..., None], b) for a, b in pairs))


@register("em-gm-amp")
class EMGMAMPRecipe(Recipe):
    summary = "Approximate message passing, which learns a Gaussian-mixture prior"
    objective = "the posterior mean of x, under a Gaussian mixture and a noise level that are learned from y"
    citation = Paper(
        "Vila, Jeremy P. and Schniter, Philip",
        "Expectation-Maximization Gaussian-Mixture Approximate Message Passing",
        "IEEE Transactions on Signal Processing",
        2013,
    )
    departures = (
        "The columns are scaled to norm 1 and all entries share one variance, which halves the products with A and "
        "needs no stored matrix.",
        "EM takes a step in every iteration, and not after each run of GAMP, so that it needs fewer iterations.",
        "The mixture has three Gaussians, none with a variance under 3τ, since a fainter one would fit the noise.",
        "The steps are damped, and more so for a signal whose residual grows.",
        "It stops once x moves by under a hundredth of its expected error, where the paper's looser rule limits the "
        "accuracy without noise.",
    )
    published_lacks = ("prior", "nonnegative", "alphabet", "damping")

    prior: str = "heavy-tailed"
    nonnegative: bool = False
    alphabet: Alphabet | None = None
    damping: float = default(0.1, published=0.0)
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        family = choose_prior(self.prior, self.nonnegative, self.alphabet)
        if self.published:
            return solve(PublishedMixtureAMP())
        return on_unit_columns(solve(MixtureAMP(family, damping=self.damping)), family)
