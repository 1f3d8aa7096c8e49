"""A weighted problem, restated so that a layer's defaults suit it without knowing of weights.

The weights are divided by their median, and a given λ or threshold is multiplied by it. The fit of the free columns is
taken out of y, and put back into the answer, and those columns get about the norm of the others. None of these steps
changes the objective.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcs.base.numerics import Scalar, in_double
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer
from torchcs.core.problem.free_columns import free_fit, rescaled
from torchcs.core.problem.weights import column_weights, penalty_of, typical_weight, weighted_part, with_shrinkages
from torchcs.core.views import view
from torchcs.penalties import Group, Shrinkage
from torchcs.penalties.group import ungrouped
from torchcs.penalties.norms import is_elastic


class Centred(NamedTuple):
    """A batch less the fit of its free columns, in the unknown z = (x − origin)/scales."""

    batch: Batch
    penalty: Shrinkage | Group | None = None
    origin: Tensor | None = None
    scales: Tensor | None = None

    def select(self, rows: Tensor) -> "Centred":
        """These rows, which may repeat."""
        origin, scales = (None if part is None else part[rows] for part in (self.origin, self.scales))
        return Centred(self.batch.select(rows), self.penalty, origin, scales)

    def shifted(self, x: Tensor) -> Tensor:
        """The z of an answer, for a score. An entry that rounding has left at the origin still counts as non-zero."""
        if self.origin is None:
            return x
        z = x - self.origin if self.scales is None else (x - self.origin) / self.scales
        return z.masked_fill((z == 0) & (x != 0), torch.finfo(x.dtype).tiny)

    def restored(self, z: Tensor, rows: Tensor | None = None) -> Tensor:
        """The x of all rows or of these. Rounding must not carry it past a bound."""
        if self.origin is None:
            return z
        origin, scales = (part if part is None or rows is None else part[rows] for part in (self.origin, self.scales))
        assert origin is not None
        x = z + origin if scales is None else (z + origin / scales) * scales
        return view(self.penalty, weights=None).feasible(x) if isinstance(self.penalty, Shrinkage) else x


def centred_for(solver: nn.Module, batch: Batch) -> Centred:
    """The batch from which a strategy around this solver works out its grids, starts and scores."""
    penalty = penalty_of(solver)
    if penalty is None or weighted_part(penalty) is None:
        return Centred(batch)
    robust = any(isinstance(part, Layer) and part.data_loss == "absolute" for part in solver.modules())
    return _centred(batch, batch.weighted(penalty), robust, not _fixes_units(penalty))


def standard_form(layers: Sequence[Layer[Any]], batch: Batch) -> tuple[Sequence[Layer[Any]], Centred]:
    """Views of layers that are bound to the batch and run in succession, and the batch for those views."""
    penalties = [_own_penalty(layer) for layer in layers]
    if any(penalty is None for penalty in penalties):
        return layers, Centred(batch)
    first, options = layers[0], layers[0].weight_factors()
    unit = 1.0 if options is None else typical_weight(penalties[0])
    rescale = all(layer.rescales_free_columns for layer in layers) and not any(map(_fixes_units, penalties))
    centred = _centred(batch, _free_in_all(penalties), first.data_loss == "absolute", rescale)
    origin = None if isinstance(penalties[0], Group) else centred.origin
    if origin is not None and centred.scales is not None:
        origin = origin / centred.scales

    def restated(part: Shrinkage) -> Shrinkage:
        assert part.weights is not None
        weights = in_double(part.weights)
        weights = (weights.masked_fill(weights.isinf(), 0) / unit).masked_fill(weights.isinf(), torch.inf)
        return view(part, weights=weights, unit=unit, origin=origin)

    layers = [first._with_options(first.given.times(unit, options or ())), *layers[1:]]
    return [with_shrinkages(layer, restated) for layer in layers], centred


def in_user_weights(strength: Tensor, penalty: Any) -> Tensor:
    """A λ or μ of the standard form, as the factor on the weights that the user gave."""
    part = weighted_part(penalty)
    unit: Scalar = 1.0 if part is None else part.unit
    return strength / (unit.to(strength) if isinstance(unit, Tensor) else unit)


def _own_penalty(layer: Layer[Any]) -> Any:
    """The weighted penalty of a layer that can take the standard form. One inside a user's module is left alone."""
    weighted = [child for child in layer.children() if weighted_part(child) is not None] if layer.data_loss else []
    return weighted[0] if len(weighted) == 1 else None


def _free_in_all(penalties: list[Any]) -> Any:
    """A penalty that frees only what all of these do."""
    parts: list[Any] = list(map(ungrouped, penalties))
    if len(parts) == 1:
        return penalties[0]
    weights = functools.reduce(torch.maximum, (part.weights.detach() for part in parts))
    return with_shrinkages(penalties[0], lambda part: view(part, weights=weights))


def _centred(batch: Batch, penalty: Any, robust: bool, rescale: bool) -> Centred:
    if isinstance(penalty, Group) and (penalty.nonnegative or _fixes_units(penalty.penalty)):
        return Centred(batch, penalty)  # on norms, these cannot follow an origin
    origin, y = free_fit(batch.A, batch.y, penalty, robust)
    weights = column_weights(penalty, batch.A.shape[1])
    if origin is None or weights is None:
        return Centred(batch, penalty)
    A, scales = rescaled(batch.A, torch.atleast_2d(weights <= 0).to(y.device)) if rescale else (batch.A, None)
    x0 = None if batch.x0 is None else batch.x0 - origin
    if scales is not None:
        x0, scales = None if x0 is None else x0 / scales, scales.expand_as(origin)
    return Centred(batch.replace(A=A, y=y, x0=x0), penalty, origin, scales)


def _fixes_units(penalty: Any) -> bool:
    """Whether bounds or an l2 term give a meaning to the size of a free coefficient."""
    return is_elastic(penalty) or any(getattr(penalty, name, None) is not None for name in ("lower", "upper"))
