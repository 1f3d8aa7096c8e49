"""Operators made of others. They keep the exact solves of their parts wherever the algebra allows."""

import copy
from typing import Self

import torch
from torch import Tensor

from torchcs.base.checks import same_device
from torchcs.base.numerics import Scalar, as_real, decomposed, power
from torchcs.operators.base import _SMALL, Operator
from torchcs.operators.convert import as_operator


def _gain(A: Operator) -> float | None:
    """κ, if AAᴴ = κI."""
    return None if isinstance(A.row_energy, Tensor) else A.row_energy


class _Combined(Operator):
    """An operator whose parts are its attributes."""

    def _adopt(self, shape: tuple[int, int], row_energy: float | None, *parts: Operator) -> list[Operator]:
        """Take on the shape, and return the parts in one dtype."""
        first, last = parts[0], parts[-1]
        if not same_device(first.device, last.device):
            raise ValueError(f"The operators are on different devices: {first.device} and {last.device}.")
        if first.batch_shape and last.batch_shape and first.batch_shape != last.batch_shape:
            raise ValueError(f"The operators are for different batches: {first.batch_shape} and {last.batch_shape}.")
        dtype, steps = torch.promote_types(first.dtype, last.dtype), max(first.cg_steps, last.cg_steps)
        super().__init__(shape, dtype, first.device, row_energy=row_energy, cg_steps=steps)
        self.batch_shape = first.batch_shape or last.batch_shape
        self._real_map = all(part._real_map for part in parts)
        return [part.to(dtype=dtype) for part in parts]

    def _named_parts(self) -> dict[str, Operator]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Operator)}

    def _with(self, parts: dict[str, Operator]) -> Self:
        changed = copy.copy(self)
        vars(changed).update(parts, _cache={}, batch_shape=max(part.batch_shape for part in parts.values()))
        return changed

    def select(self, rows: Tensor) -> Self:
        return (
            self._with({name: A.select(rows) for name, A in self._named_parts().items()}) if self.batch_shape else self
        )

    def detach(self) -> Self:
        return self._with({name: A.detach() for name, A in self._named_parts().items()}) if self.requires_grad else self

    def refresh(self) -> None:
        for part in self._named_parts().values():
            part.refresh()
        super().refresh()

    def norm(self) -> Tensor:
        if not self.batch_shape or self.shape[0] * max(self.shape) > _SMALL:
            return super().norm()
        return self._derived("norm", lambda A: decomposed(torch.linalg.matrix_norm, A.to_dense(), ord=2)[..., None])


class Adjoint(_Combined):
    """Aᴴ as an operator. ``Adjoint(DCT(n))`` is the cosine basis, which maps coefficients to a signal."""

    def __init__(self, A: Tensor | Operator) -> None:
        A = as_operator(A)
        m, n = A.shape
        (self.original,) = self._adopt((n, m), _gain(A) if m == n else None, A)

    def __call__(self, x: Tensor) -> Tensor:
        return self.original.adjoint(x)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.original(r)

    def norm(self) -> Tensor:
        return self.original.norm()


class Compose(_Combined):
    """The product of operators or matrices: ``Compose(A, B)(x)`` is ``A(B(x))``.

    If all but the first have orthonormal rows, as a basis has, solves are as exact and as cheap as the first one's.

    Examples:
        >>> from torchcs.operators import DCT, Haar
        >>> Compose(DCT(8, rows=[0, 2, 5]), Haar(8)).solves_exactly
        True
    """

    def __init__(self, first: Tensor | Operator, second: Tensor | Operator, *others: Tensor | Operator) -> None:
        outer, inner = as_operator(first), Compose(second, *others) if others else as_operator(second)
        if outer.shape[1] != inner.shape[0]:
            raise ValueError(
                f"Cannot compose {outer!r}, which takes {outer.shape[1]} entries, "
                f"with {inner!r}, which gives {inner.shape[0]}."
            )
        self.gain, outer_gain = _gain(inner), _gain(outer)
        row_energy = outer_gain * self.gain if outer_gain and self.gain else None
        self.outer, self.inner = self._adopt((outer.shape[0], inner.shape[1]), row_energy, outer, inner)

    def __call__(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, r: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(r))

    # With BBᴴ = κI, the product AB has the Gram matrix κAAᴴ.

    @property
    def solves_exactly(self) -> bool:
        return bool(self.gain) and self.outer.solves_exactly

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        if not self.gain:
            return super().regress(r, rho)
        return self.inner.adjoint(self.outer.regress(r, rho / self.gain)) / self.gain

    def pinv(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.pinv(y)) / self.gain if self.gain else super().pinv(y)

    def _spectral_weights(self, r: Tensor) -> tuple[Tensor, Tensor]:
        if not self.gain:
            return super()._spectral_weights(r)
        energies, weights = self.outer._spectral_weights(r)
        return energies * self.gain, weights

    def spectrum(self) -> Tensor:
        return _padded(self.outer.spectrum() * self.gain, min(self.shape)) if self.gain else super().spectrum()

    def norm(self) -> Tensor:
        return self.outer.norm() * self.gain**0.5 if self.gain else super().norm()

    def column_energy(self) -> Tensor:
        if not self.gain:
            return super().column_energy()
        return self.outer.column_energy() * (self.gain * self.inner.shape[0] / self.shape[1])


