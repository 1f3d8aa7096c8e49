"""A sparse matrix."""

import warnings

import torch
from torch import Tensor

from torchcs.base.numerics import has_double, power, squared
from torchcs.operators.base import Operator


class Sparse(Operator):
    """A sparse ``(m, n)`` tensor of any layout. Solves take ``cg_steps`` conjugate-gradient steps."""

    def __init__(self, matrix: Tensor, *, cg_steps: int = 30) -> None:
        if not isinstance(matrix, Tensor) or matrix.layout == torch.strided:
            raise TypeError("Sparse needs a sparse tensor. Call .to_sparse(), or use Dense.")
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"A sparse A must have the shape (m, n), but got {tuple(matrix.shape)}.")
        dtype = torch.promote_types(matrix.dtype, torch.float32)
        super().__init__((matrix.shape[0], matrix.shape[1]), dtype, matrix.device, cg_steps=cg_steps)
        self.matrix = matrix

    def __call__(self, x: Tensor) -> Tensor:
        return _times(self._derived("forward", lambda A: _for_products(A._entries())), x)

    def adjoint(self, r: Tensor) -> Tensor:
        return _times(self._derived("adjoint", lambda A: _for_products(A._entries().t())), r.conj()).conj_physical()

    def column_norms(self) -> Tensor:
        entries = self._entries()
        energies = squared(entries.values())
        return power(energies.new_zeros(self.shape[1]).index_add(0, entries.indices()[1], energies), 0.5)

    def to_dense(self) -> Tensor:
        return self.matrix.to_dense().to(self.dtype)

    def _entries(self) -> Tensor:
        return self.matrix.to(self.dtype).to_sparse_coo().coalesce()

    def _fingerprint(self) -> Tensor:
        return self._entries().values().clone()


def _for_products(entries: Tensor) -> Tensor:
    """Compressed rows multiply several times as fast, but only coordinates have all gradients, and exist on MPS."""
    if (entries.requires_grad and torch.is_grad_enabled()) or not has_double(entries.device):
        return entries
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return entries.to_sparse_csr()


def _times(matrix: Tensor, v: Tensor) -> Tensor:
    product = torch.sparse.mm(matrix, v.reshape(-1, v.shape[-1]).T.resolve_conj().contiguous())
    return product.T.contiguous().reshape(*v.shape[:-1], matrix.shape[0])
