"""What all shrinkage rules and penalties share: they act on magnitudes, and keep signs and phases."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcs.base.autodiff import under_transform
from torchcs.base.checks import check_flag, has_values
from torchcs.base.numerics import Scalar, as_real, nonzero

Weights = Tensor | np.ndarray | Sequence[float] | Sequence[Sequence[float]] | None


class Shrinkage(nn.Module, ABC):
    """A rule that shrinks small entries to zero. A subclass defines ``_shrink`` on magnitudes.

    Thresholds, weights λ and steps are numbers, or tensors that broadcast against v.

    Args:
        weights: ``(n,)``, or ``(..., n)`` with a row for each signal. Each multiplies its coefficient's penalty, or in
            `shrink` its threshold. A weight of 0 frees the coefficient, and an infinite one keeps it at 0.
        nonnegative: Also constrain the answer to be real and at least 0.
    """

    weights: Tensor | None

    revised_defaults = False
    """Whether defaults follow the weights and the constraints. They do, except in what was stored before they did."""

    most_free = 0
    """The most weights of 0 that any signal was given, known without reading a tensor."""

    origin: Tensor | None = None
    """In a solver's view, what has been taken out of the free coefficients: the view acts on x − origin."""

    unit: Scalar = 1.0
    """In a solver's view, what the user's weights have been divided by."""

    def __init__(self, *, weights: Weights = None, nonnegative: bool = False) -> None:
        super().__init__()
        self.nonnegative, self.revised_defaults = check_flag("nonnegative", nonnegative), True
        if isinstance(weights, nn.Parameter):
            self.weights = _checked_weights(weights)
        else:
            self.register_buffer("weights", None if weights is None else _checked_weights(weights), persistent=False)
        if self.weights is not None and has_values(self.weights):
            self.most_free = count_free(self.weights)

    def shrink(self, v: Tensor, threshold: Scalar) -> Tensor:
        """Shrink v, with a dead zone that ends at ``threshold``."""
        magnitude = self._magnitude(v)
        return self._restore(v, magnitude, self._shrink(magnitude, self._weighted(threshold, v)))

    def levels(self, v: Tensor) -> Tensor:
        """For each coefficient, the least threshold that would remove it. Unpenalised ones count as the highest."""
        if self.weights is None:
            return self._magnitude(v)
        weights = self._weighted(1.0, v)
        levels = self._magnitude(v) * weights.sign() / nonzero(weights)
        return torch.maximum(levels, levels.amax(-1, keepdim=True) * (weights == 0))

    def feasible(self, v: Tensor) -> Tensor:
        """The nearest point to v that meets the constraints, among them the zeros that infinite weights demand."""
        v = self._included(v)
        if not self.nonnegative:
            return v
        return (v.real.relu() if self.origin is None else v.real.clamp(min=-self.origin.real)).to(v.dtype)

    def _per_signal(self) -> dict[str, Tensor]:
        """The tensors with a row for each signal, which must follow the batch."""
        held = self._buffers | self._parameters | vars(self)
        values = {name: held.get(name) for name in ("weights", "l2", "origin", "unit")}
        return {name: value for name, value in values.items() if isinstance(value, Tensor) and value.ndim > 1}

    @abstractmethod
    def _shrink(self, magnitude: Tensor, threshold: Tensor) -> Tensor: ...

    def _magnitude(self, v: Tensor) -> Tensor:
        return self._included(v.real.relu() if self.nonnegative else v.abs())

    def _restore(self, v: Tensor, before: Tensor, after: Tensor) -> Tensor:
        if not self.nonnegative:
            return v * (after / nonzero(before)) if v.is_complex() else self._signed(after, v)
        if self.origin is None:
            return after.to(v.dtype)
        return torch.where(self.origin != 0, self.feasible(v), after)

    def _signed(self, shrunk: Tensor, v: Tensor) -> Tensor:
        return shrunk * v.sign()

    def _included(self, v: Tensor) -> Tensor:
        return v if self.weights is None else v.masked_fill(self._weights_for(v).isinf(), 0)

    def _weighted(self, value: Scalar, v: Tensor) -> Tensor:
        """The value times the weights. An infinite one counts as 1, since `_included` has removed its coefficient."""
        if self.weights is None:
            return as_real(value, v)
        weights = self._weights_for(v)
        return as_real(value, v) * weights.masked_fill(weights.isinf(), 1).relu()

    def _weights_for(self, v: Tensor) -> Tensor:
        assert self.weights is not None
        check_length(self.weights, v.shape[-1])
        return as_real(self.weights, v)


