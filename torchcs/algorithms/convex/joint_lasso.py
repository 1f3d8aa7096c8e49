"""Newton's method for the group Lasso, ½‖Ax − y‖² + λ·Σⱼ‖xⱼ‖₂, of which that of joint signals is a cheap case."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torchcs.algorithms.convex.lasso_problem import LassoTerms
from torchcs.algorithms.convex.newton import NewtonLasso, NewtonState, Shrunk, hessian_width, smoothed_soft
from torchcs.base.numerics import as_pairs, nonzero
from torchcs.operators import Operator
from torchcs.operators.graded import Graded, graded
from torchcs.operators.snapshots import Snapshots
from torchcs.penalties import Group
from torchcs.penalties.group import magnitudes


class _GradedSnapshots(Snapshots):
    """The `Graded` form of each snapshot's matrix. A coefficient has one norm in all of them."""

    single: Graded

    def __init__(self, A: Snapshots) -> None:
        super().__init__(graded(A.single), A.count)
        norms = self.single.column_norms()
        if A.batch_shape:
            norms = norms.unflatten(0, (-1, A.count)).square().mean(1).sqrt()
        self.norms = norms.repeat_interleave(A.count, -1)

    def rotate(self, y: Tensor) -> Tensor:
        return self._each(self.single.rotate, y)


class NewtonGroupLasso(NewtonLasso):
    """`NewtonLasso` for a `Group`, whose prox has as its Jacobian a multiple of I plus rank one along each group."""

    penalty: Group

    def footprint(self, A: Operator) -> int:
        return max(*A.shape, min(A.shape) * A.shape[1] // 4)

    def _graded(self, A: Any) -> Any:
        R = copy.copy(graded(A))  # the coefficients of a group share one step
        R.norms = self.penalty._spread(self.penalty._norms(R.norms) / self.penalty._norms(torch.ones_like(R.norms)))
        return R

    def _prox(self, state: NewtonState, R: Any) -> Tensor:
        return self.penalty.prox(state.u, state.lam, state.sigma / self.penalty._pooled(R.norms).square())

    def _smoothed_prox(self, u: Tensor, state: NewtonState, R: Any) -> Shrunk:
        terms, allowed = LassoTerms.of(self.penalty, state.lam, R), self.penalty.feasible(u)
        along, across = smoothed_soft(terms.magnitudes(allowed), terms, state, R)
        moves = allowed == u if terms.weights is None else (allowed == u) & terms.weights.isfinite()
        return Shrunk(allowed * across, moves * along, moves * across)

    def _projected_jacobian(self, shrunk: Shrunk, u: Tensor, R: Any) -> Tensor:
        across = R.matrix * (shrunk.across.relu().sqrt() / R.norms)[:, None]
        radial = (shrunk.along - shrunk.across).relu().sqrt() * shrunk.x / nonzero(magnitudes(self.penalty, shrunk.x))
        along = self.penalty._sums(R.matrix * (radial / R.norms)[:, None])
        weighted = as_pairs(torch.cat([along, across, *[1j * across] * u.is_complex()], -1).mT.contiguous())
        return weighted.mT @ weighted


class NewtonJointLasso(NewtonGroupLasso):
    """The same where the groups are the coefficients of `Snapshots`.

    The Hessian is one m×m matrix for all snapshots, plus rank n, and Woodbury's identity inverts it at a cost that
    hardly depends on the number of snapshots. Snapshots that differ in their matrix or their active constraints each
    get their own m×m one.
    """

    footprint = NewtonLasso.footprint

    def _graded(self, A: Any) -> Any:
        return _GradedSnapshots(A)

    def _newton_step(self, shrunk: Shrunk, gradient: Tensor, state: NewtonState, R: Any) -> Tensor:
        (m, n), own_matrices = R.single.shape, R.single.matrix.ndim > 2
        kinds = R.count if own_matrices or self.penalty.nonnegative else 1

        def stacked(v: Tensor) -> Tensor:
            """``(groups, kinds, length, snapshots of a kind)``."""
            return v.unflatten(-1, (-1, kinds, R.count // kinds)).transpose(1, 2)

        columns = R.single.matrix.reshape(-1, kinds if own_matrices else 1, m, n)
        gains, sizes = state.sigma / R.norms.square(), LassoTerms.of(self.penalty, state.lam, R).magnitudes(shrunk.x)
        shared = (columns * stacked(gains * shrunk.across)[..., :1].mT) @ columns.mH
        factor = cholesky_ex(shared + torch.eye(m, dtype=shared.dtype, device=shared.device)).L
        radial = stacked((gains * (shrunk.along - shrunk.across)).relu().sqrt() * shrunk.x / nonzero(sizes))
        kept = stacked(shrunk.along).amax((1, 3)).topk(hessian_width(m, n)).indices[:, None]
        radial = radial.take_along_dim(kept[..., None], 2)
        columns = solve_triangular(factor, columns.take_along_dim(kept[:, :, None], 3), upper=False)
        whitened = solve_triangular(factor, stacked(gradient), upper=False)

        capacitance = ((columns.mH @ columns) * (radial.conj() @ radial.mT)).real.sum(1)
        capacitance = capacitance + torch.eye(kept.shape[-1], dtype=gains.dtype, device=shared.device)
        correlation = (radial.conj() * (columns.mH @ whitened)).real.sum((1, 3))
        factors = torch.cholesky_solve(correlation[..., None], cholesky_ex(capacitance).L)
        step = solve_triangular(factor.mH, whitened - columns @ (radial * factors[:, None]), upper=True)
        return step.transpose(1, 2).flatten(1)
