"""The solver and the network ``lca-admm``."""

from typing import Any

from torchcs.algorithms.lca_admm.layer import LCAADMM
from torchcs.algorithms.lca_admm.published import ETA, PublishedLCAADMM
from torchcs.algorithms.lca_admm.schedules import Tracking
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import falling
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve, default
from torchcs.core.methods.registry import register
from torchcs.core.options import Option

LCA_ADMM = Paper(
    "Liu, Qi and Gu, Yuantao and So, Hing Cheung",
    "Smoothed sparse recovery via locally competitive algorithm and forward Euler discretization method",
    "Signal Processing",
    2019,
)
_DEPARTURES = (
    "The weight λ and the threshold θ are separate, and θ falls from above every entry, because the paper's fixed "
    "threshold of 1 removes every entry below 1.",
    "For p < 1, θ stops at the point of its path with the least description length, so no noise level is needed.",
    "For p < 1, ρ rises as θ falls, which keeps the ridge step from slowing down.",
    "For p = 1, the threshold has a dual variable too, so the answer minimises the stated objective.",
    "The sigmoid takes η(|u|/θ − 1) in place of η(|u| − θ), and λ, ρ and the tolerance follow the data, so the "
    "answer does not depend on the units of A and y.",
    "The estimate is taken after the threshold, which gives it exact zeros.",
    "Nesterov's step is an option, and restarts when the steps stop shrinking, since unchecked it need not converge.",
)

_COOLING = 0.95

# Where training starts: round choices, checked on the paper's 100×256 problem at σ = 0.05.
_FIRST_FLOOR, _LAST_FLOOR, _KEEP, _RHO_GAIN = 0.15, 0.005, 0.7, 2.0
_HARD_TRACKING, _SOFT_TRACKING = 3.5, 1.0  # a soft threshold's bias would pass for error that is left
_NETWORK_ETA = 6.0  # gentle enough for gradients to pass


@register("lca-admm")
class LCAADMMRecipe(Recipe):
    summary = "ADMM on the residual's norm, with the smooth threshold of LCA"
    objective = "λ‖x‖₁ + ‖Ax − y‖₂ with p=1; with p=0, the default, a fixed point of a falling hard threshold"
    citation = LCA_ADMM
    departures = _DEPARTURES
    honours = SHRINKAGE_TERMS
    published_lacks = ("cooling", "threshold", "noise_std", *SHRINKAGE_TERMS)
    network_options = "tied learn p eta terms published"

    p: float = 0.0
    lam: Option = None
    threshold: Option = None
    noise_std: Option = None
    rho: Option = None
    eta: float = default(ETA, network=_NETWORK_ETA, published=ETA)
    cooling: float = _COOLING
    nesterov: bool = False
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        options: dict[str, Any] = {"lam": self.lam, "rho": self.rho, "eta": self.eta}
        if self.published:
            return solve(PublishedLCAADMM(self.p, **options))
        options |= {"threshold": self.threshold, "noise_std": self.noise_std, **self.terms.of_penalty}
        return solve(LCAADMM(self.p, cooling=self.cooling, nesterov=self.nesterov, **options))

    def layer(self, index: int, depth: int) -> LCAADMM | PublishedLCAADMM:
        if self.published:
            return PublishedLCAADMM(self.p, eta=self.eta)
        step = LCAADMM(self.p, eta=self.eta, **self.terms.of_penalty)
        tracking = _HARD_TRACKING + self.p * (_SOFT_TRACKING - _HARD_TRACKING)
        step.schedule = Tracking(falling(_FIRST_FLOOR, _LAST_FLOOR, index, depth), tracking)
        step.keep, step.rho_gain = Bounded(_KEEP), Bounded(_RHO_GAIN)
        return step