class Penalty(Shrinkage):
    """A separable penalty P_λ. A subclass defines ``_value``, ``_prox`` and ``_shrink`` on magnitudes."""

    convex: bool = False
    """Whether P_λ is convex, so that a solver needs no continuation."""

    proportional: bool = False
    """Whether P_λ = λ·P₁, so that λ and the weights matter only through their product."""

    def value(self, u: Tensor, lam: Scalar) -> Tensor:
        """P_λ(u), summed over the last dimension. Constraints such as ``nonnegative`` are not part of it."""
        values = self._weighted(self._value(u.abs(), as_real(lam, u)), u)
        if self.weights is not None:
            values = values.masked_fill(self._weights_for(u).isinf() & (u != 0), torch.inf)
        return values.sum(-1)

    def prox(self, v: Tensor, lam: Scalar, step: Scalar = 1.0) -> Tensor:
        """The global minimiser of ½‖u − v‖² + step·P_λ(u)."""
        magnitude = self._magnitude(v)
        return self._restore(v, magnitude, self._prox(magnitude, as_real(lam, v), self._weighted(step, v)))

    def lam_for(self, threshold: Tensor, step: Scalar = 1.0) -> Tensor:
        """The λ at which step·P_λ has this threshold: its slope at 0, or where that is infinite, its dead zone."""
        return threshold / step

    @abstractmethod
    def _value(self, magnitude: Tensor, lam: Tensor) -> Tensor: ...

    @abstractmethod
    def _prox(self, magnitude: Tensor, lam: Tensor, step: Tensor) -> Tensor: ...


def ramp(excess: Tensor, slope: Scalar, ceiling: Tensor) -> Tensor:
    """slope·excess, held between 0 and the ceiling. It overwrites ``excess``, wholly if no graph needs it."""
    if torch.is_grad_enabled() or under_transform():
        return (excess.relu_() * slope).clamp(max=ceiling)
    return excess.relu_().mul_(slope).clamp_(max=ceiling)


def levels(shrinkage: Any, v: Tensor) -> Tensor:
    """`Shrinkage.levels`, also for a user's module that has only a ``shrink``."""
    return shrinkage.levels(v) if hasattr(shrinkage, "levels") else v.abs()


def lam_for(penalty: Any, threshold: Tensor, step: Scalar) -> Tensor:
    """`Penalty.lam_for`, also for a user's module that lacks it. Its slope at 0 is then taken to be λ."""
    return penalty.lam_for(threshold, step) if hasattr(penalty, "lam_for") else threshold / step


def check_shrinkage(penalty: Any, needs: str = "shrink") -> Any:
    """The penalty, if it has the method that a layer needs."""
    if isinstance(penalty, type) or not callable(getattr(penalty, needs, None)):
        raise TypeError(f"penalty must be a module with a {needs} method, such as penalties.L1(), but got {penalty!r}.")
    return penalty


def check_length(weights: Tensor, n: int) -> None:
    """Raise unless there is a weight for each of n coefficients."""
    if weights.shape[-1] != n:
        raise ValueError(f"weights has {weights.shape[-1]} entries, but there are {n} to weigh.")


def count_free(weights: Tensor) -> int:
    """The most free coefficients of any signal. Training can take a weight below 0, which counts as 0."""
    return int((weights <= 0).sum(-1).max()) if weights.numel() else 0


def _checked_weights(weights: Any) -> Tensor:
    try:
        tensor = weights if isinstance(weights, Tensor) else torch.from_numpy(np.array(weights, dtype=np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"weights must be numbers, but got {weights!r}.") from None
    if tensor.ndim == 0 or tensor.is_complex():
        raise ValueError(
            f"weights must be real with the shape (n,) or (..., n), but got {tensor.dtype} {tuple(tensor.shape)}."
        )
    if has_values(tensor) and not bool((tensor >= 0).all()):
        raise ValueError(f"weights must be at least 0, but one is {tensor.detach()[~(tensor >= 0)][0].item():g}.")
    return tensor
