"""ADMM-MCP and L0-ADMM as their paper prints them, with its two ways to choose λ."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcs.algorithms.admm_mcp.rules import rule_option, threshold_for
from torchcs.algorithms.parts import renamed
from torchcs.base.numerics import column, norm
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import Lq, Penalty

# Section V.
GAMMA = 1.5
THRESHOLDS = tuple(10 ** (tenths / 10) for tenths in range(-20, 0))
_RHO = 0.1

_LQ_RHO = 1.0  # Li and Pong ask only for a large one; this is from the LqLS-ADMM program of Wen et al.
_THRESHOLD = 0.1  # for a network, which cannot search: the middle of the grid


class PublishedADMMState(NamedTuple):
    u: Tensor
    x: Tensor
    w: Tensor
    b: Tensor  # the reduced measurements
    rho: Tensor
    base: Tensor  # λ, or the sparsity τ


class PublishedADMM(Layer[PublishedADMMState]):
    """One ADMM step for ‖Ax − y‖² + P_λ(x). As in the paper, the data term has no ½, and nothing adapts.

    ```text
    u = prox(x + w/ρ, λ, step = 1/ρ)                eq. 28 to 30
        or shrink(x + w/ρ, λ)                       eq. 31, or eq. 22 for L0
    x = (2AᴴA + ρI)⁻¹(2Aᴴy + ρu − w)                eq. 23
    w = w + ρ(x − u)                                eq. 24
    ```

    The printed eq. 23 is garbled, and this is the minimiser that it stands for. The estimate is u, and all three start
    at 0. The paper has no stopping rule, so the rule and the limit are those of the LqLS-ADMM program of Wen et al.

    Args:
        penalty: P.
        lam: λ, for the exact prox.
        threshold: λ, for the unified rule. By default 0.1.
        sparsity: τ. The unified rule's λ is then set in each iteration so that this many entries pass.
        rho: ρ. By default 0.1, or 1 for Lq.
        learn: Among ``lam``, ``rho`` and the penalty's shape.
    """

    iterates = ("u", "x", "w")
    max_iter = 1000
    tolerances = (1e-6, 1e-7)

    def __init__(
        self,
        penalty: Penalty,
        *,
        lam: Option = None,
        threshold: Option = None,
        sparsity: Option = None,
        rho: Option = None,
        learn: Learn = False,
    ) -> None:
        if lam is None and threshold is None and sparsity is None:
            threshold = _THRESHOLD
        if rho is None:
            rho = _LQ_RHO if isinstance(penalty, Lq) else _RHO
        super().__init__(lam=lam, threshold=threshold, sparsity=sparsity, rho=rho)
        self.penalty, self.option = penalty, str(rule_option(self.given))
        self.lam_gain, self.rho_gain = Bounded(), Bounded()
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> PublishedADMMState:
        zeros = y.new_zeros(y.shape[0], A.shape[1])
        x = zeros if x0 is None else x0
        return PublishedADMMState(
            x, x, zeros, A.reduce(y), *(self.given.column(key, y) for key in ("rho", self.option))
        )

    def forward(self, state: PublishedADMMState, A: Operator) -> PublishedADMMState:
        rho = self.rho_gain(state.rho) * state.rho
        v, lam = state.x + state.w / rho, state.base
        if self.option == "sparsity":
            lam = threshold_for(v, state.base, self.given.most_sparsity, self.penalty)  # section V
        if self.option == "lam":
            u = self.penalty.prox(v, self.lam_gain(rho) * lam, 1 / rho)  # eq. 28 to 30
        else:
            u = self.penalty.shrink(v, self.lam_gain(rho) * lam)  # eq. 31, or eq. 22
        x = A.reduced().ridge(u - state.w / rho, state.b, rho / 2, guess=state.x)  # eq. 23
        return state._replace(u=u, x=x, w=state.w + rho * (x - u))  # eq. 24

    def estimate(self, state: PublishedADMMState) -> Tensor:
        return state.u

    def residual(self, before: PublishedADMMState, after: PublishedADMMState, A: Operator) -> Tensor:
        """The larger of ‖x − u‖ and ρ‖Δu‖, over √n."""
        return torch.maximum(norm(after.x - after.u), after.rho * norm(after.u - before.u))[:, 0] / A.shape[1] ** 0.5

    def learn(self, learn: Learn = True) -> Self:
        return super().learn(renamed(learn, threshold="lam"))


def sparsest_of_grid(A: Operator, y: Tensor, x: Tensor) -> Tensor:
    """Section V's score over `THRESHOLDS`: the count of non-zeros, then its distance from the neighbours'."""
    counts = column(torch.count_nonzero(x, -1)[:, None], y).view(-1, len(THRESHOLDS))
    steps = counts.diff().abs()
    unevenness = torch.cat([steps[:, :1], steps], -1) + torch.cat([steps, steps[:, -1:]], -1)
    return (counts - counts.amin(-1, keepdim=True) + unevenness / (2 * x.shape[-1] + 1)).flatten()
