"""The weights of a layer's penalty, as they follow a batch."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.base.checks import broadcasts_to
from torchcs.base.numerics import Scalar, in_double, moved
from torchcs.core.views import Module, view, with_parts
from torchcs.penalties import Group, Shrinkage
from torchcs.penalties.base import check_length
from torchcs.penalties.group import ungrouped


def penalty_of(module: nn.Module) -> Shrinkage | Group | None:
    """The penalty or rule that shapes the answer of a layer or a solver. Of several, that is the last."""
    if isinstance(module, Shrinkage | Group):
        return module
    found = (penalty_of(child) for child in reversed(module._modules.values()) if child is not None)
    return next((penalty for penalty in found if penalty is not None), None)


def weighted_part(penalty: Any) -> Shrinkage | None:
    """The `Shrinkage` that holds a penalty's weights, if it has any and defaults are to follow them."""
    part = ungrouped(penalty)
    return part if isinstance(part, Shrinkage) and part.weights is not None and part.revised_defaults else None


def column_weights(penalty: Any, n: int) -> Tensor | None:
    """The weights that defaults follow, with one for each column of A."""
    if weighted_part(penalty) is None:
        return None
    weights = penalty.column_weights() if isinstance(penalty, Group) else penalty.weights
    assert weights is not None
    check_length(weights, n)
    return weights


def typical_weight(penalty: Any) -> Scalar:
    """The median of the weights that neither free nor exclude, as a column. Extreme weights do not move it."""
    part = weighted_part(penalty)
    if part is None or part.weights is None:
        return 1.0
    weights = in_double(part.weights)
    ordinary = (weights > 0) & weights.isfinite()
    count = ordinary.sum(-1, keepdim=True)
    median = weights.masked_fill(~ordinary, torch.inf).sort().values.gather(-1, (count - 1).clamp(min=0) // 2)
    return median.masked_fill(count == 0, 1)


def for_signals(module: Module, shape: tuple[int, ...], rows: Tensor) -> Module:
    """The module with the weights and the l2 of these rows of a flattened batch of this shape."""

    def rows_of(name: str, values: Tensor) -> Tensor:
        *leading, n = values.shape
        if name == "l2" and not broadcasts_to(leading, shape):
            raise ValueError(f"l2 must be a number or have the shape {shape}, but its shape is {tuple(leading)}.")
        if not broadcasts_to(leading, shape):
            raise ValueError(
                f"weights must have the shape ({n},), or {(*shape, n)} with a row for each signal, "
                f"but its shape is {tuple(values.shape)}."
            )
        places = torch.arange(math.prod(leading), device=rows.device).view(leading).expand(shape).reshape(-1)
        return moved(values, rows.device).flatten(end_dim=-2)[places[rows]]

    def taken(part: Shrinkage) -> Shrinkage:
        changes = {name: rows_of(name, values) for name, values in part._per_signal().items()}
        return view(part, **changes) if changes else part

    return with_shrinkages(module, taken)


def for_rows(module: Module, rows: Tensor) -> Module:
    """A module that is bound to a batch, for these rows of that batch."""

    def taken(part: Shrinkage) -> Shrinkage:
        changes = {name: values[rows] for name, values in part._per_signal().items()}
        return view(part, **changes) if changes else part

    return with_shrinkages(module, taken)


def with_shrinkages(module: Any, change: Callable[[Shrinkage], nn.Module]) -> Any:
    """A view of the module in which each `Shrinkage` is changed, or the module itself if none is."""
    return with_parts(module, Shrinkage, change)
