"""The one verdict: what backs an answer, what error to expect of it, and whether it can be trusted."""

import dataclasses
import math

import torch
from torch import Tensor

from torchcs.algorithms.auto.prepare import Task
from torchcs.algorithms.bayesian.subsets.score import detection_threshold
from torchcs.base.numerics import nonzero, relative, running_sums
from torchcs.core.result import Result, Status, with_info

TOLERABLE = 0.3  # the expected error from which an answer is unreliable
_ROUGH = 0.15  # and from which every candidate is tried; Gaussian problems at 20 dB stay below it
# A signal with structure, such as a recording or a picture, has a few large measurements too. So an answer that stays
# rough after it has set measurements aside pays this much more for each.
_SET_ASIDE = 20.0


def distance(answer: Result, other: Result) -> Tensor:
    """Between two answers, relative to the second."""
    return relative(answer.x - other.x, other.x).detach()[:, 0]


def is_crowded(answer: Result) -> Tensor:
    """Whether there are non-zeros for over half of the measurements, so that another support may fit as well."""
    return (2 * answer.info["support"].sum(-1) > answer.info["outliers"].shape[-1]) & ~answer.info["exact"]


def could_be_luck(answer: Result) -> Tensor:
    """Whether the support and the outliers are so many that a search could have found them in a dense signal."""
    return 3 * (answer.info["support"].sum(-1) + answer.info["outliers"].sum(-1)) > answer.info["outliers"].shape[-1]


def is_rough(answer: Result) -> Tensor:
    """Whether the answer may have missed the signal's structure altogether."""
    return is_crowded(answer) | ~(answer.info["expected_error"] < _ROUGH)


def in_doubt(answer: Result) -> Tensor:
    """Whether nothing but a small misfit speaks for the answer."""
    return is_rough(answer) | ~(answer.info["exact"] | answer.info["backed"])


def checked_posterior(answer: Result, fit: Result, trusted: Tensor) -> Result:
    """Message passing's answer, with the length and the findings of the fit on its support.

    The posterior mean is backed if it is ``trusted`` and least squares agrees with it, up to the entries that are too
    faint to call. A search fits its support to the noise, and so must then gain 2, and ½ for each non-zero, to win.
    Otherwise the fit itself wins. A misfit with heavy tails forfeits that credit, which assumes Gaussian noise.
    """
    exact, apart, of_fit = fit.info["exact"], distance(answer, fit), fit.info["expected_error"]
    backed = trusted & answer.converged & (apart <= torch.hypot(of_fit / 2, 2 * fit.info["unseen"]))
    count, outliers = (fit.info[name].sum(-1).to(fit.info["length"].dtype) for name in ("support", "outliers"))
    credit = torch.where(backed, 2 + count / 2, -1) * ~fit.info["impulsive"]
    # These outliers have a learned prior and no column to stand for them. So they are spared the ln m of a flat prior,
    # and their places are named among m rows and not m + n.
    m, n = fit.info["outliers"].shape[-1], fit.x.shape[-1]
    credit = credit + trusted * outliers * math.log((m + n) ** 2 / m)
    error = torch.hypot(answer.info["expected_error"], apart * ~backed)
    error = error.maximum(of_fit.where(is_crowded(fit), of_fit / 2))  # it overlooks an ill-conditioned support
    return with_info(
        dataclasses.replace(answer, x=torch.where(exact[:, None], fit.x, answer.x), info=fit.info),
        length=fit.info["length"] - credit,
        noise_std=answer.info["noise_std"],
        expected_error=of_fit.where(exact, error),
        posterior=answer.converged & ~exact,
        backed=backed,
    )


def wary_of_outliers(answer: Result) -> Result:
    """The answer, with a longer description if its outliers have not made it precise."""
    count = answer.info["outliers"].sum(-1) * ~(answer.info["expected_error"] < _ROUGH)
    return with_info(answer, length=answer.info["length"] + _SET_ASIDE * count.to(answer.info["length"].dtype))


def confirms(answer: Result, earlier: Result) -> Tensor:
    """Whether a search has ended where an unlike candidate did, to within twice the small error that it expects."""
    return (distance(answer, earlier) < 2 * answer.info["expected_error"]) & ~is_rough(answer)


def _only_prunes(answer: Result, best: Result) -> Tensor:
    """Whether a fit only takes some entries of a backed posterior mean for noise, as it may a compressible tail."""
    kept, found = answer.info["support"], best.info["support"]
    within = (found & ~kept).any(-1) & ~(kept & ~found).any(-1)
    return best.info["posterior"] & best.info["backed"] & within & (answer.info["noise_std"] > best.info["noise_std"])


def may_replace(answer: Result, best: Result) -> Tensor:
    """A posterior mean allows for the entries that cannot be told apart, so a rougher or a pruned fit is no gain."""
    error = torch.maximum(best.info["expected_error"], distance(answer, best) / 2).clamp(min=_ROUGH)
    pruned = _only_prunes(answer, best) & ~(answer.info["posterior"] | answer.info["exact"])
    return ~best.info["posterior"] | ((answer.info["expected_error"] < error) & ~pruned)


def with_verdict(task: Task, answer: Result) -> Result:
    """An exact fit has converged, however its support was found, and too large an expected error is unreliable.

    What weak columns may hide does not count against the answer, because no other could reveal it.
    """
    status, error = answer.status.masked_fill(answer.info["exact"], Status.CONVERGED), answer.info["expected_error"]
    answer = with_info(answer, expected_error=error.maximum(_hidden(task, answer)))
    tolerable = torch.where(answer.info["white_noise"], TOLERABLE, _ROUGH)  # other noise is known less well
    return dataclasses.replace(answer, status=status.masked_fill(~(error < tolerable), Status.UNRELIABLE))


@torch.no_grad()
def _hidden(task: Task, answer: Result) -> Tensor:
    """The error from non-zeros like those that were found, on columns that are too weak to lift them over the noise."""
    problem, noise = task.problem, answer.info["noise_std"][:, None]
    support, norms = (v[..., :: problem.snapshots] for v in (answer.info["support"], task.batch.A.column_norms()))
    sizes = (problem.sizes(answer.x) / problem.norms * support).sort().values
    faint = detection_threshold(problem, support.sum(-1, keepdim=True).to(sizes.dtype)).sqrt() * noise / problem.norms
    below = torch.nn.functional.pad(running_sums(sizes.square()), (1, 0))
    missed = below.gather(-1, torch.searchsorted(sizes, faint.contiguous())) * (~support & (norms > 0))
    return (missed.mean(-1) / nonzero(below[:, -1])).sqrt().to(noise.dtype)
