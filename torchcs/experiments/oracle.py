"""Least squares on the true support."""

import torch
from torch import Tensor

from torchcs.base.checks import check_count
from torchcs.base.numerics import decomposed, in_double
from torchcs.operators import Operator, as_operator
from torchcs.operators.krylov import conjugate_gradients

MATRIX_FREE_STEPS = 200  # of conjugate gradients; a round choice


def oracle(A: Tensor | Operator, y: Tensor, x: Tensor, *, sparsity: int | None = None) -> Tensor:
    """The least-squares fit of y on the non-zeros of the true x.

    A signal with more than m non-zeros does not determine such a fit. It keeps its m/2 largest entries.

    Args:
        A: A matrix, one for each signal, or an operator.
        y: ``(signals, m)``.
        x: ``(signals, n)``.
        sparsity: Keep at most this many of the largest entries.
    """
    if y.ndim == 3:  # snapshots
        A = A.expand(*y.shape[:2], -1, -1).flatten(end_dim=1) if isinstance(A, Tensor) and A.ndim > 2 else A
        return oracle(A, y.flatten(end_dim=1), x.flatten(end_dim=1), sparsity=sparsity).view_as(x)
    m, counts = y.shape[-1], x.count_nonzero(-1)
    if sparsity is not None:
        counts = counts.clamp(max=check_count("sparsity", sparsity))
    elif m < x.shape[-1]:
        counts = torch.where(counts <= m, counts, max(m // 2, 1))
    places = x.abs().topk(max(int(counts.max()), 1)).indices
    kept = torch.arange(places.shape[-1], device=x.device) < counts[:, None]
    operator = as_operator(A)
    if isinstance(A, Tensor) and A.layout == torch.strided:
        columns = in_double((operator.columns(places) * kept[..., None]).mT.to(torch.promote_types(A.dtype, y.dtype)))
        fit = decomposed(torch.linalg.pinv, columns) @ y[..., None].to(columns.dtype)
        return torch.zeros_like(x).scatter(-1, places, fit[..., 0].to(x.dtype) * kept)
    mask = torch.zeros_like(x).scatter(-1, places, kept.to(x.dtype))
    right = mask * operator.adjoint(y)
    return conjugate_gradients(lambda u: mask * operator.adjoint(operator(u)), right, MATRIX_FREE_STEPS)[0]
