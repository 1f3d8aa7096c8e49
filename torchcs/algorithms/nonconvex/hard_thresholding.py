"""``iht`` and ``niht``: iterative hard thresholding, with a fixed and with a normalised step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.convex.basis_pursuit import after_bpdn
from torchcs.algorithms.nonconvex.iht_network import FirmThresholding
from torchcs.base.checks import check_flag
from torchcs.base.numerics import column, dot, eps, nonzero, norm, relative
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.base_solver import BaseSolver
from torchcs.core.defaults import default_sparsity, sparsity_column
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve, default
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.result import Result
from torchcs.operators import Operator
from torchcs.operators.snapshots import single_of
from torchcs.penalties import L0, Group
from torchcs.penalties.base import Weights
from torchcs.penalties.group import kth_level
from torchcs.strategies.grid import Grid
from torchcs.strategies.warm_start import WarmStart

# Of a halved step, in each success. With 20 non-zeros on 64×160 Gaussian matrices, 1 recovers 25% where this has 65%.
_REGROWTH = 1.05

# Round choices.
_LEAST_DAMPING = 1e-9  # keeps the step from underflowing
_COARSE_RATIO = 1.5  # between the sparsities that are tried first, from m/2 down
_FINE_GRID = (0.7, 0.8, 0.9, 1.0, 1.15, 1.3)  # fills the gaps around the best of them

_STEP_MARGIN = 0.99  # 1 − c in NIHT's test of a step, from its authors' program


class HardThresholdingState(NamedTuple):
    x: Tensor
    misfit: Tensor  # y − Ax
    y: Tensor
    sparsity: Tensor
    damping: Tensor  # the share of the step that is taken
    change: Tensor  # the relative size of the last step tried, had it not been damped


class HardThresholding(Layer[HardThresholdingState]):
    """One step for ½‖Ax − y‖² subject to ‖x‖₀ ≤ k.

    ```text
    g = Aᴴ(y − Ax)
    x = the k largest entries of x + t·g
    ```

    A step that would raise the misfit is not taken, and the next iteration tries half of it.

    Args:
        sparsity: k. ``None`` stands for m/4, which has to be a bound on the true number.
        step: t, in units of 1/c² for the mean squared column norm c², or of the normalised step.
        normalise: Take the step that is best on the present support S, ‖g_S‖²/‖A·g_S‖².
        weights: Entries are ranked by their size over their weight.
        nonnegative: Keep x ≥ 0.
        learn: ``step``.
    """

    max_iter = 3000
    tolerances = (1e-5, 1e-9)
    data_loss = "squared"

    def __init__(
        self,
        sparsity: Option,
        *,
        step: float = 1.0,
        normalise: bool = False,
        weights: Weights = None,
        nonnegative: bool = False,
        learn: Learn = False,
    ) -> None:
        super().__init__(sparsity=sparsity)
        self.penalty, self.normalise = L0(weights=weights, nonnegative=nonnegative), check_flag("normalise", normalise)
        self.step = Bounded(step, name="step")
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> HardThresholdingState:
        sparsity, ones = sparsity_column(self.given, A, y), column(1.0, y)
        if x0 is None:  # the best multiple of the largest correlations, so that there is a support to normalise on
            x = self._largest(A.adjoint(y), sparsity, A)
            x = x * _best_step(x, A)
        else:
            x = self._largest(x0, sparsity, A)
        return HardThresholdingState(x, y - A(x), y, sparsity, ones, ones)

    def forward(self, state: HardThresholdingState, A: Operator) -> HardThresholdingState:
        gradient = A.adjoint(state.misfit)
        step = _best_step(gradient * state.x.detach().abs().sign(), A) if self.normalise else _unit_step(A)
        x = self._largest(state.x + self.step(state.damping) * state.damping * step * gradient, state.sparsity, A)
        misfit = state.y - A(x)
        with torch.no_grad():
            # The difference of the two squared misfits, expanded so that it is not lost in their rounding.
            taken = norm(misfit - state.misfit).square() <= 2 * dot(gradient, x - state.x)
            change = relative(x - state.x, x) / state.damping
            recovered = torch.ones_like(change) if self.normalise else (_REGROWTH * state.damping).clamp(max=1)
        return state._replace(
            x=torch.where(taken, x, state.x),
            misfit=torch.where(taken, misfit, state.misfit),
            damping=torch.where(taken, recovered, (state.damping / 2).clamp(min=_LEAST_DAMPING)),
            change=change,
        )

    def residual(self, before: HardThresholdingState, after: HardThresholdingState, A: Operator) -> Tensor:
        return after.change[:, 0]

    def _largest(self, v: Tensor, sparsity: Tensor, A: Operator) -> Tensor:
        most = self.given.most_sparsity or default_sparsity(A)
        if isinstance(self.penalty, Group):  # a group that does not fit whole stays out
            first_out = kth_level(self.penalty, v.detach(), sparsity + 1, most + 1)
            return self.penalty.feasible(v) * (self.penalty.levels(v.detach()) > first_out)
        levels = self.penalty.levels(v.detach())
        if self.penalty.weights is not None:  # free entries tie with the highest
            levels = levels.masked_fill(self.penalty._weighted(1.0, v) == 0, torch.inf)
        places = levels.topk(min(most, v.shape[-1])).indices
        kept = torch.arange(places.shape[-1], device=v.device) < sparsity
        return torch.zeros_like(v).scatter(-1, places, self.penalty.feasible(v).gather(-1, places) * kept)


class PublishedHardThresholding(HardThresholding):
    """IHT or normalised IHT from x = 0. As in their authors' program, they stop when ‖y − Ax‖² stops falling.

    IHT takes unit steps on an A that is scaled to norm 1, so here ``step`` is in units of 1/‖A‖². Normalised IHT halves
    a step that changes the support and exceeds 0.99·‖Δx‖²/‖AΔx‖², and each halving counts as an iteration.
    """

    check_every = 1
    tolerances = (1e-16, 1e-16)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> HardThresholdingState:
        return super().start(A, y, y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0)

    def forward(self, state: HardThresholdingState, A: Operator) -> HardThresholdingState:
        gradient = A.adjoint(state.misfit)
        if not self.normalise:
            step = self.step(state.damping) / nonzero(A.norm()).square()
            x = self._largest(state.x + step * gradient, state.sparsity, A)
            return state._replace(x=x, misfit=state.y - A(x))
        support = state.x.where(state.x.any(-1, keepdim=True), self._largest(gradient, state.sparsity, A)) != 0
        step = self.step(state.damping) * state.damping * _best_step(gradient * support, A)
        x = self._largest(state.x + step * gradient, state.sparsity, A)
        misfit = state.y - A(x)
        short = step * norm(misfit - state.misfit).square() <= _STEP_MARGIN * norm(x - state.x).square()
        taken = short | ((x != 0) == support).all(-1, keepdim=True)
        damping = (state.damping / 2).masked_fill(taken, 1)
        return state._replace(x=x.where(taken, state.x), misfit=misfit.where(taken, state.misfit), damping=damping)

    def residual(self, before: HardThresholdingState, after: HardThresholdingState, A: Operator) -> Tensor:
        """The fall of ‖y − Ax‖² over ‖y‖². A rise beyond rounding, or a step that was refused, is no convergence."""
        fall = (norm(before.misfit).square() - norm(after.misfit).square()) / nonzero(norm(after.y)).square()
        return (fall.relu() + (-fall - 100 * eps(fall)).relu()).masked_fill(after.damping < 1, 1)[:, 0]


def _unit_step(A: Operator) -> Tensor:
    return 1 / nonzero(A.column_energy())


def _best_step(gradient: Tensor, A: Operator) -> Tensor:
    """The step along part of the gradient that lowers the misfit most, or 1/c² if that part is zero."""
    image = norm(A(gradient / nonzero(norm(gradient))))
    return torch.where(image > 0, nonzero(image) ** -2, _unit_step(A))


class _Thresholding(Recipe):
    """Without a sparsity, a coarse grid looks for it, and unless published, a fine one goes on."""

    objective = "½‖Ax − y‖² subject to ‖x‖₀ ≤ k"
    honours = published_lacks = SHRINKAGE_TERMS

    sparsity: Option = None

    def thresholding(self, solve: Solve, from_bpdn: bool, **options: Any) -> BaseSolver:
        kind, options = (
            PublishedHardThresholding if self.published else HardThresholding,
            options | self.terms.of_penalty,
        )
        method: BaseSolver = solve(kind(1 if self.sparsity is None else self.sparsity, **options))
        if self.sparsity is None and self.published:
            method = Grid(method, "sparsity", _sparsities)
        elif self.sparsity is None:
            coarse = Grid(solve.stage(kind(1, **options), tol=1e-5, max_iter=200), "sparsity", _sparsities)
            method = WarmStart(coarse, Grid(method, "sparsity", _FINE_GRID, relative=True), _found_sparsity)
        return after_bpdn(solve, method, from_bpdn, **self.terms.of_penalty)


def _sparsities(A: Operator, y: Tensor) -> Tensor:
    m, n = single_of(A)[0].shape
    most = max(1, min(m // 2, n))
    return torch.tensor(sorted({max(1, round(most / _COARSE_RATIO**power)) for power in range(16)}), device=y.device)


def _found_sparsity(result: Result) -> dict[str, Tensor]:
    return {"sparsity": result.info["sparsity"][:, None]}


_DEPARTURES = (
    "It starts from the best multiple of the largest correlations and not from zero, and stops on the change of x.",
    "Without a sparsity, a fine grid goes on from the best answer of a coarse one.",
)


@register("iht")
class IHTRecipe(_Thresholding):
    summary = "Iterative hard thresholding"
    citation = Paper(
        "Blumensath, Thomas and Davies, Mike E.",
        "Iterative Hard Thresholding for Compressed Sensing",
        "Applied and Computational Harmonic Analysis",
        2009,
    )
    departures = (
        "The step is 1.5/c², for the mean squared column norm c², and is halved if it would raise the misfit, where "
        "the published form has 1/‖A‖², which is too short to leave a wrong support.",
        *_DEPARTURES,
    )
    network_options = "tied learn sparsity terms published"

    step: float = default(1.5, published=1.0)  # above 1/c², since a step that fails is halved
    from_bpdn: bool = False
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        return self.thresholding(solve, self.from_bpdn, step=self.step)

    def layer(self, index: int, depth: int) -> Layer[Any]:
        if self.published:
            return PublishedHardThresholding(self.sparsity)
        return FirmThresholding(self.sparsity, **self.terms.of_penalty)


@register("niht")
class NIHTRecipe(_Thresholding):
    summary = "Iterative hard thresholding with the step that is best on the support"
    citation = Paper(
        "Blumensath, Thomas and Davies, Mike E.",
        "Normalized Iterative Hard Thresholding: Guaranteed Stability and Performance",
        "IEEE Journal of Selected Topics in Signal Processing",
        2010,
    )
    departures = (
        "A step is halved only if it would raise the misfit, where the paper tests a sufficient condition for that, "
        "so longer steps pass.",
        *_DEPARTURES,
    )

    from_bpdn: bool = False
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        return self.thresholding(solve, self.from_bpdn, normalise=True)
