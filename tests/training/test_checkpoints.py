import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcs
from torchcs import penalties
from torchcs.problems import Problem

SAMPLES = Path(__file__).parents[1] / "samples"
NETWORKS = [name for name, method in torchcs.methods().items() if method.network_options and name != "conv-lista"]
FOR_PICTURES = ("learned", "ista-net-plus")


def nudged(name, A=None, **options):
    network = torchcs.make_unrolled(name, 3, A, **options)
    with torch.no_grad():
        for index, parameter in enumerate(network.parameters()):
            parameter += 0.01 * (1 if name in FOR_PICTURES else index)
    return network


@pytest.fixture
def saved(tmp_path):
    torchcs.save_network(nudged("admm-mcp"), tmp_path / "network.pt")
    return tmp_path / "network.pt"


@pytest.mark.parametrize(
    ("name", "options", "dtype"),
    [
        *[(name, {"shape": (3, 4)} if name in FOR_PICTURES else {}, torch.float32) for name in NETWORKS],
        ("lista", {"tied": True}, torch.complex128),
        ("lasso", {"bounds": (np.linspace(-1, 0, 12), None), "l2": 0.5}, torch.float32),
        ("fista", {"bounds": (-np.inf, 0.1), "weights": [0, np.inf, *[2] * 10], "l2": 0.5}, torch.float64),
        ("alista", {"learn": False}, torch.float64),
        ("admm-mcp", {"learn": ("rho",), "weights": np.linspace(1, 2, 12), "sparsity": np.int64(3)}, torch.complex64),
    ],
)
def test_loaded_network_gives_the_same_answers(tmp_path, name, options, dtype):
    problem = Problem(m=8, n=12, sparsity=2, complex=dtype.is_complex)
    A, _, y, _ = problem.draw(4, A=problem.draw_matrix(dtype=dtype))
    network = nudged(name, A, **options)
    wanted = network(A, y)
    torchcs.save_network(network, tmp_path / "a b.pt")
    loaded = torchcs.load_network(tmp_path / "a b.pt")
    assert torch.equal(loaded(A, y), wanted)
    assert dict(loaded.named_parameters()).keys() == dict(network.named_parameters()).keys()


@pytest.mark.parametrize("file", ["network-v1.pt", "network-with-matrices-v1.pt", "train-run-v1.ckpt"])
def test_files_of_version_1_give_the_answers_that_they_gave(file):
    stored = torch.load(SAMPLES / "network-answers-v1.pt", weights_only=True)
    found = torchcs.load_network(SAMPLES / file)(stored["A"], stored["y"])
    assert found.any() and torch.allclose(found, stored[file], atol=1e-4)


@pytest.mark.parametrize("file", ["train-run-v2.ckpt", "module-v2.pt", "conv-network-v2.pt"])
def test_files_of_version_2_give_the_answers_that_they_gave(file):
    stored = torch.load(SAMPLES / "network-answers-v2.pt", weights_only=True)
    into = torchcs.Unrolled(torchcs.layers.ADMM(penalties.MCP(), learn=True), 2) if "module" in file else None
    A = torchcs.operators.FilterBank(stored["filters"], 8) if "conv" in file else stored["A"]
    found = torchcs.load_network(SAMPLES / file, into=into)(A, stored["y"])
    assert found.any() and torch.allclose(found, stored[file], atol=1e-4)


@pytest.fixture(scope="module")
def weighted():
    """Networks with weights, stored when defaults did not yet follow the weights."""
    return torch.load(SAMPLES / "weighted-answers-v1.pt", weights_only=True)


@pytest.mark.parametrize("file", ["weighted-network-v1.pt", "weighted-run-v1.ckpt"])
def test_weighted_files_of_version_1_give_the_answers_that_they_gave(weighted, file, tmp_path):
    network = torchcs.load_network(SAMPLES / file)
    torchcs.save_network(network, tmp_path / "again.pt")
    for loaded in (network, torchcs.load_network(tmp_path / "again.pt")):
        assert torch.allclose(loaded(weighted["A"], weighted["y"]), weighted["answers"][file], atol=1e-5)


