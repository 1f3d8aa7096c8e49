"""Everything runs on a stand-in for a GPU, with the CPU's answers, and with operations that CUDA and MPS allow."""

import contextlib
import functools
import importlib.resources
import re
import types

import pytest
import standin
import torch
from standin import DEVICE, DOUBLE

import torchcs
from torchcs import operators, strategies
from torchcs.base import numerics
from torchcs.problems import Problem

pytestmark = [
    pytest.mark.skipif(not standin.AVAILABLE, reason="the stand-in device needs torch 2.13"),
    pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning"),
]

METHODS = torchcs.methods()
REAL, COMPLEX = (
    Problem(m=24, n=32, sparsity=2, signal="sign", snr_db=40, complex=flag).draw(3, seed=0)[:3]
    for flag in (False, True)
)
SHAPE, WEIGHTS = (4, 8), [0.0, float("inf"), *[1.0] * 30]

# From the documentation of torch.use_deterministic_algorithms
NONDETERMINISTIC = re.compile(
    r"(avg_pool3d|adaptive_\w+_pool[23]d|fractional_max_pool[23]d|upsample_(|bi|tri)(linear|cubic)\w+"
    r"|reflection_pad[123]d|grid_sampler_[23]d|ctc_loss|embedding_bag\w*)_backward"
    r"|max_unpool|nll_loss|\bput_?\b|histc|median\.dim|scatter_reduce"
)
REAL_ONLY_ON_MPS = re.compile(r"cholesky|solve_triangular|triangular_solve")


@functools.cache
def declarations():
    """Each operation's entry in the table from which torch is built."""
    table = importlib.resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    text = re.sub(r"#.*", "", table.read_text(encoding="utf-8"))
    return {entry.partition("(")[0]: entry for entry in text.split("\n- func: ")}


def has_mps_kernel(name):
    entry = declarations()[name]
    if delegate := re.search(r"structured_delegate: (\S+)", entry):
        return has_mps_kernel(delegate[1])
    return "dispatch:" not in entry or bool(re.search(r"\b(MPS|Composite\w+Autograd\w*)[,:]", entry))


def refusals(calls, as_mps):
    for operation, dtypes in calls:
        name, inexact = (
            operation.name().removeprefix("aten::"),
            any(d.is_floating_point or d.is_complex for d in dtypes),
        )
        if NONDETERMINISTIC.search(name) or (name.startswith(("cumsum", "bincount")) and inexact):
            yield f"deterministic CUDA refuses {name}"
        if as_mps and not dtypes.isdisjoint(DOUBLE):
            yield f"MPS has no double precision for {name}"
        if as_mps and (not has_mps_kernel(name) or (REAL_ONLY_ON_MPS.search(name) and torch.complex64 in dtypes)):
            yield f"MPS has no {name} for {set(dtypes)}"


@contextlib.contextmanager
def device(as_mps=False):
    with standin.watching() as costs, pytest.MonkeyPatch.context() as patch:
        patch.setattr(numerics, "_LIMITED_DEVICES", {"standin"} if as_mps else set())
        patch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
        yield costs
    assert not set(refusals(costs.calls, as_mps))


def assert_as_on_the_cpu(make, A, y, as_mps=False, tolerance=1e-4):
    """``make()`` gives a solver or a network. Its answer and its gradients are compared."""
    outcomes = []
    with device(as_mps) as costs:
        for place in ("cpu", DEVICE):
            module, data = make().float().to(place), y.to(place).detach().requires_grad_()
            x = module(A(place) if callable(A) else A.to(place), data)
            x = getattr(x, "x", x)
            inputs = [part for part in (data, *module.parameters()) if part.requires_grad]
            gradients = torch.autograd.grad(x.abs().square().sum(), inputs, materialize_grads=True)
            assert {part.device for part in (x, *gradients)} == {torch.device(place)}
            outcomes.append([part.detach().cpu() for part in (x, *gradients)])
    assert costs.launches and outcomes[0][0].any()
    torch.testing.assert_close(*outcomes, atol=tolerance, rtol=tolerance)


def needed(options):
    return {name: value for name, value in {"shape": SHAPE, "backend": "torch"}.items() if name in options}


