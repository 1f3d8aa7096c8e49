import contextlib
import gc
import os

import pytest
import torch
from hypothesis import settings

from torchcs.core.solver import CAN_COMPILE

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Test problems are small, and the workers of pytest-xdist already fill the cores.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000, 20, 20)  # compilers make many small objects, and each collection walks all of torch


@pytest.fixture
def full_disk():
    """Within ``with full_disk(size)``, no file of this process can be written beyond that size."""
    resource = pytest.importorskip("resource")

    @contextlib.contextmanager
    def limited(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


def pytest_collection_modifyitems(items):
    """The stand-in device cannot be removed from a process, so the tests that add it come last.

    Those of torch's compiler come first, which keeps one worker busy while the other compiles the kernels for both.
    """
    items.sort(key=lambda item: (item.path.name == "test_standin.py", not item.get_closest_marker("compiles")))


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    if item.get_closest_marker("compiles") and not CAN_COMPILE:
        pytest.skip("needs a later torch")
