"""The working set gives the answer of the whole problem, from a few columns."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import Lasso

from torchcs import make_solver, operators, recover
from torchcs.strategies import working_set

M, N = 40, 400
rng = np.random.default_rng(0)
A = rng.standard_normal((M, N)) * (rng.random((M, N)) < 0.3)
X = np.stack([np.isin(np.arange(N), chosen) for chosen in ([3, 90], [5, 6, 7, 250, 251])]) * rng.uniform(1, 2, N)
Y = X @ A.T + 0.01 * rng.standard_normal((2, M))
WEIGHTS = np.r_[0, np.inf, rng.uniform(0.5, 2, N - 2)]


@pytest.fixture
def small_sets(monkeypatch):
    """A working set of 4 columns at first, on any matrix."""
    monkeypatch.setattr(working_set, "_FIRST_SIZE", 4)
    monkeypatch.setattr(working_set, "_pays", lambda batch: True)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": [0.3, 3.0], "l2": [0.0, 0.5]},
        {"lam": 1.0, "weights": np.stack([WEIGHTS, WEIGHTS[::-1]]), "nonnegative": True},
        {"lam": 1.0, "bounds": (np.where(np.arange(N) == 399, 0.1, -1), 1.2)},
        {"lam": 2.0, "groups": 2, "weights": WEIGHTS[:200]},
        {"lam": 2.0, "groups": np.arange(N) * 7 % 150},
        {"lam": 2.0, "joint": True},
        {"lam": 1.0, "x0": X[::-1].copy(), "backend": "torch"},
    ],
    ids=lambda options: " ".join(options),
)
def test_the_lasso_is_that_of_all_columns(options, kind, request):
    wanted = recover(A, Y, "lasso", **options).x
    request.getfixturevalue("small_sets")
    result = recover(kind(A), Y, "lasso", **options)
    assert result.converged.all()
    np.testing.assert_allclose(result.x, wanted, atol=1e-5)


@pytest.mark.parametrize("name", ["admm-mcp", "admm-scad"])
def test_a_folded_penalty_ends_at_least_squares_on_the_support(name, small_sets):
    result = recover(A, Y, name, lam=1.0)
    for found, x, y in zip(result.x, X, Y, strict=True):
        np.testing.assert_allclose(found[x != 0], np.linalg.lstsq(A[:, x != 0], y)[0], atol=1e-6)
        assert not found[x == 0].any()
    np.testing.assert_allclose(recover(A, Y[1], name, lam=1.0).x, result.x[1], atol=1e-7)


def test_a_large_sparse_matrix_is_never_made_dense(monkeypatch):
    monkeypatch.setattr(operators.Sparse, "to_dense", None)
    monkeypatch.setattr(operators.Operator, "to_dense", None)
    large = scipy.sparse.random_array((3000, 8000), density=0.002, format="csc", rng=0)
    y = large[:, :150] @ np.ones(150)
    wanted = Lasso(0.1 / 3000, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(large, y).coef_
    np.testing.assert_allclose(recover(large, y, "lasso", lam=0.1).x, wanted, atol=1e-7)


def test_a_wide_matrix_in_fortran_order_and_single_precision():
    wide = np.asfortranarray(np.random.default_rng(0).standard_normal((30, 5000)), "f4")
    y = wide[:, :3].sum(1)
    wanted = Lasso(3 / 30, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(wide.astype("f8"), y).coef_
    np.testing.assert_allclose(recover(wide, y, "lasso", lam=3.0).x, wanted, atol=1e-5)


def test_the_state_of_the_solver_inside_still_loads():
    solver = make_solver("admm-scad", lam=0.1, a=3.0)
    state = solver.solver.state_dict() | {"layer.penalty.a._extra_state": torch.tensor(5.0)}
    solver.load_state_dict(state)
    assert solver.solver.layer.penalty.a.value == 5
