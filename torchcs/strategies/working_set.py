"""Solving on a few columns of a sparse or very wide A, and checking the others with one product."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcs.base.numerics import column, eps, nonzero
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.defaults import default_lam
from torchcs.core.options import PerSignal
from torchcs.core.problem.inputs import modules_in
from torchcs.core.problem.weights import for_rows, penalty_of
from torchcs.core.result import Result, assemble, total_iterations, with_info
from torchcs.core.views import load_as_part, view, with_parts
from torchcs.operators import Dense, Operator, Sparse
from torchcs.operators.scaled import WRITTEN_OUT, can_write_out
from torchcs.operators.snapshots import Snapshots, like_snapshots, single_of
from torchcs.penalties import Group, Shrinkage

_WIDE, _NARROWEST = 16, 4097  # n/m and n from which a dense A pays; below, a Gram matrix or shared factors are sooner
_FIRST_SIZE = 128  # columns; fewer would save less than a round costs
_PATIENCE = 4  # rounds after which every set doubles, so that neither ties nor rounding can make a signal cycle


class WorkingSet(BaseSolver):
    """Runs ``solver`` on each signal's support and on the columns that correlate most with its residual.

    It ends once no other column could lower the objective, so a convex answer is that of the whole problem, and any
    other is one of its stationary points. On other matrices, and for a history, the solver gets all columns.

    Args:
        solver: For ½‖Ax − y‖² + P_λ(x), with the option ``lam`` and a penalty that has a ``prox``.
        start: Gives the first x, unless there is one. A non-convex penalty needs it, or its first columns would fit y
            so well that the right ones never enter.
    """

    def __init__(self, solver: BaseSolver, start: BaseSolver | None = None) -> None:
        super().__init__()
        self.start, self.solver = start, solver

    @property
    def layer(self) -> nn.Module:
        """That of the solver, which the method was before it had a working set."""
        return self.solver.layer  # type: ignore[return-value]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        load_as_part(self, "solver", state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def run(self, batch: Batch, bar: Any = None) -> Result:
        return super().run(batch, bar) if _pays(batch) else self.solver.run(batch, bar)

    def footprint(self, A: Operator) -> int:
        return max(A.shape) // 8  # signals share the passes over A, which cost more than their own tensors

    def solve(self, batch: Batch) -> Result:
        if self.start is not None and batch.x0 is None:
            batch = batch.replace(x0=self.start.run(batch.unobserved()).x)
        problem = _Problem.of(self.solver, batch).with_defaults()
        batch = problem.batch
        x = batch.y.new_zeros(len(batch), batch.A.shape[1]) if batch.x0 is None else batch.x0.clone()
        residual = batch.y.clone() if batch.x0 is None else _misfit(batch.A, x, batch.y)
        tried, spent = torch.zeros_like(x, dtype=torch.bool), torch.zeros_like(batch.rows)
        result, rows = None, batch.rows
        for rounds in itertools.count():
            penalty = for_rows(problem.penalty, rows)
            correlation = batch.A.select(rows).adjoint(residual[rows])
            priority = penalty.levels(correlation)
            if rounds:
                left = (_violates(penalty, correlation, batch.options["lam"][rows]) & ~tried[rows]).any(-1)
                rows, priority = rows[left], priority[left]
            if not len(rows):
                break
            support = x[rows] != 0
            priority, least = priority.masked_fill(support, torch.inf), _FIRST_SIZE << max(0, rounds - _PATIENCE)
            for part, size in _parts(batch.A, penalty, support, least):
                places = rows[part]
                few, columns = problem.select(places).on_columns(priority[part], size)
                found, residual[places] = few.solved(
                    x[places].gather(-1, columns) if rounds or batch.x0 is not None else None
                )
                x[places], tried[places] = 0, False
                x[places[:, None], columns], tried[places[:, None], columns] = found.x, True
                spent[places] += total_iterations(found)
                result = assemble(result, len(batch), places, dataclasses.replace(found, x=found.x[:, :0]))
            assert result is not None
            if not len(rows := rows[result.converged[rows]]):
                break
        assert result is not None
        return with_info(dataclasses.replace(result, x=x), total_iterations=spent)


def _pays(batch: Batch) -> bool:
    """It looks at A alone, so that a non-convex answer does not depend on the size of its batch."""
    A, _ = single_of(batch.A)
    m, n = A.shape
    suits = not can_write_out(A) if type(A) is Sparse else type(A) is Dense and n >= max(_WIDE * m, _NARROWEST)
    return suits and len(batch) > 0 and not (batch.observer and batch.observer.wants_steps)


def _misfit(A: Operator, x: Tensor, y: Tensor) -> Tensor:
    """y − Ax. A sparse matrix that is stored by columns would have to be sorted by rows for a whole product."""
    if not isinstance(A, Sparse) or len(x) > 1:
        return A.misfit(x, y)
    columns, rows, values = A._entries_of(used := x.any(0).nonzero()[:, 0])
    return y.index_add(-1, rows, x[:, used[columns]] * values, alpha=-1)


def _violates(penalty: Any, correlation: Tensor, lam: Tensor) -> Tensor:
    """Where a proximal gradient step would leave zero. A short step tests only the penalty's slope there."""
    step = eps(lam)
    return penalty.prox(step * correlation, lam, step) != 0


