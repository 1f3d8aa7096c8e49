"""Choosing a penalty's weight when the noise has outliers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcs.algorithms.lqla_admm.layer import typical_size
from torchcs.algorithms.parts import like_random
from torchcs.base.numerics import eps, kth_largest, log_choices, nonzero, norm, peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.options import Option, PerSignal
from torchcs.core.result import Result
from torchcs.operators import Operator
from torchcs.strategies.cross_validation import CrossValidation
from torchcs.strategies.grid import Grid

_VALUE_COST = 6.0  # of one non-zero's value: below 4 answers that fit the noise win, above 8 compressible signals lose
# Factors on the default μ. The useful range is narrow for a convex penalty, and otherwise moves up with the noise.
_STRENGTHS = (0.8, 1.12, 1.57, 2.2, 3.07)
_CONVEX_STRENGTHS = (0.5, 0.7, 1.0, 1.3, 1.7)
_LITTLE_NOISE = 0.007  # a median error over `typical_size`(y), as at 40 dB: beyond it a larger μ begins to pay


def given_mu(mu: Option | str) -> Option:
    """The μ for the layer: none, if it is to be cross-validated."""
    if isinstance(mu, str) and mu != "cv":
        raise ValueError(f"mu must be a positive number, one for each signal, or 'cv', but got {mu!r}.")
    return None if isinstance(mu, str) else mu


def with_mu(
    inner: BaseSolver, convex: bool, mu: Option | str, strength: Option, noise_std: Option, published: bool
) -> BaseSolver:
    """The solver, inside the search for μ that the options ask for. The paper has the first two, and not the last."""
    options = {"mu": mu, "strength": strength, "noise_std": noise_std}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"Give only one of mu, strength and noise_std, but got {' and '.join(given)}.")
    strengths = _CONVEX_STRENGTHS if convex else _STRENGTHS
    if isinstance(mu, str):
        return CrossValidation(inner, "strength", strengths)
    if noise_std is not None:
        return WithinNoise(inner, "strength", strengths, noise_std)
    # The criterion counts non-zeros, and a convex penalty's best answer has many small ones.
    return inner if given or convex or published else Grid(inner, "strength", strengths, robust_criterion)


def robust_criterion(A: Operator, y: Tensor, x: Tensor) -> Tensor:
    """An information criterion for heavy-tailed noise: −2·ln(Cauchy likelihood) + 2·ln C(n, k) + 6k.

    An absolute-error fit of k non-zeros makes k residuals vanish whatever the noise, so only the others judge it.
    Answers with k ≥ m come last, sparsest first.
    """
    m, n = A.shape
    k = torch.count_nonzero(x, -1)[:, None]
    fitted = k.clamp(max=m - 1)
    errors = ((y - A(x)).abs() / nonzero(peak(y))).sort(-1).values
    scale = errors.gather(-1, (m + fitted) // 2).clamp(min=eps(y) ** 2)
    free = torch.arange(m, device=y.device) >= fitted
    spread = ((errors / scale).square().log1p() * free).sum(-1, keepdim=True) / (m - fitted)
    count = k.to(scale.dtype)
    places = log_choices(n, count)
    twice = 2 if y.is_complex() else 1  # a complex number counts as two
    criterion = twice * (2 * m * (spread + scale.log()) + _VALUE_COST * count) + 2 * places
    return torch.where(k < m, criterion, 1000 * m + count)[:, 0]  # above any criterion


def leaves_little_noise(batch: Batch, x: Tensor) -> Tensor:
    """The quick pass's verdict: x is sparse, and the residuals that it cannot have fitted are too small to raise μ."""
    m, k = batch.A.shape[0], torch.count_nonzero(x, -1)[:, None]
    errors = batch.A.misfit(x, batch.y).abs()
    typical_error = kth_largest(errors, ((m - k + 1) // 2).clamp(min=1), m)
    return like_random(batch.A) & ((2 * k <= m) & (typical_error <= _LITTLE_NOISE * typical_size(batch.y)))[:, 0]


class WithinNoise(BaseSolver):
    """Keep the largest value of an option whose ‖y − Ax‖₁ the noise can account for.

    The noise's first moment is ``noise_std`` times a ratio that depends on its tails. That ratio is read from the
    residual of the answer that `robust_criterion` prefers, which also stands in if no answer fits.

    Args:
        solver: Built with any valid value of the option, which is replaced.
        option: A per-signal option that raises the residual as it grows.
        values: Its positive candidates.
        noise_std: The noise's standard deviation, outliers included.
    """

    def __init__(self, solver: BaseSolver, option: str, values: Sequence[float], noise_std: Option) -> None:
        super().__init__()
        self.solver, self.option, self.values, self.given = solver, option, values, PerSignal(noise_std=noise_std)

    def solve(self, batch: Batch) -> Result:
        noise = batch.given(self.given).column("noise_std", batch.y) * math.sqrt(batch.A.shape[0])
        shape = len(batch), len(self.values)

        def score(A: Operator, y: Tensor, x: Tensor) -> Tensor:
            errors, criteria = y - A(x), robust_criterion(A, y, x).view(shape)
            total = errors.abs().sum(-1).view(shape)
            best = criteria.argmin(-1, keepdim=True)
            allowed = noise * (total / nonzero(norm(errors)).view(shape)).gather(-1, best)
            others = (criteria > criteria.gather(-1, best)).to(total.dtype)
            return torch.where(total <= allowed, -total.new_tensor(self.values), others).flatten()

        return Grid(self.solver, self.option, self.values, score).solve(batch)
