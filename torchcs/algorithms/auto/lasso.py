"""The Lasso as a candidate, for matrices that are too large for SBL.

λ is twice the noise level, which other candidates find even where they misplace the entries. It is at most a tenth of
the λ at which x vanishes.
"""

import dataclasses

import torch
from torch import Tensor

from torchcs.algorithms.auto.prepare import Task
from torchcs.algorithms.auto.score import sizes_of
from torchcs.algorithms.bayesian.subsets.selection import Selection
from torchcs.algorithms.bayesian.subsets.stepwise import stepwise
from torchcs.algorithms.convex.lasso import LassoRecipe
from torchcs.base.numerics import peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.recipe import Solve
from torchcs.core.result import Result, take_rows, with_info

_LEVELS = 6  # of λ; on pulses without noise, each takes the misfit down about tenfold
_MOVES = 8  # after each, which find a baseline and gross outliers; adding every spike that way would be slow


def exact_path(task: Task, best: Result, outliers: bool, max_iter: int | None) -> Result:
    """The exact Lasso and a few stepwise moves, in turn, for as long as that halves the noise level."""
    solver, moves = (
        LassoRecipe(nonnegative=task.problem.nonnegative).solver(Solve(max_iter=max_iter)),
        min(_MOVES, max_iter or _MOVES),
    )
    selection = Selection(stepwise(task.problem, sizes_of(task, best), moves, outliers))
    rows = (~selection.best.info["exact"]).nonzero()[:, 0]
    for _ in range(_LEVELS):
        if not len(rows):
            break
        part, best = task.select(rows), take_rows(selection.best, rows)
        with torch.no_grad():
            A = part.problem.A
            assert A is not None
            batch = _cleaned(part.batch, best)
            batch = batch.replace(A=A.detach(), y=batch.y.to(A.dtype))
            x = solver.run(batch.with_options(lam=_lam(batch, best.info["noise_std"][:, None]))).x
        answer = stepwise(part.problem, torch.cat([x.abs(), best.info["sizes"][:, A.shape[1] :]], -1), moves, outliers)
        selection.offer(rows, answer)
        rows = rows[(2 * answer.info["noise_std"] < best.info["noise_std"]) & ~answer.info["exact"]]
    return selection.result()


@torch.no_grad()
def by_gradient(task: Task, best: Result, solver: BaseSolver) -> Result:
    """For an operator that cannot be stored. The support leaves out the entries that are hardly above the threshold."""
    batch, energy = _cleaned(task.batch, best), task.batch.A.column_energy()
    lam = _lam(batch, best.info["noise_std"][:, None] * energy.sqrt())
    lam = lam.maximum(1e-3 * peak(batch.A.adjoint(batch.y)))  # a first-order method would not get any further
    answer = solver.run(batch.with_options(lam=lam))
    answer = dataclasses.replace(answer, info={})
    return with_info(answer, support=answer.x.abs() * energy > 2 * lam, outliers=best.info["outliers"])


def _cleaned(batch: Batch, best: Result) -> Batch:
    return batch.replace(y=torch.where(best.info["outliers"], batch.A(best.x), batch.y), x0=None)


def _lam(batch: Batch, noise_std: Tensor) -> Tensor:
    return (2 * noise_std).nan_to_num(0.0).minimum(0.1 * peak(batch.A.adjoint(batch.y)))
