"""Shrinkage rules with no penalty behind them."""

import torch
from torch import Tensor

from torchcs.base.checks import check_count, check_number
from torchcs.base.numerics import exceeds, nonzero
from torchcs.base.parameters import Bounded
from torchcs.penalties.base import Shrinkage, Weights

_SATURATED = 40.0  # beyond this an exponential is lost in rounding, and its subnormal results are slow


class Sigmoid(Shrinkage):
    """The smooth threshold of LCA: (|v| − p·θ)·sigmoid(η(|v|/θ − 1)).

    Args:
        p: 0 approaches the hard threshold, and 1 the soft one.
        eta: The steepness η.
    """

    def __init__(self, p: float = 0.0, eta: float = 1e4, *, weights: Weights = None, nonnegative: bool = False) -> None:
        super().__init__(weights=weights, nonnegative=nonnegative)
        self.p = check_number("p", p, 0, 1, closed=True)
        self.eta = Bounded(eta, name="eta")

    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor:
        slope = self.eta(magnitude) / nonzero(threshold)
        logit = torch.addcmul(_SATURATED * (1 - threshold.sign()), magnitude - threshold, slope)
        gate = logit.clamp_(-_SATURATED, _SATURATED).sigmoid_()
        spare = not gate.requires_grad  # a new tensor costs a large batch more than the arithmetic does
        gate = torch.nn.functional.threshold(gate, 1e-17, 0.0, inplace=spare)  # exact zeros deep in the dead zone
        kept = magnitude if self.p == 0 else (magnitude - self.p * threshold).relu_()
        return gate.mul_(kept) if spare else gate * kept


class SL0(Shrinkage):
    """The smoothed-L0 rule v − v·exp(−|v|²/θ²), which has no dead zone but vanishes fast below θ."""

    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor:
        ratio = (magnitude / nonzero(threshold)).clamp(max=_SATURATED**0.5)
        return magnitude - magnitude * torch.exp(-ratio.square()) * threshold.sign()


class TopK(Shrinkage):
    """Keep the k largest entries, of those above the threshold."""

    def __init__(self, k: int, *, nonnegative: bool = False) -> None:
        super().__init__(nonnegative=nonnegative)
        self.k = check_count("k", k)

    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor:
        values, places = magnitude.topk(min(self.k, magnitude.shape[-1]), sorted=False)
        return torch.zeros_like(magnitude).scatter(-1, places, values) * exceeds(magnitude, threshold)
