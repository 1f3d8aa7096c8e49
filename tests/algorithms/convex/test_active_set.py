import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from numpy.linalg import norm
from sklearn.linear_model import ElasticNet

from torchcs import recover
from torchcs.algorithms.convex.active_set import active_set, is_faster, obstacles
from torchcs.algorithms.convex.lasso_problem import LassoTerms
from torchcs.core.batch import Batch
from torchcs.core.observer import Observer
from torchcs.core.result import Status
from torchcs.operators import Dense, as_operator


def batch_of(A, y):
    y = torch.as_tensor(y)
    return Batch(
        as_operator(torch.as_tensor(A) if isinstance(A, np.ndarray) else A), y, None, torch.arange(len(y)), (len(y),)
    )


def solve(A, y, lam, max_iter=None, l2=0.0, **arrays):
    batch = batch_of(A, y)
    lam = torch.as_tensor(lam, dtype=batch.y.dtype).reshape(-1, 1).expand(len(y), 1)
    arrays = {name: torch.as_tensor(values, dtype=batch.y.dtype) for name, values in arrays.items()}
    return active_set(batch, LassoTerms(lam, l2=l2, **arrays), max_iter)


def exact(A, y, lam, **terms):
    result = solve(A, y, lam, **terms)
    assert result.converged.all()
    return result.x.numpy()


def ricker(rng):
    u = (np.arange(80)[:, None] - np.arange(80)) / 4
    return (1 - u**2) * np.exp(-(u**2) / 2)


def monomials(rng):
    u, v, w = rng.uniform(-20, 20, (3, 150)) + np.array([[0], [0], [20]])
    return np.stack([u**i * v**j * w**k for i, j, k in np.ndindex(5, 5, 5) if i + j + k <= 4], 1)


def repeated(rng):
    A = rng.standard_normal((20, 30))
    return np.c_[A, A[:, :8], -2 * A[:, :4], np.zeros((20, 2))][np.r_[:20, :6]]


MATRICES = {
    "gaussian": lambda rng: rng.standard_normal((30, 70)),
    "tall": lambda rng: rng.standard_normal((120, 25)),
    "ricker": ricker,
    "blur": lambda rng: scipy.linalg.toeplitz(np.exp(-(np.arange(70) ** 2) / 18)),
    "spectra": lambda rng: 0.2 + np.exp(-(((np.linspace(0, 1, 50)[:, None] - rng.random(75)) / 0.1) ** 2)),
    "dct": lambda rng: np.cos(np.pi * np.outer(np.arange(24) + 0.5, np.arange(96)) / 96),
    "monomials": monomials,
    "repeated": repeated,
    "binary": lambda rng: rng.integers(2, size=(10, 60)).astype(float),
    "raw": lambda rng: rng.standard_normal((90, 20)) * 10 ** rng.uniform(-3, 3, 20) + 10 ** rng.uniform(-2, 2, 20),
}


def problem(kind, count=4, dtype="f8"):
    rng = np.random.default_rng(0)
    A = MATRICES[kind](rng)
    m, n = A.shape
    x = (rng.random((count, n)).argsort(1) < 4) * rng.standard_normal((count, n)) / norm(A, axis=0).clip(1e-9)
    y = x @ A.T
    y += 0.01 * norm(y, axis=1, keepdims=True) / m**0.5 * rng.standard_normal(y.shape)
    return A.astype(dtype), y.astype(dtype)


def objective(A, y, x, thresholds, l2=0.0):
    x = x.astype(float)
    return norm(A @ x - y) ** 2 / 2 + (thresholds * abs(x)).sum() + l2 / 2 * x @ x


