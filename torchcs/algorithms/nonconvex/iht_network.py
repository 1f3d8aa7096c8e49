"""The layer of the network ``iht``: hard thresholding, made continuous so that it can be trained."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.parts import blend
from torchcs.base.numerics import column, nonzero, norm
from torchcs.base.parameters import Bounded
from torchcs.core.defaults import sparsity_column
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import MCP
from torchcs.penalties.base import Weights
from torchcs.penalties.group import kth_level


class FirmThresholdingState(NamedTuple):
    x: Tensor
    previous: Tensor
    misfit: Tensor  # y − Ax
    previous_misfit: Tensor
    y: Tensor
    sparsity: Tensor
    damping: Tensor  # the share of the step that is taken


class FirmThresholding(Layer[FirmThresholdingState]):
    """A step of IHT with momentum, which keeps k entries by the firm threshold.

    ```text
    z = x + w·(x − x_before)
    v = z + (step/c²)·Aᴴ(y − Az)
    x = firm(v, θ, γ),  where θ is the (k + 1)-th largest |v|
    ```

    The hard threshold is the limit γ → 1. Its gradient cannot see that a longer step finds a better support, and
    training it gains nothing. A step that fits worse than x = 0 is not taken, and halves all later ones.
    """

    data_loss = "squared"

    def __init__(self, sparsity: Option, *, weights: Weights = None, nonnegative: bool = False) -> None:
        super().__init__(sparsity=sparsity)
        self.penalty = MCP(2.0, weights=weights, nonnegative=nonnegative)
        self.step, self.momentum = Bounded(), Bounded(0.2, -1, 1)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> FirmThresholdingState:
        x = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0
        misfit = y - A(x)
        return FirmThresholdingState(x, x, misfit, misfit, y, sparsity_column(self.given, A, y), column(1.0, y))

    def forward(self, state: FirmThresholdingState, A: Operator) -> FirmThresholdingState:
        ahead = 1 + self.momentum(state.damping)
        step = self.step(state.damping) * state.damping / nonzero(A.column_energy())
        gradient = A.adjoint(blend(state.previous_misfit, state.misfit, ahead))
        v = blend(state.previous, state.x, ahead) + step * gradient
        most = self.given.most_sparsity or A.shape[0]
        x = self.penalty.shrink(v, kth_level(self.penalty, v, state.sparsity + 1, most + 1))
        misfit = state.y - A(x)
        taken = norm(misfit) <= torch.maximum(norm(state.y), norm(state.misfit))
        return state._replace(
            x=x.where(taken, state.x),
            previous=state.x,
            misfit=misfit.where(taken, state.misfit),
            previous_misfit=state.misfit,
            damping=state.damping.where(taken, state.damping / 2),
        )
