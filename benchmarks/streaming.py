"""Time and peak memory of ``torchcs recover`` on millions of signals, and two workers against one. It needs Linux."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import digits, hardware

from torchcs.files.tables import format_table
from torchcs.problems import Problem

PROBLEM = Problem(m=32, n=64, sparsity=4, columns="unit", snr_db=40)
DRAWN = 20_000  # at a time, since a child's peak memory starts from this process's

# OMP's kernel is the fastest method, so reading and writing weigh most beside it.
OMP = ["--method", "omp", "--sparsity", "4"]
IN_MEMORY = """
import sys, numpy as np, torchcs
np.save(sys.argv[3], torchcs.recover(np.load(sys.argv[1]), np.load(sys.argv[2]), "omp", sparsity=4).x)
"""
# Each run is a number of signals, an output, and the workers, if any.
CASES = {
    "formats": [(10**6, out, None) for out in ("in memory", "x.npy", "x.h5", "x.zarr")],
    "size": [(10**7, "x.h5", None)],
    "workers": [(10**5, "x.zarr", 1), (10**5, "x.zarr", 2)],
}


def signals(folder: Path, count: int) -> Path:
    """The file of so many signals, which is drawn unless the folder has it."""
    A, path = PROBLEM.draw(1, seed=0).A, folder / f"y-{count}.npy"
    np.save(folder / "A.npy", A)
    if not path.exists():
        with (folder / "drawing").open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": (count, PROBLEM.m)}
            np.lib.format.write_array_header_1_0(file, header)
            for start in range(0, count, DRAWN):
                PROBLEM.draw(min(DRAWN, count - start), seed=start, A=A).y.numpy().tofile(file)
        (folder / "drawing").rename(path)
    return path


def measure(folder: Path, count: int, out: str, workers: int | None) -> list[str]:
    """A whole process, from its start. Workers run the default method, and have one thread each."""
    inputs, environment = [folder / "A.npy", signals(folder, count)], os.environ.copy()
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        command = ["-m", "torchcs", "recover", *inputs, "--out", Path(scratch, out)]
        if workers:
            environment["OMP_NUM_THREADS"] = environment["MKL_NUM_THREADS"] = str(workers)
        command += ["--workers", str(workers)] if workers else OMP
        if out == "in memory":
            command = ["-c", IN_MEMORY, *inputs, Path(scratch, "x.npy")]
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, *command], env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        raise SystemExit(f"{command} failed.")
    print(f"{count:,} signals, {out}: {seconds:.1f} s", file=sys.stderr)
    method = f"auto, --workers {workers}" if workers else "omp"
    return [method, f"{count:,}", out, digits(seconds), digits(usage.ru_maxrss / 1e3)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--folder", type=Path, help="keep the signals here; 5 GB must be free")
    given = parser.parse_args()
    folder = given.folder or Path(tempfile.mkdtemp())
    folder.mkdir(parents=True, exist_ok=True)
    try:
        rows = [measure(folder, *run) for case in given.cases for run in CASES[case]]
    finally:
        if given.folder is None:
            shutil.rmtree(folder)
    header = ["method", "signals", "output", "seconds", "peak MB of a process"]
    print(format_table(header, rows, style="markdown"), f"\n\n{PROBLEM.m}×{PROBLEM.n}, float32, {hardware('cpu')}")


if __name__ == "__main__":
    main()
