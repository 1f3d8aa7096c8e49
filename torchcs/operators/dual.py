"""The dual point that a ridge step or a projection implies, without the cancellation in y − Ax."""

import torch
from torch import Tensor

from torchcs.base.numerics import nonzero, norm
from torchcs.operators.ball import ball_multiplier
from torchcs.operators.base import Operator
from torchcs.operators.dense import Dense
from torchcs.operators.products import times


def ridge_dual(A: Operator, r: Tensor, rho: Tensor) -> dict[str, Tensor]:
    """A layer's report of the residual after a ridge step, from the reduced one before it, if A is factorised."""
    if not _is_factorised(A):
        return {}
    r, energies = _rotated(A, r)
    return {"dual": r * (rho / (energies + rho))}


def projection_dual(A: Operator, r: Tensor, radius: Tensor, step: Tensor) -> dict[str, Tensor]:
    """The same for a projection: the w for which it moves x by step·Aᴴw."""
    if not _is_factorised(A):
        return {}
    r, energies = _rotated(A, r)
    multiplier, sensitivity = ball_multiplier(energies, r.abs().square(), radius)
    # Where the ball has no room left, the part of y outside the range of A has no bearing on x.
    kept = (energies > 0) | (sensitivity > 0)
    return {"dual": r * (kept * multiplier / (1 + multiplier * energies) / step).detach()}


def full_dual(A: Operator, dual: Tensor, residual: Tensor) -> Tensor:
    """A reported dual point in the space of y. Outside the range of a tall A it points along the residual."""
    assert isinstance(A, Dense)
    basis, (m, n) = A._factors().basis, A.shape
    inside = times(dual[:, : min(m, n)], basis.mT)
    if m <= n:
        return inside
    outside = residual - times(times(residual, basis.conj()), basis.mT)
    return inside + outside * (dual[:, -1:] / nonzero(norm(outside)))


def _is_factorised(A: Operator) -> bool:
    return isinstance(A, Dense) and A.solves_exactly


@torch.no_grad()
def _rotated(A: Operator, r: Tensor) -> tuple[Tensor, Tensor]:
    assert isinstance(A, Dense)
    # A matrix that needs gradients is its own reduced form.
    return A._rotate(r) if A.requires_grad else r.detach(), A._factors().energies
