"""The solvers and networks ``admm-mcp``, ``l0-admm``, ``admm-scad`` and ``admm-lq``, which differ in their penalty."""

import functools
import math
from typing import Any, cast

from torch import Tensor

from torchcs.algorithms.admm_mcp import published as paper
from torchcs.algorithms.admm_mcp.descent import FoldedSolver
from torchcs.algorithms.admm_mcp.layer import ADMM
from torchcs.algorithms.admm_mcp.quick import NoiseLevel, Search, Settling
from torchcs.algorithms.admm_mcp.rules import Annealed, Continuation, Tracking
from torchcs.algorithms.admm_mcp.straight_through import StraightThroughL0, learns_threshold
from torchcs.algorithms.convex.lasso import LassoRecipe
from torchcs.algorithms.convex.matched_admm import MatchedADMM
from torchcs.base.checks import check_choice, check_number
from torchcs.base.numerics import as_real, logspace, nonzero, peak
from torchcs.base.schedules import falling
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.compiled.backend import Backend, use_kernel
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve, default
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.problem.standard_form import Centred
from torchcs.core.problem.weights import penalty_of, typical_weight
from torchcs.core.result import Result
from torchcs.operators import Operator
from torchcs.penalties import L0, L1, MCP, SCAD, Lq, Penalty
from torchcs.penalties.group import noise_gain
from torchcs.strategies.fallback import Fallback, convincing, shortened
from torchcs.strategies.grid import Grid
from torchcs.strategies.scores import extended_bic, sparsest
from torchcs.strategies.warm_start import OptionalStart, WarmStart
from torchcs.strategies.working_set import WorkingSet

ADMM_MCP = Paper(
    "Wang, Hao and Shi, Zhanglei and Leung, Chi-Sing and So, Hing Cheung",
    "ADMM-MCP Framework for Sparse Recovery with Global Convergence",
    "arXiv:1805.00681",
    2018,
)
_SCAD = Paper(
    "Fan, Jianqing and Li, Runze",
    "Variable Selection via Nonconcave Penalized Likelihood and its Oracle Properties",
    "Journal of the American Statistical Association",
    2001,
)
_LQ = Paper(
    "Li, Guoyin and Pong, Ting Kei",
    "Global Convergence of Splitting Methods for Nonconvex Composite Optimization",
    "SIAM Journal on Optimization",
    2015,
)

_DEPARTURES = (
    "The data term has a factor ½ and ρ follows the column norms of A, so the options mean the same in any units.",
    "With `sparsity`, the steps are over-relaxed by 1.4, which finds the support from fewer measurements.",
    "With `sparsity`, ρ grows by 10% in each iteration that changes u by under 20%, so the answer settles in noise; on "
    "an ill-conditioned A that can freeze a wrong support.",
    "With `lam`, the weight falls to λ by 10% in each iteration, and then ρ grows, which avoids the poor local "
    "minima near zero.",
    "With no option, a quick pass comes first, whose firm threshold follows the error and then the noise, and only the "
    "signals that it leaves in doubt get the grid.",
    "The grid of thresholds follows the size of y and is judged by the extended BIC, because the sparsest "
    "answer is often one whose threshold was too high.",
    "The grid's answer is finished with six sparsities around the one found, because entries near a fixed threshold "
    "flicker.",
)
_RELAXED_PROX = "With `lam`, the steps are over-relaxed by 1.5, which saves a few iterations."
_LASSO_START = "With `lam`, it starts from a rough Lasso answer, which saves iterations on easy problems."
_ANNEALING = (
    "With `sparsity`, ρ otherwise grows by 2% in each iteration, since the shrinkage's jump is unstable at first."
)

_SCORES = {"ebic": extended_bic, "sparsest": sparsest}

