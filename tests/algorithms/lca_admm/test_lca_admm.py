import cvxpy as cp
import pytest
import torch

import torchcs
from torchcs.algorithms.lca_admm.layer import LCAADMM
from torchcs.operators import Dense, FunctionPair, Operator
from torchcs.operators.newton_schulz import NewtonSchulz
from torchcs.problems import Problem
from torchcs.testing import check_promise

pytestmark = pytest.mark.filterwarnings("error::torchcs.ConvergenceWarning")


def solve(A, y, **options):
    return torchcs.recover(A, y, method="lca-admm", **options)


def error(found, x):
    return (found - x).norm(dim=-1) / x.norm(dim=-1)


def paper_problem(noise_std, count=40, **changes):
    sizes = {"m": 100, "n": 256, "sparsity": 20} | changes
    return Problem(columns="raw", noise_std=noise_std, **sizes).draw(count, seed=3)


def small_problem(count=3, dtype=torch.float64, **changes):
    problem = Problem(**{"m": 20, "n": 36, "sparsity": 3, "snr_db": 30} | changes)
    return problem.draw(count, seed=1, A=problem.draw_matrix(1, dtype=dtype))


def least_objective(A, y, lam, weights=1.0, nonnegative=False):
    x = cp.Variable(A.shape[1], nonneg=nonnegative)
    objective = lam * cp.norm1(cp.multiply(weights, x)) + cp.norm2(A.double().numpy() @ x - y.double().numpy())
    return cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("noise_std", "bound"), [(0.0, 1e-5), (0.05, 0.0088), (0.5, 0.13)])
def test_error_on_the_papers_problem_in_other_units(noise_std, bound, told):
    A, x, y, _ = paper_problem(noise_std)
    result = solve(300 * A, 1e-3 * y, noise_std=1e-3 * noise_std if told else None)
    assert error(3e5 * result.x, x).mean() < bound


def test_tall_problem_is_near_least_squares_on_the_support_also_when_cut_short():
    A, x, y, _ = paper_problem(0.05, count=20, m=120, n=80, sparsity=8)
    on_support = A * (x != 0)[:, None]
    best = error((torch.linalg.pinv(on_support) @ y[..., None])[..., 0], x).mean()
    assert error(solve(A, y).x, x).mean() < 1.5 * best
    with pytest.warns(torchcs.ConvergenceWarning):  # by now θ has let in most of the noise
        assert error(solve(A, y, cooling=0.95, max_iter=160).x, x).mean() < 1.5 * best


def test_quick_pass_answers_sparse_signals_and_hands_on_dense_ones():
    A, x, y, _ = paper_problem(0.05, count=6, sparsity=12)
    y[-1] = A[:, :60].sum(-1)
    default, careful = solve(A, y), solve(A, y, cooling=0.95)
    assert (2 * default.info["total_iterations"][:-1] < careful.iterations[:-1]).all()
    assert error(default.x, x)[:-1].median() < 1.06 * error(careful.x, x)[:-1].median()
    assert default.info["total_iterations"][-1] > default.iterations[-1]


def test_steps_follow_the_equations():
    A, _, y, _ = small_problem(count=1)
    y, lam, rho, eta, p = y[0], 0.3, 2.0, 5.0, 0.4
    x, z, w = torch.zeros(36).double(), torch.zeros_like(y), torch.zeros_like(y)
    theta = (torch.linalg.pinv(A) @ y).abs().max()
    for _ in range(12):
        damping = lam / (rho * theta)
        u = torch.linalg.solve(A.T @ A + damping * torch.eye(36).double(), A.T @ (y + z + w / rho) + damping * x)
        w = w - rho * (A @ u - z - y)
        v = A @ u - y - w / rho
        z, theta = v * (1 - 1 / (rho * v.norm())).relu(), 0.9 * theta
        x = u.sign() * (u.abs() - p * theta).relu() * torch.sigmoid(eta * (u.abs() / theta - 1))
    layer = LCAADMM(p, lam=lam, rho=rho, eta=eta, cooling=0.9, threshold=1e-3)
    torch.testing.assert_close(torchcs.Unrolled(layer, 12)(A, y), x)


@pytest.mark.parametrize(
    ("changes", "nesterov"),
    [({}, False), ({}, True), ({"m": 50}, False), ({"matrix": "conditioned"}, False), ({"matrix": "blur"}, False)],
)
def test_p1_minimises_its_objective(changes, nesterov):
    A, _, y, _ = small_problem(dtype=torch.float32, **changes)
    lam = torch.tensor([0.2, 0.35, 5.0])
    x = solve(50 * A, y, p=1, lam=50 * lam, nesterov=nesterov).x * 50
    found = lam * x.abs().sum(-1) + (x @ A.T - y).norm(dim=-1)
    wanted = [least_objective(A, row, float(weight)) for row, weight in zip(y, lam, strict=True)]
    assert found.tolist() == pytest.approx(wanted, rel=1e-4)


def test_p1_minimises_its_objective_with_weights_and_signs():
    A, _, y, _ = small_problem(count=1, signal="nonnegative")
    weights = torch.linspace(0, 2, 36).double()
    x = solve(A, y[0], p=1, lam=0.4, weights=weights, nonnegative=True).x
    found = 0.4 * weights @ x + (A @ x - y[0]).norm()
    assert x.min() >= 0
    assert found == pytest.approx(least_objective(A, y[0], 0.4, weights.numpy(), nonnegative=True), rel=1e-6)


