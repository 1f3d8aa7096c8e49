"""LCA-ADMM: ADMM on the residual's norm, with the smooth threshold of the locally competitive algorithm."""

import torch
from torch import Tensor

from torchcs.algorithms.lca_admm.schedules import (
    FIRST_RHO,
    MOST_DAMPING,
    Balanced,
    Cooling,
    Search,
    extrapolate,
    with_momentum,
)
from torchcs.algorithms.lca_admm.state import LCAState, Step, damping, step_length
from torchcs.algorithms.parts import Gains, factors, reciprocal, scaled
from torchcs.base.checks import check_flag
from torchcs.base.numerics import as_real, column, eps, nonzero, norm, peak
from torchcs.base.parameters import Learn
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties.base import Weights
from torchcs.penalties.rules import Sigmoid

# Round choices, far below any value that changes an answer.
_LEAST_LAM = 1e-6  # as a share of the default λ: at 0 the ridge step would be singular
_LEAST_THRESHOLD = 1e-9  # as a share of the first θ: it ends the continuation on noiseless data


class LCAADMM(Layer[LCAState]):
    """One ADMM step for λ‖x‖_p + ‖Ax − y‖₂, where the residual's norm is not squared.

    ```text
    u = argmin ‖Au − (y + z + w/ρ)‖² + λ/(ρθ)·‖u − x‖²      eq. 20
    w = w − ρ(Au − z − y)                                   eq. 25
    v = Au − y − w/ρ ;   z = v·relu(1 − 1/(ρ‖v‖))           eq. 12
    x = sign(u)·(|u| − pθ)·sigmoid(η(|u|/θ − 1))            eq. 9
    ```

    The equations are those of Liu, Gu and So, Smoothed sparse recovery via locally competitive algorithm and forward
    Euler discretization method, Signal Processing, 2019, whose x is u here.

    For p < 1 the threshold θ falls from above every entry, and λ only damps the first line. For p = 1 the threshold
    has a dual variable too, so the answer minimises the objective whatever θ and ρ are.

    Args:
        p: 0 for a hard threshold, 1 for a soft one, or a fraction between.
        lam: λ. By default c/√m, where c² is the mean squared column norm.
        threshold: For p < 1, where θ stops. By default θ stops at the best point of its path. For p = 1, a fixed θ.
        noise_std: For p < 1, it judges the points of the path and shortens it. By default it is estimated.
        rho: A fixed ρ. By default it starts at 40/‖y‖ and follows θ, or for p = 1 the residual.
        eta: The steepness η.
        cooling: For p < 1, the factor by which θ falls in one iteration.
        nesterov: Extrapolate each step (eq. 26), and restart whenever the steps stop shrinking.
        weights: A factor on each coefficient's threshold.
        nonnegative: Constrain x to be at least 0.
        learn: Among ``lam``, ``rho``, ``threshold``, ``eta``; ``step``, a factor on w; and for p = 1 ``keep``, a
            factor on the threshold's dual.
        gains: Where those factors start, by name. By default at 1. With ``keep``, any p has that dual.
        schedule: A rule for θ and ρ in place of the one that the options imply.

    Examples:
        >>> from torchcs import Solver
        >>> A = torch.tensor([[1.0, 0.0, 0.6], [0.0, 1.0, 0.8]])
        >>> Solver(LCAADMM(p=1, lam=0.5))(A, torch.tensor([1.2, 1.6])).x.round(decimals=3)
        tensor([0., 0., 2.])
    """

    max_iter = 2000
    data_loss = "squared"

    def __init__(
        self,
        p: float = 0.0,
        *,
        lam: Option = None,
        threshold: Option = None,
        noise_std: Option = None,
        rho: Option = None,
        eta: float = 1e4,
        cooling: float = 0.95,
        nesterov: bool = False,
        weights: Weights = None,
        nonnegative: bool = False,
        learn: Learn = False,
        gains: Gains = None,
        schedule: Cooling | None = None,
    ) -> None:
        super().__init__(lam=lam, threshold=threshold, noise_std=noise_std, rho=rho)
        self.shrinkage = Sigmoid(p, eta, weights=weights, nonnegative=nonnegative)
        self.nesterov, convex = check_flag("nesterov", nesterov), self.shrinkage.p == 1
        self.schedule = schedule or (Balanced if convex else Search if threshold is None else Cooling)(cooling)
        *always, keep = factors(gains, "lam", "rho", "threshold", "step", "keep")
        self.lam_gain, self.rho_gain, self.threshold_gain, self.step = always
        self.keep = keep if convex or "keep" in (gains or {}) else None
        if convex:
            self.max_iter, self.tolerances = 20000, (2e-5, 1e-7)
            self.iterates = () if nesterov else ("x", "centre", "misfit", "z", "w")
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> LCAState:
        (m, n), R, b, levels = A.shape, A.reduced(), A.reduce(y), self.shrinkage.levels
        usual = nonzero(column(A.column_energy(), y)).sqrt() / m**0.5
        lam = torch.maximum(self.given.column("lam", y), _LEAST_LAM * usual) if "lam" in self.given else usual
        size, top = nonzero(norm(y)), peak(levels(R.pinv(b)))
        top = torch.where(top > 0, top, size / (usual * m))
        rho = self.given.column("rho", y) if "rho" in self.given else FIRST_RHO / size
        floor = max(100 * eps(y), _LEAST_THRESHOLD) * top
        if x0 is None:
            x0, misfit = y.new_zeros(y.shape[0], n), -b
        else:  # θ starts above what x0 has missed, and high enough to leave at most m/2 of its entries
            misfit, first_to_drop = R(x0) - b, levels(x0).topk(min(m // 2 + 1, n)).values[:, -1:]
            top = torch.maximum(peak(levels(R.pinv(-misfit))), 2 * first_to_drop * (m // 2 < n))
        zeros = torch.zeros_like(b)
        threshold, least = torch.maximum(top, floor), lam / nonzero(MOST_DAMPING * A.column_energy())
        state = LCAState(x0, x0, misfit, zeros, zeros, b, size, lam, rho, threshold, floor, rho, least)
        state = self.schedule.start(state, A, self.given, self.shrinkage)
        return with_momentum(state) if self.nesterov else state

    def forward(self, state: LCAState, A: Operator) -> LCAState:
        R, b = A.reduced(), state.b
        weight = scaled(scaled(damping(state), self.lam_gain(b)), self.rho_gain.mapped(reciprocal, b))
        u, misfit = _ridge(state, R, weight)  # eq. 20; misfit = Au − y
        w = scaled(torch.addcmul(state.w, state.rho, state.z - misfit), self.step(b))  # eq. 25
        threshold = self.schedule.threshold(state, R)
        rho = state.rho if "rho" in self.given else self.schedule.rho(state, threshold, misfit, A)
        z = shrink_norm(torch.addcdiv(misfit, w, rho, value=-1), scaled(rho, self.rho_gain(b)))  # eq. 12
        level = scaled(threshold, self.threshold_gain(b))
        if self.keep is None:
            x = centre = self.shrinkage.shrink(u, level)  # eq. 9
            centre_misfit = x_misfit = R.misfit(x, b).neg()
        else:  # the threshold has a dual variable (θ/λ)·Aᴴw, which is added before it and taken off after it
            share = scaled(threshold, self.keep(b)) / state.threshold
            dual = share * (u - state.centre)
            u = u + dual
            x = self.shrinkage.shrink(u, level)
            centre = x - dual
            centre_misfit = R.misfit(centre, b).neg()
            x_misfit = torch.addcmul(centre_misfit, share, misfit - state.misfit)

        after = state._replace(x=x, centre=centre, misfit=centre_misfit, z=z, w=w, rho=rho, threshold=threshold)
        after = self.schedule.review(state, after, Step(u, level, x_misfit, self.shrinkage), A, self.given)
        return extrapolate(state, after, R) if self.nesterov else after

    def residual(self, before: LCAState, after: LCAState, A: Operator) -> Tensor:
        """The length of the step, or what the schedule finds lacking."""
        step, size = step_length(before, after), nonzero(norm(after.centre) + after.threshold)
        return torch.maximum(step / size, self.schedule.unfinished(before, after, step))[:, 0]

    def weight_factors(self) -> tuple[str, ...]:
        return "lam", "threshold"


def shrink_norm(v: Tensor, rho: Tensor) -> Tensor:
    """Eq. 13, the prox of ‖·‖₂/ρ: v·max(0, 1 − 1/(ρ‖v‖))."""
    return torch.addcdiv(v, v, (rho * norm(v)).clamp(min=1), value=-1)


def _ridge(state: LCAState, R: Operator, damping: Tensor) -> tuple[Tensor, Tensor]:
    """u = argmin ‖Au − (y + z + w/ρ)‖² + damping·‖u − centre‖², and Au − y."""
    shift = torch.addcdiv(state.z, state.w, state.rho)
    if R.row_energy is None:
        u = R.ridge(state.centre, state.b + shift, damping, guess=state.x)
        return u, R(u) - state.b
    # Eq. 22 is for orthogonal rows, which a factorised matrix has too. It gives both from one product.
    coefficients = (shift - state.misfit) / (as_real(R.row_energy, damping) + damping)
    return R.add_adjoint(state.centre, coefficients), torch.addcmul(shift, coefficients, damping, value=-1)
