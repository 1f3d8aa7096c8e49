import numpy as np
import pytest
import torch

import torchcs
from torchcs import operators, strategies
from torchcs.operators import DCT, FFT, Compose, Dense, Haar, Identity, Stack
from torchcs.operators.restricted import real_form, rows_of
from torchcs.testing.subject import easy_problem, random

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

SOLVERS = [name for name, method in torchcs.methods().items() if method.options and "shape" not in method.options]
COMPLEX = torch.complex128


def noisy_problem(dtype=torch.float64):
    A, x, y = easy_problem(dtype)
    return A, x, y + 0.01 * random(*y.shape, dtype=dtype, seed=1)


def masks(m, dropped):
    """A row for each entry of ``dropped``, with that many measurements missing."""
    return random(len(dropped), m, seed=2).argsort(-1) >= torch.tensor(dropped)[:, None]


def holed(y, observed):
    return y.masked_fill(~observed, torch.nan)


def stacked(v, dim):
    return torch.cat([v.real, v.imag], dim)


@pytest.mark.parametrize("name", SOLVERS)
def test_every_method_solves_the_real_problem_of_the_observed_rows(name):
    A, _, y = noisy_problem(COMPLEX)
    observed = masks(32, [4, 4, 9])
    found = torchcs.recover(A, holed(y, observed), name, observed=observed, real=True, max_iter=10).x
    matrix, data = torch.view_as_real(A[observed[1]]).mT.flatten(0, 1), torch.view_as_real(y[1, observed[1]]).flatten()
    torch.testing.assert_close(found[1], torchcs.recover(matrix, data, name, max_iter=10).x, atol=1e-6, rtol=0)


def test_a_real_lasso_has_the_objective_of_the_complex_data():
    from sklearn.linear_model import Lasso

    A, _, y = noisy_problem(COMPLEX)
    found = torchcs.recover(A.numpy(), y[0].numpy(), "lasso", lam=0.05, real=True, backend="numba").x
    wanted = Lasso(0.05 / 64, fit_intercept=False, tol=1e-12).fit(stacked(A, 0), stacked(y[0], 0)).coef_
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.parametrize("real_matrix", [False, True])
def test_the_noise_level_stays_that_of_one_complex_measurement(real_matrix):
    A, x, _ = easy_problem(torch.float64 if real_matrix else COMPLEX, m=200, n=240)
    y = x.real.to(COMPLEX) @ A.T.to(COMPLEX) + 0.01 * random(3, 200, dtype=COMPLEX, seed=1)
    misfit = y - torchcs.recover(A, y, "bpdn", noise_std=0.01, real=True).x.to(COMPLEX) @ A.T.to(COMPLEX)
    wanted = 0.01 * (100 if real_matrix else 200) ** 0.5
    assert (misfit.real if real_matrix else misfit).norm(dim=-1).tolist() == pytest.approx([wanted] * 3, rel=1e-3)
    assert torchcs.recover(A, y, real=True).info["noise_std"].tolist() == pytest.approx([0.01] * 3, rel=0.2)


def test_outliers_are_reported_in_the_users_rows():
    A, x, _ = easy_problem(COMPLEX, m=60)
    y, observed = x.real.to(COMPLEX) @ A.T + 0.001 * random(3, 60, dtype=COMPLEX, seed=1), masks(60, [3, 8, 8])
    observed[:, 50], y[:, 50] = True, 5j
    outliers = torchcs.recover(A, holed(y, observed), real=True, observed=observed).info["outliers"]
    assert outliers.shape == y.shape
    assert outliers[:, 50].all()
    assert not outliers[~observed].any()


def fourier():
    return FFT((4, 6), [0, 1, 2, 5, 7, 9, 12, 13, 17, 23], dtype=COMPLEX)


def cosines():
    return DCT(24, range(0, 20, 2), dtype=torch.float64)


