"""LISTA, and its forms with coupled weights: LISTA-CP, LISTA-CPSS and ALISTA."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.learned.base import TRAINED_TOGETHER, TRAINING_ERROR, MatrixLayer, one_matrix
from torchcs.algorithms.learned.matrices import Matrix, Origin, analytic_weights
from torchcs.base.checks import check_flag, check_number
from torchcs.base.numerics import as_real, column, exceeds, kth_largest
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import falling
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe
from torchcs.core.methods.registry import register
from torchcs.core.problem.terms import OF_SUPPORT
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Dense, Operator
from torchcs.penalties.group import magnitudes, per_group

# Round starting values, which training then moves. Thresholds are over the root mean square of the first correction.
_STEP_SAFETY = 0.8
_THRESHOLD_DECAY, _LEAST_THRESHOLD, _TIED_THRESHOLD = 0.75, 0.005, 0.1
_SUPPORT_LIMIT = 0.13  # from Chen et al.
_PUBLISHED_LAM = 0.4  # as in the code of ALISTA's authors, for unit columns and non-zeros of size 1


class _Start(NamedTuple):
    """What a network's layers start from."""

    origin: Origin
    weights: Tensor
    step: float
    thresholds: list[float]
    published: bool  # the thresholds are then in the units of x


def _start(A: Operator, depth: int, tied: bool, published: bool, analytic: bool = False) -> _Start:
    """ALISTA's W with falling thresholds, or as published ISTA's threshold, with its step or with all of W."""
    origin = Origin(A)
    if check_flag("published", published):
        matrix = A.to_dense().detach()
        step = 1 / (float(Dense(matrix).norm()) ** 2 or 1)
        weights = analytic_weights(A) if analytic else step * matrix.conj()
        return _Start(origin, weights, 1.0, [step * _PUBLISHED_LAM] * depth, True)
    last = max(_THRESHOLD_DECAY**depth, _LEAST_THRESHOLD)
    thresholds = [_TIED_THRESHOLD if tied else falling(1.0, last, index, depth) for index in range(depth)]
    # WᴴA is close to a projection times n/m, so a step beyond 2m/n would make a dense error grow.
    return _Start(origin, analytic_weights(A), _STEP_SAFETY * min(1, 2 / origin.redundancy), thresholds, False)


class LISTAState(NamedTuple):
    x: Tensor
    correction: Tensor  # By, the same in every layer
    scale: Tensor


class LISTA(MatrixLayer[LISTAState]):
    """x = soft(x + step·(By − Gx), θ), with B shared by all layers. In the paper's terms, S = I − step·G.

    Args:
        start: The network's starting values.
        index: The layer's place in it.
        weights: B.
        feedback: G, which starts as BA.
    """

    def __init__(self, start: _Start, index: int, weights: Matrix, feedback: Matrix) -> None:
        super().__init__(start.origin, weights)
        self.feedback, self.published = feedback, start.published
        self.threshold, self.step = Bounded(start.thresholds[index]), Bounded(start.step)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> LISTAState:
        self.origin.check(A, y)
        correction = self.weights(y)
        return LISTAState(
            torch.zeros_like(correction) if x0 is None else x0,
            correction,
            self._scale(correction),
        )

    def forward(self, state: LISTAState, A: Operator) -> LISTAState:
        step = as_real(self.step(state.scale), state.scale)
        v = self.feedback.added(torch.addcmul(state.x, state.correction, step), state.x, -step)
        return state._replace(x=self.penalty.shrink(v, self.threshold(v) * state.scale))


class CoupledState(NamedTuple):
    x: Tensor
    y: Tensor
    scale: Tensor
    depth: Tensor  # the layers so far


class CoupledLISTA(MatrixLayer[CoupledState]):
    """x = soft(x + step·Wᴴ(y − Ax), θ), except that the largest entries above θ pass unshrunk.

    Args:
        start: The network's starting values.
        index: The layer's place in it.
        weights: W.
        support_step: In layer k, the share k·``support_step`` of all entries may pass unshrunk.
        support_limit: The largest such share.
    """

    def __init__(self, start: _Start, index: int, weights: Matrix, support_step: float, support_limit: float) -> None:
        super().__init__(start.origin, weights)
        self.published = start.published
        self.threshold, self.step = Bounded(start.thresholds[index]), Bounded(start.step)
        self.support_step = check_number("support_step", support_step, 0, 1, closed=True)
        self.support_limit = check_number("support_limit", support_limit, 0, 1, closed=True)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> CoupledState:
        self.origin.check(A, y)
        correction = self.weights(y)
        scale = self._scale(correction)
        return CoupledState(torch.zeros_like(correction) if x0 is None else x0, y, scale, column(0.0, y))

    def forward(self, state: CoupledState, A: Operator) -> CoupledState:
        v = self.weights.added(state.x, A.misfit(state.x, state.y), self.step(state.scale))
        threshold = self.threshold(v) * state.scale
        if not (self.support_step and self.support_limit):
            return state._replace(x=self.penalty.shrink(v, threshold))
        size, depth, n = magnitudes(self.penalty, v.detach()), state.depth + 1, A.shape[1]
        trusted = ((depth * self.support_step).clamp(max=self.support_limit) * n).round().long()
        least = kth_largest(size, trusted + 1, math.ceil(self.support_limit * n) + 1).maximum(threshold.detach())
        threshold = torch.addcmul(threshold, threshold, exceeds(size, least), value=-1)
        return state._replace(x=self.penalty.shrink(v, per_group(self.penalty, threshold)), depth=depth)


