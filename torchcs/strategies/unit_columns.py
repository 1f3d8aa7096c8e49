"""Solving with columns of equal norm."""

import dataclasses

import torch
from torch import Tensor

from torchcs.base.numerics import nonzero, norm, peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.result import Result, with_info
from torchcs.operators import Operator
from torchcs.operators.scaled import unit_columns
from torchcs.operators.snapshots import single_of

_CERTAIN, _VISIBLE = 7.0, 4.0  # in standard deviations of the noise


class UnitColumns(BaseSolver):
    """Run message passing with each column of A scaled to norm 1, and scale the answer back.

    An operator with orthogonal rows is left alone, because scaling its columns would cost it its exact solves.
    """

    def __init__(self, solver: BaseSolver) -> None:
        super().__init__()
        self.solver = solver

    def footprint(self, A: Operator) -> int:
        return self.solver.footprint(A)

    def solve(self, batch: Batch) -> Result:
        scaled, norms = with_unit_columns(batch)
        return in_user_units(self.solver.run(scaled), norms)


def with_unit_columns(batch: Batch) -> tuple[Batch, Tensor]:
    """The batch in the unknowns ``norms·x``, and those ``(batch, n)`` norms."""
    shape = len(batch), batch.A.shape[1]
    if single_of(batch.A)[0].row_energy is not None:
        return batch, batch.y.real.new_ones(()).expand(shape)
    A, norms = unit_columns(batch.A)
    norms = norms.expand(shape)

    def unscaled(rows: Tensor, x: Tensor, residual: Tensor) -> tuple[Tensor, ...]:
        return rows, x / norms[torch.searchsorted(batch.rows, rows)], residual

    return batch.replace(A=A, x0=None if batch.x0 is None else batch.x0 * norms).watched_as(unscaled), norms


def in_user_units(result: Result, norms: Tensor) -> Result:
    """Scale back an answer with its ``expected_error``, and clear the entries whose columns are too weak to tell.

    Such a column would not show even the largest certain entry above the noise. Its estimate is only noise, magnified.
    """
    x, noise = result.x / norms, result.info["noise_std"][:, None]
    with torch.no_grad():
        certain = result.x.abs() >= torch.minimum(_CERTAIN * noise, peak(result.x))
        seen = certain | (norms * peak(x * certain) >= _VISIBLE * noise) | (norms >= 0.1 * peak(norms))
        errors = result.info["expected_error"][:, None] * norm(result.x) / nonzero(norm(x * seen)) / norms
        error = torch.where(x.any(-1), errors.clamp(max=1).square().mean(-1).sqrt(), result.info["expected_error"])
    result = dataclasses.replace(result, x=x.masked_fill(~seen, 0))
    return with_info(result, support=result.info["support"] & seen, expected_error=error)
