"""The scripts in train/, on small budgets."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import torchcs
from torchcs.problems import Problem

SCRIPTS = Path(__file__).parents[2] / "train"


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, x, _, _ = Problem(m=12, n=16, sparsity=2).draw(30)
    np.savetxt("A.csv", A, delimiter=",")
    np.save("x.npy", x)

    def run(command):
        name, *arguments = command.split()
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("command", ["one_network.py", "own_data.py A.csv x.npy --snr 30"])
def test_script_trains_and_compares(script, command):
    assert "vamp, converged" in script(f"{command} --method fista --depth 2 --steps 2 --out run")
    assert torchcs.load_network("run").depth == 2


@pytest.mark.parametrize(
    ("command", "better", "worse"),
    [
        ("joint_network.py", "joint ", "joint, untrained"),
        ("conv_lista.py", "learned filters", "untrained"),
        ("learned_matrix.py", "learned matrix", "Gaussian matrix"),
        ("without_truth.py --seeds 1", "splitting", "untrained"),
    ],
)
def test_script_shows_its_gain(script, command, better, worse):
    printed = script(f"{command} --steps 3")
    errors = [float(re.search(rf"^{label} +\d+ +(\S+)", printed, re.MULTILINE)[1]) for label in (better, worse)]
    assert errors[0] < errors[1]


def test_plain_loop_saves_its_network(script):
    assert "30 test signals: -" in script("plain_loop.py --A A.csv --test-x x.npy --steps 2")
    assert any(parameter != 0 for parameter in torchcs.load_network("network.pt").parameters())


def test_model_around_a_solver_learns_the_gains(script):
    before, after = map(float, re.findall(r"errors ([\d.]+)", script("solver_in_model.py --steps 8")))
    assert after < 0.7 * before


def test_dictionary_nears_the_true_one(script):
    first, later = (float(script(f"dictionary_learning.py --steps {steps}").split()[-1]) for steps in (1, 15))
    assert later > first + 0.05
