"""A grid over one option, with model selection."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.base.checks import broadcasts_to, has_values, unknown_name
from torchcs.base.numerics import real_dtype
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.options import PerSignal
from torchcs.core.problem.standard_form import Centred, centred_for
from torchcs.core.result import Result, Status, take_rows, total_iterations, with_info
from torchcs.operators import Operator
from torchcs.strategies.scores import extended_bic, for_groups

Values = Tensor | np.ndarray | Iterable[float] | Callable[[Operator, Tensor], Tensor]
Score = Callable[[Operator, Tensor, Tensor], Tensor]

_MOST_VALUES = 100_000  # a longer grid is a slip


class Grid(BaseSolver):
    """Solve with several values of an option, and keep each signal's best answer. ``info[option]`` is its value.

    Where the solver has free columns, ``values`` and ``score`` see the problem less the fit of those columns, which
    may also be rescaled.

    Args:
        solver: Built with any valid value of the option, which the grid replaces.
        option: A per-signal option, such as ``"lam"``.
        values: Any ``(count,)`` numbers, or a function from A and y to ``(batch, count)``.
        score: From A, y and x to ``(batch,)``; the lowest wins. By default the extended BIC.
        relative: The values are factors on the one that a `WarmStart` carries over.

    Examples:
        >>> from torchcs import Solver, layers, penalties
        >>> grid = Grid(Solver(layers.ADMM(penalties.MCP(), lam=1.0)), "lam", torch.tensor([5.0, 0.5]))
        >>> grid(torch.eye(4), torch.tensor([3.0, 0.1, -0.1, 0.1])).info["lam"]
        tensor(0.5000)
    """

    def __init__(
        self, solver: BaseSolver, option: str, values: Values, score: Score = extended_bic, *, relative: bool = False
    ) -> None:
        super().__init__()
        check_option(solver, option)
        self.solver, self.option, self.score, self.relative = solver, option, score, relative
        self.values = checked_values(option, values, relative)

    def solve(self, batch: Batch) -> Result:
        centred = centred_for(self.solver, batch)
        values = self._values(centred)
        if self.relative:
            centre = batch.options[self.option]
            values = centre * values if centre.is_floating_point() else (centre * values).round().long().clamp(min=1)
        count = values.shape[1]
        trials = batch.candidates(count).with_options(**{self.option: values.reshape(-1, 1)})
        results, score = self.solver.run(trials), for_groups(self.score, self.solver)
        with torch.no_grad():
            if centred.origin is None:
                scores = score(trials.A, trials.y, results.x)
            else:
                scored = centred.select(torch.arange(len(batch), device=values.device).repeat_interleave(count))
                scores = score(scored.batch.A, scored.batch.y, scored.shifted(results.x))
            scores = scores.masked_fill(results.status == Status.DIVERGED, torch.inf)
        best = scores.view(-1, count).argmin(-1) + count * torch.arange(len(batch), device=values.device)
        chosen = values.reshape(-1)[best]
        if batch.observer and batch.observer.wants_steps:  # only now is it known whose steps to show
            self.solver.run(batch.with_options(**{self.option: chosen[:, None]}))
        spent = total_iterations(results).view(-1, count).sum(-1)
        return with_info(take_rows(results, best), **{self.option: chosen}, total_iterations=spent)

    def _values(self, centred: Centred) -> Tensor:
        return grid_values(self.values, centred.batch, whole=self.option == "sparsity" and not self.relative)


def check_option(solver: BaseSolver, option: str) -> None:
    """Raise unless a strategy can set this option of the solver."""
    known = [name for part in solver.modules() if isinstance(part, PerSignal) for name in part.names]
    if option not in known:
        raise ValueError(unknown_name("per-signal option", option, dict.fromkeys(known)))


def checked_values(option: str, values: Any, relative: bool = False) -> Any:
    """The candidates as a function, a tensor or a list, if the option can take them."""
    if callable(values):
        return values
    table = _as_tensor(values)
    if table.ndim == 0 or not table.numel():
        raise ValueError(f"values must be a list of at least one candidate for {option}, but got {values!r}.")
    if table.shape[-1] > _MOST_VALUES:
        raise ValueError(f"The grid for {option} has more than {_MOST_VALUES:,} values, each of which needs a solve.")
    if has_values(table) and not bool(table.isfinite().all()):
        raise ValueError(f"values must be finite, but the grid for {option} holds NaN or infinity.")
    PerSignal(**{"values" if relative else option: table.detach()})
    return values if isinstance(values, Tensor) else table.tolist()


def grid_values(values: Values, batch: Batch, whole: bool = False) -> Tensor:
    """``(batch, count)``, as integers if they are ``whole``."""
    table: Any = _as_tensor(values(batch.A, batch.y)) if callable(values) else values
    table = torch.as_tensor(table, dtype=torch.long if whole else real_dtype(batch.y.dtype), device=batch.y.device)
    if table.ndim > 1 and not callable(values):  # the user's own row for each signal
        if table.ndim == 2 and len(table) == math.prod(batch.shape):
            return table[batch.rows]
        if not broadcasts_to(table.shape[:-1], batch.shape):
            raise ValueError(
                f"values must be (count,), or lead with the shape {batch.shape}, but got {tuple(table.shape)}."
            )
        return table.expand(*batch.shape, -1).flatten(end_dim=-2)[batch.rows]
    return table.expand(len(batch), table.shape[-1])


def _as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        lazy = isinstance(values, Iterable) and not isinstance(values, np.ndarray)
        array = np.asarray(list(itertools.islice(values, _MOST_VALUES + 1)) if lazy else values)
        if array.dtype.kind in "iufO":
            return torch.from_numpy(np.array(array, dtype=np.float64))
    except (TypeError, ValueError):
        pass
    raise TypeError(f"values must be real numbers or a function, but got {values!r}.")
