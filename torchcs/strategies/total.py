"""The solver that a method with ``total`` is wrapped in."""

import dataclasses

import torch
from torch import Tensor

from torchcs.base.numerics import as_real, decomposed, eps, nonzero, peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.defaults import default_lam
from torchcs.core.options import PerSignal
from torchcs.core.problem.weights import penalty_of
from torchcs.core.result import Result, Status, put_rows, total_iterations, with_info
from torchcs.operators import Dense, Operator
from torchcs.operators.products import times
from torchcs.penalties import L1

_WEIGHT = 1e3  # of the sum's row, over the longest column: a round leaves at most 1/weight² of the sum's error
_ROUNDS, _ROUNDING_UNITS = 6, 16


class Total(BaseSolver):
    """Holds Σx at ``total``, for an exact solver of ½‖Ax − y‖² + P(x), by the method of multipliers.

    The sum becomes one more, heavy measurement, whose value each round moves by the error that is left. With a known
    sum, the mean column can be taken out of A and y, which leaves far less alike the spectra that it usually holds.
    """

    def __init__(self, solver: BaseSolver) -> None:
        super().__init__()
        self.solver = solver

    def footprint(self, A: Operator) -> int:
        return max(A.shape) // 8  # the rounds work on at most n + 1 rows, and make their own chunks

    def solve(self, batch: Batch) -> Result:
        if batch.y.is_complex():
            raise ValueError("total needs a real x, but A or y is complex. Add real=True.")
        penalty, total = batch.weighted(penalty_of(self.solver)), batch.terms.total.expand(len(batch))[:, None]  # type: ignore[type-var]
        assert isinstance(penalty, L1)
        lower, upper = _limits(penalty, batch, total)
        if not ("lam" in batch.options or any("lam" in part for part in self.modules() if type(part) is PerSignal)):
            batch = batch.with_options(lam=default_lam(batch.A, batch.y, penalty))
        A, basis, mean, weight = batch.A._derived("with the sum", _with_the_sum)
        y = batch.y - total * mean if basis is None else times(batch.y, basis) - total * mean

        def solved(shift: Tensor, x0: Tensor | None, rows: Tensor | None = None) -> Result:
            whole = batch.without("total").replace(A=A, y=torch.cat([y, weight * (total + shift)], -1), x0=x0)
            return self.solver.run(whole if rows is None else whole.select(rows).unobserved())

        shift = torch.zeros_like(total)
        result = solved(shift, batch.x0)
        spent = total_iterations(result)
        for done in range(1, _ROUNDS + 1):
            x = result.x.detach()
            error = total.detach() - x.sum(-1, keepdim=True)
            off = (error.abs() > _ROUNDING_UNITS * eps(x) * x.abs().sum(-1, keepdim=True))[:, 0] & result.converged
            if done == _ROUNDS or not len(rows := off.nonzero()[:, 0]):
                break
            again = solved(shift := shift + error, x, rows)
            result, spent = put_rows(result, rows, again), spent.index_add(0, rows, total_iterations(again))
        # What rounding leaves goes to the entries that are free to move.
        room = x.abs().minimum(torch.where(error > 0, upper - x, x - lower))
        x = result.x + (room * (error / nonzero(room.sum(-1, keepdim=True))).clamp(-1, 1))
        off = off & (error.abs() > eps(x) ** 0.5 * x.detach().abs().sum(-1, keepdim=True))[:, 0]
        result = dataclasses.replace(result, x=x, status=result.status.masked_fill(off, Status.MAX_ITER))
        return with_info(result, total_iterations=spent)


def _with_the_sum(A: Operator) -> tuple[Operator, Tensor | None, Tensor, Tensor]:
    """The centred matrix with the sum's row; the basis to which a tall one is reduced; the mean; the row's weight."""
    matrix, basis = A.to_dense(), None
    mean = matrix.mean(-1)
    matrix = matrix - mean[..., None]
    if A.shape[0] > A.shape[1] and not matrix.requires_grad:
        basis, matrix = decomposed(torch.linalg.qr, matrix)
        mean = times(mean, basis)
    weight = _WEIGHT * nonzero(peak(torch.linalg.vector_norm(matrix.detach(), dim=-2)))
    return Dense(torch.cat([matrix, weight[..., None].expand_as(matrix[..., :1, :])], -2)), basis, mean, weight


@torch.no_grad()
def _limits(penalty: L1, batch: Batch, total: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest value of each entry, if the total lies between their sums."""
    infinity = batch.y.new_full((1, batch.A.shape[1]), torch.inf)
    if penalty.weights is not None:
        infinity = infinity.expand_as(torch.atleast_2d(as_real(penalty.weights, infinity)))
    lower, upper = penalty.feasible(-infinity), penalty.feasible(infinity)
    least, most, slack = (
        lower.sum(-1, keepdim=True),
        upper.sum(-1, keepdim=True),
        _ROUNDING_UNITS * eps(total) * total.abs(),
    )
    if bool((outside := ((total + slack < least) | (total - slack > most))[:, 0]).any()):
        found, low, high = (float(value.expand_as(total)[outside][0]) for value in (total, least, most))
        raise ValueError(
            f"No x has total={found:g}: within its bounds, signs and weights, Σx lies from {low:g} to {high:g}."
        )
    return lower, upper
