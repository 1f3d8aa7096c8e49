"""``ipp``, ``imp-isp``, ``sl0`` and ``rsl0``: one layer, with other shrinkages, momenta and noise balls."""

from typing import Any

from torch import nn

from torchcs.algorithms.ipp.layer import IPP
from torchcs.algorithms.ipp.published import PublishedImpISP, PublishedIPP, PublishedSL0
from torchcs.algorithms.ipp.quick import with_quick_pass
from torchcs.algorithms.parts import with_threshold_parts
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import SHRINKAGE_TERMS, Recipe, Solve, default
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator
from torchcs.penalties import SCAD, SL0
from torchcs.penalties.names import choose_penalty

_PAPER = Paper(
    "Ghayem, Fateme and Sadeghi, Mostafa and Babaie-Zadeh, Massoud and Chatterjee, Saikat and Skoglund, Mikael and "
    "Jutten, Christian",
    "Sparse Signal Recovery Using Iterative Proximal Projection",
    "IEEE Transactions on Signal Processing",
    2018,
)
_SMOOTHED_L0 = "Σ(1 − exp(−|x|²/θ²)) for a falling θ, subject to"
_SCHEDULE = ("threshold", "momentum", "cooling", "stage_length")
_QUICK_A = 6.0  # a threshold that stops at the noise would bias too many entries with the paper's a
_SL0_WIDTH = 2.5  # about √(2e), by eq. 20: the SL0 rule's θ over that of a soft threshold with the same effect

_QUICK_PASS = (
    "A quick pass comes first, with less momentum and one step at each threshold. Only a signal whose residual it "
    "leaves in doubt gets the paper's schedule.",
    "With noise_std, the quick pass aims a little inside the ball, nearer to least squares on the support.",
    "Without noise_std the threshold stops at the noise that the residual shows, where the paper's Ax = y fits it.",
)
_STOPS_EARLY = (
    "Each signal stops once a lower threshold would move it by less than tol, where the paper always runs 300 stages, "
    "which gives the same successes in about a third of the iterations."
)
_SL0_DEPARTURES = (
    "The threshold starts at 3·max|A†y| and falls by 0.9, and the step is μ = 1, where the authors' program has 2, 0.5 "
    "and 2, which recovers much denser signals in four to six times the iterations.",
    "Each signal stops once a lower threshold would move it by less than tol, so no last threshold has to be chosen.",
)


class _Projection(Recipe):
    """What ``ipp`` and ``imp-isp`` share. A network's threshold starts at ``tracking`` times the error that is left."""

    citation = _PAPER
    honours = SHRINKAGE_TERMS
    published_layer = PublishedIPP
    tracking = 1.5

    noise_std: Option = None
    threshold: Option = None
    published: bool = False

    def shrinkage(self, for_training: bool = False) -> nn.Module:
        raise NotImplementedError

    def careful(self, *more: str) -> IPP:
        """The paper's schedule, with these further options."""
        kind = self.published_layer if self.published else IPP
        return kind(self.shrinkage(), **self.options("noise_std", *_SCHEDULE, *more))

    def leaves_the_schedule(self, solve: Solve) -> bool:
        """Whether the user has left it to the method, which may then take a quick pass."""
        return not (self.published or solve.learn or any(self.given.get(name) is not None for name in _SCHEDULE))

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        if self.published:
            return self.stack(lambda _: self.published_layer(self.shrinkage(), noise_std=self.noise_std), depth)
        if self.noise_std is not None:
            raise ValueError("This network learns the noise level. Give noise_std only with published=True.")
        # A few layers are too few for cooling. A projection removes only m/n of the error, so it pays to overshoot.
        options: dict[str, Any] = {"momentum": 0.3, "schedule": "tracking", "step": 1.3, "tracking": self.tracking}
        return self.stack(lambda _: IPP(self.shrinkage(True), **options), depth, with_threshold_parts(self.learn))


