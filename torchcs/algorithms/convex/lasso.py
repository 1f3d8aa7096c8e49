"""``lasso``: the order in which the kernel, ADMM and Newton's method take a batch, and the network."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchcs.algorithms.admm.balanced import Balanced
from torchcs.algorithms.admm.rule import ADMMState
from torchcs.algorithms.admm.step import GeneralADMM
from torchcs.algorithms.convex import active_set
from torchcs.algorithms.convex.exact import Exact, hand_over
from torchcs.algorithms.convex.joint_lasso import NewtonGroupLasso, NewtonJointLasso
from torchcs.algorithms.convex.lasso_gradient import with_lasso_gradient
from torchcs.algorithms.convex.lasso_problem import LassoTerms
from torchcs.algorithms.convex.matched_admm import MatchedADMM, MatchedADMMState
from torchcs.algorithms.convex.newton import NewtonLasso
from torchcs.algorithms.convex.proximal_gradient import ProximalGradient
from torchcs.algorithms.convex.textbook_admm import TextbookADMM
from torchcs.base.numerics import column
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.compiled.backend import Backend, check_backend, use_kernel
from torchcs.core.defaults import default_lam
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.result import Result, count_statuses, with_info
from torchcs.core.solver import Solver
from torchcs.operators import Operator
from torchcs.operators.dual import ridge_dual
from torchcs.operators.scaled import WRITTEN_OUT, can_write_out
from torchcs.operators.snapshots import Snapshots
from torchcs.penalties import L1
from torchcs.penalties.norms import is_elastic
from torchcs.strategies.working_set import WorkingSet

_MOST_FISTA = 3000  # iterations, which cost as much as a hundred of ADMM's with the default conjugate gradients


class Lasso(BaseSolver):
    """The quickest way that suits the batch, then ``sure`` for the signals that it leaves.

    Args:
        quick: ADMM with matched steps, for the tensor path.
        sure: Solves any Lasso.
        backend: Whether the compiled active-set method goes first.
    """

    def __init__(self, quick: Solver, sure: "ExactLasso", backend: Backend) -> None:
        super().__init__()
        self.quick, self.sure, self.backend = quick, sure, check_backend(backend)

    def runs_kernel(self, batch: Batch) -> bool:
        pays = not is_elastic(self.sure.layer.penalty) or active_set.is_faster(batch, self._terms(batch))
        return use_kernel(self.backend, active_set.obstacles(batch), pays)

    def solve(self, batch: Batch) -> Result:
        return self._by_kernel(batch) if self.runs_kernel(batch) else self._by_layers(self.sure.prepared(batch))

    def _terms(self, batch: Batch) -> LassoTerms:
        layer = batch.bind(self.sure.layer)
        return LassoTerms.of(layer.penalty, _lam(layer, batch), batch.A)

    def _by_kernel(self, batch: Batch) -> Result:
        result = active_set.active_set(batch, self._terms(batch), self.sure.max_iter)
        if any(count_statuses(result.status)[1:]):
            return self.sure.finished(result, self.sure.prepared(batch))
        return with_info(result, total_iterations=result.iterations)

    def _by_gradient(self, batch: Batch) -> Result:
        """A step of FISTA takes two products with A, where one of ADMM by conjugate gradients takes dozens."""
        layer, steps = (
            ProximalGradient(self.sure.layer.penalty, lam=1.0, accelerate=True),
            (self.sure.max_iter + 1) // 2,
        )
        return Solver(layer, tol=self.sure.tol, max_iter=min(steps, _MOST_FISTA)).run(batch)

    def _by_layers(self, batch: Batch) -> Result:
        sure, first = self.sure, batch
        if not (batch.A.solves_exactly or "rho" in batch.options):
            return hand_over(self._by_gradient(batch), sure, batch, sure.max_iter, warm=True)
        if batch.x0 is not None or "rho" in batch.options:
            return sure.solve(batch)
        if batch.observer is not None and batch.observer.wants_steps:  # then the slowest signal spends for all
            first = batch.replace(allowance=torch.full_like(batch.rows, (sure.max_iter + 1) // 2))
        return hand_over(sure.proven(self.quick.run(first), batch, self.quick), sure, batch, sure.max_iter)


class LassoMatchedADMM(MatchedADMM):
    """Matched ADMM that reports its dual point."""

    rescales_free_columns = False

    def report(self, state: MatchedADMMState, A: Operator) -> dict[str, Tensor]:
        return ridge_dual(A, state.r, state.rho)


class LassoADMM(GeneralADMM):
    """ADMM that reports its dual point."""

    rescales_free_columns = False

    def report(self, state: ADMMState, A: Operator) -> dict[str, Tensor]:
        with torch.no_grad():
            return ridge_dual(A, state.b - A.reduced()(state.u - state.dual / state.rho), state.rho)


class ExactLasso(Exact):
    """`Exact` for ½‖Ax − y‖² + λ‖x‖₁. Newton's answers get the gradient of the optimum, whatever ``grad`` is."""

    layer: Any

    def prepared(self, batch: Batch) -> Batch:
        batch = super().prepared(batch)
        return batch.with_options(lam=_lam(batch.bind(self.layer), batch))

    def problem(self, batch: Batch) -> tuple[LassoTerms, None]:
        lam = batch.options["lam"] * self.layer.rule.lam_gain(batch.y)
        return LassoTerms.of(batch.weighted(self.layer.penalty), lam, batch.A), None

    def finished(self, result: Result, batch: Batch) -> Result:
        return hand_over(result, _ByNewton(self), batch, self.max_iter, warm=True)


