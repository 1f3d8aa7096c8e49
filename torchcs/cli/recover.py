"""``torchcs recover``: x from files that hold A and y."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor, nn

from torchcs.api import make_solver, methods, recover
from torchcs.base.checks import broadcasts_to, check_count, check_flag
from torchcs.chunked.job import Job
from torchcs.chunked.splitting import TRAILING, leading, separate
from torchcs.cli.options import files_of, method_parser, parse_with_method_options, usable_device
from torchcs.cli.streaming import Signals, Stream
from torchcs.cli.summary import plot, statuses, summary
from torchcs.core.base_solver import warn_of
from torchcs.core.result import Status
from torchcs.files import StoredProblem, split_source
from torchcs.files.atomic import check_figure_path, check_inputs_survive
from torchcs.files.problem import open_problem, open_signals
from torchcs.files.reading import ReadOptions
from torchcs.files.results import WITH_VERDICT, check_result_path
from torchcs.files.stored import StoredArray
from torchcs.training.checkpoints import load_network


def main(arguments: Sequence[str]) -> None:
    given, options = parse_with_method_options(_parser(), arguments, in_parts=True)
    out = None if given.out is None else check_result_path(given.out)
    figure = None if given.plot is None else check_figure_path(given.plot or Path(out or "x").with_suffix(".png"))
    y_source, devices = given.y or split_source(given.A)[0], _devices(given)
    method = _method(given.method, options)  # A wrong option must not wait for a large file.
    is_network = isinstance(method, nn.Module)
    sources = (given.A, y_source, given.observed, is_network and given.method)
    inputs = [split_source(source)[0] for source in sources if source]
    check_inputs_survive([*inputs, *(path for name in options for path in files_of(given[name]))], [out, figure])

    lenient = not check_flag("check_finite", options.get("check_finite", True))
    allow = ("missing", "infinite") if lenient else ("missing",) * (given.observed is not None)
    reading = ReadOptions(given.decimal, given.labels, given.drop, allow=allow, in_parts=True)
    problem = open_problem(given.A, {"y": y_source}, given.signals, reading)
    shared, signals = _arguments(problem, options, str(y_source), given.observed)
    (m, n), count, dtype = problem.A.shape[-2:], math.prod(signals.batch), problem.A.dtype
    shape = (
        (n,) if count == 1 == len(signals.batch) else (n, *signals.batch) if signals.columns else (*signals.batch, n)
    )
    if out is not None:
        check_result_path(out, shape, dtype.itemsize)

    start = time.perf_counter()
    job, how = Job(recover, method, shared, dtype, devices), (given.chunk_size, given.fresh)
    records = Stream(job, signals, n, out, problem.decimal, *how, given.workers, given.scheduler).run()
    seconds = time.perf_counter() - start
    if figure is not None:  # before anything is printed, as printing can fail
        plot(records[0]["first"], count, options.get("shape", ()), figure)

    counts = statuses(records)
    if is_network:  # Running all its layers is no failure.
        counts[Status.CONVERGED], counts[Status.MAX_ITER] = counts[Status.MAX_ITER], 0
    warn_of(counts)
    batch = "1 signal" if count == 1 else f"{count} signals in {problem.signals}"
    described = f"{m}×{n}{', complex' * dtype.is_complex}, {batch}"
    print(summary(records, described, f"{given.method}, {seconds:.2f} s", is_network))
    if out is not None:
        verdict = "with each signal's status, iterations and findings"
        print(f"Wrote x, {'×'.join(map(str, shape))} values, to {out}", end="")
        if out.suffix.lower() in WITH_VERDICT:
            print(f", {verdict}")
        else:
            print(f"\nTo get x {verdict}, write .h5, .zarr, .npz or .mat")
    if figure is not None:
        print(f"Drew x in {figure}")


def _parser() -> ArgumentParser:
    formats = "Files are .npy, .npz, .mat, .h5, .zarr, .pt, .mtx, .xlsx or delimited text."
    parser = method_parser("recover", f"Find a sparse x from y = Ax + noise. {formats}")
    parser.add_argument("A", help="the matrix; data.mat:name picks a variable or a sheet")
    parser.add_argument("y", nargs="?", help="the measurements of one signal or many; by default y in A's file")
    parser.add_argument("--out", help="where to write x, laid out as y is; without it, x is only summarised")
    parser.add_argument(
        "--method", default="auto", help="one of `torchcs methods`, or a stored network; by default auto"
    )
    parser.add_argument("--plot", nargs="?", const="", metavar="FILE", help="draw x, by default to OUT.png")
    parser.add_argument("--signals", choices=("rows", "columns"), help="where a square y keeps its signals")
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if text could have either")
    parser.add_argument("--labels", type=bool, help="whether a first row or column such as 0, 1, 2, ... is labels")
    parser.add_argument("--drop", metavar="COLUMNS", help="columns to leave out, by name or number: id,time or y:1")
    parser.add_argument(
        "--observed",
        nargs="?",
        const="",
        metavar="MASK",
        help="ignore y's empty cells and NaNs, and the entries at which the file MASK has 0",
    )
    parser.add_argument("--device", default="cpu", help="where to solve, such as cuda, or cuda:0,cuda:1 for workers")
    parser.add_argument("--chunk-size", type=int, metavar="N", help="the signals that are solved and kept at a time")
    parser.add_argument("--fresh", action="store_true", help="discard an unfinished OUT, in place of resuming it")
    parser.add_argument("--workers", type=int, metavar="N", help="solve in so many processes on this machine")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster, which must see the files")
    return parser


def _devices(given: Namespace) -> list[Any]:
    """Also checks the options of the workers. A cluster's devices need not exist here."""
    for name in ("chunk_size", "workers"):
        if given[name] is not None:
            check_count(f"--{name.replace('_', '-')}", given[name])
    if given.workers is not None and given.scheduler is not None:
        raise ValueError("--workers starts a cluster and --scheduler joins one. Give only one of them.")
    names = given.device.split(",")
    if len(names) > 1 and given.workers is None and given.scheduler is None:
        raise ValueError(f"Each device needs a worker. Add --workers {len(names)}.")
    return [usable_device(name, here=given.scheduler is None) for name in names]