def _parts(A: Operator, penalty: Any, support: Tensor, least: int) -> Iterator[tuple[Tensor, int]]:
    """Signals that can be solved side by side, and their number of columns: a power of 2 with room beside the support.

    Labels and bounds cannot differ within a batch, so with those each signal is solved alone.
    """
    (m, n), count = A.shape, single_of(A)[1]
    alone = isinstance(penalty, Group) or _bounds(penalty)
    powers = (2.0 * support.sum(-1) / count).clamp(min=least).log2().ceil().cpu()
    for power in powers.unique().tolist():
        size = min(count << int(power), n)
        for part in (powers == power).nonzero()[:, 0].split(1 if alone else max(1, WRITTEN_OUT // (m * size))):
            yield part.to(support.device), size


class _Problem(NamedTuple):
    """A solver and a batch that stand alone: the solver's options have these rows, and its penalties these columns."""

    solver: BaseSolver
    batch: Batch
    penalty: Any
    varies: bool  # whether the solver holds anything that follows rows or columns
    reached: Tensor | None = None  # the rows of y that A has, if not all

    @classmethod
    def of(cls, solver: BaseSolver, batch: Batch) -> "_Problem":
        varies = any(map(_varies, modules_in(solver)))
        return cls(solver, batch.unobserved(), penalty_of(solver), varies).select(None)

    def select(self, rows: Tensor | None) -> "_Problem":
        solver, batch, penalty = self.solver, self.batch if rows is None else self.batch.select(rows), self.penalty
        if self.varies:
            solver = batch.weighted(
                with_parts(solver, PerSignal, lambda given: given.taken(batch.shape, batch.rows, {}))
            )
            penalty = penalty_of(solver)
        batch = batch.replace(rows=torch.arange(len(batch), device=batch.y.device), shape=(len(batch),))
        return self._replace(solver=solver, batch=batch, penalty=penalty)

    def with_defaults(self) -> "_Problem":
        """With the options whose defaults depend on all columns."""
        A, y, options = self.batch.A, self.batch.y, dict(self.batch.options)
        if "lam" not in options:
            given = next(part for part in modules_in(self.solver) if type(part) is PerSignal)
            options["lam"] = given.column("lam", y) if "lam" in given else column(default_lam(A, y, self.penalty), y)
        if not self.penalty.convex:
            options["column_energy"] = nonzero(column(A.column_energy(), y))
        return self._replace(batch=self.batch.replace(options=options))

    def on_columns(self, priority: Tensor, size: int) -> tuple["_Problem", Tensor]:
        """The problem on the ``size`` columns of the highest priority, or on whole groups of about so many."""
        penalty, whole, (single, count) = self.penalty, self.batch.A, single_of(self.batch.A)
        if isinstance(penalty, Group):
            ranks = penalty._sums(priority) / penalty._sums(torch.ones_like(priority))
            chosen = ranks.topk(-(-size * ranks.shape[-1] // whole.shape[1]), sorted=False).indices.sort().values
            columns = penalty._spread(torch.zeros_like(ranks).scatter(-1, chosen, 1))[0].nonzero().T
        else:
            ranks = priority
            chosen = columns = priority.topk(size, sorted=False).indices.sort().values

        def restricted(part: Any) -> Any:
            if isinstance(part, Group):
                labels = (
                    None
                    if part.labels is None
                    else torch.searchsorted(chosen[0], part.labels.to(chosen.device)[columns[0]])
                )
                return view(part, labels=labels, count=chosen.shape[-1], _modules={"penalty": restricted(part.penalty)})
            changes = {name: bound[chosen[0].to(bound.device)] for name, bound in _bounds(part).items()}
            if part.weights is not None:
                changes["weights"] = part._weights_for(ranks).expand_as(ranks).gather(-1, chosen)
            return view(part, **changes)

        solver = with_parts(self.solver, Shrinkage | Group, restricted) if self.varies else self.solver  # type: ignore[arg-type]
        A, reached = (
            (single, None) if columns.shape[-1] == whole.shape[1] else _columns_of(single, columns[:, ::count] // count)
        )
        if reached is not None and isinstance(whole, Snapshots):
            reached = whole.members(reached)
        return self._replace(
            solver=solver, batch=self.batch.replace(A=like_snapshots(A, whole)), reached=reached
        ), columns

    def solved(self, x0: Tensor | None) -> tuple[Result, Tensor]:
        """The answer, and its residual in all rows."""
        batch, y = self.batch, self.batch.y
        kept = y if self.reached is None else y[:, self.reached]
        result = self.solver.run(batch.replace(y=kept, x0=x0))
        residual = batch.A.misfit(result.x, kept)
        return result, residual if self.reached is None else y.index_copy(-1, self.reached, residual)


def _varies(part: Any) -> bool:
    if type(part) is PerSignal:
        return part.varies
    weighted = Shrinkage in type(part).__mro__ and (part.weights is not None or part._per_signal() or _bounds(part))
    return bool(weighted) or type(part) is Group


def _bounds(penalty: Any) -> dict[str, Tensor]:
    """Those with an entry for each coefficient."""
    bounds = {name: getattr(penalty, name, None) for name in ("lower", "upper")}
    return {name: bound for name, bound in bounds.items() if bound is not None and bound.ndim}


def _columns_of(A: Operator, columns: Tensor) -> tuple[Operator, Tensor | None]:
    """Each signal's columns as an operator, and the rows that are left if a sparse one has no entries in the others."""
    if isinstance(A, Sparse) and len(columns) == 1:
        return A._on_columns(columns[0])
    if isinstance(A, Dense) and not A.batch_shape:  # its `columns` would first transpose all of it
        return Dense(A.matrix.T[columns[0] if len(columns) == 1 else columns].mT), None
    return Dense(A.columns(columns.expand(*A.batch_shape or columns.shape[:1], -1)).mT), None
