import cvxpy
import numpy as np
import pytest
import torch

import torchcs
from torchcs.imaging import shepp_logan
from torchcs.operators import MRI, Convolution, Identity, Radon

quietly = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")


def randn(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def error(estimate, truth):
    return float((estimate.flatten() - truth.flatten()).norm() / truth.norm())


SHAPE, MASK = (6, 7), randn(6, 7) > -0.2
BLOCKS = (
    torch.zeros(SHAPE, dtype=torch.float64).index_fill(0, torch.tensor([2, 3]), 1).index_fill(1, torch.tensor([6]), 2)
)
OPERATORS = {
    "matrix": lambda: torchcs.operators.Dense(randn(25, 42) / 5),
    "circular": lambda: Convolution(randn(3, 3).abs() / 7, SHAPE, "circular"),
    "valid": lambda: Convolution(randn(2, 3).abs() / 5, SHAPE, "valid"),
    "one coil": lambda: MRI(MASK).to(dtype=torch.complex128),
    "coils": lambda: MRI(MASK, randn(2, *SHAPE, dtype=torch.complex128)),
}


def noisy(A, x, std=0.05):
    y = A(x.flatten().to(A.dtype))
    return y + std * randn(len(y), dtype=y.dtype, seed=1)


def excess(estimate, A, y, lam, shape, isotropic=True, nonnegative=False, spacing=None):
    """How far the objective is above the minimum that cvxpy finds."""
    x = cvxpy.Variable(A.shape[1], complex=y.is_complex() and not nonnegative, nonneg=nonnegative)
    basis = np.eye(A.shape[1]).reshape(*shape, -1)
    steps = [
        np.diff(basis, axis=axis, append=basis.take([-1], axis)).reshape(x.size, -1) @ x for axis in range(len(shape))
    ]
    steps = [step / distance for step, distance in zip(steps, spacing or [1] * len(shape), strict=True)]
    lengths = cvxpy.norm(cvxpy.vstack(steps), 2, axis=0) if isotropic else cvxpy.abs(cvxpy.vstack(steps))
    objective = cvxpy.sum_squares(A.to_dense().numpy() @ x - y.numpy()) / 2 + lam * cvxpy.sum(lengths)
    least = cvxpy.Problem(cvxpy.Minimize(objective)).solve(solver="CLARABEL")
    x.value = (estimate.real if nonnegative else estimate).numpy()
    return objective.value / least - 1


@pytest.mark.parametrize("options", [{}, {"isotropic": False, "nonnegative": True}], ids=["plain", "constrained"])
@pytest.mark.parametrize("kind", OPERATORS)
def test_it_reaches_the_minimum_that_cvxpy_finds(kind, options):
    A = OPERATORS[kind]()
    y = noisy(A, BLOCKS - 0.1)
    result = torchcs.recover(A, y, "tv", shape=SHAPE, lam=0.05, **options)
    assert result.converged and abs(excess(result.x, A, y, 0.05, SHAPE, **options)) < 1e-5


@pytest.mark.parametrize("shape", [None, (2, 3, 7)])
def test_signals_and_volumes_reach_it_too(shape):
    A = OPERATORS["matrix"]()
    y = noisy(A, BLOCKS)
    assert excess(torchcs.recover(A, y, "tv", shape=shape, lam=0.1).x, A, y, 0.1, shape or (42,)) < 1e-5


@pytest.mark.parametrize(("kind", "shape"), [("matrix", (2, 3, 7)), ("circular", SHAPE), ("coils", SHAPE)])
def test_differences_are_divided_by_the_spacing(kind, shape):
    A, spacing = OPERATORS[kind](), (3.0, 1.5, 0.5)[-len(shape) :]
    y = noisy(A, BLOCKS)
    result = torchcs.recover(A, y, "tv", shape=shape, lam=0.05, spacing=spacing)
    assert result.converged and excess(result.x, A, y, 0.05, shape, spacing=spacing) < 1e-5
    assert result.info["lam"] == pytest.approx(0.05)


def test_the_default_lam_follows_the_units_of_the_spacing():
    A = OPERATORS["circular"]()
    y, options = noisy(A, BLOCKS), {"shape": SHAPE, "noise_std": 0.05}
    first, second = (torchcs.recover(A, y, "tv", spacing=unit * np.array([2, 1]), **options) for unit in (1, 1e-3))
    assert error(first.x, second.x) < 1e-9
    with pytest.raises(ValueError, match="each of the 2 side"):
        torchcs.recover(A, y, "tv", spacing=(1, 2, 3), **options)


def test_steps_behind_an_integral_reach_it_where_admm_is_too_slow():
    A = torchcs.operators.Dense(torch.ones(150, 150, dtype=torch.float64).tril() / 150)
    y = noisy(A, torch.linspace(-1, 1, 150).sign(), 0.01)
    result = torchcs.recover(A, y, "tv", lam=0.06, spacing=2.0, max_iter=1001)
    assert result.converged and result.iterations > 801 and excess(result.x, A, y, 0.03, (150,)) < 1e-6


@quietly
def test_a_stalled_iteration_is_not_called_converged():
    A = OPERATORS["matrix"]()
    assert not torchcs.recover(A, noisy(A, BLOCKS), "tv", lam=0.1, rho=1e12, max_iter=20).converged


def test_the_ends_of_lam_give_least_squares_and_a_constant():
    y = randn(12)
    result = torchcs.recover(torch.eye(12), y.expand(2, -1), "tv", lam=[0.0, 100.0], max_iter=300)
    assert result.converged.all()
    torch.testing.assert_close(result.x, torch.stack([y, y.mean().expand(12)]), atol=1e-4, rtol=0)


@quietly
@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("method", ["tv", "pnp"])
def test_no_signal_and_no_batch_work(method, kind):
    A = OPERATORS[kind]()
    silent = torchcs.recover(A, torch.zeros(2, A.shape[0]), method, shape=SHAPE, noise_std=0.0)
    assert silent.converged.all() and not silent.x.any()
    assert torchcs.recover(A, torch.zeros(0, A.shape[0]), method, shape=SHAPE, noise_std=0.1).x.shape == (0, 42)


@quietly
@pytest.mark.parametrize("method", ["tv", "pnp"])
def test_degenerate_matrices_give_finite_answers(method):
    for A in (torch.zeros(5, 8), torch.ones(1, 1), randn(9, 2) @ randn(2, 8)):
        result = torchcs.recover(A, randn(len(A)), method, max_iter=10)
        assert result.status != torchcs.Status.DIVERGED and result.x.isfinite().all()


@quietly
@pytest.mark.parametrize(("kind", "isotropic"), [("one coil", True), ("coils", False)])
def test_the_kernel_takes_the_layers_steps(kind, isotropic):
    A = OPERATORS[kind]()
    y, options = torch.stack([noisy(A, BLOCKS), noisy(A, -BLOCKS, 1)]), {"shape": SHAPE, "isotropic": isotropic}
    answers = [
        torchcs.recover(A, y, "tv", lam=[0.05, 1], max_iter=20, backend=b, **options).x for b in ("torch", "numba")
    ]
    torch.testing.assert_close(*answers)


@pytest.mark.parametrize("kind", ["matrix", "valid"])
def test_the_implicit_gradient_is_that_of_finite_differences(kind):
    A = OPERATORS[kind]()
    y, direction = noisy(A, BLOCKS).requires_grad_(), randn(A.shape[0], seed=2)
    solver = torchcs.make_solver("tv", shape=SHAPE, lam=0.05, isotropic=False, tol=1e-12, grad="implicit")
    (gradient,) = torch.autograd.grad(solver(A, y).x.square().sum(), y)
    with torch.no_grad():
        above, below = solver(A, torch.stack([y + 1e-5 * direction, y - 1e-5 * direction])).x.square().sum(1)
    assert float(gradient @ direction) == pytest.approx(float(above - below) / 2e-5, rel=1e-3)


def test_gradients_of_the_network_reach_a_blur_kernel():
    net, y = torchcs.make_unrolled("tv", 3, shape=SHAPE), randn(42)
    kernel = randn(2, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda k: net(Convolution(k, SHAPE), y), kernel, fast_mode=True)


@pytest.mark.parametrize("std", [0.02, 0.2])
def test_the_noise_is_estimated(std):
    A, steps = Identity(400).to(dtype=torch.float64), randn(8).repeat_interleave(50)
    result = torchcs.recover(A, noisy(A, steps, std), "tv")
    assert float(result.info["noise_std"]) == pytest.approx(std, rel=0.25)
    assert error(result.x, steps) < 0.5 * error(noisy(A, steps, std), steps)


def test_the_phantom_comes_back_from_30_angles():
    A, phantom = Radon(96, torch.arange(30) * 6.0), shepp_logan(96)
    assert error(torchcs.recover(A, A(phantom.flatten()), "tv", shape=(96, 96)).x, phantom) < 0.05


def test_a_sinogram_that_is_not_flat_gets_a_hint():
    A = Radon(8, [0, 60, 120])
    with pytest.raises(ValueError, match="goes in flat"):
        torchcs.recover(A, torch.ones(A.output_size), "tv", shape=(8, 8))


def test_a_shape_that_does_not_fit_is_named():
    with pytest.raises(ValueError, match=r"shape=\(3, 3\) holds 9 entries, but A has 8"):
        torchcs.recover(torch.eye(8), torch.ones(8), "tv", shape=(3, 3))
