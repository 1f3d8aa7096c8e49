"""The paper's ways to set the threshold, and the networks'. Below, c² is the mean squared column norm."""

from typing import Any

import torch
from torch import Tensor

from torchcs.algorithms.admm.balanced import Balanced
from torchcs.algorithms.admm.rule import ADMMState, Rule, correlation, residuals
from torchcs.algorithms.parts import scaled
from torchcs.base.numerics import Scalar, as_real, column, eps, nonzero, norm, peak
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import extended, grow
from torchcs.core.options import PerSignal
from torchcs.core.problem.weights import typical_weight
from torchcs.operators import Operator
from torchcs.penalties import MCP, SCAD
from torchcs.penalties.base import check_shrinkage, lam_for
from torchcs.penalties.group import kth_level, magnitudes, noise_gain, ungrouped
from torchcs.penalties.norms import is_elastic

_PAPER_RHO = 0.05  # the paper's 0.1, for a data term with ½, in units of c²

# With a known sparsity: round choices, checked on the paper's 80×512 problem in docs/measurements/admm-forms.md.
_SETTLING = 0.2  # ρ grows once a step is under this share of ‖u‖; any sooner, it would freeze a wrong support
_SPARSITY_GROWTH = 1.1  # without it, u keeps moving in noise
_ANNEALING, _ANNEALED_RHO = 1.02, 0.5  # the second in units of c²; fitted on 80×512 and 64×160 matrices

# With a non-convex prox: round choices, checked there on Gaussian matrices at 40 dB.
_CONTINUATION = 0.9  # the factor on the weight, which a faster fall leaves in a poor minimum
_PROX_GROWTH = 1.05  # of ρ once the weight is λ, so that u settles

_FOLLOWS_UNITS = "follows_units"  # an entry of a state_dict

_TRACKING_RHO = 0.22  # in units of c²; like `Tracking`'s default, a start for training on 250×500 at 40 dB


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

    def report(self, state: Any, penalty: Any) -> dict[str, Tensor]:
        return {"sparsity": sparsity_of(state.u, penalty)}


class KnownSparsity(FixedThreshold):
    """θ from the k-th largest entry. A small ρ finds the support but never settles in noise, so ρ then grows."""

    report = Rule.report  # the sparsity is no finding here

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


def sparsity_of(u: Tensor, penalty: Any) -> Tensor:
    """The non-zeros of each row, as the option ``sparsity`` counts them: joint signals count as one."""
    return torch.count_nonzero(magnitudes(penalty, u.detach())[:, :: getattr(penalty, "snapshots", 1)], -1)


def threshold_for(v: Tensor, k: Tensor, most: int, penalty: Any) -> Tensor:
    """The θ at which k entries pass: unshrunk, as in the paper's section V, if the penalty is MCP or SCAD."""
    if isinstance(folded := ungrouped(penalty), MCP | SCAD):
        unshrunk_from = folded.gamma if isinstance(folded, MCP) else folded.a
        return kth_level(penalty, v, k, most) / unshrunk_from(v)
    # Just above the next entry, or rounding in the weights would let that one through the jump now and then.
    return (1 + 4 * eps(v)) * kth_level(penalty, v, k + 1, most + 1)


class Continuation(Rule):
    """The exact prox, eq. 28 to 30. Started at λ it sticks in a poor minimum, so the weight falls to λ.

    Args:
        unit: The penalty is P_λ(unit·x)/unit, which has the same slope at 0. The shapes of MCP and SCAD presume unit
            columns, and ``None`` stands for the c² with which they suit any.
    """

    unit: float | None = 1.0

    def __init__(self, unit: float | None = 1.0) -> None:
        super().__init__()
        self.lam_gain, self.unit = Bounded(), unit

    def unit_for(self, A: Operator, y: Tensor, given: PerSignal) -> Scalar:
        """``unit``, or c². A working set gives the c² of all columns."""
        if self.unit is not None:
            return self.unit
        return given.column("column_energy", y) if "column_energy" in given else nonzero(column(A.column_energy(), y))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self.unit is None:
            destination[prefix + _FOLLOWS_UNITS] = torch.ones((), device="cpu")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A shape that was stored before the default followed the units keeps its meaning."""
        if state.pop(prefix + _FOLLOWS_UNITS, None) is not None:
            self.unit = None
        elif self.unit is None and any(key.startswith(prefix) for key in state):
            self.unit = 1.0
        super()._load_from_state_dict(state, prefix, *rest)

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        R, lam = A.reduced(), given.column("lam", state.b)
        pull = correlation(state, R) if warm else R.adjoint(state.b)
        top = peak(pull) / state.rho
        top = top / as_real(typical_weight(penalty), top).clamp(max=1)  # light weights need a higher start
        state = state._replace(base=lam, dual=pull if warm else state.dual)
        state = extended(state, continuation_lam=_above(lam_for(penalty, top, 1 / state.rho), lam))
        if self.unit == 1:
            return state
        # torch.compile would compile again once a view has given way to its selected rows.
        return extended(state, unit=column(self.unit_for(A, state.b, given), state.b).clone())

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        lam = scaled(torch.maximum(state.continuation_lam, state.base), self.lam_gain(rho))
        return penalty.prox(v, lam, 1 / rho) if self.unit == 1 else penalty.prox(v, lam / state.unit, state.unit / rho)

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        rho = grow(after.rho, _PROX_GROWTH, nonzero(A.norm()).square(), when=after.continuation_lam == 0)
        return after._replace(rho=rho, continuation_lam=_above(_CONTINUATION * after.continuation_lam, after.base))

    def unfinished(self, before: Any, after: ADMMState, moved: Tensor, size: Tensor) -> Tensor:
        return before.continuation_lam.sign()


def _above(weight: Tensor, lam: Tensor) -> Tensor:
    """The weight while it exceeds λ, and then 0. For λ = 0 there is nothing to continue from."""
    return weight * ((weight > lam) & (lam > 0))


class Tracking(Rule):
    """θ follows the error that is left, which needs no λ and carries over from one matrix to another."""

    threshold_parts = ("floor", "tracking")
    reads_misfit = True

    def __init__(self, floor: float = 1e-3, tracking: float = 1.65, keep: float = 1.0) -> None:
        super().__init__()
        self.floor, self.tracking, self.keep = Bounded(floor), Bounded(tracking), keep

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        R = A.reduced()
        return state._replace(rho=_TRACKING_RHO * state.rho, base=R.pinv_norm(state.b) * self._per_entry(R, penalty))

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        floor, tracking = self.floor(rho) * state.base, as_real(self.tracking(rho), rho)
        return penalty.shrink(v, floor.addcmul(tracking, R.pinv_norm(state.misfit), value=self._per_entry(R, penalty)))

    @staticmethod
    def _per_entry(R: Operator, penalty: Any) -> float:
        """From the norm of an error to the size of one entry, or of one group."""
        return noise_gain(penalty) / min(R.shape) ** 0.5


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
    if option != "lam":
        return Tracking()
    return Continuation(None if getattr(ungrouped(penalty), "follows_units", False) else 1.0)
