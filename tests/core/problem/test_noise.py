"""``variances``, ``covariance`` and ``poisson`` give the answer of the problem whitened by hand."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

import torchcs
from torchcs import make_solver, make_unrolled, operators, recover, strategies

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

SOLVERS = [name for name, method in torchcs.methods().items() if method.options and "shape" not in method.options]
rng = np.random.default_rng(0)
A, X = rng.standard_normal((20, 32)), np.eye(32)[[3, 8, 20]] + 2 * np.eye(32)[[11, 30, 5]]
VARIANCES = 10 ** rng.uniform(-4, -1, (3, 20))
COVARIANCE = scipy.linalg.toeplitz(0.9 ** np.arange(20)) * np.outer(*2 * [VARIANCES[0] ** 0.5])
Y = X @ A.T + VARIANCES**0.5 * rng.standard_normal((3, 20))
OBSERVED = rng.random((3, 20)) < 0.8


def by_hand(A, y, covariance, *arguments, **options):
    factor = np.linalg.cholesky(covariance)
    return recover(np.linalg.solve(factor, A), np.linalg.solve(factor, y), *arguments, **options).x


@pytest.mark.parametrize("name", SOLVERS)
def test_every_method_solves_the_whitened_problem(name):
    found = recover(A, Y, name, variances=VARIANCES, max_iter=6).x
    np.testing.assert_allclose(found[1], by_hand(A, Y[1], np.diag(VARIANCES[1]), name, max_iter=6), atol=1e-6)


@pytest.mark.parametrize("kind", ["dense", "sparse", "functions"])
@pytest.mark.parametrize("noise", [{"variances": VARIANCES}, {"variances": VARIANCES[0]}, {"covariance": COVARIANCE}])
def test_the_noise_follows_the_observed_rows(kind, noise):
    M = torch.tensor(A)
    pair = operators.FunctionPair(lambda x: x @ M.T, lambda r: r @ M, A.shape, dtype=torch.float64)
    given = {"dense": A, "sparse": scipy.sparse.csr_array(A), "functions": pair}[kind]
    for observed in (OBSERVED, OBSERVED[0]):
        found = recover(given, np.where(observed, Y, np.nan), "lasso", lam=30.0, observed=observed, **noise).x
        for row, kept in enumerate(np.broadcast_to(observed, Y.shape)):
            whole = noise.get("covariance", np.diag(np.broadcast_to(noise.get("variances", 1), Y.shape)[row]))
            wanted = by_hand(A[kept], Y[row, kept], whole[np.ix_(kept, kept)], "lasso", lam=30.0)
            np.testing.assert_allclose(found[row], wanted, atol=1e-7)


def test_a_complex_covariance_with_a_real_x():
    phases = np.exp(1j * np.arange(20))
    B, y, covariance = A * phases[::-1, None], Y[0] * phases[::-1], COVARIANCE * np.outer(phases, phases.conj())
    found = recover(B, y, "lasso", lam=30.0, covariance=covariance, real=True).x
    np.testing.assert_allclose(found, by_hand(B, y, covariance, "lasso", lam=30.0, real=True), atol=1e-7)


def test_joint_signals_may_differ_in_their_variances():
    x = cp.Variable((3, 32))
    misfit = cp.multiply(VARIANCES**-0.5, x @ A.T - Y)
    cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + 300 * cp.sum(cp.norm(x, axis=0)))).solve("CLARABEL")
    np.testing.assert_allclose(recover(A, Y, "lasso", lam=300.0, joint=True, variances=VARIANCES).x, x.value, atol=1e-4)


def test_strategies_and_networks_see_the_whitened_problem():
    scales = VARIANCES[0] ** -0.5
    given, whitened = map(torch.tensor, (A, Y)), map(torch.tensor, (A * scales[:, None], Y * scales))
    given, whitened = tuple(given), tuple(whitened)
    grid, plain = (strategies.Grid(make_solver("lasso", variances=v), "lam", [1e3, 30]) for v in (VARIANCES[0], None))
    torch.testing.assert_close(grid(*given).x, plain(*whitened).x)
    net = make_unrolled("admm-mcp", 3, variances=VARIANCES[0])
    torch.testing.assert_close(net(*given), make_unrolled("admm-mcp", 3)(*whitened))


def test_counts_come_near_the_maximum_of_the_poisson_likelihood():
    blur = np.c_[np.exp(-((np.arange(60)[:, None] - np.arange(5, 60, 10)) ** 2) / 30), np.ones(60)]
    counts = np.random.default_rng(0).poisson(blur @ [3000, 30, 0, 300, 10, 0, 3])
    x = cp.Variable(7, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum(blur @ x) - counts @ cp.log(blur @ x))).solve("CLARABEL")
    weighted, plain = (
        recover(blur, counts, "lasso", lam=0, nonnegative=True, poisson=flag).x for flag in (True, False)
    )
    assert abs(weighted - x.value).max() < 0.5 < 3 < abs(plain - x.value).max()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variances": np.ones(19)}, "variances must have the shape"),
        ({"variances": np.arange(20)}, "variances must be finite and greater than 0, but one is 0"),
        ({"covariance": np.eye(19)}, "covariance must have the shape"),
        ({"covariance": np.ones((20, 20))}, "positive definite"),
        ({"covariance": -np.eye(20)}, "positive definite"),
        ({"covariance": np.tri(20)}, "symmetric"),
        ({"poisson": True}, "row 0 has a negative one"),
        ({"poisson": True, "variances": VARIANCES}, "only one of"),
    ],
)
def test_impossible_noise_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        recover(A, Y, "lasso", **options)
