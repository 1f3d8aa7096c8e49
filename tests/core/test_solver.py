import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcs
from torchcs import ConvergenceWarning, Solver, Status, Unrolled, layers, make_solver, penalties, recover
from torchcs.core import base_solver
from torchcs.testing.subject import easy_problem, random

A, X, Y = easy_problem()


def test_orthonormal_columns_give_the_soft_threshold():
    basis, y = torch.linalg.qr(random(9, 5)).Q, random(4, 9, seed=1)
    wanted = torch.nn.functional.softshrink(y @ basis, 0.4)
    torch.testing.assert_close(recover(basis, y, "lasso", lam=0.4).x, wanted)


@given(st.lists(st.integers(1, 3), max_size=3), st.sampled_from([48, 100, 10**6]), st.integers(0, 99))
def test_each_signal_keeps_its_own_options_through_any_shape_and_chunking(shape, chunk, seed):
    y, lam = random(*shape, 6, seed=seed), random(*shape, seed=seed + 1).abs()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(base_solver._CHUNK, "cpu", chunk // 8)
        found = recover(torch.eye(6, dtype=torch.float64), y, "lasso", lam=lam)
    torch.testing.assert_close(found.x, y.sign() * (y.abs() - lam[..., None]).relu(), atol=1e-6, rtol=0)
    assert found.status.shape == found.iterations.shape == found.residual.shape == tuple(shape)


def test_each_signal_has_its_own_sparsity_in_solver_and_network():
    layer = layers.ADMM(penalties.L0(), sparsity=torch.tensor([[1], [4]]))
    y = random(2, 3, len(A))
    assert torch.count_nonzero(Unrolled(layer, 3)(A, y), -1).tolist() == [[1, 1, 1], [4, 4, 4]]
    with pytest.warns(ConvergenceWarning):
        assert torch.equal(Solver(layer, max_iter=3)(A, y).x, Unrolled(layer, 3)(A, y))


def test_matrices_broadcast_against_signals():
    matrices = torch.stack([A, 2 * A])
    found = recover(matrices, Y[:, None], "admm-mcp", sparsity=2).x
    torch.testing.assert_close(found, torch.stack([X, X / 2], 1), atol=1e-6, rtol=0)


def test_finished_signals_leave_the_batch():
    layer, sizes = layers.ADMM(penalties.L1(), lam=0.01), []
    layer.register_forward_hook(lambda _, __, state: sizes.append(len(state.u)))
    result = Solver(layer)(A, torch.stack([0 * Y[0], Y[0], random(len(A))]))
    assert sum(sizes) == result.iterations.sum()
    assert result.iterations[0] < result.iterations[1] < result.iterations[2]


def test_one_warning_counts_the_failures_and_points_at_the_caller():
    with pytest.warns(ConvergenceWarning, match="2 of 3 signals did not converge.*raise max_iter") as caught:
        result = make_solver("ista", max_iter=3)(A, Y * torch.tensor([[1], [0], [1]]))
    assert [warning.filename for warning in caught] == [__file__]
    assert result.status.tolist() == [Status.MAX_ITER, Status.CONVERGED, Status.MAX_ITER]


def test_divergence_is_reported_with_a_finite_answer():
    with pytest.warns(ConvergenceWarning, match="diverged"):
        result = recover(A, Y, "ista", step=50.0)
    assert (result.status == Status.DIVERGED).all()
    assert result.x.isfinite().all()


def test_a_nan_matrix_marks_only_its_own_signal():
    matrices = A.repeat(3, 1, 1)
    matrices[2, 0, 0] = torch.nan
    with pytest.warns(ConvergenceWarning, match="NaN"):
        result = recover(matrices, Y, "lasso", check_finite=False)
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_INPUT]


@pytest.mark.parametrize("name", ["lasso", "admm-mcp"])
def test_history_and_callback_see_every_iteration_and_change_nothing(name, capsys):
    steps = []
    result = recover(A, Y[None], name, history=True, callback=steps.append, progress=True)
    torch.testing.assert_close(result.x, recover(A, Y[None], name).x)
    assert result.history.x.shape == (len(steps), 1, *X.shape)
    assert [step.iteration for step in steps] == list(range(1, len(steps) + 1))
    assert len(steps) >= result.iterations.max()
    assert torch.equal(result.history.x[-1], result.x)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["lasso", "fista", "admm-mcp"])
def test_a_warm_start_at_the_answer_stops_sooner(name):
    cold = recover(A, Y, name, lam=0.05)
    warm = recover(A, Y, name, lam=0.05, x0=cold.x)
    torch.testing.assert_close(warm.x, cold.x)
    assert (warm.iterations <= cold.iterations / 2).all()


@pytest.mark.parametrize(
    "convert",
    [np.asarray, np.ndarray.tolist, scipy.sparse.csr_array, lambda a: a[::-1].astype(">f8")[::-1], np.asfortranarray],
)
def test_recover_takes_arrays_and_returns_arrays(convert):
    result = recover(convert(A.numpy()), Y.numpy(), "admm-mcp", sparsity=[2, 2, 2])
    assert isinstance(result.converged, np.ndarray)
    np.testing.assert_allclose(result.x, X.numpy(), atol=1e-6)


