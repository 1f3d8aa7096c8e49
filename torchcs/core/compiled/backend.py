"""Whether a kernel runs, and how it is compiled."""

import contextlib
import functools
import inspect
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from torchcs.base.checks import check_choice

Backend = Literal["auto", "torch", "numba"]


def check_backend(backend: Any) -> Backend:
    """``backend``, if it is ``"auto"``, ``"torch"`` or ``"numba"``."""
    check_choice("backend", backend, ("auto", "torch", "numba"))
    return backend


def use_kernel(backend: Backend, obstacles: Mapping[str, Any], pays: bool = True) -> bool:
    """Whether a kernel stands in for the tensor code. Every method that has one asks this, and nothing else.

    Args:
        backend: The user's choice. ``"numba"`` raises at an obstacle, where ``"auto"`` leaves the work to the layer.
        obstacles: Clauses such as ``"A is complex"``, each with whether it holds.
        pays: Whether the kernel is likely to be the faster. Only ``"auto"`` heeds it.
    """
    if check_backend(backend) == "torch" or (backend == "auto" and not pays):
        return False
    obstacle = next((clause for clause, holds in obstacles.items() if holds), None) or _numba_obstacle()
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