def test_p1_with_a_tiny_threshold_is_not_called_converged():
    A, _, y, _ = small_problem(dtype=torch.float32)
    with pytest.warns(torchcs.ConvergenceWarning):
        assert not solve(A, y, p=1, threshold=1e-7, max_iter=100).converged.any()


def test_p1_implicit_gradient_matches_finite_differences():
    A, _, y, _ = small_problem(count=1, m=50)
    direction = torch.linspace(-1, 1, 50).double()

    def loss(y, **options):
        return torchcs.make_solver("lca-admm", p=1, lam=0.3, tol=1e-9, **options)(A, y).x.square().sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_(), grad="implicit"), y)
    wanted = (loss(y + 1e-4 * direction) - loss(y - 1e-4 * direction)) / 2e-4
    assert float(gradient @ direction) == pytest.approx(float(wanted), rel=1e-3)


@pytest.mark.parametrize("promise", ["free_of_units", "degenerate_problems", "finite_gradients", "stays_on_device"])
def test_p1_keeps_promise(promise):
    check_promise(promise, LCAADMM(p=1))


@pytest.mark.parametrize("options", [{"nesterov": True}, {"p": 0.5}, {"eta": 10.0}, {"threshold": 1e-3}])
def test_variants_recover_a_noiseless_signal(options):
    A, x, y, _ = small_problem(dtype=torch.float32, snr_db=None)
    assert error(solve(A, y, **options).x, x).max() < 1e-3


@pytest.mark.parametrize("name", ["lam", "threshold", "noise_std", "rho"])
def test_options_follow_their_signals_as_the_batch_shrinks(name):
    A, _, y, _ = small_problem(count=2, dtype=torch.float32)
    values = torch.tensor([10.0, 40.0] if name == "rho" else [0.03, 0.2])
    together = solve(A, y, **{name: values})
    assert together.iterations[0] != together.iterations[1]
    for found, row, value in zip(together.x, y, values, strict=True):
        assert error(found, solve(A, row, **{name: value}).x) < 1e-4


def test_warm_start_saves_iterations():
    A, x, y, _ = paper_problem(0.0, count=5)
    warm = solve(A, y, x0=x)
    assert error(warm.x, x).max() < 1e-5
    assert warm.iterations.max() < solve(A, y).iterations.min() / 4


class CountingRows(Operator):
    def __init__(self, matrix):
        super().__init__(tuple(matrix.shape), matrix.dtype, row_energy=1.0)
        self.matrix, self.products = matrix, 0

    def __call__(self, x):
        self.products += 1
        return x @ self.matrix.T

    def adjoint(self, r):
        self.products += 1
        return r @ self.matrix


def test_closed_form_takes_two_products_and_agrees_with_conjugate_gradients():
    matrix, _, y, _ = small_problem(matrix="orthonormal")
    A, net = CountingRows(matrix), torchcs.Unrolled(LCAADMM(), 12)
    general = FunctionPair(lambda x: x @ matrix.T, lambda r: r @ matrix, (20, 36), dtype=matrix.dtype)
    torch.testing.assert_close(net(A, y), net(general, y))
    state, A.products = net.layers[0].start(A, y), 0
    net.layers[0](state, A)
    assert A.products == 2


@pytest.mark.parametrize("changes", [{}, {"m": 50}, {"complex": True}])
def test_newton_schulz_solves_agree_with_a_direct_solve(changes):
    A, x, y, _ = small_problem(**changes)
    A, rho = 30 * A, 900 * torch.tensor([[1e-3], [0.1], [2.0]]).double()
    wanted = torch.linalg.solve(A.mH @ A + rho[..., None] * torch.eye(36), y @ A.conj() + rho * x)
    for operator in (NewtonSchulz(A), NewtonSchulz(A.expand(3, -1, -1))):
        assert error(operator.ridge(x, y, rho), wanted).max() < 1e-5
        assert error(operator.ridge(x, y, rho, guess=0.9 * wanted), wanted).max() < 1e-5


def test_newton_schulz_recovers_without_a_factorisation(monkeypatch):
    A, _, y, _ = small_problem(dtype=torch.float32)
    wanted = solve(A, y, threshold=0.05).x
    monkeypatch.delattr(torch.linalg, "eigh")
    assert error(solve(NewtonSchulz(A), y, threshold=0.05).x, wanted).max() < 1e-3


def test_newton_schulz_passes_gradients():
    A, _, y, _ = small_problem(m=6, n=9)
    inputs = A.requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(lambda A, y: NewtonSchulz(A).regress(y, 0.3), inputs, fast_mode=True)


@pytest.mark.parametrize(("name", "value"), [("p", 2), ("eta", 0), ("cooling", 1.0), ("lam", -1), ("rho", 0)])
def test_impossible_option_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        torchcs.make_solver("lca-admm", **{name: value})


@pytest.mark.parametrize("tied", [False, True])
def test_short_training_beats_the_start_and_the_solver_at_equal_depth(tied, train_briefly):
    problem = Problem(m=30, n=60, sparsity=5, snr_db=40)
    before, after = train_briefly(torchcs.make_unrolled("lca-admm", 6, tied=tied), problem)
    classical, _ = train_briefly(torchcs.Unrolled(LCAADMM(), 6), problem, steps=0)
    assert after < before - 3
    assert after < classical - 10


def test_network_learns_only_what_is_named():
    net = torchcs.make_unrolled("lca-admm", 3, learn=("eta", "rho"))
    A, _, y, _ = small_problem()
    net(Dense(A), y).square().sum().backward()
    assert [bool(parameter.grad) for parameter in net.parameters()] == [True] * 6
