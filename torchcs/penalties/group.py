"""Block and joint sparsity."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcs.base.checks import check_count
from torchcs.base.numerics import Scalar, kth_largest, nonzero, norm, power, squared
from torchcs.penalties.base import Penalty, Shrinkage, check_length, check_shrinkage, lam_for, levels

Groups = int | Sequence[int] | Tensor | np.ndarray | None


class Group(nn.Module):
    """A penalty or a rule applied to the Euclidean norms of groups of coefficients.

    The options ``groups`` and ``joint`` put one around each penalty of a method.

    Args:
        penalty: Acts on the norms, so its ``weights`` have one entry for each group, in the order of the labels.
        groups: The size of consecutive blocks, or a label for each coefficient.

    Examples:
        >>> from torchcs.penalties import L1
        >>> Group(L1(), 2).prox(torch.tensor([3.0, 4.0, 0.3, 0.4]), lam=1.0)
        tensor([2.4000, 3.2000, 0.0000, 0.0000])
    """

    labels: Tensor | None
    penalty: Penalty

    snapshots = 1
    """In a solver's view, the signals that lie interleaved in one row."""

    def __init__(self, penalty: Shrinkage, groups: int | Sequence[int] | Tensor) -> None:
        super().__init__()
        self.penalty = check_shrinkage(penalty)
        self.convex = getattr(penalty, "convex", False)
        self.proportional = getattr(penalty, "proportional", False)
        self.nonnegative = getattr(penalty, "nonnegative", False)
        self.register_buffer("labels", None, persistent=False)
        if isinstance(groups, Integral):
            self.size = check_count("groups", groups)
            return
        names, self.labels = _as_labels(groups).unique(return_inverse=True)
        self.count = len(names)

    def value(self, u: Tensor, lam: Scalar) -> Tensor:
        """The penalty of the group norms."""
        return self.penalty.value(self._norms(u), lam)

    def prox(self, v: Tensor, lam: Scalar, step: Scalar = 1.0) -> Tensor:
        """The global minimiser of ½‖u − v‖² + step·P_λ(u)."""
        return self._rescaled(v, lambda norms: self.penalty.prox(norms, lam, step))

    def shrink(self, v: Tensor, threshold: Scalar) -> Tensor:
        """Shrink each group's norm."""
        return self._rescaled(v, lambda norms: self.penalty.shrink(norms, threshold))

    def levels(self, v: Tensor) -> Tensor:
        """For each coefficient, the least threshold that would remove its group."""
        return self._spread(levels(self.penalty, self._norms(self._allowed(v))))

    def lam_for(self, threshold: Tensor, step: Scalar = 1.0) -> Tensor:
        """The λ at which step·P_λ has this threshold."""
        return lam_for(self.penalty, threshold, step)

    def feasible(self, v: Tensor) -> Tensor:
        """The nearest point to v that has the allowed signs, and zeros in the groups of infinite weight."""
        weights, v = self.column_weights(), self._allowed(v)
        return v if weights is None else v.masked_fill(weights.isinf().to(v.device), 0)

    def column_weights(self) -> Tensor | None:
        """The weight of each coefficient's group."""
        weights = getattr(self.penalty, "weights", None)
        if weights is not None and self.labels is not None:
            check_length(weights, self.count)
        return None if weights is None else self._spread(weights)

    def _allowed(self, v: Tensor) -> Tensor:
        return v.real.relu().to(v.dtype) if self.nonnegative else v

    def _rescaled(self, v: Tensor, shrink: Callable[[Tensor], Tensor]) -> Tensor:
        v = self._allowed(v)
        norms = self._norms(v)
        factors = shrink(norms) / nonzero(norms)
        if self.labels is None:
            return (v.unflatten(-1, (norms.shape[-1], self.size)) * factors[..., None]).flatten(-2)
        return v * self._spread(factors)

    def _norms(self, v: Tensor) -> Tensor:
        n = v.shape[-1]
        if self.labels is None:
            if n % self.size:
                raise ValueError(
                    f"groups={self.size // self.snapshots} does not divide the {n // self.snapshots} coefficients."
                )
            return norm(v.unflatten(-1, (n // self.size, self.size)))[..., 0]
        if len(self.labels) != n:
            labels, n = len(self.labels) // self.snapshots, n // self.snapshots
            raise ValueError(f"groups has {labels} labels, but there are {n} coefficients.")
        return power(self._sums(squared(v)), 0.5)

    def _sums(self, values: Tensor) -> Tensor:
        if self.labels is None:
            return values.unflatten(-1, (values.shape[-1] // self.size, self.size)).sum(-1)
        return values.new_zeros(*values.shape[:-1], self.count).index_add(-1, self.labels.to(values.device), values)

    def _pooled(self, values: Tensor) -> Tensor:
        """The inverse of `_spread`: one coefficient's value from each group."""
        if self.labels is None:
            return values[..., :: self.size]
        places = torch.arange(len(self.labels), device=self.labels.device)
        return values[
            ..., places.new_zeros(self.count).scatter_reduce(0, self.labels, places, "amax").to(values.device)
        ]

    def _spread(self, values: Tensor) -> Tensor:
        """Each group's value, for each of its coefficients."""
        if self.labels is None:
            return values.repeat_interleave(self.size, -1)
        return values[..., self.labels.to(values.device)]


def ungrouped(penalty: Any) -> Any:
    """The penalty inside a `Group`, which has the shape and the weights, or any other penalty itself."""
    return penalty.penalty if isinstance(penalty, Group) else penalty


def magnitudes(penalty: Any, v: Tensor) -> Tensor:
    """For each coefficient, the size on which the penalty acts: its own, or its group's norm."""
    return penalty._spread(penalty._norms(v)) if isinstance(penalty, Group) else v.abs()


def kth_level(penalty: Any, v: Tensor, k: Tensor, most: int) -> Tensor:
    """The k-th highest of the `levels`, for a column k of at most ``most``. Joint signals count as one."""
    return kth_largest(levels(penalty, v)[..., :: penalty.snapshots if isinstance(penalty, Group) else 1], k, most)


def per_group(penalty: Any, values: Tensor) -> Tensor:
    """Thresholds or steps with one value for each coefficient, as the penalty takes them."""
    return penalty._pooled(values) if isinstance(penalty, Group) else values


def mean_size(penalty: Any) -> float:
    """The coefficients in a group."""
    if not isinstance(penalty, Group):
        return 1.0
    return penalty.size if penalty.labels is None else len(penalty.labels) / penalty.count


def noise_gain(penalty: Any) -> float:
    """The factor on a threshold that is set by the noise, for the norms of groups.

    The norm of g noisy entries exceeds √g·σ by about as much as one entry exceeds σ, and thresholds lie near 3σ.
    """
    return (mean_size(penalty) ** 0.5 + 2) / 3


def _as_labels(groups: Any) -> Tensor:
    """Whole numbers, also from names and from floats as files hold them."""
    labels = groups
    if not isinstance(groups, Tensor):
        array = np.asarray(groups)
        if array.ndim == 1 and array.dtype.kind in "OUS" and all(isinstance(name, str | bytes) for name in array):
            array = np.unique(array, return_inverse=True)[1]
        labels = (
            torch.from_numpy(array.astype(np.float64 if array.dtype.kind == "f" else np.int64))
            if array.dtype.kind in "biuf"
            else None
        )
    if labels is None or labels.ndim != 1 or labels.is_complex() or (labels.is_floating_point() and (labels % 1).any()):
        raise ValueError(f"groups must be a block size or (n,) whole-number labels, but got {groups!r}.")
    return labels.long()
