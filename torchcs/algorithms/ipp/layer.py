"""Iterative proximal projection: the iteration behind ``ipp``, ``imp-isp``, ``sl0`` and ``rsl0``.

Lines and equations are those of Ghayem, Sadeghi, Babaie-Zadeh, Chatterjee, Skoglund and Jutten, Sparse Signal Recovery
Using Iterative Proximal Projection, IEEE Transactions on Signal Processing, 2018.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchcs.algorithms.parts import blend, one_more, renamed, scaled
from torchcs.base.checks import check_choice, check_count, check_number
from torchcs.base.numerics import column, eps, nonzero, norm, peak, relative
from torchcs.base.parameters import Bounded, Learn
from torchcs.base.schedules import decay
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import Group, Shrinkage
from torchcs.penalties.base import check_shrinkage, levels
from torchcs.penalties.group import noise_gain

_SPAN = 1e-14  # how far the default iteration limit lets the threshold fall: the paper's 300 stages at 0.9
_SPARE_ITERATIONS = 1000  # a round allowance for x to settle at a given last threshold


class IPPState(NamedTuple):
    x: Tensor
    previous: Tensor  # the x before
    z: Tensor
    threshold: Tensor  # θ while cooling; the last projection's length over √m while tracking
    iteration: Tensor  # counted within the stage
    b: Tensor  # the reduced measurements
    radius: Tensor  # ε
    first_threshold: Tensor  # while tracking, ‖A†y‖/√m
    last_threshold: Tensor


class IPP(Layer[IPPState]):
    """One step of Algorithm 1, towards the least J(x) with ‖y − Ax‖ ≤ ε, where ε = noise_std·√m.

    ```text
    z = shrink(z + μ_z·(x + w·(x − x_before) − z), μ_z·θ)
    x = the nearest point to x + μ_x·(z − x) with ‖y − Ax‖ ≤ ε
    ```

    The estimate is x, which fits the data but has no exact zeros. It starts at A†y.

    Args:
        penalty: J, or any module with a ``shrink``.
        noise_std: Sets ε. Without it Ax = y.
        threshold: Where the cooling ends. By default it goes on until the shrinkage changes nothing.
        momentum: w, from 0 up to 1.
        cooling: θ starts at 3·max|A†y|, and is multiplied by this after each stage.
        stage_length: The iterations in one stage.
        x_relaxation: μ_x, above 0 and at most 1.
        z_relaxation: μ_z, likewise.
        schedule: ``"cooling"``, or for networks ``"tracking"``, where θ follows the error that is left:
            θ = (floor·‖A†y‖ + tracking·‖projection of z − z‖)/√m. The projection then has a learnable
            multiplier in place of a radius: it is the ridge step with ρ = rho·c².
        learn: Among ``threshold`` (also called ``lam``), or ``floor``, ``tracking`` and ``rho``; ``momentum``; the two
            relaxations; ``step``; and the penalty's shape.
        step: A factor on the move that the projection makes.
        tracking: The factor of that name in the rule for θ.

    Examples:
        >>> from torchcs import Solver, penalties
        >>> A = torch.tensor([[1.0, 0.0, 0.6], [0.0, 1.0, 0.8]])
        >>> Solver(IPP(penalties.SCAD(a=25.0)))(A, torch.tensor([1.2, 1.6])).x.abs().round(decimals=3)
        tensor([0., 0., 2.])
    """

    data_loss = "squared"
    _first_threshold = 3.0  # in units of max|A†y|, from section III-A
    scales_groups = False  # a network on the user's own `Group` keeps the thresholds with which it was trained

    def __init__(
        self,
        penalty: nn.Module,
        *,
        noise_std: Option = None,
        threshold: Option = None,
        momentum: float = 0.95,
        cooling: float = 0.9,
        stage_length: int = 3,
        x_relaxation: float = 1.0,
        z_relaxation: float = 1.0,
        schedule: str = "cooling",
        learn: Learn = False,
        step: float = 1.0,
        tracking: float = 1.5,
    ) -> None:
        super().__init__(noise_std=noise_std, threshold=threshold)
        check_choice("schedule", schedule, ("cooling", "tracking"))
        self.penalty, self.tracks = check_shrinkage(penalty), schedule == "tracking"
        self.scales_groups = not isinstance(penalty, Group)
        if self.tracks and (threshold is not None or noise_std is not None):
            raise ValueError("schedule='tracking' learns the noise level, so it takes no threshold or noise_std.")
        self.cooling = check_number("cooling", cooling, 0, 1)
        self.stage_length = check_count("stage_length", stage_length)
        self.max_iter = self.stage_length * math.ceil(math.log(_SPAN, self.cooling)) + _SPARE_ITERATIONS
        self.momentum = Bounded(check_number("momentum", momentum, 0, 1, closed=True), -1, 1, name="momentum")
        self.x_relaxation = _relaxation("x_relaxation", x_relaxation)
        self.z_relaxation = _relaxation("z_relaxation", z_relaxation)
        self.step = Bounded(step, name="step")
        if self.tracks:  # only the values from which training starts
            self.floor, self.tracking, self.rho = Bounded(1e-3), Bounded(tracking, name="tracking"), Bounded(0.1)
        else:
            self.threshold_gain = Bounded()
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> IPPState:
        R, b, zero = A.reduced(), A.reduce(y), column(0.0, y)
        z = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0
        radius = self.given.column("noise_std", y) * math.sqrt(A.shape[0]) if "noise_std" in self.given else zero
        # The threshold has to cover only what z leaves unexplained, so a good warm start is not shrunk away.
        move = R.pinv(R.misfit(z, b))
        x = z + move
        if self.tracks:
            size = self._error(move if x0 is None else R.pinv(b), A)
            return IPPState(x, x, x, self._error(move, A), zero, b, radius, size, zero)
        first = self._first_threshold * peak(levels(self.penalty, move.abs()))
        last = self.given.column("threshold", y) if "threshold" in self.given else self._span(y) * first
        return IPPState(x, x, x, torch.maximum(first, last), zero, b, radius, first, last)

    def forward(self, state: IPPState, A: Operator) -> IPPState:
        threshold = self._threshold(state)
        mu_x, mu_z = self.x_relaxation(threshold), self.z_relaxation(threshold)
        extrapolated = blend(state.previous, state.x, self.momentum.mapped(one_more, threshold))  # line 5
        z = self.penalty.shrink(blend(state.z, extrapolated, mu_z), scaled(threshold, mu_z))  # line 6
        relaxed = blend(state.x, z, mu_x)  # eq. 30
        projected = self._project(relaxed, state, A)  # line 7
        after = state._replace(x=blend(relaxed, projected, self.step(threshold)), previous=state.x, z=z)
        if self.tracks:
            return after._replace(threshold=self._error(projected - relaxed, A))
        return self._cooled(after, A)  # line 10

    def estimate(self, state: IPPState) -> Tensor:
        if isinstance(self.penalty, Shrinkage | Group):
            return self.penalty.feasible(state.x)
        return state.x.real.relu().to(state.x.dtype) if getattr(self.penalty, "nonnegative", False) else state.x

    def residual(self, before: IPPState, after: IPPState, A: Operator) -> Tensor:
        """The last two steps and, while θ can still fall, what the shrinkage takes from x."""
        steps = torch.maximum(relative(after.x - before.x, after.x), relative(before.x - before.previous, after.x))
        if self.tracks:
            return steps[:, 0]
        taken = self.penalty.shrink(after.x, after.last_threshold) - self.penalty.shrink(after.x, before.threshold)
        return torch.maximum(steps, relative(taken, after.x))[:, 0]

    def learn(self, learn: Learn = True) -> Self:
        return super().learn(renamed(learn, lam="threshold"))

    def _cooled(self, state: IPPState, A: Operator) -> IPPState:
        iteration = (state.iteration + 1) % self.stage_length
        threshold = decay(state.threshold, self.cooling, state.last_threshold, when=iteration == 0)
        return state._replace(threshold=threshold, iteration=iteration)

    def _error(self, move: Tensor, A: Operator) -> Tensor:
        """The error of one coefficient, or of one group, that this move shows."""
        return norm(move) / (math.sqrt(min(A.shape)) / (noise_gain(self.penalty) if self.scales_groups else 1))

    def _span(self, y: Tensor) -> float:
        """The last threshold over the first, unless the last is given."""
        return eps(y) ** 2

    def _project(self, v: Tensor, state: IPPState, A: Operator) -> Tensor:
        if self.tracks:
            return A.reduced().ridge(v, state.b, self.rho(state.radius) * nonzero(A.column_energy()), guess=state.x)
        return A.reduced().project(v, state.b, state.radius if "noise_std" in self.given else None)

    def _threshold(self, state: IPPState) -> Tensor:
        like = state.threshold
        if self.tracks:
            return self.floor(like) * state.first_threshold + self.tracking(like) * state.threshold
        return scaled(state.threshold, self.threshold_gain(like))


def _relaxation(name: str, value: float) -> Bounded:
    return Bounded(check_number(name, value, 0, 1, closed=True), name=name)
