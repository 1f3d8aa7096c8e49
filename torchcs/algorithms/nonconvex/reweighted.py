"""Iteratively reweighted least squares, behind ``irls`` and ``focuss``."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.parts import LearnsLam
from torchcs.base.checks import check_flag
from torchcs.base.numerics import column, eps, exceeds, nonzero, peak, power, real_dtype, relative, squared
from torchcs.base.parameters import Learn
from torchcs.core.base_solver import BaseSolver
from torchcs.core.defaults import check_one_of, chosen_lam
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import Lq
from torchcs.penalties.base import Weights
from torchcs.strategies.noise_level import regularised

_SETTLED = 0.01  # Chartrand and Yin's rule: x has settled when it moves by less than √ε/100
_LAST_SMOOTHING = 3e-8  # their last ε is 10⁻⁸; the one after it is 0

# Round choices.
_LEAST_MOVE = 1e-3  # x has also settled below this, since rounding errors can exceed √ε/100 for a small ε
_WARM_SMOOTHING = 1e-3  # without any, an entry that is zero in a warm start would stay so
_LEAST_WEIGHT = 1e-3  # over the largest: a free coefficient would have an infinite variance


class ReweightedState(NamedTuple):
    x: Tensor
    y: Tensor  # its part in the range of A
    lam: Tensor
    scale: Tensor  # the size of the largest entries of x
    smoothing: Tensor  # ε, in units of scale²


class ReweightedLeastSquares(LearnsLam[ReweightedState]):
    """One step for ½‖Ax − y‖² + λ·Σ|xᵢ|^q, or with λ = 0 for Σ|xᵢ|^q subject to Ax = y.

    ```text
    W = diag(|x|² + ε)^(1 − q/2)
    x = WAᴴ(AWAᴴ + qλ·I)⁻¹y
    ```

    Each signal factorises an m×m matrix in each iteration, so A has to be a stored matrix.

    Args:
        q: The exponent, between 0 and 1.
        lam: λ. By default 0.
        noise_std: Sets λ instead.
        smooth: Cut ε tenfold whenever x has settled, as IRLS does. Otherwise ε = 0 after the first step, as in FOCUSS.
        weights: A factor on each coefficient's penalty. Those under a thousandth of the largest count as that.
        learn: Among ``q`` and ``lam``, which ``True`` leaves out.
    """

    max_iter = 2000
    tolerances = (3e-5, 1e-8)
    data_loss = "squared"

    def __init__(
        self,
        q: float = 0.5,
        *,
        lam: Option = None,
        noise_std: Option = None,
        smooth: bool = True,
        weights: Weights = None,
        learn: Learn = False,
    ) -> None:
        super().__init__(lam=0.0 if lam is None and noise_std is None else lam, noise_std=noise_std)
        check_one_of(self.given)
        self.penalty, self.smooth = Lq(q, weights=weights), check_flag("smooth", smooth)
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ReweightedState:
        least = A.pinv(y)
        lam = chosen_lam(self.given, A, y, self.penalty, share=1.0)
        x, smoothing = (torch.zeros_like(least), 1.0) if x0 is None else (x0, _WARM_SMOOTHING)
        scale = nonzero(peak(least)) * (A.shape[1] / min(A.shape))
        return ReweightedState(x, A(least), lam, scale, column(smoothing, y))

    def forward(self, state: ReweightedState, A: Operator) -> ReweightedState:
        q = self.penalty.q(state.lam)
        variances = self._weighted(power(squared(state.x / state.scale) + state.smoothing, 1 - q / 2))
        x = _weighted_solve(A, state.y, variances, q * self._lam(state.lam) * state.scale ** (q - 2))
        if not self.smooth:
            return state._replace(x=x, smoothing=torch.zeros_like(state.smoothing))
        settled = relative(x - state.x, x) < (_SETTLED * state.smoothing.sqrt()).clamp(min=self._least_move(x))
        cut = 0.1 * state.smoothing * (state.smoothing > _LAST_SMOOTHING)
        return state._replace(x=x, smoothing=torch.where(settled, cut, state.smoothing))

    def residual(self, before: ReweightedState, after: ReweightedState, A: Operator) -> Tensor:
        return torch.maximum(super().residual(before, after, A), before.smoothing.sign()[:, 0])

    def footprint(self, A: Operator) -> int:
        return max(A.shape) * (1 + A.shape[0] // 4)

    def _least_move(self, x: Tensor) -> float:
        return _LEAST_MOVE

    def _weighted(self, variances: Tensor) -> Tensor:
        if self.penalty.weights is None:
            return variances
        weights = self.penalty._weighted(1.0, variances)
        return self.penalty.feasible(variances) / torch.maximum(weights, _LEAST_WEIGHT * nonzero(peak(weights)))


class PublishedReweighted(ReweightedLeastSquares):
    """IRLS or regularised FOCUSS from x = A†y. IRLS takes ε from 1 to 10⁻⁸ in the units of x², and stops there.

    Single precision cannot resolve the paper's test for a settled x, and keeps the default's floor under it.
    """

    check_every = 1

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ReweightedState:
        state = super().start(A, y)
        x = A.pinv(y) if x0 is None else x0
        return state._replace(x=x, scale=column(1.0, y), smoothing=column(float(self.smooth), y))

    def residual(self, before: ReweightedState, after: ReweightedState, A: Operator) -> Tensor:
        return after.smoothing.sign()[:, 0] if self.smooth else super().residual(before, after, A)

    def _least_move(self, x: Tensor) -> float:
        return 0.0 if real_dtype(x.dtype) == torch.float64 else _LEAST_MOVE


def _weighted_solve(A: Operator, y: Tensor, variances: Tensor, ridge: Tensor) -> Tensor:
    """WAᴴ(AWAᴴ + ridge·I)⁻¹y. Cholesky's method fails unless the ridge outweighs the rounding errors of AWAᴴ."""
    trace = (variances * A.column_norms().square()).sum(-1, keepdim=True)
    least = 4 * eps(y) * nonzero(torch.minimum(trace, peak(variances) * A.norm().square()))
    x = A.weighted_regress(y, variances, torch.maximum(ridge, least))
    return x * exceeds(x.detach().abs(), eps(y) * peak(x.detach()))  # exact zeros, and no slow subnormal numbers


