"""The solvers ``madmm`` and ``madmm-r`` and their network, for signals from a finite alphabet."""

import functools
import math
from typing import Any

from torch import Tensor

from torchcs.algorithms.madmm.layer import MADMM, MADMMToRound
from torchcs.algorithms.madmm.published import TERNARY, OnAlphabet, PublishedMADMM
from torchcs.algorithms.parts import any_like_random
from torchcs.base.alphabets import Alphabet, check_alphabet, lattice, nearest
from torchcs.base.checks import check_flag
from torchcs.base.schedules import falling
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.strategies.fallback import Fallback, leaves_only_noise, shortened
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
    "A binary or ternary signal that is clearly on the alphabet stops at a looser tolerance, since it is then rounded.",
    "A non-negative alphabet bounds z below by 0, which needs fewer measurements.",
    "With no alphabet, the amplitude d of {0, ±d} is estimated, where the published form takes d = 1.",
)
_QUICK_DEPARTURE = (
    "A binary or ternary signal first gets a quick pass with a larger ρ, whose answer stands if it leaves only noise."
)
_RESTART_DEPARTURE = (
    "A signal is restarted unless its rounded answer explains y, because the paper's test, that the unrounded answer "
    "lies on the alphabet, is proved only for ternary signals without noise."
)

_QUICK_GAIN, _QUICK_ITERATIONS = 6.0, 120  # a larger ρ − λ settles sooner, but escapes fewer poor minima


def _stands(alphabet: tuple[float, ...], batch: Batch, x: Tensor) -> Tensor:
    """Symbols cannot be fitted to the noise, so a wrong one shows in the residual."""
    return leaves_only_noise(batch, nearest(x, alphabet))


class _FiniteAlphabet(Recipe):
    """What ``madmm`` and ``madmm-r`` share."""

    objective = _OBJECTIVE
    citation = FOSSON

    alphabet: Alphabet | None = None
    lam: Option = None
    rho: Option = None
    noise_std: Option = None
    rounded: bool = True
    published: bool = False

    def symbols(self) -> Any:
        """The alphabet, checked. ``None`` leaves its amplitude to be found."""
        return (TERNARY if self.published else None) if self.alphabet is None else check_alphabet(self.alphabet)

    def iteration(self, solve: Solve) -> MADMM | PublishedMADMM:
        options = self.options("lam", "rho")
        if self.published:
            return PublishedMADMM(self.symbols(), **options)
        only_rounded = check_flag("rounded", self.rounded) and solve.tol is None and solve.grad is None
        one_magnitude = self.alphabet is not None and lattice(self.symbols())[1] == 1
        return (MADMMToRound if only_rounded and one_magnitude else MADMM)(self.symbols(), **options)

    def rounding(self, solver: BaseSolver) -> Round:
        check_only = not check_flag("rounded", self.rounded)
        return Round(solver, self.symbols(), noise_std=self.noise_std, check_only=check_only)


@register("madmm")
class MADMMRecipe(_FiniteAlphabet):
    summary = "ADMM for sparse signals from a finite alphabet"
    departures = (*_DEPARTURES, _QUICK_DEPARTURE)
    network_options = "alphabet tied learn published"

    def solver(self, solve: Solve) -> BaseSolver:
        layer = self.iteration(solve)
        if not isinstance(layer, MADMMToRound) or self.lam is not None or self.rho is not None or solve.learn:
            return self.rounding(solve(layer))
        quick = shortened(solve, _QUICK_ITERATIONS)(MADMMToRound(self.symbols(), gains={"rho": _QUICK_GAIN}))
        verdict = functools.partial(_stands, self.symbols())
        return self.rounding(Fallback(quick, solve(layer), any_like_random, verdict=verdict, max_iter=solve.max_iter))

    def layer(self, index: int, depth: int) -> MADMM | PublishedMADMM:
        if self.published:
            return PublishedMADMM(self.symbols())

        def ramp(first: float, last: float) -> float:
            return falling(first, last, index, depth)

        # Long dual steps come first. The values are from a random search on 50×100 ternary problems at 20 dB.
        gains = {"lam": ramp(0.9, 1.6), "threshold": 0.85, "keep": 0.95, "step": ramp(1.5, 1.1)}
        if self.alphabet is None:  # a few layers never settle, so β follows the largest entry all the time
            return MADMM(gains=gains | {"rho": 4.0, "margin": ramp(1.25, 0.95)}, settled=math.inf)
        levels = lattice(self.symbols())[1]
        return MADMM(self.symbols(), gains=gains | {"rho": ramp(2.5 * levels, 1.4 * levels)})


@register("madmm-r")
class MADMMRRecipe(_FiniteAlphabet):
    summary = "MADMM, restarted for signals that are not exact"
    departures = (*_DEPARTURES, _RESTART_DEPARTURE)

    restarts: int = 20
    seed: int = 0

    def solver(self, solve: Solve) -> BaseSolver:
        layer = self.iteration(solve)
        if not self.published:
            once = self.rounding(solve(layer))
            return Restarts(once, self.restarts, seed=self.seed, start=layer.in_hull, score=once.misfit)
        tested = OnAlphabet(solve(layer), self.symbols())
        return self.rounding(
            Restarts(tested, self.restarts, seed=self.seed, start=layer.in_hull, score=tested.distance)
        )
