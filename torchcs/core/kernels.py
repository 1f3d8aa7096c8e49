"""What the compiled CPU kernels share: compiling, the choice of a backend, and threads.

A module of kernels imports Numba, so only the function that runs a kernel may import that module.
"""

import contextlib
import functools
import inspect
import os
import threading
import time
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import torch

from torchcs.base.checks import check_choice
from torchcs.core.observer import Observer

Backend = Literal["auto", "torch", "numba"]

_WORTH_A_THREAD = 2**21  # multiply-adds: about half a millisecond, several times what it takes to start a thread
_SLICE_SECONDS = 0.02  # Ctrl-C and the progress bar wait for the end of a slice


def check_backend(backend: Any) -> Backend:
    """``backend``, if it is ``"auto"``, ``"torch"`` or ``"numba"``."""
    check_choice("backend", backend, ("auto", "torch", "numba"))
    return backend


def use_kernel(backend: str, obstacle: str | None) -> bool:
    """Whether to run the kernel. ``"numba"`` raises if it cannot, and ``"auto"`` then leaves the work to the layer.

    Args:
        backend: The user's choice.
        obstacle: Why the kernel cannot solve this problem, as a clause such as ``"A is complex"``, or ``None``.
    """
    if backend == "torch":
        return False
    obstacle = obstacle or _numba_obstacle()
    if obstacle and backend == "numba":
        raise ValueError(f"backend='numba' cannot be used, because {obstacle}. Use backend='auto' or 'torch'.")
    return not obstacle


@functools.cache
def _numba_obstacle() -> str | None:
    try:
        import numba
    except Exception as error:  # a mismatch with NumPy or LLVM raises more than ImportError
        return f"Numba cannot be imported ({error})"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None  # type: ignore[attr-defined]


def kernel(function: Callable[..., Any] | None = None, uses: Sequence[ModuleType] = (), **options: Any) -> Any:
    """``numba.njit`` without the GIL, cached on disk where that is possible: ``@kernel`` or ``@kernel(fastmath=...)``.

    Division follows NumPy and never raises. Numba's cache notices a change only in the function's own file, so ``uses``
    names the other modules whose code is compiled into it.
    """
    if function is None:
        return functools.partial(kernel, uses=uses, **options)
    if _numba_obstacle():
        return function  # the module can be imported, and `use_kernel` keeps it from being run
    import numba

    compiled = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    with contextlib.suppress(RuntimeError):  # no directory can be written, so each process compiles for itself
        compiled.enable_caching()
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, [zlib.crc32(inspect.getsource(module).encode()) for module in uses]
        _add_checksums(index)
        for name in ("load_overload", "save_overload"):
            setattr(compiled._cache, name, _or_without_cache(getattr(compiled._cache, name), index.flush))
    return compiled


def _add_checksums(index: Any) -> None:
    """Damaged machine code can unpickle, and then crash the process. Pickle ignores the bytes that follow its own."""
    dump, load = index._dump, index._load_data

    def signed(data: bytes) -> bytes:
        return data + zlib.crc32(data).to_bytes(4)

    def load_if_whole(name: str) -> Any:
        data = Path(index._data_path(name)).read_bytes()
        return load(name) if data == signed(data[:-4]) else None

    index._dump, index._load_data = lambda value: signed(dump(value)), load_if_whole


def _or_without_cache(function: Callable[..., Any], empty_cache: Callable[[], None]) -> Callable[..., Any]:
    """A damaged cache is emptied, so that the code is compiled and saved again. A full disk only loses the saving."""

    def attempt(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception:  # unpickling damaged bytes raises errors of every type
            with contextlib.suppress(OSError):
                empty_cache()
            return None

    return attempt


def run_slices(work: Callable[[int, int], Any], count: int, cost: float, observer: Observer | None = None) -> None:
    """Call ``work(start, stop)`` on slices that cover ``range(count)``, from ``torch.get_num_threads()`` threads.

    The caller is one of the threads, and the others end with the call, so a fork inherits none. An error in any of
    them, or Ctrl-C, stops all after their present slice.

    Args:
        work: Solves these signals without the GIL, and writes into arrays of the caller's. The slices' lengths follow
            the clock, so a signal's answer must not depend on them.
        count: The number of signals.
        cost: Roughly the multiply-adds for one signal. Little work gets no further thread.
        observer: The batch's, for the progress bar.
    """
    first = max(1, int(_WORTH_A_THREAD / max(cost, 1)))
    if count <= first:
        if count:
            work(0, count)
        return
    threads = min(torch.get_num_threads(), count // first)
    slices = _Slices(work, count, first, threads, observer)
    with ThreadPoolExecutor(threads, thread_name_prefix="torchcs", initializer=_unpin) as pool:
        try:
            others = [pool.submit(slices.work_off) for _ in range(threads - 1)]
            slices.work_off()
        finally:
            slices.cancel()
    for other in others:
        other.result()


def _unpin() -> None:
    """Let this thread use any core that the process uses. It inherits only one if ``OMP_PROC_BIND`` pins the caller."""
    with contextlib.suppress(AttributeError, OSError):  # only Linux has these
        threads = [int(task.name) for task in Path("/proc/self/task").iterdir()]
        os.sched_setaffinity(0, set().union(*map(os.sched_getaffinity, threads)))


class _Slices:
    """The signals that no thread has taken yet."""

    def __init__(
        self, work: Callable[[int, int], Any], count: int, first: int, threads: int, observer: Observer | None
    ) -> None:
        self.work, self.count, self.first, self.threads, self.observer = work, count, first, threads, observer
        self.taken, self.lock = 0, threading.Lock()

    def work_off(self) -> None:
        length = self.first
        try:
            while rows := self._take(length):
                began = time.perf_counter()
                self.work(rows.start, rows.stop)
                seconds = time.perf_counter() - began
                # A few easy signals say little about the next ones, so slices grow by steps.
                length = max(1, int(len(rows) * _SLICE_SECONDS / max(seconds, _SLICE_SECONDS / 4)))
                if self.observer is not None:
                    with self.lock:
                        self.observer.advance(len(rows))
        finally:
            self.cancel()

    def cancel(self) -> None:
        with self.lock:
            self.taken = self.count

    def _take(self, length: int) -> range:
        with self.lock:
            # Slices shrink towards the end, so that the threads finish together.
            share = max(self.first, (self.count - self.taken) // (2 * self.threads))
            start, self.taken = self.taken, min(self.count, self.taken + min(length, share))
            return range(start, self.taken)