def by_cvxpy(A, y, thresholds, l2=0.0, lower=-np.inf, upper=np.inf):
    norms, z = norm(A.astype(float), axis=0).clip(1e-9), cp.Variable(A.shape[1])
    cost = cp.sum_squares(A / norms @ z - y) / 2 + cp.norm1(cp.multiply(thresholds / norms, z))
    low, high = lower * norms, upper * norms
    box = [z[j] >= low[j] for j in np.flatnonzero(low > -np.inf)] + [
        z[j] <= high[j] for j in np.flatnonzero(high < np.inf)
    ]
    cp.Problem(cp.Minimize(cost + l2 / 2 * cp.sum_squares(z / norms)), box).solve("CLARABEL")
    return (z.value / norms).clip(lower, upper)


@pytest.mark.parametrize(("dtype", "excess"), [("f8", 1e-9), ("f4", 1e-4)])
@pytest.mark.parametrize("kind", MATRICES)
def test_the_objective_is_as_low_as_cvxpys_down_to_a_tiny_lam(kind, dtype, excess):
    A, y = problem(kind, dtype=dtype)
    lam = (abs(y @ A).max(1) * [0.3, 1e-2, 1e-4, 1e-7]).astype(dtype)
    x = exact(A, y, lam)
    assert x.dtype == dtype
    for i in range(len(y)):
        best = objective(A, y[i], by_cvxpy(A, y[i], lam[i]), lam[i])
        alone = exact(A, y[i : i + 1], lam[i])[0]  # without the Gram matrix
        assert max(objective(A, y[i], found, lam[i]) for found in (x[i], alone)) <= best * (1 + excess)


@pytest.mark.parametrize("l2", [0.0, 0.1])
@pytest.mark.parametrize("kind", ["gaussian", "blur", "repeated", "monomials"])
def test_weights_bounds_and_l2_match_cvxpy(kind, l2):
    A, y = problem(kind, 3)
    rng, n = np.random.default_rng(1), A.shape[1]
    unit = 1 / norm(A, axis=0).clip(1)
    lower, upper = rng.choice([-np.inf, -0.1, 0, 0.01], n) * unit, rng.choice([np.inf, 0.3, 0.01], n) * unit
    lower[:3], upper[:3] = -np.inf, -0.02 * unit[:3]
    weights, lam = rng.choice([0, 0.5, 1, 1, 2], (3, n)), 1e-3 * abs(y @ A).max(1)
    x = exact(A, y, lam, weights=weights, lower=lower, upper=upper, l2=l2)
    assert (lower <= x).all() and (x <= upper).all()
    for i, thresholds in enumerate(lam[:, None] * weights):
        best = objective(A, y[i], by_cvxpy(A, y[i], thresholds, l2, lower, upper), thresholds, l2)
        assert objective(A, y[i], x[i], thresholds, l2) <= best * (1 + 1e-9)


def test_the_elastic_net_matches_scikit_learn_with_more_non_zeros_than_rows():
    A, y = problem("binary")
    lam, l2 = 0.002, 2.0
    net = ElasticNet((lam + l2) / len(A), l1_ratio=lam / (lam + l2), fit_intercept=False, tol=1e-14, max_iter=10**5)
    x = exact(A, y, lam, l2=l2)
    assert (x != 0).sum(1).min() > 2 * len(A) + 1
    np.testing.assert_allclose(x, net.fit(A, y.T).coef_, atol=1e-9)


@pytest.mark.parametrize("kind", MATRICES)
def test_no_lam_and_a_lower_bound_is_scipys_nnls(kind):
    A, y = problem(kind)
    for signal, x in zip(y, exact(A, y, 0.0, lower=np.zeros(A.shape[1])), strict=True):
        assert x.min() >= 0
        assert norm(A @ x - signal) <= scipy.optimize.nnls(A, signal, maxiter=10**4)[1] + 1e-9 * norm(signal)


def test_no_lam_and_a_box_is_scipys_bounded_least_squares():
    A, y = problem("tall")
    lower, upper = np.r_[np.full(10, 0.001), np.full(15, -np.inf)], np.r_[np.full(20, 0.02), np.full(5, np.inf)]
    wanted = [scipy.optimize.lsq_linear(A, signal, (lower, upper), method="bvls", tol=1e-14).x for signal in y]
    np.testing.assert_allclose(exact(A, y, 0.0, lower=lower, upper=upper), wanted, atol=1e-12)


