"""LqLA-ADMM as published, and the YALL1 from which it starts.

The constants are the paper's, and where it gives none, those of its authors' program. They are in the units of the
paper's experiments, where ‖A‖ = ‖x‖ = 1. Eq. 17 has one misprint: the step of its prox lacks the factor τ₁.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcs.algorithms.lqla_admm.layer import LAST_RHO, TAU, clip, penalty_weights, typical_size
from torchcs.algorithms.parts import LearnsLam
from torchcs.base.numerics import column, nonzero, norm, squared
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import grow
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import L1, Lq
from torchcs.penalties.base import check_shrinkage

_SMOOTHING = 1e-3  # ε and τ₂, from section V
_FIRST_RHO = 100.0  # from the program
_YALL1_RHO = 500.0  # likewise
_MU: dict[type, float] = {Lq: 0.03, L1: 0.5}  # the paper picks μ with the true x; these suit its experiment


class PublishedState(NamedTuple):
    x: Tensor
    misfit: Tensor  # Ax − y
    v: Tensor
    w: Tensor
    rho: Tensor
    last_rho: Tensor
    y: Tensor
    mu: Tensor
    lam: Tensor
    smoothing: Tensor


class _AbsoluteErrorADMM(LearnsLam[PublishedState]):
    """What the two share. They stop once ‖Δx‖ and ‖Ax − y − v‖ are both at most √n·tol, as the programs do."""

    check_every = 1
    tolerances = (1e-7, 1e-7)

    def __init__(self, penalty: nn.Module, mu: Option, **options: Option) -> None:
        mu = _MU.get(type(penalty)) if mu is None else mu
        super().__init__(mu=mu, **options)
        self.penalty = check_shrinkage(check_shrinkage(penalty, "prox"), "lam_for" if mu is None else "prox")
        self.mu_gain, self.rho_gain, self.step = Bounded(), Bounded(), Bounded()

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> PublishedState:
        mu, lam = penalty_weights(self.penalty, self.given, A, typical_size(y))
        rho = self.given.column("rho", y) if "rho" in self.given else column(_YALL1_RHO, y)
        x, zero = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0, torch.zeros_like(y)
        return PublishedState(x, A(x) - y, zero, zero, rho, rho, y, mu, lam, column(0.0, y))

    def residual(self, before: PublishedState, after: PublishedState, A: Operator) -> Tensor:
        return torch.maximum(norm(after.x - before.x), norm(after.misfit - after.v))[:, 0] / math.sqrt(A.shape[1])

    def report(self, state: PublishedState, A: Operator) -> dict[str, Tensor]:
        """The μ, λ and ε of the objective that was minimised."""
        mu = self.mu_gain(state.mu) * state.mu
        return {"mu": mu[:, 0], "lam": self._lam(state.lam)[:, 0], "smoothing": state.smoothing[:, 0]}

    def _x_step(self, state: PublishedState, v: Tensor, rho: Tensor, A: Operator) -> Tensor:
        tau = self.step(rho) * TAU / nonzero(A.norm()).square()
        b = state.x - tau * A.adjoint(state.misfit - v - state.w / rho)
        return self.penalty.prox(b, self._lam(state.lam), tau / rho)


class PublishedLqLAADMM(_AbsoluteErrorADMM):
    """The steps (17), (23) and (16), from v = w = 0. With a ``smoothing`` of 0, eq. 18 replaces eq. 23, as in Fig. 1.

    The arguments are those of `LqLAADMM`. It learns among ``mu``, ``lam``, ``rho``, ``growth``, ``step`` (a factor on
    τ₁) and the penalty's shape.
    """

    def __init__(self, penalty: nn.Module, *, mu: Option = None, growth: float = 1.02, **options: Option) -> None:
        super().__init__(penalty, mu, **options)
        self.growth = Bounded(growth, 1.0, name="growth")

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> PublishedState:
        state = super().start(A, y, x0)
        smoothing = self.given.column("smoothing", y) if "smoothing" in self.given else column(_SMOOTHING, y)
        if "rho" in self.given:
            return state._replace(smoothing=smoothing)
        last_rho = LAST_RHO / nonzero(state.mu * smoothing.masked_fill(smoothing == 0, _SMOOTHING))
        return state._replace(rho=column(_FIRST_RHO, y), last_rho=last_rho, smoothing=smoothing)

    def forward(self, state: PublishedState, A: Operator) -> PublishedState:
        scheduled = grow(state.rho, self.growth(state.rho), state.last_rho)  # section V
        rho, mu, tau = self.rho_gain(scheduled) * scheduled, self.mu_gain(scheduled) * state.mu, state.smoothing
        x = self._x_step(state, state.v, rho, A)  # eq. 17
        misfit = A(x) - state.y
        target = misfit - state.w / rho
        loss_gradient = state.v / (squared(state.v) + nonzero(state.smoothing).square()).sqrt()
        v = (state.v - tau * loss_gradient + rho * mu * tau * target) / (rho * mu * tau + 1)  # eq. 23, with τ₂ = ε
        v = v.where(state.smoothing > 0, _soft(target, mu * rho))  # eq. 18
        w = state.w - rho * (misfit - v)  # eq. 16
        return state._replace(x=x, misfit=misfit, v=v, w=w, rho=scheduled)


class PublishedYALL1(_AbsoluteErrorADMM):
    """The steps (18), (17) and (16) with a fixed ρ, from x = w = 0. That is the order of the LqLA authors' program.

    It learns among ``mu``, ``lam``, ``rho`` and ``step``.
    """

    def forward(self, state: PublishedState, A: Operator) -> PublishedState:
        rho, mu = self.rho_gain(state.rho) * state.rho, self.mu_gain(state.rho) * state.mu
        v = _soft(state.misfit - state.w / rho, mu * rho)  # eq. 18
        x = self._x_step(state, v, rho, A)  # eq. 17
        misfit = A(x) - state.y
        w = state.w - rho * (misfit - v)  # eq. 16
        return state._replace(x=x, misfit=misfit, v=v, w=w)


def _soft(v: Tensor, inverse_threshold: Tensor) -> Tensor:
    return v - clip(inverse_threshold * v) / nonzero(inverse_threshold)
