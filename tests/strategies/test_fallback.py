import pickle

import pytest
import torch

from torchcs import Solver, layers, make_solver, penalties
from torchcs.core.batch import Batch
from torchcs.operators import Dense
from torchcs.problems import Problem
from torchcs.strategies import Grid
from torchcs.strategies.fallback import Fallback, convincing
from torchcs.strategies.scores import extended_bic

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")


def problem(dtype=torch.float64):
    """Signals with 3, 12, 3 and 12 non-zeros."""
    random = torch.Generator().manual_seed(0)
    A, x = torch.randn(60, 100, generator=random, dtype=dtype) / 60**0.5, torch.zeros(4, 100, dtype=dtype)
    for row, count in enumerate((3, 12, 3, 12)):
        x[row, torch.randperm(100, generator=random)[:count]] = 1
    return A, x, x @ A.T + 1e-3 * torch.randn(4, 60, generator=random, dtype=dtype)


def with_sparsity(count, **options):
    return Solver(layers.ADMM(penalties.MCP(), sparsity=count), **{"max_iter": 150} | options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_only_the_signals_that_fail_the_verdict_are_solved_again(dtype):
    A, _, y = problem(dtype)
    quick, sure = with_sparsity(3), with_sparsity(12)
    result, first, second = Fallback(quick, sure, verdict=convincing)(A, y), quick(A, y), sure(A, y)
    hard = torch.tensor([False, True, False, True])
    torch.testing.assert_close(result.x, torch.where(hard[:, None], second.x, first.x))
    assert torch.equal(result.info["total_iterations"], first.iterations + hard * second.iterations)


def test_the_verdict_refuses_a_missing_entry_and_a_fit_to_noise():
    A, x, y = problem()
    batch = Batch(Dense(A), y, None, torch.arange(4), (4,))
    assert convincing(batch, x).all()
    assert not convincing(batch.replace(y=y + 0.01 * A[:, 0]), x).any()
    noise = torch.randn(4, 60, generator=torch.Generator().manual_seed(1), dtype=y.dtype)
    assert not convincing(batch.replace(y=noise), with_sparsity(12)(A, noise).x).any()


def never(batch, x):
    return torch.zeros(len(x), dtype=torch.bool)


def test_a_score_keeps_the_better_answer():
    A, x, y = problem()
    result = Fallback(with_sparsity(12), with_sparsity(3), verdict=never, score=extended_bic)(A, y)
    assert torch.equal(result.x != 0, x != 0)


@pytest.mark.parametrize("limit", [1, 7, 100])
def test_both_runs_share_max_iter(limit):
    A, _, y = problem()
    quick, sure = with_sparsity(3, max_iter=min(limit, 20)), with_sparsity(12, max_iter=limit, tol=0.0)
    solver = Fallback(quick, sure, verdict=never, max_iter=limit)
    result = solver(A, y, history=True)
    assert len(result.history.x) == limit and torch.equal(result.history.x[-1], result.x)
    assert solver(A, y).info["total_iterations"].tolist() == [limit] * 4


def test_gradients_come_from_the_run_that_answered():
    A, x, y = problem()
    y.requires_grad_()
    solver = Fallback(with_sparsity(3, grad="implicit"), with_sparsity(12, grad="implicit"), verdict=convincing)
    solver(A, y).x.sum().backward()
    wanted = torch.stack([A[:, row != 0].pinverse().sum(0) for row in x])
    torch.testing.assert_close(y.grad, wanted, atol=1e-5, rtol=0)


def test_what_was_stored_without_a_quick_pass_or_a_verdict_still_loads():
    A, _, y = problem()
    stored = Solver(layers.ADMM(penalties.MCP(3.0), sparsity=12))
    solver = Fallback(with_sparsity(3), with_sparsity(12))
    solver.load_state_dict(stored.state_dict())
    assert (solver.quick.layer.penalty.gamma.value, solver.sure.layer.penalty.gamma.value) == (1.5, 3.0)
    wanted = solver(A, y).x
    del solver.verdict, solver.score, solver.max_iter
    assert torch.equal(pickle.loads(pickle.dumps(solver))(A, y).x, wanted)


def test_an_option_that_a_grid_sets_is_followed_as_given():
    A, _, y, _ = Problem(m=30, n=60, sparsity=3, snr_db=40).draw(2, seed=0)
    found = Grid(make_solver("lca-admm"), "rho", [3.0])(A, y).x
    torch.testing.assert_close(found, make_solver("lca-admm", rho=3.0)(A, y).x)
