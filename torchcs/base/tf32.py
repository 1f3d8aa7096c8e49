"""Suspending torch's reduced float32 precision, a setting that all threads share.

Torch has two interfaces to it, and the older one raises while they disagree. So both are changed together.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator

import torch

# What the fp32_precision attributes of torch.backends call. Not every level has an attribute.
_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter

_lock, _users = threading.Lock(), 0
_undo = contextlib.ExitStack()


@contextlib.contextmanager
def suspended(backend: str) -> Iterator[None]:
    """Full precision for the products and convolutions of ``cuda`` or ``mkldnn``, until the last thread has left."""
    global _users
    try:
        with _lock:
            _users += 1
            if _is_reduced(backend, "matmul"):
                levels = [("cuda", "matmul"), ("mkldnn", "matmul")]
                _suspend(levels, _suspend_older_matmul)
            if _is_reduced(backend, "conv"):
                _suspend([(backend, "conv"), (backend, "rnn")], _suspend_older_cudnn if backend == "cuda" else None)
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _undo.close()


def _is_reduced(backend: str, operation: str) -> bool:
    return _get(backend, operation) not in ("ieee", "none")


def _suspend(levels: list[tuple[str, str]], older: Callable[[], None] | None) -> None:
    for level in levels:
        _undo.callback(_set, *level, _own_setting(*level))
        _set(*level, "ieee")
    if older is not None:
        older()
        for level in levels:
            _set(*level, "ieee")


def _own_setting(backend: str, operation: str) -> str:
    """Torch reports what an operation inherits, and writing that back would cut the inheritance."""
    with contextlib.ExitStack() as parents:
        for parent in ("generic", backend):
            parents.callback(_set, parent, "all", _get(parent, "all"))
            _set(parent, "all", "none")
        return _get(backend, operation)


def _suspend_older_matmul() -> None:
    _undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _suspend_older_cudnn() -> None:
    try:
        allowed = torch._C._get_cudnn_allow_tf32()
    except RuntimeError:  # it disagrees with the full precision that has just been set
        allowed = True
    _undo.callback(torch._C._set_cudnn_allow_tf32, allowed)
    torch._C._set_cudnn_allow_tf32(False)
