"""A quick pass for every signal, and a careful one for those that need it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.base.checks import check_count
from torchcs.base.numerics import as_real, eps, log_choices, nonzero, norm, peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.recipe import Solve
from torchcs.core.options import PerSignal
from torchcs.core.problem.standard_form import Centred, centred_for
from torchcs.core.result import Result, Status, put_rows, take_rows, total_iterations, with_info
from torchcs.core.solver import Solver
from torchcs.core.views import load_as_part
from torchcs.strategies.grid import Score
from torchcs.strategies.scores import for_groups, misfit, most_nonzeros

Verdict = Callable[[Batch, Tensor], Tensor]

_MARGIN = 3.0  # over luck, since a wrong support also explains the true entries that it does hold
_SLACK = 1.5  # in standard deviations, which white noise exceeds about once in a thousand times
_COHERENCE = 0.7  # a blur of one sample's width has 0.78, and a Gaussian matrix of 30 rows about 0.5


class Fallback(BaseSolver):
    """Run ``quick``, and then ``sure`` on the signals that have not converged or that fail the verdict.

    Both start from the user's ``x0``, and a history shows one run after the other. ``info`` has the keys of ``quick``.
    Where the solver has free columns, the verdict and the score see the problem less the fit of those columns.

    Args:
        quick: Answers most signals. Build it with `shortened`.
        sure: Answers the others.
        suits: Whether ``quick`` is worth trying. It may look at the operator and at what was given, but not at y.
        verdict: From the batch and the quick x to ``(batch,)``, true where x can stand, as in `convincing`. A module
            that holds a `PerSignal` can read options such as ``noise_std`` with ``batch.given``.
        score: From A, y and x to ``(batch,)``. A converged quick answer stands after all if it scores lower.
        max_iter: The limit for both runs together. A recipe passes the user's.
    """

    verdict: Verdict | None
    score: Score | None
    max_iter: int | None

    def __init__(
        self,
        quick: BaseSolver,
        sure: BaseSolver,
        suits: Callable[[Batch], bool] | None = None,
        *,
        verdict: Verdict | None = None,
        score: Score | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__()
        self.quick, self.sure, self.suits = quick, sure, suits
        self.verdict, self.score, self.max_iter = verdict, score, max_iter

    def solve(self, batch: Batch) -> Result:
        if self._has_other_schedule(batch) or (self.suits is not None and not self.suits(batch)):
            result = self.sure.run(batch)
            return with_info(result, total_iterations=total_iterations(result))
        result = self.quick.run(batch)
        spent, doubted = total_iterations(result), ~result.converged
        with torch.no_grad():
            centred = centred_for(self.quick, batch)
            if self.verdict is not None:
                doubted = doubted | ~for_groups(self.verdict, self.quick)(centred.batch, centred.shifted(result.x))
        if self.max_iter is not None or batch.allowance is not None:
            left = batch.iterations_left(self.max_iter or torch.iinfo(torch.int32).max, spent)
            batch, doubted = batch.replace(allowance=left), doubted & (left > 0)
        if len(rows := doubted.nonzero()[:, 0]):
            first, second = take_rows(result, rows), self.sure.run(batch.select(rows))
            spent = spent.index_add(0, rows, total_iterations(second))
            second = dataclasses.replace(second, info=first.info | second.info)
            wins = self._improves(second, first, centred.select(rows)).nonzero()[:, 0]
            result = put_rows(result, rows[wins], take_rows(second, wins))
        return with_info(result, total_iterations=spent)

    def _has_other_schedule(self, batch: Batch) -> bool:
        """Whether a strategy around this one sets an option that the quick pass was not built for."""
        held = [part for part in self.quick.modules() if isinstance(part, PerSignal)] if batch.options else []
        return any(not any(name in given for given in held) for name in batch.options)

    @torch.no_grad()
    def _improves(self, second: Result, first: Result, centred: Centred) -> Tensor:
        if self.score is None:
            return ~first.converged | second.converged
        score = for_groups(self.score, self.quick)
        new, old = (score(centred.batch.A, centred.batch.y, centred.shifted(run.x)) for run in (second, first))
        return ~first.converged | ((new <= old) & (second.status != Status.DIVERGED))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("verdict", "score", "max_iter"):
            if not hasattr(self, name):  # pickled by version 0.1
                setattr(self, name, None)

    @property
    def layer(self) -> nn.Module:
        """That of the careful run, which was all of the method before it had a quick pass."""
        return next(part.layer for part in self.sure.modules() if isinstance(part, Solver))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        load_as_part(self, "sure", state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


def shortened(solve: Solve, max_iter: int) -> Solve:
    """Makes the solvers of a quick pass, which follow the user's options but stop within ``max_iter`` iterations."""
    limit = max_iter if solve.max_iter is None else min(max_iter, check_count("max_iter", solve.max_iter))
    return dataclasses.replace(solve, max_iter=limit)


def convincing(batch: Batch, x: Tensor, *, group_size: float = 1.0) -> Tensor:
    """The verdict for white noise of an unknown level."""
    return beyond_luck(batch, x, group_size=group_size) & leaves_only_noise(batch, x) & is_incoherent(batch, x)


def beyond_luck(batch: Batch, x: Tensor, *, group_size: float = 1.0) -> Tensor:
    """Whether the residual is far smaller than a search among all supports of this size would leave by luck.

    The best of the C(n, k) supports lowers (m − k)·ln ‖y − Ax‖ by about ln C(n, k) even if y is noise. Groups have
    fewer supports, so what their values fit of the noise counts too.
    """
    m, n = batch.A.shape
    k, parts = as_real(torch.count_nonzero(x, -1), x), 2 if x.is_complex() else 1
    luck = log_choices(n / group_size, k / group_size)
    if group_size > 1:
        luck = luck - parts * (1 - 1 / group_size) * torch.xlogy((m - k) / 2, 1 - k / m)
    explained = parts * (k - m) * misfit(batch.A, batch.y, x).log()
    return (explained > _MARGIN * luck) & (k <= most_nonzeros(m, group_size))


def leaves_only_noise(batch: Batch, x: Tensor) -> Tensor:
    """Whether no column correlates with the residual much more than the best of n does with white noise."""
    A, (m, n), r = batch.A, batch.A.shape, batch.y - batch.A(x)
    correlation = peak(A.adjoint(r) / nonzero(A.column_norms()))
    likely = norm(r) * (math.sqrt(2 * math.log(n)) + _SLACK) / math.sqrt(m)
    return (correlation <= likely.maximum(eps(r) ** 0.5 / 10 * norm(batch.y)))[:, 0]


def is_incoherent(batch: Batch, x: Tensor) -> Tensor:
    """Whether the column of the largest entry is unlike all others. Among like columns a wrong support can fit well."""
    norms = nonzero(batch.A.column_norms())
    place = (x.abs() * norms).argmax(-1, keepdim=True)
    column = batch.A.columns(place)[:, 0]
    return (peak((batch.A.adjoint(column) / norms).scatter(-1, place, 0)) <= _COHERENCE * norm(column))[:, 0]
