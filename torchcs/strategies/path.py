"""The answers along a falling λ, each from the one before."""

from typing import Any

import torch
from torch import Tensor

from torchcs.base.numerics import logspace, nonzero, peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer
from torchcs.core.problem.standard_form import centred_for
from torchcs.core.problem.weights import penalty_of
from torchcs.core.result import Result, Status, map_rows, with_info
from torchcs.operators import Operator
from torchcs.strategies.grid import Values, check_option, checked_values, grid_values

_POINTS = 50
_WIDE_DECADES, _TALL_DECADES = 2, 3  # below the first λ; with n > m, the fit is soon exact


class Path(BaseSolver):
    """Solves with each value of λ. Every field of the result has a dimension for those after that of the batch.

    Args:
        solver: Takes ``lam`` and a warm start.
        values: In any order, as for `Grid`. By default 50, evenly spaced in the logarithm, from the least λ at which
            all penalised coefficients vanish.
    """

    def __init__(self, solver: BaseSolver, values: Values | None = None) -> None:
        super().__init__()
        check_option(solver, "lam")
        self.solver, self.values = solver, None if values is None else checked_values("lam", values)

    def run(self, batch: Batch, bar: object = None) -> Result:
        if batch.observer is not None and batch.observer.wants_steps:
            raise ValueError("A path has no history and takes no callback. Use recover for one of its points.")
        return super().run(batch, bar)

    def footprint(self, A: Operator) -> int:
        return max(A.shape) // 8  # the solver makes its own chunks

    def solve(self, batch: Batch) -> Result:
        if self.values is not None:
            values = grid_values(self.values, centred_for(self.solver, batch).batch)
        else:
            m, n = batch.A.shape
            values = self._largest(batch) * logspace(0, -(_WIDE_DECADES if m < n else _TALL_DECADES), _POINTS, batch.y)
        return with_info(along_path(self.solver, batch, values), lam=values)

    def _largest(self, batch: Batch) -> Tensor:
        penalty: Any = penalty_of(self.solver)
        losses = {part.data_loss for part in self.modules() if isinstance(part, Layer)}
        if not (hasattr(penalty, "lam_for") and "squared" in losses and "absolute" not in losses):
            raise ValueError("This method's λ has no usual range. Give its values as lam.")
        centred, step = centred_for(self.solver, batch), 1 / nonzero(batch.A.column_energy())
        penalty = batch.weighted(penalty)
        largest = peak(penalty.levels(batch.A.adjoint(centred.batch.y)))
        return penalty.lam_for(step * largest, step)


def along_path(solver: BaseSolver, batch: Batch, values: Tensor) -> Result:
    """The results for ``(batch, count)`` values of λ, in their order, with ``(batch, count, ...)`` in each field."""
    ordered, order = values.sort(descending=True, stable=True)
    points, batch = [], batch.unobserved().replace(on_path=True)
    for lam in ordered.split(1, -1):
        points.append(point := solver.run(batch.with_options(lam=lam)))
        batch = batch.replace(x0=point.x.detach().masked_fill((point.status == Status.DIVERGED)[:, None], 0))
    rows, places = torch.arange(len(batch), device=values.device)[:, None], order.argsort()
    return map_rows(lambda *fields: torch.stack(fields, 1)[rows, places], *points)
