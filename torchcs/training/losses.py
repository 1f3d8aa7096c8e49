"""Losses. Each is a function of two numbers for every signal: a mean squared error and a mean square."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchcs.base.numerics import eps, nonzero, real_dtype, squared
from torchcs.operators import Dense, Operator

Network = Callable[[Operator, Tensor], Tensor]

_HELD_BACK = 0.05  # of the measurements. With more, a network trains on a harder problem than it will meet.


def errors_and_powers(estimate: Tensor, x: Tensor) -> Tensor:
    """``(2, ...)``: the mean of |estimate − x|² and of |x|², for each signal."""
    return torch.stack(torch.broadcast_tensors(squared(estimate - x).mean(-1), squared(x).mean(-1)))


def decibels(errors: Tensor, powers: Tensor) -> Tensor:
    """The ratio in dB. Without the floor at rounding level, an exact answer would have a NaN gradient."""
    return 10 * (errors.relu() / nonzero(powers) + (eps(errors) / 4) ** 2).log10()


def pooled_db(errors: Tensor, powers: Tensor) -> Tensor:
    """The NMSE of all signals together, which the worst ones dominate."""
    return decibels(errors.sum(), powers.sum())


def mean_db(errors: Tensor, powers: Tensor) -> Tensor:
    """The mean of each signal's NMSE in dB, which favours the typical one. Zero signals have none."""
    return (decibels(errors, powers) * powers.sign()).sum() / nonzero(powers.sign().sum())


LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "pooled-db": pooled_db,
    "mean-db": mean_db,
    "mse": lambda errors, _: errors.mean(),
}
SELF_SUPERVISED = ("splitting", "sure")
"""These need no x. They pool errors in the measurements."""


def splitting(network: Network, A: Operator, y: Tensor, generator: torch.Generator | None) -> Tensor:
    """`errors_and_powers` of a few random measurements, as the network predicts them from the others.

    Their rows are zeroed and not removed, so that a network with weights of A's size still fits.
    """
    m = y.shape[-1]
    kept = (torch.randperm(m, generator=generator) >= max(1, round(_HELD_BACK * m))).to(y.device)
    rest = Dense(A.matrix * kept[:, None]) if isinstance(A, Dense) else _Masked(A, kept)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This network's weights were made for another A")
        estimate = network(rest, y * kept)
    return errors_and_powers(A(estimate) * ~kept, y * ~kept)


def sure(network: Network, A: Operator, y: Tensor, noise_std: float, generator: torch.Generator | None) -> Tensor:
    """Stein's estimate of the error of Ax̂ in fresh measurements, ‖y − Ax̂‖² + 2σ²·div Ax̂, and the power of y.

    The divergence is a finite difference along random noise. A step as large as the noise sees the jumps of a hard
    threshold, which a derivative misses and training would then exploit.
    """
    noise = noise_std * torch.randn(y.shape, generator=generator, dtype=y.dtype).to(y.device)
    fit, moved = A(network(A, y)), A(network(A, y + noise))
    errors, powers = errors_and_powers(fit, y)
    return torch.stack([errors + 2 * (noise.conj() * (moved - fit)).real.mean(-1), powers])


class _Masked(Operator):
    """A with zeros in the rows that are not kept."""

    def __init__(self, A: Operator, kept: Tensor) -> None:
        energy = None if A.row_energy is None else A.row_energy * kept.to(real_dtype(A.dtype))
        super().__init__(A.shape, A.dtype, A.device, row_energy=energy, cg_steps=A.cg_steps, check=False)
        self.whole, self.kept = A, kept

    def __call__(self, x: Tensor) -> Tensor:
        return self.whole(x) * self.kept

    def adjoint(self, r: Tensor) -> Tensor:
        return self.whole.adjoint(r * self.kept)
