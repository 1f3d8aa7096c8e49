"""``yall1``: the L1 penalty with an absolute-error loss, which is the convex case of LqLA-ADMM."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchcs.algorithms.lqla_admm.layer import TAU, LqLAADMM, clip, network_growth, penalty_weights, typical_size
from torchcs.algorithms.lqla_admm.published import PublishedYALL1
from torchcs.algorithms.lqla_admm.selection import given_mu, with_mu
from torchcs.algorithms.parts import reciprocal, renamed, scaled
from torchcs.base.numerics import column, dot, eps, nonzero, norm
from torchcs.base.parameters import Bounded, Learn
from torchcs.base.schedules import balancing_factor, halpern, halpern_history
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.problem.standard_form import in_user_weights
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator
from torchcs.penalties import L1
from torchcs.penalties.base import Weights

_FIRST_KAPPA = 0.5  # in units of `typical_size`(y); a round choice, which the first restart corrects


class YALL1State(NamedTuple):
    x: Tensor
    point: Tensor  # where the next step starts: x, reflected and averaged with its anchor
    dual: Tensor  # w, likewise
    point_offset: Tensor  # the way back to the anchor; so stored, the anchor does not bias an implicit gradient
    dual_offset: Tensor
    kappa: Tensor  # κ = 1/(μρ)
    step_length: Tensor  # of the last step, in the units of x
    restarts: Tensor  # what `halpern` remembers
    y: Tensor
    mu: Tensor
    size: Tensor


class YALL1(Layer[YALL1State]):
    """One accelerated step for (1/μ)·‖Ax − y‖₁ + ‖x‖₁, with κ = 1/(μρ) and t = 0.99·κ/‖A‖².

    ```text
    w' = w + (Ax − y)/κ,  clipped to magnitudes of at most 1
    x' = soft(x − t·Aᴴ(2w' − w), t·μ)
    (x, w) = 2(x', w') − (x, w),  moved 1/(k + 2) of the way back to the last restart, k iterations ago
    ```

    The first two lines are `LqLAADMM` with L1 and no smoothing, and the estimate is x'. Alone they circle round the
    answer, which Halpern's averaging with an anchor stops. A restart sets κ so that x and w travel equally far.

    Args:
        mu: μ, in the units of A. By default 0.9 times the root mean square of the column norms.
        strength: A factor on μ, with which a search needs no units.
        rho: A fixed ρ.
        weights: A factor on each coefficient's penalty.
        nonnegative: Keep x ≥ 0.
        learn: Among ``mu`` (also called ``lam``) and ``rho``.

    Examples:
        >>> from torchcs import Solver
        >>> Solver(YALL1())(torch.ones(3, 1), torch.tensor([2.0, 2.0, 90.0])).x.round(decimals=2)
        tensor([2.])
    """

    iterates = ("x", "point", "dual")
    max_iter = 20_000
    tolerances = (1e-4, 1e-7)
    data_loss = "absolute"

    def __init__(
        self,
        *,
        mu: Option = None,
        strength: Option = None,
        rho: Option = None,
        weights: Weights = None,
        nonnegative: bool = False,
        learn: Learn = False,
    ) -> None:
        super().__init__(mu=mu, strength=strength, rho=rho)
        self.penalty = L1(weights=weights, nonnegative=nonnegative)
        self.mu_gain, self.rho_gain = Bounded(), Bounded()
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> YALL1State:
        size, history = typical_size(y), halpern_history(y)
        mu, _ = penalty_weights(self.penalty, self.given, A, size)
        kappa = 1 / nonzero(mu * self.given.column("rho", y)) if "rho" in self.given else _FIRST_KAPPA * size
        x, dual = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0, torch.zeros_like(y)
        return YALL1State(x, x, dual, torch.zeros_like(x), dual, kappa, column(0.0, y), history, y, mu, size)

    def forward(self, state: YALL1State, A: Operator) -> YALL1State:
        kappa, A_norm = scaled(state.kappa, self.rho_gain.mapped(reciprocal, state.kappa)), nonzero(A.norm())
        step = TAU * kappa / A_norm.square()
        dual_move = clip(torch.addcdiv(state.dual, A.misfit(state.point, state.y), kappa, value=-1)) - state.dual
        b = A.add_adjoint(state.point, -step * torch.add(state.dual, dual_move, alpha=2))
        x = self.penalty.prox(b, scaled(state.mu, self.mu_gain(kappa)), step)
        move = x - state.point
        length = torch.hypot(norm(move.detach()), (norm(dual_move) * kappa / A_norm).detach())
        return self._anchored(state._replace(step_length=length), move, dual_move, A_norm)._replace(x=x)

    def _anchored(self, state: YALL1State, move: Tensor, dual_move: Tensor, A_norm: Tensor) -> YALL1State:
        """Halpern's step in place of these plain ones. A restart also rebalances κ."""
        step = halpern(state.step_length, state.restarts)
        move = torch.addcmul(step.step_weight * move, step.anchor_weight, state.point_offset)
        dual_move = torch.addcmul(step.step_weight * dual_move, step.anchor_weight, state.dual_offset)
        point_offset, dual_offset = state.point_offset - move, state.dual_offset - dual_move
        rounding = 10 * eps(A_norm) * (A_norm * norm(state.x) + state.size)
        factor = balancing_factor(A_norm * norm(point_offset), state.kappa * norm(dual_offset), rounding)
        balanced = (factor * state.kappa).clamp(min=rounding)
        return state._replace(
            point=state.point + move,
            dual=state.dual + dual_move,
            point_offset=step.anchored * point_offset,
            dual_offset=step.anchored * dual_offset,
            kappa=state.kappa if "rho" in self.given else torch.where(step.restart, balanced, state.kappa),
            restarts=step.history,
        )

    def residual(self, before: YALL1State, after: YALL1State, A: Operator) -> Tensor:
        """The length of the step, which is zero only at a minimiser, and the loss that w does not account for.

        The step is held against w as well as x, since κ may be tiny. A small μ magnifies any misfit in the objective.
        """
        A_norm, length, fit = nonzero(A.norm()), after.step_length, A(after.x)
        size = torch.maximum(norm(after.x), after.size / A_norm)
        gradient_step = torch.maximum(before.kappa / A_norm * norm(after.dual), length)
        step = torch.maximum(length / size, (length - 8 * eps(size) * size).relu() / nonzero(gradient_step))
        misfit = fit - after.y
        loss, rounding = misfit.abs().sum(-1, keepdim=True), 8 * eps(size) * fit.abs().sum(-1, keepdim=True)
        objective = loss + self.penalty.value(after.x, after.mu)[:, None]
        slack = (loss - dot(clip(after.dual), misfit) - rounding) / nonzero(objective)
        return torch.maximum(step, slack)[:, 0]

    def report(self, state: YALL1State, A: Operator) -> dict[str, Tensor]:
        """The μ of the objective that was minimised."""
        return {"mu": in_user_weights(self.mu_gain(state.mu) * state.mu, self.penalty)[:, 0]}

    def learn(self, learn: Learn = True) -> Self:
        return super().learn(renamed(learn, lam="mu"))

    def weight_factors(self) -> tuple[str, ...] | None:
        return None if "mu" in self.given else ()


