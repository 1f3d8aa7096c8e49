"""The threads in which a kernel runs. Numba's own do not get on with torch's, or with forked data loaders."""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import torch

from torchcs.core.observer import Observer

_WORTH_A_THREAD = 2**21  # multiply-adds: about half a millisecond, several times what it takes to start a thread
_LONG = 2**24  # the cost from which a signal with many non-zeros takes seconds
_SLICE_SECONDS = 0.02  # Ctrl-C and the progress bar wait for the end of a slice


def run_slices(
    work: Callable[[int, int], Any], count: int, cost: float, observer: Observer | None = None, stopped: Any = None
) -> None:
    """Call ``work(start, stop)`` on slices that cover ``range(count)``, from ``torch.get_num_threads()`` threads.

    The caller is one of the threads, and the others end with the call, so a fork inherits none. An error in any of
    them, or Ctrl-C, stops all after their present slice.

    Args:
        work: Solves these signals without the GIL, and writes into arrays of the caller's. The slices' lengths follow
            the clock, so a signal's answer must not depend on them.
        count: The number of signals.
        cost: Roughly the multiply-adds for one signal. Little work gets no further thread.
        observer: The batch's, for the progress bar.
        stopped: An array whose entry the kernel looks at within a signal. It is set at Ctrl-C, for which the caller
            only waits if one signal may take long.
    """
    first = max(1, int(_WORTH_A_THREAD / max(cost, 1)))
    waits = stopped is not None and cost > _LONG
    if count <= first and not waits:
        if count:
            work(0, count)
        return
    threads = max(1, min(torch.get_num_threads(), count // first))
    slices = _Slices(work, count, first, threads, observer)
    with ThreadPoolExecutor(threads, thread_name_prefix="torchcs", initializer=_unpin) as pool:
        try:
            others = [pool.submit(slices.work_off) for _ in range(threads - (not waits))]
            if not waits:
                slices.work_off()
            while waits and wait(others, timeout=_SLICE_SECONDS).not_done:  # a timeout lets Windows see Ctrl-C too
                pass
        except BaseException:
            if stopped is not None:
                stopped[0] = True
            raise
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