@pytest.mark.parametrize("name", ["admm-mcp", "lasso", "ista", "fista", "ipp", "lca-admm", "lqla-admm"])
@pytest.mark.parametrize("copy", [lambda state: state, dict], ids=["with metadata", "plain"])
def test_a_state_dict_brings_the_defaults_with_which_it_was_trained(weighted, name, copy, tmp_path):
    def loaded(state):
        network = torchcs.make_unrolled(name, 3, tied=True, weights=weighted["weights"])
        network.load_state_dict(copy(state))
        return network

    problem, old = (weighted["A"], weighted["y"]), loaded(weighted["states"][name])
    torchcs.save_network(old, tmp_path / "again.pt")
    for network in (old, loaded(old.state_dict()), torchcs.load_network(tmp_path / "again.pt")):
        assert torch.allclose(network(*problem), weighted["answers"][name], atol=1e-5)
    new, before = nudged(name, tied=True, weights=weighted["weights"]), old(*problem)
    old.load_state_dict(copy(new.state_dict()))
    assert torch.equal(old(*problem), new(*problem)) and not torch.allclose(before, new(*problem), atol=1e-3)


def test_a_state_dict_passes_between_networks_with_and_without_weights(weighted):
    plain, with_weights = nudged("fista"), nudged("fista", weights=weighted["weights"])
    wanted = with_weights(weighted["A"], weighted["y"])
    plain.load_state_dict(with_weights.state_dict())
    with_weights.load_state_dict(plain.state_dict())
    assert torch.equal(with_weights(weighted["A"], weighted["y"]), wanted)


def test_loading_imports_no_lightning(saved):
    code = f"import sys, torchcs; torchcs.load_network({str(saved.parent)!r}); assert 'lightning' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: b"1,2,3\n", "not a torchcs checkpoint"),
        (lambda data: data[: len(data) // 2], "truncated or damaged"),
        (lambda data: data.replace(b"admm-mcp", b"admm-mcq"), "truncated or damaged"),
    ],
)
def test_spoilt_file_is_named(saved, spoil, message):
    saved.write_bytes(spoil(saved.read_bytes()))
    with pytest.raises(ValueError, match=f"network.pt.*{message}"):
        torchcs.load_network(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda record: record["state"], "PyTorch file, but not a torchcs checkpoint"),
        (lambda record: {"torchcs": record | {"version": 3}}, "format 3.*Upgrade"),
        (lambda record: {"torchcs": record | {"depth": 4}}, "does not describe a network"),
        (lambda record: {"torchcs": record | {"method": "unheard-of"}}, "unheard-of"),
    ],
)
def test_foreign_contents_are_explained(saved, change, message):
    torch.save(change(torch.load(saved, weights_only=True)["torchcs"]), saved)
    with pytest.raises(ValueError, match=message):
        torchcs.load_network(saved)


def test_loading_runs_no_code(tmp_path):
    class Touches:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    torch.save({"torchcs": Touches()}, tmp_path / "network.pt")
    with pytest.raises(ValueError, match="more than tensors"):
        torchcs.load_network(tmp_path)
    assert not (tmp_path / "touched").exists()


def test_network_that_its_name_cannot_rebuild_leaves_the_old_file(saved):
    before, changed = saved.read_bytes(), nudged("admm-mcp")
    changed.layers[0].penalty = penalties.L1()
    with pytest.raises(ValueError, match="changed after make_unrolled"):
        torchcs.save_network(changed, saved)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    "change",
    [
        lambda network: setattr(network.layers[1], "penalty", penalties.MCP(2.0, nonnegative=True)),
        lambda network: setattr(network.layers[1], "relaxation", 1.5),
    ],
)
def test_change_that_the_weights_do_not_show_is_refused(saved, change):
    network = nudged("admm-mcp", learn="rho")
    change(network)
    with pytest.raises(ValueError, match="changed after make_unrolled"):
        torchcs.save_network(network, saved)
