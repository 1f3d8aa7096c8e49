"""``lqla-admm``: its solver, with the warm start and the search for μ, and its network."""

from typing import Any

from torch import nn

from torchcs.algorithms.lqla_admm.layer import LqLAADMM, network_growth
from torchcs.algorithms.lqla_admm.published import PublishedLqLAADMM, PublishedYALL1
from torchcs.algorithms.lqla_admm.selection import given_mu, leaves_little_noise, with_mu
from torchcs.algorithms.lqla_admm.yall1 import YALL1
from torchcs.algorithms.parts import any_like_random
from torchcs.base.checks import check_flag
from torchcs.base.schedules import falling
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.penalties import L1
from torchcs.penalties.names import choose_penalty
from torchcs.strategies.fallback import Fallback, shortened
from torchcs.strategies.grid import Grid
from torchcs.strategies.warm_start import WarmStart

_WARM_ITERATIONS = 100  # a round choice: the start needs only the largest entries

# The quick pass. Where the noise is small the weakest μ is the best, so it lies just below those of the search.
_QUICK_STRENGTH, _QUICK_GROWTH, _QUICK_WARM_ITERATIONS = 0.72, 1.06, 40
_QUICK_ITERATIONS = 200  # ρ grows for 120, and an answer that fits no noise has settled by then
_SCHEDULE = ("mu", "strength", "noise_std", "lam", "smoothing", "rho", "growth")


@register("lqla-admm")
class LqLAADMMRecipe(Recipe):
    summary = "A non-convex penalty with an absolute-error loss, for noise with outliers"
    objective = "(1/μ)·Σ√(|Ax − y|ᵢ² + ε²) + Σ|xᵢ|^q, or another penalty"
    citation = Paper(
        "Wen, Fei and Pei, Ling and Yang, Yuan and Yu, Wenxian and Liu, Peilin",
        "Efficient and Robust Recovery of Sparse Signal and Image Using Generalized Nonconvex Regularization",
        "IEEE Transactions on Computational Imaging",
        2017,
    )
    departures = (
        "The step for v bounds the loss's curvature by 1/√(|v|² + ε²), where eq. 23 has 1/ε, which keeps the fixed "
        "points and lets v follow an outlier while ρ is small, but is not covered by the paper's proof of convergence.",
        "ε, μ and the first ρ follow the median of |y| and the norms of A, where the paper's constants suit only "
        "‖A‖ = ‖x‖ = 1, so the answer follows the units.",
        "A quick pass tries one small μ, with a ρ that grows three times as fast. Where it leaves doubt, five values "
        "are tried and an information criterion chooses, where the paper chooses with the true x.",
        "The start is at most 100 iterations of our yall1, where the paper solves that problem, which saves time.",
        "Each iteration takes the steps for v and w before that for x, from v = Ax − y and not from zero.",
        "A signal stops only after ρ has stopped growing, and on residuals that are free of units, so that a large ρ "
        "cannot pass for convergence.",
    )
    honours = SHRINKAGE_TERMS
    network_options = "tied learn penalty q a gamma terms mu published"

    mu: Any = None  # an `Option`, or for a solver "cv"
    strength: Option = None
    noise_std: Option = None
    penalty: str | nn.Module = "lq"
    q: float | None = None
    a: float | None = None
    gamma: float | None = None
    lam: Option = None
    smoothing: Option = None
    rho: Option = None
    growth: float = 1.02
    warm_start: bool = True
    published: bool = False

    def shrinkage(self) -> nn.Module:
        return choose_penalty(self.penalty, self.terms.of_penalty, {}, **self.options("a", "gamma", "q"))

    def solver(self, solve: Solve) -> BaseSolver:
        penalty, kind = self.shrinkage(), PublishedLqLAADMM if self.published else LqLAADMM
        layer = kind(penalty, mu=given_mu(self.mu), **self.options("strength", "lam", "smoothing", "rho", "growth"))
        convex = getattr(penalty, "convex", False)
        main = with_mu(solve(layer), convex, self.mu, self.strength, self.noise_std, self.published)
        if not check_flag("warm_start", self.warm_start) or convex:
            return main
        if self.published:
            return WarmStart(solve.stage(PublishedYALL1(L1(**self.terms.of_penalty), None)), main)
        careful = self.started(solve, main, _WARM_ITERATIONS)
        if solve.learn or self.penalty != "lq" or any(self.given.get(name) is not None for name in _SCHEDULE):
            return careful
        once = shortened(solve, _QUICK_ITERATIONS)(LqLAADMM(penalty, growth=_QUICK_GROWTH))
        quick = self.started(solve, Grid(once, "strength", [_QUICK_STRENGTH]), _QUICK_WARM_ITERATIONS)
        return Fallback(quick, careful, any_like_random, verdict=leaves_little_noise, max_iter=solve.max_iter)

    def started(self, solve: Solve, solver: BaseSolver, iterations: int) -> WarmStart:
        """The solver, after at most this many iterations of ``yall1``."""
        return WarmStart(solve.stage(YALL1(**self.terms.of_penalty), max_iter=iterations), solver)

    def layer(self, index: int, depth: int) -> LqLAADMM | PublishedLqLAADMM:
        if self.published:
            return PublishedLqLAADMM(self.shrinkage(), mu=self.mu)
        gains = {"mu": 1.4 if self.mu is None else 1.0, "step": 1.5, "smoothing": falling(8.0, 0.3, index, depth)}
        return LqLAADMM(self.shrinkage(), mu=self.mu, growth=network_growth(depth), gains=gains)
