"""Promises about gradients, modules and devices."""

import copy
import io
import pickle
import pydoc

import torch
from torch import Tensor

from torchcs.core.layer import take
from torchcs.core.solver import Solver
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Dense
from torchcs.testing.subject import Subject, require, require_close


def finite_gradients(subject: Subject) -> None:
    """Gradients to y, A and the parameters are finite, also for y = 0; and there is no graph unless asked for."""
    A, _, y = subject.problem(torch.float32)
    y[0] = 0
    A.requires_grad_(), y.requires_grad_()
    require(not subject.solver(max_iter=2, learn=True)(A, y).x.requires_grad, "a graph was built without grad=")
    solver = subject.solver(max_iter=6, grad="unroll", learn=True)
    inputs = {"A": A, "y": y, **dict(solver.named_parameters())}
    gradients = torch.autograd.grad(solver(A, y).x.sum(), list(inputs.values()), materialize_grads=True)
    for name, gradient in zip(inputs, gradients, strict=True):
        require(gradient.isfinite(), f"the gradient of {name} is not finite")


def correct_gradients(subject: Subject) -> None:
    """Three unrolled iterations pass ``gradcheck`` in y and A."""
    subject = subject.cast(torch.float64)
    A, _, y = subject.problem(m=10, n=14)
    y = y + 0.05 * subject.random(*y.shape, seed=1)
    for layer in subject.layers():
        with torch.random.fork_rng(devices=[]):
            inputs = A.clone().requires_grad_(), y.clone().requires_grad_()
            torch.autograd.gradcheck(Unrolled(layer, 3), inputs, eps=1e-7, fast_mode=True)


def unrolled_equals_solver(subject: Subject) -> None:
    """An untrained network is the solver stopped early, and the state can be indexed by signal."""
    subject = subject.cast(torch.float64)
    A, _, y = subject.problem()
    for layer in subject.layers(learn=True):
        stopped = Solver(layer, max_iter=4, tol=0.0)(A, y).x
        for tied in (True, False):
            require_close(Unrolled(layer, 4, tied=tied)(A, y), stopped, 1e-9, f"unrolled with {tied=}")
        state = layer(layer.start(Dense(A), y), Dense(A))
        for name, field in state._asdict().items():
            require(isinstance(field, Tensor) and field.shape[:1] == (3,), f"{name} must lead with the batch")


def behaves_as_module(subject: Subject) -> None:
    """Copies, pickles, state dicts, casts, autocast and inference mode leave the answer as it is."""
    A, _, y = subject.problem(torch.float32)
    solver = subject.solver(max_iter=5, learn=True)
    with torch.no_grad():
        for parameter in solver.parameters():
            parameter.add_(0.01)
    wanted = solver(A, y).x

    file, loaded = io.BytesIO(), subject.solver(max_iter=5, learn=True)
    torch.save(solver.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twins = {"a state dict": loaded, "a copy": copy.deepcopy(solver)}
    if not subject.sides:
        twins["a double copy"] = twins.pop("a copy").double()
    # No instance can be pickled if its class has no name to import, as inside a function.
    if all(pydoc.locate(f"{kind.__module__}.{kind.__qualname__}") for kind in map(type, solver.modules())):
        twins["a pickle"] = pickle.loads(pickle.dumps(solver))
    for name, twin in twins.items():
        require_close(twin(A, y).x, wanted, 1e-6, name)
    with torch.autocast(subject.device.type):
        require_close(solver(A, y).x, wanted, 1e-6, "under autocast")

    operator = Dense(A)
    with torch.inference_mode():
        require_close(solver(operator, y).x, wanted, 1e-6, "under inference mode")
    subject.solver(max_iter=2, grad="unroll")(operator, y.requires_grad_()).x.sum().backward()


def compiles(subject: Subject) -> None:
    """An iteration compiles into one graph, which serves as the batch shrinks and the schedules move."""
    matrix, _, y = subject.problem(torch.float32)
    A, graphs = Dense(matrix), []

    def backend(graph: torch.fx.GraphModule, inputs: list[Tensor]) -> torch.fx.GraphModule:
        graphs.append(graph)
        return graph

    for layer in {(type(layer), *map(type, layer.modules())): layer for layer in subject.layers()}.values():
        torch.compiler.reset()
        graphs.clear()
        step = torch.compile(layer.forward, backend=backend, fullgraph=True, dynamic=True)
        with torch.no_grad():
            state = layer(layer.start(A, y.repeat(5, 1)), A)
            for count in (13, 11, 7):
                before = take(state, torch.arange(count, device=y.device))
                state = step(before, A)
                require_close(layer.estimate(state), layer.estimate(layer(before, A)), 1e-4, "compiled")
        require(len(graphs) == 1, f"{type(layer).__name__} was compiled {len(graphs)} times")


def stays_on_device(subject: Subject) -> None:
    """No tensor is made on the default device, and no iteration reads a value back."""
    A, _, y = subject.problem(torch.float32)
    solver = subject.solver(max_iter=6)
    wanted = solver(A, y).x
    with torch.device("meta"):
        found = solver(A, y).x
    require_close(found, wanted, 0.0, "with another default device")
    for layer in subject.layers(learn=True):
        operator, data = Dense(A.to("meta")), y.to("meta").requires_grad_()
        before = layer.to("meta").start(operator, data)
        after = layer(before, operator)
        outputs = (*after, layer.residual(before, after, operator))
        require(all(output.is_meta for output in outputs), "a tensor left the device of the input")
        layer.estimate(after).sum().backward()
