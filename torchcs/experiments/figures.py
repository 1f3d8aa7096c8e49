"""Records as figures: measures along a sweep, phase-transition maps, convergence curves and examples."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchcs.experiments.config import OPTION_AXIS, Case, Experiment
from torchcs.experiments.keys import is_numeric
from torchcs.experiments.measures import CURVES, MEASURES, Summary
from torchcs.experiments.method import Method
from torchcs.experiments.panels import Panel, arrange, bar_lengths, choose_scale, draw_picture, draw_stems, drawable
from torchcs.experiments.report import Index, describe, heading, is_map, slices, value_text
from torchcs.files.plotting import REFERENCE_STYLE, line_style, literal

AXIS_LABELS = {
    "m": "measurements m",
    "n": "signal length n",
    "sparsity": "non-zeros k",
    "noise_std": "noise standard deviation",
    "snr_db": "SNR (dB)",
    "ratio": "sampling ratio",
    "tail": "tail order q",
    "condition": "condition number",
}


class Plotter:
    """Draws one experiment. A method keeps its style in every panel."""

    def __init__(self, experiment: Experiment, records: Index) -> None:
        self.cases, self.records = experiment.cases, records
        labels = (method.label for case in self.cases for method in case.methods if not method.is_oracle)
        self.order = list(dict.fromkeys(labels))

    def names(self) -> list[str]:
        """The stem of each figure's file. No user's text enters one."""
        examples = [f"example-{number}" for number, _ in enumerate(self._examples(), 1)]
        return [name for name, panels in self._charts() if panels] + examples

    def figures(self) -> Iterator[tuple[str, Figure]]:
        """Each figure, with its name."""
        for name, panels in self._charts():
            yield from arrange(name, panels, grid=not name.endswith("-map"))
        for number, (case, point) in enumerate(self._examples(), 1):
            yield f"example-{number}", self._example(case, point)

    def _examples(self) -> list[tuple[Case, dict[str, Any]]]:
        return [(case, point) for case in self.cases if case.example for point in case.points()]

    def _charts(self) -> Iterator[tuple[str, Sequence[Panel]]]:
        for name in MEASURES:
            cases = [case for case in self.cases if name in (case.measures or [])]
            lines = [
                (heading(case.name, describe(at)), partial(self._sweep if case.sweep else self._dots, case, at, name))
                for case in cases
                for at in ([] if is_map(case) else slices(case))
            ]
            maps = [
                (heading(case.name, method.title), partial(self._map, case, method, name))
                for case in filter(is_map, cases)
                for method in case.methods
            ]
            yield name, lines
            yield f"{name}-map", maps
        for name in CURVES:
            curves = [
                (heading(case.name, describe(point)), partial(self._convergence, case, point, name))
                for case in self.cases
                for point in (case.points() if name in case.curves else [])
            ]
            yield f"convergence-{name}", curves

    def _style(self, method: Method) -> dict[str, Any]:
        style = REFERENCE_STYLE if method.is_oracle else line_style(self.order.index(method.label))
        return style | {"label": literal(method.title)}

    def _summaries(self, case: Case, points: Sequence[dict[str, Any]], method: Method, name: str) -> np.ndarray:
        """The values, lows and highs, as three rows. What cannot be drawn is NaN."""
        found = (MEASURES[name].summarise(self.records.find(case, point, method).values) for point in points)
        return drawable([summary or Summary(math.nan) for summary in found]).T

    def _sweep(self, case: Case, at: dict[str, Any], name: str, axes: Axes) -> None:
        *_, (axis, values) = case.sweep.items()
        numeric = is_numeric(values)
        values = sorted(values) if numeric else values
        places = np.array(values if numeric else range(len(values)))
        shown: list[np.ndarray] = []
        for index, method in enumerate(case.methods):
            value, low, high = self._summaries(case, [at | {axis: value} for value in values], method, name)
            if np.isnan(value).all():
                continue
            style, shown = self._style(method), [*shown, value]
            if MEASURES[name].logarithmic:
                low = np.where(low > 0, low, value)
            if numeric and len(values) > 1:
                axes.plot(places, value, **style)
                axes.vlines(places, low, high, color=style["color"], alpha=0.4, linewidth=0.8)
            else:
                beside = np.arange(len(values)) + 0.6 * ((index + 0.5) / len(case.methods) - 0.5)
                style.update(linestyle="", marker=style.get("marker", "+"))
                axes.errorbar(beside, value, bar_lengths(value, low, high), **style)
        if not numeric or len(values) == 1:
            axes.set_xticks(range(len(values)), [literal(value_text(value)) for value in values])
        elif places[0] > 0 and places[-1] >= 30 * places[0]:
            axes.set_xscale("log")
        elif places.dtype.kind == "i":
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        else:  # Labels such as 0.0015 would run into each other.
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if MEASURES[name].bounds == (0, 1):
            axes.set_ylim(-0.03, 1.03)
        choose_scale(axes.set_yscale, MEASURES[name].logarithmic, shown)
        axes.set(xlabel=_axis_label(axis), ylabel=MEASURES[name].label)

    def _dots(self, case: Case, at: dict[str, Any], name: str, axes: Axes) -> None:
        value, low, high = np.hstack([self._summaries(case, [at], method, name) for method in case.methods])
        axes.errorbar(
            value, range(len(value)), xerr=bar_lengths(value, low, high), fmt="o", color="black", markersize=4
        )
        axes.set_yticks(range(len(value)), [literal(method.title) for method in case.methods])
        axes.set(xlabel=MEASURES[name].label, ylim=(len(value) - 0.5, -0.5))
        choose_scale(axes.set_xscale, MEASURES[name].logarithmic, [value])

    def _map(self, case: Case, method: Method, name: str, axes: Axes) -> None:
        (across, columns), (up, rows) = ((axis, sorted(values)) for axis, values in case.sweep.items())
        points = [{across: column, up: row} for row in rows for column in columns]
        grids = {other.label: self._summaries(case, points, other, name)[0] for other in case.methods}
        # One scale for all methods, so that their maps can be compared.
        known = [value for grid in grids.values() for value in grid if not np.isnan(value)] or [0, 1]
        low, high = (0, 1) if MEASURES[name].bounds == (0, 1) else (min(known), max(known))
        grid = grids[method.label].reshape(len(rows), len(columns))
        cells = axes.imshow(grid, origin="lower", aspect="auto", cmap="cividis", vmin=low, vmax=high)
        if name == "success" and min(grid.shape) > 1 and (grid < 0.5).any() and (grid > 0.5).any():
            axes.contour(grid, [0.5], colors="white", linewidths=1.2)
        for row, column in np.argwhere(np.isnan(grid)):
            axes.text(column, row, "×", ha="center", va="center")
        for axis, values in ((axes.xaxis, columns), (axes.yaxis, rows)):
            step = math.ceil(len(values) / 7)
            axis.set_ticks(range(0, len(values), step), map(value_text, values[::step]))
        axes.set(xlabel=_axis_label(across), ylabel=_axis_label(up))
        axes.figure.colorbar(cells, ax=axes, label=MEASURES[name].label).ax.tick_params(labelsize=8)

    def _convergence(self, case: Case, point: dict[str, Any], name: str, axes: Axes) -> None:
        shown: list[np.ndarray] = []
        for index, method in enumerate(case.methods):
            curve = drawable(self.records.find(case, point, method).curves.get(name, []))
            if name == "step":  # The first step is from nothing, and a finished signal makes none.
                curve = np.where((curve > 0) & (np.arange(len(curve)) > 0), curve, np.nan)
            style, shown = self._style(method), [*shown, curve]
            if len(curve) > 1:
                axes.plot(np.arange(1, len(curve) + 1), curve, markevery=(0.03 * (index % 5), 0.15), **style)
            elif len(curve) and np.isfinite(curve[0]):  # A method that shows no iterations is a level to reach.
                axes.axhline(curve[0], **style).set_marker("")
        choose_scale(axes.set_yscale, name in ("relative_error", "step"), shown)
        lengths = [len(curve) for curve in shown if len(curve) > 1]
        if lengths and max(lengths) > 20 * min(lengths):  # One slow method would squeeze the rest against the axis.
            axes.set_xscale("log")
        axes.set(xlabel="iteration", ylabel=CURVES[name])

    def _example(self, case: Case, point: dict[str, Any]) -> Figure:
        records = {method.title: self.records.find(case, point, method) for method in case.methods}
        truth = next((record.example["truth"] for record in records.values() if "truth" in record.example), None)
        panels: list[Panel] = []
        if case.image is not None and truth is not None:
            panels.append(("original", partial(draw_picture, truth)))
        for title, record in records.items():
            if record.error:
                panels.append((f"{title} failed", Axes.set_axis_off))
            elif case.image is None:
                panels.append((title, partial(draw_stems, record.example["estimate"], truth)))
            else:
                caption = f"{title}, {record.values['psnr'][0]:.1f} dB"
                panels.append((caption, partial(draw_picture, record.example["estimate"])))
        size = (3.6, 2.0) if case.image is None else (2.2, 2.4)
        ((_, figure),) = arrange("", panels, panel=size, grid=False)
        figure.suptitle(literal(heading(case.name, describe(point))), fontsize=10)
        return figure


def _axis_label(axis: str) -> str:
    return literal(AXIS_LABELS.get(axis, axis.removeprefix(OPTION_AXIS)))