def test_least_squares_is_accurate_where_the_gram_matrix_is_singular():
    A = np.vander(np.linspace(0, 1, 60), 13)
    y = np.random.default_rng(0).standard_normal((3, 60))
    wanted = np.linalg.lstsq(A, y.T)[0].T
    assert np.linalg.cond(A / norm(A, axis=0)) > 1e8
    assert norm(exact(A, y, 0.0) - wanted) < 1e-5 * norm(wanted)


@pytest.mark.parametrize(("dtype", "cutoff"), [("f8", 1e-6), ("f4", 1e-5)])
@pytest.mark.parametrize("kind", ["blur", "ricker", "spectra"])
def test_singular_least_squares_fits_as_well_as_a_truncated_svd(kind, dtype, cutoff):
    A, y = problem(kind, dtype=dtype)
    x, A = exact(A, y, 0.0), A.astype(float)
    truncated = np.linalg.lstsq(A, y.T, rcond=cutoff)[0].T
    assert (norm(x @ A.T - y, axis=1) <= 1.01 * norm(truncated @ A.T - y, axis=1)).all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_largest_lam_and_a_zero_signal_give_exactly_zero(dtype):
    A, y = problem("gaussian", 200, dtype)
    y[0] = 0
    lam = abs(y @ A).max(1)
    assert not exact(A, y, lam).any()
    assert exact(A, y, 0.999 * lam)[1:].any(1).all()


@pytest.mark.parametrize("lam", [0.0, 0.05])
def test_an_infinite_weight_excludes_a_column(lam):
    A, y = problem("tall")
    weights = np.where(np.eye(4, 25), np.inf, 1)
    for i, x in enumerate(exact(A, y, lam, weights=weights)):
        assert x[i] == 0
        np.testing.assert_allclose(np.delete(x, i), exact(np.delete(A, i, 1), y[i : i + 1], lam)[0], atol=1e-12)


def test_a_free_baseline_far_above_the_signal_leaves_it_alone_in_single_precision():
    A, y = problem("gaussian", dtype="f4")
    A, y, weights = np.c_[np.ones(30, "f4"), A], 10 * y, np.r_[0, np.ones(70)][None]
    low, high = (exact(A, y + np.float32(level), 2.0, weights=weights)[:, 1:] for level in (0, 1e5))
    assert norm(high - low) < 0.01 * norm(low)


@pytest.mark.parametrize(("of_A", "of_y"), [(1e-170, 1), (1e170, 1), (1, 1e-170), (1, 1e170)])
def test_units_do_not_matter(of_A, of_y):
    A, y = problem("gaussian")
    scaled = exact(A * of_A, y * of_y, 0.05 * of_A * of_y)
    np.testing.assert_allclose(scaled * of_A / of_y, exact(A, y, 0.05), atol=1e-12)


def test_each_signal_may_have_its_own_matrix():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((5, 12, 20)) * rng.uniform(0.1, 10, (5, 1, 20)), rng.standard_normal((5, 12))
    terms = {"upper": np.full(20, 0.1), "l2": 0.1}
    alone = [exact(A[i], y[i : i + 1], 0.3, **terms)[0] for i in range(5)]
    np.testing.assert_allclose(exact(A, y, 0.3, **terms), alone, atol=1e-12)


def test_a_small_sparse_matrix_is_written_out():
    A, y = problem("binary")
    sparse = torch.tensor(A).to_sparse()
    assert obstacle(batch_of(sparse, y)) is None
    np.testing.assert_allclose(exact(sparse, y, 0.05), exact(A, y, 0.05), atol=1e-12)


