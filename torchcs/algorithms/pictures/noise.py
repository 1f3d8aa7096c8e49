"""The noise level of measurements of a picture, from what total variation leaves of them."""

import torch
from torch import Tensor

from torchcs.algorithms.pictures.circulant import white_noise
from torchcs.algorithms.pictures.grid import Shape
from torchcs.algorithms.pictures.scales import LEAST_NOISE, column_norm, rms
from torchcs.algorithms.pictures.tv_layer import TotalVariation
from torchcs.base.numerics import dot, nonzero, norm
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.compiled.backend import Backend
from torchcs.core.result import Result, with_info

# Fitted on the problems of docs/measurements/tv.md.
_FIRST_NOISE = 0.03  # relative to the measurements
_ROUNDS, _ITERATIONS = 8, 10
_LAM_PER_NOISE = 0.4  # small, so that little of the signal stays in the residual
_PROBE = 0.5  # relative to the noise


class EstimatedNoise(BaseSolver):
    """Estimate ``noise_std``, and run a solver that needs it.

    A fit with d degrees of freedom leaves σ² = ‖Ax − y‖²/(m − d). To find d, a second fit sees y plus a known probe.
    The share of the probe that stays in its residual is 1 − d/m. Both fits take their λ from the estimate so far.

    Ramani, Blu and Unser, Monte-Carlo SURE: A Black-Box Optimization of Regularization Parameters for General Denoising
    Algorithms, IEEE Transactions on Image Processing, 2008.
    """

    def __init__(self, solver: BaseSolver, shape: Shape, nonnegative: bool = False, backend: Backend = "auto") -> None:
        super().__init__()
        self.solver, self.fit = solver, TotalVariation(shape, lam=0.0, nonnegative=nonnegative, backend=backend)

    def solve(self, batch: Batch) -> Result:
        with torch.no_grad():
            noise_std, x = self._estimate(batch)
        result = self.solver.run(
            batch.replace(x0=x if batch.x0 is None else batch.x0).with_options(noise_std=noise_std)
        )
        return with_info(result, noise_std=noise_std[:, 0])

    def _estimate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        pairs, y = batch.candidates(2), batch.y
        A, probe = pairs.A.detach(), white_noise(batch.A, 1, y.shape[1]).sgn()
        # Rows of zeros, such as those of unobserved entries, may hold no noise.
        probe = probe * (batch.A(batch.A.adjoint(probe.expand_as(y))) != 0)
        count = norm(probe).square()
        noise_std, state = _FIRST_NOISE * rms(y), None
        for _ in range(_ROUNDS):
            added = _PROBE * noise_std * probe
            probed = torch.stack([y, y + added], 1).flatten(0, 1)
            lam = (_LAM_PER_NOISE * noise_std * column_norm(batch.A)).repeat_interleave(2, 0)
            if state is None:
                state = pairs.with_options(lam=lam).bind(self.fit).start(A, probed)
            state = self.fit.resume(state, A, probed, lam)
            for _ in range(_ITERATIONS):
                state = self.fit(state, A)
            x = self.fit.estimate(state)
            plain, moved = (probed - A(x)).unflatten(0, (len(y), 2)).unbind(1)
            freedom = count * dot(added, moved - plain) / nonzero(norm(added).square())
            noise_std = norm(plain * probe.abs()) / freedom.clamp(min=1).sqrt()
            noise_std = noise_std.clamp(LEAST_NOISE * rms(y), rms(y))
        return noise_std, x[::2]