EXACT = {
    "dense": lambda: Dense(random(10, 24, dtype=COMPLEX)),
    "fourier": fourier,
    "fourier of wavelets": lambda: Compose(fourier(), Haar((4, 6))),
    "dense of cosines": lambda: Compose(random(10, 24, dtype=COMPLEX), operators.Adjoint(DCT(24))),
}


def assert_solves_as(A, matrix):
    dense, v, y = Dense(matrix), random(2, A.shape[1], dtype=A.dtype), random(2, A.shape[0], dtype=A.dtype, seed=1)
    torch.testing.assert_close(A.to_dense(), matrix)
    torch.testing.assert_close(A.ridge(v, y, 0.3), dense.ridge(v, y, 0.3))
    torch.testing.assert_close(A.project(v, y), dense.project(v, y))
    torch.testing.assert_close(A.project(v, y, 3.0), dense.project(v, y, 3.0))
    torch.testing.assert_close(A.column_norms(), dense.column_norms())


@pytest.mark.parametrize("kind", EXACT)
def test_real_forms_keep_exact_solves(kind):
    A = EXACT[kind]()
    real, matrix = real_form(A), torch.stack([A.to_dense().real, A.to_dense().imag], 1).flatten(0, 1)
    assert real.solves_exactly
    assert_solves_as(real, matrix)
    torch.testing.assert_close(real.spectrum().sort().values, Dense(matrix).spectrum().sort().values)


@pytest.mark.parametrize("indices", [[1, 2, 6, 9], [[1, 2, 6, 9], [0, 2, 3, 4]]])
@pytest.mark.parametrize(
    "make", [*EXACT.values(), cosines, lambda: Stack(random(10, 24), Identity(10)), lambda: Dense(random(2, 10, 24))]
)
def test_chosen_rows_keep_exact_solves(make, indices):
    A, indices = make(), torch.tensor(indices)
    matrices = zip(A.to_dense().expand(2, -1, -1), indices.expand(2, -1), strict=True)
    wanted, chosen = torch.stack([matrix[rows] for matrix, rows in matrices]), rows_of(A, indices)
    assert chosen.solves_exactly
    assert_solves_as(chosen, wanted if chosen.batch_shape else wanted[0])


@pytest.mark.parametrize("dropped", [[3, 3, 3], [0, 2, 2]])
@pytest.mark.parametrize("kind", ["fourier", "sparse", "functions", "matrices"])
def test_operators_give_the_answers_of_their_matrices(kind, dropped):
    M = FFT(24, range(16), dtype=COMPLEX).to_dense() if kind == "fourier" else random(16, 24, dtype=COMPLEX)
    A = {
        "fourier": FFT(24, range(16), dtype=COMPLEX),
        "sparse": operators.Sparse(M.to_sparse()),
        "functions": operators.FunctionPair(lambda x: x @ M.T, lambda r: r @ M.conj(), M.shape, dtype=COMPLEX),
        "matrices": M.expand(3, -1, -1),
    }[kind]
    y, observed = M.T[[2, 7, 11]], masks(16, dropped)
    for real in (False, True):
        found = torchcs.recover(A, y, "admm-scad", lam=0.05, real=real, observed=observed)
        wanted = torchcs.recover(M, y, "admm-scad", lam=0.05, real=real, observed=observed)
        assert found.converged.all()
        torch.testing.assert_close(found.x, wanted.x, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["vamp", "auto", "lca-admm", "omp"])
def test_a_transform_with_a_mask_for_each_signal_gives_each_its_own_answer(name):
    A, observed = DCT(48, dtype=torch.float64), masks(48, [20, 20, 20])
    y = A(easy_problem()[1])
    found = torchcs.recover(A, y, name, observed=observed, max_iter=10).x
    torch.testing.assert_close(found[2], torchcs.recover(A, y[2], name, observed=observed[2], max_iter=10).x)


