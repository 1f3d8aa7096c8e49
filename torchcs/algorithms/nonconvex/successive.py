"""Methods that solve a succession of problems by FISTA, the first of them a Lasso: ``scsa`` and ``scad-dc``."""

import functools
from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.nonconvex.published_successive import FIRST_SIGMA, PublishedSCADDC, PublishedSCSA
from torchcs.base.numerics import column, dot, eps, nonzero, peak, relative
from torchcs.base.parameters import Bounded, Learn
from torchcs.base.schedules import decay, nesterov
from torchcs.core.base_solver import BaseSolver
from torchcs.core.defaults import check_one_of, chosen_lam
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import L1, Exp, Penalty
from torchcs.penalties.base import Weights
from torchcs.penalties.group import magnitudes, noise_gain, per_group
from torchcs.strategies.noise_level import regularised

# Round, cautious choices. On 64×160 Gaussian matrices they set SCSA's iterations, and hardly its successes.
_SETTLED = 0.1  # the largest move of an entry, as a share of the threshold, at which the next problem begins
_CONTINUATION = 0.7  # the factor on the weight or on σ from one problem to the next
_THRESHOLD_OVER_SIGMA = 0.02  # while the weight is above λ; at 0 the iterations triple


class SuccessiveState(NamedTuple):
    x: Tensor
    previous: Tensor
    y: Tensor
    lam: Tensor  # that of the last problem
    t: Tensor  # of Nesterov's sequence
    weight: Tensor  # the λ of the present problem
    shape: Tensor  # what else sets the present problem's penalty


class _Successive(Layer[SuccessiveState]):
    """FISTA that moves on to the next problem when x has settled. Gradient steps are slow to remove an entry under a
    small λ, so the weight of the penalty falls to λ along the way."""

    max_iter = 5000
    tolerances = (1e-6, 1e-9)
    data_loss = "squared"

    noise_share: float
    """The last threshold, as a share of the most that noise puts into a coefficient."""

    def __init__(self, penalty: Penalty, lam: Option, noise_std: Option) -> None:
        super().__init__(lam=lam, noise_std=noise_std)
        check_one_of(self.given)
        self.penalty, self.lam_gain, self.step, self.momentum_gain = penalty, Bounded(), Bounded(), Bounded()

    @abstractmethod
    def _first(self, state: SuccessiveState, A: Operator, warm: bool) -> SuccessiveState: ...

    @abstractmethod
    def _next(self, state: SuccessiveState, A: Operator) -> tuple[Tensor, Tensor]:
        """The weight and the shape of the next problem."""

    @abstractmethod
    def _prox(self, v: Tensor, state: SuccessiveState, step: Tensor) -> Tensor: ...

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> SuccessiveState:
        x, top = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0, peak(A.adjoint(y))
        least = eps(y) ** 0.75 * top  # nearer to rounding level, the penalty could not remove a wrong entry
        lam = torch.maximum(chosen_lam(self.given, A, y, L1(), self.noise_share * noise_gain(self.penalty)), least)
        return self._first(SuccessiveState(x, x, y, lam, column(1.0, y), top, top), A, x0 is not None)

    def forward(self, state: SuccessiveState, A: Operator) -> SuccessiveState:
        lipschitz = nonzero(A.norm()).square()
        t, momentum = nesterov(state.t)
        z = state.x + self.momentum_gain(t) * momentum * (state.x - state.previous)
        x = self._descend(z, state, A, self.step(t) / lipschitz)
        with torch.no_grad():
            restart = dot(z - x, x - state.x) > 0
            settled = peak(x - state.x) <= _SETTLED * state.weight / lipschitz + 2 * eps(t) * peak(state.x)
        after = state._replace(x=x, previous=state.x, t=t.masked_fill(restart, 1))
        weight, shape = self._next(after, A)
        return after._replace(weight=weight.where(settled, state.weight), shape=shape.where(settled, state.shape))

    def residual(self, before: SuccessiveState, after: SuccessiveState, A: Operator) -> Tensor:
        """How far a step of the next problem would move x, or 1 while the problems still change."""
        weight, shape = self._next(after, A)
        x = self._descend(after.x, after._replace(shape=shape), A, 1 / nonzero(A.norm()).square())
        return torch.maximum(relative(x - after.x, after.x), self._unfinished(after, weight, shape))[:, 0]

    def weight_factors(self) -> tuple[str, ...] | None:
        return None if "lam" in self.given else ()  # λ also sets the penalty's shape

    def _unfinished(self, state: SuccessiveState, weight: Tensor, shape: Tensor) -> Tensor:
        return (state.weight - state.lam).sign()

    def _descend(self, z: Tensor, state: SuccessiveState, A: Operator, step: Tensor) -> Tensor:
        return self._prox(z - step * A.adjoint(A(z) - state.y), state, self.lam_gain(step) * step)


