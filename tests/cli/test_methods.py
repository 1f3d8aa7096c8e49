import dataclasses
import io
import subprocess
import sys

import pytest

import torchcs
from torchcs.cli import main
from torchcs.core.methods.registry import DESCRIPTIONS


def test_lists_every_method(capsys):
    assert main(["methods"]) == 0
    assert {line.split()[0] for line in capsys.readouterr().out.splitlines()} == set(torchcs.methods())


def test_describes_a_method(capsys):
    assert main(["methods", "admm-mcp"]) == 0
    out = capsys.readouterr().out
    assert "sparsity = None" in out
    assert "Sparse Recovery with Global Convergence" in out


def test_a_misspelt_method_gets_one_line(capsys):
    assert main(["methods", "laso"]) == 2
    assert capsys.readouterr().err == "torchcs: error: Unknown method 'laso'. Did you mean 'lasso'?\n"


def test_the_module_is_the_command_and_reports_a_misspelt_command():
    run = subprocess.run([sys.executable, "-m", "torchcs", "comapre"], capture_output=True, text=True, check=False)
    assert run.returncode == 2
    assert run.stderr == "torchcs: error: Unknown command 'comapre'. Did you mean 'compare'?\n"


def test_prints_departures_and_bibtex(capsys, monkeypatch):
    changed = dataclasses.replace(DESCRIPTIONS["fista"], departures=("It restarts.",), bibtex="@article{key}")
    monkeypatch.setitem(DESCRIPTIONS, "fista", changed)
    assert main(["methods", "fista"]) == 0 and "  - It restarts.\n" in capsys.readouterr().out
    assert main(["methods", "fista", "--bibtex"]) == 0 and capsys.readouterr().out == "@article{key}\n"
    assert main(["methods", "--bibtex"]) == 0 and capsys.readouterr().out.count("@article{key}") == 1
    monkeypatch.setitem(DESCRIPTIONS, "fista", dataclasses.replace(changed, bibtex=""))
    assert main(["methods", "fista", "--bibtex"]) == 2 and "no paper of its own" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "ascii"])
def test_a_console_without_greek_letters_gets_their_names(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    assert [main(["methods", name]) for name in ("lasso", "ipp", "lqla-admm")] == [0] * 3
    assert b"+ lambda||x||1" in console.buffer.getvalue() and console.errors == "strict"
