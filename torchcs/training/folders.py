"""The folder of a run. One process uses it at a time, and replaces only the files that an earlier run wrote there."""

import contextlib
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from torchcs.files import check_writable, write_text
from torchcs.training.checkpoints import KEY, NETWORK_FILE, RESUME_FILE, DamagedCheckpoint, read_checkpoint

LOG_FILE, MATRIX_FILE = "metrics.csv", "matrix.npy"
SETTINGS = "torchcs_settings"
"""Where a checkpoint keeps what tells its run from another."""

_LOCK_FILE = ".torchcs.lock"
_FILES_OF_VERSION_1 = (NETWORK_FILE, LOG_FILE, "comparison.csv", "layers.png", "parameters.png")


@contextlib.contextmanager
def locked(folder: Path | None) -> Iterator[None]:
    """Keep other runs out of the folder. The system lifts the lock of a process that was killed."""
    if folder is None:
        yield
        return
    path = check_writable(folder / _LOCK_FILE)
    made, lock = [parent for parent in path.parents if not parent.exists()], FileLock(path)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise FileExistsError(f"{folder} is in use by another run. Wait for it, or give another folder.") from None
    except (NotImplementedError, OSError):  # some network file systems have no locks
        pass
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # before the release, so that nobody can lock a file that is about to go
            path.unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for parent in made:  # a run that wrote nothing leaves nothing
                parent.rmdir()


def earlier_files(folder: Path, fresh: bool) -> list[str]:
    """The files of the run in the folder, with its checkpoint last. Only ``fresh`` counts a network on its own."""
    names: list[str] = []
    for name in (NETWORK_FILE, RESUME_FILE) if fresh else (RESUME_FILE,):
        try:
            contents = read_checkpoint(folder / name)
        except DamagedCheckpoint:
            names += [name]
        except (FileNotFoundError, ValueError):
            pass
        else:
            version_1 = [*_FILES_OF_VERSION_1, *[MATRIX_FILE] * ("rows" in contents.get("state_dict", {}))]
            names += [*contents[KEY].get("files", version_1 if SETTINGS in contents else []), name]
    # The names come from a file, so they must not lead out of the folder.
    return sorted({name for name in names if Path(name).name == name}, key=lambda name: name == RESUME_FILE)


def refuse_to_replace(folder: Path, names: Iterable[str], own: Iterable[str] = ()) -> None:
    """Raise if one of these files exists, and is not among the run's own."""
    if taken := [name for name in names if name not in own and check_writable(folder / name).exists()]:
        raise FileExistsError(
            f"{folder} holds {' and '.join(taken)}, which this run did not write and would replace. "
            "Give another folder as out, or move what is in the way."
        )


def write_config(path: Path, settings: str) -> bool:
    """Write a config, unless there is one that a user wrote or edited. Its first line tells them apart."""
    if path.exists():
        first, _, rest = path.read_text(encoding="utf-8", errors="replace").partition("\n")
        if first != _signature(rest):
            return False
    write_text(path, f"{_signature(settings)}\n{settings}")
    return True


def _signature(settings: str) -> str:
    return f"# Written by torchcs train, which replaces it unless it is edited ({zlib.crc32(settings.encode()):08x})."
