import cvxpy as cp
import numpy as np
import pytest
import torch

from torchcs import make_solver, recover, strategies


def mixtures(m, n, seed=0):
    rng = np.random.default_rng(seed)
    A = np.cumsum(rng.standard_normal((m, n)), 0) / m + 1  # smooth spectra that are much alike
    return A, rng.dirichlet(np.full(n, 0.3), 3) @ A.T + 0.02 * rng.standard_normal((3, m))


def by_cvxpy(A, y, total, lam=0.0, nonnegative=False, bounds=(-1e3, 1e3), l2=0.0):
    x = cp.Variable(A.shape[1], nonneg=nonnegative)
    objective = cp.sum_squares(A @ x - y) / 2 + lam * cp.norm1(x) + l2 / 2 * cp.sum_squares(x)
    constraints = [cp.sum(x) == total, x >= bounds[0], x <= bounds[1]]
    cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return x.value


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((40, 8), {"lam": 0.0, "nonnegative": True}),
        ((12, 30), {"lam": 0.0, "nonnegative": True}),
        ((40, 8), {"lam": 0.01, "bounds": (-0.1, 0.4), "l2": 0.01}),
        ((12, 30), {"lam": 0.01}),
    ],
)
def test_agrees_with_cvxpy(shape, options, backend):
    (A, y), totals = mixtures(*shape), [1.0, 1.0, 0.8]
    result = recover(A, y, "lasso", total=totals, backend=backend, **options)
    assert result.converged.all()
    np.testing.assert_allclose(result.x.sum(-1), totals, atol=1e-14)
    wanted = [by_cvxpy(A, signal, total, **options) for signal, total in zip(y, totals, strict=True)]
    np.testing.assert_allclose(result.x, wanted, atol=1e-5)


def test_single_precision_with_a_mask_for_each_signal():
    A, y = mixtures(40, 8)
    observed = np.arange(40) >= np.array([[0], [5], [5]]) + np.array([[0], [0], [2]])
    found = recover(A.astype("f4"), y.astype("f4"), "lasso", lam=0, nonnegative=True, total=1, observed=observed).x
    assert found.min() == 0 and abs(found.sum(-1) - 1).max() < 1e-6
    wanted = [by_cvxpy(A[kept], signal[kept], 1, nonnegative=True) for signal, kept in zip(y, observed, strict=True)]
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_cross_validation_keeps_the_sum_and_refit_refuses():
    A, y = map(torch.tensor, mixtures(40, 8))
    solver = make_solver("lasso", total=[1.0, 2.0, 3.0])
    found = strategies.CrossValidation(solver, "lam", [0.001, 0.1], folds=2)(A, y).x
    assert found.sum(-1).tolist() == pytest.approx([1, 2, 3], abs=1e-12)
    with pytest.raises(ValueError, match="Refit cannot honour total"):
        strategies.Refit(solver)(A, y)


@pytest.mark.parametrize("options", [{"total": -1, "nonnegative": True}, {"total": 1, "bounds": (0, 0.1)}])
def test_a_total_that_the_bounds_rule_out_is_named(options):
    with pytest.raises(ValueError, match=r"No x has total=.*lies from 0 to"):
        recover(*mixtures(40, 8), "lasso", **options)
