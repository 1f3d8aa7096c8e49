"""Total variation in one dimension, which is the Lasso on the increments of x."""

import copy
import dataclasses

import torch

from torchcs.algorithms.convex.newton import NewtonLasso
from torchcs.algorithms.pictures.tv_layer import TotalVariation
from torchcs.base.numerics import has_double
from torchcs.core.batch import Batch
from torchcs.core.result import Result, put_rows, take_rows
from torchcs.core.solver import Solver
from torchcs.operators import Dense
from torchcs.operators.scaled import can_write_out
from torchcs.penalties import L1

_NEWTON_STEPS = 200  # kept back from max_iter; it takes some fifty


class FinishedVariation(Solver):
    """ADMM, and then Newton's method for the signals that it leaves.

    Behind a smoothing A, such as an integral, ADMM takes thousands of iterations to move a jump by one place.
    """

    layer: TotalVariation

    def solve(self, batch: Batch) -> Result:
        if not self._can_finish(batch):
            return super().solve(batch)
        admm = copy.copy(self)
        admm.max_iter -= _NEWTON_STEPS
        result = Solver.solve(admm, batch)
        if not len(rows := (~result.converged).nonzero()[:, 0]):
            return result
        first, left = take_rows(result, rows), batch.select(rows)
        steps = Dense(left.A.to_dense().flip(-1).cumsum(-1).flip(-1))
        weights = torch.arange(steps.shape[1], device=rows.device).sign().to(first.residual.dtype)  # the level is free
        newton = Solver(NewtonLasso(L1(weights=weights), lam=1.0), max_iter=_NEWTON_STEPS)
        lam = first.info["lam"][:, None] / self.layer.spacing[0]
        second = newton.run(left.replace(A=steps, x0=None, options={"lam": lam}))
        second = dataclasses.replace(
            second, x=second.x.cumsum(-1), iterations=first.iterations + second.iterations, info=first.info
        )
        wins = second.converged.nonzero()[:, 0]
        return put_rows(result, rows[wins], take_rows(second, wins))

    def _can_finish(self, batch: Batch) -> bool:
        plain = len(self.layer.shape or [0]) == 1 and not (self.layer.nonnegative or self.differentiable)
        watched = batch.allowance is not None or (batch.observer is not None and batch.observer.wants_steps)
        affordable = self.max_iter > 5 * _NEWTON_STEPS and can_write_out(batch.A) and has_double(batch.y.device)
        return plain and affordable and not watched
