"""Gradients through a fixed point s = f(s, θ), in memory that does not grow with the iterations."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcs.base.autodiff import anywhere, first_order, under_transform
from torchcs.base.numerics import full_precision, relative
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer
from torchcs.core.result import ConvergenceWarning

_CHECK_EVERY = 10
_ITERATION_FACTOR = 4  # the adjoint iteration lacks the layer's acceleration, so it may take longer; a round choice


def attach_gradient(layer: Layer[Any], batch: Batch, final: Any, x: Tensor, tol: float, max_iter: int) -> Tensor:
    """x, with the gradient of the layer's fixed point at the ``final`` state."""
    first = layer.start(batch.A, batch.y, batch.x0)
    with torch.no_grad():
        beyond = layer(final, batch.A)
    # Constants come from `start`, with their graph. Schedules stay where they ended.
    constants = {name: getattr(first, name) for name in final._fields if getattr(beyond, name) is getattr(final, name)}
    state = final._replace(**constants)
    stepped = layer(state, batch.A)

    def step(*iterates: Tensor) -> list[Tensor]:
        after = layer(final._replace(**dict(zip(layer.iterates, iterates, strict=True))), batch.A)
        return [getattr(after, name) for name in layer.iterates]

    points = [getattr(final, name) for name in layer.iterates]
    adjoint_of = functools.partial(_adjoint, step, points, tol, max_iter)
    fixed = _FixedPoint.apply(adjoint_of, *(getattr(stepped, name) for name in layer.iterates))
    estimate = layer.estimate(state._replace(**dict(zip(layer.iterates, fixed, strict=True))))
    return x + first_order(estimate - estimate.detach()).masked_fill(~estimate.isfinite(), 0)


class _FixedPoint(torch.autograd.Function):
    """The identity on f(s, θ), whose backward pass solves w = g + (∂f/∂s)ᵀw by iterating."""

    @staticmethod
    def forward(adjoint_of: Callable[[Sequence[Tensor]], Sequence[Tensor]], *stepped: Tensor) -> Any:
        return tuple(value.clone() for value in stepped)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.adjoint_of = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        with torch.no_grad(), full_precision(gradients[0].device):
            adjoint = ctx.adjoint_of(gradients)
        # The term in 0 keeps the way to `first_order`, which refuses a second derivative.
        return None, *(w + 0 * g for w, g in zip(adjoint, gradients, strict=True))


def _adjoint(step: Any, points: list[Tensor], tol: float, max_iter: int, gradients: Sequence[Tensor]) -> list[Tensor]:
    transposed, adjoint = _linearised(step, points), list(gradients)
    for iteration in range(1, _ITERATION_FACTOR * max_iter + 1):
        before, adjoint = adjoint, [g + product for g, product in zip(gradients, transposed(adjoint), strict=True)]
        if iteration % _CHECK_EVERY == 0:
            now = _flat(adjoint)
            if not anywhere(relative(now - _flat(before), now) > tol):
                return adjoint
    message = "The implicit gradient did not converge. Raise max_iter, or use grad='unroll'."
    warnings.warn(message, ConvergenceWarning, stacklevel=1)
    return adjoint


def _linearised(step: Any, points: list[Tensor]) -> Callable[[list[Tensor]], Sequence[Tensor]]:
    """w ↦ (∂f/∂s)ᵀw at these points."""
    with torch.enable_grad():
        if under_transform():
            return functools.partial(torch.func.vjp(step, *points)[1], create_graph=False)
        inputs = [point.detach().requires_grad_() for point in points]
        outputs = step(*inputs)
    return functools.partial(torch.autograd.grad, outputs, inputs, retain_graph=True, materialize_grads=True)


def _flat(fields: list[Tensor]) -> Tensor:
    return torch.cat([field.reshape(len(field), -1) for field in fields], -1)
