"""What can be shown of the GPU path without a GPU, and the comparisons that need one."""

import contextlib

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

import torchcs
from torchcs import operators
from torchcs.problems import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

SOLVERS = [name for name, method in torchcs.methods().items() if method.options]
NETWORKS = [name for name, method in torchcs.methods().items() if method.network_options]
HINTS = {"lam": 0.01, "threshold": 0.1, "sparsity": 3, "noise_std": 0.01, "nonnegative": True}
PROBLEM = Problem(m=24, n=32, sparsity=2, signal="sign")
NEEDS_CUDA_BUILD = pytest.mark.skipif(
    not torch.backends.cuda.is_built() or torch.__version__ < "2.14",  # 2.9 aborts on fake CUDA tensors without a GPU
    reason="needs a CUDA build of torch 2.14 or later",
)
PRETEND_DEVICES = ["meta", pytest.param("cuda", marks=NEEDS_CUDA_BUILD)]
OPERATORS = {
    "dct": lambda device: operators.DCT((4, 8), torch.arange(24), device=device),
    "fourier": lambda device: operators.FFT((4, 8), torch.arange(24), device=device),
    "wavelets": lambda device: operators.Compose(OPERATORS["dct"](device), operators.Haar((4, 8), device=device)),
    "stack": lambda device: operators.Stack(OPERATORS["dct"](device), operators.Identity(24, device=device)),
    "batched": lambda device: torch.eye(24, 32, device=device).expand(3, 24, 32),
}


def pretending(device):
    """Tensors without values: reading one back raises, and so does mixing devices."""
    return FakeTensorMode(allow_non_fake_inputs=True) if device == "cuda" else contextlib.nullcontext()


def needed(name):
    return {"shape": (4, 8)} if name in ("learned", "ista-net-plus") else {}


def layers_of(name):
    """One of each kind of layer that the method runs, with and without each hint."""
    found = {}
    for hint in [{}, *({key: value} for key, value in HINTS.items() if key in torchcs.methods()[name].options)]:
        for part in torchcs.make_solver(name, learn=True, **hint, **needed(name)).modules():
            if isinstance(part, torchcs.Solver):
                found[repr(part.layer), *hint] = part.layer
    return found.values()


def run_backward(x, device):
    """Run each backward formula in the graph once. Autograd's own engine would ask for a real GPU."""
    waiting, seen = [x.grad_fn], set()
    with torch.no_grad():
        while waiting:
            node = waiting.pop()
            if node in seen or not node.next_functions:
                continue
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions if parent is not None]
            if node.name() == "ToCopyBackward0":  # it takes a gradient home to a parameter on the CPU
                continue
            incoming = [torch.ones(part.shape, dtype=part.dtype, device=device) for part in node._input_metadata]
            outgoing = node.apply(*incoming) if hasattr(node, "apply") else node(*incoming)
            for gradient in outgoing if isinstance(outgoing, tuple) else [outgoing]:
                assert gradient is None or gradient.device.type == device


def step_forward_and_backward(layer, A, device):
    A = operators.as_operator(A)
    y = torch.ones(3, A.shape[0], dtype=A.dtype, device=device, requires_grad=True)
    before = layer.start(A, y)
    after = layer(layer(before, A), A)
    outputs = [*after, layer.residual(before, after, A), *layer.report(after, A).values()]
    assert {output.device.type for output in outputs} == {device}
    run_backward(layer.estimate(after), device)


@pytest.mark.parametrize("device", PRETEND_DEVICES)
@pytest.mark.parametrize("name", SOLVERS)
def test_every_layer_runs_without_reading_a_value(name, device):
    for layer in layers_of(name):
        with pretending(device):
            step_forward_and_backward(layer, torch.ones(24, 32, device=device), device)


@pytest.mark.parametrize("device", PRETEND_DEVICES)
@pytest.mark.parametrize("kind", OPERATORS)
def test_every_operator_runs_without_reading_a_value(kind, device):
    A, layer = OPERATORS[kind]("cpu"), torchcs.make_solver("ipp", noise_std=0.1, cooling=0.9).layer
    with pretending(device):
        step_forward_and_backward(layer, A.to(device), device)


@pytest.mark.parametrize("device", PRETEND_DEVICES)
@pytest.mark.parametrize("name", NETWORKS)
def test_every_network_trains_without_reading_a_value(name, device):
    net = torchcs.make_unrolled(name, 2, PROBLEM.draw(1, seed=0).A, **needed(name))
    with pretending(device):
        tensors = {**dict(net.named_parameters()), **dict(net.named_buffers())}
        moved = {key: torch.empty_like(t, device=device, requires_grad=t.requires_grad) for key, t in tensors.items()}
        x = torch.func.functional_call(
            net, moved, (torch.ones(24, 32, device=device), torch.ones(3, 24, device=device))
        )
        assert x.device.type == device
        run_backward(x, device)