class ConcaveApproximation(_Successive):
    """FISTA for ½‖Ax − y‖² + λσ·Σ(1 − exp(−|xᵢ|/σ)), as σ falls from where that is a Lasso to λ/c².

    Args:
        lam: λ, the slope of the penalty at 0. By default max|Aᴴy|/100.
        noise_std: Sets λ instead.
        weights: A factor on each coefficient's penalty.
        nonnegative: Keep x ≥ 0.
        learn: Among ``lam``, ``step``, ``momentum`` and ``gamma``, a factor on 1/σ.
    """

    noise_share = 0.8  # with 14 non-zeros on 64×160 Gaussian matrices, 0.5 loses 3 dB and 1 nothing

    def __init__(
        self,
        *,
        lam: Option = None,
        noise_std: Option = None,
        weights: Weights = None,
        nonnegative: bool = False,
        learn: Learn = False,
    ) -> None:
        super().__init__(Exp(1.0, weights=weights, nonnegative=nonnegative), lam, noise_std)
        self.learn(learn)

    def _first(self, state: SuccessiveState, A: Operator, warm: bool) -> SuccessiveState:
        top = peak(A.adjoint(state.y - A(state.x))) if warm else state.weight
        weight, shape = self._problem(FIRST_SIGMA * top / nonzero(A.column_energy()), state, A)
        return state._replace(weight=weight, shape=shape)

    def _next(self, state: SuccessiveState, A: Operator) -> tuple[Tensor, Tensor]:
        return self._problem(_CONTINUATION * state.shape, state, A)

    def _problem(self, sigma: Tensor, state: SuccessiveState, A: Operator) -> tuple[Tensor, Tensor]:
        energy = nonzero(A.column_energy())
        weight = torch.maximum(_THRESHOLD_OVER_SIGMA * energy * sigma, state.lam)
        return weight, torch.maximum(sigma, state.lam / energy)

    def _unfinished(self, state: SuccessiveState, weight: Tensor, shape: Tensor) -> Tensor:
        return (state.shape - shape).sign()

    def _prox(self, v: Tensor, state: SuccessiveState, step: Tensor) -> Tensor:
        sigma = nonzero(state.shape)
        return sigma * self.penalty.shrink(v / sigma, step * state.weight / sigma)


