"""The solver and the network ``lca-admm``."""

import torch
from torch import Tensor

from torchcs.algorithms.lca_admm.layer import LCAADMM
from torchcs.algorithms.lca_admm.published import ETA, PublishedLCAADMM
from torchcs.algorithms.lca_admm.schedules import QuickSearch, Tracking
from torchcs.algorithms.parts import any_like_random, like_random
from torchcs.base.schedules import falling
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve, default
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.strategies.fallback import Fallback, beyond_luck, shortened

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
    "For p = 0, a quick pass comes first, in which θ falls up to three times as fast and along a shorter path. Only "
    "a signal that it leaves in doubt follows the slow one.",
    "For p < 1, ρ rises as θ falls, which keeps the ridge step from slowing down.",
    "For p = 1, the threshold has a dual variable too, so the answer minimises the stated objective.",
    "The sigmoid takes η(|u|/θ − 1) in place of η(|u| − θ), and λ, ρ and the tolerance follow the data, so the "
    "answer does not depend on the units of A and y.",
    "The estimate is taken after the threshold, which gives it exact zeros.",
    "Nesterov's step is an option, and restarts when the steps stop shrinking, since unchecked it need not converge.",
)

_SCHEDULE = ("lam", "threshold", "rho", "cooling")
_QUICK_ITERATIONS = 200  # about twice what double precision needs on a Gaussian matrix
_QUICK_COOLING, _QUICK_COOLING_TO_NOISE = 0.85, 0.9  # a path that ends at a known noise level has less time to catch up
_DENSEST = 0.4  # as a share of m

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
    cooling: float = 0.95
    nesterov: bool = False
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        if self.published:
            return solve(PublishedLCAADMM(self.p, **self.options("lam", "rho", "eta")))
        options = self.options("noise_std", "eta", "nesterov", *_SCHEDULE)
        careful = solve(LCAADMM(self.p, **options, **self.terms.of_penalty))
        given = self.nesterov or any(self.given.get(name) is not None for name in _SCHEDULE)
        if given or solve.learn or self.p != 0 or self.eta != ETA:
            return careful
        schedule = QuickSearch(_QUICK_COOLING if self.noise_std is None else _QUICK_COOLING_TO_NOISE)
        quick = shortened(solve, _QUICK_ITERATIONS)(
            LCAADMM(noise_std=self.noise_std, schedule=schedule, **self.terms.of_penalty)
        )
        return Fallback(quick, careful, any_like_random, verdict=_stands, max_iter=solve.max_iter)

    def layer(self, index: int, depth: int) -> LCAADMM | PublishedLCAADMM:
        if self.published:
            return PublishedLCAADMM(self.p, eta=self.eta)
        tracking = _HARD_TRACKING + self.p * (_SOFT_TRACKING - _HARD_TRACKING)
        schedule = Tracking(falling(_FIRST_FLOOR, _LAST_FLOOR, index, depth), tracking)
        gains = {"keep": _KEEP, "rho": _RHO_GAIN}
        return LCAADMM(self.p, eta=self.eta, gains=gains, schedule=schedule, **self.terms.of_penalty)


def _stands(batch: Batch, x: Tensor, *, group_size: float = 1.0) -> Tensor:
    """The quick pass's verdict. An answer near the end of its path may not be the best point of a longer one."""
    sparse = torch.count_nonzero(x, -1) <= _DENSEST * batch.A.shape[0]
    return sparse & like_random(batch.A) & beyond_luck(batch, x, group_size=group_size)
