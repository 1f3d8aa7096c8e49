"""Whether the noise is white, as every candidate takes it to be, and what error to expect if it is not.

Noise that is not white shows in a misfit that grows with the fit, or whose neighbours are correlated. But a search
hides it, by fitting its strongest part with further entries. So the test also looks at what the largest entries leave.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.auto import score, verdict
from torchcs.algorithms.auto.prepare import Task
from torchcs.algorithms.bayesian.subsets.regression import by_snapshot
from torchcs.algorithms.bayesian.subsets.score import detection_threshold
from torchcs.base.numerics import nonzero, norm, squared
from torchcs.core.result import Result, take_rows, with_info

FEWEST = 8  # measurements that the test needs
_SIGNIFICANT = 3.5**2  # the saving in length that white noise exceeds for a few signals in a thousand
_ORDER = 8  # the most lags of the autoregression, and the measurements that each lag needs
_CUTS = 6  # the largest entries are cut off from the others at the widest gaps between their sizes; ten found no more


class _Finding(NamedTuple):
    """What one of the two models of the noise makes of a misfit. All are ``(batch,)``."""

    saving: Tensor  # in the length of its description, beyond chance
    excess: Tensor  # the standard deviation where the noise is strongest, over its mean
    tones: Tensor  # the pure tones that the model could stand in for


@torch.no_grad()
def checked(task: Task, answer: Result) -> Result:
    """The answer with ``info["white_noise"]``, and with an expected error that allows for other noise."""
    A, y, info = task.batch.A, task.batch.y, answer.info
    fit, sizes = A(answer.x), task.problem.sizes(answer.x * info["support"])
    # The candidates measure the noise where it is weak, and call the rest outliers. A vague answer's misfit is
    # mostly its shrinkage, which grows with the fit in any noise.
    grows = _growth(y - fit, fit).saving > 0
    coloured = grows & (~info["exact"] | info["outliers"].any(-1))
    coloured &= ~(verdict.is_crowded(answer) | (info["posterior"] & (info["expected_error"] > verdict.TOLERABLE)))
    seen = (norm(fit / nonzero(norm(fit)) * (y - fit))[:, 0] / nonzero(info["noise_std"])).clamp(min=1)
    error = info["expected_error"] * seen.where(coloured, 1)

    larger = score.ranks(sizes) < (sizes.count_nonzero(-1)[:, None] + 1) // 2
    part = A(answer.x * larger.repeat_interleave(task.problem.snapshots, -1))
    correlated = _correlation(by_snapshot(y - fit, task.problem.snapshots)).saving > 0
    suspect = grows | correlated | (_tested(task, part, 0).saving > 0)
    if len(rows := (suspect & (~info["exact"] | verdict.could_be_luck(answer))).nonzero()[:, 0]):
        found, rivals = _rivals(task.select(rows), take_rows(answer, rows), sizes[rows])
        coloured[rows], error[rows] = coloured[rows] | found, error[rows].maximum(rivals)
    copied = (task.coherent | (suspect & info["outliers"].any(-1))) & _copies_counts(y, answer)
    return with_info(answer, white_noise=~(coloured | copied), expected_error=error.clamp(max=1).masked_fill(copied, 1))


def _copies_counts(y: Tensor, answer: Result) -> Tensor:
    """Whether the answer spends a value on most non-zero counts. The zeros then pass for proof of no noise."""
    outliers, counted = answer.info["outliers"].sum(-1), y.count_nonzero(-1)
    whole, whole_x = (((v.real - v.real.round()).abs() <= most).all(-1) for v, most in ((y, 0), (answer.x, 1e-3)))
    saturated = (2 * (answer.info["support"].sum(-1) + outliers) > counted) & (counted < y.shape[-1])
    return saturated & ((outliers > 0) | (whole & ~whole_x))


def _rivals(task: Task, answer: Result, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Whether some of the largest entries and other noise describe y better, and the error if that is so."""
    problem, inliers = task.problem, with_info(answer, outliers=torch.zeros_like(answer.info["outliers"]))
    ranked = torch.nn.functional.pad(sizes.topk(min(problem.shape[0] // 2, sizes.shape[1])).values, (0, 1))
    gaps, count = (ranked[:, :-1] / ranked[:, 1:]).nan_to_num(0.0), sizes.count_nonzero(-1)
    lengths, prices, errors = [], [], []
    for most in (gaps.topk(min(1 + _CUTS, gaps.shape[1])).indices + 1).split(1, -1):
        rival, most = score.fitted(task, inliers, most), most.to(sizes.dtype)
        finding = _tested(task, task.batch.A(rival.x), most[:, 0])
        mimics = (most[:, 0] < count) & (count - most[:, 0] <= finding.tones)  # as it may an antenna array's sources
        lengths.append((rival.info["length"] - finding.saving).where((finding.saving > 0) & ~mimics, torch.inf))
        # An entry that only just pays in white noise may be a peak of other noise, so each pays twice.
        prices.append(problem.parts * (most * detection_threshold(problem, most))[:, 0])
        # If the answer has many more entries, it has fitted the noise, and the rival may have kept some of that too.
        own = rival.info["expected_error"] * finding.excess.where(4 * most[:, 0] < 3 * count, 1)
        errors.append(torch.hypot(verdict.distance(rival, answer), own))
    length, price, error = (torch.stack(values, -1) for values in (lengths, prices, errors))
    shorter, near = length < answer.info["length"][:, None], length.isfinite() & (error < verdict.TOLERABLE)
    best = (length + price).where(shorter | near, torch.inf).argmin(-1, keepdim=True)
    # A crowded answer leaves too little misfit to vouch for it against any rival that is near.
    unrefuted, found = near & verdict.is_crowded(answer)[:, None], shorter.any(-1)
    return found | unrefuted.any(-1), torch.maximum(error.gather(-1, best)[:, 0] * found, (error * unrefuted).amax(-1))


def _tested(task: Task, fit: Tensor, count: Tensor | int) -> _Finding:
    """The better of the two models. Fitting ``count`` entries correlates even white noise, by about as much."""
    misfit = task.batch.y - fit
    growth, correlation = _growth(misfit, fit), _correlation(by_snapshot(misfit, task.problem.snapshots))
    saving = correlation.saving - task.problem.parts * count
    fields = zip(correlation._replace(saving=saving), growth, strict=True)
    return _Finding(*(first.where(saving > growth.saving, second) for first, second in fields))


def _growth(misfit: Tensor, fit: Tensor) -> _Finding:
    """Savage's rank test of whether |misfit| grows with |fit|. Outliers do not sway it."""
    m, sizes, levels = misfit.shape[-1], misfit.abs(), fit.abs()
    scores = -(-torch.arange(1, m + 1, dtype=sizes.dtype, device=sizes.device) / (m + 1)).log1p()
    scores = (scores - scores.mean()) / nonzero(scores.std(correction=0))
    # Ties, such as zeros, are broken in opposite orders, so that they do not count as agreement.
    agreement = (scores[score.ranks(-sizes)] * scores[score.ranks(-levels.flip(-1)).flip(-1)]).sum(-1)
    excess = math.sqrt(m) * norm(sizes / nonzero(norm(sizes)) * (levels / nonzero(norm(levels))))[:, 0]
    return _Finding(agreement.relu().square() / m - _SIGNIFICANT, excess, torch.zeros_like(excess))


def _correlation(misfit: Tensor) -> _Finding:
    """An autoregression of the best order for ``(batch, snapshots, m)``, by Burg's method."""
    count, parts = misfit.shape[1:].numel(), 2 if misfit.is_complex() else 1
    forward = backward = misfit / nonzero(misfit.abs().amax((1, 2), keepdim=True))
    best = misfit.real.new_full((len(misfit),), -_SIGNIFICANT)
    saving, lags = best + math.log(count), min(_ORDER, misfit.shape[-1] // _ORDER)
    polynomial, order = misfit.new_ones(len(misfit), 1), torch.zeros_like(best)
    for lag in range(1, lags + 1):
        forward, backward = forward[..., 1:], backward[..., :-1]
        energy = (squared(forward) + squared(backward)).sum((1, 2), keepdim=True)
        reflection = 2 * (forward * backward.conj()).sum((1, 2), keepdim=True) / nonzero(energy)
        forward, backward = forward - reflection * backward, backward - reflection.conj() * forward
        polynomial = torch.nn.functional.pad(polynomial, (0, 1))
        polynomial = polynomial - reflection[:, 0] * polynomial.flip(-1).conj()
        left = (1 - squared(reflection[:, 0, 0])).clamp(min=1e-6)
        saving = saving - parts * (count * left.log() + math.log(count))
        best, order = best.maximum(saving), order.masked_fill(saving > best, lag)
    spectrum = 1 / squared(torch.fft.fft(polynomial, _ORDER**2)).clamp(min=1e-12)
    return _Finding(best, (spectrum.amax(-1) / spectrum.mean(-1)).sqrt(), order * parts / 2)
