"""The convex solvers on matrices where ADMM alone stalls or stops early."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from hard_matrices import KINDS, hard_problem

import torchcs
from torchcs import Solver, Status, make_solver, operators, penalties, recover
from torchcs.algorithms.convex.lasso_problem import LassoTerms, optimality
from torchcs.algorithms.convex.newton import NewtonLasso, NewtonPursuit
from torchcs.testing.subject import random

norm = np.linalg.norm
kinds = pytest.mark.parametrize("kind", KINDS)
precisions = pytest.mark.parametrize("single", [False, True])
backends = pytest.mark.parametrize("backend", ["auto", "torch"])


def in_double(*arrays):
    return [array + np.float64(0) for array in arrays]


def objective(A, y, x, lam, l2=0.0):
    return norm(A @ x - y) ** 2 / 2 + np.sum(lam * abs(x)) + l2 / 2 * norm(x) ** 2


def unit_unknown(A, y):
    """A variable and the x that it stands for, scaled so that the referee keeps its accuracy."""
    z = cp.Variable(A.shape[1], complex=np.iscomplexobj(A))
    scales = norm(y) / np.where(A.any(0), norm(A, axis=0), 1)
    return z, scales, (A * scales @ z - y) / norm(y)


def lasso_by_cvxpy(A, y, lam, l2=0.0, bounds=None):
    z, scales, misfit = unit_unknown(A, y)
    x = cp.multiply(scales, z)
    penalty = cp.norm1(cp.multiply(lam, x)) + l2 / 2 * cp.sum_squares(x)
    box = [] if bounds is None else [x >= bounds[0], x <= bounds[1]]
    cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + penalty / norm(y) ** 2), box).solve(cp.CLARABEL)
    return x.value if bounds is None else x.value.clip(*bounds)


def least_norm_by_cvxpy(A, y, radius):
    z, scales, misfit = unit_unknown(A, y)
    cost = cp.norm1(cp.multiply(scales / np.median(scales), z))
    cp.Problem(cp.Minimize(cost), [cp.norm(misfit) <= radius / norm(y)]).solve(cp.CLARABEL)
    return abs(scales * z.value).sum()


@kinds
@precisions
def test_the_tensor_path_reaches_the_optimum_for_any_lam(kind, single):
    A, _, (y,) = hard_problem(kind, seed=int(single), single=single)
    lams = abs(y @ A.conj()).max() * np.array([1, 0.3, 1e-2, 1e-4, 1e-7])
    result = recover(A, np.tile(y, (5, 1)), "lasso", lam=lams, backend="torch")
    assert result.converged.all()
    assert result.x.dtype == A.dtype
    A, y, found = in_double(A, y, result.x)
    for lam, x in zip(lams, found, strict=True):
        best = objective(A, y, lasso_by_cvxpy(A, y, lam), lam)
        assert objective(A, y, x, lam) <= best * (1 + (1e-4 if single else 1e-8))


@backends
@pytest.mark.parametrize("kind", ["blur", "polynomials", "low_rank"])
def test_weights_bounds_and_l2_together(kind, backend):
    A, _, y = hard_problem(kind, count=2)
    rng, n = np.random.default_rng(0), A.shape[1]
    weights = rng.choice([0, 0.5, 1, 3, np.inf], (2, n), p=[0.03, 0.3, 0.3, 0.27, 0.1])
    upper = 0.3 / norm(A, axis=0).clip(1e-3)
    lam, l2 = 1e-3 * abs(y @ A).max(), 1e-3
    options = {"lam": lam, "weights": weights, "bounds": (-upper / 2, upper), "l2": l2}
    result = recover(A, y, "lasso", backend=backend, **options)
    assert result.converged.all()
    for row, x, weight in zip(y, result.x, weights, strict=True):
        kept = np.isfinite(weight)
        assert not x[~kept].any()
        assert (x <= upper).all() and (x >= -upper / 2).all()
        terms = lam * weight[kept], l2
        best = lasso_by_cvxpy(A[:, kept], row, *terms, (-upper[kept] / 2, upper[kept]))
        assert objective(A[:, kept], row, x[kept], *terms) <= objective(A[:, kept], row, best, *terms) * (1 + 1e-8)


@pytest.mark.parametrize("kind", ["spectra", "wavelet", "gaussian"])
def test_lam_0_is_nonnegative_least_squares_on_tensors(kind):
    A, _, (y,) = hard_problem(kind)
    result = recover(A, y, "lasso", lam=0.0, nonnegative=True, backend="torch")
    assert result.converged
    assert result.x.min() >= 0
    assert norm(A @ result.x - y) <= scipy.optimize.nnls(A, y)[1] + 1e-8 * norm(y)


@backends
def test_a_free_baseline_far_above_the_signal_in_single_precision(backend):
    A, _, (y,) = hard_problem("gaussian")
    A, y = np.c_[np.ones(len(A)), A].astype("f4"), (y + 1e5).astype("f4")
    result = recover(A, y, "lasso", lam=0.2, weights=np.arange(81) > 0, backend=backend)
    A, y = in_double(A, y)
    wanted = lasso_by_cvxpy(A[:, 1:] - A[:, 1:].mean(0), y - y.mean(), 0.2)
    assert result.converged
    assert norm(result.x[1:] - wanted) < 1e-3 * norm(wanted)


def test_a_matrix_for_each_signal_and_a_function_pair_are_finished_too():
    problems = [hard_problem("blur", seed) for seed in range(2)]
    A, y = (torch.tensor(np.stack([problem[part].squeeze() for problem in problems])) for part in (0, 2))
    wanted = torch.stack([recover(*pair, "lasso", lam=1e-3).x for pair in zip(A, y, strict=True)])
    torch.testing.assert_close(recover(A, y, "lasso", lam=1e-3, backend="torch").x, wanted, atol=1e-6, rtol=0)
    pair = operators.FunctionPair(lambda x: x @ A[0].T, lambda r: r @ A[0], (80, 80), dtype=A.dtype)
    torch.testing.assert_close(recover(pair, y[0], "lasso", lam=1e-3, backend="torch").x, wanted[0], atol=1e-6, rtol=0)


def test_newton_takes_the_largest_columns_of_a_wide_matrix():
    rng = np.random.default_rng(0)
    A, y = torch.tensor(rng.standard_normal((12, 1500))), torch.tensor(rng.standard_normal(12))
    result = Solver(NewtonLasso(penalties.L1(), lam=0.05))(A, y)
    assert result.converged
    np.testing.assert_allclose(result.x, lasso_by_cvxpy(A.numpy(), y.numpy(), 0.05), atol=1e-5)


@pytest.mark.parametrize("kind", ["blur", "polynomials", "low_rank", "gaussian"])
@pytest.mark.parametrize("bounds", [None, (-0.02, 0.05)])
def test_the_kernel_reaches_the_same_optimum_from_any_start(kind, bounds):
    A, _, y = hard_problem(kind, count=4)
    options = {"lam": 1e-3 * abs(y @ A).max(), "bounds": bounds, "backend": "numba"}
    cold = recover(A, y, "lasso", **options).x
    starts = np.stack([cold[0], -cold[1], 1e6 * np.random.default_rng(0).standard_normal(A.shape[1]), 0 * cold[3]])
    warm = recover(A, y, "lasso", x0=starts, **options)
    assert warm.converged.all()
    assert warm.iterations[0] <= 1
    for row, found, wanted in zip(y, warm.x, cold, strict=True):
        assert objective(A, row, found, options["lam"]) == pytest.approx(objective(A, row, wanted, options["lam"]))


def test_newton_keeps_to_the_central_path_on_close_sources_without_noise():
    A, truth, y = map(torch.tensor, hard_problem("antennas", seed=7, count=3, noise=0))
    lam = 1e-6 * (y @ A.conj()).abs().amax(-1)
    result = Solver(NewtonLasso(penalties.L1(), lam=lam), max_iter=200)(A, y)
    assert result.converged.all()
    assert ((result.x @ A.T - y).norm(dim=-1) ** 2 / (2 * lam) + result.x.abs().sum(-1) <= truth.abs().sum(-1)).all()


def test_the_proof_refuses_a_point_near_the_optimum():
    A, _, y = map(torch.tensor, hard_problem("gaussian"))
    x, terms = recover(A, y, "lasso", lam=0.1).x, LassoTerms(torch.tensor([[0.1]], dtype=A.dtype))
    for scale, optimal in ((1, True), (1.001, False)):
        residual = y - scale * x @ A.T
        assert bool(optimality(operators.Dense(A), y, scale * x, residual, residual, terms) < 1e-9) == optimal


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
@pytest.mark.parametrize("name", ["lasso", "bp"])
@pytest.mark.parametrize("max_iter", [1, 8, 25, 61, 333])
def test_all_stages_together_stay_within_max_iter(name, max_iter):
    A, _, y = hard_problem("spectra", count=3, noise=0)
    options, steps = {"lam": [1.0, 1e-2, 1e-5], "backend": "torch"} if name == "lasso" else {}, []
    result = recover(A, y, name, max_iter=max_iter, **options)
    assert result.info["total_iterations"].max() == max_iter
    assert (result.status != Status.DIVERGED).all()
    recover(A, y, name, max_iter=max_iter, callback=steps.append, **options)
    assert len(steps) == max_iter


@pytest.mark.parametrize(("kind", "options"), [("blur", {}), ("antennas", {}), ("wavelet", {"bounds": (-0.1, 0.2)})])
def test_newtons_answers_have_the_gradient_of_the_optimum(kind, options):
    def solve(A, y, lam):
        result = make_solver("lasso", lam=lam, grad="implicit", l2=1e-4, **options)(A, y)
        assert result.info["total_iterations"] > result.iterations
        return result.x

    A, _, (y,) = map(torch.tensor, hard_problem(kind))
    inputs = [part.requires_grad_() for part in (A, y, 1e-3 * (y @ A.conj()).abs().max())]
    probe = random(A.shape[1], dtype=A.dtype)
    gradients = torch.autograd.grad((probe * solve(*inputs)).real.sum(), inputs)
    for place, gradient in enumerate(gradients):
        change = 1e-7 * random(*gradient.shape, dtype=gradient.dtype, seed=1)
        with torch.no_grad():
            up, down = (
                solve(*inputs[:place], inputs[place] + step, *inputs[place + 1 :]) for step in (change, -change)
            )
        slope = (probe * (up - down)).real.sum() / 2
        torch.testing.assert_close((gradient.conj() * change).real.sum(), slope, atol=0, rtol=1e-2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("layer", [NewtonLasso(penalties.L1(), lam=0.1), NewtonPursuit(penalties.L1(), noise_std=0.1)])
def test_a_newton_step_reads_no_value_and_stays_on_its_device(layer, dtype):
    A = operators.Dense(torch.ones(6, 9, dtype=dtype, device="meta"))
    before = layer.start(A, torch.ones(3, 6, dtype=dtype, device="meta"))
    after = layer(before, A)
    assert all(field.is_meta for field in (*after, layer.residual(before, after, A)))


@kinds
@precisions
def test_bpdn_reaches_the_optimum(kind, single):
    A, _, (y,) = hard_problem(kind, seed=int(single), single=single)
    radius = 0.012 * float(norm(y))
    result = recover(A, y, "bpdn", noise_std=radius / len(A) ** 0.5)
    A, y, x = in_double(A, y, result.x)
    tolerance = 1e-3 if single else 1e-6
    assert result.converged
    assert norm(A @ x - y) <= radius + tolerance * norm(y)
    assert abs(x).sum() <= least_norm_by_cvxpy(A, y, radius) * (1 + tolerance)


@kinds
@precisions
def test_bp_fits_exactly_with_a_norm_no_larger_than_the_truths(kind, single):
    A, (truth,), (y,) = hard_problem(kind, seed=int(single), noise=0, single=single)
    result = recover(A, y, "bp")
    A, y, x = in_double(A, y, result.x)
    tolerance = 1e-3 if single else 1e-6
    assert result.converged
    assert norm(A @ x - y) <= tolerance * norm(y)
    assert abs(x).sum() <= abs(truth).sum() * (1 + tolerance)
    if kind == "polynomials":  # the only x that fits
        assert norm(x - truth) <= 10 * tolerance * norm(truth)


@precisions
@pytest.mark.parametrize("kind", ["polynomials", "low_rank"])
def test_a_bound_below_the_least_squares_misfit_is_reported(kind, single):
    A, _, y = hard_problem(kind, count=2, noise=0.1, single=single)
    levels = norm(y, axis=1) / len(A) ** 0.5 * [0.01, 0.2]
    with pytest.warns(torchcs.ConvergenceWarning, match="1 have no x that fits"):
        result = recover(A, y, "bpdn", noise_std=levels)
    assert result.status.tolist() == [Status.INFEASIBLE, Status.CONVERGED]
    A, y = in_double(A / norm(A, axis=0).clip(1e-9), y[0]) if kind == "polynomials" else in_double(A, y[0])
    best = norm(A @ np.linalg.lstsq(A, y, rcond=1e-6)[0] - y)
    assert norm(hard_problem(kind)[0] @ result.x[0] - y) <= best * 1.001


def test_a_bound_that_no_nonnegative_x_meets_is_reported():
    A, _, (y,) = hard_problem("spectra")
    with pytest.warns(torchcs.ConvergenceWarning, match="no x that fits"):
        result = recover(A, y - y.mean(), "bp", nonnegative=True)
    assert result.status == Status.INFEASIBLE
    assert norm(A @ result.x - y + y.mean()) == pytest.approx(scipy.optimize.nnls(A, y - y.mean())[1])


def test_an_operator_too_large_to_write_out_reports_an_impossible_bound():
    A = operators.Adjoint(operators.DCT(4096, torch.arange(1024)))
    y = torch.randn(4096, generator=torch.Generator().manual_seed(0))
    with pytest.warns(torchcs.ConvergenceWarning, match="no x that fits"):
        assert recover(A, y, "bp").status == Status.INFEASIBLE


@pytest.mark.parametrize("options", [{"rho": 1.0}, {"grad": "implicit"}, {"learn": "lam"}])
def test_the_kernel_cannot_be_forced_on_options_of_the_layer(options):
    with pytest.raises(ValueError, match="belong to the ADMM layer"):
        make_solver("lasso", backend="numba", **options)


def test_a_large_operator_without_exact_solves_takes_few_products(monkeypatch):
    monkeypatch.setattr("torchcs.operators.scaled.WRITTEN_OUT", 0)
    generator, products = torch.Generator().manual_seed(0), []
    M, y = (torch.randn(*shape, dtype=torch.complex128, generator=generator) for shape in ((30, 20), (30,)))
    A = torchcs.operators.FunctionPair(
        lambda x: products.append(1) or x @ M.T, lambda r: r @ M.conj(), M.shape, dtype=M.dtype
    )
    result = torchcs.recover(A, y, "lasso", lam=2.0)
    assert result.converged and len(products) < 500
    torch.testing.assert_close(result.x, torchcs.recover(M, y, "lasso", lam=2.0).x, atol=1e-6, rtol=0)
