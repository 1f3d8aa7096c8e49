"""Finding the noise level for a method that needs one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcs.base.numerics import norm
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer
from torchcs.core.methods.recipe import Solve
from torchcs.core.options import Option
from torchcs.core.result import Result, with_info
from torchcs.operators import Operator
from torchcs.strategies.grid import Grid
from torchcs.strategies.warm_start import WarmStart

_SNR_DB = (15, 30, 45, 60, torch.inf)  # evenly spaced trial levels; the residual then refines the best one


def with_estimated_noise(trials: BaseSolver, final: BaseSolver) -> BaseSolver:
    """Try a few values of ``noise_std``, estimate it from the best answer's residual, and go on from that answer."""
    return WarmStart(_NoiseGrid(trials, "noise_std", _levels), final, _found_level)


class _NoiseGrid(Grid):
    def solve(self, batch: Batch) -> Result:
        result = super().solve(batch)
        freedom = (batch.A.shape[0] - torch.count_nonzero(result.x, -1)).clamp(min=1)
        misfit = norm(batch.y - batch.A(result.x))[:, 0]
        return with_info(result, noise_std=misfit / freedom.to(misfit.dtype).sqrt())


def _levels(A: Operator, y: Tensor) -> Tensor:
    return torch.cat([norm(y) * (10 ** (-snr / 20) / A.shape[0] ** 0.5) for snr in _SNR_DB], -1)


def _found_level(result: Result) -> dict[str, Tensor]:
    return {"noise_std": result.info["noise_std"][:, None]}


def regularised(
    solve: Solve, layer: Callable[..., Layer[Any]], lam: Option, noise_std: Option, trial_length: int
) -> BaseSolver:
    """The layer with its λ given, or set by a noise level that is given or else estimated."""
    if lam is not None or noise_std is not None:
        return solve(layer(lam=lam, noise_std=noise_std))
    trials = solve.stage(layer(noise_std=0.0), tol=1e-4, max_iter=trial_length)
    return with_estimated_noise(trials, solve(layer(noise_std=0.0)))
