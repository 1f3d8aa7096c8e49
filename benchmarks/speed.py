"""torchcs beside other libraries, in one run, with the same threads and at equal accuracy.

A time includes all work on A, such as the Gram matrix. A Lasso answer must be within 0.1% of the exact solution, or on
a coherent matrix, where x is ill-determined, within 0.1% of the least objective. torchcs runs with default options. A
peer gets its cheapest setting that does it on 95% of a sample; in the other cases, the setting nearest to the true x.
A peer that solves one signal at a time is timed on part of the batch and on one thread, and is credited with perfect
scaling to all threads. `--cases papers networks` runs only the five papers and the networks.
"""

import argparse
import contextlib
import functools
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from cases import CASES, PAPERS, Case
from network_race import network_race
from peers import PEERS, TORCHCS, Entry, Task
from regression_race import regression_race
from threadpoolctl import ThreadpoolController
from timing import Timing, clock, digits, hardware
from torch import Tensor

import torchcs
from torchcs.base.progress import progress_bar
from torchcs.files.plotting import line_style, new_figure, save_figure
from torchcs.files.tables import format_table
from torchcs.operators import as_operator

ACCURACY = 1e-3
SAMPLE = 20  # signals on which a peer's setting is chosen
SHORTEST = 0.05  # seconds; a quicker call is timed in a loop
PART = 0.15  # seconds for the part of the batch that a peer solves one signal at a time
BUDGET = 2.0  # seconds, after which a library is timed no more, or a slow peer's setting is tightened no further
ON_REQUEST = {"lasso": {"skglm", "spgl1"}}  # far behind the other peers, and slow to tune

FIRST_CALL = """
import time, numpy, torchcs
A = numpy.random.default_rng(0).standard_normal((60, 120))
start = time.perf_counter()
torchcs.recover(A, A[:, :8].sum(1), {})
print(time.perf_counter() - start)
"""


class Row(NamedTuple):
    case: str
    library: str
    time: Timing
    error: str
    accurate: str
    solved: int


def make_task(case: Case, device: str) -> Task:
    A, wanted, y = case.draw()
    if case.method == "lasso":
        operator, lam = as_operator(A).to(dtype=torch.float64), case.options["lam"]
        wanted = torchcs.recover(operator, y.double(), "lasso", lam=lam, tol=1e-7).x
        # Our own answer is the reference only if it meets the optimality conditions.
        subgradient = operator.adjoint(y - operator(wanted)) / lam
        violation = subgradient - torch.where(wanted == 0, subgradient.clamp(-1, 1), wanted.sign())
        assert violation.abs().max() < ACCURACY, f"The reference for {case} is not optimal."
    return Task(case.method, case.options, A, y, wanted, device, case.from_numpy)


def errors(x: Any, case: Case, task: Task) -> Tensor:
    """The Lasso's relative error for each signal, or else its error from the true x in dB."""
    x = x.cpu() if isinstance(x, Tensor) else torch.from_numpy(x.toarray() if hasattr(x, "toarray") else np.stack(x))
    x, wanted = x.double(), task.wanted[: len(x)]
    if case.method != "lasso":
        return 20 * ((x - wanted).norm(dim=-1) / wanted.norm(dim=-1)).log10()
    if not case.coherent:
        return (x - wanted).norm(dim=-1) / wanted.norm(dim=-1).clamp(min=1e-12)
    found, least = (
        (v @ task.A.double().T - task.y[: len(v)]).square().sum(-1) / 2 + case.options["lam"] * v.abs().sum(-1)
        for v in (x, wanted)
    )
    return (found / least - 1).abs()


