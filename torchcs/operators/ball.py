"""The Lagrange multiplier of the projection onto the noise ball."""

import torch
from torch import Tensor

from torchcs.base.numerics import eps, nonzero

_NEWTON_STEPS = {torch.float32: 6, torch.float64: 10}


def ball_multiplier(eigenvalues: Tensor, energies: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Solve Σ energies/(1 + ν·eigenvalues)² = radius² for ν ≥ 0, row by row.

    Returns:
        ν, and how far it moves for each unit by which the radius shrinks. ν is 0 inside the ball. Where the energy
        outside A's range already exceeds the radius, ν is so large that the step is the least-squares one.
    """
    top = nonzero(eigenvalues.amax(-1, keepdim=True))
    eigenvalues = eigenvalues / top
    reachable = energies * eigenvalues.sign()
    total = nonzero(reachable.sum(-1, keepdim=True))
    wanted = (radius.square() - (energies - reachable).sum(-1, keepdim=True)) / total
    least = eps(energies) ** 2
    shares, inverse_target = reachable / total, wanted.clamp(min=least).rsqrt()

    # 1/‖·‖ is concave and nearly linear in ν, so Newton's steps from 0 rise straight to the root.
    multiplier, left, rates, one = torch.zeros_like(wanted), shares, eigenvalues, wanted.new_ones(())
    for step in range(_NEWTON_STEPS[energies.dtype]):
        if step:
            damping = torch.addcmul(one, multiplier, eigenvalues)
            left, rates = shares / damping.square(), eigenvalues / damping
        remaining = left.sum(-1, keepdim=True)
        slope = (left * rates).sum(-1, keepdim=True).clamp(min=torch.finfo(left.dtype).tiny)
        room = torch.addcmul(one, remaining.sqrt(), inverse_target, value=-1)
        multiplier = torch.addcmul(multiplier, room, remaining / slope, value=-1).relu_()

    on_the_edge = (multiplier > 0) & (wanted > least)
    return multiplier / top, on_the_edge * (radius / total) / slope / top
