"""Least squares on a subset, the length of the description of y that this gives, and the error to expect."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.subsets.regression import Regression
from torchcs.base.numerics import eps, nonzero, peak, real_dtype, solved, squared
from torchcs.core.result import Result, Status, status_like

_JITTER = 64  # rounding units on the Gram matrix's diagonal, with which twin columns can still be factorised
_MOST_SPREAD = 1e6  # an exact fit by columns that are more nearly dependent proves nothing; a round choice
_TEMPER = 3.0  # 2 would be the exact odds. More allows for the rivals that no search has met; set on close pulses


class Fit(NamedTuple):
    """Least squares on a subset. Its members stand in slots, and ``used`` is false in the slots that are left."""

    indices: Tensor
    used: Tensor
    values: Tensor
    """``(batch, snapshots, slots)``."""
    spread: Tensor
    """The variance of each value, over that of the noise: the diagonal of the inverse Gram matrix."""
    misfit: Tensor
    log_overlap: Tensor
    """ln of the Gram matrix's determinant times the product of the spreads, which is 0 for orthogonal columns."""


class Score(NamedTuple):
    """The description of y by a fit. All fields but the last two are columns."""

    length: Tensor
    noise: Tensor
    misfit: Tensor
    least_noise: Tensor
    columns: Tensor
    outliers: Tensor
    exact: Tensor
    energies: Tensor
    """The mean |x|² in each slot."""
    value_lengths: Tensor


def fit_subset(problem: Regression, subset: Tensor) -> tuple[Fit, Tensor, Tensor]:
    """The fit, with at least one free slot, its columns, and the inverse of their Gram matrix's Cholesky factor."""
    slots = min(most_in(subset) + 1, subset.shape[-1])
    indices = subset.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[:, :slots]
    used = subset.gather(-1, indices)
    columns = problem.columns(indices).mul_(used[..., None].to(problem.y.dtype))
    whitener = inverse_factor(problem.gram_of(columns, indices, used), used)
    values, misfit = torch.zeros_like(whitener[:, :1]), problem.y
    for _ in range(2):  # the second pass wins back the digits that the Gram matrix loses
        values = values + misfit @ columns.mH @ whitener.mT @ whitener.conj()
        misfit = problem.y - values @ columns
    spread = squared(whitener.detach()).sum(1)
    overlap = (spread / squared(whitener.detach().diagonal(dim1=1, dim2=2))).log().sum(-1, keepdim=True)
    return Fit(indices, used, values, spread, misfit.detach(), overlap), columns, whitener


def most_in(rows: Tensor) -> int:
    """The most non-zeros in any row."""
    return max(rows.count_nonzero(-1).tolist(), default=0)


def inverse_factor(gram: Tensor, used: Tensor) -> Tensor:
    """L⁻¹, where LLᴴ is the Gram matrix, which this overwrites, with 1 for the slots not in use."""
    identity = torch.eye(used.shape[-1], dtype=gram.dtype, device=gram.device)
    gram.diagonal(dim1=1, dim2=2).add_(_JITTER * eps(gram) + (~used).to(gram.dtype))
    factor, failed = solved(torch.linalg.cholesky_ex, gram)
    factor = factor.where(failed[:, None, None] == 0, identity)
    return solved(torch.linalg.solve_triangular, factor, identity, upper=False)


