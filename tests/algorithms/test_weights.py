"""What weights, free columns, bounds and l2 mean, in every method that takes them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch

import torchcs
from torchcs import layers, operators, penalties, strategies
from torchcs.core.problem import free_columns

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

METHODS = torchcs.methods()
SOLVERS = [name for name, method in METHODS.items() if "weights" in method.options]
NETWORKS = [name for name, method in METHODS.items() if "weights" in method.network_options]
ALL = [*((name, False) for name in SOLVERS), *((name, True) for name in NETWORKS)]
HINTS = {"noise_std": 0.01, "sparsity": 4}

rng = np.random.default_rng(0)
A = torch.tensor(np.c_[np.ones(30), rng.standard_normal((30, 39))])
X = torch.zeros(2, 40, dtype=torch.float64)
X[0, [3, 17, 30]], X[1, [5, 8, 21]] = torch.tensor([[1.0, -0.8, 1.3], [0.7, 1.0, 1.2]], dtype=torch.float64)
Y = X @ A.T + 0.01 * torch.tensor(rng.standard_normal((2, 30)))
WEIGHTS = torch.tensor(np.r_[0, rng.uniform(0.7, 1.3, 39)])


def answer(name, network, A, y, **options):
    if network:
        return torchcs.make_unrolled(name, 6, **options)(A, y).detach()
    return torchcs.recover(A, y, name, **options).x


def error(found, wanted):
    return float(torch.as_tensor(found - wanted).norm() / torch.as_tensor(wanted).norm())


@pytest.mark.parametrize(("name", "network"), ALL)
def test_rows_of_weights_equal_single_solves_whatever_their_scale(name, network):
    weights, y = WEIGHTS.repeat(2, 1), Y + 3
    weights[0, 9], weights[1, 2], weights[1, 11] = torch.inf, torch.inf, 0
    options = {} if network else {"max_iter": 60}
    together = answer(name, network, A, y, weights=weights * torch.tensor([[1e3], [1e-3]]), **options)
    alone = torch.stack([answer(name, network, A, y[row], weights=weights[row], **options) for row in range(2)])
    assert error(together, alone) < 1e-5


@pytest.mark.parametrize(
    ("name", "hint"), [(name, hint) for name in SOLVERS for hint in HINTS if hint in METHODS[name].options]
)
def test_the_scale_of_the_weights_does_not_matter_with_a_hint(name, hint):
    options = {hint: HINTS[hint], "max_iter": 60}
    light, heavy = (answer(name, False, A, Y, weights=scale * WEIGHTS, **options) for scale in (0.003, 70))
    assert error(light, heavy) < 1e-5


@pytest.mark.parametrize(("name", "network"), ALL)
def test_a_free_baseline_far_above_the_signal_changes_nothing_else_in_single_precision(name, network):
    x = answer(name, network, A.float(), (Y + 1e5).float(), weights=WEIGHTS)
    wanted = answer(name, True, A, Y, weights=WEIGHTS) if network else X
    assert error(x[:, 1:], wanted[:, 1:]) < 0.04 and (x[:, 0] - 1e5 - wanted[:, 0]).abs().max() < 0.05


@pytest.mark.parametrize(("name", "network"), ALL)
def test_an_infinite_weight_excludes_even_the_column_that_fits_best(name, network):
    weights = torch.ones(2, 40).masked_fill(X.abs() > 1.1, torch.inf)
    x = answer(name, network, A, Y, weights=weights, **{} if network else {"max_iter": 30})
    assert x.isfinite().all() and x.any(-1).all() and not x[weights.isinf()].any()


@pytest.mark.parametrize(
    ("name", "option", "value", "more"),
    [
        ("fista", "lam", 0.5, {}),
        ("l0-admm", "lam", 0.5, {}),
        ("admm-mcp", "threshold", 0.2, {}),
        ("ipp", "threshold", 0.2, {}),
        ("lca-admm", "lam", 0.5, {"p": 1}),
        ("irls", "lam", 0.5, {}),
        ("yall1", "mu", 3.0, {}),
    ],
)
def test_a_given_strength_multiplies_the_weights(name, option, value, more):
    def solve(strength, weights):
        return answer(name, False, A, 3 * Y, weights=weights * WEIGHTS, **{option: strength * value}, **more)

    assert error(solve(0.1, 10), solve(1, 1)) < 1e-4 and error(solve(1, 1000), solve(1, 1)) > 1e-3


@pytest.mark.parametrize(("name", "option"), [("yall1", "mu"), ("admm-mcp", "threshold")])
def test_a_reported_strength_goes_with_the_weights_as_given(name, option):
    one, ten = (torchcs.recover(A, Y, name, weights=scale * WEIGHTS, max_iter=50).info[option] for scale in (1, 10))
    assert torch.allclose(one, 10 * ten)


@pytest.mark.parametrize("name", ["fista", "ipp", "niht", "lca-admm"])
@pytest.mark.parametrize("baseline", [1e5, -0.05])
def test_a_free_baseline_keeps_its_sign(name, baseline):
    y, options = (Y[1] + baseline).float(), {"weights": WEIGHTS, "nonnegative": True, "history": name == "fista"}
    result = torchcs.recover(A.float(), y, name, **options, **{"noise_std": 0.06} if name == "ipp" else {})
    assert result.x.min() >= 0 and abs(result.x[0] - max(baseline, 0)) < 0.05 and error(result.x[1:], X[1, 1:]) < 0.1
    assert result.history is None or torch.equal(result.history.x[-1], result.x)


@pytest.mark.parametrize(
    ("name", "options"),
    [("admm-scad", {}), ("fista", {"nonnegative": True}), ("lca-admm", {}), ("yall1", {}), ("focuss", {}), ("bp", {})],
)
def test_the_units_of_free_columns_do_not_matter(name, options):
    drift = torch.arange(30.0)[:, None] ** torch.arange(1, 3) * torch.tensor([1e-4, 10])
    matrix, weights = torch.cat([A, drift], 1), torch.cat([WEIGHTS, torch.zeros(2)])
    y = Y[1] + 100 + drift @ torch.tensor([1e4, 0.01])
    result = torchcs.recover(matrix.float(), y.float(), name, weights=weights, **options)
    assert result.converged and error(result.x[1:40], X[1, 1:]) < 0.04
    assert torch.allclose(result.x[[0, 40, 41]], torch.tensor([100, 1e4, 0.01]), rtol=0.01)


@pytest.mark.parametrize("network", [False, True])
def test_signals_with_different_free_columns_of_odd_units_equal_single_solves(network):
    matrix, weights = operators.Dense(A * torch.tensor([50.0, 0.01, *[1] * 38])), torch.ones(2, 40) - torch.eye(2, 40)
    options = {"lam": 0.3, "nonnegative": True}
    alone = [answer("admm-mcp", network, matrix, Y[row] + 1, weights=weights[row], **options) for row in range(2)]
    assert error(answer("admm-mcp", network, matrix, Y + 1, weights=weights, **options), torch.stack(alone)) < 1e-6


def test_a_network_has_the_right_gradients_with_a_rescaled_free_column():
    net = torchcs.make_unrolled("fista", 3, weights=WEIGHTS[:8]).double()
    inputs = (A[:6, :8] * torch.tensor([30.0, *[1] * 7])).requires_grad_(), Y[:, :6].clone().requires_grad_()
    assert torch.autograd.gradcheck(net, inputs, fast_mode=True, atol=1e-4)


def test_outliers_do_not_pass_for_a_baseline():
    y = Y + 1e3
    y[:, [4, 20]] += 1e4
    assert error(answer("lqla-admm", False, A, y, weights=WEIGHTS)[:, 1:], X[:, 1:]) < 0.03


def test_strategies_look_past_a_free_baseline():
    def around(solver):
        def values(A, y):
            return A.adjoint(y).abs().amax(-1, keepdim=True) * torch.tensor([0.5, 0.01])

        yield strategies.Grid(solver, "lam", values)
        yield strategies.CrossValidation(solver, "lam", values, folds=3)

    for strategy in around(torchcs.make_solver("fista", weights=WEIGHTS)):
        assert error(strategy(A.float(), (Y + 1e5).float()).x[:, 1:], X[:, 1:]) < 0.04
    poor = strategies.Restarts(torchcs.make_solver("niht", sparsity=2, weights=WEIGHTS), 1, noise_std=0.01)
    assert not poor(A, Y + 1e5).info["exact"].any()


@pytest.mark.parametrize("kind", ["matrices", "complex", "matrix-free", "many", "groups"])
def test_free_columns_work_with_every_kind_of_problem(kind, monkeypatch):
    matrix, penalty = A, penalties.L1(weights=WEIGHTS)
    if kind == "matrices":
        matrix = torch.stack([A, A.flip(0)])
    elif kind == "complex":
        matrix = A + 1j * A.flip(0)
    elif kind == "groups":
        penalty = penalties.Group(penalties.L1(weights=WEIGHTS[:20]), 2)
    else:
        matrix = operators.DCT((40,), torch.tensor([0, *rng.permutation(39)[:29] + 1]), dtype=torch.float64)
        monkeypatch.setattr(free_columns, "WRITTEN_OUT", 0 if kind == "many" else 10**6)
    operator, x = operators.as_operator(matrix), X.clone()
    x[:, 0] = 1e5
    found = torchcs.Solver(layers.ADMM(penalty))(operator, operator(x.to(operator.dtype)))
    assert found.converged.all() and error(found.x[:, 1:], X[:, 1:]) < 0.06


LOWER = np.r_[-np.inf, 0.1, np.full(18, -0.5), np.full(20, -np.inf)]
UPPER = np.r_[2.0, np.full(29, np.inf), np.full(9, 0.9), -0.2]
SOLVES = {
    "ista": lambda **options: torchcs.make_solver("ista", **options),
    "fista": lambda **options: torchcs.make_solver("fista", **options),
    "admm": lambda lam, **options: torchcs.Solver(layers.ADMM(penalties.L1(**options), lam=lam)),
    "network": lambda **options: torchcs.make_unrolled("lasso", 500, tied=True, learn=False, **options),
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize(
    ("lam", "l2", "bounds"), [(0.7, 0.0, (LOWER, UPPER)), (0.7, 2.0, None), (0.0, 2.0, (LOWER, UPPER))]
)
def test_bounds_and_l2_give_the_optimum_of_cvxpy(name, lam, l2, bounds):
    y, weights, x = (Y[0] + 3).numpy(), 4 * WEIGHTS.numpy(), cp.Variable(40)
    cost = cp.sum_squares(A.numpy() @ x - y) / 2 + lam * weights @ cp.abs(x) + l2 / 2 * cp.sum_squares(x)
    box = [x >= LOWER.clip(-99), x <= UPPER.clip(max=99)] if bounds else []
    cp.Problem(cp.Minimize(cost), box).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    found = SOLVES[name](lam=lam, weights=weights, bounds=bounds, l2=l2)(A, torch.tensor(y))
    assert name == "network" or found.converged
    found = getattr(found, "x", found).numpy()
    assert error(found, x.value) < 1e-5 and (not bounds or ((found >= LOWER) & (found <= UPPER)).all())


@pytest.mark.parametrize("name", ["ista", "fista", "admm"])
def test_no_penalty_and_a_sign_is_nonnegative_least_squares(name):
    matrix = A[:, :15].abs()
    found = SOLVES[name](lam=0.0, nonnegative=True)(matrix, Y[0] + 2)
    assert found.converged and error(found.x.numpy(), scipy.optimize.nnls(matrix, Y[0] + 2)[0]) < 1e-5


@pytest.mark.parametrize("name", ["fista", "admm"])
def test_no_penalty_and_excluded_columns_is_least_squares_on_the_others(name):
    found = SOLVES[name](lam=0.0, weights=np.r_[np.ones(12), np.full(28, np.inf)])(A, Y[0])
    assert found.converged and error(found.x.numpy(), np.r_[np.linalg.lstsq(A[:, :12], Y[0])[0], np.zeros(28)]) < 1e-6


def test_l2_needs_an_objective():
    with pytest.raises(ValueError, match="l2"):
        layers.ADMM(penalties.L1(l2=1.0), threshold=0.1)


@pytest.mark.compiles
def test_a_weighted_network_compiles_to_one_graph():
    net = torchcs.make_unrolled("admm-mcp", 2, weights=WEIGHTS, lam=0.1)
    torch.compiler.reset()
    assert torch.allclose(torch.compile(net, backend="eager", fullgraph=True)(A, Y + 5), net(A, Y + 5))
