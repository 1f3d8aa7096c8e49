"""ADMM while it is quick, a proof of its answers, and Newton's method for the signals that remain."""

import copy
import dataclasses
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchcs.algorithms.convex.lasso_problem import LassoTerms, optimality
from torchcs.base.numerics import has_double
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer
from torchcs.core.result import Result, Status, put_rows, total_iterations, with_info
from torchcs.core.solver import Solver
from torchcs.operators.dual import full_dual
from torchcs.operators.scaled import can_write_out, with_exact_solves
from torchcs.operators.snapshots import single_of

_LEAST_ADMM, _MOST_ADMM = 300, 2500  # iterations before Newton's method takes over; round choices
_SLACK = 50  # a gap is first order in the dual point's error, and so this far above a step's size at equal accuracy


class Exact(Solver):
    """A `Solver` for a convex problem, whose ``converged`` rests on a dual point that is checked against A itself.

    Its layer reports that point as ``"dual"``. ``max_iter`` counts the iterations of ADMM and of Newton's method
    together. On an operator too large to write out, ADMM runs alone, and its own optimality conditions decide.
    """

    def solve(self, batch: Batch) -> Result:
        batch = self.prepared(batch)
        if not self.can_finish(batch):
            result = self.proven(super().solve(batch), batch, self)
            return with_info(result, total_iterations=result.iterations)
        admm, size = copy.copy(self), min(single_of(batch.A)[0].shape)
        # A Newton solve costs about as much as 2·min(m, n) iterations, so neither can waste more than the other takes.
        admm.max_iter = min(self.max_iter, max(_LEAST_ADMM, min(2 * size, _MOST_ADMM)))
        result = self.proven(Solver.solve(admm, batch), batch, self)
        return self.finished(result, batch)

    def prepared(self, batch: Batch) -> Batch:
        """The batch as every stage is to see it. A small operator without exact solves gets them as a matrix."""
        return batch.replace(A=with_exact_solves(batch.A))

    def can_finish(self, batch: Batch) -> bool:
        """Whether Newton's method can take over. Apple's GPUs lack its double precision."""
        return can_write_out(batch.A) and has_double(batch.y.device)

    def proven(self, result: Result, batch: Batch, solver: Solver) -> Result:
        """The result of ``solver``, in which a signal stays converged only if its dual point proves that."""
        info = {key: value for key, value in result.info.items() if key != "dual"}
        if not (len(batch) and self.has_dual(result, batch)):
            return dataclasses.replace(result, info=info)
        with torch.no_grad():
            A, x = batch.A.detach(), result.x
            residual = batch.y - A(x)
            v = full_dual(A, result.info["dual"], residual) if "dual" in result.info else residual
            gap = optimality(A, batch.y, x, residual, v, *self.problem(batch))
        doubtful = result.converged & ~(gap <= _SLACK * solver._tolerance(batch.y.dtype))
        status, residual = result.status.masked_fill(doubtful, Status.MAX_ITER), gap.where(doubtful, result.residual)
        return dataclasses.replace(result, status=status, residual=residual, info=info)

    def has_dual(self, result: Result, batch: Batch) -> bool:
        """Whether there is a dual point to check. One that is not reported is the residual."""
        return "dual" in result.info

    def newton(self, layer: Layer[Any]) -> Solver:
        """The solver for a Newton layer. It is made for each call, since it owns nothing that a user would store."""
        return Solver(layer, tol=self.tol, max_iter=min(self.max_iter, layer.max_iter))

    @abstractmethod
    def problem(self, batch: Batch) -> tuple[LassoTerms, Tensor | None]:
        """The penalty's terms, and the bound on the residual if there is one."""

    @abstractmethod
    def finished(self, result: Result, batch: Batch) -> Result:
        """The result, with Newton's answers for the signals that have not converged."""


def hand_over(result: Result, solver: BaseSolver, batch: Batch, max_iter: int, warm: bool = False) -> Result:
    """Run another solver on the signals that have not converged, with what is left of ``max_iter`` for each."""
    spent = total_iterations(result)
    left = (max_iter if batch.allowance is None else batch.allowance) - spent
    if batch.observer is not None and batch.observer.latest is not None:  # a callback counts the batch's iterations
        left = left.clamp(max=max_iter - batch.observer.latest.iteration)
    rows = ((result.status != Status.CONVERGED) & (result.status != Status.INFEASIBLE) & (left > 0)).nonzero()[:, 0]
    if len(rows):
        second = solver.run(batch.replace(x0=result.x.detach() if warm else batch.x0, allowance=left).select(rows))
        result, spent = put_rows(result, rows, second), spent.index_add(0, rows, total_iterations(second))
    return with_info(result, total_iterations=spent)
