import io
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import Image

import torchcs
from torchcs.cli import main

A = np.random.default_rng(0).normal(size=(24, 40))
X = np.zeros((2, 40))
X[0, [3, 17]], X[1, [5, 8, 30]] = (2.0, -1.0), (1.0, -1.0, 1.0)
Y = X @ A.T


@pytest.fixture(autouse=True)
def a_folder_with_a_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", Y)


def run(arguments):
    return main(["recover", *arguments.split()])


def test_told_nothing_it_recovers_a_matlab_file_and_keeps_its_layout(capsys):
    noise = np.random.default_rng(3).normal(scale=1e-3, size=(24, 2))
    scipy.io.savemat("d.mat", {"A": scipy.sparse.csc_array(A), "y": Y.T + noise})
    assert run("d.mat --out x.mat --plot") == 0
    np.testing.assert_allclose(scipy.io.loadmat("x.mat")["x"], X.T, atol=2e-3)
    summary = capsys.readouterr().out
    for part in ("24×40, 2 signals in columns", "2 converged", "from 2 to 3", "answered by", "noise level"):
        assert part in summary
    with Image.open("x.png") as plot:
        assert plot.format == "PNG"


def test_a_signal_that_is_not_sparse_is_not_called_a_success(capsys):
    np.save("y.npy", np.random.default_rng(1).normal(size=24))
    assert run("A.npy y.npy") == 0
    printed = capsys.readouterr()
    assert "unreliable" in printed.out and printed.err.startswith("torchcs: warning: 1 of 1 signals")


def test_decimal_commas_go_in_and_come_out(capsys):
    for name, values in (("A.csv", A), ("y.csv", Y[:1].T)):
        rows = (";".join(f"{value:.9f}".replace(".", ",") for value in row) for row in values)
        Path(name).write_text("\n".join(["Messung", *rows]), encoding="utf-16")
    assert run("A.csv y.csv --method omp --sparsity 2 --out x.csv") == 0
    lines = Path("x.csv").read_text().split()
    assert all("," in line for line in lines) and "x[3] = 2, x[17] = -1" in capsys.readouterr().out
    np.testing.assert_allclose([float(line.replace(",", ".")) for line in lines], X[0], atol=1e-6)