class Runner:
    """One entry on one task: it finds its setting and its part of the batch, and is then timed in turn with others."""

    def __init__(self, entry: Entry, case: Case, task: Task, pools: ThreadpoolController) -> None:
        self.entry, self.case, self.task, self.pools = entry, case, task, pools
        self.y, self.seconds, self.spent = task.y.numpy(), [], 0.0
        self.setting, for_one = self._best_setting()
        self.solved = len(self.y) if entry.batched else min(len(self.y), max(2, round(PART / for_one)))

    def _best_setting(self) -> tuple[Any, float]:
        """The setting, and the seconds that one signal takes with it."""
        tried, spent = [], 0.0
        for setting in self.entry.settings:
            solve = self.entry.prepare(self.task, setting)
            with self._threads():
                if not tried:
                    solve(self.y[:1])  # the first call may compile
                seconds, x = clock(solve, self.y[:1])
                sample = min(len(self.y), SAMPLE, math.ceil(BUDGET / 8 / seconds))
                if sample > 1:
                    seconds, x = clock(solve, self.y[:sample])
            error, spent = errors(x, self.case, self.task), spent + seconds
            tried.append((float(error.median()), setting, seconds / sample))
            if self.case.method == "lasso" and ((error <= ACCURACY).double().mean() >= 0.95 or spent > BUDGET):
                return tried[-1][1:]
        return min(tried, key=lambda trial: trial[0])[1:]

    def _threads(self) -> Any:
        return contextlib.nullcontext() if self.entry.batched else self.pools.limit(limits=1)

    def time_once(self) -> None:
        time.sleep(0.02)  # the threads of the library before spin for a while
        count, runs = len(self.y), []
        factor = 1 if self.entry.batched else count / self.solved / min(count, torch.get_num_threads())
        began = time.perf_counter()
        with self._threads():
            while time.perf_counter() - began < SHORTEST or not runs:
                setup, solve = clock(self.entry.prepare, self.task, self.setting)
                seconds, self.x = clock(solve, self.y[: self.solved])
                runs.append(setup + seconds * factor)
        self.seconds.append(Timing.of(runs).median)
        self.spent += time.perf_counter() - began

    def row(self, name: str) -> Row:
        found = errors(self.x, self.case, self.task)
        error, accurate = f"{found.median():.1f} dB" if found.median() > -math.inf else "exact", ""
        if self.case.method == "lasso":
            error, accurate = f"{found.max():.0e}", f"{int((found <= ACCURACY).sum()):,}"
        return Row(name, self.entry.library, Timing.of(self.seconds), error, accurate, self.solved)


def entries(case: Case, task: Task, libraries: list[str] | None) -> list[Entry]:
    peers = [entry for entry in PEERS[case.method] if entry.installed and entry.suits(task)]
    if case in PAPERS.values():
        return [entry for entry in peers if not libraries or entry.module == "torchcs" or entry.library in libraries]
    if libraries is None:
        # The same problems have a race of their own without the backend.
        others = {entry.library for entry in peers} - {"SPAMS"} if "backend" in case.options else set()
        libraries = [e.library for e in peers if e.library not in others | ON_REQUEST.get(case.method, set())]
    return [TORCHCS, *(entry for entry in peers if entry.library in libraries)]


def race(name: str, libraries: list[str] | None, device: str, repeats: int) -> list[Row]:
    """One row for each library. Of a library's several entries the fastest counts."""
    case, runners, rows = (CASES | PAPERS)[name], [], {}
    task = make_task(case, device)
    with warnings.catch_warnings(action="ignore"):  # the benchmark judges accuracy itself
        for entry in entries(case, task, libraries):
            __import__(entry.module)  # so that its thread pools are known
            runners.append(Runner(entry, case, task, ThreadpoolController()))
        for repeat in range(repeats):  # in turn, so that a drift in the machine's speed touches all alike
            for runner in runners:
                if runner.spent < BUDGET and (runner.entry.batched or task.from_numpy or 2 * repeat < repeats):
                    runner.time_once()
    for row in (runner.row(name) for runner in runners):
        rows[row.library] = min(row, rows.get(row.library, row), key=lambda row: row.time)
    return list(rows.values())


def first_calls() -> str:
    """The first call in a new process, with an empty cache of compiled code, a filled one, and no kernel."""

    def seconds(arguments: str) -> str:
        command, environment = [sys.executable, "-c", FIRST_CALL.format(arguments)], {"NUMBA_CACHE_DIR": cache}
        return digits(float(subprocess.check_output(command, env=os.environ | environment)))

    with tempfile.TemporaryDirectory() as cache:
        calls = ("'lasso', lam=0.1", "'omp', sparsity=8")
        rows = [[call, seconds(call), seconds(call), seconds(f"{call}, backend='torch'")] for call in calls]
    return format_table(
        ["first call at 60×120", "compiling, s", "from the cache, s", "no kernel, s"], rows, style="markdown"
    )