class Stack(_Combined):
    """Operators or matrices side by side: [A, B], whose x is the two parts' unknowns, one after the other.

    If all but one have orthonormal rows, solves are as exact as that one's. ``Stack(A, Identity(m))`` adds an
    unknown for an outlier in each measurement.
    """

    def __init__(self, first: Tensor | Operator, second: Tensor | Operator, *others: Tensor | Operator) -> None:
        left, right = as_operator(first), Stack(second, *others) if others else as_operator(second)
        if left.shape[0] != right.shape[0]:
            raise ValueError(f"Operators side by side need the same number of rows, but got {left!r} and {right!r}.")
        left_gain, right_gain = _gain(left), _gain(right)
        self.gain = right_gain or left_gain
        row_energy = left_gain + right_gain if left_gain and right_gain else None
        self.left, self.right = self._adopt((left.shape[0], left.shape[1] + right.shape[1]), row_energy, left, right)

    def __call__(self, x: Tensor) -> Tensor:
        return self.left(x[..., : self.left.shape[1]]) + self.right(x[..., self.left.shape[1] :])

    def adjoint(self, r: Tensor) -> Tensor:
        return torch.cat([self.left.adjoint(r), self.right.adjoint(r)], -1)

    def column_norms(self) -> Tensor:
        return torch.cat([part.column_norms().expand(*self.batch_shape, -1) for part in (self.left, self.right)], -1)

    def column_energy(self) -> Tensor:
        left, right = (part.column_energy() * part.shape[1] for part in (self.left, self.right))
        return (left + right) / self.shape[1]

    # With BBᴴ = κI, the stack [A, B] has the Gram matrix AAᴴ + κI.

    def _general(self) -> Operator:
        return self.left if _gain(self.right) else self.right

    @property
    def solves_exactly(self) -> bool:
        return bool(self.gain) and self._general().solves_exactly

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        if not self.gain or self.row_energy is not None:
            return super().regress(r, rho)
        general = self._general()
        x = general.regress(r, rho + self.gain)
        dual = (r - general(x)) / (rho + self.gain)
        return torch.cat([x, self.right.adjoint(dual)] if general is self.left else [self.left.adjoint(dual), x], -1)

    def pinv(self, y: Tensor) -> Tensor:
        return self.regress(y, 0.0) if self.gain else super().pinv(y)

    def _spectral_weights(self, r: Tensor) -> tuple[Tensor, Tensor]:
        if not self.gain:
            return super()._spectral_weights(r)
        energies, weights = self._general()._spectral_weights(r)
        return energies + self.gain, weights

    def spectrum(self) -> Tensor:
        return _padded(self._general().spectrum(), self.shape[0]) + self.gain if self.gain else super().spectrum()

    def norm(self) -> Tensor:
        if not self.gain:
            return super().norm()
        largest = self._general().norm()
        return power(largest.square() + as_real(self.gain, largest), 0.5)


def _padded(spectrum: Tensor, length: int) -> Tensor:
    return torch.nn.functional.pad(spectrum, (0, length - spectrum.shape[-1]))
