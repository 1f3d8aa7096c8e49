"""Every method honours a term or refuses it by name, and strategies keep the terms."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hard_matrices import hard_problem
from sklearn.linear_model import ElasticNet
from torch import nn

import torchcs
from torchcs import Layer, Solver, layers, make_solver, make_unrolled, penalties, recover, strategies
from torchcs.algorithms.convex.proximal_gradient import ProximalGradientState

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

METHODS = torchcs.methods()
LABELS = np.random.default_rng(0).permutation(np.repeat(np.arange(16), [2, 4] * 8))
HINTS = {"bpdn": {"noise_std": 0.003}, "rsl0": {"noise_std": 0.003}, "scsa": {"lam": 0.005}, "scad-dc": {"lam": 0.005}}


def having(term, network=False):
    return [name for name, method in METHODS.items() if term in (method.network_options if network else method.options)]


def problem(support, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 48)) / 30**0.5
    x = support * rng.choice([-1, 1], support.shape) * rng.uniform(0.5, 1.5, support.shape)
    return tuple(map(torch.tensor, (A, x, x @ A.T + 0.003 * rng.standard_normal((*x.shape[:-1], 30)))))


def grouped_problem():
    return problem(np.stack([np.isin(LABELS, chosen) for chosen in ([1, 4], [7, 10])]))


def joint_problem():
    return problem(np.stack([np.tile(np.isin(np.arange(48), chosen), (3, 1)) for chosen in ([1, 4, 9], [7, 10, 40])]))


def error(found, x):
    return float((found - x).norm() / x.norm())


def whole_groups(x):
    return all(((part := x[..., np.equal(LABELS, label)] != 0) == part[..., :1]).all() for label in range(16))


def test_the_papers_with_a_shrinkage_take_both_structures():
    for term in ("joint", "groups"):
        for names in (having(term), having(term, network=True)):
            assert {"admm-mcp", "lca-admm", "ipp", "lqla-admm", "lasso", "fista", "iht"} <= set(names)


@pytest.mark.parametrize("name", having("groups"))
def test_solvers_recover_whole_groups(name):
    A, x, y = grouped_problem()
    found = recover(A, y, name, groups=LABELS, **{"max_iter": 300} | HINTS.get(name, {})).x
    assert error(found, x) < 0.06 and whole_groups(found)


@pytest.mark.parametrize("name", having("joint"))
def test_solvers_recover_a_joint_support(name):
    A, x, y = joint_problem()
    found = recover(A, y, name, joint=True, **{"max_iter": 300} | HINTS.get(name, {})).x
    assert error(found, x) < 0.06 and ((found != 0) == (found[:, :1] != 0)).all()


@pytest.mark.parametrize("term", ["joint", "groups"])
@pytest.mark.parametrize("name", having("joint", network=True))
def test_networks_keep_the_structure_and_learn(name, term):
    A, x, y = joint_problem() if term == "joint" else grouped_problem()
    net = make_unrolled(name, 8, A, **{term: True if term == "joint" else LABELS})
    found = net(A, y, history=True)
    torch.testing.assert_close(found[-1, 1], net(A, y[1]))
    assert ((found != 0) == (found[:, :, :1] != 0)).all() if term == "joint" else whole_groups(found)
    assert error(found[-1].detach(), x) < 0.9 and not torch.allclose(found[-1], make_unrolled(name, 8, A)(A, y))
    gradients = torch.autograd.grad((found[-1] - x).square().sum(), list(net.parameters()), materialize_grads=True)
    assert all(gradient.isfinite().all() for gradient in gradients) and any(map(torch.any, gradients))


@pytest.mark.parametrize("name", ["admm-mcp", "l0-admm", "niht"])
def test_sparsity_counts_the_non_zeros_of_one_signal(name):
    for (A, x, y), options in [(joint_problem(), {"joint": True}), (grouped_problem(), {"groups": LABELS})]:
        found = recover(A, y, name, sparsity=int(x.count_nonzero(-1).max()), **options).x
        assert torch.equal(found.abs() > 0.05, x != 0)


@pytest.mark.parametrize(("kind", "share"), [("gaussian", 0.05), ("blur", 1e-4), ("antennas", 0.02)])
def test_the_group_lasso_is_optimal(kind, share):
    A, _, (y,) = hard_problem(kind)
    labels = np.arange(A.shape[1]) * 7 % 13
    lam, weights = share * abs(y @ A.conj()).max(), np.linspace(0.5, 2, 13)
    x = cp.Variable(A.shape[1], complex=np.iscomplexobj(A))
    norms = cp.hstack([cp.norm(x[labels == label]) for label in range(13)])
    objective = cp.sum_squares(A @ x - y) / 2 + lam * weights @ norms
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    for given in (weights, weights[labels]):
        result = recover(A, y, "lasso", lam=lam, groups=labels, weights=given)
        x.value = result.x
        assert result.converged and objective.value <= least * (1 + 1e-7)


def test_groups_within_joint_signals():
    A, _, y = (part.numpy() for part in joint_problem())
    x = cp.Variable((3, 48))
    norms = sum(cp.norm(x[:, start : start + 4], "fro") for start in range(0, 48, 4))
    cp.Problem(cp.Minimize(cp.sum_squares(x @ A.T - y[0]) / 2 + 0.1 * norms)).solve("CLARABEL")
    for groups in (4, [f"gene {place // 4}" for place in range(48)]):
        np.testing.assert_allclose(recover(A, y[0], "lasso", lam=0.1, groups=groups, joint=True).x, x.value, atol=1e-4)


def test_a_users_penalty_acts_on_groups():
    class Firm(nn.Module):
        def shrink(self, v, threshold):
            return penalties.MCP(5.0).shrink(v, threshold)

    A, _, y = grouped_problem()
    options = {"groups": LABELS, "max_iter": 50, "cooling": 0.8}
    wanted = recover(A, y, "ipp", penalty="mcp", gamma=5.0, **options).x
    torch.testing.assert_close(recover(A, y, "ipp", penalty=Firm(), **options).x, wanted)


@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"rho": 1.0}, {"method": "fista"}])
def test_each_signal_has_its_own_l2(options):
    A, _, y = (part.numpy() for part in grouped_problem())
    found = recover(A, y, **{"method": "lasso"} | options, lam=0.05, l2=[0.1, 2.0]).x
    for x, signal, l2 in zip(found, y, [0.1, 2.0], strict=True):
        referee = ElasticNet((0.05 + l2) / 30, l1_ratio=0.05 / (0.05 + l2), fit_intercept=False, tol=1e-12)
        np.testing.assert_allclose(x, referee.fit(A, signal).coef_, atol=1e-6)


@pytest.mark.parametrize("strategy", [strategies.Grid, strategies.CrossValidation])
def test_a_choice_of_lam_holds_for_a_whole_group_of_signals(strategy):
    A, _, y = joint_problem()
    result = strategy(make_solver("lasso", joint=True), "lam", [3, 0.3, 0.03, 0.003])(A, y)
    lam = result.info["lam"]
    assert (lam == lam[:, :1]).all() and result.info.get("validation_error", y[..., :4]).shape == (2, 3, 4)
    torch.testing.assert_close(result.x, recover(A, y, "lasso", joint=True, lam=lam[:, :1]).x)


def test_chunks_never_separate_joint_signals(monkeypatch):
    A, _, y = joint_problem()
    solver = strategies.Refit(strategies.WarmStart(make_solver("omp"), make_solver("fista", lam=0.1, joint=True)))
    whole = solver(A, y).x
    monkeypatch.setitem(torchcs.core.base_solver._CHUNK, "cpu", 100)
    torch.testing.assert_close(solver(A, y).x, whole)
    assert ((whole != 0) == (whole[:, :1] != 0)).all()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("cosamp", {"groups": 4}, "cosamp cannot honour the option 'groups'. These can: admm-lq"),
        ("vamp", {"joint": True}, "vamp cannot honour the option 'joint'"),
        ("fista", {"total": 1}, "fista cannot honour the option 'total'. These can: lasso"),
        ("admm-mcp", {"groups": 4, "published": True}, "published form has no groups"),
        ("lasso", {"groups": 4, "bounds": (0, 1)}, "groups cannot be combined with bounds"),
        ("lasso", {"groups": 5}, "groups=5 does not divide the 48"),
        ("lasso", {"groups": [0, 1]}, "groups has 2 labels"),
        ("lasso", {"groups": [0.5] * 48}, "groups must be"),
        ("lasso", {"groups": 4, "weights": np.arange(48)}, "equal within each group"),
        ("lasso", {"l2": [1, 2, 3]}, "l2 must be a number or have the shape"),
    ],
)
def test_what_cannot_be_honoured_is_named(name, options, words):
    A, _, y = grouped_problem()
    with pytest.raises(ValueError, match=words):
        recover(A, y, name, **options)


def test_a_users_layer_that_names_its_loss_is_as_accurate_as_ours():
    class Descent(Layer):
        data_loss = "squared"

        def __init__(self, penalty):
            super().__init__()
            self.penalty = penalty

        def start(self, A, y, x0=None):
            x = y.new_zeros(len(y), A.shape[1])
            return ProximalGradientState(x, x, y, 0.01 * A.adjoint(y).abs().amax(-1, keepdim=True), y[:, :1])

        def forward(self, state, A):
            step = 1 / A.norm() ** 2
            return state._replace(
                x=self.penalty.prox(state.x - step * A.adjoint(A(state.x) - state.y), state.lam, step)
            )

    A, x, y = grouped_problem()
    A, penalty = torch.cat([A, A.new_ones(30, 1)], 1), penalties.L1(weights=[1] * 48 + [0])
    found = Solver(Descent(penalty), max_iter=5000)(A, y + 100).x
    torch.testing.assert_close(found, Solver(layers.ProximalGradient(penalty))(A, y + 100).x, atol=1e-3, rtol=0)
    assert error(found[:, :48], x) < 0.1


def test_a_users_penalty_needs_only_a_prox_where_lam_is_given():
    class Soft(nn.Module):
        def prox(self, v, lam, step=1.0):
            return v.sgn() * (v.abs() - lam * step).relu()

    A, _, y = grouped_problem()
    assert error(Solver(layers.ADMM(Soft(), lam=0.05))(A, y).x, recover(A, y, "lasso", lam=0.05).x) < 1e-4
