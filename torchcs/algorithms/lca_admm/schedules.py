"""How the LCA-ADMM layer moves its threshold θ and its ρ, and its momentum. c² is the mean squared column norm."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.algorithms.lca_admm.state import LCAState, Step, step_length
from torchcs.algorithms.parts import paced
from torchcs.base.checks import check_number
from torchcs.base.numerics import column, eps, exceeds, log_choices, nonzero, norm, real_dtype
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import decay, extended, fading, nesterov
from torchcs.core.options import PerSignal
from torchcs.operators import Operator
from torchcs.penalties.base import levels
from torchcs.penalties.group import mean_size, noise_gain

# For p < 1: round choices, checked on the paper's 100×256 problem in docs/papers.md.
FIRST_RHO = 40.0  # in units of 1/‖y‖: z stays 0 until ‖v‖ exceeds 1/ρ
MOST_DAMPING = 0.1  # in units of c²: a damping λ/(ρθ) far above c² slows the ridge step
_ENTRY_COST = 7.0  # in σ², beyond naming its place; AIC's 2 lets in entries that the path has fitted to the noise
_LAST_THRESHOLD = 2.5  # in units of σ/c: a lower θ lets in noise once the path has gone back
_EXACT, _TIGHTER = 1e-4, 5.0  # a residual under this share of ‖y‖ divides the quick pass's tolerance by this much

# For p = 1: round choices that change the speed, and not the answer.
_STEP_LENGTH = 0.2  # the first θ, in units of max|A†y|
_CURVATURE = 3.0  # ρ heads for this multiple of 1/‖z‖, the curvature of the norm
_LEAST_MISFIT = 1e-4  # in units of ‖y‖: it bounds ρ where the fit is exact
_PERIOD = 5  # a move of θ or ρ rescales the duals, which must not be taken for progress, so moves are this far apart
_HALF_LIFE = 300  # iterations after which the moves have halved
_LARGEST_MOVE = 0.75  # of ln θ or ln ρ

_PROGRESS = 0.999  # the restart test of Goldstein et al., Fast Alternating Direction Optimization Methods, 2014


class Cooling(nn.Module):
    """Continuation: θ falls geometrically to the given ``threshold``. The other schedules have the same hooks."""

    def __init__(self, cooling: float = 0.95) -> None:
        super().__init__()
        self.cooling = check_number("cooling", cooling, 0, 1)

    def start(self, state: LCAState, A: Operator, given: PerSignal, shrinkage: nn.Module) -> LCAState:
        """Finish a state whose θ is above every entry, and whose floor is at rounding level."""
        return state._replace(floor=torch.maximum(given.column("threshold", state.b), state.floor))

    def threshold(self, state: LCAState, R: Operator) -> Tensor:
        """The next θ."""
        return decay(state.threshold, self.cooling, state.floor)

    def rho(self, state: Any, threshold: Tensor, misfit: Tensor, A: Operator) -> Tensor:
        """The next ρ, which rises as θ falls."""
        return torch.maximum(state.first_rho, state.rho_times_threshold / threshold)

    def review(self, before: Any, state: Any, step: Step, A: Operator, given: PerSignal) -> LCAState:
        """The state after a look at the new estimate."""
        return state

    def unfinished(self, before: Any, after: LCAState, step: Tensor) -> Tensor:
        """A lower bound on the residual, after a step of this length: 1 while θ has further to go."""
        return exceeds(before.threshold, before.floor)


class Search(Cooling):
    """θ falls until the noise is fitted too, and then goes back to the best point of its path.

    Until then the estimate is the best point so far. A floor worked out from the present residual would not do: it
    takes entries not yet found for noise, and stalls.
    """

    _KEPT = ("misfit", "z", "w", "rho", "threshold")  # with x, all that the iteration needs to go on from a point

    def start(self, state: LCAState, A: Operator, given: PerSignal, shrinkage: nn.Module) -> LCAState:
        searching, c = torch.ones_like(state.floor, dtype=torch.bool), column(_column_norm(A), state.b)
        per_noise = _LAST_THRESHOLD * noise_gain(shrinkage) / c
        fields = {f"best_{name}": getattr(state, name) for name in self._KEPT}
        if "noise_std" in given:
            # An entry outside the support shows at about m/n of its size, so this floor lets in all above σ/c.
            noise = given.column("noise_std", state.b)
            state = state._replace(floor=torch.maximum(state.floor, min(1, A.shape[0] / A.shape[1]) * noise / c))
            fields |= {"variance": (noise / state.size).square(), "last_threshold": per_noise * noise}
            fields["best_threshold"] = state.threshold.maximum(fields["last_threshold"])
        fields |= {"best_score": math.inf * c, "per_noise": per_noise, "least_misfit": state.floor * c}
        return extended(state, searching=searching, **fields)

    def review(self, before: Any, state: Any, step: Step, A: Operator, given: PerSignal) -> LCAState:
        (m, n), misfit, told = A.shape, norm(state.misfit), "noise_std" in given
        with torch.no_grad():
            k = levels(step.shrinkage, step.u).gt_(step.level).sum(-1, keepdim=True)
            free, most = (m - k).clamp(min=1), max(1, int(self.limit(told) * m))
            score = _score(state, misfit, k, free, _costs(A, mean_size(step.shrinkage), told), told)
            score = score.masked_fill_(k > most, torch.finfo(k.dtype).max)
            back = state.searching & (before.threshold <= before.floor)
            searching = state.searching ^ back
            better = searching & (score < state.best_score)
            # Nothing is left to find once every entry is in, or none above the floor can be missing.
            ended = (k > min(most, n - 1)) | (misfit <= state.least_misfit)
        last = state.last_threshold if told else state.per_noise * misfit * free.rsqrt()
        point = state._replace(threshold=state.threshold.maximum(last))
        take_before, take_better, take_back = (
            _chooser(rows, state.x) for rows in (state.searching ^ better, better, back)
        )
        x = take_before(before.x, state.centre)
        fields = {"x": x, "centre": take_back(x, state.centre)}
        for name in self._KEPT:
            best = fields[f"best_{name}"] = take_better(getattr(point, name), getattr(state, f"best_{name}"))
            fields[name] = take_back(best, getattr(state, name))
        return state._replace(
            floor=torch.where(back | ended, fields["threshold"], state.floor),
            searching=searching,
            best_score=torch.where(better, score, state.best_score),
            **fields,
        )

    def limit(self, knows_noise: bool) -> float:
        """The share of m at which the path ends. Nearly m entries fit anything, which fools a description length."""
        return 1.0 if knows_noise else 0.8

    def unfinished(self, before: Any, after: LCAState, step: Tensor) -> Tensor:
        return before.searching.to(step.dtype)


class QuickSearch(Search):
    """The quick pass: θ falls fast, and the path ends where a verdict would refuse its answers anyway."""

    def threshold(self, state: LCAState, R: Operator) -> Tensor:
        return decay(state.threshold, paced(self.cooling, R), state.floor)

    def limit(self, knows_noise: bool) -> float:
        return 0.5

    def unfinished(self, before: Any, after: LCAState, step: Tensor) -> Tensor:
        """Without noise the slow path ends well within the tolerance, and so must this one."""
        exact = norm(after.misfit) < _EXACT * after.size
        return torch.maximum(before.searching, _TIGHTER * exact * step / nonzero(norm(after.x)))


def _score(state: Any, misfit: Tensor, k: Tensor, free: Tensor, costs: Tensor, knows_noise: bool) -> Tensor:
    """A penalised residual or a description length for k non-zeros, which leave ``free`` measurements."""
    left, cost = (misfit / state.size).square_(), costs[k.long()]
    if knows_noise:
        return left.addcmul_(state.variance, cost)
    left = left.clamp_(eps(left) ** 2, 1 - eps(left))
    return cost.addcmul_(free, left.log()).addcmul_(k, left.neg().log1p_())


def _costs(A: Operator, group: float, knows_noise: bool) -> Tensor:
    """For each k, the terms of `_score` that do not depend on the residual."""

    def costs(A: Operator) -> Tensor:
        (m, n), dtype = A.shape, real_dtype(A.dtype)
        k = torch.arange(n + 1, dtype=dtype, device=A.device)
        places = (1 if A.dtype.is_complex else 2) * log_choices(n / group, k / group)  # a complex number counts twice
        if knows_noise:
            return places + (2 + (_ENTRY_COST - 2) / group) * k
        free = (m - k).clamp(min=1)
        return places - torch.xlogy(free, free) - torch.xlogy(k, k)

    return A._cached(("description lengths", group, knows_noise), costs)


class Balanced(Cooling):
    """For p = 1, whose answer depends on neither θ nor ρ. Both move for speed, by changes that die out summably."""

    def start(self, state: LCAState, A: Operator, given: PerSignal, shrinkage: nn.Module) -> LCAState:
        threshold = given.column("threshold", state.b) if "threshold" in given else _STEP_LENGTH * state.threshold
        threshold = torch.maximum(threshold, state.floor)
        return extended(state._replace(threshold=threshold, floor=threshold), iteration=torch.zeros_like(threshold))

    def threshold(self, state: LCAState, R: Operator) -> Tensor:
        return state.floor

    def rho(self, state: Any, threshold: Tensor, misfit: Tensor, A: Operator) -> Tensor:
        wanted = _CURVATURE / (norm(misfit) + _LEAST_MISFIT * state.size)
        return state.rho * _toward(wanted / state.rho, state.iteration)

    def review(self, before: Any, state: Any, step: Step, A: Operator, given: PerSignal) -> LCAState:
        state = state._replace(iteration=state.iteration + 1)
        if "threshold" in given:
            return state
        # θ is a step length: it grows while x moves more than its dual does.
        moved, rounding = state.x - before.x, 100 * eps(state.b) * (norm(state.x) + state.threshold)
        dual_moved = norm(moved - state.centre + before.centre)
        imbalance = nonzero(norm(moved) + rounding) / nonzero(2 * dual_moved + rounding)
        return state._replace(floor=state.threshold * _toward(imbalance, state.iteration))

    def unfinished(self, before: Any, after: LCAState, step: Tensor) -> Tensor:
        """The step beside the dual's size. Beside x alone, a small θ would pass for convergence."""
        excess = (step - 10 * eps(step) * norm(after.x)).relu()
        return excess / nonzero(norm(after.x - after.centre) + after.threshold)


