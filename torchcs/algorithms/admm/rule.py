"""The state of an ADMM layer, and what a rule may do with it. c² is the mean squared column norm."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcs.base.numerics import norm
from torchcs.core.options import PerSignal
from torchcs.operators import Operator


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


def correlation(state: ADMMState, R: Operator) -> Tensor:
    """Aᴴ(y − Au)."""
    return R.adjoint(R.misfit(state.u, state.b))


class Rule(nn.Module):
    """How an ADMM layer sets its threshold and moves ρ. R is the reduced operator."""

    relaxation = keep = 1.0
    max_iter = 2000
    tolerances = (1e-5, 1e-8)

    reads_misfit = False
    """Whether the state has to carry b − Ru as ``misfit``, which `layers.ADMM` can do."""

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
