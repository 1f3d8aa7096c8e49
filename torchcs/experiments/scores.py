"""The report of `evaluate`: networks beside solvers, as tables and figures."""

import dataclasses
import math
import os
import statistics
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchcs.base.checks import check_choice
from torchcs.experiments.panels import Panel, arrange, choose_scale, drawable
from torchcs.experiments.report import OTHER_MATRIX_MARK, OTHER_MATRIX_NOTE, Table, describe, document
from torchcs.files import write_text
from torchcs.files.plotting import line_style, literal, save_figure
from torchcs.files.tables import format_table

CONVERGED = ", converged"
FILES = ("comparison.csv", "layers.png", "parameters.png")
LABELLED_FILES = ("comparison.csv", "table.md", "table.tex", "seeds.csv", "layers.png", "layers.pdf")


class Score(NamedTuple):
    """One row of a report. For several seeds, each figure is their mean."""

    method: str
    iterations: float
    """The mean for a signal, with those of a solver's trial runs. NaN for a module that has no ``depth``."""
    nmse_db: float
    """Of all signals together."""
    median_db: float
    tuned: dict[str, Any]
    """The options that were chosen with the true x."""
    curve: list[float]
    """The NMSE in dB after each layer. Empty for a solver that ran to convergence, or a module without ``history``."""


class Trial(NamedTuple):
    """One network or one solver on the test signals."""

    score: Score
    seconds: float
    """For one signal."""
    parameters: int | None = None
    training_seconds: float | None = None
    seed: int | None = None
    other_matrix: bool = False


def mean_score(trials: Sequence[Trial]) -> Score:
    methods, *numbers, tuned, curves = zip(*(trial.score for trial in trials), strict=True)
    iterations, nmse_db, median_db = map(statistics.fmean, numbers)
    curve = np.mean(curves, 0).tolist() if len(set(map(len, curves))) == 1 else []
    return Score(methods[0], iterations, nmse_db, median_db, tuned[0], curve)