_LQ_FIT = "½‖Ax − y‖² + λ·Σ|xᵢ|^q"


@register("irls")
class IRLSRecipe(Recipe):
    summary = "Iteratively reweighted least squares, with a falling smoothing"
    objective = f"Σ|xᵢ|^q subject to Ax = y; with lam or noise_std, {_LQ_FIT}"
    citation = Paper(
        "Chartrand, Rick and Yin, Wotao",
        "Iteratively Reweighted Algorithms for Compressive Sensing",
        "IEEE International Conference on Acoustics, Speech and Signal Processing",
        2008,
        conference=True,
    )
    departures = (
        "ε is measured against an estimate of the largest entry of x, where the paper starts it at 1, so the answer "
        "follows the units.",
        "ε is cut as soon as x moves by less than a thousandth, and ends at 0 and not 10⁻⁸, which gives exact zeros.",
        "With lam or noise_std it leaves room for the noise, where the paper always solves Ax = y.",
    )
    honours = ("weights",)
    published_lacks = ("lam", "noise_std", "weights")

    lam: Option = None
    noise_std: Option = None
    q: float = 0.5
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        if self.published:
            return solve(PublishedReweighted(self.q))
        return solve(ReweightedLeastSquares(self.q, lam=self.lam, noise_std=self.noise_std, **self.terms.of_penalty))


@register("focuss")
class FOCUSSRecipe(Recipe):
    summary = "Regularised FOCUSS: reweighted least squares with no smoothing"
    objective = _LQ_FIT
    citation = Paper(
        "Engan, Kjersti and Rao, Bhaskar D. and Kreutz-Delgado, Kenneth",
        "Regularized FOCUSS for Subset Selection in Noise",
        "Nordic Signal Processing Symposium",
        2000,
        conference=True,
    )
    departures = (
        "It starts from a ridge solution and not from A†y, which gains nothing measurable on Gaussian matrices.",
        "Told neither lam nor noise_std, it estimates the noise from trial runs, where the published form has λ = 0.",
    )
    honours = ("weights",)
    published_lacks = ("weights",)

    lam: Option = None
    noise_std: Option = None
    q: float = 0.7
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        if self.published:
            return solve(PublishedReweighted(self.q, lam=self.lam, noise_std=self.noise_std, smooth=False))
        layer = functools.partial(ReweightedLeastSquares, self.q, smooth=False, **self.terms.of_penalty)
        return regularised(solve, layer, self.lam, self.noise_std, trial_length=50)