def solver(name, max_iter=3, **options):
    return torchcs.make_solver(name, max_iter=max_iter, grad="unroll", **needed(METHODS[name].options) | options)


def network(name, A, depth=2, **options):
    return torchcs.make_unrolled(name, depth, A, **needed(METHODS[name].network_options) | options)


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda v: v + torch.ones(2, 2), "same device"),
        (lambda v: v.numpy(), "NumPy cannot read"),
        (lambda v: v.double(), "no double precision"),
        (lambda v: torch.linalg.eigh(v), "MPS has no _linalg_eigh"),
        (lambda v: torch.linalg.cholesky_ex(v + 0j), "MPS has no linalg_cholesky_ex"),
        (lambda v: v.cumsum(0), "CUDA refuses cumsum"),
        (lambda v: v.median(0), "CUDA refuses median"),
    ],
)
def test_the_device_catches_a_mistake(mistake, complaint):
    with pytest.raises((RuntimeError, TypeError, AssertionError), match=complaint), device(as_mps=True):
        mistake(torch.eye(2, device=DEVICE))


def test_the_device_counts_launches_waits_and_double_precision():
    with device() as costs:
        v = torch.ones(2, 3, device=DEVICE)
        v @ v.T, v.double() @ v.new_ones(3, 6, dtype=torch.float64)
        assert (costs.launches, costs.waits, costs.double_share) == (5, 0, 0.75)
        v.sum().item(), v.nonzero(), v[v > 0], v.cpu(), torch.tensor([1.0], device=DEVICE), v.tolist()
        assert costs.waits == 6


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.options])
def test_solver(name):
    """Real data as on CUDA, and complex data as on MPS. The long steps of a picture run once, by their closed forms."""
    if "shape" in METHODS[name].options:
        hint = {} if name == "tv" else {"noise_std": 0.01}  # they share the search for the noise
        assert_as_on_the_cpu(lambda: solver(name, 2, **hint), cosines, REAL[2], True, 1e-3)
    else:
        assert_as_on_the_cpu(lambda: solver(name), *REAL[::2])
        assert_as_on_the_cpu(lambda: solver(name), *COMPLEX[::2], True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("admm-mcp", {"sparsity": [2, 3, 4]}),
        ("admm-mcp", {"lam": 0.01, "weights": WEIGHTS, "nonnegative": True}),
        ("admm-mcp", {"threshold": 0.1, "groups": 2, "variances": [2.0] * 24}),
        ("lasso", {"lam": 0.01, "joint": True, "observed": torch.arange(24) > 2}),
        ("lasso", {"lam": 0.01, "bounds": (-1, 1), "l2": 0.1, "total": 0.0, "covariance": torch.eye(24)}),
        ("ipp", {"noise_std": 0.01}),
        ("lqla-admm", {"mu": "cv"}),
        ("vamp", {"outliers": True}),
    ],
)
def test_solver_with_hints_and_terms(name, options):
    assert_as_on_the_cpu(lambda: solver(name, **options), *REAL[::2], True, 1e-3)


def test_implicit_gradient():
    assert_as_on_the_cpu(lambda: torchcs.make_solver("fista", lam=0.1, grad="implicit", max_iter=20), *REAL[::2], True)


STRATEGIES = {
    "CrossValidation": lambda inner: strategies.CrossValidation(inner, "lam", [0.2, 0.3], folds=2),
    "Grid": lambda inner: strategies.Grid(inner, "lam", [0.2, 0.3]),
    "Refit": strategies.Refit,
    "Restarts": lambda inner: strategies.Restarts(inner, 2),
    "Round": lambda inner: strategies.Round(inner, (-1, 0, 1), check_only=True),
    "WarmStart": lambda inner: strategies.WarmStart(inner, inner),
}


@pytest.mark.parametrize("name", strategies.__all__)
def test_strategy(name):
    assert_as_on_the_cpu(lambda: STRATEGIES[name](solver("fista", 6, lam=0.3)), *REAL[::2], True, 1e-3)


