"""Records as tables."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchcs.experiments.config import OPTION_AXIS, Case, Experiment
from torchcs.experiments.keys import is_numeric
from torchcs.experiments.measures import MEASURES, Summary
from torchcs.experiments.method import Method
from torchcs.experiments.records import CHOSEN, OTHER_MATRIX, Record
from torchcs.files.tables import escape, format_table

# Wider tables are cut into parts that fit a terminal and a page.
LINE_WIDTH = 110
OTHER_MATRIX_MARK = "*"
OTHER_MATRIX_NOTE = "* Its weights were trained for another matrix, so this does not show what it can do."
LATEX_PREAMBLE = r"""\documentclass{article}
\setlength{\oddsidemargin}{-0.5in}
\setlength{\textwidth}{7.3in}
\setlength{\parindent}{0pt}
\setlength{\parskip}{2ex}
\begin{document}
\small"""


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]


class Index:
    """Records by case, point and method."""

    def __init__(self, records: Sequence[Record]) -> None:
        self.entries = {(record.case, str(record.point), record.method): record for record in records}

    def find(self, case: Case, point: Mapping[str, Any], method: Method) -> Record:
        return self.entries[case.name, str({axis: point[axis] for axis in case.sweep}), method.label]


def describe(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{axis.removeprefix(OPTION_AXIS)} = {value_text(value)}" for axis, value in point.items())


def value_text(value: Any) -> str:
    if isinstance(value, str):
        return value.replace("\\", "/").rpartition("/")[2]  # A picture is known by its file's name.
    return f"{value:g}" if isinstance(value, float) else str(value)


def heading(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def is_map(case: Case) -> bool:
    return len(case.sweep) == 2 and all(map(is_numeric, case.sweep.values()))


def slices(case: Case) -> list[dict[str, Any]]:
    """The values of the first of two axes. Each gets a table and a panel along the second."""
    first = next(iter(case.sweep), "")
    return [{first: value} for value in case.sweep[first]] if len(case.sweep) == 2 else [{}]


def summary_rows(experiment: Experiment, records: Index) -> list[dict[str, Any]]:
    """One row for each case, point, method and measure. Time and iterations are always among the measures."""
    axes = dict.fromkeys(axis for case in experiment.cases for axis in case.sweep)
    rows = []
    for case in experiment.cases:
        for point, method in ((point, method) for point in case.points() for method in case.methods):
            record = records.find(case, point, method)
            for name in dict.fromkeys([*(case.measures or []), "iterations", "seconds", "cpu_seconds"]):
                summary = MEASURES[name].summarise(record.values) or Summary(math.nan)
                rows.append(
                    {"case": case.name, **axes, **point, "method": method.label, "measure": name}
                    | {key: None if math.isnan(value) else value for key, value in summary._asdict().items()}
                    | {"trials": case.trials, "uses_truth": method.sees_truth, "told": " ".join(method.tell)}
                    | {"chosen": describe(record.chosen), "error": record.error}
                    | {"departs_from_paper": method.departs(point.get(OPTION_AXIS + "published", False))}
                    | {"trained_for_another_matrix": any(record.values.get(OTHER_MATRIX, []))}
                )
    return rows


def render(experiment: Experiment, records: Index, style: str) -> str:
    """All tables of a comparison, and their notes."""
    parts: list[Table | str] = []
    for case in experiment.cases:
        parts += [part for table in _tables(case, records) for part in _split(table)]
        parts.append(" ".join(_notes(case, records)))
    return document(experiment.title, parts, style)


def document(title: str, parts: Iterable[Table | str], style: str) -> str:
    """Tables and paragraphs, as ``text``, ``markdown`` or a ``latex`` document."""
    titled, captioned = {
        "text": ("{}", "{}\n{}"),
        "markdown": ("# {}", "**{}**\n\n{}"),
        "latex": ("\\section*{{{}}}", "\\parbox{{\\textwidth}}{{\\textbf{{{}}}\\par\\smallskip\n{}\n}}"),
    }[style]
    blocks = [titled.format(escape(title, style))] if title else []
    for part in parts:
        if isinstance(part, str):
            blocks.append(escape(part, style))
        else:
            blocks.append(captioned.format(escape(part.caption, style), format_table(*part[1:], style=style)))
    if style == "latex":
        blocks = [LATEX_PREAMBLE, *blocks, r"\end{document}"]
    return "\n\n".join(blocks)


def _departs(case: Case, method: Method) -> bool:
    """Whether it does anywhere in the row."""
    swept = case.sweep.get(OPTION_AXIS + "published", [False])
    return any(map(method.departs, swept))


def on_other_matrix(case: Case, method: Method, records: Index) -> bool:
    """Whether it is a network that meets, anywhere in the row, a matrix that it was not trained for."""
    return any(any(records.find(case, point, method).values.get(OTHER_MATRIX, [])) for point in case.points())


def _title(case: Case, method: Method, records: Index) -> str:
    return method.title + "‡" * _departs(case, method) + OTHER_MATRIX_MARK * on_other_matrix(case, method, records)


def _cell(record: Record, name: str) -> str:
    measure = MEASURES[name]
    summary = measure.summarise(record.values)
    if summary is None:
        return "failed" if record.error else "–"
    value, low, high = (format(number, measure.digits) for number in summary)
    return value if math.isnan(summary.low) or name == "iterations" else f"{value} [{low}, {high}]"


def _tables(case: Case, records: Index) -> Iterator[Table]:
    def row(title: str, method: Method, points: Sequence[Mapping[str, Any]], names: Sequence[str]) -> list[str]:
        return [title, *(_cell(records.find(case, point, method), name) for point in points for name in names)]

    measures = case.measures or []
    if measures and not case.sweep:
        rows = [row(_title(case, method, records), method, [{}], measures) for method in case.methods]
        yield Table(case.name or "Results", ["method", *(MEASURES[name].label for name in measures)], rows)
    for name in measures if case.sweep else []:
        *_, (axis, values) = case.sweep.items()
        columns = [describe({axis: value}) for value in values]
        label = MEASURES[name].label
        if is_map(case):
            for method in case.methods:
                rows = [row(describe(at), method, [at | {axis: v} for v in values], [name]) for at in slices(case)]
                yield Table(heading(case.name, _title(case, method, records), label), ["", *columns], rows)
            continue
        for at in slices(case):
            rows = [
                row(_title(case, method, records), method, [at | {axis: v} for v in values], [name])
                for method in case.methods
            ]
            yield Table(heading(case.name, describe(at), label), ["method", *columns], rows)
    for point in case.points() if case.accuracies_db else []:
        rows = [
            [
                _title(case, method, records),
                *(_time_to(records.find(case, point, method), level) for level in case.accuracies_db),
            ]
            for method in case.methods
        ]
        caption = heading(case.name, describe(point), "CPU seconds per trial until the median NMSE reaches")
        yield Table(caption, ["method", *(f"{level:g} dB" for level in case.accuracies_db)], rows)


def _time_to(record: Record, level: float) -> str:
    if record.error:
        return "failed"
    curve = zip(record.curves["cpu_seconds"], record.curves["nmse_db"], strict=True)
    return next((f"{seconds:.2g}" for seconds, error in curve if error <= level), "never")


def _split(table: Table) -> Iterator[Table]:
    first, *widths = (max(map(len, column)) + 2 for column in zip(table.header, *table.rows, strict=True))
    parts = math.ceil(len(widths) / max((LINE_WIDTH - first) // max(widths), 1))
    step = len(widths) if first + sum(widths) <= LINE_WIDTH else math.ceil(len(widths) / parts)
    for start in range(1, len(table.header), step):
        header, *rows = ([row[0], *row[start : start + step]] for row in (table.header, *table.rows))
        yield Table(table.caption if start == 1 else f"{table.caption} (continued)", header, rows)


def _notes(case: Case, records: Index) -> Iterator[str]:
    """What a reader must know to judge the table."""
    matrices = ""
    if case.matrix_period > 1 and not case.is_benchmark:
        count = math.ceil(case.trials / case.matrix_period)
        matrices = " on one matrix" if count == 1 else f" on {count} matrices"
    unit = "picture" if case.is_benchmark else "trial"
    yield f"{case.trials} {unit}{'s' * (case.trials > 1)}{matrices}, seed {case.seed}."
    if case.trials > 1:
        yield "Brackets hold 95% confidence intervals."
    if "success" in (case.measures or []):
        yield f"Success is {f'a relative error of at most {case.tolerance:g}' if case.tolerance else 'exact recovery'}."
    if (case.image or {}).get("overlap"):
        yield "The blocks overlap by half, so the measurements for each pixel are nearly four times the ratio."
    if (case.image or {}).get("centre"):
        yield "Each block's true mean is taken out and put back, which is one more measurement for each block."
    if any(method.sees_truth for method in case.methods):
        yield "† Uses the true x."
    if any(_departs(case, method) for method in case.methods):
        yield '‡ Departs from its paper, unless the option published is true; "torchcs methods NAME" says how.'
    if any(on_other_matrix(case, method, records) for method in case.methods):
        yield OTHER_MATRIX_NOTE
    for method in case.methods:
        if facts := list(_facts(case, method, records)):
            yield f"{method.title}: {'; '.join(facts)}."
    for record in records.entries.values():
        if record.case == case.name and record.error:
            yield f"{heading(record.method, describe(record.point))} failed: {record.error.rstrip('.')}."


def _facts(case: Case, method: Method, records: Index) -> Iterator[str]:
    if method.is_oracle:
        yield "least squares on the true support"
    if options := {name: value for name, value in method.options.items() if isinstance(value, str | int | float)}:
        yield describe(options)
    if method.tell:
        yield f"told {' and '.join(method.tell)}"
    if method.tune:
        where = "for each trial on its true x" if method.sees_truth else f"on {case.tuning_trials} separate problems"
        yield f"{' and '.join(method.tune)} tuned {where}"
    yield from grid_edges(case, method, records)
    if method.start is not None:
        told = f", which is told {' and '.join(method.start.tell)}" if method.start.tell else ""
        yield f"started from {method.start.label}{told}"
    if method.round:
        yield "rounded to the alphabet"


def grid_edges(case: Case, method: Method, records: Index) -> Iterator[str]:
    """For each tuned option, how often its best value was the least or the greatest of its grid."""
    found = [records.find(case, point, method) for point in case.points()]
    for name, grid in method.tune.items():
        best = [record.chosen[name] for record in found if name in record.chosen]
        best += [value for record in found for value in record.values.get(CHOSEN + name, [])]
        ends = (min(grid), max(grid)) if len(grid) > 1 and is_numeric(grid) else ()
        if reached := [value_text(end) for end in ends if end in best]:
            share = f"{sum(value in ends for value in best)} of {len(best)}"
            where = f"in {share} trials" if method.sees_truth else f"at {share} points"
            yield f"the best {name} was at an end of its grid {where} ({' and '.join(reached)})"
