import cvxpy as cp
import numpy as np
import pytest
import torch

from torchcs import make_solver, make_unrolled, penalties, recover
from torchcs.imaging import shepp_logan
from torchcs.metrics import nmse_db, psnr, relative_error, success_rate
from torchcs.operators import DCT, Haar
from torchcs.problems import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
MIXTURE, CAUCHY = {"noise": "mixture", "snr_db": 30}, {"noise": "stable", "noise_std": 1e-4, "snr_db": None}


def draw(count, dtype=torch.float32, **description):
    problem = Problem(**{"m": 40, "n": 80, "sparsity": 4, "unit_norm": True, **MIXTURE, **description})
    return problem.draw(count, 1, A=problem.draw_matrix(0, dtype=dtype))


def by_cvxpy(A, y, mu, smoothing=0.0, weights=1.0, nonnegative=False):
    """The minimiser, and the objective as a function of x."""
    x = cp.Variable(A.shape[1], complex=A.is_complex())
    r = A.numpy() @ x - y.numpy()
    loss = cp.sum(cp.norm(cp.vstack([r, np.full(len(y), smoothing)]), axis=0)) if smoothing else cp.norm1(r)
    objective = loss / mu + cp.norm1(cp.multiply(weights, x))
    cp.Problem(cp.Minimize(objective), [x >= 0] if nonnegative else []).solve(cp.CLARABEL)

    def value(u):
        x.value = np.asarray(u)
        return objective.value

    return x.value, value


@pytest.mark.parametrize(
    ("description", "mu", "dtype"),
    [
        ({}, 0.8, torch.float64),
        ({}, 0.05, torch.float32),
        ({"m": 120}, 1.0, torch.float32),
        ({"matrix": "coherent"}, 0.5, torch.float32),
        ({"complex": True}, 0.8, torch.float32),
    ],
)
def test_yall1_reaches_the_objective_of_cvxpy(description, mu, dtype):
    A, _, (y,), _ = draw(1, dtype, **description)
    best, objective = by_cvxpy(A, y, mu)
    result = recover(300 * A, 1e-4 * y, "yall1", mu=300 * mu)
    assert result.converged
    assert objective(result.x * 3e6) == pytest.approx(objective(best), rel=1e-6 if dtype == torch.float64 else 2e-4)


def test_yall1_takes_weights_and_a_sign():
    A, _, (y,), _ = draw(1, torch.float64, signal="nonnegative")
    options = {"mu": 0.7, "weights": np.linspace(0, 2, 80), "nonnegative": True}
    np.testing.assert_allclose(recover(A, y, "yall1", **options).x, by_cvxpy(A, y, **options)[0], atol=1e-5)


def test_joint_yall1_reaches_the_minimiser_of_cvxpy():
    A, _, y, _ = draw(2, torch.float64, m=16, n=24)
    x = cp.Variable((2, 24))
    cp.Problem(cp.Minimize(cp.sum(cp.abs(x @ A.numpy().T - y.numpy())) / 0.8 + cp.sum(cp.norm(x, axis=0)))).solve()
    np.testing.assert_allclose(recover(A, y, "yall1", mu=0.8, joint=True).x, x.value, atol=1e-4)


def test_large_mu_converges_to_zero():
    A, _, y, _ = draw(2)
    for name in ("yall1", "lqla-admm"):
        result = recover(A, y, name, mu=100.0)
        assert result.converged.all() and not result.x.any()


def test_soft_penalty_minimises_the_smoothed_objective():
    A, _, (y,), _ = draw(1, torch.float64)
    result = recover(A, y, "lqla-admm", penalty="soft", mu=0.8, smoothing=0.02)
    assert result.converged
    np.testing.assert_allclose(result.x, by_cvxpy(A, y, 0.8, smoothing=0.02)[0], atol=1e-4)


def test_answer_is_stationary_for_the_reported_objective_in_the_users_units():
    A, _, y, _ = draw(3, torch.float64)
    A, y = 40 * A, 1e-3 * y
    result = recover(A, y, "lqla-admm", q=0.7)
    x, mu, smoothing = result.x, result.info["mu"][:, None], result.info["smoothing"][:, None]
    r = x @ A.T - y
    gradient = (r / torch.hypot(r, smoothing)) @ A / mu
    torch.testing.assert_close(-gradient[x != 0], 0.7 * x[x != 0].sign() * x[x != 0].abs() ** -0.3, rtol=1e-4, atol=0)
    torch.testing.assert_close(recover(A, y, "lqla-admm", q=0.7, mu=mu[:, 0]).x, x)


@pytest.mark.parametrize("noise", [MIXTURE, CAUCHY])
def test_recovers_signals_that_are_too_dense_for_yall1(noise):
    A, x, y, _ = draw(10, m=100, n=256, matrix="orthonormal", sparsity=28, **noise)
    result = recover(A, y, "lqla-admm")
    assert result.converged.all()
    assert success_rate(result.x, x) >= 0.9
    assert success_rate(recover(A, y, "yall1").x, x) <= 0.2


