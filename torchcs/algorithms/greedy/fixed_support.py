"""What CoSaMP and HTP share: they revise a support of k columns, fit y on it, and can look for k."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.greedy.matching_pursuit import chance_gain
from torchcs.base.checks import check_flag
from torchcs.base.numerics import column, eps, in_double, nonzero, relative, solved
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.methods.recipe import Solve
from torchcs.core.options import Option
from torchcs.core.result import Result
from torchcs.operators import Operator
from torchcs.operators.columns import chosen_columns, combine, gram_of
from torchcs.strategies.grid import Grid
from torchcs.strategies.scores import misfit
from torchcs.strategies.warm_start import WarmStart

_RIDGE = 1e-9  # over a column's energy; it settles a fit on dependent columns, and one refinement removes its bias
_PATIENCE = 20  # iterations without a better fit, which count as a cycle; 10 would cut off HTP's long early steps
_COARSE_RATIO, _FINE_FACTORS = 1.5, (0.7, 0.8, 0.9, 1.0, 1.15, 1.3)  # the fine grid spans the coarse one's gaps

# A revised support fits more noise than one that only grows. The best of 1 to 1.8 on Gaussian matrices at 20 to 40 dB.
_SEARCH_GAIN = 1.5
DEPARTURES = (
    "The columns are scaled to norm 1, as the paper assumes them to be.",
    "It answers with its best fit, and stops once that no longer improves; the published iteration can cycle for ever.",
)


class FixedSupportState(NamedTuple):
    x: Tensor  # the iterate, times the columns' scales
    best: Tensor  # the estimate
    misfit: Tensor  # ‖y − A·best‖/‖y‖
    stalled: Tensor  # the iterations since the estimate improved
    iteration: Tensor
    y: Tensor
    sparsity: Tensor


class FixedSupportPursuit(Layer[FixedSupportState]):
    """An iteration whose x has at most k non-zeros. A subclass defines `revised`.

    The columns are normalised, the estimate is the best fit so far, and a signal stops once that no longer improves.

    Args:
        sparsity: k.
        published: Leave the columns as they are, answer with the last iterate, and stop only when that stays.
    """

    max_iter = 200
    check_every = 1
    span = 1  # the most columns in a fit, over k

    def __init__(self, sparsity: Option, *, published: bool = False) -> None:
        super().__init__(sparsity=sparsity)
        self.published = check_flag("published", published)

    @abstractmethod
    def revised(self, state: FixedSupportState, correlation: Tensor, A: Operator) -> Tensor:
        """The next x, from the correlations of the scaled columns with the residual."""

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> FixedSupportState:
        x, k = y.new_zeros(y.shape[0], A.shape[1]), self.given.column("sparsity", y)
        x = x if x0 is None else x0 * self.scales(A)
        x = x * self.largest(x, k)
        return FixedSupportState(x, x / self.scales(A), column(torch.inf, y), column(0.0, y), column(0.0, y), y, k)

    def forward(self, state: FixedSupportState, A: Operator) -> FixedSupportState:
        scales = self.scales(A)
        x = self.revised(state, A.adjoint(state.y - A(state.x / scales)) / scales, A)
        if self.published:
            return state._replace(x=x, best=x / scales)
        misfit = relative(state.y - A(x / scales), state.y).detach()
        better = misfit + eps(misfit) ** 0.75 < state.misfit  # a gain at rounding level is none
        return state._replace(
            x=x,
            best=torch.where(better, x / scales, state.best),
            misfit=torch.where(better, misfit, state.misfit),
            stalled=(state.stalled + 1) * ~better,
            iteration=state.iteration + 1,
        )

    def estimate(self, state: FixedSupportState) -> Tensor:
        return state.best

    def residual(self, before: FixedSupportState, after: FixedSupportState, A: Operator) -> Tensor:
        """The relative change of x, or 0 once the fit has stopped improving."""
        return (relative(after.x - before.x, after.x) * (after.stalled < _PATIENCE))[:, 0]

    def footprint(self, A: Operator) -> int:
        return max(A.shape[1], A.shape[0] * self._slots(A.shape[1], self.span) // 8)

    def scales(self, A: Operator) -> Tensor:
        """What the columns are divided by. The papers presume norms near 1."""
        return nonzero(A.column_energy()).sqrt() if self.published else nonzero(A.column_norms())

    def largest(self, v: Tensor, count: Tensor, span: int = 1) -> Tensor:
        """A mask of the ``count`` largest non-zero entries, for a count of at most span·k. Ties are broken."""
        sizes, order = v.detach().abs().topk(self._slots(v.shape[-1], span))
        kept = (torch.arange(order.shape[-1], device=v.device) < count) & (sizes > 0)
        return torch.zeros_like(v, dtype=torch.bool).scatter(-1, order, kept)

    def fit(self, support: Tensor, y: Tensor, A: Operator, span: int = 1) -> Tensor:
        """The least-squares x of least norm on a support of at most span·k scaled columns."""
        indices, used, columns = chosen_columns(A, support, self._slots(A.shape[1], span))
        scales, exact = in_double(self.scales(A).expand(support.shape).gather(-1, indices))[..., None], in_double(y)
        gram, columns = gram_of(A, columns, indices, used) / (scales * scales.mT), columns / scales
        ridge = max(_RIDGE, eps(gram) ** 0.75) * nonzero(gram.diagonal(0, 1, 2).real.detach().amax(-1, keepdim=True))
        factor = solved(torch.linalg.cholesky_ex, gram + ridge.expand(indices.shape).diag_embed()).L
        values = torch.zeros_like(gram[:, 0])
        for _ in range(2):
            correlation = columns.conj() @ (exact - combine(values, columns))[..., None]
            values = values + solved(torch.cholesky_solve, correlation, factor)[..., 0]
        return y.new_zeros(support.shape).scatter(-1, indices, values.to(y.dtype))

    def _slots(self, n: int, span: int) -> int:
        return min(n, span * self.given.most_sparsity)


def with_sparsity(solve: Solve, layer: Callable[[Option], Layer[Any]], sparsity: Option) -> BaseSolver:
    """The solver of ``layer(sparsity)``. Without a sparsity, a coarse grid and then a fine one look for it."""
    if sparsity is not None:
        return solve(layer(sparsity))
    coarse = Grid(solve.stage(layer(1), tol=1e-5, max_iter=200), "sparsity", _coarse_sparsities, _score)
    fine = Grid(solve(layer(1)), "sparsity", _FINE_FACTORS, _score, relative=True)
    return WarmStart(coarse, fine, _found_sparsity)


def _score(A: Operator, y: Tensor, x: Tensor) -> Tensor:
    """As in `MatchingPursuit`. On small problems the extended BIC prefers m/2 columns, which fit the noise."""
    (m, n), size = A.shape, misfit(A, y, x)
    k = x.count_nonzero(-1).clamp(max=m).to(size.dtype)
    return 2 * size.log() + _SEARCH_GAIN * chance_gain(n, parts=1 + y.is_complex()) * torch.log(
        (m + 0.5) / (m + 0.5 - k)
    )


def _coarse_sparsities(A: Operator, y: Tensor) -> Tensor:
    most = max(1, min(A.shape[0] // 2, A.shape[1]))
    return torch.tensor(sorted({max(1, round(most / _COARSE_RATIO**rung)) for rung in range(16)}), device=y.device)


def _found_sparsity(result: Result) -> dict[str, Tensor]:
    return {"sparsity": result.info["sparsity"][:, None]}
