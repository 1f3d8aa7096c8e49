import io
import signal
import threading
import time

import numpy as np
import pytest
import torch
from tqdm import tqdm

from torchcs.core.compiled.backend import check_backend, use_kernel
from torchcs.core.compiled.threads import run_slices
from torchcs.core.observer import Observer

HEAVY = 1e9


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


def test_backends_choose_or_say_why_they_cannot():
    clear, blocked = {"A is complex": False}, {"A is sparse": False, "A is complex": True}
    assert use_kernel("auto", clear) and use_kernel("numba", clear, pays=False)
    assert not (use_kernel("torch", clear) or use_kernel("auto", blocked) or use_kernel("auto", clear, pays=False))
    with pytest.raises(ValueError, match="because A is complex"):
        use_kernel("numba", blocked)
    with pytest.raises(ValueError, match="backend must be one of 'auto', 'torch', 'numba', but got 'cuda'"):
        check_backend("cuda")


@pytest.mark.parametrize("count", [0, 1, 2, 7, 1000])
@pytest.mark.parametrize("cost", [0, 1e5, HEAVY])
def test_slices_cover_each_signal_once(three_threads, count, cost):
    visits = []
    run_slices(lambda start, stop: visits.extend(range(start, stop)), count, cost)
    assert sorted(visits) == list(range(count))


def test_heavy_work_runs_on_torchs_number_of_threads_and_light_work_on_the_callers(three_threads):
    before, barrier, seen = threading.active_count(), threading.Barrier(3, timeout=30), set()
    run_slices(lambda start, stop: barrier.wait(), 3, HEAVY)
    assert threading.active_count() == before
    run_slices(lambda start, stop: seen.add(threading.get_ident()), 100, 10)
    assert seen == {threading.get_ident()}


def test_an_error_in_another_thread_reaches_the_caller(three_threads):
    barrier = threading.Barrier(3, timeout=30)

    def work(start, stop):
        barrier.wait()
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        run_slices(work, 3, HEAVY)


def test_ctrl_c_ends_a_long_batch_and_leaves_no_thread(three_threads, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores Ctrl-C
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    before, done = set(threading.enumerate()), np.zeros(10_000, bool)

    def work(start, stop):
        if start <= 20 < stop:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.001 * (stop - start))
        done[start:stop] = True

    with pytest.raises(KeyboardInterrupt):
        run_slices(work, len(done), HEAVY)
    for thread in set(threading.enumerate()) - before:  # the pool cannot wait for one that it was just starting
        thread.join(timeout=60)
    assert done.sum() < 5000 and set(threading.enumerate()) <= before


def test_the_bar_moves_during_a_chunk_and_stops_at_its_end():
    bar, shown = tqdm(total=80, file=io.StringIO()), []
    observer = Observer((80,), None, False, bar)
    observer.pending = 50
    for _ in range(2):
        run_slices(lambda start, stop: shown.append((start, bar.n)), 50, HEAVY, observer)
    assert shown[1] == (1, 1) and bar.n == 50