def _toward(ratio: Tensor, iteration: Tensor) -> Tensor:
    """The factor that takes θ or ρ at most half of the way to this ratio, on a log scale."""
    pace = (iteration % _PERIOD == 1) * fading(iteration, _HALF_LIFE)
    return (pace * (ratio.log() / 2).clamp(-_LARGEST_MOVE, _LARGEST_MOVE)).exp()


class Tracking(Cooling):
    """θ = (floor·‖A†y‖ + tracking·‖A†(y − Ax)‖)/√m follows the error that is left, which suits a few trained steps."""

    def __init__(self, floor: float, tracking: float) -> None:
        super().__init__()
        self.floor, self.tracking = Bounded(floor), Bounded(tracking)

    def start(self, state: LCAState, A: Operator, given: PerSignal, shrinkage: nn.Module) -> LCAState:
        R, unit = A.reduced(), noise_gain(shrinkage) / min(A.reduced().shape) ** 0.5
        return extended(state._replace(floor=unit * R.pinv_norm(state.b)), error=unit * R.pinv_norm(state.misfit))

    def threshold(self, state: Any, R: Operator) -> Tensor:
        return nonzero(self.floor(state.error) * state.floor + self.tracking(state.error) * state.error)

    def review(self, before: Any, state: Any, step: Step, A: Operator, given: PerSignal) -> LCAState:
        R = A.reduced()
        return state._replace(error=noise_gain(step.shrinkage) / min(R.shape) ** 0.5 * R.pinv_norm(step.misfit))

    def unfinished(self, before: Any, after: LCAState, step: Tensor) -> Tensor:
        return torch.zeros_like(step)


