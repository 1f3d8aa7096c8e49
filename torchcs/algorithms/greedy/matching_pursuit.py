"""The iteration of ``omp``, ``gomp`` and ``promp``, and the rule that stops it when it is told nothing."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcs.algorithms.greedy.support import Support, images, spread
from torchcs.base.checks import check_count, check_flag, has_values
from torchcs.base.numerics import column, nonzero, norm
from torchcs.core.defaults import noise_reach
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator

_CHANCE = 1.7  # in place of the 2 that the best of n atoms gains on pure noise, which would lose small true entries
_PATIENCE = 0.15  # the iterations tried beyond the best fit, as a share of m
SPARSE_SHARE = 0.9  # of m; a fit on more atoms is not scored, as any m atoms would fit exactly
_ROUNDING_RISE = 1.01  # of the misfit in one step; an atom that explains nothing may leave it a hair higher
_NOISE_SHARE = 1.2  # above 1, because a fit on many columns is noisier than a correlation


class MatchingPursuitState(NamedTuple):
    answer: Tensor  # a value for each slot: the fit, unless a sparser one on the way scored better
    fit: Tensor  # least squares on the support
    indices: Tensor
    factor: Tensor
    taken: Tensor  # the atoms in the fit
    y: Tensor
    adjoint: Tensor  # Aᴴy
    correlation: Tensor  # Aᴴ(y − A·fit)
    misfit: Tensor  # ‖y − A·fit‖/‖y‖
    size: Tensor  # ‖y‖
    limit: Tensor  # the most atoms allowed
    radius: Tensor  # the misfit at which to stop
    score: Tensor  # that of the answer
    kept: Tensor  # the atoms in the answer
    running: Tensor


class MatchingPursuit(Layer[MatchingPursuitState]):
    """Add the columns that correlate best with the residual to the support, and fit y on it by least squares.

    It stops at ``sparsity`` atoms, at ‖y − Ax‖ ≤ noise_std·√m, or at an exact fit. With neither option it answers with
    the fit that scored best on the way, where an atom has to explain more than the best of n would by chance.
    A warm start gives the first support: its entries above the noise, largest first.
    The state grows with the support, so k atoms take k² numbers for each signal.

    Args:
        sparsity: The most atoms.
        noise_std: The noise level.
        atoms: How many to add in one iteration.
        published: Do not normalise the columns, count ``sparsity`` in iterations, and answer with the last fit.
    """

    max_iter = 100_000
    tolerances = (3e-6, 1e-12)
    published = False
    snapshots = 1  # so many successive rows choose their atoms together

    def __init__(
        self, *, sparsity: Option = None, noise_std: Option = None, atoms: int = 1, published: bool = False
    ) -> None:
        super().__init__(sparsity=sparsity, noise_std=noise_std)
        self.atoms, self.published = check_count("atoms", atoms), check_flag("published", published)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> MatchingPursuitState:
        limit = torch.full((len(y), 1), min(A.shape), device=y.device)
        if "sparsity" in self.given:
            limit = torch.minimum(limit, self.given.column("sparsity", y) * (self.atoms if self.published else 1))
        size, noise = (
            self._pooled(norm(y.detach())),
            self.given.column("noise_std", y) if "noise_std" in self.given else 0.0,
        )
        radius = (noise * A.shape[0] ** 0.5 / nonzero(size)).clamp(min=self.default_tol(y.dtype)).detach()
        fit, count, correlation, misfit = y.new_zeros(len(y), 1), torch.zeros_like(limit), A.adjoint(y), size.sign()
        problem = y, correlation, correlation, misfit, size, limit, radius
        state = MatchingPursuitState(
            fit, fit, *Support.empty(y), count, *problem, column(0.0, y), count, misfit > radius
        )
        first = self.first_guess(A, y) if x0 is None else x0
        if first is None:
            return state
        # Half of the measurements stay free to tell a wrong support from a right one.
        most = self._most_atoms(A) if "sparsity" in self.given or self.published else min(A.shape[0] // 2, A.shape[1])
        sizes, order = self._pooled(first.abs() * A.column_norms()).topk(most)
        wanted = sizes > (0 if self.published else _NOISE_SHARE * noise_reach(A, y) * noise)
        used = int(wanted.any(0).sum()) if has_values(wanted) else 1
        return self._extend(state, A, order[:, :used], wanted[:, :used])

    def first_guess(self, A: Operator, y: Tensor) -> Tensor | None:
        """What stands in for a warm start."""
        return None

    def forward(self, state: MatchingPursuitState, A: Operator) -> MatchingPursuitState:
        sizes = state.correlation.detach().abs()
        if self.published:  # Tropp, Gilbert and Strauss sum the magnitudes over the snapshots
            sizes = self._pooled(sizes, power=1)
        else:
            sizes = self._pooled(sizes.div_(nonzero(A.column_norms().detach())))
        best, order = sizes.max(-1, keepdim=True) if self.atoms == 1 else sizes.topk(min(self.atoms, A.shape[1]))
        after = self._extend(state, A, order, best > 0)
        # The best column is in the span of those chosen only if no column can lower the misfit.
        return after._replace(running=after.running & (self._pooled((after.taken - state.taken).to(best.dtype)) > 0))

    def estimate(self, state: MatchingPursuitState) -> Tensor:
        return spread(state.indices, state.answer, state.correlation.shape[1])

    def residual(self, before: MatchingPursuitState, after: MatchingPursuitState, A: Operator) -> Tensor:
        """‖y − Ax‖/‖y‖, or 0 once a stopping rule holds."""
        return (after.misfit * after.running)[:, 0]

    def footprint(self, A: Operator) -> int:
        # Few signals come near the most atoms, and small chunks would be mostly overhead.
        return max(*A.shape, self._most_atoms(A) ** 2 // 64)

    def _pooled(self, sizes: Tensor, power: int = 2) -> Tensor:
        """The power mean over the snapshots of a group, for each of them."""
        if self.snapshots == 1:
            return sizes
        pooled = sizes.unflatten(0, (len(sizes) // self.snapshots, self.snapshots)).pow(power).mean(1).pow(1 / power)
        return pooled.repeat_interleave(self.snapshots, 0)

    def _most_atoms(self, A: Operator) -> int:
        return min(*A.shape, self.given.most_sparsity * (self.atoms if self.published else 1) or A.shape[1])

    def _extend(self, state: MatchingPursuitState, A: Operator, order: Tensor, wanted: Tensor) -> MatchingPursuitState:
        support, count, wanted = Support(state.indices, state.factor), state.taken, wanted & state.running
        for place in range(order.shape[1]):
            support, added = support.add(A, order[:, place, None], wanted[:, place, None] & (count < state.limit))
            count = count + added
        # Solving with the whole correlation, not just the new atoms', also corrects earlier rounding errors.
        fit = functional.pad(state.fit, (0, order.shape[1])) + support.solve(state.correlation) * state.running
        image, gram_image = images(A, support.indices, fit)
        misfit = self._pooled(norm((state.y - image).detach())) / nonzero(state.size)
        after = state._replace(
            fit=fit, taken=count, correlation=state.adjoint - gram_image, misfit=misfit, **support._asdict()
        )
        # An atom cannot raise the misfit. If it seems to, rounding has taken over, and further steps would diverge.
        sound = misfit <= _ROUNDING_RISE * state.misfit
        running = state.running & sound & (misfit > state.radius) & (count < state.limit)
        answer = functional.pad(state.answer, (0, order.shape[1]))
        if "sparsity" in self.given or "noise_std" in self.given or self.published:
            return after._replace(answer=torch.where(sound & state.running, fit, answer), running=running)
        after = _keep_best(after._replace(answer=answer), *A.shape, self.snapshots)
        return after._replace(running=running & (count - after.kept < self.atoms * patience(A.shape[0])))


def patience(m: Any) -> Any:
    """The steps that are tried beyond the best fit."""
    return _PATIENCE * m + 10


def chance_gain(n: int, snapshots: int = 1, parts: int = 1) -> float:
    """By chance the best of n atoms takes about 2·ln(n)/(m − k) off ln RSS. This is a share of that numerator.

    A complex coefficient has two real ``parts``. With several snapshots the gain is a χ² over its d degrees of freedom,
    which Laurent and Massart bound by 1 + 2√(t/d) + 2t/d, but for a chance of e⁻ᵗ.
    """
    level = _CHANCE / 2 * math.log(n) / (snapshots * parts)
    return 2 * level if snapshots == 1 else 1 + 2 * level**0.5 + 2 * level


def _keep_best(state: MatchingPursuitState, m: int, n: int, snapshots: int) -> MatchingPursuitState:
    """The state with the fit as its answer, if that scores best so far."""
    count = state.taken.to(state.misfit.dtype)
    # The logarithm is the sum of 1/(m − k) over the atoms.
    chance = chance_gain(n, snapshots, 1 + state.fit.is_complex()) * torch.log((m + 0.5) / (m + 0.5 - count))
    score, sparse = 2 * state.misfit.log() + chance, count < SPARSE_SHARE * m
    exact = (state.misfit <= state.radius) & (sparse | (m >= n))
    better = state.running & ((score < state.score) & sparse | exact | (state.kept == 0))
    return state._replace(
        answer=torch.where(better, state.fit, state.answer),
        score=torch.where(better, score, state.score),
        kept=torch.where(better, state.taken, state.kept),
    )