# Round choices; docs/measurements/admm-forms.md has the problems on which they were checked.
_SPARSITY_RELAXATION, _PROX_RELAXATION = 1.4, 1.5  # longer steps find more supports, and much longer ones never settle
_RELAXED_GAMMA = 2.0  # the paper's 1.5 is too sharp to be over-relaxed
_RECOUNTS = (0.85, 1.0, 1.1, 1.2, 1.35, 1.5)  # entries near a fixed threshold flicker, so its count is only rough
_SEARCH, _SHORT_SEARCH = 25, 12  # iterations; with a known sparsity the next run goes on searching
_PRUNING, _FINISH = 200, 100  # a support that needs more is ill-conditioned, and so may well be wrong

# Where training starts, checked on 250×500 Gaussian matrices at 40 dB.
_FIRST_FLOOR, _LAST_FLOOR, _KEEP = math.exp(-2), math.exp(-6), 0.88
_TRACKING = {MCP: 1.65, SCAD: 2.0, Lq: 3.2, StraightThroughL0: 3.5}  # a sharper shrinkage needs a higher θ


class _NonconvexADMM(Recipe):
    """ADMM with the rule that the options give. With none, a quick pass, and a grid for the signals left in doubt."""

    honours = published_lacks = SHRINKAGE_TERMS
    select, backend = "ebic", cast(Backend, "auto")  # no annotations, which would make them options of every relative

    lam: Option = None
    threshold: Option = None
    sparsity: Option = None
    rho: Option = None
    published: bool = False

    def penalty(self, learns_threshold: bool) -> Penalty:
        raise NotImplementedError

    @property
    def rule(self) -> dict[str, Any]:
        """Whichever of ``lam``, ``threshold`` and ``sparsity`` was given."""
        return {name: value for name in ("lam", "threshold", "sparsity") if (value := getattr(self, name)) is not None}

    def solver(self, solve: Solve) -> BaseSolver:
        check_choice("select", self.select, _SCORES)
        penalty = self.penalty(learns_threshold(solve.learn))
        if self.published:
            use_kernel(self.backend, {"published=True asks for ADMM": True})
            plain = solve(paper.PublishedADMM(penalty, rho=self.rho, **self.rule))
            return plain if self.rule else Grid(plain, "threshold", paper.THRESHOLDS, paper.sparsest_of_grid)
        if self.lam is not None and isinstance(penalty, MCP | SCAD):
            return self.with_lam(solve, penalty)
        use_kernel(self.backend, {"it serves only the points of a path": True})
        if self.rule:
            careful = _with_rule(solve, penalty, self.rho, self.lam, self.threshold, self.sparsity)
        else:
            careful = _by_grid(solve, penalty, self.rho, self.select)
        if self.rho is not None or solve.learn:
            return careful
        fallback = functools.partial(Fallback, verdict=convincing, score=extended_bic, max_iter=solve.max_iter)
        if not self.rule and self.select == "ebic":
            return fallback(_quick(solve, penalty), careful)
        if self.sparsity is not None and isinstance(penalty, MCP):
            quick = WarmStart(_search(solve, penalty, _SHORT_SEARCH), _settling(solve, penalty, self.sparsity))
            return fallback(quick, careful, _has_spectrum_and_no_start)
        return careful

    def with_lam(self, solve: Solve, penalty: MCP | SCAD) -> BaseSolver:
        """MCP starts from a rough Lasso, which would lead L0 and Lq to worse minima."""
        kind = functools.partial(FoldedSolver, backend=self.backend)
        if isinstance(penalty, SCAD):  # the bare layer, which programs written for version 0.1 may rely on
            solver = solve(ADMM(penalty, rho=self.rho, **self.rule), kind=kind)
        else:
            layer = ADMM(penalty, rho=self.rho, relaxation=_PROX_RELAXATION, rule=self.continuation(), **self.rule)
            lasso = solve.stage(MatchedADMM(L1(**self.terms.of_penalty), lam=self.lam), tol=3e-2, max_iter=30)
            solver = OptionalStart(lasso, solve(layer, kind=kind), _has_spectrum_and_no_start)
        if solve.grad or solve.learn:
            return solver
        return WorkingSet(
            solver,
            LassoRecipe(lam=self.lam, **self.terms.given).solver(
                Solve(max_iter=solve.max_iter, check_finite=solve.check_finite)
            ),
        )

    def continuation(self) -> Continuation | None:
        """The rule for ``lam``, where it is not the one that the layer would choose."""
        return None

    def layer(self, index: int, depth: int) -> ADMM | paper.PublishedADMM:
        """With no rule, the threshold follows the error that is left."""
        penalty = self.penalty(learns_threshold=True)
        if self.published:
            return paper.PublishedADMM(penalty, rho=self.rho, **self.rule)
        if self.rule:
            return ADMM(penalty, rho=self.rho, rule=None if self.lam is None else self.continuation(), **self.rule)
        floor = falling(_FIRST_FLOOR, _LAST_FLOOR, index, depth)
        return ADMM(penalty, rho=self.rho, rule=Tracking(floor, _TRACKING[type(penalty)], _KEEP))


