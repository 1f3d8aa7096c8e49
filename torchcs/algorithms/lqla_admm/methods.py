"""``lqla-admm``: its solver, with the warm start and the search for μ, and its network."""

from torch import nn

from torchcs.algorithms.lqla_admm.layer import LqLAADMM, network_growth
from torchcs.algorithms.lqla_admm.published import PublishedLqLAADMM, PublishedYALL1
from torchcs.algorithms.lqla_admm.selection import given_mu, with_mu
from torchcs.algorithms.lqla_admm.yall1 import YALL1
from torchcs.base.checks import check_flag
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import falling
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.penalties import L1
from torchcs.penalties.names import choose_penalty
from torchcs.strategies.warm_start import WarmStart

_WARM_ITERATIONS = 100  # a round choice: the start needs only the largest entries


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
        "Five values of μ are tried and an information criterion chooses, where the paper chooses with the true x.",
        "The start is at most 100 iterations of our yall1, where the paper solves that problem, which saves time.",
        "Each iteration takes the steps for v and w before that for x, from v = Ax − y and not from zero.",
        "A signal stops only after ρ has stopped growing, and on residuals that are free of units, so that a large ρ "
        "cannot pass for convergence.",
    )
    honours = SHRINKAGE_TERMS
    network_options = "tied learn penalty q a gamma terms mu published"

    mu: Option | str = None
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

    def solver(self, solve: Solve) -> BaseSolver:
        chosen = choose_penalty(self.penalty, self.terms.of_penalty, {}, a=self.a, gamma=self.gamma, q=self.q)
        convex = getattr(chosen, "convex", False)
        kind = PublishedLqLAADMM if self.published else LqLAADMM
        layer = kind(
            chosen,
            mu=given_mu(self.mu),
            strength=self.strength,
            lam=self.lam,
            smoothing=self.smoothing,
            rho=self.rho,
            growth=self.growth,
        )
        main = with_mu(solve(layer), convex, self.mu, self.strength, self.noise_std, self.published)
        if not check_flag("warm_start", self.warm_start) or convex:
            return main
        if self.published:
            return WarmStart(solve.stage(PublishedYALL1(L1(**self.terms.of_penalty), None)), main)
        return WarmStart(solve.stage(YALL1(**self.terms.of_penalty), max_iter=_WARM_ITERATIONS), main)

    def layer(self, index: int, depth: int) -> LqLAADMM | PublishedLqLAADMM:
        chosen = choose_penalty(self.penalty, self.terms.of_penalty, {}, a=self.a, gamma=self.gamma, q=self.q)
        if self.published:
            return PublishedLqLAADMM(chosen, mu=self.mu)
        step = LqLAADMM(chosen, mu=self.mu, growth=network_growth(depth))
        # These are only where training starts.
        step.mu_gain, step.step = Bounded(1.4 if self.mu is None else 1.0), Bounded(1.5)
        step.smoothing_gain = Bounded(falling(8.0, 0.3, index, depth))
        return step