class ALISTA(CoupledLISTA):
    """`CoupledLISTA` with a W that is worked out from A, and never learned."""

    analytic = True


_COUPLING = Paper(
    "Chen, Xiaohan and Liu, Jialin and Wang, Zhangyang and Yin, Wotao",
    "Theoretical Linear Convergence of Unfolded ISTA and its Practical Weights and Thresholds",
    "Advances in Neural Information Processing Systems",
    2018,
    conference=True,
)
_RELATIVE = "The thresholds start high and fall from layer to layer, and they follow the units of the data."
_DEPARTURES = (
    "The matrices start from ALISTA's analytic one and not from a step of ISTA, so a few hundred steps train them.",
    _RELATIVE,
    TRAINED_TOGETHER,
)


@register("lista")
class LISTARecipe(Recipe):
    summary = "Learned ISTA, with an n×n matrix in each layer"
    objective = TRAINING_ERROR
    citation = Paper(
        "Gregor, Karol and LeCun, Yann",
        "Learning Fast Approximations of Sparse Coding",
        "International Conference on Machine Learning",
        2010,
        conference=True,
    )
    departures = (
        *_DEPARTURES,
        "As in the comparisons of Chen et al. (2018), each layer has its own matrix and one threshold for all entries, "
        "also with published=True; tied=True shares them among the layers, as Gregor and LeCun do.",
    )
    honours = OF_SUPPORT
    network_options = "tied learn terms published"

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        A = one_matrix("lista", A, 1 if self.tied else depth, square=True)
        start = _start(A, depth, self.tied, self.published)
        weights, feedback = Matrix(start.weights), A.to_dense().detach().mT @ start.weights
        return self.stack(lambda index: LISTA(start, index, weights, Matrix(feedback)), depth)


@register("lista-cp")
class LISTACPRecipe(Recipe):
    summary = "LISTA with coupled weights: an m×n matrix in each layer"
    objective = TRAINING_ERROR
    citation = _COUPLING
    departures = _DEPARTURES
    honours = OF_SUPPORT
    network_options = "tied learn terms published"

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        start = _start(one_matrix("lista-cp", A, 1 if self.tied else depth), depth, self.tied, self.published)
        return self.stack(lambda index: CoupledLISTA(start, index, Matrix(start.weights), 0.0, _SUPPORT_LIMIT), depth)


@register("lista-cpss")
class LISTACPSSRecipe(Recipe):
    summary = "LISTA-CP that leaves its largest entries unshrunk"
    objective = TRAINING_ERROR
    citation = _COUPLING
    departures = _DEPARTURES
    honours = OF_SUPPORT
    network_options = "tied learn terms support_step support_limit published"

    support_step: float = 0.012
    support_limit: float = _SUPPORT_LIMIT

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        start = _start(one_matrix("lista-cpss", A, 1 if self.tied else depth), depth, self.tied, self.published)
        support = self.support_step, self.support_limit
        return self.stack(lambda index: CoupledLISTA(start, index, Matrix(start.weights), *support), depth)


@register("alista")
class ALISTARecipe(Recipe):
    summary = "LISTA-CPSS with analytic weights, which learns only steps and thresholds"
    objective = TRAINING_ERROR
    citation = Paper(
        "Liu, Jialin and Chen, Xiaohan and Wang, Zhangyang and Yin, Wotao",
        "ALISTA: Analytic Weights Are As Good As Learned Weights in LISTA",
        "International Conference on Learning Representations",
        2019,
        conference=True,
    )
    departures = (_RELATIVE, TRAINED_TOGETHER)
    honours = OF_SUPPORT
    network_options = "tied learn terms support_step support_limit published"

    support_step: float = 0.012
    support_limit: float = _SUPPORT_LIMIT

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        start = _start(one_matrix("alista", A), depth, self.tied, self.published, analytic=True)
        weights = Matrix(start.weights)
        return self.stack(lambda index: ALISTA(start, index, weights, self.support_step, self.support_limit), depth)
