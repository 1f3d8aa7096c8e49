"""``real``: the real and the imaginary part of a complex measurement are two measurements of a real x."""

import dataclasses
import math

from torch import nn

from torchcs.base.numerics import as_pairs
from torchcs.core.batch import Batch, Run
from torchcs.core.options import with_noise_times
from torchcs.core.result import Result
from torchcs.operators.restricted import real_form


def for_real_x(run: Run, module: nn.Module, batch: Batch) -> Result:
    """Each part has half the noise's variance. If A is real, the imaginary part of y is only noise."""
    A, y, x0 = batch.A, batch.y, None if batch.x0 is None else batch.x0.real.contiguous()
    A, y = (A._derived("real", real_form), as_pairs(y)) if A.dtype.is_complex else (A, y.real.contiguous())
    result = run(with_noise_times(module, math.sqrt(0.5)), batch.without("real").replace(A=A, y=y, x0=x0))
    info = dict(result.info)
    if "noise_std" in info:
        info["noise_std"] = info["noise_std"] * math.sqrt(2)
    if "outliers" in info and batch.A.dtype.is_complex:
        info["outliers"] = info["outliers"][:, ::2] | info["outliers"][:, 1::2]
    return dataclasses.replace(result, info=info)
