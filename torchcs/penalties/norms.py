"""The penalties λ|u|^q, for q from 0 to 1."""

from typing import Any

import torch
from torch import Tensor

from torchcs.base.checks import checked_option
from torchcs.base.numerics import Scalar, as_real, exceeds, nonzero, power, squared
from torchcs.base.parameters import Bounded
from torchcs.penalties.base import Penalty, Weights
from torchcs.penalties.bounds import Bounds, bound_for, checked_bounds

_NEWTON_STEPS = {torch.float32: 2, torch.float64: 4}  # fixed, so that the prox of Lq needs no synchronisation


class L1(Penalty):
    """λ|u| + l2/2·|u|², whose prox is the soft threshold, scaled down by ``l2`` and clipped to the bounds.

    Args:
        weights: As for any `Shrinkage`. They do not act on ``l2``.
        nonnegative: Constrain u to be real and at least 0.
        bounds: ``(lower, upper)``, each ``None``, a number or ``(n,)``, possibly infinite. For real data only.
        l2: The weight of the elastic net's quadratic term, whatever λ is: a number, or one for each signal.
            `shrink` has no step, and leaves it out.

    Examples:
        >>> L1().prox(torch.tensor([3.0, 0.5, -2.0]), lam=1.0)
        tensor([ 2.,  0., -1.])
        >>> L1(bounds=(None, 0.8), l2=1.0).prox(torch.tensor([3.0, 0.5, -2.0]), lam=1.0)
        tensor([ 0.8000,  0.0000, -0.5000])
    """

    convex = proportional = True
    l2: Scalar
    lower: Tensor | None
    upper: Tensor | None

    def __init__(
        self, *, weights: Weights = None, nonnegative: bool = False, bounds: Bounds = None, l2: Any = 0.0
    ) -> None:
        super().__init__(weights=weights, nonnegative=nonnegative)
        if isinstance(l2 := checked_option("l2", l2), Tensor) and (l2.ndim or l2.requires_grad):
            self.register_buffer("l2", l2[..., None], persistent=False)
        else:
            self.l2 = float(l2)
        for name, bound in zip(("lower", "upper"), checked_bounds(bounds, self.weights, self.nonnegative), strict=True):
            self.register_buffer(name, bound, persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "l2" in state["_buffers"] else {"l2": 0.0} | state)
        for name in ("lower", "upper"):
            if name not in self._buffers:  # pickled before there were bounds
                self.register_buffer(name, None, persistent=False)

    def value(self, u: Tensor, lam: Scalar) -> Tensor:
        value = super().value(u, lam)
        if not is_elastic(self):
            return value
        return value + (as_real(self.l2, u) / 2 * squared(u if self.origin is None else u + self.origin)).sum(-1)

    def shrink(self, v: Tensor, threshold: Scalar) -> Tensor:
        return self._clipped(self._soft(v, threshold))

    def prox(self, v: Tensor, lam: Scalar, step: Scalar = 1.0) -> Tensor:
        step = as_real(step, v)
        threshold = as_real(lam, v) * step
        if not is_elastic(self):
            return self.shrink(v, threshold)
        damping = step * as_real(self.l2, v)
        if self.origin is not None:
            v = v - damping * self.origin
        return self.shrink(v / (1 + damping), threshold / (1 + damping))

    def feasible(self, v: Tensor) -> Tensor:
        return self._clipped(super().feasible(v))

    def _soft(self, v: Tensor, threshold: Scalar) -> Tensor:
        if self.nonnegative or v.is_complex():
            return super().shrink(v, threshold)
        v, threshold = self._included(v), self._weighted(threshold, v)
        return v - v.clamp(min=-threshold).clamp_(max=threshold)  # three passes; one two-sided clamp is slower

    def _clipped(self, u: Tensor) -> Tensor:
        if self.lower is not None:
            u = u.clamp(min=bound_for(self.lower, u, self.origin))
        return u if self.upper is None else u.clamp(max=bound_for(self.upper, u, self.origin))

    def _value(self, magnitude: Tensor, lam: Tensor) -> Tensor:
        return lam * magnitude

    def _prox(self, magnitude: Tensor, lam: Tensor, step: Tensor) -> Tensor:
        return self._shrink(magnitude, step * lam)

    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor:
        return (magnitude - threshold).relu_()


def is_elastic(penalty: Any) -> bool:
    """Whether a penalty, or the terms of a Lasso, have an ``l2``."""
    l2 = getattr(penalty, "l2", 0.0)
    return isinstance(l2, Tensor) or l2 != 0


class L0(Penalty):
    """λ for each non-zero entry, whose prox is the hard threshold."""

    proportional = True

    def lam_for(self, threshold: Tensor, step: Scalar = 1.0) -> Tensor:
        return threshold.square() / (2 * step)

    def _value(self, magnitude: Tensor, lam: Tensor) -> Tensor:
        return lam * magnitude.sign()

    def _prox(self, magnitude: Tensor, lam: Tensor, step: Tensor) -> Tensor:
        return self._shrink(magnitude, power(2 * step * lam, 0.5))

    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor:
        return magnitude * exceeds(magnitude, threshold)


class Lq(Penalty):
    """λ|u|^q for 0 < q < 1. Its prox jumps from 0 to 2(1 − q)/(2 − q) of the threshold."""

    proportional = True

    def __init__(self, q: float = 0.5, *, weights: Weights = None, nonnegative: bool = False) -> None:
        super().__init__(weights=weights, nonnegative=nonnegative)
        self.q = Bounded(q, 0.0, 1.0, name="q")

    def lam_for(self, threshold: Tensor, step: Scalar = 1.0) -> Tensor:
        q = self.q(threshold)
        return power(_jump(q) * threshold, 2 - q) / (2 * (1 - q) * step)

    def _value(self, magnitude: Tensor, lam: Tensor) -> Tensor:
        return lam * power(magnitude, self.q(magnitude))

    def _prox(self, magnitude: Tensor, lam: Tensor, step: Tensor) -> Tensor:
        q = self.q(magnitude)
        return self._shrink(magnitude, power(2 * (1 - q) * step * lam, 1 / (2 - q)) / _jump(q))

    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor:
        q = self.q(magnitude)
        if isinstance(q, float) and q == 0.5:
            return _shrink_half(magnitude, threshold)
        jump = _jump(q)
        # In units of the threshold the loss s solves s = κ(z − s)^(q − 1). The first guess is exact at z = 1 and ∞.
        z = (magnitude / nonzero(threshold)).clamp(min=1)
        kappa, loss = (1 - jump) * jump ** (1 - q), (1 - jump) / z
        for _ in range(_NEWTON_STEPS[z.dtype]):
            kept = z - loss
            slope = kappa * (kept.log() * (q - 1)).exp()
            loss = loss + (slope - loss) / (1 + (q - 1) * slope / kept)
        return (magnitude - threshold * loss) * exceeds(magnitude, threshold)


def _shrink_half(magnitude: Tensor, threshold: Tensor) -> Tensor:
    """For q = ½ the condition is a cubic in √u, whose largest root has a trigonometric form."""
    excess = (magnitude - threshold).relu_()
    root = (excess / nonzero(threshold)).add_(1).rsqrt_()
    angle = root.pow(3).mul_(-(0.5**0.5) * threshold.sign()).acos_().mul_(2 / 3)
    return angle.cos_().add_(1).mul_(2 / 3).mul_(excess.sign()).mul_(magnitude)


def _jump(q: Scalar) -> Scalar:
    return 2 * (1 - q) / (2 - q)
