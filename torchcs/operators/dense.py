"""A stored matrix, factorised once."""

from typing import Any, Self

import torch
from torch import Tensor

from torchcs.base.autodiff import first_order, wants_grad
from torchcs.base.checks import indexed
from torchcs.base.memory import check_memory
from torchcs.base.numerics import Scalar, as_real, nonzero, norm, power, solved, squared
from torchcs.operators.base import Operator
from torchcs.operators.factors import Factors, factorise
from torchcs.operators.products import minus_times, plus_times, times


class _Stored(Operator):
    """A map whose ``matrix`` is at hand, so that a product and a sum need only one new tensor."""

    matrix: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return times(x, self.matrix.mT)

    def adjoint(self, r: Tensor) -> Tensor:
        return times(r, self.matrix.conj())

    def misfit(self, x: Tensor, y: Tensor) -> Tensor:
        if type(self).__call__ is not _Stored.__call__:  # a subclass has its own product
            return super().misfit(x, y)
        return minus_times(y, x, self.matrix.mT)

    def add_adjoint(self, x: Tensor, r: Tensor) -> Tensor:
        if type(self).adjoint is not _Stored.adjoint:
            return super().add_adjoint(x, r)
        return plus_times(x, r, self.matrix.conj())


class _Rows(_Stored):
    """A matrix with orthogonal rows: the reduced form of a dense one."""

    def __init__(self, matrix: Tensor, energies: Scalar) -> None:
        super().__init__((matrix.shape[-2], matrix.shape[-1]), matrix.dtype, matrix.device, row_energy=energies)
        self.matrix, self.batch_shape = matrix, tuple(matrix.shape[:-2])
        self._skip_fingerprint()

    def _stamp(self) -> list[Any]:
        return []  # its tensors never change: the dense operator replaces it as a whole


