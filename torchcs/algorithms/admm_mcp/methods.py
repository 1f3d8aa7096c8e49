"""The solvers and networks ``admm-mcp``, ``l0-admm``, ``admm-scad`` and ``admm-lq``, which differ in their penalty."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcs.algorithms.admm_mcp import published as paper
from torchcs.algorithms.admm_mcp.layer import ADMM
from torchcs.algorithms.admm_mcp.quick import NoiseLevel, Search, Settling
from torchcs.algorithms.admm_mcp.rules import Annealed, Tracking
from torchcs.algorithms.admm_mcp.straight_through import StraightThroughL0, learns_threshold
from torchcs.algorithms.convex.matched_admm import MatchedADMM
from torchcs.algorithms.parts import Default, check_unused, or_published
from torchcs.base.checks import check_choice, check_flag
from torchcs.base.numerics import as_real, logspace, nonzero, peak
from torchcs.base.parameters import Learn
from torchcs.base.schedules import falling
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.networks import stack
from torchcs.core.options import Option
from torchcs.core.papers import Paper
from torchcs.core.registry import Solve, network, solver
from torchcs.core.result import Result
from torchcs.core.standard_form import Centred
from torchcs.core.unrolled import Unrolled
from torchcs.core.weights import typical_weight
from torchcs.operators import Operator
from torchcs.penalties import L0, L1, MCP, SCAD, Lq, Penalty
from torchcs.penalties.base import Weights
from torchcs.strategies.fallback import Fallback, convincing, shortened
from torchcs.strategies.grid import Grid
from torchcs.strategies.scores import extended_bic, sparsest
from torchcs.strategies.warm_start import OptionalStart, WarmStart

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
_FINISH = 100  # a support that needs more is ill-conditioned, and so may well be wrong

# Where training starts, checked on 250×500 Gaussian matrices at 40 dB.
_FIRST_FLOOR, _LAST_FLOOR, _KEEP = math.exp(-2), math.exp(-6), 0.88
_TRACKING = {MCP: 1.65, SCAD: 2.0, Lq: 3.2, StraightThroughL0: 3.5}  # a sharper shrinkage needs a higher θ
_NETWORK_GAMMA = Default(2.0)


def nonconvex_admm(
    solve: Solve, penalty: Penalty, rho: Option, published: bool, select: str = "ebic", **rule: Any
) -> BaseSolver:
    """ADMM with the given rule, or else with a grid. A quick pass comes first, unless the user has a schedule."""
    check_choice("select", select, _SCORES)
    has_rule = any(value is not None for value in rule.values())
    if check_flag("published", published):
        check_unused(weights=penalty.weights, nonnegative=penalty.nonnegative)
        plain = solve(paper.PublishedADMM(penalty, rho=rho, **rule))
        return plain if has_rule else Grid(plain, "threshold", paper.THRESHOLDS, paper.sparsest_of_grid)
    careful = _with_rule(solve, penalty, rho, **rule) if has_rule else _by_grid(solve, penalty, rho, select)
    if rho is not None or solve.learn:
        return careful
    fallback = functools.partial(Fallback, verdict=convincing, score=extended_bic, max_iter=solve.max_iter)
    if not has_rule and select == "ebic":
        return fallback(_quick(solve, penalty), careful)
    if rule["sparsity"] is not None and isinstance(penalty, MCP):
        quick = WarmStart(_search(solve, penalty, _SHORT_SEARCH), _settling(solve, penalty, rule["sparsity"]))
        return fallback(quick, careful, _has_spectrum_and_no_start)
    return careful


def _quick(solve: Solve, penalty: Penalty) -> BaseSolver:
    """The firm threshold finds the support for every penalty. Any but the paper's MCP finishes with its size."""
    search, prune = _search(solve, penalty, _SEARCH), ADMM(_firm(penalty, paper.GAMMA), rule=NoiseLevel())
    if isinstance(penalty, MCP) and penalty.gamma.value == paper.GAMMA:
        return WarmStart(search, shortened(solve, _FINISH)(prune))
    support = WarmStart(search, solve.stage(prune, max_iter=_FINISH))
    return WarmStart(support, _settling(solve, penalty, 1), _found_sparsity)


def _search(solve: Solve, penalty: Penalty, length: int) -> BaseSolver:
    return solve.stage(ADMM(_firm(penalty, _RELAXED_GAMMA), rule=Search()), tol=1e-4, max_iter=length)


