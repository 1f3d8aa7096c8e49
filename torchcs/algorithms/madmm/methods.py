"""The solvers ``madmm`` and ``madmm-r`` and their network, for signals from a finite alphabet."""

import math
from typing import Any

from torchcs.algorithms.madmm.layer import MADMM
from torchcs.algorithms.madmm.published import TERNARY, OnAlphabet, PublishedMADMM
from torchcs.base.alphabets import Alphabet, check_alphabet
from torchcs.base.checks import check_flag
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import falling
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator
from torchcs.strategies.restarts import Restarts
from torchcs.strategies.rounding import Round

FOSSON = Paper(
    "Fosson, Sophie M.",
    "Non-convex Lasso-kind approach to compressed sensing for finite-valued signals",
    "arXiv:1811.03864",
    2018,
)
_OBJECTIVE = "½‖Ax − y‖² + λ·Σ(βᵢ|xᵢ| − ½xᵢ²) on the alphabet's hull, with βᵢ the least symbol ≥ |xᵢ|"
_DEPARTURES = (
    "The bounds β fall only once the signal has settled, and never to 0, because lowering them in every iteration "
    "locks in the first estimate, which is far too small.",
    "Only z is clipped, because clipping the ridge step does not give its constrained minimiser.",
    "λ and ρ follow the column norms of A, and ρ starts at 2λ and grows while x and z disagree, which takes fewer "
    "iterations and escapes more poor minima.",
    "A non-negative alphabet bounds z below by 0, which needs fewer measurements.",
    "With no alphabet, the amplitude d of {0, ±d} is estimated, where the published form takes d = 1.",
)
_RESTART_DEPARTURE = (
    "A signal is restarted unless its rounded answer explains y, because the paper's test, that the unrounded answer "
    "lies on the alphabet, is proved only for ternary signals without noise."
)


@register("madmm")
class MADMMRecipe(Recipe):
    summary = "ADMM for sparse signals from a finite alphabet"
    objective = _OBJECTIVE
    citation = FOSSON
    departures = _DEPARTURES
    network_options = "alphabet tied learn published"

    alphabet: Alphabet | None = None
    lam: Option = None
    rho: Option = None
    noise_std: Option = None
    rounded: bool = True
    published: bool = False

    def solver(self, solve: Solve) -> Round:
        alphabet = _alphabet(self.alphabet, self.published)
        unrounded = solve((PublishedMADMM if self.published else MADMM)(alphabet, lam=self.lam, rho=self.rho))
        return Round(unrounded, alphabet, noise_std=self.noise_std, check_only=not check_flag("rounded", self.rounded))

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        alphabet = _alphabet(self.alphabet, self.published)

        def layer(index: int) -> MADMM | PublishedMADMM:
            def ramp(first: float, last: float) -> Bounded:
                return Bounded(falling(first, last, index, depth))

            if self.published:
                return PublishedMADMM(alphabet)
            # Long dual steps come first. The values are from a random search on 50×100 ternary problems at 20 dB.
            step = MADMM(alphabet)
            step.lam_gain, step.threshold_gain, step.keep = ramp(0.9, 1.6), Bounded(0.85), Bounded(0.95)
            step.rho_gain, step.step = ramp(2.5 * step.levels, 1.4 * step.levels), ramp(1.5, 1.1)
            if alphabet is None:  # a few layers never settle, so β follows the largest entry all the time
                step.settled, step.margin, step.rho_gain = math.inf, ramp(1.25, 0.95), Bounded(4.0)
            return step

        return self.stack(layer, depth)


@register("madmm-r")
class MADMMRRecipe(Recipe):
    summary = "MADMM, restarted for signals that are not exact"
    objective = _OBJECTIVE
    citation = FOSSON
    departures = (*_DEPARTURES, _RESTART_DEPARTURE)

    alphabet: Alphabet | None = None
    lam: Option = None
    rho: Option = None
    noise_std: Option = None
    rounded: bool = True
    restarts: int = 20
    seed: int = 0
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        options = {name: value for name, value in self.given.items() if name not in ("restarts", "seed")}
        once = MADMMRecipe(**options).solver(solve)
        start = next(part for part in once.modules() if isinstance(part, MADMM | PublishedMADMM)).in_hull
        if not self.published:
            return Restarts(once, self.restarts, seed=self.seed, start=start, score=once.misfit)
        tested = OnAlphabet(once.solver, once.alphabet)
        best = Restarts(tested, self.restarts, seed=self.seed, start=start, score=tested.distance)
        return Round(best, once.alphabet, noise_std=self.noise_std, check_only=not self.rounded)


def _alphabet(alphabet: Alphabet | None, published: bool) -> Any:
    default = TERNARY if check_flag("published", published) else None
    return default if alphabet is None else check_alphabet(alphabet)
