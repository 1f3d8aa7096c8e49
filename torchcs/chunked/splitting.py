"""Cutting a batch into chunks, with everything that has a value for each signal."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchcs.base.checks import broadcasts_to

Index = tuple[slice, ...]  # a chunk's place in the batch

TRAILING = {"A": 2} | dict.fromkeys(("y", "x0", "observed", "weights", "variances"), 1)
TRAILING |= dict.fromkeys(("lam", "l2", "noise_std", "rho", "sparsity", "threshold", "total"), 0)
TRAILING |= dict.fromkeys(("mu", "sigma", "smoothing", "strength", "width"), 0)
"""What may differ between signals, with the dimensions of one signal's value. The batch's stand before those."""


def leading(name: str, value: Any) -> tuple[int, ...]:
    """The dimensions of an argument that belong to the batch."""
    if name not in TRAILING:
        return ()
    shape = tuple(np.shape(value) if isinstance(value, list | tuple) else getattr(value, "shape", ()))
    return shape[: max(0, len(shape) - TRAILING[name])]


def separate(arguments: Mapping[str, Any], batch: tuple[int, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments that all signals share, and those that must follow their chunks."""
    own = {name: value for name, value in arguments.items() if leading(name, value)}
    for name, value in own.items():
        if not broadcasts_to(leading(name, value), batch):
            raise ValueError(
                f"{name} must be the same for all signals or suit their batch, which has the shape {batch}, "
                f"but it is for a batch of shape {leading(name, value)}."
            )
    return {name: value for name, value in arguments.items() if name not in own}, own


def part_of(name: str, value: Any, index: Index) -> Any:
    """A chunk's part of an argument. A dimension of size 1 stays, and so still broadcasts."""
    sizes = leading(name, value)
    places = zip(sizes, index[len(index) - len(sizes) :], strict=True)
    return value[tuple(slice(None) if size == 1 else place for size, place in places)]


def chunk_shape(batch: Sequence[int], most: int, joint: bool, stored: Sequence[int] | None = None) -> tuple[int, ...]:
    """The shape of chunks with at most so many signals, unless a joint group has more.

    Args:
        batch: The shape of the batch.
        most: The number of signals.
        joint: Keep the last dimension whole.
        stored: The chunks of the file. Ours are made of whole ones if they fit, so that each is unpacked only once.
    """
    whole = [max(size, 1) for size in batch]
    for unit in (stored or whole, [1] * len(batch)):
        chunk = [*map(min, unit[:-1], whole), whole[-1] if joint else min(unit[-1], whole[-1])]
        if math.prod(chunk) <= most:
            break
    for axis in reversed(range(len(chunk))):
        chunk[axis] = min(whole[axis], chunk[axis] * max(1, most // math.prod(chunk)))
    return tuple(chunk)


def chunk_indices(batch: Sequence[int], chunk: Sequence[int]) -> list[Index]:
    """The place of every chunk."""
    axes = ([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(batch, chunk, strict=True))
    return list(itertools.product(*axes))