@register("yall1")
class YALL1Recipe(Recipe):
    summary = "The L1 penalty with an absolute-error loss: convex, for noise with outliers"
    objective = "(1/μ)·‖Ax − y‖₁ + ‖x‖₁"
    citation = Paper(
        "Yang, Junfeng and Zhang, Yin",
        "Alternating Direction Algorithms for ℓ1-Problems in Compressive Sensing",
        "SIAM Journal on Scientific Computing",
        2011,
    )
    departures = (
        "Each step is reflected and averaged with an anchor, and restarts rebalance ρ, where the published form is "
        "plain linearised ADMM with a fixed ρ, which circles round the solution and seldom meets its tolerance.",
        "μ and ρ follow the norms of A and the median of |y|, where the published constants suit only ‖A‖ = ‖x‖ = 1.",
        "A signal stops on a test of optimality that is free of units, and not on a short step or at 1,000 iterations.",
    )
    honours = SHRINKAGE_TERMS
    network_options = "tied learn mu terms published"

    mu: Any = None  # an `Option`, or for a solver "cv"
    strength: Option = None
    noise_std: Option = None
    rho: Option = None
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        layer: YALL1 | PublishedYALL1
        if self.published:
            layer = PublishedYALL1(L1(**self.terms.of_penalty), given_mu(self.mu), strength=self.strength, rho=self.rho)
        else:
            layer = YALL1(mu=given_mu(self.mu), strength=self.strength, rho=self.rho, **self.terms.of_penalty)
        return with_mu(solve(layer), True, self.mu, self.strength, self.noise_std, self.published)

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        """A few layers are too few for restarts, so they are plain steps of ADMM with a ρ that grows."""

        def layer(index: int) -> LqLAADMM | PublishedYALL1:
            penalty = L1(**self.terms.of_penalty)
            if self.published:
                return PublishedYALL1(penalty, self.mu)
            step = LqLAADMM(penalty, mu=self.mu, smoothing=0.0, growth=network_growth(depth))
            del step.smoothing_gain  # it would get no gradient
            return step

        return self.stack(layer, depth, renamed(self.learn, lam="mu"))