def with_momentum(state: LCAState) -> LCAState:
    """The state with the fields that `extrapolate` needs."""
    t = torch.ones_like(state.lam)
    return extended(state, t=t, shortest_step=math.inf * t, last_centre=state.centre, last_z=state.z, last_w=state.w)


def extrapolate(before: Any, after: Any, R: Operator) -> LCAState:
    """Nesterov's step, eq. 26. It restarts unless the step is the shortest yet: unchecked, the momentum diverges."""
    with torch.no_grad():
        step = step_length(before, after)
        t, momentum = nesterov(torch.where(step < _PROGRESS * before.shortest_step, before.t, 1))
    fields = {}
    for name in ("centre", "z", "w"):
        now = fields[f"last_{name}"] = getattr(after, name)
        fields[name] = torch.addcmul(now, momentum, now - getattr(before, f"last_{name}"))
    misfit = R(fields["centre"]) - after.b
    return after._replace(misfit=misfit, t=t, shortest_step=torch.minimum(step, before.shortest_step), **fields)


def _column_norm(A: Operator) -> Tensor:
    return nonzero(A.column_energy()).sqrt()


def _chooser(rows: Tensor, like: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """`torch.where` for a column of conditions. On long rows, lerp takes a fraction of its time on a CPU."""
    share = rows.to(like.dtype)
    return lambda chosen, other: torch.where(rows, chosen, other) if other.shape[-1] == 1 else other.lerp(chosen, share)
