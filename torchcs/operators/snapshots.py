"""Several signals that share a support, as one long signal."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcs.base.numerics import Scalar
from torchcs.operators.base import Operator


class Snapshots(Operator):
    """A ⊗ I: ``single`` applied to ``count`` snapshots, which lie interleaved in one row.

    Each coefficient is thus a block of ``count`` entries. Every solve is that of ``single``.

    Args:
        single: Shared, or with one matrix for each snapshot of each group.
        count: The snapshots in a group.
    """

    def __init__(self, single: Operator, count: int) -> None:
        super().__init__((single.shape[0] * count, single.shape[1] * count), single.dtype, single.device)
        self.single, self.count = single, count
        self.batch_shape = tuple(size // count for size in single.batch_shape)

    def split(self, v: Tensor) -> Tensor:
        """From ``(groups, length·count)`` to ``(groups·count, length)``."""
        return v.unflatten(-1, (v.shape[-1] // self.count, self.count)).mT.flatten(end_dim=-2)

    def join(self, rows: Tensor) -> Tensor:
        """The inverse of `split`."""
        return rows.unflatten(0, (rows.shape[0] // self.count, self.count)).mT.flatten(1)

    def members(self, groups: Tensor) -> Tensor:
        """The indices of the snapshots of these groups."""
        return (groups[:, None] * self.count + torch.arange(self.count, device=groups.device)).flatten()

    def __call__(self, x: Tensor) -> Tensor:
        return self._each(self.single, x)

    def adjoint(self, r: Tensor) -> Tensor:
        return self._each(self.single.adjoint, r)

    @property
    def solves_exactly(self) -> bool:
        return self.single.solves_exactly

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        return self._each(lambda rows: self.single.regress(rows, self._repeated(rho)), r)

    def ridge(self, v: Tensor, y: Tensor, rho: Scalar, guess: Tensor | None = None) -> Tensor:
        guess = None if guess is None else self.split(guess)
        return self.join(self.single.ridge(self.split(v), self.split(y), self._repeated(rho), guess))

    def pinv(self, y: Tensor) -> Tensor:
        return self._each(self.single.pinv, y)

    def reduced(self) -> Operator:
        return Snapshots(self.single.reduced(), self.count)

    def reduce(self, y: Tensor) -> Tensor:
        return self._each(self.single.reduce, y)

    def norm(self) -> Tensor:
        norms = self.single.norm()
        return self.join(norms).amax(-1, keepdim=True) if self.batch_shape else norms

    def column_energy(self) -> Tensor:
        energies = self.single.column_energy()
        return self.join(energies).mean(-1, keepdim=True) if self.batch_shape else energies

    def column_norms(self) -> Tensor:
        return self._interleaved(self.single.column_norms())

    def spectrum(self) -> Tensor:
        return self._interleaved(self.single.spectrum())

    def select(self, rows: Tensor) -> "Snapshots":
        return Snapshots(self.single.select(self.members(rows)), self.count) if self.batch_shape else self

    def detach(self) -> "Snapshots":
        return Snapshots(self.single.detach(), self.count)

    def _spectral_weights(self, r: Tensor) -> tuple[Tensor, Tensor]:
        values, weights = self.single._spectral_weights(self.split(r))
        return self._interleaved(values), self.join(weights)

    def _each(self, function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        rows = self.join(function(self.split(v)))
        return rows.reshape(*v.shape[:-1], rows.shape[-1])

    def _interleaved(self, values: Tensor) -> Tensor:
        return self.join(values) if values.ndim > 1 else values.repeat_interleave(self.count)

    def _repeated(self, value: Scalar) -> Scalar:
        return value.repeat_interleave(self.count, 0) if isinstance(value, Tensor) and value.ndim > 1 else value


def single_of(A: Operator) -> tuple[Operator, int]:
    """The operator for one snapshot, and the number of snapshots."""
    return (A.single, A.count) if isinstance(A, Snapshots) else (A, 1)


def like_snapshots(single: Operator, A: Operator) -> Operator:
    """``single`` in place of the operator that `single_of` gives."""
    return Snapshots(single, A.count) if isinstance(A, Snapshots) else single
