"""Following a solve: the callback, the history and the progress bar."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.core.result import History


class Step(NamedTuple):
    """What a callback receives after each iteration. A finished signal repeats its last values."""

    iteration: int
    """Counts from 1, on through all the runs of a method that makes several."""
    x: Tensor
    """``(..., n)``."""
    residual: Tensor
    """``(...)``."""


class Observer:
    """Keeps the whole batch's latest estimates while solvers work on parts of it."""

    def __init__(self, shape: tuple[int, ...], callback: Callable[[Step], Any] | None, history: bool, bar: Any) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, but got {callback!r}.")
        self.shape, self.callback, self.bar = shape, callback, bar
        self.steps: list[Step] | None = [] if history else None
        self.latest: Step | None = None
        self.pending = 0
        """The signals of the present chunk that the bar does not show yet. A trial run has none."""
        self.is_trial = False

    @property
    def wants_steps(self) -> bool:
        """Whether every iteration has to be recorded."""
        return self.callback is not None or self.steps is not None

    def for_trials(self) -> "Observer":
        """An observer that only keeps the progress bar alive."""
        observer = Observer(self.shape, None, False, self.bar)
        observer.is_trial = True
        return observer

    def record(self, rows: Tensor, x: Tensor, residual: Tensor) -> None:
        """One more iteration of these rows."""
        count = torch.Size(self.shape).numel()
        last = self.latest or Step(0, x.new_zeros(count, x.shape[-1]), residual.new_ones(count))
        x = last.x.reshape(count, x.shape[-1]).index_copy(0, rows, x.detach())
        residual = last.residual.reshape(count).index_copy(0, rows, residual.detach())
        self.latest = Step(last.iteration + 1, x.view(*self.shape, x.shape[-1]), residual.view(self.shape))
        if self.steps is not None:
            self.steps.append(self.latest)
        if self.callback is not None:
            self.callback(self.latest)

    def replay(self, recordings: "list[Recording]") -> None:
        """Record parts of the batch that were solved one after another, as if they had run side by side."""
        for steps in itertools.zip_longest(*(recording.records for recording in recordings)):
            self.record(*map(torch.cat, zip(*filter(None, steps), strict=True)))

    def tick(self, iteration: int, running: int) -> None:
        """Show that the work goes on."""
        if self.bar is not None:
            self.bar.set_postfix_str(f"iteration {iteration}, {running} running", refresh=False)
            self.bar.update(0)

    def advance(self, solved: int) -> None:
        """Move the bar by these signals, but not beyond the present chunk."""
        if self.bar is not None:
            solved = min(solved, self.pending)
            self.pending -= solved
            self.bar.update(solved)

    def finish(self, rows: Tensor, x: Tensor, residual: Tensor, max_iter: int) -> History | None:
        """The history. If a final step such as rounding changed the answer, that is its last entry.

        Where the iterations have used up ``max_iter``, it replaces the last of them, and the callback does not see it.
        """
        if self.latest is None or not torch.equal(self.latest.x.view_as(x), x):
            if self.latest is not None and self.latest.iteration == max_iter:
                self.callback, self.steps = None, self.steps and self.steps[:-1]
            self.record(rows, x, residual)
        if self.steps is None:
            return None
        return History(torch.stack([s.x for s in self.steps]), torch.stack([s.residual for s in self.steps]))


class Translated(Observer):
    """Passes each step of a restated problem on, in the terms of the original."""

    def __init__(self, observer: Observer, translate: Callable[..., tuple[Tensor, ...]]) -> None:
        super().__init__(observer.shape, None, True, observer.bar)
        self.observer, self.translate = observer, translate

    def record(self, rows: Tensor, x: Tensor, residual: Tensor) -> None:
        self.observer.record(*self.translate(rows, x, residual))
        self.latest = self.observer.latest


class Recording(Observer):
    """Keeps the steps of one part of the batch for `Observer.replay`."""

    def __init__(self, observer: Observer) -> None:
        super().__init__(observer.shape, None, True, observer.bar)
        self.records: list[tuple[Tensor, Tensor, Tensor]] = []

    def record(self, rows: Tensor, x: Tensor, residual: Tensor) -> None:
        self.records.append((rows, x.detach(), residual.detach()))
        self.latest = Step(len(self.records), x, residual)
