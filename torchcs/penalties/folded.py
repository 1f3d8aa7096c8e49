"""MCP and SCAD: like L1 near zero, and flat for large entries, which they therefore leave unbiased."""

import torch
from torch import Tensor

from torchcs.base.autodiff import under_transform
from torchcs.base.numerics import Scalar, eps
from torchcs.base.parameters import Bounded
from torchcs.penalties.base import Penalty, Weights, ramp


def _steep(run: Tensor) -> Tensor:
    """1/run. Where the prox problem is not convex the run is not positive, and the slope is as good as a jump."""
    return 1 / run.clamp(min=eps(run) ** 2)


class MCP(Penalty):
    """The minimax concave penalty: λ|u| − u²/(2γ) up to γλ, and γλ²/2 beyond. `shrink` is the firm threshold.

    Examples:
        >>> MCP(gamma=2.0).shrink(torch.tensor([0.5, 1.5, 3.0]), threshold=1.0)
        tensor([0., 1., 3.])
    """

    def __init__(self, gamma: float = 1.5, *, weights: Weights = None, nonnegative: bool = False) -> None:
        super().__init__(weights=weights, nonnegative=nonnegative)
        self.gamma = Bounded(gamma, 1.0, name="gamma")

    def _value(self, magnitude: Tensor, lam: Tensor) -> Tensor:
        gamma = self.gamma(magnitude)
        capped = torch.minimum(magnitude, gamma * lam)
        return capped * (lam - capped / (2 * gamma))

    def _prox(self, magnitude: Tensor, lam: Tensor, step: Tensor) -> Tensor:
        concavity = step / self.gamma(magnitude)
        return _firm(magnitude, lam * step * concavity.clamp(min=1).rsqrt(), _steep(1 - concavity))

    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor:
        return _firm(magnitude, threshold, self.gamma.mapped(_firm_slope, magnitude))

    def _signed(self, shrunk: Tensor, v: Tensor) -> Tensor:
        """It is never negative, so where no graph needs it the sign is written in place, which saves two tensors."""
        if torch.is_grad_enabled() or torch.compiler.is_compiling() or under_transform():
            return super()._signed(shrunk, v)
        return shrunk.copysign_(v)


def _firm_slope(gamma: Scalar) -> Scalar:
    return gamma / (gamma - 1)


def _firm(magnitude: Tensor, threshold: Tensor, slope: Scalar) -> Tensor:
    return ramp(magnitude - threshold, slope, magnitude)


class _Usual(float):
    """A default shape, as opposed to the same number from a user."""


_USUAL_A = _Usual(3.7)  # Fan and Li's


class SCAD(Penalty):
    """The smoothly clipped absolute deviation: λ|u| up to λ, quadratic up to aλ, and (a + 1)λ²/2 beyond.

    These knots presume columns of norm 1. So if ``a`` is left out, `layers.ADMM` with ``lam`` takes the penalty
    SCAD_λ(c²x)/c² for the mean squared column norm c².
    """

    follows_units = False

    def __init__(self, a: float = _USUAL_A, *, weights: Weights = None, nonnegative: bool = False) -> None:
        super().__init__(weights=weights, nonnegative=nonnegative)
        self.a = Bounded(a, 2.0, name="a")
        self.follows_units = isinstance(a, _Usual)

    def _value(self, magnitude: Tensor, lam: Tensor) -> Tensor:
        a = self.a(magnitude)
        capped = torch.minimum(magnitude, a * lam)
        return lam * capped - (capped - lam).relu().square() / (2 * (a - 1))

    def _prox(self, magnitude: Tensor, lam: Tensor, step: Tensor) -> Tensor:
        a = self.a(magnitude)
        # Past step = a − 1 the prox jumps, where keeping v costs as much as the soft threshold, or past a + 1 as 0.
        end = torch.where(step > a + 1, (step.clamp(min=1) * (a + 1)).sqrt(), a + (step + 1 - a).relu() / 2)
        return _clipped(magnitude, step * lam, end * lam, step * _steep(a - 1 - step))

    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor:
        return _clipped(magnitude, threshold, self.a(magnitude) * threshold, self.a.mapped(_clipped_slope, magnitude))


def _clipped_slope(a: Scalar) -> Scalar:
    return 1 / (a - 2)


def _clipped(magnitude: Tensor, threshold: Tensor, end: Tensor, slope: Scalar) -> Tensor:
    return (magnitude - ramp(end - magnitude, slope, threshold)).relu_()
