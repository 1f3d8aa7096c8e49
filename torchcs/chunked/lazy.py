"""`recover` for a Dask array. Dask is imported only once the user has passed one."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.chunked.job import FIELDS, Job
from torchcs.chunked.splitting import TRAILING, chunk_shape, leading, separate
from torchcs.core.problem.arrays import as_tensor
from torchcs.core.result import Result
from torchcs.operators import Operator

_MOST_ENTRIES = 2**24  # of y and x in one chunk: 128 MB in double precision, which is Dask's own choice


class LazyResult(Result):
    """A `Result` of Dask arrays. Computing them one by one would solve once for each."""

    def compute(self, **options: Any) -> Result:
        """All the arrays, from one solve. The options are those of ``dask.compute``."""
        import dask

        return Result(*dask.compute(self.x, self.status, self.iterations, self.residual, self.info, **options))

    def persist(self, **options: Any) -> "LazyResult":
        """Start the solve, and keep its arrays on the workers."""
        import dask

        return LazyResult(*dask.persist(self.x, self.status, self.iterations, self.residual, self.info, **options))


def is_lazy(y: Any) -> bool:
    """Whether it is a Dask array or table, or an xarray that is backed by one."""
    return hasattr(type(y), "__dask_graph__") and y.__dask_graph__() is not None


def recover_lazily(recover: Callable[..., Result], A: Any, y: Any, method: str, options: dict[str, Any]) -> LazyResult:
    """What ``recover(A, y, method, **options)`` gives, as Dask arrays with y's chunks."""
    import dask
    import dask.array as da

    y, A = _unwrapped("y", y), _unwrapped("A", A)
    if y.ndim == 0:
        raise ValueError("y must have the shape (..., m), but it is a single number.")
    device = options.pop("device", None) or (A.device if isinstance(A, Tensor | Operator) else "cpu")
    if isinstance(A, Operator) and A.batch_shape:
        A = A.to_dense()
    batch = np.broadcast_shapes(y.shape[:-1], leading("A", A))
    arguments = {name: _unwrapped(name, value) for name, value in options.items() if value is not None}
    shared, own = separate(options | arguments | {"A": A}, batch)
    shared = {name: value.compute() if is_lazy(value) else value for name, value in shared.items()}
    own = {"y": da.broadcast_to(y, (*batch, y.shape[-1]))} | {name: _array(value) for name, value in own.items()}

    sample = _sample(own)
    matrix = as_tensor("A", sample["A"] if "A" in own else shared["A"])
    if "A" in shared:
        shared["A"] = matrix.to("cpu") if isinstance(matrix, Operator) else matrix.detach().cpu()
    job = Job(recover, method, shared, _promoted(matrix.dtype, as_tensor("y", sample["y"]).dtype), _listed(device))
    # One made-up signal shows what the result holds, and brings a wrong option to light now.
    example = job.solve(sample, device="cpu")

    chunks = _chunks(own["y"], matrix.shape[-1], bool(options.get("joint")))
    axes, unused = tuple(range(len(batch))), itertools.count(len(batch))
    operands: list[Any] = [dask.delayed(job, name=job.name, traverse=False), None]
    for axis, sizes in enumerate(chunks):
        operands += [da.from_array(np.cumsum((0, *sizes[:-1])), chunks=1), (axis,)]
    for name, value in own.items():
        lead = axes[len(axes) - len(leading(name, value)) :]
        wanted = [-1 if size == 1 else chunks[axis] for axis, size in zip(lead, value.shape, strict=False)]
        trailing = [next(unused) for _ in range(TRAILING[name])]
        operands += [da.asarray(value).rechunk((*wanted, *[-1] * len(trailing))), (*lead, *trailing)]
    solved = da.blockwise(
        functools.partial(_solve, tuple(own)),
        axes,
        *operands,
        name=f"recover-{job.name.partition('-')[2]}",
        concatenate=True,
        align_arrays=False,
        adjust_chunks=dict(enumerate(chunks)),
        meta=np.empty((0,) * len(axes), object),
    )
    arrays = {name: _field(solved, name, value) for name, value in example.items()}
    return LazyResult(*(arrays.pop(name) for name in FIELDS), info=arrays)  # type: ignore[misc]


def _unwrapped(name: str, value: Any) -> Any:
    """The Dask array, with known chunks, of an xarray or a table. Anything else stays as it is."""
    if not is_lazy(value):
        return value
    array = value.to_dask_array() if hasattr(type(value), "to_dask_array") else getattr(value, "data", value)
    if not hasattr(type(array), "rechunk"):
        raise TypeError(f"{name} must be one array, but got a {type(value).__name__}.")
    return array.copy().compute_chunk_sizes() if math.isnan(sum(array.shape)) else array


def _array(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.to_dense().numpy(force=True)
    return value if is_lazy(value) else np.asarray(value)


def _sample(own: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The arguments of one signal. Ones are valid for all of them, and need no chunk to be computed."""
    sample = {name: np.ones(value.shape[len(leading(name, value)) :], value.dtype) for name, value in own.items()}
    if "A" in sample:
        sample["A"] += np.eye(*sample["A"].shape, dtype=sample["A"].dtype)
    return sample | {"y": sample["y"][None]}


def _promoted(*dtypes: torch.dtype) -> torch.dtype:
    """Whole numbers alone become float64, as in NumPy."""
    inexact = any(dtype.is_floating_point or dtype.is_complex for dtype in dtypes)
    return functools.reduce(torch.promote_types, dtypes, torch.float32 if inexact else torch.float64)


def _listed(device: Any) -> Sequence[Any]:
    return device if isinstance(device, list | tuple) else [device]


def _chunks(y: Any, n: int, joint: bool) -> tuple[tuple[int, ...], ...]:
    """y's own chunks along the batch, with whole joint groups, and cut smaller if whole signals make them too large."""
    from dask.array.core import normalize_chunks

    chunks = [tuple(size for size in sizes if size) or (0,) for sizes in y.chunks[:-1]]
    if joint and chunks:
        chunks[-1] = (y.shape[-2],)
    largest, most = [max(sizes) for sizes in chunks], max(1, _MOST_ENTRIES // (y.shape[-1] + n))
    if math.prod(largest) <= most:
        return tuple(chunks)
    return normalize_chunks(chunk_shape(largest, most, joint), y.shape[:-1])


def _solve(names: tuple[str, ...], job: Job, *blocks: Any) -> dict[str, np.ndarray]:
    own = dict(zip(names, blocks[-len(names) :], strict=True))
    starts = [int(start.item()) for start in blocks[: -len(names)]]
    index = tuple(slice(start, start + size) for start, size in zip(starts, own["y"].shape, strict=False))
    if fault := job.fault_in(own, index):
        place, _, cause = fault
        row = place[0] if len(place) == 1 else place or 0
        raise ValueError(f"y has {cause} in row {row} of the batch. With check_finite=False such rows are only marked.")
    return job.solve(own, index)


def _field(solved: Any, name: str, example: np.ndarray) -> Any:
    import dask.array as da

    axes, rows = tuple(range(solved.ndim)), dict(enumerate(example.shape[1:], solved.ndim))
    meta = np.empty((0,) * (len(axes) + len(rows)), example.dtype)
    return da.blockwise(operator.itemgetter(name), (*axes, *rows), solved, axes, new_axes=rows, meta=meta, token=name)