@pytest.mark.parametrize("penalty", ["lq", "hard", "soft", "scad", "mcp", penalties.Group(penalties.Lq(), 2)])
def test_each_penalty_ignores_gross_errors(penalty):
    A, x, y, _ = draw(3, m=60, snr_db=60)
    y[:, :3] = torch.tensor([1e6, -30.0, 5.0])
    assert relative_error(recover(A, y, "lqla-admm", penalty=penalty, max_iter=500).x, x).max() < 0.02


def test_quick_pass_answers_in_light_noise_and_hands_on_heavy_noise():
    A, x, light, _ = draw(3, m=60)
    y = torch.cat([light, draw(3, m=60, noise="gaussian", snr_db=20).y[:1]])
    default, careful = (recover(A, y, "lqla-admm", **own) for own in ({}, {"growth": 1.02}))
    assert (8 * default.info["total_iterations"][:3] < careful.info["total_iterations"][:3]).all()
    assert nmse_db(default.x[:3], x).median() < nmse_db(careful.x[:3], x).median() + 0.5
    torch.testing.assert_close(default.x[3], careful.x[3], atol=1e-3, rtol=0)


def test_only_the_smoothed_loss_settles():
    A, _, y, _ = draw(4, m=100, n=256, sparsity=15)
    assert recover(A, y, "lqla-admm", strength=1.0, max_iter=500).converged.all()
    assert not recover(A, y, "lqla-admm", strength=1.0, max_iter=500, smoothing=0.0).converged.any()


@pytest.mark.parametrize("options", [{}, {"mu": "cv"}, {"noise_std": 0.1 / 60**0.5}])
def test_each_search_raises_mu_in_heavy_noise(options):
    A, x, y, _ = draw(4, m=60, noise="gaussian", snr_db=20)
    fixed, chosen = (
        recover(A, y, "lqla-admm", growth=1.05, max_iter=160, **own).x for own in ({"strength": 1.0}, options)
    )
    assert nmse_db(chosen, x, pooled=True) < nmse_db(fixed, x, pooled=True) - 2


def test_noise_std_of_each_signal_bounds_its_mu():
    A, _, y, level = draw(1)
    result = recover(A, y.expand(2, -1), "lqla-admm", noise_std=torch.cat([level / 100, level * 100]))
    assert result.info["mu"][0] == recover(A, y, "lqla-admm", growth=1.02).info["mu"]
    assert result.info["mu"][1] > 1.5 * result.info["mu"][0]


def test_small_phantom_is_recovered_without_a_matrix():
    picture, wavelets = shepp_logan(64).flatten(), Haar((64, 64), levels=3)
    A = DCT(4096, torch.randperm(4096, generator=torch.Generator().manual_seed(0))[:2400])
    y = Problem(noise="mixture", snr_db=20).measure(A, wavelets.adjoint(picture)[None]).y
    assert psnr(wavelets(recover(A, y, "lqla-admm").x[0]), picture) > 40


@pytest.mark.parametrize("name", ["yall1", "lqla-admm"])
def test_implicit_gradient_matches_finite_differences(name):
    A, _, (y,), _ = draw(1, torch.float64, m=16, n=4, sparsity=2, snr_db=10)
    options = {"mu": 0.8} if name == "yall1" else {"mu": 0.2, "smoothing": 0.02}
    solver, direction = make_solver(name, grad="implicit", tol=1e-9, **options), torch.arange(16.0).double().sin()
    (gradient,) = torch.autograd.grad(solver(A, y.requires_grad_()).x.sum(), y)
    with torch.no_grad():
        slope = (solver(A, y + 1e-5 * direction).x - solver(A, y - 1e-5 * direction).x).sum() / 2e-5
    assert float(gradient @ direction) == pytest.approx(float(slope), rel=1e-3)


@pytest.mark.parametrize(("name", "tied"), [("lqla-admm", False), ("lqla-admm", True), ("yall1", False)])
def test_short_training_improves_the_network(train_briefly, name, tied):
    net = make_unrolled(name, depth=8, tied=tied)
    before, after = train_briefly(net, Problem(m=32, n=64, matrix="orthonormal", sparsity=4, **MIXTURE), steps=20)
    assert after < before - 5
    assert all(parameter.grad is not None for parameter in net.parameters())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mu": "auto"}, "or 'cv'"),
        ({"mu": 0.0}, "mu must be"),
        ({"mu": 0.1, "noise_std": 0.1}, "got mu and noise_std"),
        ({"growth": 1.0}, "growth"),
        ({"penalty": "sl0"}, "prox"),
    ],
)
def test_impossible_option_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make_solver("lqla-admm", **options)
