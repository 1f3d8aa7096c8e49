"""A flat batch of problems, as solvers and strategies pass it to one another."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcs.base.memory import check_memory
from torchcs.core.layer import Layer
from torchcs.core.observer import Observer, Translated
from torchcs.core.options import PerSignal
from torchcs.core.problem.terms import NO_TERMS, Terms
from torchcs.core.problem.weights import for_signals
from torchcs.core.result import Result
from torchcs.core.views import Module
from torchcs.operators import Operator

AnyLayer = TypeVar("AnyLayer", bound=Layer[Any])


@dataclasses.dataclass(frozen=True)
class Batch:
    """Problems in rows, which remember where they stood in the user's batch.

    Attributes:
        A: Shared, or with one matrix for each row.
        y: ``(batch, m)``.
        x0: ``(batch, n)``, if there is a warm start.
        rows: Each row's index in the user's flattened batch.
        shape: The shape of the user's batch.
        options: A strategy's values for per-signal options, as columns. They replace those of any layer below it.
        observer: Follows the iterations, if the user asked for that.
        allowance: The iterations that each row has left, if earlier solvers have used some.
        terms: What the user knows. Those with a value for each signal have a row for each.
        counts: Whether y holds whitened counts, whose noise is known to have a variance of at most 1.
        on_path: Whether ``x0`` is the answer for a nearby λ, if there is one yet.
    """

    A: Operator
    y: Tensor
    x0: Tensor | None
    rows: Tensor
    shape: tuple[int, ...]
    options: Mapping[str, Tensor] = dataclasses.field(default_factory=dict)
    observer: Observer | None = None
    allowance: Tensor | None = None
    terms: Terms = NO_TERMS
    counts: bool = False
    on_path: bool = False

    def __len__(self) -> int:
        return self.y.shape[0]

    def replace(self, **changes: Any) -> "Batch":
        """The batch with other values for some attributes."""
        changed = object.__new__(Batch)  # several times as fast as dataclasses.replace
        changed.__dict__.update(self.__dict__, **changes)
        return changed

    @property
    def together(self) -> int:
        """The rows in succession that share a support, and that no part of the batch may separate."""
        return max(self.shape[-1], 1) if self.terms.joint and self.shape else 1

    def without(self, *terms: str) -> "Batch":
        """The batch once a step has dealt with these terms."""
        return self.replace(terms=self.terms.without(*terms))

    def watched_as(self, translate: Callable[..., tuple[Tensor, ...]]) -> "Batch":
        """A restated batch, whose rows, x and residual the observer gets in the terms of the original."""
        watched = self.observer is not None and self.observer.wants_steps
        return self.replace(observer=Translated(self.observer, translate)) if watched else self  # type: ignore[arg-type]

    def with_options(self, **options: Tensor) -> "Batch":
        """The batch with a column of values for each of these options."""
        return self.replace(options={**self.options, **options})

    def select(self, rows: Tensor) -> "Batch":
        """These rows, which may repeat."""
        return self.replace(
            A=self.A.select(rows),
            y=self.y[rows],
            x0=None if self.x0 is None else self.x0[rows],
            rows=self.rows[rows],
            allowance=None if self.allowance is None else self.allowance[rows],
            options={name: values[rows] for name, values in self.options.items()},
            terms=self.terms.select(rows),
        )

    def iterations_left(self, max_iter: int, spent: Tensor) -> Tensor:
        """The allowance for a run that follows others, if all together may take ``max_iter`` iterations."""
        left = (max_iter if self.allowance is None else self.allowance.clamp(max=max_iter)) - spent
        if self.observer is not None and self.observer.latest is not None:  # a callback counts the slowest signal's
            left = left.clamp(max=max_iter - self.observer.latest.iteration)
        return left

    def unobserved(self) -> "Batch":
        """The batch for a trial run, which stays out of the history and the callback."""
        return self.replace(observer=self.observer and self.observer.for_trials())

    def candidates(self, count: int) -> "Batch":
        """Each row ``count`` times in succession, unobserved."""
        total, advice = len(self) * count, "Try fewer values, or fewer signals at a time."
        check_memory(
            2 * total * sum(self.A.shape) * self.y.itemsize, f"Solving {total:,} candidates", advice, self.y.device
        )
        return self.unobserved().select(torch.arange(len(self), device=self.y.device).repeat_interleave(count))

    def given(self, options: PerSignal) -> PerSignal:
        """A layer's or a strategy's options, for these rows."""
        return options.taken(self.shape, self.rows, self.options) if self.options or options.varies else options

    def weighted(self, module: Module) -> Module:
        """The penalty, or a module around penalties, with weights that are ``(n,)`` or have these rows."""
        return for_signals(module, self.shape, self.rows)

    def bind(self, layer: AnyLayer) -> AnyLayer:
        """The layer with its options and its weights for these rows."""
        given = self.given(layer.given)
        return self.weighted(layer if given is layer.given else layer._with_options(given))


Run = Callable[[Any, Batch], Result]
"""Solves a batch with a module, or with a view of it."""
