"""The one score: the length of the description of y by an answer's support, whichever method found it."""

import dataclasses
import math

import torch
from torch import Tensor

from torchcs.algorithms.auto.prepare import Task
from torchcs.algorithms.bayesian.subsets.moves import Neighbourhood
from torchcs.algorithms.bayesian.subsets.regression import by_snapshot
from torchcs.algorithms.bayesian.subsets.score import Fit, as_result, detection_threshold, fit_subset, most_in
from torchcs.base.alphabets import nearest
from torchcs.base.numerics import in_double, median, nonzero, norm, peak, squared
from torchcs.core.result import Result, with_info
from torchcs.operators import Operator
from torchcs.operators.products import times
from torchcs.strategies.refit import refit

_OUTLYING = 4.0  # times the median misfit, or 2.7σ; a model of outliers also takes in plain noise below that
_SPIKE = 0.9  # the share of a unit column in one row from which it can stand for an outlier there; a round choice
_CLEARLY = 2.0  # times the detection threshold; at 1, a sixth of easy signals would be searched in vain
_HEAVY = 4.0  # standard errors of the kurtosis, which Gaussian noise exceeds in under one signal in a hundred
_CHUNK = 2**20  # entries of the products of the supports with A that are held at a time
_STEPS = 15  # of conjugate gradients, from an answer that is already close


@torch.no_grad()
def credible_outliers(task: Task, answer: Result) -> Tensor:
    """The outliers that stand out, unless A has spikes of its own or the other rows are too few to contradict one."""
    A, y = task.batch.A, task.batch.y
    if "outliers" not in answer.info:
        return torch.zeros_like(y, dtype=torch.bool)
    misfit = (y - A(answer.x)).abs()
    outliers = answer.info["outliers"] & (misfit > _OUTLYING * median(misfit))
    return outliers & ~_has_spike(task, misfit) & (2 * answer.info["support"].sum(-1, keepdim=True) <= A.shape[0])


@torch.no_grad()
def sizes_of(task: Task, answer: Result) -> Tensor:
    """``(batch, n + m)``: the magnitudes of an answer on its support, for unit columns, and those of its outliers."""
    outliers = (task.batch.y - task.batch.A(answer.x)).abs() * answer.info["outliers"]
    outliers = in_double(by_snapshot(outliers, task.problem.snapshots).amax(1))
    return torch.cat([task.problem.sizes(answer.x * answer.info["support"]), outliers], -1)


def fitted(task: Task, answer: Result, most: Tensor | None = None, steps: int = _STEPS) -> Result:
    """Least squares on an answer's inliers and its support, or on as many of its largest entries as are allowed."""
    batch, problem, (m, n), sizes = task.batch, task.problem, task.problem.shape, sizes_of(task, answer)
    subset, room = sizes > 0, m - sizes[:, n:].count_nonzero(-1)[:, None]
    most = room if most is None else most.minimum(room)
    if bool((subset[:, :n].sum(-1, keepdim=True) > most).any()):
        subset[:, :n] &= ranks(problem.sizes(answer.x * answer.info["support"]) / problem.norms) < most
    if problem.A is not None and bool(task.holds(answer.info["outliers"].sum(-1)).all()):
        footprint = m * most_in(subset)
        return problem.in_chunks(lambda part, subset: as_result(part, fit_subset(part, subset)[0]), subset, footprint)

    support, outliers = subset.repeat_interleave(problem.snapshots, -1).split(batch.A.shape[::-1], -1)
    A = _Inliers(batch.A, ~outliers)
    x = refit(A, batch.y * ~outliers, answer.x, support, steps)
    # The spread is that of columns in general position. Whether they are shows when x is recovered with other signs.
    spread = m / (m - subset.sum(-1, keepdim=True)).clamp(min=1).to(sizes.dtype)
    with torch.no_grad():
        signs = torch.randint(2, x.shape[-1:], generator=torch.Generator().manual_seed(0), device="cpu")
        trial = x * (2 * signs.to(x.device) - 1)
        lost = problem.sizes(refit(A, A(trial), 0 * trial, support, 2 * _STEPS) - trial).square()
    return as_result(problem, _as_fit(task, x, subset, spread), lost)


def rounded(task: Task, answer: Result, alphabet: tuple[float, ...]) -> Result:
    """An answer on the alphabet, whose values are named and not fitted."""
    problem, x = task.problem, nearest(answer.x, alphabet)
    outliers = sizes_of(task, with_info(answer, support=False)) > 0
    misfit = as_result(problem, _as_fit(task, x, outliers, torch.ones_like(problem.known_noise)))
    places, values = (part.count_nonzero(-1).to(problem.norms.dtype) for part in (problem.sizes(x), x))
    length = problem.places_length(places, 0 * places) + 2 * values * math.log(sum(map(bool, alphabet)))
    info = {"support": x != 0, "length": misfit.info["length"] + length, "expected_error": 0 * misfit.residual}
    return with_info(dataclasses.replace(misfit, x=x + 0 * answer.x), **info)  # the 0 keeps the answer in the graph


