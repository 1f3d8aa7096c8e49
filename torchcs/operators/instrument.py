"""What the operators of real instruments share: a signal and measurements that each have a shape."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.base.checks import check_count, has_values
from torchcs.base.numerics import full_precision
from torchcs.operators.base import Operator


class Instrument(Operator):
    """An operator that is written for signals in their own shape. Like every operator, it is called on flat ones.

    Attributes:
        size: The shape of one signal.
        output_size: The shape of its measurements.
    """

    def __init__(
        self, size: tuple[int, ...], output_size: tuple[int, ...], dtype: torch.dtype, device: Any, **options: Any
    ) -> None:
        super().__init__((math.prod(output_size), math.prod(size)), dtype, device, **options)
        self.size, self.output_size = size, output_size

    @abstractmethod
    def measure(self, x: Tensor) -> Tensor:
        """Ax, from ``(..., *size)`` to ``(..., *output_size)``."""

    @abstractmethod
    def backproject(self, r: Tensor) -> Tensor:
        """Aᴴr, from ``(..., *output_size)`` to ``(..., *size)``."""

    def __call__(self, x: Tensor) -> Tensor:
        return self._flat("x", x, self.size, self.output_size, self.measure)

    def adjoint(self, r: Tensor) -> Tensor:
        return self._flat("r", r, self.output_size, self.size, self.backproject)

    def _flat(
        self, name: str, v: Tensor, before: tuple[int, ...], after: tuple[int, ...], apply: Callable[[Tensor], Tensor]
    ) -> Tensor:
        if v.shape[-1:] != (math.prod(before),):
            raise ValueError(
                f"{self!r} needs {name} of shape (..., {math.prod(before)}), which is {before} flattened, "
                f"but got {tuple(v.shape)}."
            )
        v = v.to(torch.promote_types(v.dtype, self.dtype))
        if not v.numel():  # an FFT refuses an empty batch
            return v.new_zeros(*v.shape[:-1], math.prod(after))
        return apply(v.unflatten(-1, before)).flatten(-len(after))

    @staticmethod
    def _sides(size: Any) -> tuple[int, ...]:
        sides = [size] if isinstance(size, numbers.Number) else list(size)
        if not sides:
            raise ValueError("size must have at least one side, but got ().")
        return tuple(check_count("size", side) for side in sides)


class LinearMap(torch.autograd.Function):
    """``product(v, adjoint)``. The gradient of a linear map is its adjoint, so nothing is stored for it."""

    @staticmethod
    def forward(product: Callable[[Tensor, bool], Tensor], adjoint: bool, v: Tensor) -> Tensor:
        with full_precision(v.device):
            return product(v, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.product, ctx.adjoint, _ = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None, Tensor]:
        return None, None, LinearMap.apply(ctx.product, not ctx.adjoint, *gradients)


def finite_tensor(name: str, values: Any) -> Tensor:
    """A tensor, an array or a list as a tensor of finite floating-point numbers. A list takes single precision."""
    if not isinstance(values, Tensor):
        array = np.array(values)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold numbers, but got {type(values).__name__} of {array.dtype}.")
        single = torch.complex64 if array.dtype.kind == "c" else torch.float32
        values = torch.from_numpy(array) if isinstance(values, np.ndarray) else torch.from_numpy(array).to(single)
    if has_values(values) and not values.isfinite().all():
        raise ValueError(f"{name} has NaN or infinity.")
    return values.to(torch.promote_types(values.dtype, torch.float32))
