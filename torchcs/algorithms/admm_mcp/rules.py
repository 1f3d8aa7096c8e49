"""How the ADMM layer sets its threshold and moves ρ. Below, c² is the mean squared column norm."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcs.base.numerics import Scalar, as_real, eps, nonzero, norm, peak
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import extended, fading, grow
from torchcs.core.defaults import default_lam
from torchcs.core.options import PerSignal
from torchcs.core.problem.weights import typical_weight
from torchcs.operators import Operator
from torchcs.penalties import L1, MCP, SCAD, Shrinkage
from torchcs.penalties.base import check_shrinkage
from torchcs.penalties.group import kth_level, noise_gain, ungrouped
from torchcs.penalties.norms import is_elastic

_PAPER_RHO = 0.05  # the paper's 0.1, for a data term with ½, in units of c²

# With a known sparsity: round choices, checked on the paper's 80×512 problem in docs/measurements/admm-forms.md.
_SETTLING = 0.2  # ρ grows once a step is under this share of ‖u‖; any sooner, it would freeze a wrong support
_SPARSITY_GROWTH = 1.1  # without it, u keeps moving in noise
_ANNEALING, _ANNEALED_RHO = 1.02, 0.5  # the second in units of c²; fitted on 80×512 and 64×160 matrices

# With a non-convex prox: round choices, checked there on Gaussian matrices at 40 dB.
_CONTINUATION = 0.9  # the factor on the weight, which a faster fall leaves in a poor minimum
_PROX_GROWTH = 1.05  # of ρ once the weight is λ, so that u settles

# With a convex prox: round choices that change the speed, and not the answer.
_WARM_RHO = 5.0  # a factor on the first ρ, since a high first threshold would undo a warm start
_UNPENALISED_RHO = 1e-4  # in units of c²: at λ = 0, one step with a tiny ρ is the answer
_CONSTRAINED_RHO = 0.1  # in units of c²: mid-range, since the balancing can move ρ about 10⁴-fold either way
_NOTCHES, _MOST_NOTCHES, _NOTCH = 8, 9, 0.025  # ln ρ moves by a notch for each eighth of the log-imbalance
_HALF_LIFE = 30  # iterations after which the moves have halved
_FADED = 1e12  # an iteration count at which the balancing moves nothing
_DUAL_WEIGHT = 0.3  # of the step against the subgradient in the residual

_TRACKING_RHO = 0.22  # in units of c²; like `Tracking`'s default, a start for training on 250×500 at 40 dB


class ADMMState(NamedTuple):
    """A rule may add fields of its own."""

    u: Tensor
    dual: Tensor  # ρd, which keeps its meaning when ρ moves; in the reduced step, R times that
    b: Tensor  # the reduced measurements
    rho: Tensor
    base: Tensor  # λ, θ, the sparsity or the scale of x, as the rule has it


def residuals(before: ADMMState, after: ADMMState) -> tuple[Tensor, Tensor]:
    """The primal residual ‖x − u‖, and the dual residual ‖Δu‖ in the same units."""
    return norm(after.dual - before.dual) / before.rho, norm(after.u - before.u)


def is_one(factor: Scalar) -> bool:
    """Whether a factor is a fixed 1, as most are until they are learned."""
    return not isinstance(factor, Tensor) and factor == 1


def scaled(value: Tensor, factor: Scalar) -> Tensor:
    """factor·value, at no cost for a fixed 1."""
    return value if is_one(factor) else factor * value


class Rule(nn.Module):
    """The hooks of the ADMM layer. R is the reduced operator."""

    relaxation = keep = 1.0
    max_iter = 2000
    tolerances = (1e-5, 1e-8)

    reads_misfit = False
    """Whether the state has to carry b − Ru, as ``misfit``."""

    threshold_parts: tuple[str, ...] = ()
    """What ``learn="lam"`` means in a rule that has a threshold in place of λ."""

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        """Fill in the rule's part of a state whose ρ is c²."""
        raise NotImplementedError

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        """The new u."""
        raise NotImplementedError

    def warm_dual(self, state: ADMMState, R: Operator, penalty: Any) -> Tensor:
        """The first dual. Aᴴ(y − Ax0) makes x0 a fixed point, but with a small ρ swamps a poor x0."""
        return state.dual

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        """The state with its schedule and its ρ moved on."""
        return after

    def unfinished(self, before: Any, after: ADMMState, moved: Tensor, size: Tensor) -> Tensor:
        """A lower bound on the residual, given ‖Δu‖ and the size of the iterates."""
        return torch.zeros_like(moved)

    def report(self, state: Any, penalty: Any) -> dict[str, Tensor]:
        """What the rule has found out, for ``Result.info``."""
        return {}


class FixedThreshold(Rule):
    """The paper's unified rule, eq. 31: a fixed θ and a fixed ρ."""

    threshold_parts = ("threshold",)

    def __init__(self) -> None:
        super().__init__()
        self.threshold_gain = Bounded()

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        return state._replace(rho=_PAPER_RHO * state.rho, base=given.column("threshold", state.b))

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        return penalty.shrink(v, scaled(state.base, self.threshold_gain(rho)))


