"""The rules of the quick pass. Below, c² is the mean squared column norm.

`Search` finds the support, but ends by fitting the noise. `NoiseLevel` or `Settling` goes on from its answer.
docs/measurements/admm-forms.md has the problems on which the constants were checked.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcs.algorithms.admm.rule import ADMMState, Rule
from torchcs.algorithms.admm_mcp.rules import KnownSparsity, sparsity_of
from torchcs.base.numerics import column, eps, exceeds, kth_largest, nonzero, norm
from torchcs.base.schedules import extended, grow
from torchcs.core.options import PerSignal
from torchcs.core.problem.standard_form import in_user_weights
from torchcs.operators import Operator
from torchcs.penalties.base import levels
from torchcs.penalties.group import mean_size, noise_gain
from torchcs.strategies.scores import most_nonzeros

_SEARCH_RHO = 0.02  # in units of c²; so small that the steps do not depend on the conditioning of A
_SEARCH_THRESHOLD = 2.25  # a lower one fits the noise before it has the support, and a higher one is slower

_UNIVERSAL_SHARE = 0.93  # of the universal threshold, since the firm one also removes entries a little above θ
_FAINT, _DISCOUNT, _LEAST_SHARE = 4.0, 0.9, 0.3  # j entries under 4θ take 0.9·ln j off ln n, but leave 30% of it
_FIRST_RHO, _GROWTH = 0.6, 1.04  # the first in units of c²
# A fit to k columns leaves the others the energy c²(1 − k/m). ρ grows to several times that, or single entries near the
# threshold would flicker. Groups are seldom near it, and their crowded supports converge slowly at a large ρ.
_FLICKER = 3.0
_SETTLING_RHO, _SETTLING_GROWTH, _LAST_RHO = 0.35, 1.15, 3.0  # from a larger ρ/c² it is slow on correlated columns
_EXACT_FIT = 1e-3  # a relative misfit under which there is as good as no noise


class Search(Rule):
    """θ is a multiple of ‖A†(y − Au)‖/√m, and the dual leaks, as in the networks."""

    reads_misfit = True
    keep = 0.88

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        factor = _SEARCH_THRESHOLD * math.sqrt(mean_size(penalty) / min(A.shape))
        return state._replace(rho=_SEARCH_RHO * state.rho, base=column(factor, state.b))

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        return penalty.shrink(v, state.base * R.pinv_norm(state.misfit))


class NoiseLevel(Rule):
    """θ is a multiple of the noise in a least-squares fit of k non-zeros, ‖y − Au‖·√m/(c·(m − k)).

    The multiple is near √(2·ln n). As in control of the false discovery rate, it falls where many entries are faint.
    A start with more than `most_nonzeros` could leave no residual to read, so only its largest entries are kept.
    """

    reads_misfit = True

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        (m, n), sizes = A.shape, levels(penalty, state.u.detach())
        deviations = _UNIVERSAL_SHARE * math.sqrt((1 if state.u.is_complex() else 2) * math.log(max(n, 2)))
        factor = deviations * noise_gain(penalty) * (m / state.rho).sqrt()
        most = most_nonzeros(m, size := mean_size(penalty))
        u = state.u * (sizes > kth_largest(sizes, column(most + 1, sizes).long(), most + 1))
        return extended(
            state._replace(u=u, rho=_FIRST_RHO * state.rho, base=factor),
            freedom=column(max(m - most, 1), u),  # m − k
            least_freedom=column(max(m - most, 1), u),
            rho_per_freedom=(1 + _FLICKER / size) / m * state.rho,
            share=column(1.0, u),  # of the multiple
            discount=column(_DISCOUNT / (size * math.log(max(n, 2))), u),
            rounding=eps(u) ** 0.5 / 10 * norm(state.b),  # a misfit this small is the solver's own error
        )

    def shrink(self, v: Tensor, state: Any, rho: Tensor, R: Operator, penalty: Any, given: PerSignal) -> Tensor:
        return penalty.shrink(v, self._threshold(state))

    def _threshold(self, state: Any) -> Tensor:
        return state.share * state.base * norm(state.misfit).maximum(state.rounding) / state.freedom

    def report(self, state: Any, penalty: Any) -> dict[str, Tensor]:
        threshold = in_user_weights(self._threshold(state).detach(), penalty)
        return {"threshold": threshold[:, 0], "sparsity": sparsity_of(state.u, penalty)}

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        with torch.no_grad():
            sizes = after.u.abs()
            count = sizes.sign().sum(-1, keepdim=True)  # several times as fast as count_nonzero
            faint = count - exceeds(sizes, _FAINT * self._threshold(before)).sum(-1, keepdim=True)
        share = (1 - after.discount * faint.log1p()).clamp(min=_LEAST_SHARE).sqrt()
        freedom = (A.shape[0] - count).maximum(after.least_freedom)
        rho = grow(after.rho, _GROWTH, after.rho_per_freedom * freedom)
        return after._replace(rho=rho, freedom=freedom, share=share)

    def unfinished(self, before: Any, after: Any, moved: Tensor, size: Tensor) -> Tensor:
        return _stricter_without_noise(moved / size, norm(after.misfit) / nonzero(norm(after.b)))


class Settling(KnownSparsity):
    """A known sparsity, from a start that has the support and so needs no small ρ."""

    relaxation = 1.7

    def start(self, state: ADMMState, A: Operator, penalty: Any, given: PerSignal, warm: bool) -> ADMMState:
        return super().start(state, A, penalty, given, warm)._replace(rho=_SETTLING_RHO * state.rho)

    def advance(self, before: ADMMState, after: Any, A: Operator) -> ADMMState:
        return after._replace(rho=grow(after.rho, _SETTLING_GROWTH, _LAST_RHO * nonzero(A.column_energy())))

    def unfinished(self, before: Any, after: ADMMState, moved: Tensor, size: Tensor) -> Tensor:
        return _stricter_without_noise(moved / size, norm(after.dual) / (before.rho * size))


def _stricter_without_noise(step: Tensor, misfit: Tensor) -> Tensor:
    """The relative step, up to tenfold where the fit is exact, since the steps to come are then all of the error."""
    return step / (0.1 + misfit / _EXACT_FIT)
