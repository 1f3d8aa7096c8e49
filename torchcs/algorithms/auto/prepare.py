"""What `auto` learns about A before it solves anything."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.subsets.regression import Regression, by_snapshot
from torchcs.algorithms.convex import active_set
from torchcs.base.numerics import eps, median, nonzero, peak
from torchcs.core.batch import Batch
from torchcs.core.options import PerSignal
from torchcs.core.problem.masks import in_parts, on_observed_rows
from torchcs.core.problem.terms import Terms
from torchcs.core.result import Result
from torchcs.operators.scaled import with_exact_solves
from torchcs.operators.snapshots import single_of

_SAME = 16  # rounding units by which two copies of a row may differ
_SMALL = 2**26  # min(m, n)²·n, up to which a step of SBL on all columns takes about 5 ms
_MOST_SET_ASIDE = 2**22  # entries of the outliers' columns: 32 MB, of which a move makes several copies
_PROBES = 4  # the columns most like y whose correlations are looked at
_COHERENT = (0.5, 0.8)  # sparse random matrices stay below the first, and those of 20 rows below the second


class Task(NamedTuple):
    """Some signals, as the iterative methods and as the search see them.

    Attributes:
        batch: In the user's units.
        problem: With unit columns, in double precision.
        coherent: For each signal, whether a column that is like y has a near twin.
    """

    batch: Batch
    problem: Regression
    coherent: Tensor

    @classmethod
    def of(cls, batch: Batch, options: PerSignal, nonnegative: bool) -> "Task":
        """The task of a batch."""
        return cls(batch, Regression.of(batch, options, nonnegative), _is_coherent(batch))

    def select(self, rows: Tensor) -> "Task":
        """These rows, which must be in order."""
        if len(rows) == len(self.batch):
            return self
        return Task(self.batch.select(rows), self.problem.select(rows), self.coherent[rows])

    @property
    def large(self) -> bool:
        """Whether SBL on all columns would be slow."""
        return min(self.problem.shape) ** 2 * self.problem.shape[1] > _SMALL

    def holds(self, outliers: Tensor) -> Tensor:
        """Whether the search can afford this many outliers, each of which takes a column of m entries."""
        return outliers * self.problem.shape[0] <= _MOST_SET_ASIDE * self.problem.snapshots

    @property
    def suits_lasso(self) -> bool:
        """Whether nothing else can search, or the problem is large enough to be worth compiling the kernel for."""
        if self.problem.A is None:
            return True
        plain = self.batch.unobserved().replace(A=self.problem.A)
        return self.large and self.problem.snapshots == 1 and not any(active_set.obstacles(plain).values())


def on_informative_rows(solve: Callable[[Batch], Result], batch: Batch) -> Result:
    """Solve without the rows that are zero or repeated in both A and y. They would pass for proof of no noise."""
    kept = _informative(batch)

    def run(_: None, part: Batch) -> Result:
        return solve(part.replace(A=with_exact_solves(part.A)))

    if bool(kept.all()):
        return run(None, batch)
    observed = kept.repeat_interleave(single_of(batch.A)[1], -1)
    kinds = kept.cpu().unique(dim=0, return_inverse=True)[1].to(kept.device)
    parts = [(kinds == kind).nonzero()[:, 0] for kind in range(int(kinds.max()) + 1)]
    return in_parts(
        lambda part: on_observed_rows(run, None, part), batch.replace(terms=Terms(observed=observed)), parts
    )


@torch.no_grad()
def _is_coherent(batch: Batch) -> Tensor:
    """Whether a correlation between columns is thrice what chance gives. Message passing then misplaces entries."""
    A, norms, (m, n) = batch.A, nonzero(batch.A.column_norms()), single_of(batch.A)[0].shape
    probes = (A.adjoint(batch.y) / norms).abs().topk(min(_PROBES, n)).indices

    def has_twin(index: Tensor) -> Tensor:
        overlaps = (A.adjoint(A(batch.y.new_zeros(len(index), A.shape[1]).scatter(-1, index, 1))) / norms).abs()
        overlaps = overlaps.scatter(-1, index, 0) / nonzero(overlaps.gather(-1, index))
        bound = median(overlaps) + 3 * math.sqrt(2 * math.log(n) / m)  # a mean that all columns share does no harm
        return peak(overlaps) > bound.clamp(*_COHERENT)

    if not A.batch_shape and A.shape[1] <= probes.numel():  # it is a property of the column, so ask once for each
        coherent = has_twin(torch.arange(A.shape[1], device=probes.device)[:, None])[probes, 0]
    else:
        coherent = torch.cat([has_twin(index) for index in probes.split(1, -1)], -1)
    return coherent.any(-1) & batch.y.any(-1)


@torch.no_grad()
def _informative(batch: Batch) -> Tensor:
    """``(batch, m)``. Rows are told apart by two products with A, so that it need not be stored."""
    (A, count), n = single_of(batch.A), batch.A.shape[1]
    generator, y = torch.Generator().manual_seed(0), by_snapshot(batch.y, count).abs()
    probes = torch.randn(2, 1, A.shape[1], 1, generator=generator, dtype=A.dtype, device="cpu").to(A.device)
    signals = len(batch) if A.batch_shape else 1
    images = [batch.A(probe.expand(signals, -1, count).reshape(signals, n)) for probe in probes]
    marks = torch.cat([by_snapshot(image, count).abs() for image in images], 1)
    live = marks.any(1) | y.any(1)

    def repeats(v: Tensor) -> Tensor:
        v = v.gather(-1, order[:, None].expand_as(v))
        return ((v[..., 1:] - v[..., :-1]).abs() <= _SAME * eps(v) * v[..., 1:]).all(1)

    order = marks[:, 0].argsort(stable=True)
    twins = repeats(marks) & marks.any(1).gather(-1, order)[:, 1:]
    if bool(twins.any()):  # if any two twins disagree, each has noise of its own, and all are kept
        copies = twins & (repeats(y) | ~twins).all(-1, keepdim=True)
        live = live & ~torch.zeros_like(live).scatter(-1, order.expand_as(live)[:, 1:], copies)
    return live | ~live.any(-1, keepdim=True)
