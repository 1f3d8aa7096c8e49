"""A matrix in double precision, rotated so that its rows fall from the strongest to the weakest."""

import torch
from torch import Tensor

from torchcs.base.numerics import in_double, nonzero, norm
from torchcs.operators.base import Operator
from torchcs.operators.products import times


class Graded(Operator):
    """UᴴA, for the left singular vectors U of A with unit columns. Unlike `Operator.reduced`, it drops nothing.

    A tall matrix shrinks to n rows and one of zeros, for the part of y outside its range.

    Attributes:
        norms: The norms of the columns, with 1 for a zero column.
        energies: The squared singular values for unit columns.
    """

    def __init__(self, matrix: Tensor) -> None:
        matrix, spare = in_double(matrix), int(matrix.shape[-2] > matrix.shape[-1])
        self.norms = nonzero(torch.linalg.vector_norm(matrix, dim=-2))
        unit = matrix / self.norms[..., None, :]
        # The right singular vectors of a wide matrix are not needed, and would be most of the work.
        square = unit if spare else torch.linalg.qr(unit.mH, mode="r").R.mH
        self.basis, values, _ = torch.linalg.svd(square, full_matrices=False)
        self.matrix = torch.nn.functional.pad(self.basis.mH @ matrix, (0, 0, 0, spare))
        self.energies = torch.nn.functional.pad(values.square(), (0, spare))
        super().__init__((self.matrix.shape[-2], matrix.shape[-1]), matrix.dtype, matrix.device)

    def __call__(self, x: Tensor) -> Tensor:
        return times(x, self.matrix.mT)

    def adjoint(self, r: Tensor) -> Tensor:
        return times(r, self.matrix.conj())

    def column_norms(self) -> Tensor:
        return self.norms

    def rotate(self, y: Tensor) -> Tensor:
        """The b with ‖y − Ax‖ = ‖b − UᴴAx‖."""
        y = in_double(y)
        b = times(y, self.basis.conj())
        return b if b.shape[-1] == self.shape[0] else torch.cat([b, norm(y - times(b, self.basis.mT)).to(b.dtype)], -1)

    def range_part(self, y: Tensor, rounding: float) -> Tensor:
        """The projection of y on the directions whose singular value is above this share of the largest."""
        energies = self.energies[..., : self.basis.shape[-1]]
        kept = energies > rounding**2 * energies.amax(-1, keepdim=True)
        return times(times(in_double(y), self.basis.conj()) * kept, self.basis.mT)


def graded(A: Operator) -> Graded:
    """The graded form of an operator that can be written out."""
    return A._cached("graded", lambda A: Graded(A.to_dense().detach()))
