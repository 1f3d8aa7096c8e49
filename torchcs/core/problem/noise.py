"""``variances``, ``covariance`` and ``poisson``: A and y are whitened, so that a method sees white noise."""

import torch
from torch import Tensor, nn

from torchcs.base.checks import has_values
from torchcs.base.numerics import decomposed, eps, in_double, moved, real_dtype
from torchcs.core.batch import Batch, Run
from torchcs.core.problem.masks import in_parts, stacks
from torchcs.core.result import Result, total_iterations, with_info
from torchcs.operators import Compose, Dense, Operator
from torchcs.operators.scaled import scaled_rows

_LEAST_VARIANCE = 1.0  # a count of 0 does not show that its mean is 0


def as_counts(run: Run, module: nn.Module, batch: Batch) -> Result:
    """A count's variance is its mean. That comes from y, which favours low counts, and then from the fit to y."""

    def with_means(means: Tensor) -> Batch:
        variances = means.detach().real.clamp(min=_LEAST_VARIANCE)
        return batch.replace(terms=batch.terms.replace(poisson=False, variances=variances), counts=True)

    with torch.no_grad():
        first = run(module, with_means(batch.y).unobserved())
        means = batch.A(first.x if first.x.ndim == 2 else first.x[:, -1])
    result = run(module, with_means(means))
    return with_info(result, total_iterations=total_iterations(first) + total_iterations(result))


def whitened(run: Run, module: nn.Module, batch: Batch) -> Result:
    """Divide the rows by the noise's standard deviations, or by the Cholesky factor of its covariance."""

    def solve(part: Batch) -> Result:
        variances, covariance = part.terms.variances, part.terms.covariance
        A, y = _by_deviations(part, variances) if covariance is None else _by_factor(part, covariance)
        return run(module, part.without("variances", "covariance").replace(A=A, y=y))

    if batch.terms.variances is None or batch.terms.variances.ndim == 1 or not len(batch):
        return solve(batch)
    return in_parts(solve, batch, stacks(batch, torch.arange(len(batch), device=batch.y.device)))


def _by_deviations(batch: Batch, variances: Tensor) -> tuple[Operator, Tensor]:
    scales = variances.rsqrt().to(real_dtype(batch.y.dtype))
    scales = scales[0] if scales.ndim > 1 and len(scales) == 1 else scales
    shared = scales.ndim == 1 and has_values(scales) and not scales.requires_grad
    return batch.A._latest("whitened", scales, scaled_rows) if shared else scaled_rows(
        batch.A, scales
    ), batch.y * scales


def _by_factor(batch: Batch, covariance: Tensor) -> tuple[Operator, Tensor]:
    A, y = batch.A, batch.y
    if covariance.is_complex() and not y.is_complex():
        raise ValueError("covariance is complex, but A and y are real.")
    inverse = _inverse_factor(covariance).to(y.dtype)

    def product(A: Operator, inverse: Tensor) -> Operator:
        A = A.to(dtype=y.dtype)
        return Dense(inverse @ A.to_dense()) if isinstance(A, Dense) or inverse.ndim > 2 else Compose(inverse, A)

    shared = inverse.ndim == 2 and has_values(inverse) and not inverse.requires_grad
    return A._latest("whitened", inverse, product) if shared else product(A, inverse), (y[:, None] @ inverse.mT)[:, 0]


def _inverse_factor(covariance: Tensor) -> Tensor:
    """L⁻¹ for the covariance LLᴴ. The checks look at the correlations, since the variances may have any units."""
    exact = in_double(covariance)
    scales = exact.diagonal(0, -2, -1).real.rsqrt()
    correlations = exact * scales[..., :, None] * scales[..., None, :]
    factor, failed = decomposed(torch.linalg.cholesky_ex, correlations)
    if has_values(exact):
        if bool(((correlations - correlations.mH).abs() > eps(covariance) ** 0.5).any()):
            raise ValueError("covariance must be symmetric, or Hermitian if it is complex, but it is not.")
        if bool(failed.any()) or not bool((factor.diagonal(0, -2, -1).real > (4 * eps(covariance)) ** 0.5).all()):
            raise ValueError(
                "covariance must be finite and positive definite, but it is not. If it was estimated from few "
                "samples, add a little to its diagonal."
            )
    return moved(decomposed(torch.linalg.inv, factor), covariance.device) * scales[..., None, :]
