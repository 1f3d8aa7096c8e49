import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import xarray as xr
import zarr

import torchcs
from torchcs.chunked.job import Job
from torchcs.cli import main
from torchcs.files import read_array
from torchcs.files.results import ResultWriter
from torchcs.files.unfinished import Unfinished

rng = np.random.default_rng(0)
A = rng.normal(size=(12, 20))
X = rng.normal(size=(3, 5, 20)) * (rng.random((3, 5, 20)) < 0.1)
CUBE = X @ A.T + 0.01 * rng.normal(size=(3, 5, 12))
ROWS = CUBE.reshape(15, 12)
OMP = "--method omp --sparsity 2 --backend torch --chunk-size 4"


@pytest.fixture(autouse=True)
def a_folder_with_a_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", ROWS)


@pytest.fixture
def solves(monkeypatch):
    """The chunks that were solved. An error that is put in the list is raised when the third chunk begins."""
    solve, seen = Job.solve, []

    def counted(job, own, index, **options):
        if len(seen) == 3 and isinstance(seen[0], BaseException):
            raise seen.pop(0)
        seen.append(index)
        return solve(job, own, index, **options)

    monkeypatch.setattr(Job, "solve", counted)
    return seen


def run(arguments):
    return main(["recover", "A.npy", *arguments.split()])


def files():
    return sorted(path.name for path in Path().iterdir())


def omp(y, **options):
    return torchcs.recover(A, y, "omp", **{"sparsity": 2, "backend": "torch"} | options)


def save(name, y):
    if name.endswith(".npy"):
        np.save(name, y)
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("run/y", data=y, chunks=(2,) * y.ndim, compression="gzip")
    else:
        zarr.create_array(name, data=y, chunks=(2,) * y.ndim)


def load(name):
    if name.endswith(".h5"):
        with h5py.File(name) as file:
            return {key: file[key][()] for key in file}
    if name.endswith(".zarr"):
        return {key: array[...] for key, array in zarr.open_group(name, mode="r").arrays()}
    return (
        scipy.io.loadmat(name)
        if name.endswith(".mat")
        else dict(np.load(name))
        if name.endswith("z")
        else {"x": np.load(name)}
    )


@pytest.mark.parametrize(("source", "out"), [("y.npy", "x.zarr"), ("y.h5", "x.npy"), ("y.zarr", "x.h5")])
@pytest.mark.parametrize(("y", "first"), [(ROWS, False), (ROWS, True), (CUBE, False), (CUBE, True), (ROWS[0], False)])
def test_chunks_give_the_answers_of_one_call_laid_out_as_y(source, out, y, first):
    save(source, np.moveaxis(y, -1, 0) if first else y) if y.ndim > 1 else np.save(source := "y.npy", y)
    assert run(f"{source} {OMP} --out {out}") == 0
    found, wanted = load(out), omp(y)
    np.testing.assert_allclose(np.moveaxis(found["x"], 0, -1) if first else found["x"], wanted.x, atol=1e-12)
    np.testing.assert_array_equal(found.get("iterations", wanted.iterations), wanted.iterations, strict=True)
    assert files() == sorted({"A.npy", "y.npy", source, out})


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_every_format_with_several_arrays_keeps_the_verdict(capsys):
    y = np.r_[ROWS[[0, 4]], np.random.default_rng(1).normal(size=(1, 12))]
    np.save("y.npy", y)
    wanted = torchcs.recover(A, y, max_iter=30)
    assert wanted.status.any()
    for out in ("x.h5", "x.zarr", "x.npz", "x.mat"):
        assert run(f"y.npy --max-iter 30 --chunk-size 2 --out {out}") == 0
        found = load(out)
        assert [name.strip() for name in found["method"].astype("U20")] == wanted.info["method"].tolist()
        for name, values in {"status": wanted.status, **wanted.info}.items():
            assert name == "method" or np.allclose(found[name].reshape(values.shape), values), name
        np.testing.assert_allclose(read_array(out), wanted.x, atol=1e-8)
    assert xr.open_zarr("x.zarr", consolidated=False).x.dims == ("dim_0", "coefficient")
    assert run(f"y.npy {OMP} --out x.pt") == 0 and torch.load("x.pt").shape == (3, 20)
    assert "status, iterations and findings, write .h5" in capsys.readouterr().out


def test_options_and_masks_follow_their_signals():
    rng = np.random.default_rng(1)
    lam, weights, mask = rng.uniform(0.1, 1, (3, 1)), rng.uniform(1, 2, (3, 5, 20)), rng.random(CUBE.shape) < 0.9
    for name, values in {"y.npy": CUBE, "lam.npy": lam, "w.zarr": weights, "mask.h5": mask}.items():
        save(name, values)
    assert run("y.npy --method fista --lam lam.npy --weights w.zarr --observed mask.h5 --chunk-size 4 --out x.npy") == 0
    wanted = torchcs.recover(A, CUBE, "fista", lam=lam, weights=weights, observed=mask)
    np.testing.assert_allclose(np.load("x.npy"), wanted.x, atol=1e-8)