@pytest.mark.parametrize("name", ["lasso", "admm-mcp"])
def test_a_path_on_a_working_set(name):
    A, _, y, _ = Problem(m=32, n=4200, sparsity=2, columns="unit").draw(2, seed=0)
    with device():
        found = torchcs.path(A.to(DEVICE), y.to(DEVICE), name, lam=[0.3, 0.2]).x.cpu()
    assert found.any()
    torch.testing.assert_close(found, torchcs.path(A, y, name, lam=[0.3, 0.2]).x, atol=2e-3, rtol=0)


def function_pair(place):
    A = REAL[0].to(place)
    return operators.FunctionPair(lambda x: x @ A.T, lambda r: r @ A, A.shape, device=place, cg_steps=2)


def cosines(place):
    return operators.DCT(SHAPE, range(24), device=place)


def nonuniform(place):
    pytest.importorskip("finufft")
    return operators.NonuniformFFT(REAL[0][:, :2].clamp(-0.5, 0.5).to(place), SHAPE, cg_steps=2)


OPERATORS = {
    "Adjoint": lambda place: operators.Adjoint(operators.Dense(REAL[0].to(place))),
    "Compose": lambda place: operators.Compose(cosines(place), operators.Haar(SHAPE, device=place)),
    "Convolution": lambda place: operators.Convolution(REAL[0][:3, :3].to(place), SHAPE, cg_steps=2),
    "Daubechies": lambda place: operators.Daubechies(32, device=place),
    "DCT": cosines,
    "Dense": lambda place: operators.Dense(REAL[0].to(place).expand(3, -1, -1)),
    "FFT": lambda place: operators.FFT(SHAPE, range(24), device=place),
    "FilterBank": lambda place: operators.FilterBank(REAL[0][:2, :9].view(2, 3, 3).to(place), SHAPE),
    "FunctionPair": function_pair,
    "Gabor": lambda place: operators.Gabor(32, 8, device=place),
    "Haar": lambda place: operators.Haar(SHAPE, device=place),
    "Identity": lambda place: operators.Identity(32, range(24), device=place),
    "MRI": lambda place: operators.MRI(
        (REAL[0][:4, :8] > 0).to(place), COMPLEX[0][:2].view(2, 4, 8).to(place), cg_steps=2
    ),
    "NewtonSchulz": lambda place: operators.NewtonSchulz(REAL[0].to(place), cg_steps=2),
    "NonuniformFFT": nonuniform,
    "Radon": lambda place: operators.Radon((6, 6), [0, 50], device=place, cg_steps=2),
    "Stack": lambda place: operators.Stack(cosines(place), operators.Identity(24, device=place)),
}
NOT_RUN = {"Operator", "Transform", "Sparse"}  # two are abstract, and the device has no sparse layout


@pytest.mark.parametrize("name", [name for name in operators.__all__ if name[0].isupper() and name not in NOT_RUN])
def test_operator(name):
    A = OPERATORS[name]("cpu")
    y = A(torch.eye(3, A.shape[1], dtype=A.dtype).roll(9, 1))
    assert_as_on_the_cpu(lambda: network("admm-mcp", None, 2), OPERATORS[name], y, True, 1e-3)


def test_a_sparse_matrix_stays_in_coordinates_on_mps(monkeypatch):
    monkeypatch.setattr(numerics, "_LIMITED_DEVICES", {"cpu"})
    monkeypatch.setattr(torch.Tensor, "to_sparse_csr", None)
    A, x, _ = REAL
    torch.testing.assert_close(operators.Sparse(A.to_sparse())(x), x @ A.T)


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.network_options])
def test_network(name):
    """Once it is bound, it also never waits, which a CUDA graph needs."""
    A, _, y = REAL
    if name == "conv-lista":
        bank = OPERATORS["FilterBank"]
        assert_as_on_the_cpu(lambda: network(name, bank("cpu")), bank, REAL[1], True)
        assert_never_waits(network(name, bank("cpu")), bank("cpu"), REAL[1])
    elif "shape" in METHODS[name].network_options:
        assert_as_on_the_cpu(lambda: network(name, cosines("cpu"), 1), cosines, y, True)
    else:
        assert_as_on_the_cpu(lambda: network(name, A), A, y, True)
        assert_never_waits(network(name, A), A, y)


