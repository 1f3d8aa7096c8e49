import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from torchcs import Solver, layers, make_solver, make_unrolled, penalties, recover
from torchcs.metrics import nmse_db, relative_error, success_rate
from torchcs.operators import DCT, Dense
from torchcs.problems import Problem
from torchcs.strategies.refit import refit

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")


def draw(count, dtype=torch.float32, **description):
    problem = Problem(**{"m": 40, "n": 100, "columns": "raw", "sparsity": 8, **description})
    return problem.draw(count, 1, A=problem.draw_matrix(0, dtype=dtype))[:3]


def test_momentum_and_scad_each_recover_denser_signals():
    A, x, y = draw(16, m=160, n=400, sparsity=76)
    runs = [("ipp", {}), ("imp-isp", {}), ("ipp", {"momentum": 0.0}), ("sl0", {})]
    ipp, imp_isp, plain, sl0 = (success_rate(recover(A, y, name, **own).x, x, tol=1e-3) for name, own in runs)
    assert ipp >= 0.75
    assert ipp > max(imp_isp, plain + 0.3)
    assert imp_isp > sl0 + 0.2


@pytest.mark.parametrize("name", ["ipp", "imp-isp", "rsl0"])
def test_noisy_answer_is_on_the_ball_and_near_the_oracle(name):
    of_A, of_y = 3e-4, 7e3
    A, x, y = draw(12, m=100, n=250, sparsity=25, noise_std=0.01)
    result = recover(of_A * A, of_y * y, name, noise_std=0.01 * of_y)
    found = result.x * (of_A / of_y)
    assert result.converged.all()
    assert (y - found @ A.T).norm(dim=-1).max() <= 0.01 * 100**0.5 * 1.002
    assert nmse_db(found, x).median() < nmse_db(refit(Dense(A), y, x), x).median() + 7


@pytest.mark.parametrize("name", ["ipp", "imp-isp"])
def test_quick_pass_is_as_accurate_as_the_papers_schedule_in_under_half_the_iterations(name):
    A, x, y = draw(12, m=100, n=200, sparsity=15, noise_std=0.05)
    quick, careful = (recover(A, y, name, noise_std=0.05, **own) for own in ({}, {"stage_length": 3}))
    assert nmse_db(quick.x, x).median() < nmse_db(careful.x, x).median() + 0.5
    assert 2 * quick.info["total_iterations"].max() < careful.iterations.min()


@pytest.mark.parametrize("matrix", ["gaussian", "binary", "coherent"])
@pytest.mark.parametrize("name", ["ipp", "imp-isp"])
def test_stops_at_noise_that_it_is_not_told_of(name, matrix):
    A, x, y = draw(9, m=100, n=200, sparsity=15, snr_db=40, matrix=matrix)
    assert nmse_db(recover(A, y, name).x, x).median() < nmse_db(refit(Dense(A), y, x), x).median() + 4


def test_signal_that_is_not_sparse_is_not_taken_for_noise():
    A, x, y = draw(3, m=30, n=20, sparsity=20)
    assert relative_error(recover(A, y, "ipp").x, x).max() < 1e-4


@pytest.mark.parametrize("options", [{}, {"noise_std": 0.1}])
def test_state_of_the_careful_solver_alone_still_loads(options):
    solver = make_solver("ipp", **options)
    solver.load_state_dict(make_solver("ipp", momentum=0.5, **options).state_dict())
    assert any(part.momentum.value == 0.5 for part in solver.sure.modules() if isinstance(part, layers.IPP))


def test_fixed_soft_threshold_minimises_the_huber_function_on_the_ball():
    A, _, (y,) = draw(1, torch.float64, noise_std=0.1)
    x = cp.Variable(100)
    ball = cp.norm(A.numpy() @ x - y.numpy()) <= 0.1 * 40**0.5
    cp.Problem(cp.Minimize(cp.sum(cp.huber(x, 0.05))), [ball]).solve(cp.CLARABEL)
    result = recover(A, y, "ipp", penalty="soft", threshold=0.05, noise_std=0.1)
    assert result.converged
    np.testing.assert_allclose(result.x, x.value, atol=2e-4)


