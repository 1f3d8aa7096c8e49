"""A sparse matrix."""

import warnings

import torch
from torch import Tensor

from torchcs.base.checks import has_values
from torchcs.base.numerics import has_double, power, squared
from torchcs.operators.base import Operator
from torchcs.operators.dense import Dense

_LARGEST_BLOCK = 2**24  # entries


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
        return _times(self._derived("adjoint", Sparse._transposed), r.conj()).conj_physical()

    def column_norms(self) -> Tensor:
        if self.requires_grad:
            entries = self._entries()
            columns, values = entries.indices()[1], entries.values()
        else:
            starts, _, values = self._by_column()
            columns = torch.repeat_interleave(starts.diff())
        energies = squared(values)
        return power(energies.new_zeros(self.shape[1]).index_add(0, columns, energies), 0.5)

    def columns(self, indices: Tensor) -> Tensor:
        if self.requires_grad or not has_values(indices):
            return super().columns(indices)
        columns, rows, values = self._entries_of(indices.flatten())
        return (
            values.new_zeros(indices.numel(), self.shape[0])
            .index_put_((columns, rows), values)
            .unflatten(0, indices.shape)
        )

    def _on_columns(self, indices: Tensor) -> tuple[Operator, Tensor]:
        """These columns without the rows in which they have no entry, and the rows that are left.

        They are written out unless even that much would be large.
        """
        columns, rows, values = self._entries_of(indices)
        reached = torch.zeros(self.shape[0], dtype=torch.bool, device=self.device).index_fill_(0, rows, True)
        reached[0] = True  # an operator needs a row
        rows, kept = (reached.cumsum(0) - 1)[rows], reached.nonzero()[:, 0]
        if len(kept) * len(indices) <= _LARGEST_BLOCK:
            return Dense(values.new_zeros(len(indices), len(kept)).index_put_((columns, rows), values).T), kept
        block = torch.sparse_coo_tensor(
            torch.stack([rows, columns]), values, (len(kept), len(indices)), check_invariants=False
        )
        return Sparse(block, cg_steps=self.cg_steps), kept

    def _entries_of(self, indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each entry of these columns, its column's place among them, its row and its value."""
        starts, rows, values = self._by_column()
        counts = starts[indices + 1] - starts[indices]
        columns = torch.repeat_interleave(counts)
        places = torch.arange(len(columns), device=self.device) + (starts[indices + 1] - counts.cumsum(0))[columns]
        return columns, rows[places].long(), values[places]

    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where each column's entries start, and their rows and values."""

        def compressed(A: Sparse) -> tuple[Tensor, Tensor, Tensor]:
            T = A._derived("adjoint", Sparse._transposed)
            if T.layout == torch.sparse_csr:
                return T.crow_indices().long(), T.col_indices(), T.values().detach()  # a view has no real part
            columns, rows = (T := T.coalesce()).indices()
            return torch.searchsorted(columns, torch.arange(A.shape[1] + 1, device=A.device)), rows, T.values()

        return self._cached("by column", compressed)

    def _transposed(self) -> Tensor:
        return self.matrix.to(self.dtype).t() if self._is_by_column else _for_products(self._entries().t())

    @property
    def _is_by_column(self) -> bool:
        return self.matrix.layout == torch.sparse_csc and not self.matrix.requires_grad

    def to_dense(self) -> Tensor:
        return self.matrix.to_dense().to(self.dtype)

    def _entries(self) -> Tensor:
        return self.matrix.to(self.dtype).to_sparse_coo().coalesce()

    def _fingerprint(self) -> Tensor:
        return (self.matrix if self._is_by_column else self._entries()).values().clone()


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
