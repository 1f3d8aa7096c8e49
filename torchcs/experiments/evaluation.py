"""One method at one point: tuning, running and timing."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.core.result import ConvergenceWarning
from torchcs.experiments.keys import is_numeric
from torchcs.experiments.planning import Job
from torchcs.experiments.records import CHOSEN, OTHER_MATRIX, Record
from torchcs.experiments.scoring import CurveRecorder, Stopwatch, per_trial, same_length, score
from torchcs.experiments.tasks import Trials


class Outcome(NamedTuple):
    """A run on one batch. Every tensor leads with the trials."""

    values: dict[str, Tensor]
    curves: dict[str, Tensor]
    estimate: Tensor


def evaluate(job: Job) -> Record:
    """The method's record. If it raises an error, the record holds that instead."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The measure "converged" reports this.
            return _evaluate(job)
    except (Exception, SystemExit) as error:  # One method's failure must not cost the results of the others.
        return Record(error=" ".join(f"{type(error).__name__}: {error}".split())[:300])


def _evaluate(job: Job) -> Record:
    method, case, record = job.loaded.method, job.task.case, Record()
    outcomes: list[tuple[dict[str, Tensor], dict[str, Tensor]]] = []
    grid = method.candidates()
    if method.tune and method.tune_on == "separate":
        record.chosen = _tune(job, grid)
        grid = [record.chosen]
    for trials in job.task.batches():
        outcome = _best_for_each_trial([run for run in _try_each(job, trials, grid, case.curves) if run is not None])
        if case.example and not outcomes:
            shown = {"estimate": outcome.estimate, "truth": trials.truth}
            record.example = {name: _compact(rows[0]) for name, rows in shown.items() if rows is not None}
        outcomes.append((outcome.values, outcome.curves))
    values, curves = zip(*outcomes, strict=True)
    record.values = {name: torch.cat([part[name] for part in values]).tolist() for name in values[0]}
    for name in curves[0]:
        curve = torch.cat(same_length([part[name] for part in curves]))
        record.curves[name] = (curve.mean(0) if name == "cpu_seconds" else curve.quantile(0.5, 0)).tolist()
    return record


def _tune(job: Job, grid: list[dict[str, Any]]) -> dict[str, Any]:
    """The candidate with the least mean NMSE in dB on problems that no table shows."""
    totals = torch.zeros(len(grid), dtype=torch.float64)
    for trials in job.task.batches(tuning=True):
        for index, run in enumerate(_try_each(job, trials, grid, [])):
            totals[index] += math.inf if run is None else run.values["nmse_db"].sum()
    return grid[int(totals.argmin())]


def _try_each(job: Job, trials: Trials, grid: list[dict[str, Any]], curves: list[str]) -> Iterator[Outcome | None]:
    """Each candidate's outcome, or None if it fails. The method has failed only if all do."""
    failures = 0
    for candidate in grid:
        try:
            yield _run(job, trials, candidate, curves)
        except Exception:
            if (failures := failures + 1) == len(grid):
                raise
            yield None


def _run(job: Job, trials: Trials, candidate: dict[str, Any], curves: list[str]) -> Outcome:
    job.loaded.prepare(trials, job.options | candidate)
    count, stopwatch = len(trials), Stopwatch(trials.y.device)
    recorder = CurveRecorder(curves, trials, stopwatch) if curves else None
    answer = job.loaded.solve(trials, job.options | candidate, None if recorder is None else recorder.add)
    seconds, cpu_seconds = stopwatch.read() / count
    if recorder is not None and (recorder.last is None or not torch.equal(recorder.last, answer.x)):
        recorder.add(answer.x)
    reported: dict[str, Any] = {"iterations": answer.iterations, "converged": answer.converged}
    reported |= {"seconds": [seconds] * count, "cpu_seconds": [cpu_seconds] * count}
    if (other := job.loaded.meets_other_matrix(trials.A)) is not None:
        reported[OTHER_MATRIX] = [other] * count
    values = {name: per_trial(value, count) for name, value in reported.items() if value is not None}
    if "converged" in values:  # A picture has converged when all its blocks have.
        values["converged"] = values["converged"].floor()
    if job.loaded.method.tune_on == "truth":  # Each trial then has a choice of its own.
        for name in (name for name, grid in job.loaded.method.tune.items() if is_numeric(grid)):
            values[CHOSEN + name] = torch.full((count,), candidate[name], dtype=torch.float64)
    values |= score(job.task.case, trials, answer.x)
    return Outcome(values, {} if recorder is None else recorder.tensors(), trials.finish(answer.x))


def _best_for_each_trial(runs: list[Outcome]) -> Outcome:
    if len(runs) == 1:
        return runs[0]
    best = torch.stack([run.values["nmse_db"] for run in runs]).argmin(0)

    def pick(parts: list[Tensor]) -> Tensor:
        return torch.stack([parts[run][trial] for trial, run in enumerate(best.tolist())])

    return Outcome(
        {name: pick([run.values[name] for run in runs]) for name in runs[0].values},
        {name: pick(same_length([run.curves[name] for run in runs])) for name in runs[0].curves},
        pick([run.estimate for run in runs]),
    )


def _compact(values: Tensor) -> list[Any]:
    """Enough digits for a picture. A complex signal is shown by its magnitude."""
    values = (values.abs() if values.is_complex() else values).cpu().double().nan_to_num(0, 0, 0)
    return (values.round(decimals=3) if values.ndim > 1 else values).tolist()
