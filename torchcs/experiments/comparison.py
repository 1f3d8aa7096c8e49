"""A finished comparison."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from matplotlib.figure import Figure

from torchcs.base.checks import check_choice
from torchcs.experiments import report
from torchcs.experiments.config import CONFIG_VERSION, parse_experiment
from torchcs.experiments.figures import Plotter
from torchcs.experiments.records import Record, read_results, write_results
from torchcs.files import write_text
from torchcs.files.plotting import save_figure
from torchcs.files.tables import format_table

TABLE_FILES = {"csv": "results.csv", "markdown": "table.md", "latex": "table.tex"}


class Comparison:
    """What `compare` returns. Printing it shows the tables.

    Attributes:
        config: The resolved config, with every default and the seed.
        records: One `Record` for each case, point and method, with the values of every trial.
        versions: Of Python and the libraries that produced the records.
    """

    def __init__(self, config: dict[str, Any], records: Sequence[Record], versions: dict[str, str]) -> None:
        self.config, self.records, self.versions = {"version": CONFIG_VERSION} | config, list(records), versions
        self._experiment, self._index = parse_experiment(self.config), report.Index(self.records)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Comparison":
        """Read ``results.json``, or the directory that holds it. This runs no method and imports no user's code."""
        path = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
        records, contents = read_results(path)
        if not {"config", "versions"} <= contents.keys():
            raise ValueError(f"{path} does not hold a whole comparison. Load results.json.")
        return cls(contents["config"], records, contents["versions"])

    @property
    def failures(self) -> list[Record]:
        """The records of methods that raised an error."""
        return [record for record in self.records if record.error]

    def rows(self) -> list[dict[str, Any]]:
        """The rows of the CSV file, as dictionaries: ``pandas.DataFrame(comparison.rows())`` takes them."""
        return report.summary_rows(self._experiment, self._index)

    def table(self, style: str = "text") -> str:
        """The tables as ``text``, ``markdown``, ``latex`` (a whole document) or ``csv``."""
        check_choice("style", style, ("text", *TABLE_FILES))
        if style != "csv":
            return report.render(self._experiment, self._index, style)
        rows = self.rows()
        return format_table(list(rows[0]), [list(row.values()) for row in rows], style="csv")

    def figures(self) -> dict[str, Figure]:
        """Matplotlib figures by name, such as ``success``, ``success-map`` or ``convergence-nmse_db``."""
        return dict(Plotter(self._experiment, self._index).figures())

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write the results, the config, the tables, and each figure as PNG and PDF.

        The figures of an earlier comparison in the directory are removed.
        """
        directory = Path(directory)
        directory.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(OSError, TypeError, ValueError):  # There is none, or it cannot be read.
            earlier = Comparison.load(directory)
            for name in Plotter(earlier._experiment, earlier._index).names():
                for suffix in (".png", ".pdf"):
                    (directory / (name + suffix)).unlink(missing_ok=True)
        write_results(directory / "results.json", versions=self.versions, config=self.config, records=self.records)
        write_text(directory / "resolved.yaml", yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True))
        for style, name in TABLE_FILES.items():
            write_text(directory / name, self.table(style) + "\n")
        for name, figure in self.figures().items():
            save_figure(figure, directory / f"{name}.png", directory / f"{name}.pdf")

    def __str__(self) -> str:
        return self.table()