def assert_never_waits(net, A, y):
    with device() as costs, torch.no_grad():
        wanted, bound, y = net(A, y), net.bind(A).to(DEVICE), y.to(DEVICE)
        before = costs.waits
        x = bound(y)
        assert costs.waits == before
        torch.testing.assert_close(x.cpu(), wanted)


@pytest.mark.parametrize(
    "options", [{"weights": [2.0, *WEIGHTS[1:]], "nonnegative": True}, {"sparsity": 2}, {"joint": True}, {"groups": 2}]
)
def test_a_bound_network_with_options_never_waits(options):
    assert_never_waits(network("admm-mcp", None, **options), *REAL[::2])


def test_training_narrows_the_options_that_came_from_lists_for_mps():
    from torchcs.training import RecoveryModule

    module = RecoveryModule(network("fista", None, weights=WEIGHTS))
    module.trainer = types.SimpleNamespace(strategy=types.SimpleNamespace(root_device=torch.device(DEVICE)))
    with device(as_mps=True):
        module.setup("fit")
        assert module.to(DEVICE)(REAL[0].to(DEVICE), REAL[2].to(DEVICE)).isfinite().all()


def test_a_comparison_runs_as_on_mps(monkeypatch):
    from torchcs.experiments import compare

    monkeypatch.setattr(torch.accelerator, "synchronize", lambda device: None)
    quick = {"method": "fista", "options": {"max_iter": 5}}
    config = {"problem": {"m": 24, "n": 32, "sparsity": 2, "snr_db": 20}, "methods": [quick, "oracle"], "trials": 3}
    with device(as_mps=True) as costs:
        found, wanted = (
            compare(config, device=place, measures=["nmse_db"], progress=False) for place in (DEVICE, "cpu")
        )
    assert costs.launches
    found, wanted = ([row["value"] for row in part.rows() if row["measure"] == "nmse_db"] for part in (found, wanted))
    assert len(found) == 2 and found == pytest.approx(wanted, abs=0.01)


# For 100 signals at 250×500, with 10% non-zeros at 40 dB, once A is factorised: the most launches, the most waits, and
# the largest share of the products' multiplications in double precision. Each leaves some room for rounding.
COSTS = {
    "admm-mcp": ({}, {}, 4500, 30, 0),
    "ipp": ({}, {}, 5200, 30, 0),
    "lca-admm": ({}, {}, 8000, 30, 0),
    "lqla-admm": ({"noise": "mixture", "snr_db": 30}, {}, 12_000, 36, 0),
    "madmm": ({"alphabet": (-1, 0, 1)}, {"alphabet": (-1, 0, 1)}, 4000, 34, 0),
    "lasso": ({}, {"lam": 0.01}, 3200, 30, 0),
    "auto": ({}, {}, 8500, 46, 0.05),
}


@pytest.mark.parametrize("name", COSTS)
def test_what_a_solve_costs(name):
    changes, options, launches, waits, double_share = COSTS[name]
    A, x, y, _ = Problem(**{"columns": "unit", "snr_db": 40} | changes).draw(100, seed=0)
    as_mps = name not in ("lasso", "auto")  # the others have no use for double precision, so whole solves are checked
    with device(as_mps):
        A, y = operators.Dense(A.to(DEVICE)), y.to(DEVICE)
        torchcs.recover(A, y if double_share else y[:1], name, **options, max_iter=None if double_share else 1)
    with device(as_mps) as costs:
        found = torchcs.recover(A, y, name, **options).x.cpu()
    assert ((found - x).norm(dim=-1) / x.norm(dim=-1)).median() < 0.03
    assert costs.launches <= launches
    assert costs.waits <= waits
    assert costs.double_share <= double_share


def test_what_sixteen_layers_and_their_gradient_cost():
    with device():
        A, x, y = (part.to(DEVICE) for part in REAL)
        bound = network("admm-mcp", None, 16).to(DEVICE).bind(A)
    with device() as costs:
        estimate = bound(y)
        assert costs.launches <= 560 and costs.multiplications <= 35 * len(y) * A.numel()
        (estimate - x).square().mean().backward()
        assert costs.launches <= 1800 and costs.multiplications <= 70 * len(y) * A.numel()
    assert costs.waits == costs.double_multiplications == 0
