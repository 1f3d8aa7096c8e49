"""The terms of a Lasso, as its exact solvers take them, and the proof that an x is optimal.

A proof is a dual point v, which at the optimum is the residual y − Ax, or for basis pursuit its multiplier.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.base.numerics import Scalar, as_real, dot, eps, nonzero, norm
from torchcs.core.options import PerSignal
from torchcs.core.problem.free_columns import free_fit
from torchcs.operators import Operator
from torchcs.penalties import L1, Group
from torchcs.penalties.base import check_length
from torchcs.penalties.bounds import bound_for
from torchcs.penalties.group import magnitudes, per_group, ungrouped
from torchcs.penalties.norms import is_elastic

ROUNDING = 20 * torch.finfo(torch.float64).eps
"""What a proof forgives in an inner product of unit vectors. Single precision gets no more: it goes on in double."""

# The Lasso's gap is all excess in the objective, while an infeasibility of δ leaves only about δ². This factor makes
# the two weigh alike at the tolerance of single precision.
_GAP_WEIGHT = 200


class LassoTerms(NamedTuple):
    """Σ lam·weightsⱼ·|xⱼ| + l2/2·‖x‖², subject to lower ≤ x ≤ upper."""

    lam: Tensor  # (batch, 1)
    weights: Tensor | None = None  # (1 or batch, n): 0 frees a column, and infinity excludes it
    lower: Tensor | None = None  # (n,), possibly infinite
    upper: Tensor | None = None
    l2: Scalar = 0.0  # a number or (batch, 1)
    group: Group | None = None  # the entries of a group form one xⱼ, whose magnitude is their Euclidean norm

    @staticmethod
    def of(penalty: L1 | Group, lam: Tensor, A: Operator) -> "LassoTerms":
        """The terms of a penalty that is bound to a batch, in the precision of A."""
        group, penalty = penalty if isinstance(penalty, Group) else None, ungrouped(penalty)
        l2 = as_real(penalty.l2, lam) if isinstance(penalty.l2, Tensor) else penalty.l2
        if penalty.weights is penalty.lower is penalty.upper is None and not penalty.nonnegative:
            return LassoTerms(lam, l2=l2, group=group)
        x = torch.empty(0, A.shape[1], dtype=A.dtype, device=A.device)
        weights = penalty.weights if group is None else group.column_weights()
        if weights is not None:
            check_length(weights, A.shape[1])
            weights = torch.atleast_2d(as_real(weights, x).relu())
        bounds = penalty.lower, penalty.upper
        lower, upper = (None if bound is None else bound_for(bound, x).expand(A.shape[1]) for bound in bounds)
        if penalty.nonnegative:
            lower = lam.new_zeros(x.shape[-1]) if lower is None else lower.relu()
        return LassoTerms(lam, weights, lower, upper, l2, group)

    @property
    def thresholds(self) -> Tensor:
        """λ·weights, with 0 for the excluded columns."""
        return self.lam if self.weights is None else self.lam * self.weights.nan_to_num(posinf=0)

    def magnitudes(self, x: Tensor) -> Tensor:
        """|xⱼ|, for each entry of x."""
        return magnitudes(self.group, x)

    def moves(self, x: Tensor) -> Tensor:
        """Where x is neither held at zero nor at a bound."""
        moves = (x != 0) | (self.thresholds == 0)
        for bound in (self.lower, self.upper):
            moves = moves if bound is None else moves & (x.real != bound)
        return moves if self.weights is None else moves & self.weights.isfinite()

    def value(self, x: Tensor) -> Tensor:
        """The penalty, as a column."""
        sizes = self.magnitudes(x) if self.weights is None else self.weights.nan_to_num(posinf=0) * self.magnitudes(x)
        value = self.lam * per_group(self.group, sizes).sum(-1, keepdim=True)
        return value + self.l2 / 2 * norm(x).square() if is_elastic(self) else value

    def distance(self, x: Tensor, correlation: Tensor) -> Tensor:
        """For each coefficient, how far a correlation lies from the subgradients at x. It is negative inside them."""
        thresholds, signs = self.thresholds, x.sgn() if self.group is None else x / nonzero(self.magnitudes(x))
        excess = torch.addcmul(
            correlation - self.l2 * x if is_elastic(self) else correlation, thresholds, signs, value=-1
        )
        if self.lower is not None:
            excess = torch.where(x.real <= self.lower, excess.real.relu(), excess.real)
        if self.upper is not None:
            excess = torch.where(x >= self.upper, excess.clamp(max=0), excess)
        distance = self.magnitudes(excess).addcmul_(thresholds, self.magnitudes(signs).sub_(1))
        return distance if self.weights is None else distance.masked_fill(self.weights.isinf(), 0)


def noise_radius(given: PerSignal, A: Operator, y: Tensor, penalty: L1) -> Tensor:
    """Basis pursuit's bound on the residual. Without ``noise_std`` it is that of noise at 40 dB."""
    if "noise_std" in given:
        return given.column("noise_std", y) * A.shape[0] ** 0.5
    return norm(free_fit(A, y, penalty)[1]) / 100


def is_noiseless(given: PerSignal) -> bool:
    """Whether the bound is 0 for all signals, so that a projection needs no multiplier."""
    return isinstance(given.noise_std, float) and given.noise_std == 0


def least_radius(y: Tensor) -> Tensor:
    """The rounding in y. A closer fit would let an ill-conditioned A magnify it into the answer."""
    return max(eps(y), ROUNDING) * norm(y)


def optimality(
    A: Operator, y: Tensor, x: Tensor, residual: Tensor, v: Tensor, terms: LassoTerms, radius: Tensor | None = None
) -> Tensor:
    """``(batch,)``: the larger of the relative duality gap and the relative infeasibility of v. It is 0 at the optimum.

    With a radius the problem is basis pursuit, ‖y − Ax‖ ≤ radius, and a violation of that counts relative to ‖y‖.
    """
    penalty, norms, size = terms.value(x), A.column_norms(), norm(v)
    rounding = ROUNDING * (norm(y) + norm(x * norms))
    if radius is None:
        gap = (norm(residual - v) - rounding).relu().square() / nonzero(norm(residual).square() + 2 * penalty)
        gap = _GAP_WEIGHT * gap
    else:
        gap = (radius * size - dot(v, residual)).abs() / nonzero(penalty)
        gap = (gap - (rounding * size / nonzero(penalty)).clamp(max=ROUNDING**0.5)).relu()  # a huge v proves nothing
        gap = torch.maximum(gap, (norm(residual) - radius - rounding).relu() / nonzero(norm(y)))

    # A coefficient without a threshold is measured against chance: the correlation of v with an unrelated column.
    thresholds, chance = terms.thresholds, size / v.shape[-1] ** 0.5
    if terms.weights is not None:
        typical = (thresholds / nonzero(norms)).mean(-1, keepdim=True)
        chance = torch.where(typical > 0, torch.minimum(chance, typical), chance)
    unpenalised = thresholds == 0
    forgiven = ROUNDING * size + unpenalised * (rounding if radius is None else 0)
    distance = terms.distance(x, A.adjoint(v)).addcmul_(forgiven, norms, value=-1).relu_()
    reference = torch.addcmul(thresholds + torch.finfo(size.dtype).tiny, unpenalised * chance, norms)
    return torch.maximum(gap, distance.div_(reference).amax(-1, keepdim=True)).clamp(max=1)[:, 0]
