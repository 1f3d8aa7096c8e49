"""``ipp``, ``imp-isp``, ``sl0`` and ``rsl0``: one layer, with other shrinkages, momenta and noise balls."""

from collections.abc import Callable
from typing import Any

from torch import nn

from torchcs.algorithms.ipp.layer import IPP
from torchcs.algorithms.ipp.published import PublishedImpISP, PublishedIPP, PublishedSL0
from torchcs.algorithms.ipp.quick import with_quick_pass
from torchcs.algorithms.parts import Default, DefaultCount, are_defaults, check_unused, or_published
from torchcs.base.checks import check_flag
from torchcs.base.parameters import Learn
from torchcs.core.base_solver import BaseSolver
from torchcs.core.networks import stack, with_threshold_parts
from torchcs.core.options import Option
from torchcs.core.papers import Paper
from torchcs.core.registry import Solve, network, solver
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator
from torchcs.penalties import SCAD, SL0
from torchcs.penalties.base import Weights
from torchcs.penalties.names import choose_penalty
from torchcs.strategies.joint import jointly

_PAPER = Paper(
    "Ghayem, Fateme and Sadeghi, Mostafa and Babaie-Zadeh, Massoud and Chatterjee, Saikat and Skoglund, Mikael and "
    "Jutten, Christian",
    "Sparse Signal Recovery Using Iterative Proximal Projection",
    "IEEE Transactions on Signal Processing",
    2018,
)
_SMOOTHED_L0 = "Σ(1 − exp(−|x|²/θ²)) for a falling θ, subject to"
_MOMENTUM, _COOLING, _STAGE_LENGTH = Default(0.95), Default(0.9), DefaultCount(3)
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


@solver(
    "ipp",
    "Iterative proximal projection, for signals with many non-zeros",
    objective="J(x) subject to ‖y − Ax‖ ≤ noise_std·√m, where J is SCAD with a falling threshold",
    citation=_PAPER,
    departures=(*_QUICK_PASS, _STOPS_EARLY),
)
def ipp(
    solve: Solve,
    *,
    noise_std: Option = None,
    threshold: Option = None,
    penalty: str | nn.Module = "scad",
    a: float | None = None,
    gamma: float | None = None,
    q: float | None = None,
    momentum: float = _MOMENTUM,
    cooling: float = _COOLING,
    stage_length: int = _STAGE_LENGTH,
    x_relaxation: float = 1.0,
    z_relaxation: float = 1.0,
    weights: Weights = None,
    nonnegative: bool = False,
    joint: bool = False,
    published: bool = False,
) -> BaseSolver:
    layer = (PublishedIPP if check_flag("published", published) else IPP)(
        choose_penalty(penalty, weights, nonnegative, _papers_shapes(noise_std), a=a, gamma=gamma, q=q),
        noise_std=noise_std,
        threshold=threshold,
        momentum=momentum,
        cooling=cooling,
        stage_length=stage_length,
        x_relaxation=x_relaxation,
        z_relaxation=z_relaxation,
    )
    own_rule = penalty == "scad" and a is None and x_relaxation == z_relaxation == 1
    if (
        published
        or solve.learn
        or threshold is not None
        or not (own_rule and are_defaults(momentum, cooling, stage_length))
    ):
        return jointly(solve(layer), joint)
    rule = SCAD(_QUICK_A if noise_std is None else 30.0, weights=weights, nonnegative=nonnegative)
    return jointly(with_quick_pass(solve, layer, rule, noise_std, width=1.0), joint)


def _papers_shapes(noise_std: Option) -> dict[str, float]:
    """SCAD's a from section III-B. The paper does not try MCP, which gets the same."""
    return {"a": 25.0 if noise_std is None else 30.0, "gamma": 25.0}


@solver(
    "imp-isp",
    "Smoothed L0 with momentum",
    objective=f"{_SMOOTHED_L0} ‖y − Ax‖ ≤ noise_std·√m",
    citation=_PAPER,
    departures=(
        *_QUICK_PASS,
        _STOPS_EARLY,
        "The first step has no momentum, as in the authors' program, where Algorithm 2 extrapolates from zero, "
        "which gains nothing that could be measured.",
    ),
)
def imp_isp(
    solve: Solve,
    *,
    noise_std: Option = None,
    threshold: Option = None,
    momentum: float = _MOMENTUM,
    cooling: float = _COOLING,
    stage_length: int = _STAGE_LENGTH,
    weights: Weights = None,
    nonnegative: bool = False,
    joint: bool = False,
    published: bool = False,
) -> BaseSolver:
    kind = PublishedImpISP if check_flag("published", published) else IPP
    schedule: dict[str, Any] = {"threshold": threshold, "cooling": cooling, "stage_length": stage_length}
    rule = SL0(weights=weights, nonnegative=nonnegative)
    layer = kind(rule, noise_std=noise_std, momentum=momentum, **schedule)
    if published or solve.learn or threshold is not None or not are_defaults(momentum, cooling, stage_length):
        return jointly(solve(layer), joint)
    return jointly(with_quick_pass(solve, layer, rule, noise_std, width=_SL0_WIDTH), joint)


