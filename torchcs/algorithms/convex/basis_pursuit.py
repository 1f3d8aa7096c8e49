"""``bp`` and ``bpdn``: basis pursuit without and with noise, by ADMM and then by Newton's method."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.convex.exact import Exact, hand_over
from torchcs.algorithms.convex.lasso_problem import LassoTerms, is_noiseless, least_radius, noise_radius
from torchcs.algorithms.convex.newton import NewtonLasso, NewtonPursuit
from torchcs.algorithms.convex.textbook_admm import TextbookPursuit
from torchcs.base.alphabets import Alphabet
from torchcs.base.checks import check_flag
from torchcs.base.numerics import as_real, column, eps, nonzero, norm, peak
from torchcs.base.parameters import Bounded, Learn
from torchcs.base.schedules import balancing_factor, halpern, halpern_history
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.problem.terms import OF_SUPPORT
from torchcs.core.result import Result, Status, put_rows, take_rows, total_iterations, with_info
from torchcs.core.solver import Solver
from torchcs.operators import Operator
from torchcs.operators.dual import projection_dual
from torchcs.operators.graded import graded
from torchcs.penalties import L1, Group
from torchcs.penalties.base import Weights
from torchcs.strategies.rounding import Round
from torchcs.strategies.warm_start import WarmStart

# Round choices. The restarts rebalance θ, so its first value only saves iterations.
_COLD_THRESHOLD, _WARM_THRESHOLD = 0.1, 0.02  # over the start's largest entry; a warm start must not lose small ones
_LEAST_THRESHOLD = 10  # rounding units of x; below that, g = (z − x)/θ would be noise
_ROUNDING_UNITS = 8  # of x, up to which a step is rounding
_DUAL_WEIGHT = 0.3  # of the dual residual, which is the later of the two to fall
_LEAST_MISFIT = 100  # rounding units of y, up to which a violated bound is not called infeasible
_ADMM_SLACK = 20  # the same in tolerances, where ADMM's misfit is all that is known


class BasisPursuitState(NamedTuple):
    x: Tensor
    subgradient: Tensor  # g, a subgradient of the penalty at x
    b: Tensor  # the reduced measurements
    radius: Tensor
    scale: Tensor  # the size of the largest entries of x
    threshold: Tensor
    anchor: Tensor  # x at the last restart
    offset: Tensor  # z at the last restart, less the present z
    gap: Tensor  # ‖d‖
    history: Tensor  # of the restart rule
    correction: Tensor  # the last projection's move, from which conjugate gradients go on


class BasisPursuit(Layer[BasisPursuitState]):
    """One accelerated ADMM step for ‖x‖₁ subject to ‖y − Ax‖ ≤ noise_std·√m.

    ```text
    d = (the projection of x − θg onto the constraint) − x
    z = x + θg + 2d,  moved 1/(k + 2) of the way back to the z of the last restart, k iterations ago
    x = soft(z, θ) ;   g = (z − x)/θ
    ```

    Plain ADMM circles round an answer with m non-zeros for thousands of iterations; Halpern's anchoring
    stops that. A restart takes a plain step, and sets θ so that x and θg travel equally far.
    Where no x fits y well enough, the constraint is that x be a least-squares solution.

    Args:
        noise_std: The noise level. ``None`` stands for a hundredth of the root mean square of y, less its
            fit on the free columns.
        weights: A factor on each coefficient's penalty.
        nonnegative: Keep x ≥ 0.
        learn: ``threshold``, a factor on θ.
    """

    iterates = ("x", "subgradient")
    data_loss = "squared"
    max_iter = 10_000
    tolerances = (5e-5, 1e-8)

    def __init__(
        self, *, noise_std: Option = 0.0, weights: Weights = None, nonnegative: bool = False, learn: Learn = False
    ) -> None:
        super().__init__(noise_std=noise_std)
        self.penalty, self.threshold_gain = L1(weights=weights, nonnegative=nonnegative), Bounded()
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> BasisPursuitState:
        b, radius, zeros = A.reduce(y), noise_radius(self.given, A, y, self.penalty), y.new_zeros(len(y), A.shape[1])
        z = self._projected(zeros if x0 is None else x0, b, radius, A, None)
        scale = nonzero(peak(z))
        threshold = scale * (_COLD_THRESHOLD if x0 is None else _WARM_THRESHOLD)
        x = self.penalty.shrink(z, threshold)
        schedule = x, zeros, column(0.0, y), halpern_history(y), zeros[:, : 0 if A.solves_exactly else None]
        return BasisPursuitState(x, (z - x) / threshold, b, radius, scale, threshold, *schedule)

    def forward(self, state: BasisPursuitState, A: Operator) -> BasisPursuitState:
        threshold = self.threshold_gain(state.threshold) * state.threshold
        dual = threshold * state.subgradient
        d = self._projected(state.x - dual, state.b, state.radius, A, state.correction) - state.x
        gap = norm(d.detach())
        step = halpern(gap, state.history)
        move = step.step_weight * d + step.anchor_weight * state.offset
        z, offset = state.x + dual + move, state.offset - move
        x = self.penalty.shrink(z, threshold)
        travel = x - state.anchor
        return state._replace(
            x=x,
            subgradient=(z - x) / threshold,
            threshold=torch.where(step.restart, _balanced(state, norm(travel), norm(offset + travel)), state.threshold),
            anchor=x - step.anchored * travel,
            offset=step.anchored * offset,
            gap=gap,
            correction=state.correction if A.solves_exactly else (d + dual).detach(),
            history=step.history,
        )

    def residual(self, before: BasisPursuitState, after: BasisPursuitState, A: Operator) -> Tensor:
        """‖d‖, which is zero only at a minimiser: against x, and against θg so that a tiny θ cannot make it small."""
        size, dual = norm(before.x), before.threshold * norm(before.subgradient)
        primal = after.gap / nonzero(torch.maximum(torch.where(size > 0, size, dual), after.gap))
        beyond_rounding = (after.gap - _ROUNDING_UNITS * eps(size) * size).relu()
        return torch.maximum(primal, _DUAL_WEIGHT * beyond_rounding / nonzero(torch.maximum(dual, after.gap)))[:, 0]

    def _projected(self, v: Tensor, b: Tensor, radius: Tensor, A: Operator, move: Tensor | None) -> Tensor:
        return A.reduced().project(v, b, None if is_noiseless(self.given) else radius, move)


def _balanced(state: BasisPursuitState, primal: Tensor, dual: Tensor) -> Tensor:
    rounding = _LEAST_THRESHOLD * eps(primal) * state.scale
    return (state.threshold * balancing_factor(primal, dual, rounding)).clamp(rounding, state.scale)


class PursuitADMM(BasisPursuit):
    """Basis pursuit that reports its dual point."""

    rescales_free_columns = False

    def report(self, state: BasisPursuitState, A: Operator) -> dict[str, Tensor]:
        if isinstance(self.penalty, Group):
            return {}
        with torch.no_grad():
            step = state.threshold / as_real(self.penalty.unit, state.x)  # for the weights as the user gave them
            return projection_dual(
                A, state.b - A.reduced()(state.x - state.threshold * state.subgradient), state.radius, step
            )


class ExactPursuit(Exact):
    """`Exact` for ‖x‖₁ subject to ‖y − Ax‖ ≤ noise_std·√m. Where no x meets that, the status is ``INFEASIBLE``."""

    layer: Any

    def can_finish(self, batch: Batch) -> bool:
        alone = isinstance(self.layer.penalty, Group) or (self.differentiable and torch.is_grad_enabled())
        return super().can_finish(batch) and not alone

    def problem(self, batch: Batch) -> tuple[LassoTerms, Tensor]:
        layer = batch.bind(self.layer)
        radius = torch.maximum(noise_radius(layer.given, batch.A, batch.y, layer.penalty), least_radius(batch.y))
        return LassoTerms.of(layer.penalty, column(1.0, batch.y), batch.A), radius

    def proven(self, result: Result, batch: Batch, solver: Solver) -> Result:
        checked = super().proven(result, batch, solver)
        if self.can_finish(batch):
            return checked
        # ADMM settles on the best fits if no x meets the bound.
        with torch.no_grad():
            beyond = result.converged & self._is_beyond(norm(batch.y - batch.A(result.x)), batch, slack=_ADMM_SLACK)
        return _marked(checked, beyond)

    def finished(self, result: Result, batch: Batch) -> Result:
        result = with_info(result, total_iterations=total_iterations(result))
        rows = (~result.converged).nonzero()[:, 0]
        if not len(rows):
            return result
        rest = batch.select(rows)
        part, nearest = self._nearest_fit(take_rows(result, rows), rest)
        misfit = norm(rest.y - nearest)
        infeasible = self._is_beyond(misfit, rest)
        settled = infeasible & (norm(rest.y - rest.A(part.x)) <= misfit * (1 + eps(rest.y) ** 0.5))[:, 0]
        part = _marked(part, settled)

        # A bound within the tolerance of the least misfit is widened, so that it has room inside.
        radius = torch.maximum(self.problem(rest)[1], misfit + least_radius(rest.y)).masked_fill(infeasible[:, None], 0)
        rest = rest.replace(y=nearest.to(rest.y.dtype).where(infeasible[:, None], rest.y))
        rest = rest.with_options(noise_std=radius / rest.A.shape[0] ** 0.5)
        part = hand_over(part, self.newton(NewtonPursuit(self.layer.penalty)), rest, self.max_iter)
        return put_rows(result, rows, _marked(part, infeasible))

    def _nearest_fit(self, result: Result, batch: Batch) -> tuple[Result, Tensor]:
        """The Ax nearest to y, or y if that is not known. Under constraints that takes iterations."""
        penalty = batch.weighted(self.layer.penalty)
        if not (penalty.nonnegative or (penalty.weights is not None and bool(penalty.weights.isinf().any()))):
            return result, graded(batch.A).range_part(batch.y, 4 * eps(batch.y))
        fitting = self.newton(NewtonLasso(self.layer.penalty))
        fit = hand_over(result, fitting, batch.with_options(lam=column(0.0, batch.y)), self.max_iter)
        unsolved = dataclasses.replace(fit, status=result.status, residual=result.residual)
        return unsolved, batch.A(fit.x).where(fit.converged[:, None], batch.y)

    def _is_beyond(self, misfit: Tensor, batch: Batch, slack: float = 1) -> Tensor:
        radius, tol = self.problem(batch)[1], self._tolerance(batch.y.dtype)
        return (misfit > radius + slack * max(tol, _LEAST_MISFIT * eps(batch.y)) * norm(batch.y))[:, 0]


def _marked(result: Result, infeasible: Tensor) -> Result:
    return dataclasses.replace(result, status=result.status.masked_fill(infeasible, Status.INFEASIBLE))


_PAPER = Paper(
    "Chen, Scott Shaobing and Donoho, David L. and Saunders, Michael A.",
    "Atomic Decomposition by Basis Pursuit",
    "SIAM Journal on Scientific Computing",
    1998,
)
_DEPARTURES = (
    "The paper solves its problem by an interior-point method, so published=True runs what is usual today: the plain "
    "ADMM of Boyd et al. (2011, section 6.2), with a fixed ρ and their stopping rule.",
    "ADMM is anchored and restarted as in Halpern's iteration, so that it does not circle an answer with m non-zeros.",
    "An answer is converged only if a dual point proves it, and Newton's method finishes wherever ADMM stalls.",
)


class _Pursuit(Recipe):
    citation = _PAPER
    departures = _DEPARTURES
    honours = OF_SUPPORT

    def pursuit(self, solve: Solve, noise_std: Option, alphabet: Alphabet | None) -> BaseSolver:
        if self.published:
            pursuit = solve(TextbookPursuit(L1(**self.terms.of_penalty), noise_std=noise_std))
        else:
            pursuit = solve(PursuitADMM(noise_std=noise_std, **self.terms.of_penalty), kind=ExactPursuit)
        return pursuit if alphabet is None else Round(pursuit, alphabet, noise_std=noise_std)


@register("bp")
class BPRecipe(_Pursuit):
    summary = "Basis pursuit"
    objective = "‖x‖₁ subject to Ax = y"

    weights: Weights = None
    nonnegative: bool = False
    alphabet: Alphabet | None = None
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        return self.pursuit(solve, 0.0, self.alphabet)


@register("bpdn")
class BPDNRecipe(_Pursuit):
    summary = "Basis pursuit denoising"
    objective = "‖x‖₁ subject to ‖y − Ax‖ ≤ noise_std·√m"

    noise_std: Option = None
    weights: Weights = None
    nonnegative: bool = False
    alphabet: Alphabet | None = None
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        return self.pursuit(solve, self.noise_std, self.alphabet)


def after_bpdn(solve: Solve, method: BaseSolver, wanted: bool, **options: Any) -> BaseSolver:
    """The method, started from a rough answer of basis pursuit if that is wanted."""
    if not check_flag("from_bpdn", wanted):
        return method
    return WarmStart(solve.stage(BasisPursuit(**options), tol=1e-3, max_iter=300), method)