@dataclasses.dataclass(frozen=True)
class Report:
    """What `evaluate` found. Print it for the table.

    Attributes:
        scores: The networks first, and then each baseline at their depth and converged.
        parameters: Each learned number of the first network, layer by layer.
        signals: The number of test signals.
        trials: For each row, every seed's ``score``, ``seconds`` for a signal and number of ``parameters``.
        notes: What a reader must know to judge the table.
        labelled: Whether the networks were given with labels.
    """

    scores: list[Score]
    parameters: dict[str, list[float]]
    signals: int
    trials: dict[str, list[Trial]] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    labelled: bool = False

    def __str__(self) -> str:
        return self.table()

    def rows(self) -> list[dict[str, Any]]:
        """The rows of the CSV file, as dictionaries. The standard deviations are those of a sample of seeds."""
        return [self._row(score) for score in self.scores]

    def table(self, style: str = "text") -> str:
        """The table as ``text``, ``markdown``, ``latex`` (a whole document) or ``csv``."""
        check_choice("style", style, ("text", "markdown", "latex", "csv"))
        rows = self.rows()
        if style == "csv":
            return format_table(list(rows[0]), [list(row.values()) for row in rows], style="csv")
        cells = [_cells(row) for row in rows]
        header = [name for name in cells[0] if any(row[name] for row in cells)]
        table = Table(f"{self.signals} test signals", header, [[row[name] for name in header] for row in cells])
        notes = list(self.notes)
        if counts := sorted({str(row["seeds"]) for row in rows if (row["seeds"] or 0) > 1}):
            notes.insert(0, f"Mean ± standard deviation over {' or '.join(counts)} trainings.")
        notes += [OTHER_MATRIX_NOTE] * any(row["trained for another matrix"] for row in rows)
        return document("", [table, *filter(None, [" ".join(notes)])], style)

    def figures(self) -> dict[str, Figure]:
        """Matplotlib figures by name: the error against the ``layers``, and the learned ``parameters``."""
        numbers: list[Panel] = [(name, partial(_draw_numbers, values)) for name, values in self.parameters.items()]
        numbers = numbers or [("No single numbers were learned.", Axes.set_axis_off)]
        figures = dict(arrange("layers", [("", self._draw_layers)], panel=(6.4, 3.8)))
        return figures | dict(arrange("parameters", numbers, panel=(2.8, 2.1)))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``comparison.csv``, ``layers.png`` and ``parameters.png``.

        Labelled networks get ``table.md``, ``table.tex``, ``seeds.csv`` and ``layers.pdf`` in place of the last.
        """
        each = [
            [label, index if trial.seed is None else trial.seed, *trial.score[2:4], trial.training_seconds]
            for label, trials in self.trials.items()
            for index, trial in enumerate(trials)
            if trial.parameters is not None
        ]
        texts = {
            "comparison.csv": self.table("csv"),
            "table.md": self.table("markdown"),
            "table.tex": self.table("latex"),
        }
        texts["seeds.csv"] = format_table(
            ["method", "seed", "NMSE (dB)", "median (dB)", "training (s)"], each, style="csv"
        )
        figures = self.figures()
        for name in LABELLED_FILES if self.labelled else FILES:
            path = Path(folder) / name
            if name in texts:
                write_text(path, texts[name] + "\n")
            else:
                save_figure(figures[path.stem], path)

    def _row(self, score: Score) -> dict[str, Any]:
        trials = self.trials.get(score.method) or [Trial(score, math.nan)]
        training = [trial.training_seconds for trial in trials if trial.training_seconds is not None]
        return {
            "method": score.method,
            "iterations": None if math.isnan(score.iterations) else round(score.iterations),
            "NMSE (dB)": score.nmse_db,
            "median (dB)": score.median_db,
            "tuned": describe(score.tuned).replace(" = ", "="),
            "NMSE std (dB)": _deviation([trial.score.nmse_db for trial in trials]),
            "median std (dB)": _deviation([trial.score.median_db for trial in trials]),
            "seeds": None if trials[0].parameters is None else len(trials),
            "parameters": trials[0].parameters,
            "training (s)": statistics.fmean(training) if training else None,
            "ms/signal": 1000 * statistics.fmean(trial.seconds for trial in trials),
            "trained for another matrix": any(trial.other_matrix for trial in trials),
        }

    def _draw_layers(self, axes: Axes) -> None:
        """A row without a curve is a level line, which for a converged solver has the colour of its curve."""
        order = list(dict.fromkeys(score.method.removesuffix(CONVERGED) for score in self.scores))
        for score in self.scores:
            style = line_style(order.index(score.method.removesuffix(CONVERGED)))
            style["label"] = literal(score.method)
            layers, curves = range(1, len(score.curve) + 1), [t.score.curve for t in self.trials.get(score.method, [])]
            if score.curve:
                axes.plot(layers, mean := drawable(score.curve), **style)
                if len(curves) > 1:
                    spread = drawable(curves).std(0, ddof=1)
                    axes.fill_between(layers, mean - spread, mean + spread, color=style["color"], alpha=0.2, lw=0)
            elif math.isfinite(score.nmse_db):
                style.update(marker="", linewidth=0.9)
                axes.axhline(score.nmse_db, **style)
        axes.set(xlabel="layer or iteration", ylabel="pooled NMSE (dB)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _deviation(values: list[float]) -> float | None:
    return float(drawable(values).std(ddof=1)) if len(values) > 1 else None


def _cells(row: dict[str, Any]) -> dict[str, str]:
    def number(name: str, digits: str) -> str:
        return "" if row[name] is None or math.isnan(row[name]) else format(row[name], digits)

    def decibels(name: str) -> str:
        mean, spread = row[f"{name} (dB)"], row[f"{name} std (dB)"]
        return f"{mean:.1f}" if spread is None else f"{mean:.2f} ± {spread:.2f}"

    return {
        "method": row["method"] + OTHER_MATRIX_MARK * row["trained for another matrix"],
        "iterations": number("iterations", "d"),
        "NMSE (dB)": decibels("NMSE"),
        "median (dB)": decibels("median"),
        "parameters": number("parameters", ","),
        "training (s)": number("training (s)", ".0f" if (row["training (s)"] or 0) >= 10 else ".2g"),
        "ms/signal": number("ms/signal", ".0f" if row["ms/signal"] >= 10 else ".2g"),
        "tuned": row["tuned"],
    }


def _draw_numbers(values: list[float], axes: Axes) -> None:
    axes.plot(range(1, len(values) + 1), values, **line_style(0))
    axes.set_xlabel("layer", fontsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    choose_scale(axes.set_yscale, bool(np.nanmin(values) > 0), [drawable(values)])
