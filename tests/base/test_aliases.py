"""Modules that versions 0.1.0 and 0.2.0 pickled whole still load, and still answer."""

import gzip
import importlib
import io
from pathlib import Path

import pytest
import torch

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(scope="module", params=["v1", "v2"])
def stored(request):
    sample = SAMPLES / f"pickled-modules-{request.param}.pt.gz"
    return torch.load(io.BytesIO(gzip.decompress(sample.read_bytes())), weights_only=False)


def test_every_released_module_still_imports():
    for name in Path(__file__).with_name("released_modules.txt").read_text(encoding="utf-8").split():
        assert importlib.import_module(name).__name__ == name


def test_pickled_networks_give_the_answers_that_they_gave(stored):
    for label, (network, answer) in stored["networks"].items():
        torch.testing.assert_close(network(stored["A"], stored["y"]), answer, msg=label)


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_pickled_solvers_are_as_accurate_as_they_were(stored):
    x = stored["x"]
    for label, (solver, answer) in stored["solvers"].items():
        error = (solver(stored["A"], stored["y"]).x - x).norm()
        assert error <= 1.5 * (answer - x).norm() + 0.01, label
