"""The columns with a weight of 0, such as a baseline: the part of y that they explain, and their scale."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcs.base.checks import has_values
from torchcs.base.numerics import as_real, eps, in_double, median, nonzero, power
from torchcs.core.problem.weights import column_weights, weighted_part
from torchcs.operators import Dense, Operator
from torchcs.operators.columns import chosen_columns, combine, least_squares
from torchcs.operators.krylov import pseudo_inverse
from torchcs.operators.scaled import WRITTEN_OUT, ScaledColumns, scaled_columns
from torchcs.penalties.base import count_free
from torchcs.penalties.norms import is_elastic

_CG_STEPS = 50  # for free columns that are too many to write out; a round choice
_SPREAD = 2.0  # a free column within this factor of the others' norm is left alone, which saves a factorisation
_REWEIGHTINGS = 12  # steps of reweighted least squares, each of which shrinks the outliers' influence severalfold


def free_fit(A: Operator, y: Tensor, penalty: Any, robust: bool = False) -> tuple[Tensor | None, Tensor]:
    """The x that fits y with the free columns alone, or ``None`` if there is nothing to take out, and y − Ax.

    The difference is taken in double precision, so a baseline far above the signal costs it no digits. The fit is
    moved to the nearest point that the penalty's constraints allow.

    Args:
        A: The operator.
        y: ``(batch, m)``.
        penalty: With weights of shape ``(n,)`` or ``(batch, n)``.
        robust: Fit by least absolute errors, and not by least squares.
    """
    (m, n), part = A.shape, weighted_part(penalty)
    weights = column_weights(penalty, n)
    if part is None or weights is None or part.origin is not None or y.shape[0] == 0:
        return None, y
    readable = has_values(weights) and not (A._bound and part is penalty and not isinstance(weights, nn.Parameter))
    slots = count_free(weights) if readable else part.most_free if part is penalty else n
    if not slots:
        return None, y
    free = (weights <= 0).to(y.device).reshape(-1, n)
    if slots * max(m, n) > WRITTEN_OUT:
        x = pseudo_inverse(ScaledColumns(A, free, _CG_STEPS), y)
        x = part.feasible(x) * free if part is penalty else x
        return x, y - A(x)

    indices, used, columns = chosen_columns(A, free.expand(y.shape[0], n) if A.batch_shape else free, slots)
    indices, exact = indices.expand(y.shape[0], slots), in_double(y)
    values = _fit(columns, exact, part, 4 * eps(y), robust) * used
    x = exact.new_zeros(y.shape[0], n).scatter(-1, indices, values)
    x = part.feasible(x) * free if part is penalty else x
    return x.to(y.dtype), (exact - combine(x.gather(-1, indices), columns)).to(y.dtype)


def rescaled(A: Operator, free: Tensor) -> tuple[Operator, Tensor | None]:
    """A·diag(scales), whose free columns have about the norm of the others, and the scales unless all are 1.

    The units of a free column change no other coefficient, so they must not set step sizes and thresholds either.
    Only a stored matrix is rescaled, since another operator would lose its closed forms.

    Args:
        A: The operator.
        free: ``(1 or batch, n)``, true at the free columns.
    """
    if not isinstance(A, Dense):
        return A, None
    norms = torch.atleast_2d(A.column_norms())
    typical = power((norms.square() * ~free).sum(-1, keepdim=True) / nonzero((~free).sum(-1, keepdim=True)), 0.5)
    wanted = norms.clamp(typical / _SPREAD, typical * _SPREAD)
    scales = torch.where(free & (norms > 0) & (typical > 0), wanted / nonzero(norms), 1)
    if has_values(scales):
        if bool((scales == 1).all()):
            return A, None
        if not A.batch_shape and bool((free == free[:1]).all()):
            # A keeps it, so that chunks, stages and training steps share one factorisation.
            return A._latest("rescaled", free[0], lambda A, _: scaled_columns(A, scales[0])), scales[:1]
    return scaled_columns(A, scales if A.batch_shape or len(scales) > 1 else scales[0]), scales


def _fit(columns: Tensor, y: Tensor, penalty: Any, rounding: float, robust: bool) -> Tensor:
    if is_elastic(penalty):  # one more measurement for each coefficient, which says that it is 0
        roots, slots = power(as_real(penalty.l2, y), 0.5).reshape(-1, 1, 1), columns.shape[1]
        count = max(len(columns), len(roots))
        ridge = (roots * torch.eye(slots, dtype=y.dtype, device=y.device)).expand(count, -1, -1)
        columns, y = torch.cat([columns.expand(count, -1, -1), ridge], -1), torch.nn.functional.pad(y, (0, slots))
    values = least_squares(columns, y, rounding)
    for _ in range(_REWEIGHTINGS if robust else 0):
        errors = (y - combine(values, columns)).abs()
        weights = torch.maximum(errors, nonzero(median(errors))).rsqrt()
        values = least_squares(columns * weights[:, None], y * weights, rounding)
    return values
