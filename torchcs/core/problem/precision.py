"""Data so large or so small that its squares leave the range of its precision."""

import math

import torch
from torch import Tensor, nn

from torchcs.base.numerics import has_double, nonzero, peak, real_dtype
from torchcs.core.batch import Batch, Run
from torchcs.core.result import Result, map_rows
from torchcs.operators import Dense, Operator

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}
_GRADIENT_SHARE = 0.6  # layers seldom square Aᴴy, so a little over half of its exponent counts; a round choice


def in_safe_precision(run: Run, module: nn.Module, batch: Batch) -> Result:
    """Solve in double precision if single cannot hold the data. Raise if double cannot either."""
    if not len(batch):
        return run(module, batch)
    A, y = batch.A, batch.y
    # y, A, x and the gradient Aᴴy, whose products the layers form
    exponent = max(max(abs(a), abs(b), abs(a - b), _GRADIENT_SHARE * abs(a + b)) for a, b in _sizes(A, y))
    limits = torch.finfo(real_dtype(y.dtype))
    if 2 * exponent <= math.log(limits.max * limits.eps**1.5):  # the squares of small residuals must fit, too
        return run(module, batch)
    if y.dtype not in _WIDER or not has_double(y.device):
        raise ValueError(
            f"A, y or x has a size near 1e±{exponent / math.log(10):.0f}, too far from 1. Rescale A and y."
        )
    dtype = _WIDER[y.dtype]
    wide = batch.replace(A=A.to(dtype=dtype), y=y.to(dtype), x0=None if batch.x0 is None else batch.x0.to(dtype))
    return map_rows(_narrow, run(module, wide.watched_as(lambda rows, *step: (rows, *map(_narrow, step)))))


def _sizes(A: Operator, y: Tensor) -> list[tuple[float, float]]:
    """The logarithms of the largest entries of y and A, for the signals among which the extremes are."""
    if A.batch_shape and isinstance(A, Dense):
        pairs = torch.cat([peak(y.detach()), peak(A.matrix.detach().flatten(-2))], -1).tolist()
    else:
        ends = _range(y.detach()) if len(y) == 1 else nonzero(peak(y.detach())).aminmax()
        low, high, *of_A = torch.stack([*ends, *(_range(A.matrix.detach()) if isinstance(A, Dense) else ())]).tolist()
        pairs = [(of_y, max(map(abs, of_A), default=1)) for of_y in ([max(-low, high)] if len(y) == 1 else [low, high])]
    return [(math.log(of_y or 1), math.log(of_A or 1)) for of_y, of_A in pairs]


def _range(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest entry or magnitude. Unlike `peak`, this makes no copy of a large real matrix."""
    values = values.mT if values.mT.is_contiguous() else values
    return (values.abs() if values.is_complex() else values).aminmax()


def _narrow(field: Tensor) -> Tensor:
    return field.to(_NARROWER.get(field.dtype, field.dtype))
