"""VAMP with an unknown outlier in each measurement."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.message_passing import support_margin
from torchcs.algorithms.bayesian.priors import ScaleMixture, spike_and
from torchcs.algorithms.bayesian.vamp.layer import VAMP, denoise, extrinsic, linear_step
from torchcs.base.numerics import column, eps, median, nonzero, peak
from torchcs.operators import Operator

_OUTLIER_RATE = 0.2  # the first guess
_FIRST_CLIP = 3.0  # standard deviations, beyond which a misfit starts as an outlier
_NARROWEST = 0.1  # the first variance of the smallest outliers, over that of a typical misfit
_REAL_MEDIAN, _COMPLEX_MEDIAN = 1.48, 1.2  # a Gaussian's standard deviation, over the median of its magnitude
_OUTLIERS = ScaleMixture()


class RobustVAMPState(NamedTuple):
    """The fields of `VAMPState`, with ``b`` as y itself, and those that follow the outliers."""

    x: Tensor
    tau: Tensor
    divergence: Tensor
    noise: Tensor
    mixture: Tensor
    mean: Tensor
    variance: Tensor
    started: Tensor
    step: Tensor
    b: Tensor
    scale: Tensor
    outlying: Tensor
    """Positive for the measurements that are more likely than not to be outliers."""
    outlier_mixture: Tensor
    outlier_mean: Tensor
    outlier_variance: Tensor


class RobustVAMP(VAMP):
    """`VAMP` for y = Ax + outliers + noise. The outliers are sparse, with a mixture and a variance of their own."""

    def scale(self, y: Tensor) -> Tensor:
        """The standard deviation that the median implies, unless most measurements are zero."""
        typical = median(y.abs()) * (_COMPLEX_MEDIAN if y.is_complex() else _REAL_MEDIAN)
        return torch.where(typical > 0, typical, super().scale(y))

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> Any:
        state = super().start(A, y, x0)
        # A larger outlier would only bring larger rounding errors.
        y = _clip(y / nonzero(state.scale), eps(y) ** -0.5)
        misfit = y - A(state.x)
        size = nonzero(self.scale(misfit))
        widest = peak(misfit / size).square() + 1
        variances = [size.square() * _NARROWEST * (widest / _NARROWEST) ** (index / 3) for index in range(4)]
        mixture = spike_and(column(_OUTLIER_RATE, y), [0 * size] * 4, variances)
        excess = misfit - size * _clip(misfit / size, _FIRST_CLIP)
        return RobustVAMPState(*state._replace(b=y), excess.abs(), mixture, excess, _NARROWEST * size.square())

    def forward(self, state: Any, A: Operator) -> Any:
        # Any less, and the misfit that remains would be lost in rounding.
        error_variance = state.outlier_variance + eps(state.b) ** 0.5 * state.variance * A.column_energy()
        misfit, assumed = A.misfit(state.mean, state.b) - state.outlier_mean, state.noise + error_variance
        step = linear_step(A, A, misfit, state.mean, state.variance, assumed)
        share = step.freedom / A.shape[0]
        r, tau = state.outlier_mean + step.residual / share, (assumed / share - error_variance).relu()
        posterior = denoise(_OUTLIERS, r, tau, state.outlier_mixture, eps(r) ** 2)
        mean, variance = extrinsic(posterior, r, state.outlier_mean, state.outlier_variance, self.kept(state))
        after: Any = self.advance(state, A, step, assumed)
        return after._replace(
            outlying=support_margin(posterior.x, posterior.variance),
            outlier_mixture=posterior.mixture,
            outlier_mean=mean,
            outlier_variance=variance,
        )

    def report(self, state: Any, A: Operator) -> dict[str, Tensor]:
        return {**super().report(state, A), "outliers": state.outlying > 0}


def _clip(v: Tensor, bound: float) -> Tensor:
    return v * (bound / v.abs().clamp(min=bound))
