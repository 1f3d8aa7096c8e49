"""Running a comparison: sharing out the jobs, saving each as it ends, and resuming."""

import contextlib
import os
import platform
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch

from torchcs.api import make_solver
from torchcs.base.progress import progress_bar
from torchcs.base.version import __version__
from torchcs.experiments import processes
from torchcs.experiments.comparison import Comparison
from torchcs.experiments.config import Experiment, parse_experiment
from torchcs.experiments.evaluation import evaluate
from torchcs.experiments.planning import Job, plan
from torchcs.experiments.records import Record, plain, read_results, write_results
from torchcs.experiments.report import Index, describe, grid_edges, heading
from torchcs.files import check_writable, read_config
from torchcs.problems import Problem
from torchcs.training.folders import locked


class ResultWarning(UserWarning):
    """One of the `caveats` of a finished comparison."""


def compare(
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    *,
    add: Any = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = True,
    progress: bool = True,
    **settings: Any,
) -> Comparison:
    """Run every method on the same seeded problems.

    Under ``torchrun`` the processes share the work. Each returns the whole comparison, and the first writes it.

    Args:
        config: A YAML file, the name of a shipped config, or a mapping.
        add: A method, or a list of them, to run beside those of the config.
        out: A directory for the results, tables and figures. Without one, nothing is written.
        resume: Reuse what ``out`` holds from an earlier run with the same settings.
        progress: Show a progress bar.
        **settings: Keys of the config, which replace those in ``config`` and in its cases. A dotted key
            replaces one entry: ``**{"problem.m": 80}``.

    Examples:
        >>> problem = {"m": 20, "n": 40, "sparsity": 2}
        >>> comparison = compare(problem=problem, methods=["oracle"], measures=["success"], trials=10, progress=False)
        >>> comparison.rows()[0]["value"]
        1.0
    """
    base = Path.cwd()
    if config is None:  # The keywords are then the config, and its cases may differ from them.
        config = {key: settings.pop(key) for key in list(settings) if "." not in key}
    elif not isinstance(config, Mapping):
        config, path = read_config(config, "papers")
        base = path.parent
    experiment = parse_experiment(config, settings, add)
    directory = None if out is None else check_writable(Path(out) / "results.json").parent
    with locked(directory if processes.rank() == 0 else None), processes.joined():
        jobs = plan(experiment, base)
        records = _run(jobs, None if directory is None else directory / "points", resume, progress)
        versions = {"torchcs": __version__} | {part.__name__: str(part.__version__) for part in (torch, np, scipy)}
        versions |= {"python": platform.python_version(), "platform": platform.platform()}
        comparison = Comparison(_resolved(experiment), records, versions)
        if processes.rank() == 0:
            if directory is not None:
                comparison.save(directory)
            for caveat in caveats(comparison):
                warnings.warn(caveat, ResultWarning, stacklevel=2)
    return comparison


def caveats(comparison: Comparison) -> Iterator[str]:
    """Why the tables may be unfair to a method: its grid was too narrow, or it failed."""
    records = Index(comparison.records)
    for case in parse_experiment(comparison.config).cases:
        for method in case.methods:
            for edge in grid_edges(case, method, records):
                yield f"{heading(case.name, method.label)}: {edge}. A wider grid may do better."
    if failures := comparison.failures:
        first = f"{heading(failures[0].method, describe(failures[0].point))}: {failures[0].error}"
        yield f"{len(failures)} of {len(comparison.records)} runs failed. The first was {first}"


def _run(jobs: list[Job], store: Path | None, resume: bool, progress: bool) -> list[Record]:
    paths = [None if store is None or job.key is None else store / f"{job.key}.json" for job in jobs]
    saved = {index: _load(path) for index, path in enumerate(paths) if resume and path is not None}
    done = processes.merged({index: record for index, record in saved.items() if record is not None})
    # Methods differ in cost far more than points do, so each process gets its share of every method.
    waiting = sorted(set(range(len(jobs))) - done.keys(), key=lambda index: jobs[index].loaded.method.label)
    own = sorted(waiting[processes.rank() :: processes.count()])
    for device in {jobs[index].task.case.device for index in own}:
        # torch's one-time costs would otherwise count against the first method.
        make_solver("lasso", lam=1.0)(torch.eye(2, device=device), torch.zeros(2, device=device))
    finished: dict[int, Record] = {}
    by_key: dict[str | None, Record] = {}
    hidden = not progress or processes.rank() > 0
    with progress_bar(
        own, total=len(done) + len(own), initial=len(done), unit="run", smoothing=0, disable=hidden
    ) as bar:
        for index in bar:
            job, path = jobs[index], paths[index]
            bar.set_postfix_str(heading(job.loaded.method.label, describe(job.point)))
            # Jobs that differ only in what does not reach them, such as another method's option, are run once.
            twin = by_key.get(job.key) if job.key else None
            finished[index] = by_key[job.key] = _named(twin or evaluate(job), job)
            if path is not None:
                write_results(path, records=[finished[index]])
    done |= processes.merged(finished)
    return [_named(done[index], job) for index, job in enumerate(jobs)]


def _named(record: Record, job: Job) -> Record:
    return replace(record, case=job.task.case.name, point=plain(job.point), method=job.loaded.method.label)


def _load(path: Path) -> Record | None:
    """A saved outcome. One that failed or cannot be read is run again."""
    with contextlib.suppress(OSError, ValueError):
        (record,), _ = read_results(path)
        return None if record.error else record
    return None


def _resolved(experiment: Experiment) -> dict[str, Any]:
    config = plain(experiment)
    for case in config["cases"]:
        if case["files"] is None and case["image"] is None:
            case["problem"] = plain({field.name: field.default for field in fields(Problem)}) | case["problem"]
    return config