def test_one_mask_keeps_the_kernel_and_one_factorisation(monkeypatch):
    A, _, y = noisy_problem()
    observed, operator, calls = masks(32, [5])[0], Dense(A), []
    found = torchcs.recover(A, y, "omp", sparsity=2, observed=observed, backend="numba").x
    torch.testing.assert_close(found, torchcs.recover(A[observed], y[:, observed], "omp", sparsity=2).x)
    factorise = operators.dense.factorise
    monkeypatch.setattr(operators.dense, "factorise", lambda *given: calls.append(1) or factorise(*given))
    for mask in (observed, observed, observed.roll(1)):
        found = torchcs.recover(operator, y, "admm-scad", lam=0.05, observed=mask).x
    assert len(calls) == 2
    torch.testing.assert_close(found, torchcs.recover(A[mask], y[:, mask], "admm-scad", lam=0.05).x)


def test_options_histories_and_strategies_follow_the_parts():
    A, _, y = noisy_problem()
    observed, lam = masks(32, [9, 2, 9]), torch.tensor([0.01, 0.1, 0.3])
    whole = torchcs.recover(A, holed(y, observed), "fista", lam=lam, observed=observed, history=True)
    grid = strategies.Grid(torchcs.make_solver("lasso", observed=observed.numpy()), "lam", [0.3, 0.03])
    chosen = grid(A, holed(y, observed))
    assert len(whole.history.x) == whole.iterations.max()
    for row, mask in enumerate(observed):
        alone = torchcs.recover(A[mask], y[row, mask], "fista", lam=lam[row], history=True).history.x
        torch.testing.assert_close(whole.history.x[: len(alone), row], alone)
        wanted = torchcs.recover(A[mask], y[row, mask], "lasso", lam=chosen.info["lam"][row]).x
        torch.testing.assert_close(chosen.x[row], wanted)


def test_a_network_takes_both_options_and_is_stored_with_them(tmp_path):
    A, _, y = noisy_problem(COMPLEX)
    observed, plain = masks(32, [9, 2, 9]), torchcs.make_unrolled("admm-mcp", 3)
    torchcs.save_network(torchcs.make_unrolled("admm-mcp", 3, real=True, observed=observed), tmp_path / "net.pt")
    data = holed(y, observed).requires_grad_()
    found = torchcs.load_network(tmp_path / "net.pt")(A, data, history=True)
    for row, mask in enumerate(observed):
        torch.testing.assert_close(found[:, row], plain(stacked(A[mask], 0), stacked(y[row, mask], 0), history=True))
    found.sum().backward()
    assert data.grad.isfinite().all()
    assert torch.equal(data.grad != 0, observed)


def test_bad_masks_are_named():
    A, _, y = noisy_problem()
    observed = masks(32, [1, 32, 1])
    for mask, words in [(observed.T, "shape"), (torch.arange(32), "other values"), (observed, "row 1")]:
        with pytest.raises(ValueError, match=f"observed.*{words}"):
            torchcs.recover(A, y, "lasso", observed=mask)
    with pytest.raises(ValueError, match="NaN"):
        torchcs.recover(A, holed(y, ~observed[0]), "lasso", observed=observed[0])
    marked = torchcs.recover(A, y, "lasso", observed=observed, check_finite=False)
    assert (marked.status == torchcs.Status.INVALID_INPUT).tolist() == [False, True, False]


def test_joint_signals_may_miss_different_measurements():
    import cvxpy as cp

    A, _, y = noisy_problem()
    y, observed = torch.stack([y, y.flip(0)]), masks(32, [2, 6, 6, 3, 3, 3]).view(2, 3, 32)
    found = torchcs.recover(A, holed(y, observed), "lasso", lam=0.2, joint=True, observed=observed).x
    for group in range(2):
        x = cp.Variable((3, 48))
        misfit = cp.multiply(observed[group].numpy(), x @ A.T.numpy() - y[group].numpy())
        cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + 0.2 * cp.sum(cp.norm(x, axis=0)))).solve("CLARABEL")
        np.testing.assert_allclose(found[group], x.value, atol=1e-4)
    with pytest.raises(ValueError, match="equally many"):
        torchcs.recover(A, y, "bpdn", noise_std=0.01, joint=True, observed=observed)
