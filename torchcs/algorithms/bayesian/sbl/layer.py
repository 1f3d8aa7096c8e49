"""The iteration of sparse Bayesian learning."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.subsets.regression import by_snapshot
from torchcs.base.autodiff import under_transform
from torchcs.base.checks import check_number, has_values
from torchcs.base.numerics import column, eps, nonzero, norm, power, solved, squared
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.operators.snapshots import single_of

_FIRST_NOISE = 0.1  # of the mean square of y; a round choice, which the first updates forget
_JITTER = 4  # rounding units of the covariance's trace, with which it can always be factorised


class SBLState(NamedTuple):
    x: Tensor
    variances: Tensor
    """The prior variance of each entry, or 0 once its column has been dropped."""
    noise: Tensor
    y: Tensor
    """``(batch, snapshots, m)``, with a mean square of 1."""
    scale: Tensor


class SBL(Layer[SBLState]):
    """One step of sparse Bayesian learning. Each xⱼ is Gaussian with its own variance vⱼ, which maximises p(y | v).

    With B = A·diag(√v), and the numbers of the equations in Tipping (2001), whose αⱼ is 1/vⱼ:

    ```text
    W = (BBᴴ + σ²I)⁻¹B ;   x = √v ⊙ Wᴴy        (12), (13)
    γⱼ = (BᴴW)ⱼⱼ ;   vⱼ = |xⱼ|²/γⱼ              (17), (16)
    σ² = ‖y − Ax‖² / (m − Σγⱼ)                  (18)
    ```

    Snapshots share v, with the mean of their |xⱼ|². A step costs m²n at first, and less on a CPU as columns drop out.

    Args:
        noise_std: σ, if it is known.
        least_share: A column is dropped for good once γⱼ, the share of xⱼ that y determines, is below this.

    Examples:
        >>> from torchcs import Solver
        >>> Solver(SBL(noise_std=1.0))(torch.eye(2), torch.tensor([2.0, 0.5])).x.round(decimals=2)
        tensor([1.5000, 0.0000])
    """

    max_iter = 500
    tolerances = (1e-4, 1e-5)

    def __init__(self, *, noise_std: Option = None, least_share: float = 1e-3) -> None:
        super().__init__(noise_std=noise_std)
        self.least_share = check_number("least_share", least_share, 0, 1, closed=True)

    def footprint(self, A: Operator) -> int:
        m, n = single_of(A)[0].shape
        return max(m * n // 4, m, n)  # most columns drop out early

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> SBLState:
        single, count, scale = _first_of(A), single_of(A)[1], norm(y) / y.shape[-1] ** 0.5
        (m, n), energies = single.shape, single.column_norms().square()
        variances = (column(m / n, y) * energies.sign() / nonzero(energies)) * scale.sign()
        x = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0 / nonzero(scale)
        if x0 is not None:  # every other column keeps a chance
            variances = squared(by_snapshot(x, count)).mean(1) + _FIRST_NOISE * variances
        noise = column(_FIRST_NOISE, y)
        if "noise_std" in self.given:
            noise = (self.given.column("noise_std", y) / nonzero(scale)).square()
        return SBLState(x, variances, noise, by_snapshot(y / nonzero(scale), count), scale)

    def forward(self, state: SBLState, A: Operator) -> SBLState:
        indices = _remaining(state.variances)
        deviations = power(state.variances.gather(-1, indices), 0.5)
        B = _first_of(A).columns(indices) * deviations[..., None]
        z, shares = _posterior(B, state.y, state.noise)
        x = z * deviations[:, None]
        variances = squared(x).mean(1) / nonzero(shares) * (shares > self.least_share)
        if "noise_std" not in self.given:
            freedom = (B.shape[-1] - shares.sum(-1, keepdim=True)).clamp(min=eps(z) ** 0.5)
            state = state._replace(noise=squared(state.y - z @ B).mean(1).sum(-1, keepdim=True) / freedom)
        x = x.new_zeros(*x.shape[:2], state.variances.shape[-1]).scatter(-1, indices[:, None].expand_as(x), x)
        return state._replace(x=x.mT.flatten(1), variances=(0 * state.variances).scatter(-1, indices, variances))

    def estimate(self, state: SBLState) -> Tensor:
        return state.x * state.scale

    def report(self, state: SBLState, A: Operator) -> dict[str, Tensor]:
        """The noise level."""
        return {"noise_std": (power(state.noise, 0.5) * state.scale)[:, 0]}


def _first_of(A: Operator) -> Operator:
    """The matrix that the snapshots of each signal share."""
    single, count = single_of(A)
    if count == 1 or not single.batch_shape:
        return single
    return single.select(torch.arange(0, single.batch_shape[0], count, device=A.device))


def _remaining(variances: Tensor) -> Tensor:
    """Indices that include every column still in use. Only a CPU can count those without waiting."""
    if variances.is_cpu and has_values(variances) and len(variances) and not under_transform():
        return variances.topk(max(int(variances.count_nonzero(-1).max()), 1), sorted=False).indices
    return torch.arange(variances.shape[-1], device=variances.device).expand_as(variances)


def _posterior(B: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Wᴴy and γ, for the columns in the rows of B, through the smaller of the two Gram matrices."""
    wide = B.shape[1] > B.shape[2]
    gram = B.mT @ B.conj() if wide else B.conj() @ B.mT
    noise = nonzero(noise + _JITTER * eps(B) * gram.diagonal(dim1=1, dim2=2).real.sum(-1, keepdim=True))
    identity = torch.eye(gram.shape[-1], dtype=B.dtype, device=B.device)
    factor = solved(torch.linalg.cholesky_ex, gram + noise[..., None] * identity).L
    if wide:
        white, data = (solved(torch.linalg.solve_triangular, factor, part.mT, upper=False) for part in (B, y))
        return data.mT @ white.conj(), squared(white).sum(1)
    white = solved(torch.linalg.solve_triangular, factor, identity, upper=False)
    return y @ B.mH @ white.mT @ white.conj(), 1 - noise * squared(white).sum(1)
