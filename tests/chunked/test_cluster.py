import functools
import os
import signal
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import psutil
import pytest
import torch
import zarr
from distributed import Client

import torchcs
from torchcs.chunked import cluster
from torchcs.cli import main

rng = np.random.default_rng(0)
A = rng.normal(size=(12, 20)).astype("f4")
Y = (rng.normal(size=(64, 20)) * (rng.random((64, 20)) < 0.1)) @ A.T
OPTIONS = {"method": "lasso", "backend": "torch", "lam": 0.1, "max_iter": 10}
ARGUMENTS = ["recover", "A.npy", "y.npy", "--chunk-size=4", *(f"--{name}={value}" for name, value in OPTIONS.items())]

INHERITED_TRIM = os.getenv("MALLOC_TRIM_THRESHOLD_")

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

# Run on the workers as text, since they cannot import this file.
SPY = """
import os, pathlib, torch
from torchcs.chunked.job import Job
from torchcs.operators import Operator
cached, on = Operator._cached, Job._on
torch.seen = {"computed": [], "threads": set(), "devices": set()}
def counting(self, name, compute):
    return cached(self, name, lambda A: (torch.seen["computed"].append(str(name)), compute(A))[1])
def watching(self, device, arguments):
    torch.seen["threads"].add(torch.get_num_threads())
    torch.seen["devices"].add(str(device))
    return on(self, device, arguments)
Operator._cached, Job._on = counting, watching
"""


@pytest.fixture(scope="module")
def client():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_WAIT_POLICY", "PASSIVE")  # Idle threads would spin, on cores that other tests need.
        with mock.patch.object(torch, "get_num_threads", return_value=4):
            started = cluster.local_cluster(2)
        with started, Client(started) as client:
            yield client


@pytest.fixture(autouse=True)
def a_folder_with_a_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", Y)


@functools.cache
def one_call():
    return torchcs.recover(A, Y, **OPTIONS)


def assert_as_one_call(x, status):
    np.testing.assert_allclose(x, one_call().x, atol=1e-8)
    np.testing.assert_array_equal(status, one_call().status)


def test_each_worker_factorises_once_with_its_own_threads_and_device(client):
    assert set(client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()) == {INHERITED_TRIM}
    client.run(exec, SPY, {})
    first, second = client.nthreads()
    client.run(exec, "import dask; dask.config.set({'torchcs.device': 'cpu:0'})", {}, workers=[first])
    lazy = torchcs.recover(A, da.from_array(Y, (16, 5)), **OPTIONS)
    for worker in (first, second, first):
        result = lazy.compute(workers=[worker])
        assert_as_one_call(result.x, result.status)
    for worker, seen in client.run(eval, "__import__('torch').seen", {}).items():
        assert seen["computed"] and len(seen["computed"]) == len(set(seen["computed"]))
        assert (seen["threads"], seen["devices"]) == ({2}, {"cpu:0" if worker == first else "cpu"})


def test_a_local_cluster_listens_on_the_loopback_address_alone(client):
    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    sockets = [socket for process in processes for socket in process.net_connections() if socket.status == "LISTEN"]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_the_command_starts_workers_or_joins_them(client, monkeypatch):
    asked = []
    monkeypatch.setattr(cluster, "local_cluster", lambda count: asked.append(count) or nullcontext(client.cluster))
    assert main([*ARGUMENTS, "--workers", "2", "--out", "x.npz"]) == 0 and asked == [2]
    assert main([*ARGUMENTS, "--scheduler", client.scheduler.address, "--out", "x.zarr"]) == 0
    for found in (np.load("x.npz"), zarr.open_group("x.zarr", mode="r")):
        assert_as_one_call(found["x"][...], found["status"][...])


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs kill -9")
@pytest.mark.parametrize("way", ["command", "array"])
def test_a_worker_that_is_killed_midway_changes_nothing(client, way):
    # Whichever worker first gets to signal 32 dies there.
    dying = f"""
import os
from torchcs.chunked.job import Job
solve = Job.solve
def dying(self, own, index, **options):
    if index[0].start == 32 and os.path.exists({str(Path("fuse").absolute())!r}):
        os.remove({str(Path("fuse").absolute())!r})
        os.kill(os.getpid(), 9)
    return solve(self, own, index, **options)
Job.solve = dying
"""
    Path("fuse").touch()
    client.wait_for_workers(2)
    client.run(exec, dying, {})
    if way == "command":
        assert main([*ARGUMENTS, "--scheduler", client.scheduler.address, "--out", "x.npz"]) == 0
        found = np.load("x.npz")
    else:
        found = vars(torchcs.recover(A, da.from_array(Y, (4, 12)), **OPTIONS).compute())
    assert not Path("fuse").exists()
    assert_as_one_call(found["x"], found["status"])