def _quick(solve: Solve, penalty: Penalty) -> BaseSolver:
    """The firm threshold finds the support for every penalty. Any but the paper's MCP finishes with its size."""
    search, prune = _search(solve, penalty, _SEARCH), ADMM(_firm(penalty, paper.GAMMA), rule=NoiseLevel())
    if isinstance(penalty, MCP) and penalty.gamma.value == paper.GAMMA:
        return WarmStart(search, shortened(solve, _PRUNING)(prune))
    support = WarmStart(search, solve.stage(prune, max_iter=_PRUNING))
    return WarmStart(support, _settling(solve, penalty, 1), _found_sparsity)


def _search(solve: Solve, penalty: Penalty, length: int) -> BaseSolver:
    return solve.stage(ADMM(_firm(penalty, _RELAXED_GAMMA), rule=Search()), tol=1e-4, max_iter=length)


def _settling(solve: Solve, penalty: Penalty, sparsity: Option) -> BaseSolver:
    return shortened(solve, _FINISH)(ADMM(penalty, sparsity=sparsity, rule=Settling()))


def _firm(penalty: Penalty, gamma: float) -> MCP:
    return MCP(gamma, weights=penalty.weights, nonnegative=penalty.nonnegative)


def _by_grid(solve: Solve, penalty: Penalty, rho: Option, select: str) -> BaseSolver:
    """A grid of thresholds finds the sparsity, whose rule then finishes."""
    trials = solve.stage(ADMM(penalty, threshold=1.0, rho=rho), tol=1e-4, max_iter=150)
    grid = _ThresholdGrid(trials, "threshold", _thresholds, _SCORES[select])
    finish: BaseSolver = solve(ADMM(penalty, sparsity=1, rho=rho))
    if select == "ebic":
        finish = Grid(finish, "sparsity", _RECOUNTS, relative=True)
    return WarmStart(grid, finish, _found_sparsity)


def _with_rule(
    solve: Solve, penalty: Penalty, rho: Option, lam: Option, threshold: Option, sparsity: Option
) -> BaseSolver:
    relaxation = _SPARSITY_RELAXATION if sparsity is not None else _PROX_RELAXATION if lam is not None else None
    rule = Annealed() if sparsity is not None and isinstance(penalty, L0 | Lq) else None
    return solve(
        ADMM(penalty, lam=lam, threshold=threshold, sparsity=sparsity, rho=rho, relaxation=relaxation, rule=rule)
    )


def _has_spectrum_and_no_start(batch: Batch) -> bool:
    return batch.A.solves_exactly and batch.x0 is None and not batch.on_path and "rho" not in batch.options


class _ThresholdGrid(Grid):
    """A grid whose values are the thresholds of a coefficient of typical weight."""

    def _values(self, centred: Centred) -> Tensor:
        values = super()._values(centred)
        return noise_gain(penalty_of(self.solver)) * values / as_real(typical_weight(centred.penalty), values)


