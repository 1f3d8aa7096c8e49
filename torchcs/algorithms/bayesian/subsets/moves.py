"""The neighbours of a subset, with a forecast of each one's length from the present fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.subsets.regression import Regression
from torchcs.algorithms.bayesian.subsets.score import chance, fit_subset, score_fit
from torchcs.base.numerics import eps, solved, squared

# Two close spikes of opposite sign are often found as up to five others, within a few places of them.
_CLUSTER, _NEAR = 5, 16


class Move(NamedTuple):
    """The best neighbour of each subset."""

    subset: Tensor
    change: Tensor
    """``(batch,)``: the forecast change in length."""
    rivals: Tensor
    """``(batch, n)``: the variance of each value that comes from the chance that a neighbour is right instead."""


class Neighbourhood:
    """The fit of a subset, and the products from which those of its neighbours follow."""

    def __init__(self, problem: Regression, subset: Tensor) -> None:
        assert problem.A is not None
        self.problem, self.subset, n = problem, subset, problem.shape[1]
        self.fit, self.columns, self.whitener = fit_subset(problem, subset)
        self.score = score_fit(problem, self.fit)
        self.overlaps = problem.overlaps(self.fit.indices) * self.fit.used[..., None]
        self.correlations = (self.fit.misfit.conj() @ problem.A.matrix).conj()  # spares a conjugated copy of A
        self.is_column, self.is_outlier = (
            self.fit.used & part for part in (self.fit.indices < n, self.fit.indices >= n)
        )
        self.dependent = eps(self.overlaps) ** 0.75  # a squared distance from the span that rounding could produce

    def exchange(self, outliers: bool) -> Move:
        """Add, remove or exchange one column.

        Row i of each table stands for the subset without slot i. A free slot has no value and no loadings, so its row
        stands for the subset as it is.
        """
        problem, fit, score, n = self.problem, self.fit, self.score, self.problem.shape[1]
        without, weights = score.misfit + score.energies / fit.spread, fit.values / fit.spread[:, None]
        fewer = score.columns - 1 * self.is_column, score.outliers - 1 * self.is_outlier
        changes = [(self._change(without, *fewer)[0] - score.value_lengths).masked_fill(~fit.used, torch.inf)]
        newcomers = [fit.indices]
        kinds = (self.overlaps, self.correlations), (self.columns.conj(), fit.misfit)
        for kind, (overlaps, correlations) in enumerate(kinds[: 1 + outliers]):
            white = self.whitener @ overlaps
            loadings = self.whitener.mH @ white
            distances = (1 - squared(white).sum(1, keepdim=True)).clamp(min=self.dependent)
            distances = torch.addcdiv(distances, squared(loadings), fit.spread[..., None])
            gains = torch.zeros_like(distances)
            for correlation, weight in zip(correlations.unbind(1), weights.unbind(1), strict=True):
                freed = torch.addcmul(correlation[:, None], loadings.conj(), weight[..., None])
                gains += squared(freed.real.relu() if problem.nonnegative and not kind else freed)
            members = self.subset.tensor_split([n], -1)[kind][:, None]
            gain, newcomer = gains.div_(distances).masked_fill_(members, 0).max(-1)
            gain, distance = gain / weights.shape[1], distances.gather(-1, newcomer[..., None])[..., 0]
            change, noise = self._change(without - gain, fewer[0] + 1 - kind, fewer[1] + kind)
            change = change + problem.value_length(gain / distance, distance, noise) - score.value_lengths
            changes.append(change.masked_fill(gain == 0, torch.inf))
            newcomers.append(newcomer + kind * n)
            if not kind:  # a further column, for the free slot, also moves the values of those that are like it
                moved = gain / distance * (1 + squared(loadings).sum(1).gather(-1, newcomer))

        (change, best), slots = torch.cat(changes, -1).min(-1, keepdim=True), fit.used.shape[1]
        subset = self._without(torch.arange(slots, device=best.device) == best % slots)
        subset = subset.scatter(-1, torch.cat(newcomers, -1).gather(-1, best), best >= slots)
        further, slot = (chance(changes[1]) * moved).masked_fill(fit.used, 0).max(-1, keepdim=True)
        added = further.new_zeros(len(further), n).scatter(-1, newcomers[1].gather(-1, slot), further)
        return Move(subset, change[:, 0], self._rivals(chance(changes[1])) + added)

    def regroup(self) -> Move:
        """Replace a member, and the members most like it, by one or two of the columns near it.

        Row i of each table stands for the cluster round slot i, which grows by one member at a time. Taking a member
        out of the fit adds one outer product to the Gram matrix of what the fit leaves of the near columns.
        """
        problem, fit, score, n = self.problem, self.fit, self.score, self.problem.shape[1]
        likeness, slots = squared(self.overlaps), fit.used.shape[1]
        near, rows = likeness.topk(min(_NEAR, n)).indices, torch.arange(len(likeness), device=likeness.device)
        kin = likeness.gather(-1, fit.indices.clamp(max=n - 1)[:, None].expand(-1, slots, -1))
        kin, cluster = kin.masked_fill(~self.is_column[:, None], -1).topk(min(_CLUSTER, slots))
        each = rows[:, None, None]

        white, inverse = self.whitener[:, None] @ self.overlaps.mT[each, near].mT, self.whitener.mH[each, cluster]
        factor = solved(torch.linalg.cholesky_ex, inverse @ inverse.mH).L
        loadings, values = (
            solved(torch.linalg.solve_triangular, factor, part, upper=False)
            for part in (inverse @ white, fit.values.mT[each, cluster])
        )
        overlap = fit.spread[each, cluster] / squared(factor.diagonal(dim1=-2, dim2=-1))
        savings = score.value_lengths[each, cluster] + problem.parts * overlap.log()
        gram, correlations = problem.gram(near) - white.mH @ white, self.correlations.mT[each, near]

        outcomes = []
        for size in range(1, cluster.shape[-1] + 1):
            freed, lost = loadings[:, :, :size], values[:, :, :size]
            misfit = score.misfit + squared(lost).mean(-1).sum(-1)
            change, pair = self._best_pair(near, gram + freed.mH @ freed, correlations + freed.mH @ lost, misfit, size)
            change = (change - savings[..., :size].sum(-1)).where(self.is_column & (kin[..., size - 1] >= 0), torch.inf)
            leaves = self.is_column.new_zeros(len(rows), slots, slots).scatter(-1, cluster[..., :size], True)
            outcomes.append((change, pair, leaves & (fit.indices[:, None, :, None] != pair[:, :, None]).all(-1)))
        changes, pairs, leaves = (torch.cat(parts, 1) for parts in zip(*outcomes, strict=True))
        change, best = changes.min(-1)
        subset = self._without(leaves[rows, best]).scatter(-1, pairs[rows, best], True)
        return Move(subset, change, self._rivals((chance(changes)[..., None] * leaves).amax(1)))

    def replaceable(self) -> Tensor:
        """``(batch, n)``: the members that take part in another column that lies in the subset's span."""
        white, n = self.whitener @ self.overlaps, self.problem.shape[1]
        within = (1 - squared(white).sum(1) < self.dependent) & ~self.subset[:, :n]
        parts = (squared(self.whitener.mH @ white) * within[:, None]).amax(-1) > self.dependent**0.5
        parts |= self.fit.spread * self.dependent > 1
        return torch.zeros_like(self.subset).scatter(-1, self.fit.indices, parts & self.fit.used)[:, :n]

    def _best_pair(
        self, near: Tensor, gram: Tensor, correlations: Tensor, misfit: Tensor, gone: int
    ) -> tuple[Tensor, Tensor]:
        """The change in length, and the two columns, for tables ``(batch, slot, first, second)``.

        The diagonal stands for single columns. Elsewhere the second column is fitted after the first.
        """
        problem, width = self.problem, near.shape[-1]
        two = ~torch.eye(width, dtype=torch.bool, device=near.device)
        first = gram.diagonal(dim1=-2, dim2=-1).real[..., None]
        shares = gram.conj() / first.clamp(min=self.dependent) * two
        distances = first.mT - (shares * gram).real
        left = correlations[..., None, :, :] - shares[..., None] * correlations[..., None, :]
        gains = squared(left).mean(-1) / distances
        misfit = misfit[..., None, None] - gains.diagonal(dim1=-2, dim2=-1)[..., None] - gains * two
        columns, outliers = self.score.columns[..., None, None] - gone + 1 + two, self.score.outliers[..., None, None]
        change, noise = self._change(misfit, columns, outliers)
        lengths = problem.value_length(gains / distances, distances, noise)
        change = change + lengths + (lengths.mT + problem.parts * (first / distances.mT).log()) * two

        taken = self.subset.gather(-1, near.flatten(1)).view_as(near)
        allowed = (distances > self.dependent) & ((left.real.sum(-1) > 0) | (not problem.nonnegative))
        allowed = allowed & allowed.mT & ~(taken[..., None] & taken[..., None, :]) & change.isfinite()
        change, pair = change.where(allowed, torch.inf).flatten(-2).min(-1)
        return change, near.gather(-1, torch.stack([pair // width, pair % width], -1))

    def _change(self, misfit: Tensor, columns: Tensor, outliers: Tensor) -> tuple[Tensor, Tensor]:
        """The change in the length of the misfit and the places, for subsets of these sizes, and their noise."""
        problem, score, m = self.problem, self.score, self.problem.shape[0]
        now = problem.misfit_length(score.misfit, score.columns + score.outliers, score.least_noise)[0]
        now = now + problem.places_length(score.columns, score.outliers)
        now, least = (part.view(-1, *[1] * (misfit.ndim - 1)) for part in (now, score.least_noise))
        length, noise = problem.misfit_length(misfit.relu(), columns + outliers, least)
        barred = (columns + outliers > m) | (2 * outliers >= m)
        return length + problem.places_length(columns, outliers).masked_fill(barred, torch.inf) - now, noise

    def _without(self, slots: Tensor) -> Tensor:
        return self.subset.scatter(-1, self.fit.indices, self.fit.used & ~slots)

    def _rivals(self, chances: Tensor) -> Tensor:
        """A value in the wrong place counts twice in the error."""
        variances = 2 * self.score.energies * chances
        return variances.new_zeros(self.subset.shape).scatter(-1, self.fit.indices, variances)[
            :, : self.problem.shape[1]
        ]
