"""Examples: a user's matrix, signals and measurements, from files or from memory, checked and split."""

import os
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcs.files import read_problem, read_signals
from torchcs.operators import Dense, Operator, as_operator

Given = Any
"""The name of a file, a tensor or an array; for A also an operator. ``None`` if it is not given."""


class Examples(NamedTuple):
    """Problems with their answers. Either x or y is None where it was not given."""

    A: Operator
    y: Any
    x: Any

    @property
    def size(self) -> int:
        return len(self.x if self.y is None else self.y)

    def take(self, rows: Tensor) -> "Examples":
        rows = rows.to(self.A.device)
        parts: list[Any] = [None if part is None else part[rows] for part in self[1:]]
        y, x = parts
        return Examples(for_snapshots(self.A.select(rows), x if y is None else y), y, x)

    def rows(self, start: int, stop: int) -> "Examples":
        """A run of the examples."""
        return self.take(torch.arange(start, min(stop, self.size)))

    def batches(self, size: int) -> list["Examples"]:
        """The examples, a few at a time."""
        return [self.rows(start, start + size) for start in range(0, self.size, size)]

    def measured_by(self, A: Operator) -> "Examples":
        """The same signals with the same noise, under another A."""
        if A.shape != self.A.shape:
            raise ValueError(f"A must have the shape {self.A.shape} of the data's own, but has {A.shape}.")
        A = A.to(dtype=self.y.dtype)
        return Examples(A, self.y - self.A(self.x) + A(self.x), self.x)


def for_snapshots(A: Operator, signals: Any) -> Operator:
    """A, such that each signal's own matrix serves all its snapshots."""
    return Dense(A.to_dense()[:, None]) if len(A.batch_shape) == 1 and signals.ndim == 3 else A


def given_operator(A: Given) -> Operator:
    A = read_problem(A).A if _is_file(A) else A
    return A if isinstance(A, Operator) else as_operator(given_tensor("A", A))


def read_given(
    A: Given, own: tuple[Given, Given], test: tuple[Given, Given], layout: dict[str, Any], dtype: torch.dtype
) -> tuple[Operator, Examples | None, Examples | None]:
    """The operator, and the pools of the two pairs (x, y), all in one dtype. ``layout`` is for the readers."""
    (x, y), (test_x, test_y) = own, test
    if test_x is None and test_y is not None:
        raise ValueError("Measurements need their true signals to be tested on. Give test_x with test_y.")
    if y is not None and test_x is not None and test_y is None:
        raise ValueError("y is given, so test_x needs its measurements too. Give test_y, or leave test_x out.")
    if _is_file(A):  # read together, the files settle each other's layout
        stored = read_problem(A, y if _is_file(y) else None, x if _is_file(x) else None, dtype=dtype, **layout)
        A, x, y = stored.A, x if stored.x is None else stored.x, y if stored.y is None else stored.y
    operator = given_operator(A)
    m, n = operator.shape
    given = {"x": (x, n), "y": (y, m), "test_x": (test_x, n), "test_y": (test_y, m)}
    arrays = {name: _rows(name, *source, layout) for name, source in given.items() if source[0] is not None}
    if operator.dtype.is_complex or any(array.is_complex() for array in arrays.values()):
        dtype = torch.promote_types(dtype, torch.complex64)
    operator = operator.to(dtype=dtype)
    arrays = {name: array.to(operator.device, dtype) for name, array in arrays.items()}
    if operator.batch_shape and (
        "test_x" in arrays or operator.batch_shape != arrays.get("x", arrays.get("y", torch.empty(0))).shape[:1]
    ):
        raise ValueError(
            f"A holds matrices for a batch of shape {operator.batch_shape}. That needs one signal in x for each, "
            "and no test_x."
        )
    return operator, _pool(operator, arrays, "x", "y"), _pool(operator, arrays, "test_x", "test_y")


def split(
    own: Examples, test: Examples | None, held_out: float, generator: torch.Generator
) -> tuple[Examples, Examples, Examples]:
    """The training, validation and test parts. Given test signals leave the whole held-out share for validation."""
    count, parts = own.size, 2 if test is None else 1
    held = max(parts, round(held_out * count))
    if held >= count:
        raise ValueError(f"There are {count} signals, of which {held} are held out. That leaves none to train on.")
    order = torch.randperm(count, generator=generator)
    validation, *rest = map(own.take, order[:held].tensor_split(parts))
    return own.take(order[held:]), validation, rest[0] if test is None else test


def _is_file(source: Given) -> bool:
    return isinstance(source, str | os.PathLike)


def given_tensor(name: str, value: Given) -> Tensor:
    if not isinstance(value, Tensor | np.ndarray):
        raise TypeError(f"{name} must be the name of a file, a tensor or an array, but got {value!r}.")
    tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    if tensor.layout == torch.strided and not bool(tensor.isfinite().all()):
        raise ValueError(f"{name} has NaN or infinity in row {int((~tensor.isfinite()).nonzero()[0, 0])}.")
    return tensor


def _rows(name: str, source: Given, length: int, layout: dict[str, Any]) -> Tensor:
    if _is_file(source):
        source = read_signals(source, length, name=name[-1], **layout)
    rows = given_tensor(name, source).to_dense()
    if rows.ndim < 2 or rows.shape[-1] != length or not rows.numel():
        raise ValueError(f"{name} must have the shape (signals, {length}) to fit A, but got {tuple(rows.shape)}.")
    return rows.flatten(end_dim=-3) if rows.ndim > 2 else rows


def _pool(A: Operator, arrays: dict[str, Tensor], x: str, y: str) -> Examples | None:
    counts = ["×".join(map(str, arrays[name].shape[:-1])) for name in (x, y) if name in arrays]
    if len(set(counts)) > 1:
        raise ValueError(f"{x} has {counts[0]} signals, but {y} has {counts[1]}.")
    if x in arrays and not arrays[x].any():
        raise ValueError(f"Every signal in {x} is zero.")
    return Examples(A, arrays.get(y), arrays.get(x)) if counts else None
