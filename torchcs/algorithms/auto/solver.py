"""A cheap candidate for every signal, and others for as long as there is doubt."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.algorithms.auto import lasso, score, verdict, whiteness
from torchcs.algorithms.auto.prepare import Task, on_informative_rows
from torchcs.algorithms.auto.ridge import ridge
from torchcs.algorithms.bayesian.sbl.methods import RestartedSBL
from torchcs.algorithms.bayesian.subsets.selection import Selection
from torchcs.algorithms.bayesian.subsets.stepwise import stepwise
from torchcs.base.numerics import column, in_double, norm
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.recipe import Solve
from torchcs.core.options import Option, PerSignal
from torchcs.core.result import Result, Status, status_like, take_rows, total_iterations, with_info
from torchcs.strategies.unit_columns import UnitColumns

CANDIDATES = ("vamp", "robust-vamp", "lasso", "sbl", "clustered-vamp", "madmm-r", "ridge")
_REPORTED = ("method", "support", "outliers", "noise_std", "expected_error", "white_noise", "total_iterations")
_FINDINGS = ("exact", "posterior", "backed", "incomplete", "impulsive", "spiky")  # false unless a candidate says so
_TALL = 10  # rows for each column, from which message passing finds outliers however alike the columns are
_FINAL_STEPS = 100  # of conjugate gradients, for an answer with exact zeros


class Auto(BaseSolver):
    """Try the `CANDIDATES` in turn on the signals that are in doubt, keep the best score, and give a verdict.

    Args:
        solvers: The iterative candidates, by name. The first has the warm start, and ``"lasso"`` must take ``lam``.
        sbl: The search, for matrices that can be stored. It holds the user's ``noise_std``.
        sparsity: The most non-zeros.
        alphabet: The values of x.
        nonnegative: Whether x ≥ 0.
        exact_zeros: Return the fit on the support in place of a posterior mean.
    """

    def __init__(
        self,
        solvers: dict[str, BaseSolver],
        sbl: RestartedSBL,
        sparsity: Option,
        alphabet: tuple[float, ...] | None,
        nonnegative: bool,
        exact_zeros: bool,
    ) -> None:
        super().__init__()
        self.solvers: Any = torch.nn.ModuleDict(solvers)
        self.sbl, self.given = sbl, PerSignal(sparsity=sparsity)
        self.alphabet, self.nonnegative, self.exact_zeros = alphabet, nonnegative, exact_zeros

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 pickled its hints in a module ``judge``, and had another search."""
        super().__setstate__(state)
        if (hints := self._modules.pop("judge", None)) is not None:
            old: Any = self._modules.pop("search")
            solve = Solve(max_iter=old.solver.max_iter, grad=old.solver.grad, check_finite=old.solver.strict)
            vars(self).update(alphabet=hints.alphabet, nonnegative=hints.nonnegative)
            self.sbl, self.given = RestartedSBL(solve, noise_std=hints.given.noise_std), old.given  # type: ignore

    def solve(self, batch: Batch) -> Result:
        if batch.counts and "noise_std" not in batch.given(self.sbl.given):
            # Rows without counts have no noise, and would pull an estimate far below that of the others.
            batch = batch.with_options(noise_std=column(1.0, batch.y))
        return on_informative_rows(self._select, batch)

    def present(self, result: Result) -> Result:
        return with_info(result, method=np.array(CANDIDATES)[result.info["method"].cpu().numpy(), ...])

    def _select(self, batch: Batch) -> Result:
        task, selection = Task.of(batch, self.sbl.given, self.nonnegative), Selection(_nothing(batch))
        best = selection.best
        for name in CANDIDATES:
            if len(rows := self._wanted(name, task, best).nonzero()[:, 0]):
                part, earlier = task.select(rows), take_rows(best, rows)
                answer = verdict.wary_of_outliers(self._scored(name, part, self._run(name, part, earlier)))
                error = answer.info["expected_error"].maximum(score.undetermined(part, answer))
                answer = with_info(answer, expected_error=error)
                selection.offer(rows, answer, verdict.may_replace(answer, take_rows(selection.best, rows)))
                best = selection.result()
        result = verdict.with_verdict(task, self._within_hints(task, self._checked(task, selection.result())))
        return dataclasses.replace(result, info={name: result.info[name] for name in _REPORTED})

    def _wanted(self, name: str, task: Task, best: Result) -> Tensor:
        """The signals on which this candidate is worth its cost."""
        stored, doubt, rough = task.problem.A is not None, verdict.in_doubt(best), verdict.is_rough(best)
        searched, room = task.coherent & stored, task.holds(best.info["outliers"].sum(-1))
        # The search sets measurements aside one by one, and a tall A can have thousands.
        tall = task.problem.shape[0] >= _TALL * task.problem.shape[1]
        # On a large matrix, message passing would fail only after a costly factorisation.
        affordable = ~(searched & task.large) | verdict.is_crowded(best) | ~best.converged
        if name == next(iter(self.solvers)):
            return ~(searched & task.large)
        wanted = {
            "robust-vamp": (~searched | tall) & (rough | best.info["impulsive"]) & ~best.info["spiky"],
            "lasso": doubt & room & task.suits_lasso,
            "sbl": stored & room & (doubt | best.info["incomplete"]),
            # An alphabet leaves the columns their norms, and a symbol on a weak one can be missed with no sign of it.
            "clustered-vamp": affordable & (rough | (~best.info["exact"] & (self.alphabet is not None))),
            "madmm-r": rough,
            "ridge": affordable & (rough | verdict.could_be_luck(best)) & (self.alphabet is None),
        }
        available = name in wanted and name in (*self.solvers, "sbl", "ridge")
        return wanted[name] & task.batch.y.any(-1) if available else torch.zeros_like(doubt)

    def _run(self, name: str, task: Task, best: Result) -> Result:
        outliers = "robust-vamp" in self.solvers
        batch = task.batch if name == next(iter(self.solvers)) else task.batch.unobserved()
        task = task._replace(batch=batch)
        if name == "sbl":
            first = stepwise(task.problem, score.sizes_of(task, best), self.sbl.max_moves, outliers)
            confirmed = verdict.confirms(first, best) & ~task.coherent
            answer = self.sbl.search(task.problem, first, confirmed, outliers, not task.large)
            return with_info(answer, length=answer.info["length"] - 1)  # if it ties, it knows more of the rivals
        if name == "lasso" and task.problem.A is not None:
            return lasso.exact_path(task, best, outliers, self.sbl.max_iter)
        if name == "lasso":
            return lasso.by_gradient(task, best, self.solvers[name])
        if name == "ridge":
            return ridge(batch, task.problem)
        if name == "robust-vamp" and "vamp" in self.solvers:
            batch = batch.replace(x0=best.x)
        return (self.solvers[name] if self.alphabet is not None else UnitColumns(self.solvers[name])).run(batch)

    def _scored(self, name: str, task: Task, answer: Result) -> Result:
        """The answer with its length and its `_FINDINGS`."""
        info = dict.fromkeys(_FINDINGS, torch.zeros_like(task.coherent))
        info |= {"method": torch.full_like(answer.status, CANDIDATES.index(name))}
        info |= {"total_iterations": total_iterations(answer)}
        if "length" not in answer.info:
            answer = with_info(answer, outliers=score.credible_outliers(task, answer))
        elif self.alphabet is None:
            return dataclasses.replace(answer, info=info | answer.info)
        fit = score.fitted(task, answer) if self.alphabet is None else score.rounded(task, answer, self.alphabet)
        fit = dataclasses.replace(fit, info=info | fit.info | score.left_over(task, fit))
        if self.alphabet is None and name != "lasso" and task.problem.snapshots == 1:
            if task.batch.counts:  # large entries have more noise, which message passing's one variance averages away
                answer = with_info(
                    answer, expected_error=fit.info["expected_error"].maximum(answer.info["expected_error"])
                )
            return verdict.checked_posterior(answer, fit, ~task.coherent)
        error = torch.maximum(fit.info["expected_error"], answer.info.get("expected_error", 0 * fit.residual))
        backed = ~(fit.info["incomplete"] | task.coherent) & (self.alphabet is not None)
        info = fit.info | {"expected_error": torch.hypot(error, verdict.distance(answer, fit)), "backed": backed}
        return dataclasses.replace(answer, x=fit.x, info=info)

    def _checked(self, task: Task, best: Result) -> Result:
        """Entries from an alphabet cannot follow the noise, that of counts is known, and a few rows cannot show it."""
        if (
            self.alphabet is None
            and not task.batch.counts
            and len(best.x)
            and task.problem.shape[0] >= whiteness.FEWEST
        ):
            return whiteness.checked(task, best)
        return with_info(best, white_noise=torch.ones_like(task.coherent))

    def _within_hints(self, task: Task, best: Result) -> Result:
        """The answers within the hints, with exact zeros where they were asked for or y has no noise."""
        x, given, problem = best.x, task.batch.given(self.given), task.problem
        most = given.column("sparsity", x) if "sparsity" in given else None
        fits = (best.info["support"].sum(-1) <= task.batch.A.shape[0]) | (most is not None)
        if self.alphabet is None and len(rows := (fits & (best.info["exact"] | self.exact_zeros)).nonzero()[:, 0]):
            fit = score.fitted(
                task.select(rows), take_rows(best, rows), most if most is None else most[rows], _FINAL_STEPS
            )
            x = x.index_copy(0, rows, fit.x)
        elif self.alphabet is not None and most is not None:
            x = x * (score.ranks(problem.sizes(x) / problem.norms) < most).repeat_interleave(problem.snapshots, -1)
        result = dataclasses.replace(best, x=(x.real.relu().to(x.dtype) if self.nonnegative else x) + 0)  # −0 + 0 is 0
        error = torch.hypot(best.info["expected_error"], verdict.distance(result, best)).clamp(max=1)
        if "noise_std" in (known := task.batch.given(self.sbl.given)):
            result = with_info(result, noise_std=known.column("noise_std", x)[:, 0])
        return with_info(result, support=best.info["support"] & (result.x != 0), expected_error=error)


def _nothing(batch: Batch) -> Result:
    """The answer before any candidate: the warm start, or zero."""
    x, status = 0 * batch.A.adjoint(batch.y), status_like(Status.CONVERGED, batch.y)
    x, size = x if batch.x0 is None else x + batch.x0, norm(batch.y.detach())[:, 0]
    info = dict.fromkeys(_FINDINGS, status > 0) | {"method": 0 * status, "support": x != 0}
    info |= {"outliers": torch.zeros_like(batch.y, dtype=torch.bool), "noise_std": size, "expected_error": size.sign()}
    return Result(x, status, 0 * status, 0 * size, info | {"length": in_double(torch.full_like(size, torch.inf))})


class Retired(torch.nn.Module):
    """Stands in for the parts of version 0.1's solver while it is unpickled."""