class ReweightedLasso(_Successive):
    """Difference-of-convex steps for ½‖Ax − y‖² + SCAD_λ(c²x)/c², where c² is the mean squared column norm.

    Each Lasso is weighted by the penalty's slope at the last answer. With c = 1 the penalty is plain SCAD.

    Args:
        a: SCAD's shape, above 2.
        lam: λ. By default max|Aᴴy|/100.
        noise_std: Sets λ instead.
        weights: A factor on each coefficient's penalty.
        nonnegative: Keep x ≥ 0.
        learn: Among ``lam``, ``step``, ``momentum`` and ``a``.
    """

    noise_share = 0.65  # with 14 non-zeros on 64×160 Gaussian matrices, 0.4 loses 0.3 dB and 1 loses 2 dB

    def __init__(
        self,
        a: float = 3.7,
        *,
        lam: Option = None,
        noise_std: Option = None,
        weights: Weights = None,
        nonnegative: bool = False,
        learn: Learn = False,
    ) -> None:
        super().__init__(L1(weights=weights, nonnegative=nonnegative), lam, noise_std)
        self.a = Bounded(a, 2.0, name="a")
        self.learn(learn)

    def _first(self, state: SuccessiveState, A: Operator, warm: bool) -> SuccessiveState:
        weight, shape = self._next(state._replace(weight=peak(A.adjoint(state.y - A(state.x)))), A)
        return state._replace(weight=weight, shape=shape)

    def _next(self, state: SuccessiveState, A: Operator) -> tuple[Tensor, Tensor]:
        weight, a = decay(state.weight, _CONTINUATION, state.lam), self.a(state.lam)
        size = magnitudes(self.penalty, state.x) * (A.column_energy() / nonzero(weight))
        return weight, ((a - size) / (a - 1)).clamp(0, 1)

    def _prox(self, v: Tensor, state: SuccessiveState, step: Tensor) -> Tensor:
        return self.penalty.shrink(v, step * state.weight * per_group(self.penalty, state.shape))


_DEPARTURES = (
    "The penalty's weight falls to λ along the way, and the next problem begins once x has roughly settled, where the "
    "paper solves each problem at λ, which under a small λ takes a fraction of the iterations.",
    "FISTA restarts whenever a step turns back, and stops on a residual that is free of units.",
    "Told neither lam nor noise_std, it estimates the noise from trial runs, and λ is a tuned share of the largest "
    "correlation of noise with a column.",
)


@register("scad-dc")
class SCADDCRecipe(Recipe):
    summary = "The SCAD penalty, by a succession of weighted Lassos"
    objective = "½‖Ax − y‖² + SCAD_λ(c²x)/c², for the mean squared column norm c²"
    citation = Paper(
        "Gasso, Gilles and Rakotomamonjy, Alain and Canu, Stéphane",
        "Recovering Sparse Signals with a Certain Family of Nonconvex Penalties and DC Programming",
        "IEEE Transactions on Signal Processing",
        2009,
    )
    departures = (
        *_DEPARTURES,
        "The penalty is scaled by the mean squared column norm, so that the answer follows the units of A.",
    )
    honours = published_lacks = SHRINKAGE_TERMS

    lam: Option = None
    noise_std: Option = None
    a: float = 3.7
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        if self.published:
            return solve(PublishedSCADDC(self.a, self.lam, self.noise_std))
        layer = functools.partial(ReweightedLasso, self.a, **self.terms.of_penalty)
        return regularised(solve, layer, self.lam, self.noise_std, trial_length=1000)


@register("scsa")
class SCSARecipe(Recipe):
    summary = "Successive concave sparsity approximation: FISTA with an exponential penalty that sharpens"
    objective = "½‖Ax − y‖² + λσ·Σ(1 − exp(−|xᵢ|/σ)), for a σ that falls to λ/c²"
    citation = Paper(
        "Malek-Mohammadi, Mohammadreza and Koochakzadeh, Ali and Babaie-Zadeh, Massoud and Jansson, Magnus and "
        "Rojas, Cristian R.",
        "Successive Concave Sparsity Approximation for Compressed Sensing",
        "IEEE Transactions on Signal Processing",
        2016,
    )
    departures = (
        *_DEPARTURES,
        "σ falls by 0.7 and ends at λ/c², where the paper cuts it tenfold until x stops changing, so the objective "
        "that is minimised is known in advance.",
    )
    honours = published_lacks = SHRINKAGE_TERMS

    lam: Option = None
    noise_std: Option = None
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        if self.published:
            return solve(PublishedSCSA(self.lam, self.noise_std))
        layer = functools.partial(ConcaveApproximation, **self.terms.of_penalty)
        return regularised(solve, layer, self.lam, self.noise_std, trial_length=1000)