def _settling(solve: Solve, penalty: Penalty, sparsity: Option) -> BaseSolver:
    return shortened(solve, _FINISH)(ADMM(penalty, sparsity=sparsity, relaxation=_SPARSITY_RELAXATION, rule=Settling()))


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
    # With lam, admm-scad is the bare layer, which programs written for version 0.1 may rely on.
    relaxed = lam is not None and not isinstance(penalty, SCAD)
    relaxation = _SPARSITY_RELAXATION if sparsity is not None else _PROX_RELAXATION if relaxed else None
    rule = Annealed() if sparsity is not None and isinstance(penalty, L0 | Lq) else None
    layer = ADMM(penalty, lam=lam, threshold=threshold, sparsity=sparsity, rho=rho, relaxation=relaxation, rule=rule)
    # The Lasso's answer leads L0 and Lq to worse minima.
    if lam is None or not isinstance(penalty, MCP):
        return solve(layer)
    lasso = MatchedADMM(L1(weights=penalty.weights, nonnegative=penalty.nonnegative), lam=lam)
    return OptionalStart(solve.stage(lasso, tol=3e-2, max_iter=30), solve(layer), _has_spectrum_and_no_start)


def _has_spectrum_and_no_start(batch: Batch) -> bool:
    return batch.A.solves_exactly and batch.x0 is None and "rho" not in batch.options


class _ThresholdGrid(Grid):
    """A grid whose values are the thresholds of a coefficient of typical weight."""

    def _values(self, centred: Centred) -> Tensor:
        values = super()._values(centred)
        return values / as_real(typical_weight(centred.penalty), values)


def _thresholds(A: Operator, y: Tensor) -> Tensor:
    """The paper's grid, in units of half the largest entry that Aᴴy suggests."""
    scale = peak(A.adjoint(y)) / (2 * nonzero(A.column_energy()))
    return scale * logspace(-2, -0.1, len(paper.THRESHOLDS), scale)


def _found_sparsity(result: Result) -> dict[str, Tensor]:
    return {"sparsity": torch.count_nonzero(result.x, -1).clamp(min=1)[:, None]}


def _layers(
    penalty: Callable[[], Penalty], depth: int, rho: Option, published: bool, **rule: Any
) -> Callable[[int], Any]:
    """A network's layers. With no rule, the threshold follows the error that is left."""

    def layer(index: int) -> ADMM | paper.PublishedADMM:
        part = penalty()
        if check_flag("published", published):
            check_unused(weights=part.weights, nonnegative=part.nonnegative)
            return paper.PublishedADMM(part, rho=rho, **rule)
        if any(value is not None for value in rule.values()):
            return ADMM(part, rho=rho, **rule)
        floor = falling(_FIRST_FLOOR, _LAST_FLOOR, index, depth)
        return ADMM(part, rho=rho, rule=Tracking(floor, _TRACKING[type(part)], _KEEP))

    return layer


@solver(
    "admm-mcp",
    "ADMM with the minimax concave penalty",
    objective="½‖Ax − y‖² + MCP_λ(x) with lam; otherwise a fixed point of the firm threshold",
    citation=ADMM_MCP,
    departures=(
        *_DEPARTURES,
        _RELAXED_PROX,
        _LASSO_START,
        "With `sparsity`, γ is 2, since 1.5 is too sharp to be over-relaxed.",
        "With `sparsity`, a short search and a larger ρ are tried first, which saves iterations on easy problems.",
    ),
)
def admm_mcp(
    solve: Solve,
    *,
    lam: Option = None,
    threshold: Option = None,
    sparsity: Option = None,
    rho: Option = None,
    gamma: float | None = None,
    select: str = "ebic",
    weights: Weights = None,
    nonnegative: bool = False,
    published: bool = False,
) -> BaseSolver:
    if gamma is None:
        gamma = paper.GAMMA if sparsity is None or published else _RELAXED_GAMMA
    penalty = MCP(gamma, weights=weights, nonnegative=nonnegative)
    return nonconvex_admm(solve, penalty, rho, published, select, lam=lam, threshold=threshold, sparsity=sparsity)


@network("admm-mcp")
def admm_mcp_network(
    depth: int,
    A: Operator | None,
    *,
    tied: bool = False,
    learn: Learn = True,
    lam: Option = None,
    threshold: Option = None,
    sparsity: Option = None,
    rho: Option = None,
    gamma: float = _NETWORK_GAMMA,
    weights: Weights = None,
    nonnegative: bool = False,
    published: bool = False,
) -> Unrolled:
    gamma = or_published(gamma, paper.GAMMA) if published else gamma
    penalty = functools.partial(MCP, gamma, weights=weights, nonnegative=nonnegative)
    layer = _layers(penalty, depth, rho, published, lam=lam, threshold=threshold, sparsity=sparsity)
    return stack(layer, depth, tied, learn)