def table(races: list[list[Row]], style: str) -> str:
    header = ["case", "library", "ms", "time / ours", "error", "signals timed", "of them within 0.1%"]
    cells = [
        [
            CASES[row.case] if row is rows[0] else "",
            *(row.library, row.time, digits(row.time.median / rows[0].time.median), row.error),
            *(f"{row.solved:,}", row.accurate),
        ]
        for rows in races
        for row in rows
    ]
    return format_table(header, cells, style=style)


def papers_table(races: list[list[Row]], style: str) -> str:
    """Each method's speed over that of the first, which is SPAMS's Lasso if that is installed."""
    header = ["1,000 signals at 250×500", "method", "ms", f"speed over {races[0][0].library}", "median error"]
    cells = [
        [
            PAPERS[row.case].title if row is rows[0] else "",
            *(row.library, row.time, digits(rows[0].time.median / row.time.median), row.error),
        ]
        for rows in races
        for row in rows
    ]
    return format_table(header, cells, style=style)


def draw(races: list[list[Row]], title: str, *paths: Path) -> None:
    figure, ((axes,),) = new_figure(panel=(9.5, 1.3 + 0.32 * len(races)))
    for index, library in enumerate(dict.fromkeys(row.library for rows in races for row in rows)):
        places, times = zip(
            *((place, row.time) for place, rows in enumerate(races) for row in rows if row.library == library),
            strict=True,
        )
        median, least, most = torch.tensor(times).T.numpy()
        style = line_style(index) | {"linestyle": "", "markersize": 7} | ({} if index else {"markerfacecolor": None})
        axes.errorbar(median, places, xerr=(median - least, most - median), label=library, **style)
    axes.set_yticks(range(len(races)), [str(CASES[rows[0].case]) for rows in races])
    axes.set(xscale="log", xlabel="seconds: median and range", ylim=(len(races) - 0.5, -0.5))
    figure.legend(loc="outside lower center", ncols=index + 1, frameon=False, fontsize=8)
    figure.suptitle(title, fontsize=9)
    save_figure(figure, *paths, dpi=110)


def main() -> None:
    known = {entry.library: entry.installed for peers in PEERS.values() for entry in peers if entry.module != "torchcs"}
    everything = ["papers", "networks", "regression", *CASES, "first-call"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=everything, default=everything)
    parser.add_argument("--peers", nargs="+", choices=known, help="by default all, but for the Lasso's two slowest")
    parser.add_argument("--device", default="cpu", help="for torchcs and deepinv; the others have only the CPU")
    parser.add_argument("--repeats", type=int, default=5, help="at most; slow runs are repeated less often")
    parser.add_argument("--out", type=Path, default=Path("results/speed"))
    arguments = parser.parse_args()
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and a CUDA build of torch.")

    machine, races, parts = hardware(arguments.device), [], []
    if "papers" in arguments.cases:
        found = [race(name, arguments.peers, arguments.device, arguments.repeats) for name in progress_bar(PAPERS)]
        parts.append(papers_table(found, "markdown"))
        print(f"{papers_table(found, 'text')}\n")
    others = {"networks": functools.partial(network_race, arguments.device), "regression": regression_race}
    for name in (name for name in others if name in arguments.cases):
        header, *cells = others[name](arguments.repeats)
        parts.append(format_table(header, cells, style="markdown"))
        print(f"{format_table(header, cells, style='text')}\n")
    for name in progress_bar([name for name in arguments.cases if name in CASES]):
        races.append(race(name, arguments.peers, arguments.device, arguments.repeats))
        print(f"{table(races[-1:], 'text')}\n")
    arguments.out.mkdir(parents=True, exist_ok=True)
    if races:
        parts.append(table(races, "markdown"))
        draw(races, machine, arguments.out / "speed.png", arguments.out / "speed.pdf")
    if "first-call" in arguments.cases:
        parts.append(first_calls())
        print(f"{parts[-1]}\n")
    parts.append(f"{machine}. Peers not installed: {', '.join(name for name in known if not known[name]) or 'none'}.")
    print(parts[-1])
    (arguments.out / "speed.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
