"""The rules of the quick pass. Below, c² is the mean squared column norm.

`Search` finds the support, but ends by fitting the noise. `NoiseLevel` or `Settling` goes on from its answer.
docs/measurements/admm-forms.md has the problems on which the constants were checked.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcs.algorithms.admm.rule import ADMMState, Rule
from torchcs.algorithms.admm_mcp.rules import KnownSparsity
from torchcs.base.numerics import column, eps, kth_largest, median, nonzero, norm
from torchcs.base.schedules import extended, grow
from torchcs.core.options import PerSignal
from torchcs.core.problem.standard_form import in_user_weights
from torchcs.operators import Operator
from torchcs.penalties.base import levels

_SEARCH_RHO = 0.02  # in units of c²; so small that the steps do not depend on the conditioning of A
_SEARCH_THRESHOLD = 2.25  # a lower one fits the noise before it has the support, and a higher one is slower

_UNIVERSAL_SHARE = 0.8  # of the universal threshold, since the firm one also removes entries a little above θ
_FIRST_RHO, _GROWTH, _LAST_RHO = 0.6, 1.04, 3.0  # ρ/c² grows, or entries near the threshold would flicker
_SETTLING_RHO = 0.35  # in units of c²; any larger, it is slow on correlated columns
_EXACT_FIT = 1e-3  # a relative misfit under which there is as good as no noise


class Search(Rule):
    """θ is a multiple of ‖A†(y − Au)‖/√m, and the dual leaks, as in the networks."""

    reads_misfit = True
    keep = 0.88

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        factor = _SEARCH_THRESHOLD / math.sqrt(min(A.shape)) * _unit_level(penalty, state.u)
        return state._replace(rho=_SEARCH_RHO * state.rho, base=factor)

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        return penalty.shrink(v, state.base * R.pinv_norm(state.misfit))


class NoiseLevel(Rule):
    """θ is a multiple of the noise in a least-squares fit of k non-zeros, ‖y − Au‖·√m/(c·(m − k)).

    A start with more than m/2 non-zeros could leave no residual to read, so only its largest m/2 are kept.
    """

    reads_misfit = True

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        (m, n), sizes = A.shape, levels(penalty, state.u.detach())
        deviations = _UNIVERSAL_SHARE * math.sqrt((1 if state.u.is_complex() else 2) * math.log(max(n, 2)))
        factor = (deviations - 1 + _unit_level(penalty, state.u)) * (m / state.rho).sqrt()
        u = state.u * (sizes > kth_largest(sizes, column(m // 2 + 1, sizes).long(), m // 2 + 1))
        rounding = eps(u) ** 0.5 / 10 * norm(state.b)  # a misfit this small is the solver's own error
        return extended(state._replace(u=u, rho=_FIRST_RHO * state.rho, base=factor), m=column(m, u), rounding=rounding)

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        return penalty.shrink(v, self._threshold(state))

    def _threshold(self, state: Any) -> Tensor:
        count = norm(state.u.detach().sgn()).square()  # several times as fast as count_nonzero
        return state.base * norm(state.misfit).maximum(state.rounding) / (state.m - count).maximum(state.m / 2)

    def report(self, state: Any, penalty: Any) -> dict[str, Tensor]:
        threshold = in_user_weights(self._threshold(state).detach(), penalty)
        return {"threshold": threshold[:, 0], "sparsity": torch.count_nonzero(state.u, -1)}

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        return after._replace(rho=grow(after.rho, _GROWTH, _LAST_RHO * nonzero(A.column_energy())))

    def unfinished(self, before: Any, after: Any, moved: Tensor, size: Tensor) -> Tensor:
        return _stricter_without_noise(moved / size, norm(after.misfit) / nonzero(norm(after.b)))


class Settling(KnownSparsity):
    """A known sparsity, from a start that has the support and so needs no small ρ."""

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        return super().start(state, A, penalty, given, warm)._replace(rho=_SETTLING_RHO * state.rho)

    def unfinished(self, before: Any, after: ADMMState, moved: Tensor, size: Tensor) -> Tensor:
        return _stricter_without_noise(moved / size, norm(after.dual) / (before.rho * size))


def _stricter_without_noise(step: Tensor, misfit: Tensor) -> Tensor:
    """The relative step, up to tenfold where the fit is exact, since the steps to come are then all of the error."""
    return step / (0.1 + misfit / _EXACT_FIT)


@torch.no_grad()
def _unit_level(penalty: Any, like: Tensor) -> Tensor:
    """The threshold that removes entries of size 1, as a column: 1, or the root of the size of a group."""
    return median(levels(penalty, torch.ones_like(like))).clamp(min=1)