@solver(
    "l0-admm",
    "ADMM with the hard threshold",
    objective="½‖Ax − y‖² + λ‖x‖₀ with lam; ½‖Ax − y‖² subject to ‖x‖₀ ≤ k with sparsity",
    citation=ADMM_MCP,
    departures=(*_DEPARTURES, _RELAXED_PROX, _ANNEALING),
)
def l0_admm(
    solve: Solve,
    *,
    lam: Option = None,
    threshold: Option = None,
    sparsity: Option = None,
    rho: Option = None,
    weights: Weights = None,
    nonnegative: bool = False,
    published: bool = False,
) -> BaseSolver:
    penalty = (StraightThroughL0 if learns_threshold(solve.learn) else L0)(weights=weights, nonnegative=nonnegative)
    return nonconvex_admm(solve, penalty, rho, published, lam=lam, threshold=threshold, sparsity=sparsity)


@network("l0-admm")
def l0_admm_network(
    depth: int,
    A: Operator | None,
    *,
    tied: bool = False,
    learn: Learn = True,
    lam: Option = None,
    threshold: Option = None,
    sparsity: Option = None,
    rho: Option = None,
    weights: Weights = None,
    nonnegative: bool = False,
    published: bool = False,
) -> Unrolled:
    penalty = functools.partial(StraightThroughL0, weights=weights, nonnegative=nonnegative)
    layer = _layers(penalty, depth, rho, published, lam=lam, threshold=threshold, sparsity=sparsity)
    return stack(layer, depth, tied, learn)


@solver(
    "admm-scad",
    "ADMM with the SCAD penalty",
    objective="½‖Ax − y‖² + SCAD_λ(x) with lam; otherwise a fixed point of the SCAD threshold",
    citation=_SCAD,
    departures=_DEPARTURES,
)
def admm_scad(
    solve: Solve,
    *,
    lam: Option = None,
    threshold: Option = None,
    sparsity: Option = None,
    rho: Option = None,
    a: float = 3.7,
    weights: Weights = None,
    nonnegative: bool = False,
    published: bool = False,
) -> BaseSolver:
    penalty = SCAD(a, weights=weights, nonnegative=nonnegative)
    return nonconvex_admm(solve, penalty, rho, published, lam=lam, threshold=threshold, sparsity=sparsity)


@network("admm-scad")
def admm_scad_network(
    depth: int,
    A: Operator | None,
    *,
    tied: bool = False,
    learn: Learn = True,
    lam: Option = None,
    threshold: Option = None,
    sparsity: Option = None,
    rho: Option = None,
    a: float = 3.7,
    weights: Weights = None,
    nonnegative: bool = False,
    published: bool = False,
) -> Unrolled:
    penalty = functools.partial(SCAD, a, weights=weights, nonnegative=nonnegative)
    layer = _layers(penalty, depth, rho, published, lam=lam, threshold=threshold, sparsity=sparsity)
    return stack(layer, depth, tied, learn)


@solver(
    "admm-lq",
    "ADMM with the Lq penalty",
    objective="½‖Ax − y‖² + λ·Σ|xᵢ|^q with lam; otherwise a fixed point of the Lq threshold",
    citation=_LQ,
    departures=(*_DEPARTURES, _RELAXED_PROX, _ANNEALING),
)
def admm_lq(
    solve: Solve,
    *,
    lam: Option = None,
    threshold: Option = None,
    sparsity: Option = None,
    rho: Option = None,
    q: float = 0.5,
    weights: Weights = None,
    nonnegative: bool = False,
    published: bool = False,
) -> BaseSolver:
    penalty = Lq(q, weights=weights, nonnegative=nonnegative)
    return nonconvex_admm(solve, penalty, rho, published, lam=lam, threshold=threshold, sparsity=sparsity)


@network("admm-lq")
def admm_lq_network(
    depth: int,
    A: Operator | None,
    *,
    tied: bool = False,
    learn: Learn = True,
    lam: Option = None,
    threshold: Option = None,
    sparsity: Option = None,
    rho: Option = None,
    q: float = 0.5,
    weights: Weights = None,
    nonnegative: bool = False,
    published: bool = False,
) -> Unrolled:
    penalty = functools.partial(Lq, q, weights=weights, nonnegative=nonnegative)
    layer = _layers(penalty, depth, rho, published, lam=lam, threshold=threshold, sparsity=sparsity)
    return stack(layer, depth, tied, learn)
