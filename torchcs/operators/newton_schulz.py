"""A stored matrix whose solves use matrix products alone."""

import math
from typing import Self

import torch
from torch import Tensor

from torchcs.base.checks import check_count
from torchcs.base.memory import check_memory
from torchcs.base.numerics import Scalar, as_real, nonzero, power
from torchcs.operators import krylov
from torchcs.operators.base import Operator
from torchcs.operators.dense import Dense
from torchcs.operators.products import times

_REFERENCE = 0.1  # ρ₀ over the mean squared column norm: within a few times of the ρ that most layers use


class NewtonSchulz(Dense):
    """`Dense`, with the Newton–Schulz inverse in place of the factorisation.

    B = (I + AᴴA/ρ₀)⁻¹ is iterated once, as B ← B(2I − (I + AᴴA/ρ₀)B). Since ρ changes between signals and iterations,
    a few conjugate-gradient steps carry a solve from ρ₀ to the ρ that is asked for. A†y takes plain conjugate-gradient
    steps. Gradients, ‖A‖₂, the spectrum and the projection onto a noise ball still factorise. `Dense` is faster on a
    CPU, and exact for any conditioning.

    Args:
        matrix: ``(m, n)``, or ``(..., m, n)`` with one for each signal.
        cg_steps: The steps in one solve, each a product with the n×n matrix B. An ill-conditioned A needs more.

    Examples:
        >>> NewtonSchulz(torch.tensor([[1.0, 1.0]])).regress(torch.tensor([4.0]), 2.0).round(decimals=4)
        tensor([1., 1.])
    """

    def __init__(self, matrix: Tensor, *, cg_steps: int = 20) -> None:
        super().__init__(matrix)
        self.cg_steps = check_count("cg_steps", cg_steps)
        entries = math.prod(self.batch_shape) * self.shape[1] ** 2
        check_memory(4 * entries * self.dtype.itemsize, "The Newton–Schulz inverse", device=self.device)

    @property
    def solves_exactly(self) -> bool:
        return False

    def reduced(self) -> Operator:
        return self

    def reduce(self, y: Tensor) -> Tensor:
        return y

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        return super().regress(r, rho) if krylov._tracks(self, r, rho) else self._solve(self.adjoint(r), rho)

    def pinv(self, y: Tensor) -> Tensor:
        # At ρ = 0 the rounding errors in B would grow without bound along the null space of A.
        return krylov.pseudo_inverse(self, y)

    def ridge(self, v: Tensor, y: Tensor, rho: Scalar, guess: Tensor | None = None) -> Tensor:
        if guess is None or krylov._tracks(self, v, y, rho):
            return super().ridge(v, y, rho)
        return guess + self._solve(self.adjoint(y - self(guess)) + rho * (v - guess), rho)

    def norm(self) -> Tensor:
        return power(self._per_signal(self.spectrum().amax(-1)), 0.5)

    def _like(self, matrix: Tensor) -> Self:
        return type(self)(matrix, cg_steps=self.cg_steps)

    def _solve(self, rhs: Tensor, rho: Scalar) -> Tensor:
        """(AᴴA + ρI)⁻¹·rhs. Times B/ρ₀, the system is I + (ρ/ρ₀ − 1)B."""
        inverse, reference = self._cached("inverse", _invert)
        shift = as_real(rho, rhs) / reference - 1

        def system(x: Tensor) -> Tensor:
            return x + shift * times(x, inverse.mT)

        return krylov.conjugate_gradients(system, times(rhs, inverse.mT) / reference, self.cg_steps)[0]


def _invert(A: Dense) -> tuple[Tensor, Tensor]:
    """B and ρ₀."""
    n, reference = A.shape[1], _REFERENCE * nonzero(A.column_energy())
    identity = torch.eye(n, dtype=A.dtype, device=A.device)
    system = identity + A.matrix.mH @ A.matrix / reference[..., None]
    # The trace bounds the eigenvalues. Each step squares the error, which starts at 1 − 1/bound at the most.
    bound = 1 + n / _REFERENCE
    inverse = identity / bound
    for _ in range(math.ceil(math.log2(bound)) + 6):
        inverse = 2 * inverse - inverse @ system @ inverse
    return inverse, reference