@pytest.mark.parametrize(
    ("of_A", "of_y", "of_x"),
    [
        (torch.int64, torch.int32, torch.float32),
        (torch.float32, torch.float64, torch.float64),
        (torch.float32, torch.bfloat16, torch.float32),
        (torch.float64, torch.complex64, torch.complex128),
    ],
)
def test_precision_follows_the_input(of_A, of_y, of_x):
    x = recover(2 * torch.eye(2).to(of_A), torch.tensor([4, 0]).to(of_y), "lasso", lam=2.0).x
    torch.testing.assert_close(x, torch.tensor([1.5, 0], dtype=of_x), atol=1e-3, rtol=0)


def test_reduced_precision_settings_are_suspended_and_restored():
    seen, before = [], torch.backends.mkldnn.matmul.fp32_precision
    torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    try:
        recover(
            A.float(), Y.float(), "lasso", callback=lambda _: seen.append(torch.backends.mkldnn.matmul.fp32_precision)
        )
        assert (set(seen), torch.backends.mkldnn.matmul.fp32_precision) == ({"ieee"}, "bf16")
    finally:
        torch.backends.mkldnn.matmul.fp32_precision = before


def test_a_users_own_shrinkage_fits_the_layers():
    class Soft(torch.nn.Module):
        def shrink(self, v, threshold):
            return v.sign() * (v.abs() - threshold).relu()

    wanted = recover(A, Y, "lasso", lam=0.05).x
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(Solver(layers.ADMM(Soft(), threshold=0.1, rho=0.5), tol=1e-10)(A, Y).x, wanted)
        torch.testing.assert_close(Solver(layers.ProximalGradient(Soft(), lam=0.05), tol=1e-11)(A, Y).x, wanted)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: recover(A, Y, "laso"), "Did you mean 'lasso'"),
        (lambda: recover(A, Y, "lasso", lamb=1), "'lamb'. Did you mean 'lam'"),
        (lambda: recover(A, Y, "lasso", lam=-1), "lam must be finite and at least 0, but got -1"),
        (lambda: recover(A, Y, "lasso", lam=[1, float("nan"), 1]), "nan in row 1"),
        (lambda: recover(A, Y, "lasso", lam=[1, 1]), r"shape \(3,\), but its shape is \(2,\)"),
        (lambda: recover(A, Y, "admm-mcp", sparsity=2.5), "whole number"),
        (lambda: recover(A, Y, "admm-mcp", sparsity=2, lam=1), "only one of"),
        (lambda: recover(A, Y, "lasso", rho=0), "rho must be finite and greater than 0"),
        (lambda: recover(A, Y, "lasso", max_iter=0), "max_iter must be at least 1"),
        (lambda: recover(A, Y, "lasso", grad=True), "grad must be one of"),
        (lambda: recover(A, Y.T, "lasso"), "Signals go in rows"),
        (lambda: recover(A[0], Y, "lasso"), r"A must have the shape \(m, n\)"),
        (lambda: recover(A.repeat(2, 1, 1), Y, "lasso"), r"batch of shape \(2,\), but y"),
        (lambda: recover(A / (torch.arange(32) != 7)[:, None], Y, "lasso"), "A has NaN or infinity in row 7"),
        (lambda: recover([[1, 2], [3]], [1, 2]), "rectangular"),
        (lambda: recover([["a"]], [1]), "must hold numbers"),
        (lambda: torchcs.make_unrolled("lasso")(A.numpy(), Y), "A must be a tensor"),
        (lambda: layers.ADMM(penalties.MCP(), lam=1.0, learn=("lambda",)), "Did you mean 'lam'"),
        (lambda: layers.ADMM(penalties.MCP), "penalty must be a module"),
        (lambda: torchcs.make_unrolled("admm-mcp", depth=0), "depth must be at least 1"),
    ],
)
def test_a_mistake_gets_an_error_that_names_it(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.parametrize("name", ["auto", "omp", "bpdn", "lca-admm"])
@pytest.mark.parametrize(("of_A", "of_y"), [(1e-15, 1e-25), (1e8, 1e22), (1e-20, 1.0)])
def test_single_precision_survives_units_whose_squares_do_not_fit(name, of_A, of_y):
    result = recover((of_A * A).float(), (of_y * Y).float(), name)
    torch.testing.assert_close(result.x * (of_A / of_y), X.float(), atol=0.03, rtol=0)


def test_units_beyond_double_precision_are_refused():
    with pytest.raises(ValueError, match="1e±200, too far from 1"):
        recover(torch.eye(3).double(), torch.full((3,), 1e-200, dtype=torch.float64))


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
@pytest.mark.parametrize("name", [name for name, method in torchcs.methods().items() if "sparsity" in method.options])
def test_a_sparsity_above_the_length_binds_nothing(name):
    tall, y = A[:, :4], Y[:1] + A[:, :4].sum(1)
    found = recover(tall, y, name, sparsity=10).x
    torch.testing.assert_close(found, recover(tall, y, name, sparsity=4).x, atol=1e-3, rtol=0)
