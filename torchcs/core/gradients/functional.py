"""Solvers under ``torch.func``, whose transforms cannot follow a loop that reads values and drops signals.

To them the whole call is one operation, which runs on plain tensors. Its backward pass solves again, with a graph.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.base.autodiff import is_transformed
from torchcs.core.result import History, Result
from torchcs.operators import Operator

Function = Callable[..., tuple[Tensor, ...]]


def tensors_of(solver: nn.Module, A: Any, *others: Any) -> list[Tensor]:
    """The tensors of a call that a transform or autograd follows."""
    given = [*(A._tensors() if isinstance(A, Operator) else [A]), *others, *solver.parameters(), *solver.buffers()]
    return [value for value in given if isinstance(value, Tensor) and (is_transformed(value) or value.requires_grad)]


def as_one_operation(solver: nn.Module, A: Any, y: Tensor, x0: Tensor | None, **options: Any) -> Result:
    """``solver(A, y, x0, **options)``. ``info`` keeps only its tensors."""
    owned = dict(itertools.chain(solver.named_parameters(), solver.named_buffers()))
    inputs = [y, *tensors_of(solver, A, x0, options["observed"])]
    keys: list[str] = []

    def solve(*tensors: Tensor) -> tuple[Tensor, ...]:
        plain = dict(zip(map(id, inputs), tensors, strict=True))

        def swap(value: Any) -> Any:
            return plain.get(id(value), value)

        arguments = A._with_tensors(swap) if isinstance(A, Operator) else swap(A), tensors[0], swap(x0)
        state = {name: swap(value) for name, value in owned.items()}
        found = torch.func.functional_call(solver, state, arguments, options | {"observed": swap(options["observed"])})
        keys[:] = [key for key, value in found.info.items() if isinstance(value, Tensor)]
        extras = *(found.info[key] for key in keys), *(found.history or ())
        return found.x, found.status, found.iterations, found.residual, *extras

    batch_dims = len(A.batch_shape) if isinstance(A, Operator) else len(A.shape) - 2
    tensors = inputs if solver.differentiable else [value.detach() for value in inputs]
    outputs = _Opaque.apply(solve, y.ndim > batch_dims and not options["history"], *tensors)
    result = Result(*outputs[:4], info=dict(zip(keys, outputs[4:], strict=False)))  # type: ignore[misc]
    return dataclasses.replace(result, history=History(*outputs[-2:])) if options["history"] else result


class _Opaque(torch.autograd.Function):
    """``function(*tensors)``. If it is ``batched``, its first tensor may have more leading dimensions."""

    @staticmethod
    def forward(function: Function, batched: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.detach() for output in function(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[2:]
        found = iter(_Opaque.apply(_pullback(ctx.function, wanted), False, *ctx.saved_tensors, *gradients))
        return None, None, *(next(found) if needed else None for needed in wanted)

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Function, batched: bool, *tensors: Tensor) -> tuple[Any, int]:
        dims = in_dims[2:]
        if batched and all(dim is None for dim in dims[1:]):
            return _Opaque.apply(function, True, tensors[0].movedim(dims[0], 0), *tensors[1:]), 0
        calls = (
            [tensor if dim is None else tensor.select(dim, index) for tensor, dim in zip(tensors, dims, strict=True)]
            for index in range(info.batch_size)
        )
        return tuple(
            map(torch.stack, zip(*(_Opaque.apply(function, batched, *call) for call in calls), strict=True))
        ), 0


def _pullback(function: Function, wanted: tuple[bool, ...]) -> Function:
    """From the function's inputs and its outputs' gradients to the gradients of the wanted inputs."""

    def pullback(*tensors: Tensor) -> tuple[Tensor, ...]:
        nested = torch.is_grad_enabled()  # only within a higher derivative
        inputs = [tensor if nested else tensor.detach() for tensor in tensors[: len(wanted)]]
        with torch.enable_grad():
            inputs = [
                t.detach().requires_grad_() if w and not t.requires_grad else t
                for t, w in zip(inputs, wanted, strict=True)
            ]
            pairs = [
                pair for pair in zip(function(*inputs), tensors[len(wanted) :], strict=True) if pair[0].requires_grad
            ]
            sources = list(itertools.compress(inputs, wanted))
            if not pairs:
                return tuple(map(torch.zeros_like, sources))
            outputs, gradients = zip(*pairs, strict=True)
            return torch.autograd.grad(outputs, sources, gradients, create_graph=nested, materialize_grads=True)

    return pullback
