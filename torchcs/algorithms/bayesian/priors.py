"""Mixture priors that message passing learns for each signal, by one EM step at a time."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcs.base.alphabets import Alphabet, check_alphabet
from torchcs.base.autodiff import wants_grad
from torchcs.base.checks import check_choice, check_flag
from torchcs.base.numerics import norm, power, squared

_LEAST_COUNT = 1e-3  # in entries: a component that has died can come back
_LEAST_POWER = 3.0  # in units of τ: a fainter Gaussian could not be told from the spike, and would fit the noise
_SPREADS = (0.1, 1.0, 3.0)  # the first variances, relative to one another
_WITHIN_CLUSTER = 0.1  # the share of a cluster's first energy that is variance, the rest being its mean
_TAIL = 8.0  # standard deviations, beyond which the normal tail underflows in single precision
_LEAST_LOG = -60.0  # of a responsibility, so that EM never divides by zero


class Posterior(NamedTuple):
    """What a prior makes of r = x + Gaussian noise of variance τ."""

    x: Tensor
    """``(batch, n)``: the posterior mean."""
    divergence: Tensor
    """``(batch, 1)``: the mean of ∂x/∂r, which is the mean posterior variance over τ."""
    mixture: Tensor
    """``(batch, 3, components)``: the weights, means and variances after an EM step."""
    variance: Tensor
    """``(batch, 1)``: τ after an EM step."""


class Prior(nn.Module, ABC):
    """A family of mixtures. A component of variance 0 is a point, which EM leaves where it is."""

    @abstractmethod
    def start(self, energy: Tensor, density: Tensor, unit: Tensor) -> Tensor:
        """The first mixture, from three columns: a non-zero's mean |x|², their share, and what stands for x = 1."""

    def forward(self, r: Tensor, variance: Tensor, mixture: Tensor) -> Posterior:
        """Denoise r under a mixture of Gaussians with real means, circular for complex data."""
        means = mixture[:, 1]
        offsets = r[:, None] - means[..., None]
        distances, (heights, slopes) = squared(offsets), _log_densities(variance, mixture, r.is_complex())
        shares = responsibilities((slopes[..., None] * distances).add_(heights[..., None]))
        counts, energies = shares.sum(-1), (shares * distances).sum(-1)
        kept, lost = _wiener_gains(variance, mixture)
        weighted = shares * offsets
        shifts = kept * weighted.real.sum(-1) / counts
        variances = (kept * (kept * energies / counts + variance) - shifts.square()).relu()
        learned = _maximisation(counts, means + shifts, variances, variance, r)
        error = _error(r, counts, energies, kept * variance, lost)
        return _posterior(r, (lost[..., None] * weighted).sum(1), learned, error, variance)

    def learned(self, r: Tensor, variance: Tensor, mixture: Tensor) -> tuple[Tensor, Tensor]:
        """The mixture and τ after an EM step, where the posterior itself is not needed."""
        return self(r, variance, mixture)[2:]


