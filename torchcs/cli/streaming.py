"""The work of ``torchcs recover``: read a chunk, solve it, write it, and note that it is finished."""

import contextlib
import dataclasses
import functools
import math
import sys
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchcs.base.progress import progress_bar
from torchcs.base.version import __version__
from torchcs.chunked.cluster import Map, mapper
from torchcs.chunked.job import Job
from torchcs.chunked.splitting import Index, chunk_indices, chunk_shape, leading, part_of
from torchcs.cli.console import report
from torchcs.cli.summary import record_of
from torchcs.files.results import ResultWriter
from torchcs.files.stored import StoredArray
from torchcs.files.unfinished import Record, Unfinished

Arrays = dict[str, np.ndarray]

# The bytes of all arguments and x in one chunk. A GPU wants few, large launches.
_BYTES, _GPU_BYTES = 2**24, 2**27
_CHUNKS_FOR_A_WORKER = 8  # at least, so that the workers finish together


@dataclasses.dataclass(frozen=True)
class Signals:
    """All that differs between the signals, in memory or still in files.

    Attributes:
        arrays: y, and any such options. ``observed`` is the user's mask.
        source: y's file.
        columns: Whether that file has the measurements along its first dimension.
        missing: Whether a NaN in y is a measurement that was not taken.
        mask_source: The mask's file.
    """

    arrays: Mapping[str, Any]
    source: str
    columns: bool
    missing: bool
    mask_source: str | None

    @property
    def batch(self) -> tuple[int, ...]:
        return leading("y", self.arrays["y"])


class Chunk:
    """Some signals. Whatever is in a file is read only by the process that needs it."""

    def __init__(self, number: int, index: Index, signals: Signals) -> None:
        self.number, self.index, self.batch = number, index, signals.batch
        arrays = {k: v if isinstance(v, StoredArray) else part_of(k, v, index) for k, v in signals.arrays.items()}
        self.signals = dataclasses.replace(signals, arrays=arrays)

    def __len__(self) -> int:
        return math.prod(part.stop - part.start for part in self.index)

    def read(self, job: Job) -> dict[str, np.ndarray]:
        signals = self.signals
        own = {k: part_of(k, v, self.index) if isinstance(v, StoredArray) else v for k, v in signals.arrays.items()}
        if signals.missing:
            mask = own.get("observed", np.True_)
            if not ((mask == 0) | (mask == 1)).all():
                raise ValueError(f"The mask {signals.mask_source} must hold only 1 and 0, or True and False.")
            own["observed"] = ~np.isnan(own["y"]) & (mask == 1)
        if fault := job.fault_in(own, self.index):
            raise ValueError(self._describe(*fault))
        return own

    def _describe(self, place: tuple[int, ...], entry: int | None, cause: str) -> str:
        """Name the fault by its place in the file."""
        index = (entry, *place) if self.signals.columns else (*place, entry)
        names = ["row", "column"] if len(index) == 2 else ["index"] * len(index)
        counted = ", ".join(f"{name} {i + 1}" for name, i in zip(names, index, strict=True) if i is not None)
        element = ", ".join(":" if i is None else str(i) for i in index)
        advice = "With --check-finite false, such a signal only gets its status."
        if "NaN" in cause and not self.signals.missing:
            advice += " --observed leaves out missing values."
        return f"{self.signals.source}, {counted} (counting from 1; y[{element}] in NumPy) has {cause}. {advice}"


