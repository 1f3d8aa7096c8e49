"""Answers, and the iterates before them, as numbers for each trial."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs import metrics
from torchcs.base.numerics import in_double
from torchcs.experiments.config import Case
from torchcs.experiments.tasks import Trials
from torchcs.operators import as_operator
from torchcs.problems import localisation_error

# Several methods return no exact zeros. An entry counts as one below this share of the largest, a round choice.
NEGLIGIBLE = 1e-4


def score(case: Case, trials: Trials, x: Tensor) -> dict[str, Tensor]:
    """Every measure of the estimate x that the trials allow. An answer that is not finite has an infinite error."""
    count, broken = len(trials), ~x.isfinite().reshape(len(trials), -1).all(-1)
    x = x.nan_to_num(0, 0, 0)
    sparse = x * (x.abs() > NEGLIGIBLE * x.abs().amax(-1, keepdim=True))
    fitted = as_operator(trials.A)(x)
    errors = {"residual": metrics.relative_error(fitted.reshape(count, -1), trials.y.reshape(count, -1))}
    values = {"nonzeros": sparse.count_nonzero(-1), "gini": metrics.gini(x)}
    if trials.x is not None and trials.truth is not None:
        estimate, truth = _flat(trials.finish(x)), _flat(trials.truth)
        for name in ("support_precision", "support_recall", "support_f1"):
            values[name] = getattr(metrics, name)(sparse, trials.x)
        values["energy"] = truth.norm(dim=-1).square()
        errors["squared_error"] = (estimate - truth).norm(dim=-1).square()
        errors |= {name: _accuracy(name, estimate, truth) for name in ("relative_error", "nmse_db")}
        values["success"] = (errors["relative_error"] <= case.tolerance) & ~broken
        if case.image is not None:
            values["psnr"] = _accuracy("psnr", estimate, truth).masked_fill(broken, -torch.inf)
        if "localisation_error" in (case.measures or []):
            errors["localisation_error"] = localisation_error(estimate, truth)
    values |= {name: error.masked_fill(broken, torch.inf) for name, error in errors.items()}
    return {name: per_trial(value, count) for name, value in values.items()}


def per_trial(values: Any, count: int) -> Tensor:
    """The mean over each trial's signals."""
    return torch.as_tensor(values).cpu().double().reshape(count, -1).mean(-1)


class Stopwatch:
    """Wall-clock and CPU seconds since it was made, less those spent in `CurveRecorder`."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.origin = self._now()

    def read(self) -> np.ndarray:
        return self._now() - self.origin

    def set(self, reading: np.ndarray) -> None:
        self.origin = self._now() - reading

    def _now(self) -> np.ndarray:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
        return np.array([time.perf_counter(), time.process_time()])


class CurveRecorder:
    """Scores each iterate as it arrives, so that none has to be kept."""

    def __init__(self, names: Sequence[str], trials: Trials, stopwatch: Stopwatch) -> None:
        self.trials, self.stopwatch = trials, stopwatch
        self.last: Tensor | None = None
        self.steps: dict[str, list[Tensor]] = {name: [] for name in (*names, "cpu_seconds")}

    def add(self, x: Tensor) -> None:
        reading, estimate = self.stopwatch.read(), _flat(self.trials.finish(x))
        for name, steps in self.steps.items():
            if name == "cpu_seconds":
                value = torch.full((len(estimate),), reading[1] / len(estimate))
            elif name == "step":
                value = metrics.relative_error(0 * x if self.last is None else self.last, x)
                value = per_trial(value, len(estimate))
            else:
                assert self.trials.truth is not None
                value = _accuracy(name, estimate, _flat(self.trials.truth))
            steps.append(value.cpu().double())
        self.last = x
        self.stopwatch.set(reading)

    def tensors(self) -> dict[str, Tensor]:
        """Each curve as ``(trials, iterations)``."""
        return {name: torch.stack(steps, -1) for name, steps in self.steps.items()}


def same_length(curves: Sequence[Tensor]) -> list[Tensor]:
    """Curves ``(trials, iterations)``, of which the shorter repeat their last values."""
    length = max(curve.shape[-1] for curve in curves)
    return [torch.cat([curve, curve[:, -1:].expand(-1, length - curve.shape[-1])], -1) for curve in curves]


def _accuracy(name: str, estimate: Tensor, truth: Tensor) -> Tensor:
    return metrics.psnr(estimate, truth, dim=-1) if name == "psnr" else getattr(metrics, name)(estimate, truth)


def _flat(values: Tensor) -> Tensor:
    return in_double(values.flatten(1))