@torch.no_grad()
def left_over(task: Task, fit: Result) -> dict[str, Tensor]:
    """Whether the misfit holds a column (``incomplete``), has heavy tails (``impulsive``), or peaks at a spike of A."""
    A, problem, inexact = task.batch.A, task.problem, ~fit.info["exact"]
    misfit = (task.batch.y - A(fit.x)) * ~fit.info["outliers"]
    misfit = misfit / nonzero(norm(misfit))
    k = (fit.info["support"].sum(-1, keepdim=True) // problem.snapshots).to(problem.norms.dtype)
    shares = squared(by_snapshot(A.adjoint(misfit), problem.snapshots)).sum(1) / problem.norms.square()
    incomplete = problem.shape[0] * peak(shares) > _CLEARLY * detection_threshold(problem, k)
    count, (kurtosis, variance) = misfit.shape[-1], (2, 4) if misfit.is_complex() else (3, 24)
    impulsive = count * norm(squared(misfit)).square() > kurtosis + _HEAVY * math.sqrt(variance / count)
    findings = {"incomplete": incomplete, "impulsive": impulsive, "spiky": _has_spike(task, misfit.abs())}
    return {name: found[:, 0] & inexact for name, found in findings.items()}


@torch.no_grad()
def undetermined(task: Task, answer: Result) -> Tensor:
    """The relative size of the entries that other columns could replace, however small the noise is.

    That takes twins, which a search in noise weighs as rivals, or columns that lie in few rows, as in pooled tests.
    There only the rows that the support reaches count: half as many entries among more columns prove nothing.
    """
    problem, (m, n), error = task.problem, task.problem.shape, torch.zeros_like(answer.residual)
    if problem.A is None:
        return error
    support = answer.info["support"][:, :: problem.snapshots]
    reached = problem.A(support * problem.norms.to(problem.A.dtype)) != 0
    wanted = (~reached.all(-1) | (task.coherent & answer.info["exact"])) & (support.sum(-1) < m) & support.any(-1)
    if not len(places := wanted.nonzero()[:, 0]):
        return error
    for rows in places.split(max(1, _CHUNK // (most_in(support) * (m + n)))):
        part, count = problem.select(rows), reached[rows].sum(-1, keepdim=True)
        assert part.A is not None
        beyond, within = (
            times(mask.to(part.norms), squared(part.A.matrix)) for mask in (~reached[rows], reached[rows])
        )
        others = ((beyond == 0) & (within > 0)).sum(-1, keepdim=True)
        crowded = (2 * support[rows].sum(-1, keepdim=True) > count) & (others > count) & (count < m)
        replaceable = Neighbourhood(part, torch.nn.functional.pad(support[rows], (0, m))).replaceable() | crowded
        sizes = part.sizes(answer.x[rows]) / part.norms
        error[rows] = (norm(sizes * replaceable) / nonzero(norm(sizes)))[:, 0].to(error.dtype)
    return error


def ranks(sizes: Tensor) -> Tensor:
    """0 for the largest entry of each row, 1 for the next, and so on."""
    order = sizes.argsort(descending=True, stable=True)
    places = torch.arange(order.shape[-1], device=order.device)
    return order.scatter(-1, order, places.expand_as(order))


def _has_spike(task: Task, sizes: Tensor) -> Tensor:
    """Whether a column of A could stand for an outlier in the row with the largest size."""
    row = torch.zeros_like(task.batch.y).scatter(-1, sizes.argmax(-1, keepdim=True), 1)
    return peak(task.batch.A.adjoint(row) / nonzero(task.batch.A.column_norms())) > _SPIKE


def _as_fit(task: Task, x: Tensor, subset: Tensor, spread: Tensor) -> Fit:
    """x as a fit with a slot for each column of [A, I]."""
    problem, n, count = task.problem, task.problem.shape[1], task.problem.snapshots
    misfit, outliers = in_double(by_snapshot(task.batch.y - task.batch.A(x), count)).detach(), subset[:, None, n:]
    values = torch.cat([by_snapshot(x, count) * problem.norms[:, None], misfit * outliers], -1)
    indices = torch.arange(subset.shape[1], device=x.device).expand_as(subset)
    return Fit(indices, subset, values, spread.expand(subset.shape), misfit * ~outliers, 0 * spread)


class _Inliers(Operator):
    """A with some rows set to zero, and others for each signal."""

    def __init__(self, A: Operator, kept: Tensor) -> None:
        super().__init__(A.shape, A.dtype, A.device)
        self.A, self.kept = A, kept.to(A.dtype)

    def __call__(self, x: Tensor) -> Tensor:
        return self.kept * self.A(x)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.A.adjoint(self.kept * r)

    def column_norms(self) -> Tensor:
        return self.A.column_norms()
