"""Compiled solvers, and the comparisons that need a real GPU. `test_standin.py` has what can be shown without one."""

import pytest
import torch

import torchcs
from torchcs import operators
from torchcs.problems import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

SOLVERS = [name for name, method in torchcs.methods().items() if method.options]
NETWORKS = [name for name, method in torchcs.methods().items() if method.network_options and name != "conv-lista"]
PROBLEM = Problem(m=24, n=32, sparsity=2, signal="sign")
OPERATORS = {
    "dct": lambda device: operators.DCT((4, 8), torch.arange(24), device=device),
    "fourier": lambda device: operators.FFT((4, 8), torch.arange(24), device=device),
    "wavelets": lambda device: operators.Compose(OPERATORS["dct"](device), operators.Haar((4, 8), device=device)),
    "stack": lambda device: operators.Stack(OPERATORS["dct"](device), operators.Identity(24, device=device)),
    "batched": lambda device: torch.eye(24, 32, device=device).expand(3, 24, 32),
}


def needed(name):
    return {"shape": (4, 8)} if name in ("learned", "ista-net-plus") else {}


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
