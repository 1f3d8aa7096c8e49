"""HyperLISTA, whose threshold, momentum and support all follow from three numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.learned.base import TRAINING_ERROR, MatrixLayer, one_matrix
from torchcs.algorithms.learned.matrices import Matrix, Origin, analytic_weights
from torchcs.algorithms.parts import scaled
from torchcs.base.numerics import eps, exceeds, nonzero
from torchcs.base.parameters import Bounded
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe
from torchcs.core.methods.registry import register
from torchcs.core.problem.terms import OF_SUPPORT
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator
from torchcs.penalties.group import magnitudes, noise_gain, per_group


class HyperLISTAState(NamedTuple):
    x: Tensor
    previous: Tensor
    y: Tensor
    scale: Tensor  # the mean of |A†y|


class HyperLISTA(MatrixLayer[HyperLISTAState]):
    """ALISTA with momentum, steered by the residual r = y − Ax.

    ```text
    v = x + Wᴴr + β·(x − x_before)      β = momentum·‖x‖₀/m
    x = soft(v, θ)                      θ = threshold·‖A†r‖₁/n
    ```

    The largest support·m·ln(‖A†y‖₁/‖A†r‖₁) entries above θ pass unshrunk. The paper searches a grid for its three
    numbers. Here a fraction of an entry is shrunk in part, which lets gradients train all three.
    """

    analytic = True

    def __init__(self, origin: Origin, weights: Matrix) -> None:
        super().__init__(origin, weights)
        self.threshold, self.momentum, self.support = Bounded(2 * origin.redundancy), Bounded(1.0), Bounded(0.05)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> HyperLISTAState:
        self.origin.check(A, y)
        x = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0
        return HyperLISTAState(x, x, y, A.pinv(y).abs().mean(-1, keepdim=True))

    def forward(self, state: HyperLISTAState, A: Operator) -> HyperLISTAState:
        x, (m, n) = state.x, A.shape
        r = A.misfit(x, state.y)
        error = A.pinv(r).abs().mean(-1, keepdim=True)
        momentum = self.momentum(error) * x.detach().abs().sign().sum(-1, keepdim=True) / m
        v = self.weights.added(torch.addcmul(x, x - state.previous, momentum.clamp(max=1)), r)
        threshold = scaled(self.threshold(error) * error, noise_gain(self.penalty))
        progress = -(error / nonzero(state.scale)).clamp(eps(error), 1.0).log()
        places = torch.arange(1, min(m, n) + 1, device=x.device)
        size, order = magnitudes(self.penalty, v.detach()).topk(min(m, n))
        unshrunk = (self.support(error) * m * progress - places + 1).clamp(0, 1) * exceeds(size, threshold.detach())
        shrunk = 1 - unshrunk.new_zeros(v.shape).scatter(-1, order, unshrunk)
        return state._replace(x=self.penalty.shrink(v, per_group(self.penalty, threshold * shrunk)), previous=x)


@register("hyperlista")
class HyperLISTARecipe(Recipe):
    summary = "ALISTA with momentum, steered by its residual through three learned numbers"
    objective = TRAINING_ERROR
    citation = Paper(
        "Chen, Xiaohan and Liu, Jialin and Wang, Zhangyang and Yin, Wotao",
        "Hyperparameter Tuning is All You Need for LISTA",
        "Advances in Neural Information Processing Systems",
        2021,
        conference=True,
    )
    departures = (
        "It has ALISTA's matrix and not the paper's symmetric one, and never switches to conjugate gradients.",
        "The last of the entries that pass unshrunk does so in part, so gradients train its three numbers, where the "
        "paper searches a grid.",
    )
    honours = OF_SUPPORT
    network_options = "tied learn terms"

    tied: bool = True

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        A = one_matrix("hyperlista", A)
        origin, weights = Origin(A), Matrix(analytic_weights(A))
        return self.stack(lambda _: HyperLISTA(origin, weights), depth)