COUNTS = rng.poisson(abs(X).reshape(15, 20) @ A.T**2 * 20)
VARIANCES, TOTALS, LABELS = rng.uniform(1, 4, (15, 12)), rng.normal(size=15), np.arange(20) % 7


@pytest.mark.parametrize("suffix", ["npy", "csv"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("groups", 4),
        ("groups", LABELS),
        ("variances", VARIANCES[0]),
        ("variances", VARIANCES),
        ("covariance", np.eye(12) + 0.1),
        ("total", -1.5),
        ("total", TOTALS),
        ("poisson", True),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_what_is_known_of_the_problem_comes_from_numbers_or_files(suffix, name, value):
    write, y = np.save if suffix == "npy" else np.savetxt, COUNTS if name == "poisson" else ROWS
    write(f"y.{suffix}", y.T)
    write(f"v.{suffix}", np.atleast_1d(value).T)
    given = f"--{name} {f'v.{suffix}' if np.ndim(value) else value} --chunk-size {8 if suffix == 'npy' else 15}"
    assert run(f"y.{suffix} --method lasso --lam 0.5 --backend torch --max-iter 20 --tol 0 {given} --out x.npy") == 0
    wanted = torchcs.recover(A, y, "lasso", lam=0.5, backend="torch", max_iter=20, tol=0, **{name: value})
    np.testing.assert_allclose(np.load("x.npy").T, wanted.x, atol=1e-7)


def test_a_negative_count_is_named_by_its_place(capsys):
    np.save("y.npy", np.r_[COUNTS, -np.eye(1, 12, 3)])
    assert run(f"y.npy {OMP} --poisson") == 2
    assert "row 16, column 4 (counting from 1; y[15, 3] in NumPy) has the negative count -1" in capsys.readouterr().err


def test_joint_groups_stay_whole(solves):
    np.save("y.npy", CUBE)
    assert run("y.npy --method fista --lam 1 --joint --chunk-size 2 --out x.npy") == 0 and len(solves) == 3
    np.testing.assert_allclose(np.load("x.npy"), torchcs.recover(A, CUBE, "fista", lam=1, joint=True).x, atol=1e-8)


def test_a_stored_network_is_a_method(capsys):
    network = torchcs.make_unrolled("lista", 3, torch.tensor(A).float())
    torchcs.save_network(network, "network.pt")
    np.save("y.npy", np.r_[ROWS, np.full((1, 12), np.nan)])
    assert run("y.npy --method network.pt --chunk-size 4 --check-finite false --out x.npz") == 0
    found = np.load("x.npz")
    np.testing.assert_allclose(found["x"][:15], network(torch.tensor(A), torch.tensor(ROWS)).detach(), atol=1e-6)
    assert found["status"].tolist() == [torchcs.Status.MAX_ITER] * 15 + [torchcs.Status.INVALID_INPUT]
    assert "15 ran all layers" in capsys.readouterr().out
    assert run("y.npy --method network.pt --lam 1") == 2


def test_a_packed_cube_from_xarray_is_unpacked():
    y = xr.Dataset({"y": (("row", "column", "band"), np.where(CUBE > 4, np.nan, CUBE))})
    for version, dtype in [(2, "i2"), (3, "i2"), (3, "f4")]:
        encoding = {"y": {"dtype": dtype, "scale_factor": 0.01, "_FillValue": -999}}
        y.to_zarr("y.zarr", mode="w", zarr_format=version, encoding=encoding, consolidated=False)
        assert run(f"y.zarr {OMP} --observed --out x.npy") == 0
        decoded = xr.open_zarr("y.zarr", consolidated=False).y.values
        assert np.isnan(decoded).any()
        np.testing.assert_allclose(np.load("x.npy"), omp(decoded, observed=~np.isnan(decoded)).x, atol=1e-5)


@pytest.mark.parametrize(("turn", "place"), [(np.array, "row 14, column 3"), (np.transpose, "row 3, column 14")])
def test_a_bad_row_is_named_before_any_work_or_only_marked(capsys, solves, turn, place):
    y = ROWS.copy()
    y[13, 2] = np.inf
    np.save("y.npy", turn(y))
    assert run(f"y.npy {OMP} --out x.h5") == 2 and not solves and files() == ["A.npy", "y.npy"]
    assert f"y.npy, {place} (counting from 1" in capsys.readouterr().err
    assert run(f"y.npy {OMP} --out x.h5 --check-finite false") == 0
    assert load("x.h5")["status"].tolist() == [0] * 13 + [torchcs.Status.INVALID_INPUT, 0]


@pytest.mark.parametrize(("out", "error", "code"), [("x.npy", KeyboardInterrupt(), 130), ("x.zarr", OSError(), 2)])
def test_the_same_command_finishes_the_missing_chunks(capsys, solves, out, error, code):
    solves.append(error)
    assert run(f"y.npy {OMP} --out {out}") == code and not Path(out).exists()
    assert "2 of 4 chunks are kept" in capsys.readouterr().err
    assert run(f"y.npy {OMP} --out {out}") == 0 and [index[0].start for index in solves] == [0, 4, 8, 12]
    assert "15 converged" in capsys.readouterr().out and not Path(f"{out}.unfinished").exists()
    np.testing.assert_allclose(load(out)["x"], omp(ROWS).x, atol=1e-12)


def test_other_inputs_options_and_writers_are_refused(capsys, solves):
    solves.append(KeyboardInterrupt())
    assert run(f"y.npy {OMP} --out x.h5") == 130
    np.save("other.npy", np.r_[ROWS[:-1], ROWS[:1]])
    for arguments, changed in [(f"other.npy {OMP}", "y"), (f"y.npy {OMP} --sparsity 3", "sparsity")]:
        assert run(f"{arguments} --out x.h5") == 2 and f"or options: {changed}." in capsys.readouterr().err
    with pytest.raises(ZeroDivisionError), Unfinished(Path("x.h5")).locked():
        assert run(f"y.npy {OMP} --out x.h5 --fresh") == 2 and "Another process" in capsys.readouterr().err
        raise ZeroDivisionError  # so that the folder stays
    assert len(solves) == 2 and run(f"other.npy {OMP} --out x.h5 --fresh") == 0 and len(solves) == 6
    np.testing.assert_allclose(load("x.h5")["x"], omp(np.load("other.npy")).x, atol=1e-12)


@pytest.mark.parametrize("out", ["x.npy", "x.h5", "x.zarr", "x.pt"])
def test_a_full_disk_gets_one_line_and_loses_nothing(capsys, monkeypatch, full_disk, solves, out):
    with full_disk(600):
        assert run(f"y.npy {OMP} --out {out}") == 2
    write = ResultWriter.write

    def filling(writer, index, arrays):
        with full_disk(1 if index[0].start == 8 else 10**6):
            write(writer, index, arrays)

    with monkeypatch.context() as patch:
        patch.setattr(ResultWriter, "write", filling)
        assert run(f"y.npy {OMP} --out {out}") == 2 and not Path(out).exists()
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 2 and all(f"{out}: {os.strerror(errno.EFBIG)}" in line for line in lines)
    solves.clear()
    assert run(f"y.npy {OMP} --out {out}") == 0 and len(solves) == 2
    np.testing.assert_allclose(read_array(out), omp(ROWS).x, atol=1e-12)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs kill -9")
def test_a_killed_process_is_resumed(solves):
    code = """
import os, signal, sys
from torchcs.cli import main
from torchcs.files.unfinished import Unfinished
record = Unfinished.record
Unfinished.record = lambda work, number, what: record(work, number, what) if number < 2 else os.kill(os.getpid(), 9)
main(sys.argv[1:])
"""
    killed = subprocess.run([sys.executable, "-c", code, *f"recover A.npy y.npy {OMP} --out x.h5".split()])
    assert killed.returncode == -signal.SIGKILL and not Path("x.h5").exists()
    assert run(f"y.npy {OMP} --out x.h5") == 0 and len(solves) == 2
    np.testing.assert_allclose(load("x.h5")["x"], omp(ROWS).x, atol=1e-12)


def test_only_an_earlier_result_is_replaced_by_a_zarr_folder(capsys):
    save("y.zarr", ROWS)
    assert run(f"y.npy {OMP} --out y.zarr") == 2 and "is not a result of torchcs" in capsys.readouterr().err
    assert run(f"y.zarr {OMP} --out y.zarr/x.npy") == 2 and "would replace" in capsys.readouterr().err
    assert run(f"y.zarr {OMP} --out x.zarr") == 0 == run(f"y.zarr {OMP} --sparsity 1 --out x.zarr")
    np.testing.assert_allclose(load("x.zarr")["x"], omp(ROWS, sparsity=1).x, atol=1e-12)
    Path("x.zarr/notes.txt").write_text("mine")
    assert run(f"y.zarr {OMP} --out x.zarr") == 2


@pytest.mark.parametrize(("role", "codec"), [("compressor", {"id": "pickle"}), ("filters", [{"id": "pickle"}])])
def test_zarr_may_not_unpickle(role, codec):
    zarr.create_array("y.zarr", shape=ROWS.shape, dtype="f8", zarr_format=2, compressors=None)
    Path("y.zarr/.zarray").write_text(json.dumps(json.loads(Path("y.zarr/.zarray").read_text()) | {role: codec}))
    Path("y.zarr/0.0").write_bytes(b"cos\nmkdir\n(Vunpickled\ntR.")
    assert run(f"y.zarr {OMP}") == 2 and not Path("unpickled").exists()


def test_without_the_extra_the_rest_says_what_to_install(capsys, monkeypatch):
    save("y.h5", ROWS)
    save("y.zarr", ROWS)
    for name in ("zarr", "dask", "distributed"):
        monkeypatch.setitem(sys.modules, name, None)
    assert run(f"y.h5 {OMP} --out x.h5") == 0
    for arguments in ("y.zarr", "y.h5 --out x.zarr", "y.h5 --workers 2 --out x.npy"):
        assert run(f"{arguments} {OMP}") == 2 and "pip install '.[dask]'" in capsys.readouterr().err
