"""The rule for a convex penalty. c² is the mean squared column norm."""

from typing import Any

import torch
from torch import Tensor

from torchcs.algorithms.admm.rule import ADMMState, Rule, correlation, residuals
from torchcs.algorithms.parts import scaled
from torchcs.base.numerics import eps, nonzero, norm, peak
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import extended, fading
from torchcs.core.defaults import default_lam
from torchcs.core.options import PerSignal
from torchcs.operators import Operator
from torchcs.penalties import L1, Shrinkage
from torchcs.penalties.group import ungrouped
from torchcs.penalties.norms import is_elastic

# Round choices that change the speed, and not the answer.
_WARM_RHO = 5.0  # a factor on the first ρ, since a high first threshold would undo a warm start
_UNPENALISED_RHO = 1e-4  # in units of c²: at λ = 0, one step with a tiny ρ is the answer
_CONSTRAINED_RHO = 0.1  # in units of c²: mid-range, since the balancing can move ρ about 10⁴-fold either way
_NOTCHES, _MOST_NOTCHES, _NOTCH = 8, 9, 0.025  # ln ρ moves by a notch for each eighth of the log-imbalance
_HALF_LIFE = 30  # iterations after which the moves have halved
_FADED = 1e12  # an iteration count at which the balancing moves nothing
_DUAL_WEIGHT = 0.3  # of the step against the subgradient in the residual


class Balanced(Rule):
    """The prox of a convex penalty, with residual balancing: ρ moves so that the two residuals fall together."""

    relaxation = 1.7  # Boyd et al., section 3.4.3, advise 1.5 to 1.8
    max_iter = 5000
    tolerances = (2e-5, 1e-9)

    def __init__(self) -> None:
        super().__init__()
        self.lam_gain = Bounded()

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        R = A.reduced()
        lam = given.column("lam", state.b) if "lam" in given else default_lam(R, state.b, penalty)
        scale, iteration = nonzero(peak(R.pinv(state.b))), torch.zeros_like(lam)
        rho = torch.where(lam > 0, 2 * lam / scale, _UNPENALISED_RHO * state.rho)  # θ starts at half the largest entry
        rho = torch.minimum(_WARM_RHO * rho if warm else rho, state.rho)
        if _acts_without_lam(penalty):  # λ then says too little about the size of the dual
            rho = torch.maximum(rho, _CONSTRAINED_RHO * state.rho)
        elif _constrains(penalty):
            rho = torch.where(lam > 0, rho, _CONSTRAINED_RHO * state.rho)
        else:
            iteration = iteration.masked_fill(lam == 0, _FADED)  # nothing to balance
        return extended(state._replace(rho=rho, base=lam), scale=scale, iteration=iteration)

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        return penalty.prox(v, scaled(state.base, self.lam_gain(rho)), 1 / rho)

    def warm_dual(self, state: ADMMState, R: Operator, penalty: Any) -> Tensor:
        v = state.u + correlation(state, R) / state.rho
        return state.rho * (v - penalty.prox(v, state.base, 1 / state.rho))  # a valid subgradient, whatever x0 is

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        with torch.no_grad():
            primal, dual = residuals(before, after)
            rounding = 10 * eps(after.rho) * after.scale  # differences this small say nothing about ρ
            imbalance = (2 * primal + rounding) / (dual + rounding)
            # Whole notches make this a decision that has no gradient.
            notches = (_NOTCHES * imbalance.log()).round().clamp(-_MOST_NOTCHES, _MOST_NOTCHES)
            factor = (_NOTCH * notches * fading(after.iteration, _HALF_LIFE)).exp()
        return after._replace(rho=factor * after.rho, iteration=after.iteration + 1)

    def unfinished(self, before: Any, after: ADMMState, moved: Tensor, size: Tensor) -> Tensor:
        # Against the subgradient, so that the small steps of a tiny λ do not pass for optimality.
        subgradient_norm, beyond_rounding = norm(after.dual) / before.rho, (moved - 4 * eps(moved) * size).relu()
        return _DUAL_WEIGHT * beyond_rounding / nonzero(subgradient_norm) * subgradient_norm.sign()


def _acts_without_lam(penalty: Any) -> bool:
    """Whether the penalty has an l2 term or bounds, which do not fade with λ."""
    return isinstance(penalty, L1) and (is_elastic(penalty) or penalty.lower is not None or penalty.upper is not None)


def _constrains(penalty: Any) -> bool:
    """Whether a sign or an infinite weight may still bind at λ = 0."""
    part = ungrouped(penalty)
    return isinstance(part, Shrinkage) and part.revised_defaults and (part.nonnegative or part.weights is not None)