class ScaleMixture(Prior):
    """A spike at zero and three zero-mean Gaussians: sparse, compressible and heavy-tailed signals."""

    def start(self, energy: Tensor, density: Tensor, unit: Tensor) -> Tensor:
        return spike_and(density, [0 * energy] * 3, [energy * (3 * spread / sum(_SPREADS)) for spread in _SPREADS])

    def forward(self, r: Tensor, variance: Tensor, mixture: Tensor) -> Posterior:
        shares, lost, learned, error = self._em_step(r, variance, mixture)
        return _posterior(r, (lost[:, None] @ shares)[:, 0] * r, learned, error, variance)

    def learned(self, r: Tensor, variance: Tensor, mixture: Tensor) -> tuple[Tensor, Tensor]:
        return self._em_step(r, variance, mixture)[2:]

    def _em_step(self, r: Tensor, variance: Tensor, mixture: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The responsibilities, what each component removes of r, the mixture and τ.

        With no means, all components share one |r|². The odds against the widest are then largest at r = 0, so no
        entry needs a maximum of its own. They are taken to base 2, which is twice as fast.
        """
        distances, (heights, slopes) = squared(r)[:, None], _log_densities(variance, mixture, r.is_complex())
        lines = torch.stack([heights, slopes])[..., None] / math.log(2)
        heights, slopes = lines - lines.gather(2, slopes.argmax(-1)[:, None, None].expand(2, -1, 1, 1))
        heights = heights.clamp(max=math.log2(torch.finfo(distances.dtype).max) - 8)
        odds = (slopes * distances).add_(heights).clamp_min_(_LEAST_LOG / math.log(2)).exp2_()
        total = odds.sum(1, keepdim=True)
        shares = odds / total if wants_grad(odds) else odds.div_(total)  # a second tensor this large costs page faults
        counts, energies = shares.sum(-1) + math.exp(_LEAST_LOG), (distances @ shares.mT)[:, 0]
        kept, lost = _wiener_gains(variance, mixture)
        learned = _maximisation(counts, mixture[:, 1], kept * (kept * energies / counts + variance), variance, r)
        return shares, lost, learned, _error(r, counts, energies, kept * variance, lost)


class Clusters(Prior):
    """A spike at zero and three Gaussians with learned means: non-zeros that gather round a few values."""

    def start(self, energy: Tensor, density: Tensor, unit: Tensor) -> Tensor:
        variance = _WITHIN_CLUSTER * energy
        mean = (energy - variance).sqrt()
        return spike_and(density, [-mean, 0 * mean, mean], [variance, energy, variance])


class Symbols(Prior):
    """The values of an alphabet, with learned frequencies."""

    def __init__(self, alphabet: Alphabet) -> None:
        super().__init__()
        self.alphabet = check_alphabet(alphabet)

    def start(self, energy: Tensor, density: Tensor, unit: Tensor) -> Tensor:
        means = [value * unit for value in self.alphabet if value != 0]
        if len(means) < len(self.alphabet):
            return spike_and(density, means, [0 * unit] * len(means))
        return spike_and(torch.ones_like(density), means, [0 * unit] * len(means))[..., 1:]

    def extra_repr(self) -> str:
        return f"alphabet={self.alphabet}"


class HalfNormal(ScaleMixture):
    """A spike at zero and three half-normal components: real x ≥ 0."""

    nonnegative = True
    learned = Prior.learned

    def forward(self, r: Tensor, variance: Tensor, mixture: Tensor) -> Posterior:
        if r.is_complex():  # the real part carries half the noise
            x, divergence, mixture, error = self(r.real, variance / 2, mixture)
            return Posterior(x.to(r.dtype), divergence / 2, mixture, error + norm(r.imag).square() / r.shape[-1])
        weights, means, variances = mixture[..., None].unbind(1)
        kept, total = _wiener_gains(variance, mixture)[0][..., None], variances + variance[..., None]
        clipped = torch.maximum(r, -_TAIL * variance.sqrt())[:, None]
        width = power(kept * variance[..., None], 0.5)
        score = clipped * (width / variance[..., None])
        mass = torch.erfc(score * -math.sqrt(0.5))
        hazard = math.sqrt(2 / math.pi) * (-0.5 * score.square()).clamp(min=-(_TAIL**2)).exp() / mass
        shares = responsibilities(weights.log() - 0.5 * total.log() - 0.5 * clipped.square() / total + mass.log())
        centres, spreads = kept * clipped + width * hazard, width.square() * (1 - hazard * (score + hazard)).relu()
        x, counts = (shares * centres).sum(1), shares.sum(-1)
        error = (shares * (spreads + (centres - x[:, None]).square())).sum(1).mean(-1, keepdim=True)
        variances = (shares * (spreads + centres.square())).sum(-1) / counts
        learned = _maximisation(counts, means[..., 0], variances, variance, r)
        return Posterior(x, error / variance, learned, error + norm(x - r).square() / r.shape[-1])


_FAMILIES = {"heavy-tailed": ScaleMixture, "clustered": Clusters}


def choose_prior(name: str, nonnegative: bool, alphabet: Alphabet | None) -> Prior:
    """The named family, unless a hint says more."""
    check_choice("prior", name, _FAMILIES)
    nonnegative = check_flag("nonnegative", nonnegative)
    if alphabet is None:
        return HalfNormal() if nonnegative else _FAMILIES[name]()
    prior = Symbols(alphabet)
    if nonnegative and prior.alphabet[0] < 0:
        raise ValueError(f"nonnegative=True contradicts the alphabet {prior.alphabet}.")
    return prior


def spike_and(density: Tensor, means: list[Tensor], variances: list[Tensor]) -> Tensor:
    """A spike at zero, and components that share the weight ``density`` equally. Every tensor is a column."""
    zero, weights = 0 * density, [density / len(means)] * len(means)
    return torch.stack([torch.cat(row, -1) for row in ([1 - density, *weights], [zero, *means], [zero, *variances])], 1)


def _wiener_gains(variance: Tensor, mixture: Tensor) -> tuple[Tensor, Tensor]:
    """The share of r − mean that each component keeps, and the share that it removes."""
    total = mixture[:, 2] + variance
    return mixture[:, 2] / total, variance / total


def _log_densities(variance: Tensor, mixture: Tensor, circular: bool) -> tuple[Tensor, Tensor]:
    """Each component's weighted log-density of r is a height, plus a slope times |r − mean|²."""
    half, total = 1.0 if circular else 0.5, mixture[:, 2] + variance
    return mixture[:, 0].log() - half * total.log(), -half / total


def responsibilities(logits: Tensor) -> Tensor:
    """A softmax over the components, in which none is quite zero."""
    shares = (logits - logits.amax(1, keepdim=True)).clamp(min=_LEAST_LOG).exp()
    return shares / shares.sum(1, keepdim=True)


def _maximisation(counts: Tensor, means: Tensor, variances: Tensor, tau: Tensor, r: Tensor) -> Tensor:
    variances = torch.maximum(variances, _LEAST_POWER * tau - means.square()) * variances.sign()
    return torch.stack([(counts + _LEAST_COUNT) / r.shape[-1], means, variances], 1)


def _error(r: Tensor, counts: Tensor, energies: Tensor, widths: Tensor, lost: Tensor) -> Tensor:
    """The posterior's mean of |r − x|², from each component's count, sum of |r − mean|² and posterior variance."""
    return (energies * lost.square() + counts * widths).sum(-1, keepdim=True) / r.shape[-1]


def _posterior(r: Tensor, removed: Tensor, learned: Tensor, error: Tensor, variance: Tensor) -> Posterior:
    # Sums over what is removed from r stay at the scale of τ. Sums over x would cancel once τ is tiny.
    return Posterior(r - removed, (error - norm(removed).square() / r.shape[-1]) / variance, learned, error)
