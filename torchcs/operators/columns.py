"""Least squares on some of an operator's columns, which may differ from signal to signal."""

import torch
from torch import Tensor

from torchcs.base.numerics import decomposed, eps, in_double, nonzero, norm
from torchcs.operators.base import Operator
from torchcs.operators.dense import Dense

LARGEST_GRAM = 4096  # columns up to which AᴴA is kept: 128 MB in double precision
_MOVES = 10  # for each factor; the active-set method seldom needs more than two


def chosen_columns(A: Operator, chosen: Tensor, slots: int) -> tuple[Tensor, Tensor, Tensor]:
    """The columns that a ``(batch, n)`` mask chooses, with at most ``slots`` for one signal.

    Returns:
        Their ``(batch, slots)`` indices, which slots are in use, and the ``(batch, slots, m)`` columns in double
        precision, with zeros in the other slots.
    """
    indices = chosen.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[:, :slots]
    used = chosen.gather(-1, indices)
    if not A.batch_shape or isinstance(A, Dense):
        columns = A.columns(indices)
    else:
        zeros = torch.zeros(chosen.shape, dtype=A.dtype, device=A.device)
        columns = torch.stack([A(zeros.scatter(-1, index[:, None], 1)) for index in indices.unbind(-1)], 1)
    return indices, used, in_double(columns) * used[..., None]


def gram_of(A: Operator, columns: Tensor, indices: Tensor, used: Tensor) -> Tensor:
    """The Gram matrices of `chosen_columns`. Many signals look them up in AᴴA, which spares a GPU its slow doubles."""
    n, shared = A.shape[1], isinstance(A, Dense) and not (A.batch_shape or A.requires_grad)
    if not shared or n > LARGEST_GRAM or torch.compiler.is_compiling() or 4 * indices.numel() * used.shape[-1] < n**2:
        return columns.conj() @ columns.mT
    whole = A._cached("gram in double", lambda A: (matrix := in_double(A.matrix)).mH @ matrix)
    kept = used.to(whole.dtype)
    return whole[indices[:, :, None], indices[:, None]].mul_(kept[:, :, None]).mul_(kept[:, None])


def least_squares(columns: Tensor, y: Tensor, rounding: float = 0.0) -> Tensor:
    """The ``(batch, slots)`` factors with which ``(batch or 1, slots, m)`` columns fit y best.

    Columns that are dependent to within ``rounding``, once they have equal norms, share the fit.
    """
    norms = nonzero(norm(columns))
    inverse = decomposed(torch.linalg.pinv, columns / norms, rtol=max(rounding, max(columns.shape[-2:]) * eps(columns)))
    return combine(y, inverse) / norms[..., 0]


def combine(factors: Tensor, columns: Tensor) -> Tensor:
    """The sum of ``(batch or 1, slots, m)`` columns with ``(batch, slots)`` factors."""
    return factors @ columns[0] if len(columns) == 1 else (factors[:, None] @ columns)[:, 0]


def bounded_least_squares(
    columns: Tensor, y: Tensor, start: Tensor, lower: Tensor, upper: Tensor, rounding: float = 0.0
) -> Tensor:
    """`least_squares` for real factors between ``(batch, slots)`` bounds, from a ``start`` that meets them.

    This is the active-set method of Stark and Parker, Bounded-Variable Least-Squares: An Algorithm and Applications
    (1995). Only its last solve, on the factors that no bound holds, is differentiated.
    """
    with torch.no_grad():
        x, held = start.clone(), lower == upper
        tried, rows = torch.zeros_like(held), torch.arange(len(y), device=y.device)
        for _ in range(_MOVES * (columns.shape[1] + 1)):
            parts = (part[rows] for part in (columns, y, x, lower, upper, held, tried))
            x[rows], held[rows], tried[rows], going = _move(*parts, rounding=rounding)
            if not len(rows := rows[going]):
                break
    x = torch.where(held, torch.where(x == lower, lower, upper), start + (x - start).detach())
    x = x + ~held * least_squares(columns * ~held[..., None], y - combine(x, columns), rounding)
    return x.clamp(lower, upper)


def _move(*parts: Tensor, rounding: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Go toward the fit of the loose factors until one meets its bound. If none does, release a held one."""
    columns, y, x, lower, upper, held, tried = parts
    step = ~held * least_squares(columns * ~held[..., None], y - combine(x, columns), rounding)
    wall = torch.where(step > 0, upper, lower)
    room = ((wall - x) / step).masked_fill(step == 0, torch.inf)
    share = room.amin(-1, keepdim=True).clamp(0, 1)
    blocked = room <= share
    # Rounding may turn back a released factor, which must then wait until one of those released has moved.
    tried = tried & ~(tried & (share * step != 0)).any(-1, keepdim=True)
    x = torch.where(blocked, wall, (x + share * step).clamp(lower, upper))

    gradient = combine(y - combine(x, columns), columns.mT) / nonzero(norm(columns))[..., 0]
    inward = torch.where(x == lower, gradient, -gradient) * (held & ~tried & (lower < upper))
    hardest, place = inward.max(-1, keepdim=True)
    stopped = blocked.any(-1, keepdim=True)
    releases = ~stopped & (hardest > columns.shape[-1] * eps(y) * norm(y))
    released = torch.zeros_like(held).scatter(-1, place, releases)
    return x, (held | blocked) & ~released, tried | released, (stopped | releases)[:, 0]