class KnownSparsity(FixedThreshold):
    """θ from the k-th largest entry. A small ρ finds the support but never settles in noise, so ρ then grows."""

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        return state._replace(rho=_PAPER_RHO * state.rho, base=given.column("sparsity", state.b))

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        threshold = threshold_for(v, state.base, given.most_sparsity, penalty)
        return penalty.shrink(v, scaled(threshold, self.threshold_gain(rho)))

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        with torch.no_grad():
            settling = torch.maximum(*residuals(before, after)) < _SETTLING * norm(after.u)
        return after._replace(rho=grow(after.rho, _SPARSITY_GROWTH, nonzero(A.norm()).square(), when=settling))


class Annealed(KnownSparsity):
    """For a shrinkage that jumps. Over-relaxed at a small ρ, it keeps some supports from forming, so ρ always grows."""

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        least = grow(after.rho, _ANNEALING, _ANNEALED_RHO * A.column_energy())
        return after._replace(rho=torch.maximum(super().advance(before, after, A).rho, least))


def threshold_for(v: Tensor, k: Tensor, most: int, penalty: Any) -> Tensor:
    """The θ at which k entries pass: unshrunk, as in the paper's section V, if the penalty is MCP or SCAD."""
    if isinstance(folded := ungrouped(penalty), MCP | SCAD):
        unshrunk_from = folded.gamma if isinstance(folded, MCP) else folded.a
        return kth_level(penalty, v, k, most) / unshrunk_from(v)
    # Just above the next entry, or rounding in the weights would let that one through the jump now and then.
    return (1 + 4 * eps(v)) * kth_level(penalty, v, k + 1, most + 1)


class Continuation(Rule):
    """The exact prox, eq. 28 to 30. Started at λ it sticks in a poor minimum, so the weight falls to λ."""

    def __init__(self) -> None:
        super().__init__()
        self.lam_gain = Bounded()

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        R, lam = A.reduced(), given.column("lam", state.b)
        correlation = _correlation(state, R) if warm else R.adjoint(state.b)
        top = peak(correlation) / state.rho
        top = top / as_real(typical_weight(penalty), top).clamp(max=1)  # light weights need a higher start
        state = state._replace(base=lam, dual=correlation if warm else state.dual)
        return extended(state, continuation_lam=_above(penalty.lam_for(top, 1 / state.rho), lam))

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        return penalty.prox(v, scaled(torch.maximum(state.continuation_lam, state.base), self.lam_gain(rho)), 1 / rho)

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        rho = grow(after.rho, _PROX_GROWTH, nonzero(A.norm()).square(), when=after.continuation_lam == 0)
        return after._replace(rho=rho, continuation_lam=_above(_CONTINUATION * after.continuation_lam, after.base))

    def unfinished(self, before: Any, after: ADMMState, moved: Tensor, size: Tensor) -> Tensor:
        return before.continuation_lam.sign()


def _correlation(state: ADMMState, R: Operator) -> Tensor:
    return R.adjoint(R.misfit(state.u, state.b))


def _above(weight: Tensor, lam: Tensor) -> Tensor:
    """The weight while it exceeds λ, and then 0. For λ = 0 there is nothing to continue from."""
    return weight * ((weight > lam) & (lam > 0))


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
        v = state.u + _correlation(state, R) / state.rho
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


class Tracking(Rule):
    """θ follows the error that is left, which needs no λ and carries over from one matrix to another."""

    threshold_parts = ("floor", "tracking")
    reads_misfit = True

    def __init__(self, floor: float = 1e-3, tracking: float = 1.65, keep: float = 1.0) -> None:
        super().__init__()
        self.floor, self.tracking, self.keep = Bounded(floor), Bounded(tracking), keep

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        return state._replace(rho=_TRACKING_RHO * state.rho, base=A.reduced().pinv_norm(state.b))

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        threshold = self.floor(rho) * state.base + self.tracking(rho) * R.pinv_norm(state.misfit)
        return penalty.shrink(v, threshold / (min(R.shape) ** 0.5 / noise_gain(penalty)))


def rule_option(given: PerSignal) -> str | None:
    """Which of ``lam``, ``threshold`` and ``sparsity`` was given."""
    names = [name for name in ("lam", "threshold", "sparsity") if name in given]
    if len(names) > 1:
        raise ValueError(f"Give only one of lam, threshold and sparsity, but got {' and '.join(names)}.")
    return names[0] if names else None


def choose_rule(penalty: Any, given: PerSignal) -> Rule:
    """The rule for the options that were given."""
    option = rule_option(given)
    check_shrinkage(penalty, "prox" if option == "lam" else "shrink")
    if option in ("threshold", "sparsity"):
        if is_elastic(penalty):
            raise ValueError(f"l2 is a term of an objective, which {option} does not define. Give lam instead.")
        return FixedThreshold() if option == "threshold" else KnownSparsity()
    if getattr(penalty, "convex", False):
        return Balanced()
    return Continuation() if option == "lam" else Tracking()
