"""ADMM with the step sizes of VAMP, which ``lasso`` tries first where its kernel cannot run.

The constants affect only the speed, since `Exact` checks each answer and takes over the signals that fall behind.
docs/measurements/safeguards.md shows what the safeguards gain.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.base.numerics import eps, nonzero, norm, peak
from torchcs.base.schedules import fading
from torchcs.core.defaults import default_lam
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import L1

_DAMPING = 0.95  # the share of a full move that is made
_ADAPTATION = 0.4  # the share of the way to the matched ρ, in the logarithm, that one early iteration goes
_FIRST_RHO = 4.0  # over λ/max|A†y|, for a very wide A
_HEAD_START = 3.0  # the factor by which a residual may lag behind the least rate
_SLOW_FACTOR = 6.0  # the factor on the residual of the slowest signals
_SETTLING = 20  # iterations after which ρ comes to rest, so that an entry at the threshold cannot keep it swinging
_LEAST_RATE = 0.95  # a signal whose residual falls more slowly than this is given up


class MatchedADMMState(NamedTuple):
    v: Tensor  # the centre of the next ridge step
    r: Tensor  # b − Rv
    u: Tensor
    gap: Tensor  # ‖x − u‖, for the ridge step's x
    subgradient_norm: Tensor  # the norm of the subgradient at u, over the prox's ρ
    b: Tensor
    lam: Tensor
    rho: Tensor  # of the ridge step
    iteration: Tensor


class MatchedADMM(Layer[MatchedADMMState]):
    """ADMM for the Lasso with one ρ for the ridge step and another for the prox, each set by the other's divergence.

    These are the step sizes of VAMP. Any fixed point is the Lasso solution, and on well-mixed matrices it takes half
    the iterations of plain ADMM. There is no guarantee, so a signal that falls behind reports an infinite residual.
    """

    data_loss = "squared"
    max_iter = 500
    give_up_within = 500
    check_every = 2
    tolerances = (1e-4, 1e-9)

    def __init__(self, penalty: L1, *, lam: Option = None, give_up_within: int = 500) -> None:
        super().__init__(lam=lam)
        self.penalty, self.give_up_within = penalty, give_up_within

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> MatchedADMMState:
        (m, n), R, b = A.shape, A.reduced(), A.reduce(y)
        lam = self.given.column("lam", y) if "lam" in self.given else default_lam(R, b, self.penalty)
        energy = nonzero(A.column_energy())
        rho = torch.minimum(_FIRST_RHO * max(1 - m / n, 0.2) * lam / nonzero(peak(R.pinv(b))), energy)
        v, r = (y.new_zeros(len(y), n), b) if x0 is None else (x0, R.misfit(x0, b))
        zeros = torch.zeros_like(lam)
        return MatchedADMMState(v, r, v, zeros, zeros, b, lam, torch.maximum(rho, eps(y) * energy), zeros)

    def forward(self, state: MatchedADMMState, A: Operator) -> MatchedADMMState:
        (m, n), R, spectrum = A.shape, A.reduced(), A.spectrum()
        safety = step_safety(m, n)
        divergence = ((spectrum / (spectrum + state.rho)).sum(-1, keepdim=True) / n).clamp(1e-6, 1 - 1e-6)
        ratio = safety * (divergence.reciprocal() - 1)  # the ridge step's ρ over the prox's
        step = R.regress(state.r, state.rho)
        point = torch.addcmul(state.v, step, 1 + ratio)
        u = self.penalty.prox(point, state.lam, ratio / state.rho)
        active = _active(u, point).clamp(0.4, n - 0.4)

        # Where no graph needs them, tensors are reused, which spares the cache.
        dual = torch.sub(point, u, out=_reusable(point))
        gap = norm(torch.addcmul(dual, step, -ratio, out=_reusable(step)).detach())
        state = state._replace(u=u, gap=gap, subgradient_norm=norm(dual.detach()))
        adaptation_exponent = _ADAPTATION * fading(state.iteration, _SETTLING, 4)
        growth = ((safety * (n - active) / (active * ratio)) ** adaptation_exponent).clamp(0.5, 2)
        v = torch.addcmul(u, dual, -1 / (ratio * growth), out=_reusable(dual)).lerp_(state.v, 1 - _DAMPING)
        return state._replace(v=v, r=R.misfit(v, state.b), rho=growth * state.rho, iteration=state.iteration + 1)

    def estimate(self, state: MatchedADMMState) -> Tensor:
        return state.u

    def residual(self, before: MatchedADMMState, after: MatchedADMMState, A: Operator) -> Tensor:
        """The gradient at x and the subgradient at u differ by ρ(x − u), so this gap measures optimality."""
        size = norm(after.u)
        scale = torch.where(size > 0, torch.minimum(size, 10 * after.subgradient_norm), after.subgradient_norm)
        residual = torch.where(scale > 0, after.gap / nonzero(scale), after.gap.sign())
        behind = (residual.clamp(max=1) > _HEAD_START * _LEAST_RATE**after.iteration) & (
            after.iteration <= self.give_up_within
        )
        # The more slowly a signal converges, the further from the solution the same gap leaves it.
        return (residual * (after.iteration / _SETTLING).clamp(1, _SLOW_FACTOR)).masked_fill(behind, torch.inf)[:, 0]


def step_safety(m: int, n: int) -> float:
    """The factor that holds the steps back. Matched exactly, they are barely stable, the less so if n ≫ m."""
    return min(max(1.02 - 0.042 * n / m, 0.55), 0.92)


def _reusable(v: Tensor) -> Tensor | None:
    return None if torch.is_grad_enabled() else v


def _active(u: Tensor, point: Tensor) -> Tensor:
    """The sum of the prox's derivatives. The complex soft threshold shrinks a turn of the phase, too."""
    if u.is_complex():
        return (u.abs().sign() + u.abs() / nonzero(point.abs())).sum(-1, keepdim=True) / 2
    return norm(u.detach().sign()).square()
