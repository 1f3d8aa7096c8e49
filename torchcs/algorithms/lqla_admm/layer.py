"""Linearised ADMM for an absolute-error loss, on which outliers have a bounded influence.

Equations are those of Wen, Pei, Yang, Yu and Liu, Efficient and Robust Recovery of Sparse Signal and Image Using
Generalized Nonconvex Regularization, IEEE Transactions on Computational Imaging, 2017.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcs.algorithms.parts import Gains, LearnsLam, blend, factors, one_more, reciprocal, scaled
from torchcs.base.numerics import column, eps, median, nonzero, norm, relative
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.options import Option, PerSignal
from torchcs.core.problem.standard_form import in_user_weights
from torchcs.operators import Operator
from torchcs.penalties import MCP, SCAD
from torchcs.penalties.base import check_shrinkage

TAU = 0.99  # τ₁·‖A‖², from section V
LAST_RHO = 3.2  # ρ·με at the end of the continuation, likewise

# In units of `typical_size`(y), which is 0.044 in the paper's experiment. Each is a round choice.
_SMOOTHING = 0.007  # ε biases x, and this is a third of the paper's
_FIRST_KAPPA = 2.0  # above most of |y|, so that the first steps are those of least squares
_REFERENCE_KAPPA = 0.25  # where the default μ gives every penalty the threshold of L1

_CONVEX_SHARE = 0.9  # L1 is most accurate near μ = c, but just above it loses the phantom's clustered non-zeros
_RHO_RANGE = 1e4  # the default iteration limit allows for this much growth, ten times the default's
_MAD_TO_STD = 1.4826  # for a Gaussian


class LqLAState(NamedTuple):
    x: Tensor
    v: Tensor  # follows Ax − y
    dual: Tensor  # −μ times the paper's w: it tends to the loss's gradient, whose entries are at most 1
    kappa: Tensor  # κ = 1/(μρ), the threshold of eq. 18, in the units of y
    y: Tensor
    mu: Tensor
    lam: Tensor
    smoothing: Tensor
    last_kappa: Tensor
    tau: Tensor  # τ₁


class LqLAADMM(LearnsLam[LqLAState]):
    """One step for (1/μ)·Σ√(|Ax − y|ᵢ² + ε²) + P_λ(x), with κ = 1/(μρ) and t = 0.99·κ/‖A‖².

    ```text
    ρ = min(growth·ρ, 3.2/(με))
    s = Ax − y + κ·w
    w' = s/(κ + √(|v|² + ε²)) ;  v = s − κ·w'
    x = prox(x − t·Aᴴ(2w' − w), λ, step = t·μ)
    ```

    This is the paper's iteration with its dual variable scaled by −μ, and with a tighter bound on the loss in the
    step for v. Defaults follow the median of |y|, so outliers do not move them.

    Args:
        penalty: P, with a ``prox``, and a ``lam_for`` unless ``mu`` is given.
        mu: μ, in the units of A and y.
        strength: A factor on μ, with which a search needs no units.
        lam: λ. By default 1, except for SCAD and MCP, where it is a size of x and follows the data.
        smoothing: ε, in the units of y. At 0 the loss is ‖Ax − y‖₁, and a non-convex penalty may never settle.
        rho: A fixed ρ.
        growth: The factor on ρ in each iteration.
        learn: Among ``mu``, ``rho``, ``growth``, ``smoothing``, ``step`` (a factor on t), ``momentum`` (the factor on
            w' − w in the step for x), the penalty's shape, and ``lam``, which ``True`` leaves out.
        gains: Where those factors start, by name. By default at 1.

    Examples:
        >>> from torchcs import Solver, penalties
        >>> Solver(LqLAADMM(penalties.Lq()))(torch.ones(5, 1), torch.tensor([2, 2, 90, 2, 2])).x.round(decimals=1)
        tensor([2.])
    """

    iterates = ("x", "v", "dual")
    max_iter = 3000
    check_every = 10
    tolerances = (1e-4, 1e-7)
    data_loss = "absolute"

    def __init__(
        self,
        penalty: nn.Module,
        *,
        mu: Option = None,
        strength: Option = None,
        lam: Option = None,
        smoothing: Option = None,
        rho: Option = None,
        growth: float = 1.02,
        learn: Learn = False,
        gains: Gains = None,
    ) -> None:
        super().__init__(mu=mu, strength=strength, lam=lam, smoothing=smoothing, rho=rho)
        self.penalty = check_shrinkage(check_shrinkage(penalty, "prox"), "lam_for" if mu is None else "prox")
        self.growth = Bounded(growth, 1.0, name="growth")
        self.max_iter += math.ceil(math.log(_RHO_RANGE, growth))
        self.mu_gain, self.rho_gain, self.smoothing_gain, self.step, self.momentum = factors(
            gains, "mu", "rho", "smoothing", "step", "momentum"
        )
        self.smooth = not (isinstance(self.given.smoothing, float) and self.given.smoothing == 0)
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> LqLAState:
        size = typical_size(y)
        mu, lam = penalty_weights(self.penalty, self.given, A, size)
        smoothing = self.given.column("smoothing", y) if "smoothing" in self.given else _SMOOTHING * size
        last_kappa = torch.where(smoothing > 0, smoothing, _SMOOTHING * size) / LAST_RHO
        kappa = torch.maximum(_FIRST_KAPPA * size, last_kappa)
        if "rho" in self.given:
            kappa = last_kappa = 1 / nonzero(mu * self.given.column("rho", y))
        if self.smooth:
            smoothing = torch.maximum(smoothing, eps(y) * size)
        x = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0
        tau = column(TAU / nonzero(A.norm()).square(), y)
        return LqLAState(x, A(x) - y, torch.zeros_like(y), kappa, y, mu, lam, smoothing, last_kappa, tau)

    def forward(self, state: LqLAState, A: Operator) -> LqLAState:
        like = state.kappa
        scheduled = torch.maximum(like / self.growth(like), state.last_kappa)  # ρ grows, as in section V
        kappa = scaled(scheduled, self.rho_gain.mapped(reciprocal, like))
        target = torch.addcmul(A.misfit(state.x, state.y), kappa, state.dual, value=-1).neg_()  # Ax − y − w/ρ
        dual = self._loss_gradient(target, kappa, state)  # eq. 16, for the v of the next line
        v = torch.addcmul(target, kappa, dual, value=-1)  # eq. 23, or eq. 18 for ε = 0
        step = scaled(state.tau * kappa, self.step(like))  # τ₁/(μρ)
        extrapolated = blend(state.dual, dual, self.momentum.mapped(one_more, like))  # (Ax − u)/κ
        b = A.add_adjoint(state.x, -step * extrapolated)
        x = self.penalty.prox(b, self._lam(state.lam), scaled(step * state.mu, self.mu_gain(like)))  # eq. 17
        return state._replace(x=x, v=v, dual=dual, kappa=scheduled)

    def residual(self, before: LqLAState, after: LqLAState, A: Operator) -> Tensor:
        """The step of x against the loss's gradient, the step of w against Ax, and 1 while ρ still grows.

        A small κ makes every step of x small, so its size against x would pass for convergence too early.
        """
        kappa, A_norm = after.kappa, nonzero(A.norm())
        gradient_step = norm(A.adjoint(after.dual)) / A_norm * kappa / A_norm
        moved = (norm(after.x - before.x) - 4 * eps(kappa) * norm(after.x)).relu()
        mismatch = relative(kappa * (after.dual - before.dual), A(after.x).abs() + kappa)
        growing = (before.kappa > before.last_kappa) & (norm(after.dual) > 0)
        step = moved / nonzero(torch.maximum(gradient_step, moved))
        return torch.maximum(step, mismatch).masked_fill(growing, 1)[:, 0]

    def report(self, state: LqLAState, A: Operator) -> dict[str, Tensor]:
        """The μ, λ and ε of the objective that was minimised."""
        mu = self.mu_gain(state.mu) * state.mu
        smoothing = self.smoothing_gain(mu) * state.smoothing if self.smooth else state.smoothing
        values = {"mu": in_user_weights(mu, self.penalty), "lam": self._lam(state.lam), "smoothing": smoothing}
        return {name: value[:, 0] for name, value in values.items()}

    def _loss_gradient(self, target: Tensor, kappa: Tensor, state: LqLAState) -> Tensor:
        """(target − v)/κ for the next v. Where eq. 23 bounds the loss's curvature by 1/ε, this has 1/√(|v|² + ε²)."""
        if not self.smooth:
            return clip(target / kappa)
        v = state.v.abs() if state.v.is_complex() else state.v
        return target / (kappa + torch.hypot(v, scaled(state.smoothing, self.smoothing_gain(kappa))))

    def weight_factors(self) -> tuple[str, ...] | None:
        return None if "mu" in self.given else ()


def network_growth(depth: int) -> float:
    """A factor with which ρ covers most of its range within this depth, but does not leap. Training goes on from it."""
    return min(200 ** (1 / depth), 1.6)


def typical_size(v: Tensor) -> Tensor:
    """The standard deviation that the median magnitude implies; the mean magnitude where most entries are 0."""
    magnitude = v.abs()
    robust, mean = _MAD_TO_STD * median(magnitude), magnitude.mean(-1, keepdim=True)
    return torch.where(robust > eps(v) * mean, robust, nonzero(mean))


def penalty_weights(penalty: Any, given: PerSignal, A: Operator, size: Tensor) -> tuple[Tensor, Tensor]:
    """μ and λ. By default every penalty has, at one reference κ, the threshold of L1 with μ = c, the column norm."""
    c = nonzero(column(A.column_energy(), size)).sqrt()
    threshold = _REFERENCE_KAPPA * size / c
    if "lam" in given:
        lam = given.column("lam", size)
    else:
        lam = threshold if isinstance(getattr(penalty, "penalty", penalty), MCP | SCAD) else column(1.0, size)
    if "mu" in given:
        mu = given.column("mu", size)
    else:
        share = _CONVEX_SHARE if getattr(penalty, "convex", False) else 1.0
        mu = share * penalty.lam_for(threshold, threshold / c) / nonzero(lam)
    return mu * given.column("strength", size) if "strength" in given else mu, lam


def clip(v: Tensor) -> Tensor:
    """v with its magnitudes cut off at 1."""
    return v / v.abs().clamp(min=1) if v.is_complex() else v.clamp(-1, 1)
