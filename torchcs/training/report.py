"""A trained network beside the classical solvers, on the test signals."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcs.algorithms.learned.matrices import origin_of
from torchcs.base.parameters import bounded_values
from torchcs.base.progress import progress_bar
from torchcs.core.result import Result, total_iterations
from torchcs.core.unrolled import Unrolled
from torchcs.files import write_text
from torchcs.files.tables import format_table
from torchcs.operators import Dense
from torchcs.training.baselines import Baselines, choose_baselines, solve, tune
from torchcs.training.data import Examples, RecoveryData
from torchcs.training.losses import decibels, errors_and_powers, pooled_db

_HEADER = ("method", "iterations", "NMSE (dB)", "median (dB)", "tuned")
_BATCH_ENTRIES = 2**18  # of one layer's estimates; a history holds those of all layers


class Score(NamedTuple):
    """One row of a report."""

    method: str
    iterations: float
    """The mean for a signal, with those of a solver's trial runs."""
    nmse_db: float
    """Of all signals together."""
    median_db: float
    tuned: dict[str, Any]
    """The options that were chosen on the validation signals, with the true x."""
    curve: list[float]
    """The NMSE in dB after each layer. Empty for a solver that ran to convergence."""


@dataclasses.dataclass(frozen=True)
class Report:
    """What `evaluate` found. Print it for the table.

    Attributes:
        scores: The network first, and then each baseline at the same depth and converged.
        parameters: Each learned number, layer by layer.
        signals: The number of test signals.
    """

    scores: list[Score]
    parameters: dict[str, list[float]]
    signals: int

    def __str__(self) -> str:
        table = format_table(
            _HEADER, [[f"{cell:.1f}" if type(cell) is float else cell for cell in row] for row in self._rows()]
        )
        tuned = any(score.tuned for score in self.scores)
        return (
            f"{table}\n{self.signals} test signals." + tuned * " Tuned options were chosen on the validation signals."
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``comparison.csv``, ``layers.png`` and ``parameters.png``."""
        from torchcs.files.plotting import save_figure
        from torchcs.training.figures import error_by_layer, learned_parameters

        folder = Path(folder)
        write_text(folder / "comparison.csv", format_table(_HEADER, self._rows(), style="csv") + "\n")
        curves = {score.method: score.curve for score in self.scores if score.curve}
        limits = {score.method: score.nmse_db for score in self.scores if not score.curve}
        save_figure(error_by_layer(curves, limits), folder / "layers.png")
        save_figure(learned_parameters(self.parameters), folder / "parameters.png")

    def _rows(self) -> list[list[Any]]:
        return [
            [method, round(iterations), nmse, median, ", ".join(f"{key}={value:g}" for key, value in tuned.items())]
            for method, iterations, nmse, median, tuned, _ in self.scores
        ]


@torch.no_grad()
def evaluate(
    network: Unrolled, data: RecoveryData, baselines: Baselines | None = None, *, progress: bool = False
) -> Report:
    """Compare a network with solvers, each stopped at the network's depth and also run to convergence.

    A solver's ``lam``, ``threshold``, ``noise_std`` or ``strength`` is tuned for each, on the validation signals.

    Args:
        network: The network.
        data: Its test signals are used.
        baselines: Names, each with fixed options or None. By default the network's own solver, ``fista`` and ``vamp``.
        progress: Show a progress bar.
    """
    if not isinstance(network, Unrolled):
        raise TypeError(f"network must be an Unrolled, but got a {type(network).__name__}.")
    chosen = choose_baselines(network, baselines)
    name = f"unrolled {network.recipe[0]}" if network.recipe else "network"
    scores = [_score_network(name, network, data.test)]
    if data.generated_matrix and origin_of(network) is None:
        A = Dense(data.problem.draw_matrix(data.seed + 1, dtype=data.A.dtype))
        moved = Examples(A, data.problem.measure(A, data.test.x, data.seed).y, data.test.x)
        scores.append(_score_network(f"{name}, new matrix", network, moved))
    runs = [(solver, depth) for solver in chosen for depth in (network.depth, None)]
    for solver, depth in progress_bar(runs, desc="baselines", disable=not (progress and runs), leave=False):
        try:
            scores.append(_score_solver(solver, chosen[solver], data, depth))
        except (TypeError, ValueError) as error:  # such as vamp with an operator that has no spectrum
            warnings.warn(f"{solver} is left out of the comparison: {error}", stacklevel=3)
    return Report(scores, _learned(network), len(data.test.x))


def _score_network(name: str, network: nn.Module, test: Examples) -> Score:
    parts = [errors_and_powers(network(A, y, history=True), x) for A, y, x in _batches(test)]
    layers = torch.cat(parts, -1).unbind(1)
    return Score(name, len(layers), *_summary(layers[-1]), {}, [float(pooled_db(*layer)) for layer in layers])


def _score_solver(name: str, fixed: dict[str, Any], data: RecoveryData, depth: int | None) -> Score:
    tuned = tune(name, fixed, data.validation, depth)
    options = fixed | tuned | ({"max_iter": depth} if depth else {})
    finals, steps, iterations = [], [], []
    for batch in _batches(data.test):
        result = solve(name, options, batch, history=depth is not None)
        finals.append(errors_and_powers(result.x, batch.x))
        iterations.append(total_iterations(result))
        if depth is not None:
            steps.append(errors_and_powers(_first_steps(result, depth), batch.x))
    curve = [float(pooled_db(*step)) for step in torch.cat(steps, -1).unbind(1)] if steps else []
    label = name if depth else f"{name}, converged"
    return Score(label, float(torch.cat(iterations).float().mean()), *_summary(torch.cat(finals, -1)), tuned, curve)


def _batches(test: Examples) -> list[Examples]:
    return test.batches(max(1, _BATCH_ENTRIES // max(test.A.shape)))


def _first_steps(result: Result, depth: int) -> Tensor:
    """The estimates of ``depth`` iterations; a solver that finished sooner repeats its last."""
    assert result.history is not None
    steps = result.history.x
    return steps[torch.arange(depth, device=steps.device).clamp(max=len(steps) - 1)]


def _summary(parts: Tensor) -> tuple[float, float]:
    errors, powers = parts
    return float(pooled_db(errors, powers)), float(decibels(errors, powers)[powers > 0].median())


def _learned(network: Unrolled) -> dict[str, list[float]]:
    values: dict[str, list[float]] = {}
    for index in range(network.depth):
        for name, bounded in dict(bounded_values(network.layers[0 if network.tied else index])).items():
            if bounded.raw is not None:
                values.setdefault(name, [torch.nan] * network.depth)[index] = bounded.value
    return values