@pytest.mark.parametrize("device", PRETEND_DEVICES)
@pytest.mark.parametrize("name", [name for name in NETWORKS if "weights" in torchcs.methods()[name].network_options])
@pytest.mark.parametrize("rows", [(), (3,)])
def test_weighted_networks_run_without_reading_a_value(name, rows, device):
    weights = torch.tensor([0, torch.inf, *[1] * 30]).expand(*rows, 32)
    net = torchcs.make_unrolled(name, 2, weights=weights, nonnegative=True, learn=False)
    with pretending(device):
        moved = {key: torch.empty_like(buffer, device=device) for key, buffer in net.named_buffers()}
        problem = torch.ones(24, 32, device=device), torch.ones(3, 24, device=device)
        assert torch.func.functional_call(net, moved, problem).device.type == device


@pytest.mark.parametrize("device", PRETEND_DEVICES)
@pytest.mark.parametrize("mistake", [lambda v: v * v.sum().item(), lambda v: v * torch.ones(v.shape)])
def test_pretending_catches_a_hidden_reading_and_a_stray_tensor(mistake, device):
    penalty = torch.nn.Module()
    penalty.shrink = lambda v, threshold: mistake(v)
    with pretending(device), pytest.raises(RuntimeError, match=r"item\(\)|_local_scalar_dense|device"):
        step_forward_and_backward(torchcs.layers.ADMM(penalty), torch.ones(24, 32, device=device), device)


class Readings(TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU."""

    NAMES = frozenset({"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero", "equal", "numpy"})
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        masks = [i for i in (indices if isinstance(indices, tuple) else [indices]) if torch.is_tensor(i)]
        self.count += name in self.NAMES or any(mask.dtype == torch.bool for mask in masks)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["admm-mcp", "lca-admm", "madmm", "ipp", "lqla-admm", "lasso", "vamp"])
def test_a_solve_synchronises_once_for_each_look(name):
    A, _, y, _ = Problem(m=24, n=64, sparsity=20).draw(4, seed=0)
    layer = [part for part in torchcs.make_solver(name).modules() if isinstance(part, torchcs.Solver)][-1].layer
    counts = []
    for iterations in (10, 30):
        with Readings() as readings:
            result = torchcs.Solver(layer, tol=0.0, max_iter=iterations, check_every=10)(A, y)
        assert result.iterations.max() == iterations
        counts.append(readings.count)
    assert counts[1] - counts[0] == 2
    assert counts[0] <= 7


@pytest.mark.compiles
def test_compiled_solver_gives_the_same_answer_from_one_graph_for_each_layer():
    A, _, y, _ = Problem(m=30, n=60, density=0.15, snr_db=40).draw(12, seed=0)
    graphs = []
    torch.compiler.reset()
    with torch.compiler.set_stance(force_backend=lambda graph, _: graphs.append(graph) or graph):
        found = [torchcs.recover(A, y[:count], "admm-mcp", lam=0.02, compile=True) for count in (12, 9)]
    assert len(found[0].iterations.unique()) > 1
    assert len(graphs) == 2  # the Lasso start and the method itself
    torch.testing.assert_close(found[0].x, torchcs.recover(A, y, "admm-mcp", lam=0.02).x)


@pytest.mark.cuda
@pytest.mark.parametrize("name", SOLVERS)
def test_gpu_solver_agrees_with_the_cpu_even_under_tf32(name, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32")
    A, _, y, _ = PROBLEM.draw(8, seed=0)
    wanted, found = (torchcs.recover(A.to(to), y.to(to), name, **needed(name)) for to in ("cpu", "cuda"))
    assert found.x.is_cuda
    assert torch.equal(found.status.cpu(), wanted.status)
    torch.testing.assert_close(found.x.cpu(), wanted.x, atol=2e-3, rtol=0)


@pytest.mark.cuda
@pytest.mark.parametrize("name", NETWORKS)
def test_gpu_network_has_the_gradients_of_the_cpu(name):
    A, x, y, _ = PROBLEM.draw(8, seed=0)
    net, outcomes = torchcs.make_unrolled(name, 4, A, **needed(name)).double(), []
    for device in ("cpu", "cuda"):
        matrix, truth, data = (tensor.to(device, torch.float64) for tensor in (A, x, y))
        loss = (net.to(device)(matrix, data) - truth).square().sum()
        outcomes.append([loss, *torch.autograd.grad(loss, list(net.parameters()), materialize_grads=True)])
    torch.testing.assert_close(*outcomes, check_device=False, atol=1e-6, rtol=1e-6)


@pytest.mark.cuda
@pytest.mark.parametrize("kind", OPERATORS)
def test_gpu_operator_agrees_with_the_cpu(kind):
    y = PROBLEM.draw(3, seed=0).y
    found = [torchcs.recover(OPERATORS[kind](device), y.to(device), "lasso", lam=0.1).x for device in ("cpu", "cuda")]
    torch.testing.assert_close(*found, check_device=False, atol=2e-3, rtol=0)