class Dense(_Stored):
    """A matrix ``(m, n)``, or ``(..., m, n)`` with one for each signal.

    It is factorised when a solve first needs that, so reusing the operator saves the cost. It follows the tensor that
    it was given: a change in place empties the cache, and gradients reach the tensor without passing through the
    factorisation.

    Examples:
        >>> A = Dense(torch.tensor([[1.0, 1.0]]))
        >>> A.pinv(torch.tensor([2.0]))
        tensor([1., 1.])
    """

    _precise = True
    """Whether singular values below a millionth of the largest matter, and are worth a slower factorisation."""

    _converted = False
    """Whether `to` chose the dtype. Otherwise that follows the tensor."""

    def __init__(self, matrix: Tensor) -> None:
        if not isinstance(matrix, Tensor):
            raise TypeError(f"A must be a tensor or an Operator, but got {type(matrix).__name__}.")
        if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
            raise ValueError(f"A must have the shape (m, n) or (..., m, n), but got {tuple(matrix.shape)}.")
        m, n = matrix.shape[-2:]
        dtype = torch.promote_types(matrix.dtype, torch.float32)
        # The matrix, its factors and a copy of them, and the double-precision work on one matrix.
        work = (16 if matrix.is_complex() else 8) * (2 * m * n + 4 * min(m, n) ** 2)
        needed = 3 * matrix.numel() * dtype.itemsize + work
        check_memory(needed, lambda: f"Solving with a {'×'.join(map(str, matrix.shape))} matrix", device=matrix.device)
        super().__init__((m, n), dtype, matrix.device)
        self.matrix = matrix
        self.batch_shape = tuple(matrix.shape[:-2])
        self._origin: tuple[Dense, Tensor] | None = None

    @property
    def matrix(self) -> Tensor:
        """The given tensor in the operator's dtype. A conversion is repeated once the tensor has changed."""
        given = self._given
        return given if given.dtype == self.dtype else self._derived("converted", lambda A: given.to(A.dtype))

    @matrix.setter
    def matrix(self, matrix: Tensor) -> None:
        self.__dict__["matrix"] = matrix

    @property
    def _given(self) -> Tensor:
        return self.__dict__["matrix"]

    @property
    def solves_exactly(self) -> bool:
        return True

    def reduced(self) -> Operator:
        return self if self.requires_grad else self._fixed()

    def reduce(self, y: Tensor) -> Tensor:
        return y if self.requires_grad else self._rotate(y)

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        if self.requires_grad and torch.is_grad_enabled():
            return self._tracked_regress(r, as_real(rho, r))
        return self._fixed().regress(self._rotate(r), rho)

    def pinv(self, y: Tensor) -> Tensor:
        if self.requires_grad and torch.is_grad_enabled():
            return self._tracked_regress(y, as_real(0.0, y))
        return self._fixed().pinv(self._rotate(y))

    def column_norms(self) -> Tensor:
        return self._derived("column_norms", lambda A: power(squared(A.matrix).sum(-2), 0.5))

    def columns(self, indices: Tensor) -> Tensor:
        if self.batch_shape:
            return self.matrix.mT.gather(-2, indices[..., None].expand(*indices.shape, self.shape[0]))
        return self._derived("transposed", lambda A: A.matrix.mT.contiguous())[indices]

    def spectrum(self) -> Tensor:
        basis, _, energies = self._factors()
        energies = energies[..., : min(self.shape)]
        if self.requires_grad and torch.is_grad_enabled():
            # With the basis held fixed, this is the gradient of any symmetric function of the singular values.
            tracked = squared(basis.mH @ self.matrix).sum(-1)
            return energies + first_order(tracked - tracked.detach())
        return energies

    def weighted_regress(self, y: Tensor, variances: Tensor, rho: Scalar) -> Tensor:
        gram = (self.matrix * variances[..., None, :]) @ self.matrix.mH
        gram = gram + as_real(rho, y)[..., None] * torch.eye(self.shape[0], dtype=y.dtype, device=y.device)
        factor = solved(torch.linalg.cholesky_ex, gram).L
        return variances * self.adjoint(solved(torch.cholesky_solve, y[..., None], factor)[..., 0])

    def to_dense(self) -> Tensor:
        return self.matrix

    def select(self, rows: Tensor) -> Self:
        if not self.batch_shape:
            return self
        chosen = self._like(self.matrix.flatten(end_dim=-3)[rows])
        root, places = self._origin or (self, None)
        chosen._origin = root, rows if places is None else places[rows]
        if "factors" in self._cache:  # so that a compiled layer finds what it found before
            chosen._factors()
        return chosen

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        device, dtype = indexed(device or self.device), dtype or self.dtype
        if (device, dtype) == (self.device, self.dtype):
            return self

        def converted(A: Self) -> Self:
            other = A._like(A._given if device == A.device else A.matrix.to(device, dtype))
            other.dtype, other._converted = dtype, True
            return other

        return self._derived((device, dtype), converted)

    def detach(self) -> Self:
        if not self.requires_grad:
            return self
        return self._cached("detached", lambda A: A._like(A.matrix.detach()))

    def refresh(self) -> None:
        self.device = self._given.device  # Module.to() converts a parameter in place
        self.dtype = self.dtype if self._converted else torch.promote_types(self._given.dtype, torch.float32)
        super().refresh()

    def _fingerprint(self) -> Tensor:
        given = self._given  # the converted matrix would be as stale as the rest of the cache
        return super()._fingerprint() if given.dtype == self.dtype else given.clone()

    @property
    def requires_grad(self) -> bool:
        return wants_grad(self._given) if type(self) is Dense else super().requires_grad

    def _parts(self) -> list[Tensor | Operator]:
        return [self._given] if type(self) is Dense else super()._parts()

    def _like(self, matrix: Tensor) -> Self:
        return type(self)(matrix)

    def _factors(self) -> Factors:
        return self._cached("factors", Dense._factorise)

    def _factorise(self) -> Factors:
        if self._origin is not None:
            root, rows = self._origin
            depth = len(root.batch_shape) - 1
            return Factors(*(part.flatten(end_dim=depth)[rows] for part in root._factors()))
        if not self.batch_shape:
            return factorise(self.matrix, self._precise)
        parts = factorise(self.matrix.flatten(end_dim=-3), self._precise)
        return Factors(*(part.unflatten(0, self.batch_shape) for part in parts))

    def _fixed(self) -> _Rows:
        return self._cached("rows", lambda A: _Rows(*A._factors()[1:]))

    def _rotate(self, y: Tensor) -> Tensor:
        basis = self._factors().basis
        rotated = times(y, basis.conj())
        if self.shape[0] <= self.shape[1]:
            return rotated
        return torch.cat([rotated, norm(y - times(rotated, basis.mT)).to(y.dtype)], -1)

    def _spectral_weights(self, r: Tensor) -> tuple[Tensor, Tensor]:
        return self._factors().energies, squared(self._rotate(r))

    def _tracked_regress(self, r: Tensor, rho: Tensor) -> Tensor:
        """`regress` for ρ ≥ 0. Terms in a zero-valued change of A carry the first derivative."""
        basis, _, energies = self._factors()
        rank, fixed = min(self.shape), self._fixed()
        damped = nonzero(energies + rho)
        change = self.matrix - self.matrix.detach()
        with torch.no_grad():
            dual = self._rotate(r) * energies.sign() / damped
            x = fixed.adjoint(dual)
            outside = r - times((dual * damped)[..., :rank], basis.mT)
            dual = times(dual[..., :rank], basis.mT)
        turn, tilt = times(dual, change.conj()), times(outside, change.conj())
        inside = fixed(tilt) / nonzero(energies)
        b = self._rotate(r - times(x, change.mT)) - fixed(turn) + inside
        null_part = (tilt - fixed.adjoint(inside)) * (rho > 0) / nonzero(rho)
        return first_order(turn + fixed.adjoint(b / damped) + null_part)
