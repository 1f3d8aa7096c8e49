"""Running a function on many chunks: here, on a local Dask cluster, or on the user's."""

import contextlib
import functools
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from torchcs.base.extras import import_extra
from torchcs.base.memory import keep_freed_memory
from torchcs.chunked.job import Job

Map = Callable[[Callable[[Job, Any], Any], Sequence[Any]], Iterator[tuple[Any, Any]]]
"""Yields each chunk with ``function(job, chunk)``, in the order in which they finish."""

LOOPBACK = "127.0.0.1"
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_RETRIES = 2  # after an error, such as a hiccup of a network's file system. Dask itself repeats a dead worker's chunks.


@contextlib.contextmanager
def mapper(job: Job, workers: int | None = None, scheduler: str | None = None) -> Iterator[tuple[Map, int]]:
    """Yield a `Map` and the number of its workers, which is 0 if it runs in this process."""
    if workers is None and scheduler is None:
        yield lambda function, chunks: ((chunk, function(job, chunk)) for chunk in chunks), 0
        return
    distributed = import_extra("distributed", "dask", "Recovery with workers")
    if scheduler is not None:
        try:  # A client that was given no proper address hangs when it is closed.
            distributed.comm.get_address_host_port(scheduler)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(f"The scheduler's address must be like tcp://host:8786, but got {scheduler!r}.") from error
    with contextlib.ExitStack() as stack:
        address = stack.enter_context(local_cluster(workers)) if workers is not None else scheduler
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        if workers is not None:
            client.run(keep_freed_memory)
        if not (count := len(client.nthreads())):
            warnings.warn(f"The scheduler {scheduler} has no worker yet. The work waits for one.", stacklevel=3)
        # As a task's result, and not as scattered data, it outlives the worker that holds it.
        sent = client.submit(_itself, job, key=job.name)
        try:
            yield functools.partial(_on_cluster, client, sent), max(1, count)
        except distributed.KilledWorker as error:
            raise OSError(
                "One chunk ended several workers in turn. Give them more memory, or a --chunk-size."
            ) from error
        except distributed.CancelledError as error:
            raise OSError(f"The scheduler went away, or the work was cancelled there ({error}).") from error


def local_cluster(workers: int) -> Any:
    """Processes that share this one's threads, and listen on the loopback address alone."""
    import dask
    from distributed import LocalCluster

    # Dask has glibc hand back every freed tensor at once, and faulting them in again slows a solver by a half.
    environment = dask.config.get(_ENVIRONMENT)
    with dask.config.set({_ENVIRONMENT: {k: v for k, v in environment.items() if k != "MALLOC_TRIM_THRESHOLD_"}}):
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, torch.get_num_threads() // workers),
            host=LOOPBACK,
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            # Ctrl-C reaches every process of the terminal. This one closes the others, which would print tracebacks.
            preload=["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"],
            silence_logs=logging.CRITICAL,
        )


def _itself(job: Job) -> Job:
    return job


def _apply(chunk: Any, function: Callable[[Job, Any], Any], job: Job) -> Any:
    return function(job, chunk)


def _on_cluster(client: Any, job: Any, function: Any, chunks: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    from distributed import as_completed

    futures = client.map(_apply, chunks, function=function, job=job, pure=False, retries=_RETRIES)
    waiting = dict(zip(futures, chunks, strict=True))
    del futures  # so that Dask forgets a finished chunk, and never repeats it when its worker dies
    for future in as_completed(waiting, loop=client.loop):
        yield waiting.pop(future), future.result()
