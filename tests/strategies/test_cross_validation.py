import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from torchcs import make_solver
from torchcs.operators import DCT, FunctionPair
from torchcs.problems import Problem
from torchcs.strategies import CrossValidation

LAMS = [0.03, 0.1, 0.3, 3.0]


def chooser(**options):
    return CrossValidation(make_solver("lasso", lam=1.0), "lam", LAMS, **options)


@pytest.mark.parametrize(("loss", "power"), [("absolute", 1), ("squared", 2)])
def test_leaving_one_out_agrees_with_scikit_learn(loss, power):
    problem = Problem(m=6, n=3, sparsity=2, snr_db=15)
    A, _, (y,), _ = problem.draw(1, A=problem.draw_matrix(dtype=torch.float64))
    models = [Lasso(alpha=lam / 6, fit_intercept=False, tol=1e-12, max_iter=10**6) for lam in LAMS]
    predictions = np.array([cross_val_predict(model, A.numpy(), y.numpy(), cv=LeaveOneOut()) for model in models])
    errors = (np.abs((predictions - y.numpy()) / y.abs().max().item()) ** power).mean(-1)
    result = chooser(folds=6, loss=loss)(A, y)
    np.testing.assert_allclose(result.info["validation_error"], errors, rtol=1e-4)
    assert result.info["lam"] == LAMS[errors.argmin()]
    torch.testing.assert_close(result.x, make_solver("lasso", lam=LAMS[errors.argmin()])(A, y).x)


def test_choice_depends_on_neither_the_batch_nor_the_form_of_A_nor_a_warm_start():
    A = DCT(32, torch.randperm(32, generator=torch.Generator().manual_seed(0))[:20], dtype=torch.float64)
    _, x, y, _ = Problem(sparsity=3, snr_db=20).draw(2, A=A)
    solver = CrossValidation(make_solver("fista", lam=1.0, tol=1e-6), "lam", LAMS[1:], folds=2)
    wanted, matrix = solver(A, y).info["validation_error"], A.to_dense()
    for found in (
        solver(matrix, y, x),
        solver(matrix.expand(2, -1, -1), y),
        solver(FunctionPair(A, A.adjoint, A.shape, dtype=A.dtype), y),
    ):
        torch.testing.assert_close(found.info["validation_error"], wanted, rtol=1e-3, atol=0)
    torch.testing.assert_close(solver(A, y[1]).info["validation_error"], wanted[1])


def test_seed_deals_the_folds_and_the_global_state_is_left_alone():
    A, _, y, _ = Problem(m=20, n=30, sparsity=3, snr_db=20).draw(1)
    state = torch.get_rng_state()
    first, again, other = (chooser(folds=2, seed=seed)(A, y).info["validation_error"] for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_empty_batch_and_zero_signal():
    assert chooser(folds=2)(torch.ones(4, 3), torch.zeros(0, 4)).x.shape == (0, 3)
    assert not chooser(folds=2)(torch.ones(4, 3), torch.zeros(4)).x.any()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="folds=5 needs that many measurements, but A has 3"):
        chooser()(torch.eye(3), torch.ones(3))
    with pytest.raises(ValueError, match="folds must be at least 2"):
        chooser(folds=1)
    with pytest.raises(ValueError, match="loss must be one of"):
        chooser(loss="huber")
    with pytest.raises(ValueError, match="Did you mean 'lam'"):
        CrossValidation(make_solver("lasso"), "lamb", LAMS)
