"""SCSA-FIT and the DC algorithm for SCAD as published: FISTA solves each problem, and λ stays as it is.

The tolerances and the rule for λ are those with which the authors of IPP run the two programs. Some have units, and
suit unit columns and entries of x near 1.
"""

import statistics
from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.base.numerics import column, eps, nonzero, norm, peak, relative
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import nesterov
from torchcs.core.defaults import check_one_of, default_lam
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import L1, Exp

FIRST_SIGMA = 8.0  # in units of max|x|
_SIGMA_DECAY = 0.1
_STEP = 0.99  # of the longest that is safe
_TOLERANCE = 1e-4  # between two problems
_LASSO_TOLERANCE = 1e-6  # ours, for the Lassos that the DC algorithm takes as solved exactly


class NestedState(NamedTuple):
    x: Tensor
    z: Tensor  # the extrapolated point
    t: Tensor  # of Nesterov's sequence
    answer: Tensor  # to the last problem
    change: Tensor  # from the answer before that
    shape: Tensor  # what sets the present problem's penalty
    y: Tensor
    lam: Tensor


class _NestedFISTA(Layer[NestedState]):
    """FISTA, which starts afresh on the next problem once x moves by less than a tolerance, relative to its norm."""

    max_iter = 20_000
    check_every = 1
    tolerances = (_TOLERANCE, _TOLERANCE)

    def __init__(self, lam: Option, noise_std: Option) -> None:
        super().__init__(lam=lam, noise_std=noise_std)
        check_one_of(self.given)
        self.penalty, self.lam_gain = L1(), Bounded()

    @abstractmethod
    def _descend(self, state: NestedState, A: Operator) -> Tensor:
        """The present problem's proximal gradient step from z."""

    @abstractmethod
    def _next(self, state: NestedState, x: Tensor) -> tuple[Tensor, Tensor]:
        """The next problem's shape, and the change that the stopping rule tests, if x answers the present one."""

    @abstractmethod
    def _inner_tolerance(self, lam: Tensor) -> Tensor: ...

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> NestedState:
        x, ones = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0, column(1.0, y)
        if "noise_std" in self.given:
            quantile = statistics.NormalDist().inv_cdf(1 - 0.25 / A.shape[1])
            lam = 1.05 * quantile * nonzero(A.column_energy()).sqrt() * self.given.column("noise_std", y)
        else:
            lam = self.given.column("lam", y) if "lam" in self.given else default_lam(A, y, self.penalty)
        return NestedState(x, x, ones, x, ones, column(0.0, y), y, lam)

    def forward(self, state: NestedState, A: Operator) -> NestedState:
        x = self._descend(state, A)
        t, momentum = nesterov(state.t)
        solved = norm(x - state.x) <= self._inner_tolerance(state.lam) * norm(state.x)
        shape, change = self._next(state, x)
        return state._replace(
            x=x,
            z=x + momentum.masked_fill(solved, 0) * (x - state.x),
            t=t.masked_fill(solved, 1),
            answer=x.where(solved, state.answer),
            change=change.where(solved, state.change),
            shape=shape.where(solved, state.shape),
        )

    def residual(self, before: NestedState, after: NestedState, A: Operator) -> Tensor:
        return after.change[:, 0]


class PublishedSCSA(_NestedFISTA):
    """A Lasso, and then ½‖Ax − y‖² + λσ·Σ(1 − exp(−|xᵢ|/σ)) for σ = 0.8·max|x| and each tenth of that in turn.

    The shape is σ, or 0 during the Lasso. Both loops end at a relative change of min(10⁻⁴, 0.002·λ).
    """

    def __init__(self, lam: Option = None, noise_std: Option = None) -> None:
        super().__init__(lam, noise_std)
        self.concave = Exp(1.0)

    def _descend(self, state: NestedState, A: Operator) -> Tensor:
        lam, sigma, lasso = self.lam_gain(state.lam) * state.lam, nonzero(state.shape), state.shape == 0
        step = _STEP / (nonzero(A.norm()).square() + (lam / sigma).masked_fill(lasso, 0))
        v = state.z - step * A.adjoint(A(state.z) - state.y)
        concave = sigma * self.concave.shrink(v / sigma, step * lam / sigma)
        return self.penalty.shrink(v, step * lam).where(lasso, concave)

    def _next(self, state: NestedState, x: Tensor) -> tuple[Tensor, Tensor]:
        lasso = state.shape == 0
        sigma = _SIGMA_DECAY * torch.where(lasso, FIRST_SIGMA * peak(x), state.shape)
        change = relative(x - state.answer, state.answer) * (_TOLERANCE / self._inner_tolerance(state.lam))
        return sigma, torch.where(lasso, sigma.sign(), change)

    def _inner_tolerance(self, lam: Tensor) -> Tensor:
        return (0.002 * lam).clamp(10 * eps(lam), _TOLERANCE)


class PublishedSCADDC(_NestedFISTA):
    """Lassos, each weighted by SCAD's slope at the last answer, until no entry moves by more than 10⁻⁴.

    The shape holds that slope for each entry, over λ.
    """

    def __init__(self, a: float = 3.7, lam: Option = None, noise_std: Option = None) -> None:
        super().__init__(lam, noise_std)
        self.a = Bounded(a, 2.0, name="a")

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> NestedState:
        state = super().start(A, y, x0)
        return state._replace(shape=self._next(state, state.x)[0])

    def _descend(self, state: NestedState, A: Operator) -> Tensor:
        lam, step = self.lam_gain(state.lam) * state.lam, 1 / nonzero(A.norm()).square()
        return self.penalty.shrink(state.z - step * A.adjoint(A(state.z) - state.y), step * lam * state.shape)

    def _next(self, state: NestedState, x: Tensor) -> tuple[Tensor, Tensor]:
        lam, a = self.lam_gain(state.lam) * state.lam, self.a(state.lam)
        return ((a - x.abs() / nonzero(lam)) / (a - 1)).clamp(0, 1), peak(x - state.answer)

    def _inner_tolerance(self, lam: Tensor) -> Tensor:
        return column(max(_LASSO_TOLERANCE, 10 * eps(lam)), lam)
