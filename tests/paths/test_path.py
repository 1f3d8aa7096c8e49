import numpy as np
import pytest
import torch
from sklearn.linear_model import lasso_path

import torchcs
from torchcs import Solver, Unrolled, layers, make_solver, penalties, recover, strategies

rng = np.random.default_rng(0)
A = rng.standard_normal((60, 30))
A /= A.std(0)
Y = np.c_[[2, -1.5, 1, 0.3], [0.2, 1, 1, -2]].T @ A[:, :4].T + 0.3 * rng.standard_normal((2, 60))


def test_the_lassos_path_is_scikit_learns():
    result = torchcs.path(A, Y)
    assert result.x.shape == (2, 50, 30) and result.converged.shape == (2, 50) and result.converged.all()
    assert not result.x[:, 0].any() and result.x[:, 1].any(-1).all()
    for x, lam, y in zip(result.x, result.info["lam"], Y, strict=True):
        np.testing.assert_allclose(x, lasso_path(A, y, alphas=lam / 60, tol=1e-13, max_iter=10**5)[1].T, atol=1e-7)


@pytest.mark.parametrize("options", [{"joint": True}, {"groups": 3}, {"weights": np.r_[0, np.full(29, 2.0)]}])
def test_each_point_is_a_recovery_and_the_first_is_where_x_vanishes(options):
    result = torchcs.path(A, Y, lam=[5.0, 50.0], **options)
    np.testing.assert_allclose(result.x[:, 0], recover(A, Y, "lasso", lam=5.0, **options).x, atol=1e-6)
    first, second = np.abs(torchcs.path(A, Y, **options).x[:, :2, 1:]).max((0, 2))
    assert first < 1e-7 < 1e-3 < second


@pytest.mark.parametrize("name", ["admm-mcp", "admm-scad"])
@pytest.mark.parametrize("options", [{}, {"weights": np.r_[0, np.inf, np.linspace(0.5, 1, 28)], "nonnegative": True}])
def test_the_kernel_and_the_layer_agree_where_the_minimum_is_unique(name, options):
    options = options | {"lam": [60.0, 20.0, 8.0], **({"gamma": 8 / 60} if name == "admm-mcp" else {})}
    kernel, layer = (torchcs.path(A[:, :30], Y, name, backend=backend, **options) for backend in ("numba", "torch"))
    assert kernel.converged.all() and layer.converged.all()
    np.testing.assert_allclose(kernel.x, layer.x, atol=1e-5)


def test_every_point_of_a_wide_path_is_stationary():
    wide = np.random.default_rng(1).standard_normal((40, 150))
    y = wide[:, :5].sum(1) + 0.5 * rng.standard_normal(40)
    result = torchcs.path(wide, y, "admm-mcp", gamma=3 / 40)
    x, lam = result.x, result.info["lam"][:, None]
    correlation, slope = (y - x @ wide.T) @ wide, np.sign(x) * np.maximum(lam - abs(x) * 40 / 3, 0)
    assert result.converged.all() and (abs(correlation) <= lam * (1 + 1e-9)).all()
    assert abs((correlation - slope)[x != 0]).max() < 1e-5


@pytest.mark.parametrize("name", ["admm-mcp", "admm-scad"])
def test_the_default_shape_follows_the_units(name):
    first, second = (recover(s * A, s * Y, name, lam=12.0 * s * s).x for s in (1, 0.01))
    np.testing.assert_allclose(first, second, atol=1e-9)
    assert abs(first[0, 0] - 2) < 0.1  # the Lasso would shrink it by 0.2


@pytest.mark.parametrize("gamma", [0.5, 3.0])
def test_a_given_gamma_keeps_its_meaning(gamma):
    y = np.array([0.1, 0.3, 0.6, 1.5, 8.0])
    grid = np.linspace(0, 5, 500_001)[:, None]
    size = np.minimum(grid, gamma * 0.5)
    best = grid[((2 * grid - y) ** 2 / 2 + size * (0.5 - size / (2 * gamma))).argmin(0), 0]
    np.testing.assert_allclose(recover(2 * np.eye(5), y, "admm-mcp", lam=0.5, gamma=gamma).x, best, atol=1e-4)


def test_a_shape_stored_before_it_followed_the_units_keeps_its_meaning():
    data = torch.tensor(A), torch.tensor(Y)
    old, new, loaded = (Unrolled(layers.ADMM(penalties.SCAD(*a), lam=12.0), 30) for a in ([3.7], [], []))
    loaded.load_state_dict(old.state_dict())
    assert torch.equal(loaded(*data), old(*data)) and not torch.allclose(new(*data), old(*data))
    loaded.load_state_dict(new.state_dict())
    assert torch.equal(loaded(*data), new(*data))


def test_cross_validation_takes_arrays_and_scales_lam_to_its_folds():
    chooser = strategies.CrossValidation(make_solver("lasso"), "lam", [40.0], folds=2)
    error = chooser(np.ones((100, 1)), np.ones(100)).info["validation_error"]
    assert isinstance(error, np.ndarray) and error == pytest.approx([0.4])
    assert Solver(layers.ADMM(penalties.L1(), lam=1.0))([[1.0]], [3.0]).x == pytest.approx([2.0])


def test_a_bad_row_is_marked_at_every_point():
    with pytest.warns(torchcs.ConvergenceWarning, match="2 of 4"):
        result = torchcs.path(A, np.stack([Y[0], np.nan * Y[1]]), lam=[2.0, 1.0], check_finite=False)
    assert result.status.tolist() == [[0, 0], [torchcs.Status.INVALID_INPUT] * 2]


def test_the_figure_shows_the_largest_coefficients_by_name(tmp_path):
    figure = torchcs.path(A, Y).plot(tmp_path / "path.png", names=[f"gene {j}" for j in range(30)], signal=1)
    assert figure.legends[0].get_texts()[0].get_text() == "gene 3" and (tmp_path / "path.png").stat().st_size


@pytest.mark.parametrize(("name", "words"), [("omp", "omp has no option lam"), ("lca-admm", "Give its values")])
def test_a_method_without_a_usual_path_says_so(name, words):
    with pytest.raises(ValueError, match=words):
        torchcs.path(A, Y, name)
