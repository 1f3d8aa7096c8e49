"""An operator with its rows or its columns scaled, or written out. Each form stays as cheap as the original allows."""

from typing import Self

import torch
from torch import Tensor

from torchcs.base.numerics import nonzero, peak
from torchcs.operators.base import Operator
from torchcs.operators.combined import Compose
from torchcs.operators.dense import Dense
from torchcs.operators.snapshots import like_snapshots, single_of
from torchcs.operators.sparse import Sparse

WRITTEN_OUT = 2**22
"""The entries up to which an operator, or one signal's chosen columns, are worth writing out as a matrix."""


def can_write_out(A: Operator) -> bool:
    """Whether one snapshot's operator is a stored matrix, or small enough to become one."""
    A, _ = single_of(A)
    return isinstance(A, Dense) or (not A.batch_shape and A.shape[0] * max(A.shape) <= WRITTEN_OUT)


def with_exact_solves(A: Operator) -> Operator:
    """A, as a matrix if it is small and would otherwise solve by conjugate gradients."""
    single, _ = single_of(A)
    if A.solves_exactly or isinstance(single, Dense) or not can_write_out(A):
        return A
    return like_snapshots(single._derived("written out", lambda A: Dense(A.to_dense())), A)


def scaled_columns(A: Operator, scales: Tensor) -> Operator:
    """A·diag(scales), for ``(n,)`` scales or a row of them for each signal."""
    return Dense(A.matrix * scales[..., None, :]) if isinstance(A, Dense) else ScaledColumns(A, scales, A.cg_steps)


def unit_columns(A: Operator) -> tuple[Operator, Tensor]:
    """A with columns of norm 1, and the norms that they had. A column of zeros counts as one of the longest."""

    def normalised(A: Operator) -> tuple[Operator, Tensor]:
        norms = A.column_norms()
        norms = torch.where(norms > 0, norms, nonzero(peak(norms)))
        return scaled_columns(A, 1 / norms), norms

    single, _ = single_of(A)
    unit, norms = single._derived("with unit columns", normalised)
    return like_snapshots(unit, A), norms if single is A else A._interleaved(norms)  # type: ignore[attr-defined]


def scaled_rows(A: Operator, scales: Tensor) -> Operator:
    """diag(scales)·A, for ``(m,)`` scales or a row of them for each signal."""
    if isinstance(A, Dense):
        return A._like(A.matrix * scales[..., None])
    if scales.ndim > 1:
        return Dense(A.to_dense() * scales[..., None])
    if isinstance(A, Sparse):
        return Sparse(A._entries() * scales[:, None], cg_steps=A.cg_steps)
    return Compose(_Diagonal(scales, A), A)


class ScaledColumns(Operator):
    """A·diag(scales), whose solves take this many conjugate-gradient steps."""

    def __init__(self, A: Operator, scales: Tensor, steps: int) -> None:
        super().__init__(A.shape, A.dtype, A.device, cg_steps=steps)
        self.A, self.scales, self.batch_shape = A, scales, A.batch_shape

    def __call__(self, x: Tensor) -> Tensor:
        return self.A(self.scales * x)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.scales * self.A.adjoint(r)

    def column_norms(self) -> Tensor:
        return self.A.column_norms() * self.scales

    def to_dense(self) -> Tensor:
        return self.A.to_dense() * self.scales[..., None, :]

    def select(self, rows: Tensor) -> Self:
        return type(self)(self.A.select(rows), self.scales[rows], self.cg_steps) if self.batch_shape else self


class _Diagonal(Operator):
    """Multiplies each measurement of A by a real number."""

    _real_map = True

    def __init__(self, scales: Tensor, A: Operator) -> None:
        super().__init__((len(scales), len(scales)), A.dtype, A.device, row_energy=scales.square(), cg_steps=A.cg_steps)
        self.scales = scales

    def __call__(self, x: Tensor) -> Tensor:
        return self.scales * x

    def adjoint(self, r: Tensor) -> Tensor:
        return self.scales * r