def _thresholds(A: Operator, y: Tensor) -> Tensor:
    """The paper's grid, in units of half the largest entry that Aᴴy suggests."""
    scale = peak(A.adjoint(y)) / (2 * nonzero(A.column_energy()))
    return scale * logspace(-2, -0.1, len(paper.THRESHOLDS), scale)


def _found_sparsity(result: Result) -> dict[str, Tensor]:
    return {"sparsity": result.info["sparsity"].clamp(min=1)[:, None]}


@register("admm-mcp")
class ADMMMCPRecipe(_NonconvexADMM):
    summary = "ADMM with the minimax concave penalty"
    objective = "½‖Ax − y‖² + MCP_λ(x) with lam; otherwise a fixed point of the firm threshold"
    citation = ADMM_MCP
    departures = (
        *_DEPARTURES,
        _RELAXED_PROX,
        _LASSO_START,
        "With `sparsity`, γ is 2, since 1.5 is too sharp to be over-relaxed.",
        "With `sparsity`, a short search and a larger ρ are tried first, which saves iterations on easy problems.",
    )
    network_options = "tied learn lam threshold sparsity rho gamma terms published"

    gamma: float | None = default(None, network=2.0, published=paper.GAMMA)
    select: str = "ebic"
    backend: Backend = "auto"

    def penalty(self, learns_threshold: bool) -> Penalty:
        usual = paper.GAMMA if self.sparsity is None or self.published else _RELAXED_GAMMA
        return MCP(usual if self.gamma is None or self._is_sharp else self.gamma, **self.terms.of_penalty)

    def continuation(self) -> Continuation:
        """The default γ is 1.5/c². One of at most 1, which suits long columns, is 1.5 in another unit."""
        return Continuation(None if self.gamma is None else paper.GAMMA / self.gamma if self._is_sharp else 1.0)

    @property
    def _is_sharp(self) -> bool:
        objective = self.lam is not None and self.gamma is not None and not self.published
        return objective and check_number("gamma", self.gamma, 0) <= 1


@register("l0-admm")
class L0ADMMRecipe(_NonconvexADMM):
    summary = "ADMM with the hard threshold"
    objective = "½‖Ax − y‖² + λ‖x‖₀ with lam; ½‖Ax − y‖² subject to ‖x‖₀ ≤ k with sparsity"
    citation = ADMM_MCP
    departures = (*_DEPARTURES, _RELAXED_PROX, _ANNEALING)
    network_options = "tied learn lam threshold sparsity rho terms published"

    def penalty(self, learns_threshold: bool) -> Penalty:
        return (StraightThroughL0 if learns_threshold else L0)(**self.terms.of_penalty)


@register("admm-scad")
class ADMMSCADRecipe(_NonconvexADMM):
    summary = "ADMM with the SCAD penalty"
    objective = "½‖Ax − y‖² + SCAD_λ(x) with lam; otherwise a fixed point of the SCAD threshold"
    citation = _SCAD
    departures = _DEPARTURES
    network_options = "tied learn lam threshold sparsity rho a terms published"

    a: float = 3.7
    backend: Backend = "auto"

    def penalty(self, learns_threshold: bool) -> Penalty:
        follows_units = "a" not in self.given and not self.for_network
        return SCAD(**self.terms.of_penalty) if follows_units else SCAD(self.a, **self.terms.of_penalty)


@register("admm-lq")
class ADMMLqRecipe(_NonconvexADMM):
    summary = "ADMM with the Lq penalty"
    objective = "½‖Ax − y‖² + λ·Σ|xᵢ|^q with lam; otherwise a fixed point of the Lq threshold"
    citation = _LQ
    departures = (*_DEPARTURES, _RELAXED_PROX, _ANNEALING)
    network_options = "tied learn lam threshold sparsity rho q terms published"

    q: float = 0.5

    def penalty(self, learns_threshold: bool) -> Penalty:
        return Lq(self.q, **self.terms.of_penalty)