def _method(name: str, options: dict[str, Any]) -> str | nn.Module:
    """The name, once the options suit it, or the network that is stored under it."""
    if name not in methods() and (Path(name).suffix or Path(name).expanduser().exists()):
        if others := sorted(options.keys() - {"check_finite"}):
            raise ValueError(f"A stored network has its own options, so it takes no --{others[0].replace('_', '-')}.")
        return load_network(name).eval()
    # A file's layout is known only with y's, so its values are checked later. Until then a 1 stands for them.
    in_files = [key for key, value in options.items() if key in TRAILING and isinstance(value, Tensor | StoredArray)]
    make_solver(name, **options | {key: None if TRAILING[key] else 1 for key in in_files})
    return name


def _arguments(
    problem: StoredProblem, options: dict[str, Any], y_source: str, mask: str | None
) -> tuple[dict[str, Any], Signals]:
    """What all signals share, and what differs between them."""
    assert problem.y is not None
    batch, columns = leading("y", problem.y), problem.signals == "columns"
    arguments = {name: _laid_out(name, value, batch, columns) for name, value in options.items()}
    if isinstance(variance := options.get("variances"), int | float) and not isinstance(variance, bool):
        arguments["variances"] = [variance] * problem.y.shape[-1]
    if mask:
        arguments["observed"] = open_signals(
            mask, problem.y.shape[-1], problem.signals, ReadOptions(role="observed", in_parts=True)
        )
        if (masks := leading("observed", arguments["observed"])) not in ((1,), batch):
            raise ValueError(f"{mask} has masks for {'×'.join(map(str, masks))} signals, but y has the batch {batch}.")
    shared, own = separate({"A": problem.A, "y": problem.y, **arguments}, batch)
    for name, value in own.items():
        if not isinstance(value, StoredArray):
            own[name] = value.to_dense().numpy() if isinstance(value, Tensor) else np.asarray(value)
    return shared, Signals(own, y_source, columns, mask is not None, mask)


def _laid_out(name: str, value: Any, batch: tuple[int, ...], columns: bool) -> Any:
    """A file with values for each signal is laid out as y is. Tables give a vector a second dimension, which goes."""
    if name not in TRAILING or not isinstance(value, Tensor | StoredArray):
        return value
    for candidate in (value,) * (len(batch) > 1) + (value.squeeze(),):
        order = [*range(candidate.ndim)]
        order = [*order[1:], *order[:1]] if columns and TRAILING[name] else order
        candidate = candidate.permute(order) if isinstance(candidate, Tensor) else candidate.transpose(order)
        if broadcasts_to(leading(name, candidate), batch) and not (TRAILING[name] and candidate.shape[-1:] == (1,)):
            break
    return candidate