def test_complex_fourier_data_is_recovered():
    fourier = np.fft.fft(np.eye(40))[np.random.default_rng(2).permutation(40)[:20]]
    np.savez("d.npz", F=fourier, b=fourier @ (X[0] * (1 + 2j)))
    assert run("d.npz:F d.npz:b --out x.txt") == 0
    np.testing.assert_allclose(np.loadtxt("x.txt", complex), X[0] * (1 + 2j), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("A.npy y.npy --lam=0.5 --max_iter 1e3", {"lam": 0.5}),
        ("--nonnegative A.npy y.npy --lam 0.5,2", {"lam": [0.5, 2], "nonnegative": True}),
        ("A.npy y.npy --weights w.txt --nonnegative false", {"weights": np.linspace(0.5, 2, 40)}),
        ("A.npy y.npy --lam 0.5 --variances 4", {"lam": 2}),
        ("A.npy y.npy --method madmm --alphabet -1,0,1", {"method": "madmm", "alphabet": (-1, 0, 1)}),
    ],
)
@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_options_reach_the_method(arguments, options):
    np.savetxt("w.txt", np.linspace(0.5, 2, 40))
    assert run(f"--method lasso {arguments} --out x.npy") == 0
    np.testing.assert_allclose(np.load("x.npy"), torchcs.recover(A, Y, **{"method": "lasso"} | options).x, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required: A"),
        ("A.npy missing.csv", "no file missing.csv"),
        ("A.npy y.npy --method lasoo", "Did you mean 'lasso'"),
        ("A.npy y.npy --sparsty 3", "Did you mean '--sparsity'"),
        ("A.npy y.npy --method omp --lam 1", "Unknown option of omp"),
        ("A.npy y.npy --out x.xlsx", "which format"),
        ("A.npy y.npy --out y.npy", "would replace"),
        ("A.npy y.npy --method lasso --weights w.txt --out w.txt", "would replace"),
        ("A.npy y.npy --device cuda:99", "The device 'cuda:99' cannot be used"),
        ("A.npy y.npy --observed y.npy", "must hold only 1 and 0"),
        ("A.npy y.npy --observed w.txt --out w.txt", "would replace"),
        ("A.npy y.npy --scheduler nonsense://x --out x.npy", "must be like tcp://host:8786"),
        ("A.npy y.npy --workers 2 --scheduler x", "only one of them"),
        ("huge.npy y.npy --out x.npy", "matrix-free"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(capsys, arguments, message):
    np.savetxt("w.txt", np.ones(40))
    with Path("huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**7)})
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and before == {path: path.read_bytes() for path in Path().iterdir()}


LOWER, UPPER = np.r_[-np.inf, np.full(39, -0.5)], np.r_[np.full(39, 0.8), np.inf]
WEIGHTS = np.where(X.cumsum(1) == 0, np.inf, 1.0) * np.linspace(1, 2, 40)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("y.npy --bounds -inf,0.8 --l2 0.5", {"bounds": (None, 0.8), "l2": 0.5}),
        ("y.npy --bounds -0.5,none", {"bounds": (-0.5, None)}),
        ("y.npy --bounds lower.csv,upper.npy", {"bounds": (LOWER, UPPER)}),
        ("y.npy --bounds box.csv", {"bounds": (LOWER, UPPER)}),
        ("y.npy --weights rows.csv", {"weights": WEIGHTS}),
        ("columns.npy --weights w.mat", {"weights": WEIGHTS}),
    ],
)
def test_weights_bounds_and_l2_reach_the_method(arguments, options):
    np.savetxt("lower.csv", LOWER)
    np.save("upper.npy", UPPER)
    np.savetxt("box.csv", np.c_[LOWER, UPPER], delimiter=",")
    np.savetxt("rows.csv", WEIGHTS, delimiter=";")
    np.save("columns.npy", Y.T)
    scipy.io.savemat("w.mat", {"w": WEIGHTS.T})
    assert not run(f"A.npy {arguments} --method fista --lam 1 --out x.npy")
    wanted = torchcs.recover(A, Y, "fista", lam=1, **options).x
    assert np.allclose(np.load("x.npy"), wanted.T if "columns" in arguments else wanted)


def test_a_file_of_bounds_is_not_overwritten_and_may_not_hold_nan(capsys):
    np.save("upper.npy", UPPER)
    assert run("A.npy y.npy --method fista --bounds 0,upper.npy --out upper.npy") == 2
    assert np.array_equal(np.load("upper.npy"), UPPER)
    np.savetxt("bad.csv", np.r_[UPPER[1:], np.nan])
    assert run("A.npy y.npy --method fista --bounds 0,bad.csv") == 2 and "bad.csv" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--observed", "--observed mask.csv"])
def test_missing_measurements_are_left_out(capsys, flag):
    observed = np.ones(Y.shape, bool)
    observed[0, [0, 7]] = observed[1, 23] = False
    cells = np.where(observed, Y.astype(str), "" if flag == "--observed" else "1e6")
    np.savetxt("y.csv", cells.T, "%s", ",")
    np.savetxt("mask.csv", observed.T, "%s", ",")
    assert run(f"A.npy y.csv --method omp --sparsity 3 --device cpu:0 --out x.npy {flag}") == 0
    np.testing.assert_allclose(np.load("x.npy"), X.T, atol=1e-8)
    summary = capsys.readouterr().out
    assert "from 22 to 23" in summary and "nan" not in summary


def test_real_and_joint_reach_the_method():
    fourier = np.fft.fft(np.eye(40))[:12]
    np.savez("d.npz", A=fourier, y=X @ fourier.T)
    assert run("--real --joint d.npz --method lasso --lam 0.5 --out x.npy") == 0
    x = np.load("x.npy")
    np.testing.assert_allclose(x, torchcs.recover(fourier, X @ fourier.T, "lasso", lam=0.5, real=True, joint=True).x)
    assert np.isrealobj(x) and ((x[0] != 0) == (x[1] != 0)).all()


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_published_reaches_the_method():
    assert run("A.npy y.npy --method sl0 --published --out x.npy") == 0
    np.testing.assert_array_equal(np.load("x.npy"), torchcs.recover(A, Y, "sl0", published=True).x)


def test_a_column_of_times_is_named_and_can_be_dropped(capsys):
    np.savetxt("y.csv", np.c_[np.arange(24) / 10, Y[0]], delimiter=",", header="time,volts", comments="")
    assert run("A.npy y.csv --method omp --sparsity 2") == 0 and "drop to time" in capsys.readouterr().err
    assert run("A.npy y.csv --method omp --sparsity 2 --drop time --out x.npy") == 0 and not capsys.readouterr().err
    np.testing.assert_allclose(np.load("x.npy"), X[0], atol=1e-8)


def test_x_is_written_and_summarised_on_a_console_without_its_symbols(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp850")
    monkeypatch.setattr(sys, "stdout", console)
    assert run("A.npy y.npy --method omp --sparsity 3 --out λ.npy") == 0 and Path("λ.npy").exists()
    assert b"||y - Ax||" in console.buffer.getvalue()


@pytest.mark.parametrize("shape", ["5x8", "5,8", "40"])
def test_a_shape_reaches_total_variation_and_the_plot(shape):
    steps = np.repeat([0.0, 1.0], [16, 24])
    np.save("y.npy", A @ steps)
    assert run(f"A.npy y.npy --method tv --lam 0.01 --shape {shape} --out x.npy --plot") == 0 and Path("x.png").exists()
    np.testing.assert_allclose(np.load("x.npy"), steps, atol=0.02)
