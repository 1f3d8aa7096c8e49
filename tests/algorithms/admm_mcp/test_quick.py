"""The lean step and the quick pass."""

import pytest
import torch

import torchcs
from torchcs import Unrolled, layers, penalties
from torchcs.metrics import nmse_db
from torchcs.operators import Dense, FunctionPair
from torchcs.problems import Problem
from torchcs.strategies.scores import extended_bic

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")


def draw(count, dtype=torch.float32, **description):
    problem = Problem(**{"m": 64, "n": 128, "sparsity": 8, "snr_db": 40} | description)
    return problem.draw(count, 1, A=problem.draw_matrix(0, dtype=dtype))[:3]


def oracle(A, x, y):
    """Least squares on the true support."""
    return torch.linalg.lstsq(A * (x != 0)[:, None], y[..., None], driver="gelsd").solution[..., 0]


@pytest.mark.parametrize("description", [{}, {"m": 150}, {"complex": True}])
def test_the_network_follows_the_equations_of_the_manual(description):
    A, _, y = draw(3, torch.float64, **description)
    net = torchcs.make_unrolled("admm-mcp", 4)
    with torch.no_grad():
        for place, parameter in enumerate(net.parameters()):
            parameter.fill_(0.1 * (place % 3 - 1))
    u = d = y.new_zeros(3, 128)
    for layer in net.layers:
        rho = layer.rho_gain.value * 0.22 * A.abs().square().sum(0).mean()
        x = torch.linalg.solve(A.mH @ A + rho * torch.eye(128), (y @ A.conj() + rho * (u - d)).T).T
        first, left = ((r @ A.pinverse().T).norm(dim=-1, keepdim=True) for r in (y, y - u @ A.T))
        threshold = (layer.rule.floor.value * first + layer.rule.tracking.value * left) / min(A.shape) ** 0.5
        u = penalties.MCP(layer.penalty.gamma.value).shrink(x + d, threshold)
        d = layer.keep.value * d + layer.step.value * (x - u)
    torch.testing.assert_close(net(A, y), u, atol=1e-6, rtol=0)


def test_a_layer_takes_two_products():
    rows, products = torch.linalg.qr(draw(1)[0].T).Q.T, []
    A = FunctionPair(
        lambda x: products.append(1) or x @ rows.T, lambda r: products.append(1) or r @ rows, (64, 128), row_energy=1.0
    )
    net = torchcs.make_unrolled("admm-mcp", 5)
    net(A, torch.ones(64))  # which checks the adjoint
    counts = []
    for depth in (1, 5):
        products.clear()
        net(A, torch.ones(64), depth=depth)
        counts.append(len(products))
    assert counts[1] - counts[0] == 8


def test_a_subclass_keeps_its_own_data_term():
    class Ignoring(layers.ADMM):
        def fit(self, v, state, rho, R):
            return v

    A, _, y = draw(2)
    assert not Unrolled(Ignoring(penalties.MCP()), 3)(A, y).any()


@pytest.mark.parametrize("description", [{}, {"snr_db": 25}, {"m": 150}, {"complex": True}])
@pytest.mark.parametrize("name", ["admm-mcp", "l0-admm", "admm-scad", "admm-lq"])
def test_easy_signals_come_near_the_oracle_without_the_grid(name, description):
    A, x, y = draw(9, **description)
    result = torchcs.recover(A, y, name)
    assert result.converged.all() and result.info["total_iterations"].max() < 200
    assert nmse_db(result.x, x).median() < nmse_db(oracle(A, x, y), x).median() + 3


def test_without_noise_the_support_is_exact():
    A, x, y = draw(9, snr_db=None)
    result = torchcs.recover(A, y, "admm-mcp")
    assert torch.equal(result.x != 0, x != 0) and nmse_db(result.x, x).max() < -100


def test_coherent_columns_get_the_grid():
    A = torch.exp(-((2 * torch.arange(30.0)[:, None] - torch.arange(60)) ** 2) / 2)
    result = torchcs.recover(A, A[:, 10] - A[:, 41], "admm-mcp")
    assert result.info["total_iterations"] > 325 and (result.x.abs() > 1e-3).nonzero()[:, 0].tolist() == [10, 41]


def test_a_given_rho_gets_no_quick_pass():
    A, _, y = draw(2)
    bare = torchcs.Solver(layers.ADMM(penalties.MCP(2.0), sparsity=8, rho=0.5, relaxation=1.4))
    assert torch.equal(torchcs.recover(A, y, "admm-mcp", sparsity=8, rho=0.5).x, bare(A, y).x)


@pytest.mark.parametrize(
    ("structure", "snapshots", "block", "count"), [({"joint": True}, 8, 1, 36), ({"groups": 4}, 1, 4, 28)]
)
@pytest.mark.parametrize("options", [{}, {"sparsity": True}, {"select": "sparsest"}])
def test_groups_recover_more_non_zeros_than_single_entries_could(structure, snapshots, block, count, options):
    A, random = draw(1)[0], torch.Generator().manual_seed(0)
    support = (torch.randperm(128 // block, generator=random) < count // block).repeat_interleave(block)
    x = torch.randn(snapshots, 128, generator=random) * support
    y = x @ A.T + 0.005 * torch.randn(snapshots, 64, generator=random)
    result = torchcs.recover(
        A, y, "admm-mcp", **structure, **({"sparsity": count} if "sparsity" in options else options)
    )
    if "select" in options:  # the grid's count is that of one signal
        assert (result.x.count_nonzero(-1) < 64).all()
    else:
        assert nmse_db(result.x, x, pooled=True) < nmse_db(oracle(A, x, y), x, pooled=True) + 1


def test_the_criterion_charges_a_group_for_one_place():
    A, x = Dense(torch.eye(40)), (torch.arange(40) < 8) * torch.tensor([[0.0], [2.0]])
    y = x[1:] + torch.randn(1, 40, generator=torch.Generator().manual_seed(0))
    assert extended_bic(A, y, x).argmin() == 0 and extended_bic(A, y, x, group_size=8).argmin() == 1