@register("ipp")
class IPPRecipe(_Projection):
    summary = "Iterative proximal projection, for signals with many non-zeros"
    objective = "J(x) subject to ‖y − Ax‖ ≤ noise_std·√m, where J is SCAD with a falling threshold"
    departures = (*_QUICK_PASS, _STOPS_EARLY)
    network_options = "tied learn penalty a gamma q terms noise_std published"

    penalty: str | nn.Module = "scad"
    a: float | None = None
    gamma: float | None = None
    q: float | None = None
    momentum: float = 0.95
    cooling: float = 0.9
    stage_length: int = 3
    x_relaxation: float = 1.0
    z_relaxation: float = 1.0

    def shrinkage(self, for_training: bool = False) -> nn.Module:
        """SCAD's a is from section III-B. The paper does not try MCP, which gets the same."""
        papers = {"a": 25.0 if self.noise_std is None else 30.0, "gamma": 25.0}
        shapes = {"a": 4.0, "gamma": 3.0} if for_training else papers
        return choose_penalty(self.penalty, self.terms.of_penalty, shapes, **self.options("a", "gamma", "q"))

    def solver(self, solve: Solve) -> BaseSolver:
        layer = self.careful("x_relaxation", "z_relaxation")
        own_rule = self.penalty == "scad" and self.a is None and self.x_relaxation == self.z_relaxation == 1
        if not (own_rule and self.leaves_the_schedule(solve)):
            return solve(layer)
        rule = SCAD(_QUICK_A if self.noise_std is None else 30.0, **self.terms.of_penalty)
        return with_quick_pass(solve, layer, rule, self.noise_std, width=1.0)


@register("imp-isp")
class ImpISPRecipe(_Projection):
    summary = "Smoothed L0 with momentum"
    objective = f"{_SMOOTHED_L0} ‖y − Ax‖ ≤ noise_std·√m"
    departures = (
        *_QUICK_PASS,
        _STOPS_EARLY,
        "The first step has no momentum, as in the authors' program, where Algorithm 2 extrapolates from zero, "
        "which gains nothing that could be measured.",
    )
    network_options = "tied learn terms noise_std published"
    published_layer = PublishedImpISP
    tracking = 3.5  # 1.5·√(2e), by eq. 20

    momentum: float = 0.95
    cooling: float = 0.9
    stage_length: int = 3

    def shrinkage(self, for_training: bool = False) -> nn.Module:
        return SL0(**self.terms.of_penalty)

    def solver(self, solve: Solve) -> BaseSolver:
        layer = self.careful()
        if not self.leaves_the_schedule(solve):
            return solve(layer)
        return with_quick_pass(solve, layer, layer.penalty, self.noise_std, width=_SL0_WIDTH)


class _SmoothedL0(Recipe):
    honours = SHRINKAGE_TERMS
    published_lacks = ("weights", "nonnegative")
    noise_std = None

    def solver(self, solve: Solve) -> BaseSolver:
        options = self.options("noise_std", "threshold", "cooling", "stage_length")
        if self.published:
            return solve(PublishedSL0(**options))
        return solve(IPP(SL0(**self.terms.of_penalty), momentum=0.0, **options))


@register("sl0")
class SL0Recipe(_SmoothedL0):
    summary = "Smoothed L0, for measurements without noise"
    objective = f"{_SMOOTHED_L0} Ax = y"
    citation = Paper(
        "Mohimani, Hosein and Babaie-Zadeh, Massoud and Jutten, Christian",
        "A Fast Approach for Overcomplete Sparse Decomposition Based on Smoothed ℓ0 Norm",
        "IEEE Transactions on Signal Processing",
        2009,
    )
    departures = _SL0_DEPARTURES

    threshold: Option = None
    cooling: float = default(0.9, published=0.5)
    stage_length: int = 3
    published: bool = False


@register("rsl0")
class RSL0Recipe(_SmoothedL0):
    summary = "Robust smoothed L0, which leaves room for the noise"
    objective = f"{_SMOOTHED_L0} ‖y − Ax‖ ≤ noise_std·√m"
    citation = Paper(
        "Eftekhari, Armin and Babaie-Zadeh, Massoud and Jutten, Christian and Abrishami Moghaddam, Hamid",
        "Robust-SL0 for Stable Sparse Representation in Noisy Settings",
        "IEEE International Conference on Acoustics, Speech and Signal Processing",
        2009,
        conference=True,
    )
    departures = (
        "A point outside the noise ball goes to the ball's nearest point, where the paper takes it all the way to "
        "Ax = y, so the answer fits less of the noise.",
        *_SL0_DEPARTURES,
    )

    noise_std: Option = None  # type: ignore[assignment]
    threshold: Option = None
    cooling: float = default(0.9, published=0.5)
    stage_length: int = 3
    published: bool = False