def test_a_very_wide_matrix_is_solved_without_its_gram_matrix():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((30, 100_000)), rng.standard_normal((2, 30))
    x = exact(A, y, 2.0)
    gradient = (y - x @ A.T) @ A
    assert abs(gradient).max() < 2 + 1e-9
    np.testing.assert_allclose(gradient[x != 0], 2 * np.sign(x[x != 0]))


def test_threads_do_not_change_the_answers():
    A, y = problem("dct", 1500)
    threads, answers = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            answers.append(exact(A, y, 0.01))
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(*answers, atol=1e-9)


@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_too_few_rounds_are_reported(max_iter):
    result = solve(*problem("blur"), 1e-4, max_iter=max_iter)
    assert (result.status == Status.MAX_ITER).all() and (result.iterations == max_iter).all()
    assert (result.residual > 0).all()


def test_a_changed_matrix_is_not_solved_with_the_old_gram_matrix():
    A, y = problem("gaussian", 20)
    operator = Dense(torch.tensor(A))
    exact(operator, y, 0.05)
    operator.matrix[:, :30] *= -1
    np.testing.assert_allclose(exact(operator, y, 0.05), exact(operator.matrix.numpy(), y, 0.05), atol=1e-12)


def obstacle(batch):
    return next((clause for clause, holds in obstacles(batch).items() if holds), None)


def test_obstacles_are_named():
    A, y = (torch.tensor(part) for part in problem("gaussian"))
    assert obstacle(batch_of(A, y)) is None
    assert "complex" in obstacle(batch_of(A + 0j, y + 0j))
    assert "CPU" in obstacle(batch_of(A.to("meta"), y.to("meta")))
    assert "history" in obstacle(batch_of(A, y).replace(observer=Observer((4,), None, True, None)))
    indices = torch.arange(5000).expand(2, -1)
    large = torch.sparse_coo_tensor(indices, torch.ones(5000), check_invariants=True)
    assert "too large" in obstacle(batch_of(large, torch.ones(1, 5000)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_never_converge_and_spoil_no_other_signal(bad):
    A, y = problem("gaussian")
    wanted = exact(A, y, 0.05)
    y[1, 3] = bad
    result = solve(A, y, 0.05)
    assert result.converged.tolist() == [True, False, True, True]
    np.testing.assert_array_equal(result.x[2:], wanted[2:])
    A[2, 5] = bad
    assert not solve(A, y, 0.05).converged.any()


def test_a_dense_elastic_net_is_left_to_the_tensor_path():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, 400)) / 50**0.5
    batch = batch_of(A, A[:, :3].sum(1)[None])
    terms = [LassoTerms(torch.tensor([[lam]]), l2=l2) for lam, l2 in [(1e-3, 1.0), (0.2, 1.0), (1e-3, 0.0)]]
    assert [is_faster(batch, each) for each in terms] == [False, True, True]


def test_quiet_signals_among_loud_ones_get_the_soft_threshold_of_an_orthogonal_matrix():
    rng = np.random.default_rng(0)
    norms, weights = rng.uniform(0.5, 2, 5), rng.uniform(0.5, 2, (1, 5))
    y = rng.standard_normal((500, 5)) * rng.uniform(0, 0.8, (500, 1))
    wanted = np.sign(y) * (abs(y) - 0.5 * weights / norms).clip(0) / norms
    assert 100 < wanted.any(1).sum() < 400
    np.testing.assert_allclose(exact(np.diag(norms), y, 0.5, weights=weights), wanted, atol=1e-14)


@pytest.mark.parametrize("heavy", [1e3, 1e5, 1e7])
def test_one_heavy_row_does_not_hide_the_misfit_of_the_others(heavy):
    rng = np.random.default_rng(1)
    A, x = np.r_[rng.random((40, 8)), np.full((1, 8), heavy)], rng.dirichlet(np.ones(8))
    result = recover(A, A @ x, "lasso", lam=0, nonnegative=True)
    assert result.converged
    np.testing.assert_allclose(result.x, x, atol=1e-6)
