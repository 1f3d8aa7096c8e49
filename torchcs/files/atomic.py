"""Writing a file so that it is either whole or untouched."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_writable(path: str | os.PathLike[str]) -> Path:
    """``path`` as a ``Path``, if a file can be written there. Call it before long work; it creates nothing."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: it is read-only, or not an ordinary file.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise NotADirectoryError(f"Cannot write {path}: {folder} is not a folder.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {folder} is read-only.")
    return path


def check_figure_path(path: str | os.PathLike[str]) -> Path:
    """``path`` as a ``Path``, if a figure can be written there."""
    if check_writable(path).suffix.lower() not in FIGURES:
        raise ValueError(f"Cannot tell in which format to draw {path}. End the name in one of {', '.join(FIGURES)}.")
    return Path(path).expanduser()


def check_inputs_survive(inputs: Iterable[str | Path], outputs: Iterable[str | Path | None]) -> None:
    """Raise if an output would replace an input or another output."""
    taken = [Path(path).expanduser().resolve() for path in inputs]
    for output in filter(None, outputs):
        path = Path(output).expanduser().resolve()
        if any(_overlap(path, other) for other in taken):
            raise ValueError(f"Writing {output} would replace another file of this command. Choose another name.")
        taken.append(path)


def _overlap(path: Path, other: Path) -> bool:
    """A Zarr array is a folder, and so one may lie in another."""
    inside = other.is_relative_to(path) or (other.suffix.lower() == ".zarr" and path.is_relative_to(other))
    return inside or (path.exists() and other.exists() and path.samefile(other))


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces ``path`` if the block succeeds.

    Missing folders are created. If the block fails, an earlier file at ``path`` stays as it was.
    """
    target = check_writable(path).resolve()
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            sync(temporary)
            replace_file(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def replace_file(written: Path, path: Path) -> None:
    """Rename a file, keeping the permissions of the one that it replaces, and any link to that."""
    if (target := path.resolve()).exists():
        shutil.copymode(target, written)
    written.replace(target)


def sync(path: Path) -> None:
    """Wait until the file is on the disk. Otherwise a power cut could leave its name on an empty file."""
    with path.open("rb+") as written:
        os.fsync(written.fileno())


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a failure to write, such as a full disk, into an ``OSError`` that names the user's file and the cause."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # torch and h5py raise errors of their own, with or without the system's behind them.
        causes: list[BaseException] = [error]
        while (earlier := causes[-1].__context__) is not None:
            causes.append(earlier)
        number = next((cause.errno for cause in causes if isinstance(cause, OSError) and cause.errno), None)
        if isinstance(error, RuntimeError) and number is None:
            raise
        failure: Any = type(error if number is None else OSError(number, ""))
        named = failure(f"Cannot write {path}: {os.strerror(number) if number else error}.")
        named.errno = number
        raise named from error


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8, whatever the system's own encoding. The file is whole or untouched."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
