"""Least squares on the support."""

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchcs.base.numerics import eps, in_double
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.recipe import Solve
from torchcs.core.methods.registry import RECIPES
from torchcs.core.result import Result, Status
from torchcs.operators import Dense, Operator
from torchcs.operators.columns import (
    bounded_least_squares,
    chosen_columns,
    combine,
    least_squares,
)
from torchcs.operators.krylov import pseudo_inverse
from torchcs.operators.scaled import WRITTEN_OUT, ScaledColumns
from torchcs.penalties import L1
from torchcs.penalties.bounds import bound_for
from torchcs.strategies.warm_start import WarmStart


class Refit(BaseSolver):
    """Solve, then fit each answer's non-zeros by least squares, which removes the bias of shrinkage.

    The fit is the best one that meets the solver's ``nonnegative`` and ``bounds``. It is found directly, in double
    precision, unless the support's columns are too many to write out.

    Examples:
        >>> from torchcs import make_solver
        >>> Refit(make_solver("fista", lam=1.0, bounds=(None, 2.5)))(torch.eye(3), torch.tensor([3.0, 0.5, -2.0])).x
        tensor([ 2.5000,  0.0000, -2.0000])
    """

    treats_signals_apart = True

    def __init__(self, solver: BaseSolver) -> None:
        super().__init__()
        self.solver = solver

    def solve(self, batch: Batch) -> Result:
        if batch.terms.total is not None:
            raise ValueError("Refit cannot honour total: least squares on the support would change the sum.")
        result = self.solver.run(batch)
        A, box = batch.A, _box(self.solver, result.x)
        slots = int(torch.count_nonzero(result.x, -1).max()) if len(batch) else 0
        if not slots:
            return result
        entries = slots * (A.shape[0] if isinstance(A, Dense) else max(A.shape))
        if entries > WRITTEN_OUT:
            return self._iterative(batch, result, box)
        groups = torch.arange(len(batch), device=batch.y.device).split(WRITTEN_OUT // entries)
        fits = [_direct(A.select(rows), batch.y[rows], result.x[rows], slots, box) for rows in groups]
        return dataclasses.replace(result, x=torch.cat(fits))

    def _iterative(self, batch: Batch, result: Result, box: Tensor | None) -> Result:
        if box is None:
            return dataclasses.replace(result, x=refit(batch.A, batch.y, result.x))
        weights = torch.ones_like(result.x.real).masked_fill(result.x == 0, torch.inf)
        constraint = {"nonnegative": True} if result.x.is_complex() else {"bounds": box}
        descent = RECIPES["fista"](lam=0.0, weights=weights, **constraint).solver(Solve(grad="unroll"))
        places = torch.arange(len(batch), device=batch.y.device)
        fit = descent.solve(Batch(batch.A, batch.y, result.x, places, (len(batch),)))
        return dataclasses.replace(
            result, x=fit.x, status=torch.where(result.status == Status.CONVERGED, fit.status, result.status)
        )


def refit(A: Operator, y: Tensor, x: Tensor, support: Tensor | None = None, steps: int = 50) -> Tensor:
    """The least-squares fit on a support, by default that of x, by conjugate gradients from x."""
    support = x != 0 if support is None else support
    with torch.no_grad():
        norms = A.column_norms()
        scales = support / torch.where(norms > 0, norms, 1)  # equal column norms make the steps converge faster
    x = x * support
    return x + scales * pseudo_inverse(ScaledColumns(A, scales, steps), y - A(x))


def _direct(A: Operator, y: Tensor, x: Tensor, slots: int, box: Tensor | None) -> Tensor:
    indices, used, columns = chosen_columns(A, x != 0, slots)
    values, exact, rounding = in_double(x.gather(-1, indices)), in_double(y), 4 * eps(y)
    if box is None:
        values = values + used * least_squares(columns, exact - combine(values, columns), rounding)
    else:
        if y.is_complex():  # x is real, so the real and imaginary parts are separate measurements
            columns, exact = (torch.cat([part.real, part.imag], -1) for part in (columns, exact))
        lower, upper = in_double(box)[:, indices].masked_fill(~used, 0)
        values = bounded_least_squares(columns, exact, values.real.clamp(lower, upper), lower, upper, rounding)
    return torch.zeros_like(x).scatter(-1, indices, values.to(x.dtype))


def _box(solver: nn.Module, x: Tensor) -> Tensor | None:
    """The solver's lower and upper bounds as ``(2, n)``, if it has any."""
    infinity = x.real.new_full(x.shape[-1:], torch.inf)
    lower, upper = unbounded = -infinity, infinity
    for part in _answering(solver):
        if getattr(part, "nonnegative", False) is True:
            lower = lower.clamp(min=0)
        if isinstance(part, L1):
            lower = lower if part.lower is None else lower.clamp(min=bound_for(part.lower, x))
            upper = upper if part.upper is None else upper.clamp(max=bound_for(part.upper, x))
    return None if lower is unbounded[0] and upper is unbounded[1] else torch.stack([lower, upper])


def _answering(module: nn.Module) -> Iterator[nn.Module]:
    """The modules that give the answer. A warm start's constraints do not bind it."""
    yield module
    for child in [module.second] if isinstance(module, WarmStart) else module.children():
        yield from _answering(child)
