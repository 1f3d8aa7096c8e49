"""An operator's chosen rows, and its action on real x. Both keep exact solves wherever the algebra allows."""

import copy
from typing import Self

import torch
from torch import Tensor

from torchcs.base.numerics import Scalar, as_pairs, eps, nonzero, norm, real_dtype, squared
from torchcs.operators.base import Operator
from torchcs.operators.combined import Compose, Stack, _Combined
from torchcs.operators.dense import Dense
from torchcs.operators.snapshots import Snapshots
from torchcs.operators.sparse import Sparse
from torchcs.operators.transforms import Identity, Transform


def rows_of(A: Operator, indices: Tensor) -> Operator:
    """The rows of A at ``(k,)`` distinct indices, or at ``(batch, k)`` with other rows for each signal."""
    shared = indices.ndim == 1
    if isinstance(A, Snapshots):  # the snapshots of a measurement stay together
        return Snapshots(rows_of(A.single, indices[:: A.count] // A.count), A.count)
    if isinstance(A, Dense):
        if shared or not A.batch_shape:
            return A._like(A.matrix[..., indices, :])
        return A._like(A.matrix.take_along_dim(indices[..., None], -2))
    if isinstance(A, Compose) and A.gain:
        return Compose(rows_of(A.outer, indices), A.inner)
    if isinstance(A, Stack) and A.gain:
        return Stack(rows_of(A.left, indices), rows_of(A.right, indices))
    if not shared:
        return rows_of(Dense(A.to_dense()), indices) if A.row_energy is None else Compose(_Samples(A, indices), A)
    if isinstance(A, Transform):
        chosen = copy.copy(A)
        chosen.rows = indices if A.rows is None else A.rows[indices]
        chosen.shape, chosen._cache = (len(indices), A.shape[1]), {}
        return chosen
    if isinstance(A, Sparse) and not A.requires_grad:
        return Sparse(A._entries().index_select(0, indices), cg_steps=A.cg_steps)
    samples = Identity(A.shape[0], indices, dtype=A.dtype)
    samples.cg_steps = A.cg_steps
    return Compose(samples, A)


def real_form(A: Operator) -> Operator:
    """A complex A as a real map of real x, in which each measurement's real part is followed by its imaginary part."""
    if isinstance(A, Dense) or (A.batch_shape and A.solves_exactly):
        matrix = as_pairs(A.to_dense().mT).mT.contiguous()
        return A._like(matrix) if isinstance(A, Dense) else Dense(matrix)
    if isinstance(A, Compose) and A.inner._real_map:
        return Compose(real_form(A.outer), A.inner.to(dtype=real_dtype(A.dtype)))
    return _Real(A) if A._fourier_energies() is None else _RealFourier(A)


class _Samples(Operator):
    """Picks other measurements of A for each signal."""

    _real_map = True

    def __init__(self, A: Operator, indices: Tensor) -> None:
        super().__init__((indices.shape[-1], A.shape[0]), A.dtype, A.device, row_energy=1.0)
        self.indices, self.batch_shape = indices, (len(indices),)

    def __call__(self, x: Tensor) -> Tensor:
        x = x.expand(*x.shape[:-2], len(self.indices), -1)
        return x.gather(-1, self.indices.expand(*x.shape[:-1], -1))

    def adjoint(self, r: Tensor) -> Tensor:
        r, indices = torch.broadcast_tensors(r, self.indices)
        return r.new_zeros(*r.shape[:-1], self.shape[1]).scatter(-1, indices, r)

    def select(self, rows: Tensor) -> Self:
        chosen = copy.copy(self)
        chosen.indices, chosen.batch_shape, chosen._cache = self.indices[rows], (len(rows),), {}
        return chosen


class _Real(_Combined):
    """`real_form` for a matrix-free operator. Its Gram matrix is Re(AᴴA)."""

    def __init__(self, A: Operator) -> None:
        super().__init__((2 * A.shape[0], A.shape[1]), real_dtype(A.dtype), A.device, cg_steps=A.cg_steps)
        self.original, self.batch_shape = A, A.batch_shape

    def __call__(self, x: Tensor) -> Tensor:
        return as_pairs(self.original(x.to(x.dtype.to_complex())))

    def adjoint(self, r: Tensor) -> Tensor:
        return self.original.adjoint(torch.complex(r[..., ::2], r[..., 1::2])).real.contiguous()

    def column_norms(self) -> Tensor:
        return self.original.column_norms()

    def column_energy(self) -> Tensor:
        return self.original.column_energy()

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        original = self.original.to(device, dtype and dtype.to_complex())
        return self if original is self.original else type(self)(original)


class _RealFourier(_Real):
    """If the FFT diagonalises AᴴA, it does so for Re(AᴴA), with the mean eigenvalue of opposite frequencies."""

    @property
    def solves_exactly(self) -> bool:
        return True

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        energies = self._fourier_energies()
        if not r.numel():  # an FFT refuses an empty batch
            return self.adjoint(r)
        coefficients = self._coefficients(r) * (energies.sign().flatten() / nonzero(energies.flatten() + rho))
        x = torch.fft.ifftn(coefficients.unflatten(-1, energies.shape), dim=_last(energies), norm="ortho")
        return x.real.flatten(-energies.ndim).contiguous()

    def pinv(self, y: Tensor) -> Tensor:
        return self.regress(y, 0.0)

    def spectrum(self) -> Tensor:
        return self._derived("spectrum", lambda A: A._fourier_energies().flatten().topk(min(A.shape)).values)

    def _spectral_weights(self, r: Tensor) -> tuple[Tensor, Tensor]:
        energies, outside = self._fourier_energies().flatten(), norm(r - self(self.pinv(r))).square()
        inside = squared(self._coefficients(r)) * (energies.sign() / nonzero(energies))
        return torch.nn.functional.pad(energies, (0, 1)), torch.cat([inside, outside], -1)

    def _coefficients(self, r: Tensor) -> Tensor:
        energies, x = self._fourier_energies(), self.adjoint(r)
        if not r.numel():
            return x
        return torch.fft.fftn(x.unflatten(-1, energies.shape), dim=_last(energies), norm="ortho").flatten(
            -energies.ndim
        )

    def _fourier_energies(self) -> Tensor:
        def symmetrised(A: _RealFourier) -> Tensor:
            energies = A.original._fourier_energies()
            assert energies is not None
            dims = _last(energies)
            energies = (energies + energies.flip(dims).roll([1] * len(dims), dims)) / 2
            return energies * (energies > (4 * eps(energies)) ** 2 * energies.max())  # as `factorise` drops them

        return self._derived("energies", symmetrised)


def _last(signal: Tensor) -> tuple[int, ...]:
    """The dimensions that such a signal takes at the end of a batch."""
    return tuple(range(-signal.ndim, 0))