def score_fit(problem: Regression, fit: Fit) -> Score:
    """The length of the places, the values and the misfit together."""
    (m, n), values = problem.shape, fit.values.detach()
    outlying = _scattered(problem, fit, fit.used)[:, n:]
    rounding = (problem.rounding * ~outlying).mean(-1, keepdim=True)
    misfit, energies = squared(fit.misfit).mean(1).sum(-1, keepdim=True), squared(values).mean(1)
    count, outliers = (mask.sum(-1, keepdim=True).to(misfit.dtype) for mask in (fit.used, outlying))
    least = nonzero(rounding + problem.known_noise)
    length, noise = problem.misfit_length(misfit, count, least)
    each = problem.value_length(energies, 1 / fit.spread, noise)
    if problem.nonnegative:  # a negative value pays for the misfit that it takes away
        each = each + problem.parts * values.real.clamp(max=0).square().mean(1) * (fit.indices < n) / fit.spread / noise
    each = each * fit.used
    length = length + each.sum(-1, keepdim=True) + problem.parts * fit.log_overlap
    length = length + problem.places_length(count - outliers, outliers)
    exact = (misfit <= rounding * (m - count)) & (count < m)
    return Score(length, noise, misfit, least, count - outliers, outliers, exact, energies, each)


def detection_threshold(problem: Regression, count: Tensor) -> Tensor:
    """The |x|², in units of its own variance, at which one more non-zero begins to shorten the description."""
    m, n = problem.shape
    return 1 + math.log(m) + 2 * (1 + n / (count + 1)).log() / problem.parts


def as_result(problem: Regression, fit: Fit, rivals: Tensor | float = 0.0) -> Result:
    """The fit in the user's units, with its length and the error to expect.

    That error has three parts: the noise in the values, the variance ``rivals`` of other subsets that explain y as
    well, and the non-zeros that are too small to detect. Where many values are just above the threshold, as in a
    compressible signal, more must be just below it; the estimate is exact if their sizes are spread evenly.
    """
    (_, n), score, count = problem.shape, score_fit(problem, fit), problem.snapshots
    variances = score.noise * fit.spread
    faint = variances * detection_threshold(problem, score.columns)
    # Twins are each uncertain without being small.
    kept = fit.used & ~(score.exact & (score.energies < score.noise * fit.spread.clamp(max=_MOST_SPREAD)))
    unseen = faint * (faint / torch.maximum(score.energies, faint)).square() * (1 - score.columns / n)
    subset, values = _scattered(problem, fit, kept), _scattered(problem, fit, fit.values * kept[:, None])
    x = values[..., :n] / problem.norms[:, None]
    noise, unseen = (_scattered(problem, fit, part * kept)[:, :n] for part in (variances, unseen))
    noise, unseen, rivals = ((part / problem.norms.square()).sum(-1) for part in (noise, unseen, 0 * noise + rivals))
    total, real = squared(x.detach()).mean(1).sum(-1), real_dtype(problem.dtype)
    error = (
        ((noise + unseen + rivals) / nonzero(total)).sqrt().where(total > 0, peak(problem.y.flatten(1))[:, 0].sign())
    )
    info = {
        "support": subset[:, :n].repeat_interleave(count, -1),
        "outliers": subset[:, n:].repeat_interleave(count, -1),
        "noise_std": score.noise.sqrt()[:, 0].to(real) * (score.misfit[:, 0] + total > 0),
        "expected_error": error.detach().clamp(max=1).to(real),
        "unseen": (unseen / nonzero(total)).sqrt().to(real),
        "sizes": squared(values.detach()).mean(1).sqrt(),
        "length": score.length[:, 0],
        "exact": (score.exact & (peak(fit.spread * kept) < _MOST_SPREAD))[:, 0],
    }
    status = status_like(Status.CONVERGED, x)
    return Result(x.mT.flatten(1).to(problem.dtype) + 0, status, 0 * status, 0 * info["unseen"], info)


def chance(excess: Tensor) -> Tensor:
    """The probability that an answer is right, and not another whose description is shorter by this much."""
    return (-excess / _TEMPER).sigmoid()


def _scattered(problem: Regression, fit: Fit, values: Tensor) -> Tensor:
    """From slots to places in [A, I]."""
    indices = fit.indices[:, None].expand_as(values) if values.ndim == 3 else fit.indices
    return values.new_zeros(*values.shape[:-1], sum(problem.shape)).scatter(-1, indices, values)