def test_double_precision_reaches_its_own_accuracy():
    A, x, y = draw(4, torch.float64)
    assert nmse_db(recover(A, y, "ipp", tol=1e-13).x, x).max() < -230


@pytest.mark.parametrize("penalty", ["hard", "lq", "mcp", "sl0", penalties.Log(50.0)])
def test_any_shrinkage_recovers(penalty):
    A, x, y = draw(4, sparsity=5)
    assert relative_error(recover(A, y, "ipp", penalty=penalty).x, x).max() < 1e-3


def test_module_with_only_a_shrink_is_enough():
    class Garrote(nn.Module):
        def shrink(self, v, threshold):
            return v * (1 - (threshold / v.abs().clamp(min=1e-20)).square()).relu()

    A, x, y = draw(4, sparsity=5)
    assert relative_error(recover(A, y, "ipp", penalty=Garrote()).x, x).max() < 1e-3


def test_knowledge_of_x_recovers_what_is_otherwise_too_dense():
    A, x, y = draw(1, sparsity=27, signal="nonnegative")
    assert relative_error(recover(A, y, "ipp").x, x) > 0.1
    assert relative_error(recover(A, y, "ipp", weights=torch.where(x[0] > 0, 0.1, 1.0)).x, x) < 1e-3
    assert relative_error(recover(A, y, "ipp", x0=1.001 * x).x, x) < 1e-3
    assert recover(A, y, "ipp", nonnegative=True).x.min() >= 0


@pytest.mark.parametrize("name", ["ipp", "imp-isp", "sl0", "rsl0"])
def test_snapshots_with_one_support_recover_what_each_alone_cannot(name):
    A, x, _ = draw(1, sparsity=23)
    x = x.sign() * torch.randn(6, 100, generator=torch.Generator().manual_seed(0))
    options = {"stage_length": 8} if "sl0" in name else {}  # without momentum, three steps do not settle
    alone, together = (success_rate(recover(A, x @ A.T, name, joint=flag, **options).x, x) for flag in (False, True))
    assert alone < 0.5 and together == 1


def test_operator_without_a_matrix_gives_the_answer_of_its_matrix():
    A = DCT(128, torch.randperm(128, generator=torch.Generator().manual_seed(0))[:50])
    y = Problem(sparsity=8, noise_std=1e-3).draw(3, A=A).y
    solver = make_solver("ipp", noise_std=1e-3, max_iter=150)
    torch.testing.assert_close(solver(A, y).x, solver(A.to_dense(), y).x, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": "scadd"}, "Did you mean 'scad'"),
        ({"q": 0.5}, "q belongs to penalty='lq'"),
        ({"penalty": penalties.L1(), "nonnegative": True}, "nonnegative applies to a penalty chosen by name"),
        ({"momentum": 1.0}, "momentum"),
        ({"cooling": 1.0}, "cooling"),
        ({"x_relaxation": 0.0}, "x_relaxation"),
    ],
)
def test_impossible_option_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        make_solver("ipp", **options)


def test_tracking_refuses_the_options_of_cooling():
    with pytest.raises(ValueError, match="noise_std"):
        Solver(layers.IPP(penalties.SCAD(), schedule="tracking", noise_std=0.1))


@pytest.mark.parametrize(("name", "tied"), [("ipp", False), ("ipp", True), ("imp-isp", False)])
def test_short_training_improves_the_network(train_briefly, name, tied):
    net = make_unrolled(name, depth=6, tied=tied)
    before, after = train_briefly(net, Problem(m=32, n=64, sparsity=4, snr_db=40), steps=20)
    assert after < before - 4
    assert all(parameter.grad is not None for parameter in net.parameters())


def test_network_is_free_of_units():
    (A, _, y), net = draw(3, torch.float64, snr_db=30), make_unrolled("ipp", depth=6)
    torch.testing.assert_close(net(50 * A, 1e-3 * y) * 5e4, net(A, y))


def test_network_learns_only_what_is_named():
    names = [name for name, _ in make_unrolled("ipp", depth=1, learn=("threshold", "a")).named_parameters()]
    assert sorted(name.split(".")[-2] for name in names) == ["a", "floor", "tracking"]
