"""The state that every form of the LCA-ADMM layer has. A schedule adds its own fields to it."""

from typing import NamedTuple

from torch import Tensor, nn

from torchcs.base.numerics import norm


class LCAState(NamedTuple):
    x: Tensor  # the estimate
    centre: Tensor  # where the next ridge step starts
    misfit: Tensor  # A·centre − y, reduced like b
    z: Tensor
    w: Tensor
    b: Tensor  # the reduced measurements
    size: Tensor  # ‖y‖, or 1 if that is 0
    lam: Tensor
    rho: Tensor
    threshold: Tensor  # above 0
    floor: Tensor  # where θ is heading, or for `Tracking` the scale of x
    first_rho: Tensor
    rho_times_threshold: Tensor  # the least that keeps the damping in bounds


class Step(NamedTuple):
    """What a schedule may look at after the threshold."""

    u: Tensor  # the threshold's input
    level: Tensor  # θ, times its learned factor
    misfit: Tensor  # Ax − y, reduced like b
    shrinkage: nn.Module


def damping(state: LCAState) -> Tensor:
    """λ/(ρθ), the weight of the centre in the ridge step."""
    return state.lam / (state.rho * state.threshold)


def step_length(before: LCAState, after: LCAState) -> Tensor:
    """The change of the centre and of z + w/ρ, which determine the next ridge step, in the units of x."""
    shifted = after.z - before.z + after.w / after.rho - before.w / before.rho
    return norm(after.centre - before.centre) + norm(shifted) / damping(after).sqrt()