class ExactGroupLasso(ExactLasso):
    """`ExactLasso` with ``groups`` or ``joint``. Gradients come from ADMM, which then runs alone."""

    def has_dual(self, result: Result, batch: Batch) -> bool:
        return can_write_out(batch.A)

    def can_finish(self, batch: Batch) -> bool:
        A, real_part_only = batch.A, self.layer.penalty.nonnegative and batch.y.is_complex()
        # Groups within joint signals have no structure that Newton's method uses, so all of A ⊗ I is written out.
        too_large = (
            isinstance(A, Snapshots) and not self._only_joint(A) and (A.batch_shape or math.prod(A.shape) > WRITTEN_OUT)
        )
        return super().can_finish(batch) and not (
            real_part_only or too_large or (self.differentiable and torch.is_grad_enabled())
        )

    def finished(self, result: Result, batch: Batch) -> Result:
        newton = (NewtonJointLasso if self._only_joint(batch.A) else NewtonGroupLasso)(self.layer.penalty)
        batch = batch.with_options(lam=self.problem(batch)[0].lam)
        return hand_over(result, self.newton(newton), batch, self.max_iter, warm=True)

    def _only_joint(self, A: Operator) -> bool:
        return isinstance(A, Snapshots) and self.layer.penalty.labels is None and self.layer.penalty.size == A.count


ExactJointLasso = ExactGroupLasso  # its name in what version 0.2 pickled


class _ByNewton(BaseSolver):
    def __init__(self, owner: ExactLasso) -> None:
        super().__init__()
        self.owner, self.solver = owner, owner.newton(NewtonLasso(owner.layer.penalty))

    def footprint(self, A: Operator) -> int:
        return self.solver.footprint(A)

    def solve(self, batch: Batch) -> Result:
        terms, _ = self.owner.problem(batch)
        result = self.solver.solve(batch.with_options(lam=terms.lam))
        if not (self.owner.differentiable and torch.is_grad_enabled()):
            return result
        return dataclasses.replace(result, x=with_lasso_gradient(batch.A, batch.y, result.x, terms))


def _lam(layer: Any, batch: Batch) -> Tensor:
    if "lam" in layer.given:
        return layer.given.column("lam", batch.y)
    return column(default_lam(batch.A, batch.y, layer.penalty), batch.y)


@register("lasso")
class LassoRecipe(Recipe):
    summary = "The Lasso, solved exactly"
    objective = "½‖Ax − y‖² + λ‖x‖₁"
    citation = Paper(
        "Boyd, Stephen and Parikh, Neal and Chu, Eric and Peleato, Borja and Eckstein, Jonathan",
        "Distributed Optimization and Statistical Learning via the Alternating Direction Method of Multipliers",
        "Foundations and Trends in Machine Learning",
        2011,
    )
    departures = (
        "Real problems on a CPU go to a compiled active-set method, which finds the exact minimiser.",
        "Elsewhere ADMM is over-relaxed and adapts ρ to each signal, where section 6.4 keeps one ρ.",
        "On a large operator that would need conjugate gradients, FISTA goes first, since its steps are far cheaper.",
        "An answer is converged only if a dual point proves it, and Newton's method finishes the signals where ADMM "
        "stalls; the paper's small residuals do not imply optimality on a coherent matrix.",
    )
    honours = ("weights", "nonnegative", "bounds", "l2", "total", "joint", "groups")
    published_lacks = ("total",)
    network_options = "tied learn lam rho terms"

    lam: Option = None
    rho: Option = None
    backend: Backend = "auto"
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        penalty, grouped = L1(**self.terms.of_penalty), self.terms.grouped
        if self.published:
            use_kernel(self.backend, {"published=True asks for ADMM": True})
            return solve(TextbookADMM(penalty, lam=self.lam, rho=self.rho))
        sure = solve(
            LassoADMM(penalty, Balanced(), lam=self.lam, rho=self.rho), kind=ExactGroupLasso if grouped else ExactLasso
        )
        if self.rho is None and not (solve.grad or solve.learn or grouped):
            # A signal that is given up keeps at least half of its iterations for the next method.
            matched = LassoMatchedADMM(penalty, lam=self.lam, give_up_within=sure.max_iter // 2)
            quick = dataclasses.replace(solve, max_iter=min(matched.max_iter, sure.max_iter))(matched)
            return WorkingSet(Lasso(quick, sure, self.backend))
        use_kernel(self.backend, {"rho, grad, learn, groups and joint belong to the ADMM layer": True})
        if sure.layer.keep.raw is None and sure.layer.step.raw is None:
            return sure if solve.grad or solve.learn else WorkingSet(sure)
        # These two factors move the fixed point, so that the answer is no longer the Lasso's.
        return solve(GeneralADMM(penalty, Balanced(), lam=self.lam, rho=self.rho))

    def layer(self, index: int, depth: int) -> GeneralADMM:
        return GeneralADMM(L1(**self.terms.of_penalty), Balanced(), lam=self.lam, rho=self.rho)