@solver(
    "sl0",
    "Smoothed L0, for measurements without noise",
    objective=f"{_SMOOTHED_L0} Ax = y",
    citation=Paper(
        "Mohimani, Hosein and Babaie-Zadeh, Massoud and Jutten, Christian",
        "A Fast Approach for Overcomplete Sparse Decomposition Based on Smoothed ℓ0 Norm",
        "IEEE Transactions on Signal Processing",
        2009,
    ),
    departures=_SL0_DEPARTURES,
)
def sl0(
    solve: Solve,
    *,
    threshold: Option = None,
    cooling: float = _COOLING,
    stage_length: int = 3,
    weights: Weights = None,
    nonnegative: bool = False,
    joint: bool = False,
    published: bool = False,
) -> BaseSolver:
    layer = _sl0(published, weights, nonnegative, cooling, threshold=threshold, stage_length=stage_length)
    return jointly(solve(layer), joint)


@solver(
    "rsl0",
    "Robust smoothed L0, which leaves room for the noise",
    objective=f"{_SMOOTHED_L0} ‖y − Ax‖ ≤ noise_std·√m",
    citation=Paper(
        "Eftekhari, Armin and Babaie-Zadeh, Massoud and Jutten, Christian and Abrishami Moghaddam, Hamid",
        "Robust-SL0 for Stable Sparse Representation in Noisy Settings",
        "IEEE International Conference on Acoustics, Speech and Signal Processing",
        2009,
        conference=True,
    ),
    departures=(
        "A point outside the noise ball goes to the ball's nearest point, where the paper takes it all the way to "
        "Ax = y, so the answer fits less of the noise.",
        *_SL0_DEPARTURES,
    ),
)
def rsl0(
    solve: Solve,
    *,
    noise_std: Option = None,
    threshold: Option = None,
    cooling: float = _COOLING,
    stage_length: int = 3,
    weights: Weights = None,
    nonnegative: bool = False,
    joint: bool = False,
    published: bool = False,
) -> BaseSolver:
    options = {"noise_std": noise_std, "threshold": threshold, "stage_length": stage_length}
    return jointly(solve(_sl0(published, weights, nonnegative, cooling, **options)), joint)


def _sl0(published: bool, weights: Weights, nonnegative: bool, cooling: float, **options: Any) -> IPP:
    if not check_flag("published", published):
        return IPP(SL0(weights=weights, nonnegative=nonnegative), momentum=0.0, cooling=cooling, **options)
    check_unused(weights=weights, nonnegative=nonnegative)
    return PublishedSL0(cooling=or_published(cooling, 0.5), **options)


@network("ipp")
def ipp_network(
    depth: int,
    A: Operator | None,
    *,
    tied: bool = False,
    learn: Learn = True,
    penalty: str | nn.Module = "scad",
    a: float | None = None,
    gamma: float | None = None,
    q: float | None = None,
    weights: Weights = None,
    nonnegative: bool = False,
    noise_std: Option = None,
    published: bool = False,
) -> Unrolled:
    shapes = _papers_shapes(noise_std) if check_flag("published", published) else {"a": 4.0, "gamma": 3.0}

    def shrinkage() -> nn.Module:
        return choose_penalty(penalty, weights, nonnegative, shapes, a=a, gamma=gamma, q=q)

    if published:
        return stack(lambda _: PublishedIPP(shrinkage(), noise_std=noise_std), depth, tied, learn)
    return _tracking_network(shrinkage, 1.5, noise_std, depth, tied, learn)


@network("imp-isp")
def imp_isp_network(
    depth: int,
    A: Operator | None,
    *,
    tied: bool = False,
    learn: Learn = True,
    weights: Weights = None,
    nonnegative: bool = False,
    noise_std: Option = None,
    published: bool = False,
) -> Unrolled:
    def shrinkage() -> nn.Module:
        return SL0(weights=weights, nonnegative=nonnegative)

    if check_flag("published", published):
        return stack(lambda _: PublishedImpISP(shrinkage(), noise_std=noise_std), depth, tied, learn)
    return _tracking_network(shrinkage, 3.5, noise_std, depth, tied, learn)  # 1.5·√(2e), by eq. 20


def _tracking_network(
    shrinkage: Callable[[], nn.Module], tracking: float, noise_std: Option, depth: int, tied: bool, learn: Learn
) -> Unrolled:
    """A few layers are too few for cooling, so the threshold starts as this multiple of the error that is left."""
    if noise_std is not None:
        raise ValueError("This network learns the noise level. Give noise_std only with published=True.")

    def layer(index: int) -> IPP:
        # A projection removes only m/n of the error, so it pays to overshoot.
        return IPP(shrinkage(), momentum=0.3, schedule="tracking", step=1.3, tracking=tracking)

    return stack(layer, depth, tied, with_threshold_parts(learn))
