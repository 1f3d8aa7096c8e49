"""Showing how far long work has come: a bar for a person who watches, and a few plain lines for a log."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_LEAST_SECONDS = 10.0  # between two lines of a log


def progress_bar(iterable: Iterable[Any] | None = None, **options: Any) -> Any:
    """A ``tqdm`` with these options, which writes lines in place of a bar unless it is in a terminal or a notebook."""
    stream = options.get("file") or sys.stderr
    if stream is None:  # a windowed program on Windows has none
        options["disable"] = True
    watched = stream is None or stream.isatty() or type(stream).__module__.startswith(("ipykernel", "marimo"))
    kind: Any = tqdm if watched else _Lines
    return kind(iterable, **options)


class _Lines(tqdm):
    """A line after each fifth of the work, and whenever the time has doubled, so that a slow start shows too."""

    def __init__(self, iterable: Any, **options: Any) -> None:
        self._said_seconds, self._said_count = 0.0, options.get("initial", 0)
        share = "{percentage:.0f}%, {n_fmt}/{total_fmt} [{elapsed}<{remaining}, {rate_fmt}{postfix}]"
        known = options.get("total") or hasattr(iterable, "__len__")
        line = "{desc}: " + (share if known else "{n_fmt} [{elapsed}, {rate_fmt}{postfix}]")
        options.update(gui=True, bar_format=line, smoothing=0, ncols=None)  # with gui, tqdm itself writes nothing
        super().__init__(iterable, **options)

    def display(self, *_: Any, **__: Any) -> None:
        waited = self.format_dict["elapsed"] - self._said_seconds
        advanced = self.total and self.n - self._said_count >= self.total / 5
        if waited >= _LEAST_SECONDS and (advanced or waited >= self._said_seconds):
            self._say()

    def clear(self, *_: Any, **__: Any) -> None:
        """A line stays."""

    def close(self) -> None:
        if not getattr(self, "disable", True) and (self.leave or self._said_seconds) and self.n != self._said_count:
            self._say()
        super().close()

    def _say(self) -> None:
        self._said_seconds, self._said_count = self.format_dict["elapsed"], self.n
        print(self, file=self.fp, flush=True)
