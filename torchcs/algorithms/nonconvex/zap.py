"""``zap``: zero-point attracting projection."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.convex.basis_pursuit import after_bpdn
from torchcs.base.numerics import column, nonzero, norm, peak
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import L1
from torchcs.penalties.base import Weights

# Round choices. With 26 non-zeros on 64×160 Gaussian matrices they recover 88%; half or twice the width at most 57%, a
# third or three times the step at most 84%, and a period of 3 only 35%.
_WIDTH = 1 / 3  # of the largest entry of x, as A†y estimates it
_FIRST_STEP = 0.1  # κ, in units of the width
_PERIOD = 10  # the iterations between two reviews of κ, over which the chatter averages out
_LEAST_GAIN = 0.2  # in units of the step: chatter alone can lower the cost by a trifle for thousands of iterations

# The paper's α = 10 and κ = 5·10⁻⁴, for ‖x‖ = 1.
_PUBLISHED_WIDTH = 0.1  # 1/α
_PUBLISHED_STEP = 0.05  # κα²


class ZeroAttractionState(NamedTuple):
    x: Tensor
    b: Tensor  # the reduced measurements
    radius: Tensor
    width: Tensor
    step: Tensor  # κ, in units of the width
    cost: Tensor  # at the last review of the step
    iteration: Tensor  # the iterations since then


class ZeroAttraction(Layer[ZeroAttractionState]):
    """Attract the small entries toward zero, and project back onto ‖y − Ax‖ ≤ noise_std·√m.

    ```text
    x = projection of x − κ·sign(x)·relu(1 − |x|/width)
    ```

    The attractor is the gradient of 1 − exp(−|x|/width), with the exponential linearised. It makes the zeros of x
    chatter by κ, so κ is halved whenever ten iterations have hardly lowered the cost. No entry becomes exactly zero.

    Args:
        width: Entries above it are left alone. It is the paper's 1/α. By default (n/m)·max|A†y|/3.
        noise_std: The noise level. By default Ax = y.
        weights: A factor on each coefficient's attraction.
        learn: Among ``width`` and ``step``.
    """

    max_iter = 5000
    data_loss = "squared"

    def __init__(
        self, *, width: Option = None, noise_std: Option = None, weights: Weights = None, learn: Learn = False
    ) -> None:
        super().__init__(width=width, noise_std=noise_std)
        self.penalty = L1(weights=weights)
        self.width_gain, self.step_gain = Bounded(), Bounded()
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ZeroAttractionState:
        (m, n), least = A.shape, A.pinv(y)
        width = self.given.column("width", y) if "width" in self.given else _WIDTH * peak(least) * n / min(m, n)
        radius = self.given.column("noise_std", y) * m**0.5 if "noise_std" in self.given else column(0.0, y)
        step, cost, iteration = (column(value, y) for value in (_FIRST_STEP, torch.inf, 0.0))
        state = ZeroAttractionState(torch.zeros_like(least), A.reduce(y), radius, width, step, cost, iteration)
        return state._replace(x=self._project(state.x, state, A) if x0 is None else x0)

    def forward(self, state: ZeroAttractionState, A: Operator) -> ZeroAttractionState:
        width, step = self.width_gain(state.width) * state.width, self.step_gain(state.step) * state.step
        attractor = (width - state.x.abs()).relu() * state.x.sgn()
        attracted = self.penalty.feasible(state.x - self.penalty._weighted(step, attractor) * attractor)
        return self._reviewed(state, width)._replace(x=self._project(attracted, state, A))

    def estimate(self, state: ZeroAttractionState) -> Tensor:
        return self.penalty.feasible(state.x)

    def _reviewed(self, state: ZeroAttractionState, width: Tensor) -> ZeroAttractionState:
        """The state with κ halved, if a review is due and finds that the cost has stalled."""
        with torch.no_grad():
            size = (self.estimate(state).abs() / nonzero(width)).clamp(max=1)
            cost = self.penalty.value(size * (2 - size), 1.0)[:, None]
        due = state.iteration == 0
        step = torch.where(due & (cost >= state.cost - _LEAST_GAIN * state.step), state.step / 2, state.step)
        return state._replace(step=step, cost=cost.where(due, state.cost), iteration=(state.iteration + 1) % _PERIOD)

    def _project(self, v: Tensor, state: ZeroAttractionState, A: Operator) -> Tensor:
        return A.reduced().project(v, state.b, state.radius if "noise_std" in self.given else None)


class PublishedZeroAttraction(ZeroAttraction):
    """ℓ0-ZAP with a fixed κ. It stops once ‖Δx‖ ≤ tol. A given width rescales κ and that test along with x."""

    max_iter = 1000
    check_every = 1
    tolerances = (1e-4, 1e-4)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ZeroAttractionState:
        state = super().start(A, y, x0)._replace(step=column(_PUBLISHED_STEP, y))
        return state if "width" in self.given else state._replace(width=column(_PUBLISHED_WIDTH, y))

    def residual(self, before: ZeroAttractionState, after: ZeroAttractionState, A: Operator) -> Tensor:
        return (norm(after.x - before.x) * _PUBLISHED_WIDTH / nonzero(after.width))[:, 0]

    def _reviewed(self, state: ZeroAttractionState, width: Tensor) -> ZeroAttractionState:
        return state


@register("zap")
class ZAPRecipe(Recipe):
    summary = "Zero-point attracting projection"
    objective = "A smoothed count of non-zeros, subject to ‖y − Ax‖ ≤ noise_std·√m"
    citation = Paper(
        "Jin, Jian and Gu, Yuantao and Mei, Shunliang",
        "A Stochastic Gradient Approach on Compressive Sensing Signal Reconstruction Based on Adaptive Filtering "
        "Framework",
        "IEEE Journal of Selected Topics in Signal Processing",
        2010,
    )
    departures = (
        "κ is halved whenever the cost stalls, where the paper's is fixed and leaves the zeros of x chattering by κα.",
        "The width 1/α and κ follow the size of A†y, where the paper's constants suit only ‖x‖ = 1.",
        "With noise_std it projects onto the noise ball, where the paper always solves Ax = y.",
    )
    honours = ("weights",)
    published_lacks = ("noise_std", "weights")

    noise_std: Option = None
    width: Option = None
    from_bpdn: bool = False
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        kind = PublishedZeroAttraction if self.published else ZeroAttraction
        method = solve(kind(width=self.width, noise_std=self.noise_std, **self.terms.of_penalty))
        return after_bpdn(solve, method, self.from_bpdn, noise_std=self.noise_std, **self.terms.of_penalty)
