"""Defaults that several layers work out from the data."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcs.base.numerics import as_real, column, nonzero, peak
from torchcs.core.options import PerSignal
from torchcs.core.problem.free_columns import free_fit
from torchcs.core.problem.weights import column_weights
from torchcs.operators import Operator
from torchcs.operators.snapshots import single_of
from torchcs.penalties.base import lam_for

_DEFAULT_SHARE = 0.01  # of the largest useful λ; a round choice, which biases the largest entry by about 1%


def default_lam(A: Operator, y: Tensor, penalty: Any) -> Tensor:
    """The λ whose threshold is a hundredth of max(|Aᴴr|/weights)/c², where r is y less its fit on the free columns.

    For L1 that is a hundredth of the λ at which all penalised coefficients vanish.
    """
    step, correlation = 1 / nonzero(A.column_energy()), A.adjoint(free_fit(A, y, penalty)[1])
    if (weights := column_weights(penalty, A.shape[1])) is not None:
        weights = as_real(weights, y)
        penalised = (weights > 0) & weights.isfinite()
        correlation = correlation * penalised / weights.masked_fill(~penalised, 1)
    threshold = _DEFAULT_SHARE * step * peak(correlation)
    return lam_for(penalty, threshold, step)


def check_one_of(given: PerSignal) -> None:
    """Raise if both ways to set λ were given."""
    if "lam" in given and "noise_std" in given:
        raise ValueError("Give only one of lam and noise_std, but got both.")


def noise_reach(A: Operator, y: Tensor) -> float:
    """The universal threshold for unit noise and n unit columns: √(2·ln n), or √(ln n) if complex."""
    return math.sqrt((1 if y.is_complex() else 2) * math.log(A.shape[1] + 1))


def chosen_lam(given: PerSignal, A: Operator, y: Tensor, penalty: Any, share: float) -> Tensor:
    """``lam``, or the λ whose threshold is a share of σ·√(2·ln n)/c, the most that noise puts into a coefficient."""
    if "lam" in given:
        return given.column("lam", y)
    if "noise_std" not in given:
        return default_lam(A, y, penalty)
    step = 1 / nonzero(A.column_energy())
    return penalty.lam_for(share * noise_reach(A, y) * given.column("noise_std", y) * torch.sqrt(step), step)


def sparsity_column(given: PerSignal, A: Operator, y: Tensor) -> Tensor:
    """The column of sparsities: those given, or else m/4."""
    return given.column("sparsity", y) if "sparsity" in given else column(default_sparsity(A), y).long()


def default_sparsity(A: Operator) -> int:
    """A quarter of one signal's measurements."""
    return max(1, single_of(A)[0].shape[0] // 4)
