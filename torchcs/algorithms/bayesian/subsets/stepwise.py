"""Stepwise regression: a local search for the subset that gives y the shortest description."""

import dataclasses

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.subsets.moves import Move, Neighbourhood
from torchcs.algorithms.bayesian.subsets.regression import Regression
from torchcs.algorithms.bayesian.subsets.score import as_result, fit_subset, inverse_factor, most_in
from torchcs.base.numerics import squared
from torchcs.core.result import Result, Status

MOVES = 200  # the default limit; small supports reach it before the limit on the work
_MOST_COLUMNS = 512  # in a start, whose Gram matrix is then factorised in about 10 ms
_WORK = 2**23  # multiplications, or about 3 ms, that each allowed move adds to a signal's budget; one costs k²·(n + m)
_TYPICAL_SLOTS = 64  # for sizing chunks


def stepwise(problem: Regression, sizes: Tensor, max_moves: int, outliers: bool = False) -> Result:
    """Keep the largest entries of a start, and then add, remove or exchange columns for as long as that helps.

    Args:
        problem: With a stored matrix.
        sizes: ``(batch, n + m)``, the magnitudes of a first guess at x and at the outliers, for unit columns.
        max_moves: The iteration limit.
        outliers: Whether a move may set a measurement aside.
    """

    def search(part: Regression, sizes: Tensor) -> Result:
        with torch.no_grad():
            subset, rivals, moves, finished = _descend(part, _best_prefix(part, sizes), max_moves, outliers)
        result = as_result(part, fit_subset(part, subset)[0], rivals)
        status = result.status.masked_fill(~finished, Status.MAX_ITER)
        return dataclasses.replace(result, status=status, iterations=moves)

    return problem.in_chunks(search, sizes, min(_TYPICAL_SLOTS, *problem.shape) * sum(problem.shape))


def _best_prefix(problem: Regression, sizes: Tensor) -> Tensor:
    """The k largest entries, for the best k. One factorisation gives the misfits for every k."""
    m, n = problem.shape
    slots = min(most_in(sizes), m, _MOST_COLUMNS)
    if not slots:
        return sizes > 0
    sizes, indices = sizes.topk(slots)
    used = sizes > 0
    columns = problem.columns(indices) * used[..., None]
    whitener = inverse_factor(columns.conj() @ columns.mT, used)
    along = problem.y @ columns.mH @ whitener.mT
    left = squared(problem.y - along @ whitener.conj() @ columns).mean(1).sum(-1, keepdim=True)
    gains, distances = squared(along).mean(1), 1 / squared(whitener.diagonal(dim1=1, dim2=2))

    within = gains.new_ones(slots, slots + 1).triu(1)  # whether a slot is among the first k
    count, outliers = within.sum(0), (indices >= n).to(gains.dtype) @ within
    least = problem.rounding.gather(-1, (indices - n).relu()) * (indices >= n) @ within
    least = (problem.rounding.sum(-1, keepdim=True) - least).relu() / m + problem.known_noise
    length, noise = problem.misfit_length(left + gains @ (1 - within), count, least)
    each = problem.value_length((gains / distances)[..., None], distances[..., None], noise[:, None])
    length = length + (each * within).sum(1) + problem.places_length(count - outliers, outliers)
    allowed = count <= used.sum(-1, keepdim=True)
    best = length.nan_to_num(torch.inf).masked_fill(~allowed, torch.inf).argmin(-1, keepdim=True)
    return used.new_zeros(len(used), n + m).scatter(-1, indices, count[:-1] < best)


def _descend(problem: Regression, subset: Tensor, max_moves: int, outliers: bool) -> tuple[Tensor, ...]:
    """The final subsets, the variance from their rivals, the number of moves, and whether no move was left."""
    rows, proposal, subset = torch.arange(len(subset), device=subset.device), subset, subset.clone()
    rivals, shortest = torch.zeros_like(problem.norms), torch.full_like(problem.norms[:, 0], torch.inf)
    moves, work, finished = torch.zeros_like(rows), torch.zeros_like(rows), torch.ones_like(subset[:, 0])
    for count in range(max_moves + 1):
        if not len(rows):
            break
        length, move = _next_move(problem.select(rows), proposal, shortest[rows], outliers)
        better = length < shortest[rows]  # the forecast that led here was only approximate
        kept, going = rows[better], better & (move.change < 0)
        subset[kept], shortest[kept], rivals[kept] = proposal[better], length[better], move.rivals[better]
        moves[kept], finished[rows] = count, ~going
        work[rows] += proposal.sum(-1).square() * proposal.shape[-1]
        going &= work[rows] < _WORK * max_moves
        rows, proposal = rows[going], move.subset[going]
    return subset, rivals, moves, finished


def _next_move(problem: Regression, subset: Tensor, shortest: Tensor, outliers: bool) -> tuple[Tensor, Move]:
    """The subsets' lengths, and their best exchanges. Where none helps, whole clusters are tried."""
    here = Neighbourhood(problem, subset)
    length, move = here.score.length[:, 0], here.exchange(outliers)
    stuck = ((move.change >= 0) & (length < shortest) & ~here.score.exact[:, 0]).nonzero()[:, 0]
    if len(stuck):
        wider = (here if len(stuck) == len(subset) else Neighbourhood(problem.select(stuck), subset[stuck])).regroup()
        move.subset[stuck], move.change[stuck] = wider.subset, wider.change
        move.rivals[stuck] = move.rivals[stuck].maximum(wider.rivals)
    return length, move
