"""The quick pass of ``ipp`` and ``imp-isp``, which also takes the noise out of an answer that has fitted it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.algorithms.ipp.layer import IPP, IPPState
from torchcs.algorithms.parts import any_like_random, blend, like_random, paced
from torchcs.base.numerics import column, eps, exceeds, log_choices, nonzero, norm, peak, relative, running_sums
from torchcs.base.schedules import extended, grow
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.recipe import Solve
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties.base import levels
from torchcs.penalties.group import mean_size, noise_gain
from torchcs.strategies.fallback import Fallback, beyond_luck, leaves_only_noise, shortened
from torchcs.strategies.scores import misfit
from torchcs.strategies.warm_start import WarmStart

_ITERATIONS = 200  # about twice what double precision needs on a Gaussian matrix
_CLEAR = 3.0  # in units of σ/c: noise seldom puts an entry above this
_FITTED = 0.6  # the share of σ² for each clear entry that leaves the ball; at 1, half of all signals would fit noise
# θ's floor in standard deviations of x − z, for n = 2m. A high one would stall the search, and a low one fits noise,
# so it starts low and rises while θ rests on it.
_FIRST_FLOOR, _LAST_FLOOR, _RISE, _AT_REST = 2.1, 2.75, 1.03, 0.99
_REBOUND = 1.7  # how far θ may rise again; beyond that, the entries that it drops pass for noise and raise it further
_MOST_DAMPING, _LEAST_DAMPING = 0.4, 4e-5  # ρ over a typical squared singular value; more would slow the iteration
_PROOF = 5.0  # the log-likelihood ratio that a sparse explanation needs; short dense signals reach less by chance
_NOISIEST = 0.2  # as a share of ‖y‖: a larger residual may well be the many entries of a dense signal


class QuickIPP(IPP):
    """IPP with one step at each threshold.

    Args:
        penalty: J.
        width: θ over that of a soft threshold with the same effect.
        **options: Those of `IPP`.
    """

    tolerances = (3e-6, 1e-8)

    def __init__(self, penalty: nn.Module, width: float, **options: Any) -> None:
        super().__init__(penalty, stage_length=1, **options)
        self.width = self._first_threshold = width

    def residual(self, before: IPPState, after: IPPState, A: Operator) -> Tensor:
        """The last step and, while θ still falls, the distance between x and z."""
        falling = exceeds(_AT_REST * before.threshold, after.threshold)
        return torch.maximum(relative(after.x - before.x, after.x), falling * relative(after.x - after.z, after.x))[
            :, 0
        ]


class InsideBall(QuickIPP):
    """For a known noise level. Least squares on k entries leaves only (m − k)σ², so the radius falls as they appear."""

    def __init__(self, penalty: nn.Module, width: float, noise_std: Option) -> None:
        super().__init__(penalty, width, noise_std=noise_std, momentum=0.82, cooling=0.87)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> IPPState:
        state, noise = super().start(A, y, x0), self.given.column("noise_std", y)
        clear = _CLEAR * noise / nonzero(A.column_energy()).sqrt()
        return extended(
            state,
            clear=clear,
            fitted=_FITTED / 2 * state.radius / A.shape[0],
            least_rho=column(eps(y) ** 2 * nonzero(A.column_energy()), y),
        )

    def _project(self, v: Tensor, state: Any, A: Operator) -> Tensor:
        R = A.reduced()
        with torch.no_grad():
            k = v.abs().gt_(state.clear).sum(-1, keepdim=True).clamp(max=A.shape[0] / 2)
        radius, r = torch.addcmul(state.radius, state.fitted, k, value=-1), R.misfit(v, state.b)
        # Newton's first step for the multiplier. It is exact near the ball, and falls short on the safe side.
        size = norm(r)
        gain = norm(R.adjoint(r) if R.row_energy is None else r * R.row_energy**0.5) / nonzero(size)
        excess = (size - radius).relu()
        rho = (radius * gain.square() / nonzero(excess)).clamp(min=state.least_rho)
        return torch.addcmul(v, excess.sign(), R.regress(r, rho))

    def _cooled(self, state: IPPState, A: Operator) -> IPPState:
        return state._replace(threshold=paced(self.cooling, A) * state.threshold)


class NoiseFloor(QuickIPP):
    """For an unknown noise level. A ridge step replaces the projection, and θ stops at the noise in that step.

    Without noise the step dies out, and θ with it. The estimate is z.
    """

    def __init__(self, penalty: nn.Module, width: float) -> None:
        super().__init__(penalty, width, momentum=0.6, cooling=0.85, step=1.3)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> IPPState:
        (m, n), b, zero = A.shape, A.reduce(y), column(0.0, y)
        # The largest singular value is left out, since that of a matrix with a mean is far above the rest.
        total = n * A.column_energy()
        typical = column(nonzero((total - A.norm().square()).maximum(total / n)) / max(1, min(m, n) - 1), y)
        z = y.new_zeros(y.shape[0], n) if x0 is None else x0
        x = A.reduced().ridge(z, b, _MOST_DAMPING * typical)
        first = peak(levels(self.penalty, (x - z).abs()))
        if x0 is not None:
            first = first.maximum(
                _fitted_noise(levels(self.penalty, x0.abs()), misfit(A, y, x0)[:, None], m, mean_size(self.penalty))
            )
        first = self.width * first
        widening = 1 + 2 * math.log(max(1, n / m) / 2) / _LAST_FLOOR**2  # with more zeros, fewer of them may pass
        unit = column(self.width * noise_gain(self.penalty) * math.sqrt(widening / n), y)
        return extended(
            IPPState(x, x, x, first, zero, b, zero, first, zero),
            ceiling=first,
            floor=_FIRST_FLOOR * unit,
            last_floor=_LAST_FLOOR * unit,
            rho=_MOST_DAMPING * typical,
            most_rho=_MOST_DAMPING * typical,
            least_rho=_LEAST_DAMPING * typical,
        )

    def forward(self, state: Any, A: Operator) -> IPPState:
        R, rho, step = A.reduced(), state.rho, self.step.start
        z = self.penalty.shrink(blend(state.previous, state.x, 1 + self.momentum.start), state.threshold)
        move, left = _ridge_step(R, R.misfit(z, state.b), rho)
        size = norm(move)
        if A.solves_exactly:  # MacKay's update of ρ, the variance of the noise over that of the error in z
            fitted = (A.spectrum() / (A.spectrum() + rho)).sum(-1, keepdim=True)
            rho = (left / nonzero(size)).square() * fitted / nonzero(A.shape[0] - fitted)
        threshold = (step * state.floor * size).clamp(self.cooling * state.threshold, state.ceiling)
        return state._replace(
            x=torch.add(z, move, alpha=step),
            previous=state.x,
            z=z,
            threshold=threshold,
            ceiling=state.ceiling.minimum(_REBOUND * threshold),
            floor=grow(state.floor, _RISE, state.last_floor, when=threshold > _AT_REST * state.threshold),
            rho=rho.clamp(state.least_rho, state.most_rho),
        )

    def estimate(self, state: IPPState) -> Tensor:
        return state.z


def _ridge_step(R: Operator, r: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """The minimiser of ‖Rx − r‖² + ρ‖x‖², and ‖Rx − r‖, which takes no product if the rows are orthogonal."""
    if R.row_energy is None:
        move = R.regress(r, rho)
        return move, norm(R.misfit(move, r))
    coefficients = r / (R.row_energy + rho)
    return R.adjoint(coefficients), rho * norm(coefficients)


def _fitted_noise(sizes: Tensor, unfitted: Tensor, m: int, group: float) -> Tensor:
    """A threshold for the entries with which a fit explains the noise, or 0 if no others stand out.

    The energy of all but the k largest, and the share of ‖y‖ that is ``unfitted``, stand for what those k would leave.
    """
    ordered = torch.nn.functional.pad(sizes.sort(descending=True).values, (0, 1))
    tails = running_sums((ordered / nonzero(ordered[:, :1])).square().flip(-1)).flip(-1)[:, :m]
    k = torch.arange(tails.shape[-1], dtype=sizes.dtype, device=sizes.device)
    left = (tails / nonzero(tails[:, :1]) + unfitted.square()).sqrt()
    evidence, best = _evidence(left, k, m, sizes.shape[-1], group).max(-1, keepdim=True)
    return ordered.gather(-1, best) * (evidence > 0)


def _evidence(left: Tensor, k: Tensor, m: int, n: int, group: float) -> Tensor:
    """How much better than luck it is that k of n entries leave this share of the norm, as a log-likelihood."""
    free = (m - k).relu()
    return torch.xlogy(free / 2, free / m) - free * left.log() - log_choices(n / group, k / group) - _PROOF


def _significant(A: Operator, y: Tensor, x: Tensor) -> Tensor:
    """x with zeros for the entries that are lost in the noise or in rounding, as a projection leaves them."""
    noise = misfit(A, y, x)[:, None] * norm(y) / math.sqrt(A.shape[0])
    return x * exceeds(x.abs() * A.column_norms(), noise)


def _stands_in_ball(batch: Batch, x: Tensor, *, group_size: float = 1.0) -> Tensor:
    return like_random(batch.A) & beyond_luck(batch, _significant(batch.A, batch.y, x), group_size=group_size)


def _stands_at_noise(batch: Batch, x: Tensor, *, group_size: float = 1.0) -> Tensor:
    """With even columns θ itself bounds the residual's correlations, so only other matrices need the look at them."""
    kept = _significant(batch.A, batch.y, x)
    white = like_random(batch.A) | leaves_only_noise(batch, kept)
    return white & beyond_luck(batch, kept, group_size=group_size) & (misfit(batch.A, batch.y, x) <= _NOISIEST)


def _score(A: Operator, y: Tensor, x: Tensor, *, group_size: float = 1.0) -> Tensor:
    """Lower is better. Answers that are no better than luck tie, so an exact fit stands for a dense signal."""
    k = torch.count_nonzero(_significant(A, y, x), -1).to(y.real.dtype)
    return -_evidence(misfit(A, y, x), k, *A.shape, group_size).relu()


def with_quick_pass(solve: Solve, careful: IPP, rule: nn.Module, noise_std: Option, width: float) -> BaseSolver:
    """A quick pass with this rule, and the careful layer for the signals that it leaves in doubt."""
    quick, limit = shortened(solve, _ITERATIONS), solve.max_iter
    if noise_std is not None:
        inside = quick(InsideBall(rule, width, noise_std))
        return Fallback(inside, solve(careful), any_like_random, verdict=_stands_in_ball, max_iter=limit)
    sure = WarmStart(solve(careful), solve(NoiseFloor(rule, width)))
    return Fallback(quick(NoiseFloor(rule, width)), sure, verdict=_stands_at_noise, score=_score, max_iter=limit)