@dataclasses.dataclass(frozen=True)
class Stream:
    """One run of the command. The attributes after ``n``, the length of x, are its options."""

    job: Job
    signals: Signals
    n: int
    out: Path | None
    decimal: str
    chunk_size: int | None
    fresh: bool
    workers: int | None
    scheduler: str | None

    def run(self) -> list[Record]:
        """Solve the chunks that are missing, finish the output, and return every chunk's record."""
        with contextlib.ExitStack() as stack:
            if work := None if self.out is None else Unfinished(self.out):
                stack.enter_context(work.locked())
                if self.fresh:
                    work.clear()
            run, workers = stack.enter_context(mapper(self.job, self.workers, self.scheduler))
            shape = self._chunk_shape(work.settings() if work else {}, workers)
            chunks = [Chunk(*item, self.signals) for item in enumerate(chunk_indices(self.signals.batch, shape))]
            writer, records = self._begin(work, run, chunks, shape) if work else (None, {})
            stack.enter_context(_resumable(work, records, len(chunks)))
            if writer and workers and not writer.is_created:  # Workers would race to create it.
                first = tuple(slice(0, size) for size in chunk_shape(shape, 1, _is_joint(self.job)))
                _, (_, example) = next(run(_solve, [Chunk(0, first, self.signals)]))
                writer.create(example)

            def keep(chunk: Chunk, answer: tuple[Record, Arrays]) -> None:
                record, arrays = answer
                if writer and arrays:
                    if not writer.is_created:
                        writer.create(arrays)
                    writer.write(chunk.index, arrays)
                if work:
                    work.record(chunk.number, record)
                records[chunk.number] = record

            solve = functools.partial(_solve_and_write, writer=writer) if workers else _solve
            missing = [chunk for chunk in chunks if chunk.number not in records]
            _behind(keep, _shown(run(solve, missing), chunks, missing, "recovering"))
            if writer:
                writer.finish(self.decimal)
        return [records[chunk.number] for chunk in chunks]

    def _chunk_shape(self, earlier: Mapping[str, Any], workers: int) -> tuple[int, ...]:
        batch, y = self.signals.batch, self.signals.arrays["y"]
        if tuple(earlier.get("signals", ())) == batch:
            return tuple(earlier["chunks"])
        sizes = (math.prod(value.shape[len(leading(name, value)) :]) for name, value in self.signals.arrays.items())
        room = _BYTES if torch.device(self.job.devices[0]).type == "cpu" else _GPU_BYTES
        most = room // ((self.n + sum(sizes)) * self.job.dtype.itemsize)
        if workers:
            most = min(most, -(-math.prod(batch) // (_CHUNKS_FOR_A_WORKER * workers)))
        stored = y.chunks[:-1] if isinstance(y, StoredArray) else None
        return chunk_shape(batch, self.chunk_size or max(most, 1), _is_joint(self.job), stored)

    def _begin(
        self, work: Unfinished, run: Map, chunks: list[Chunk], shape: tuple[int, ...]
    ) -> tuple[ResultWriter, dict[int, Record]]:
        """Read all the input once. That finds a bad row before hours of work, and tells this input from any other."""
        job, signals = self.job, self.signals
        checksums = {chunk.number: sums for chunk, sums in _shown(run(_checksums, chunks), chunks, chunks, "checking")}
        settings: dict[str, Any] = {"version of torchcs": __version__, "signals": signals.batch, "chunks": shape}
        settings |= {"method": _checksum(job.method), "layout": signals.columns}
        # check_finite changes no answer.
        settings |= {name: _checksum(value) for name, value in job.shared.items() if name != "check_finite"}
        settings |= {name: _checksum([checksums[i][name] for i in sorted(checksums)]) for name in checksums[0]}
        writer = ResultWriter(work.out.absolute(), work.begin(settings), signals.batch, shape, signals.columns)
        if not writer.is_created:
            work.forget_records()
        if records := work.records():
            report("note", f"Resuming {work.out}: {len(records)} of {len(chunks)} chunks are finished.")
        return writer, records


def _is_joint(job: Job) -> bool:
    recipe = getattr(job.method, "recipe", None)
    return bool((recipe[1] if recipe else job.shared).get("joint"))


def _behind(keep: Callable[..., None], results: Generator[Any, None, None]) -> None:
    """Keep each result in another thread while the next is worked out, so that the solver never waits for the disk."""
    with ThreadPoolExecutor(1) as pool, contextlib.closing(results):
        pending = pool.submit(lambda: None)
        for result in results:
            pending.result()
            pending = pool.submit(keep, *result)
        pending.result()


def _shown(
    results: Iterator[Any], chunks: Sequence[Chunk], missing: Sequence[Chunk], what: str
) -> Generator[Any, None, None]:
    total = sum(map(len, chunks))
    options: dict[str, Any] = {
        "desc": what,
        "unit": " signals",
        "unit_scale": True,
        "leave": False,
        "disable": len(chunks) == 1,
    }
    with progress_bar(total=total, initial=total - sum(map(len, missing)), **options) as bar:
        for chunk, result in results:
            yield chunk, result
            bar.update(len(chunk))


@contextlib.contextmanager
def _resumable(work: Unfinished | None, records: Mapping[int, Record], count: int) -> Iterator[None]:
    try:
        yield
    except (OSError, MemoryError, KeyboardInterrupt) as error:
        if work and records:
            error.add_note(
                f"{len(records)} of {count} chunks are kept in {work.folder.name}; the same command resumes."
            )
        raise


def _checksums(job: Job, chunk: Chunk) -> dict[str, int]:
    return {name: _checksum(value) for name, value in chunk.read(job).items()}


def _checksum(value: Any) -> int:
    if isinstance(value, nn.Module):
        value = [repr(value), getattr(value, "recipe", None), dict(value.state_dict())]
    total = 0
    for leaf in tree_leaves(value):
        if isinstance(leaf, Tensor):
            leaf = [leaf.shape, leaf.indices(), leaf.values()] if leaf.is_sparse else leaf.numpy(force=True)
        if isinstance(leaf, np.ndarray):
            total = zlib.crc32(np.ascontiguousarray(leaf).data, zlib.crc32(f"{leaf.shape}{leaf.dtype}".encode(), total))
        else:
            total = zlib.crc32(repr(_checksum(leaf) if isinstance(leaf, list) else leaf).encode(), total)
    return total


def _solve(job: Job, chunk: Chunk) -> tuple[Record, Arrays]:
    own, count = chunk.read(job), math.prod(chunk.batch)
    arrays = job.solve(own, chunk.index, misfit=True, progress=len(chunk) == count and sys.stderr.isatty())
    record = record_of(arrays, own.get("observed"), count, chunk.number == 0)
    del arrays["misfit"]
    return record, arrays


def _solve_and_write(job: Job, chunk: Chunk, writer: ResultWriter | None) -> tuple[Record, Arrays]:
    """A worker writes its own chunks, and sends back only their records."""
    record, arrays = _solve(job, chunk)
    if writer is not None:
        writer.write(chunk.index, arrays)
    return record, {}
