"""What `auto` learns about A before it solves anything."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.subsets.regression import Regression, by_snapshot, single_of
from torchcs.algorithms.convex import active_set
from torchcs.base.numerics import eps, median, nonzero, peak
from torchcs.core.batch import Batch
from torchcs.core.options import PerSignal
from torchcs.core.result import Result, assemble, with_info
from torchcs.operators import Compose, Dense, Identity, Operator
from torchcs.strategies.joint import Snapshots

_WORTH_STORING = 2**21  # entries up to which factorising an operator beats conjugate gradients
_SAME = 16  # rounding units by which two copies of a row may differ
_SMALL = 2**26  # min(m, n)²·n, up to which a step of SBL on all columns takes about 5 ms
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

    @property
    def suits_lasso(self) -> bool:
        """Whether nothing else can search, or the problem is large enough to be worth compiling the kernel for."""
        if self.problem.A is None:
            return True
        plain = self.batch.unobserved().replace(A=self.problem.A)
        return self.large and self.problem.snapshots == 1 and active_set.obstacle(plain) is None


def on_informative_rows(solve: Callable[[Batch], Result], batch: Batch) -> Result:
    """Solve without the rows that are zero or repeated in both A and y. They would pass for proof of no noise."""
    (A, count), kept, result = single_of(batch.A), _informative(batch), None
    if bool(kept.all()):
        return solve(_written_out(batch, A))
    left = torch.arange(len(batch), device=kept.device)
    while len(left):
        same = (kept[left] == kept[left[0]]).all(-1)
        rows, entries, part = kept[left[0]].nonzero()[:, 0], kept[left[0]].repeat_interleave(count), left[same]
        chosen = batch.select(part)
        answer = solve(_written_out(chosen.replace(y=chosen.y[:, entries]), _rows_of(single_of(chosen.A)[0], rows)))
        outliers = entries.new_zeros(len(part), len(entries)).masked_scatter(entries, answer.info["outliers"])
        result, left = assemble(result, len(batch), part, with_info(answer, outliers=outliers)), left[~same]
    assert result is not None
    return result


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


def _rows_of(A: Operator, rows: Tensor) -> Operator:
    if isinstance(A, Dense) or A.batch_shape:
        return Dense(A.to_dense()[..., rows, :])
    return Compose(Identity(A.shape[0], rows, dtype=A.dtype, device=A.device), A)


def _written_out(batch: Batch, A: Operator) -> Batch:
    """The batch with this operator for each snapshot, as a matrix if that is small and gives it exact solves."""
    if not (A.solves_exactly or A.batch_shape) and A.shape[0] * max(A.shape) <= _WORTH_STORING:
        A = A._derived("written out", lambda A: Dense(A.to_dense()))
    return batch.replace(A=Snapshots(A, batch.A.count) if isinstance(batch.A, Snapshots) else A)
