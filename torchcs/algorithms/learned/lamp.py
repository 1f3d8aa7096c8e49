"""Learned approximate message passing."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.learned.base import TRAINED_TOGETHER, TRAINING_ERROR, MatrixLayer, one_matrix, rms
from torchcs.algorithms.learned.matrices import Matrix, Origin, analytic_weights
from torchcs.base.numerics import as_real, nonzero
from torchcs.base.parameters import Bounded
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe
from torchcs.core.methods.registry import register
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Dense, Operator

_MINIMAX_ALPHA = 1.14  # the soft threshold's for 10% non-zeros, which the paper's AMP uses


class LAMPState(NamedTuple):
    x: Tensor
    r: Tensor  # the residual with its Onsager term
    y: Tensor


class LAMP(MatrixLayer[LAMPState]):
    """AMP with a learned B in place of Aᴴ.

    ```text
    r = y − Ax + onsager·(‖x‖₀/m)·r
    x = soft(x + step·Br, threshold·‖Br‖/√n)
    ```
    """

    def __init__(self, origin: Origin, weights: Matrix) -> None:
        super().__init__(origin, weights)
        self.threshold, self.step, self.onsager = Bounded(_MINIMAX_ALPHA), Bounded(), Bounded()

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> LAMPState:
        self.origin.check(A, y)
        return LAMPState(y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0, torch.zeros_like(y), y)

    def forward(self, state: LAMPState, A: Operator) -> LAMPState:
        active = _divergence(state.x, A)
        r = torch.addcmul(A.misfit(state.x, state.y), state.r, self.onsager(active) * active.clamp(max=1))
        correction = self.weights(r)
        v = torch.addcmul(state.x, correction, as_real(self.step(active), active))
        return state._replace(x=self.penalty.shrink(v, self.threshold(active) * rms(correction)), r=r)


class PublishedLAMP(LAMP):
    """The paper's LAMP-ℓ1, with β as ``step`` and α as ``threshold``.

    ```text
    r = y − Ax + β_before·(‖x‖₀/m)·r      the β of the layer that made x; the state holds β·r
    x = β·soft(x + Br, α·‖r‖/√m)
    ```
    """

    def __init__(self, origin: Origin, weights: Matrix) -> None:
        MatrixLayer.__init__(self, origin, weights)
        self.threshold, self.step = Bounded(), Bounded()

    def forward(self, state: LAMPState, A: Operator) -> LAMPState:
        beta = self.step(state.y)
        r = torch.addcmul(A.misfit(state.x, state.y), state.r, _divergence(state.x, A))
        x = self.penalty.shrink(self.weights.added(state.x, r), self.threshold(r) * rms(r))
        return state._replace(x=beta * x, r=beta * r)


def _divergence(x: Tensor, A: Operator) -> Tensor:
    """‖x‖₀/m. The divergence of the complex soft threshold is between a half and all of that."""
    return x.detach().abs().sign().sum(-1, keepdim=True) / (A.shape[0] / (0.75 if x.is_complex() else 1))


def _published_weights(A: Operator) -> Tensor:
    """B = Aᴴ(AAᴴ + I)⁻¹, scaled so that tr(AB) = n."""
    matrix = A.to_dense().detach()
    weights = Dense(matrix).regress(torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device), 1.0)
    return weights * (A.shape[1] / nonzero((weights * matrix).sum().real))


@register("lamp")
class LAMPRecipe(Recipe):
    summary = "Learned AMP, with an m×n matrix in each layer"
    objective = TRAINING_ERROR
    citation = Paper(
        "Borgerding, Mark and Schniter, Philip and Rangan, Sundeep",
        "AMP-Inspired Deep Networks for Sparse Linear Inverse Problems",
        "IEEE Transactions on Signal Processing",
        2017,
    )
    departures = (
        "The threshold follows ‖Br‖/√n and not ‖r‖/√m, so it suits an ill-conditioned A and columns of any norm.",
        "The matrices start from ALISTA's analytic one, which needs no constant with units.",
        "The Onsager term has a learned factor of its own and is capped, so that a dense estimate does not diverge.",
        TRAINED_TOGETHER,
    )
    network_options = "tied learn published"

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        A = one_matrix("lamp", A, 1 if self.tied else depth)
        kind, weights = (PublishedLAMP, _published_weights) if self.published else (LAMP, analytic_weights)
        origin, start = Origin(A), weights(A)
        return self.stack(lambda _: kind(origin, Matrix(start)), depth)
