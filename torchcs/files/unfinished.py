"""The folder in which a result grows, and from which the same command resumes it."""

import contextlib
import json
import shutil
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchcs.files.atomic import atomic_path, write_text, writing

Record = dict[str, np.ndarray]


class Unfinished:
    """``OUT.unfinished``, which holds the settings of a run, its arrays, and a record for each finished chunk."""

    def __init__(self, out: Path) -> None:
        self.out, target = out, out.resolve()
        self.folder = target.with_name(f"{target.name}.unfinished")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out. Afterwards the folder stays only if the block failed and a chunk is finished."""
        from filelock import FileLock, Timeout

        lock = FileLock(self.folder / "lock")  # The system releases it however the process ends.
        try:
            with writing(self.out):
                self.folder.mkdir(parents=True, exist_ok=True)
                acquired = False
                with contextlib.suppress(Timeout):
                    acquired = bool(lock.acquire(blocking=False))
        except OSError:
            with contextlib.suppress(OSError):
                self.folder.rmdir()
            raise
        if not acquired:
            raise FileExistsError(f"Another process is writing {self.out}. Wait for it, or choose another name.")
        try:
            yield
            self.clear()
        finally:
            is_worthless = not any(self.folder.glob("[0-9]*.npz"))
            if is_worthless:
                self.clear()
            lock.release()
            with contextlib.suppress(OSError):
                if is_worthless:
                    (self.folder / "lock").unlink(missing_ok=True)
                    self.folder.rmdir()

    def clear(self) -> None:
        """Forget all that was done. The settings go first, as without them nothing else counts."""
        (self.folder / "settings.json").unlink(missing_ok=True)
        for entry in self.folder.iterdir():
            if entry.is_dir():
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.name != "lock":
                entry.unlink(missing_ok=True)

    def settings(self) -> dict[str, Any]:
        """Those of the earlier run, if it finished a chunk."""
        try:
            found = json.loads((self.folder / "settings.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return {}
        return found if any(self.folder.glob("[0-9]*.npz")) else {}

    def begin(self, settings: Mapping[str, Any]) -> Path:
        """Start a run, or check that it is the earlier one. Return a folder for its arrays."""
        text, earlier = json.dumps(settings, sort_keys=True), self.settings()
        if not earlier:
            self.clear()
            with writing(self.out):
                write_text(self.folder / "settings.json", text)
        elif changed := [name for name in earlier | dict(settings) if earlier.get(name) != json.loads(text).get(name)]:
            raise ValueError(
                f"{self.folder} holds an unfinished run with other inputs or options: {', '.join(changed)}. "
                "Repeat that run's command to finish it, or add --fresh to discard it."
            )
        # Workers may outlive a run that was killed, and must not write into another's arrays.
        return self.folder / f"arrays-{zlib.crc32(text.encode()):08x}"

    def records(self) -> dict[int, Record]:
        """What each finished chunk reported. One whose record is damaged is solved again."""
        records = {}
        for path in self.folder.glob("[0-9]*.npz"):
            with contextlib.suppress(Exception), path.open("rb") as file:  # A damaged archive fails in many ways.
                records[int(path.stem)] = dict(np.load(file, allow_pickle=False))
        return records

    def forget_records(self) -> None:
        for path in self.folder.glob("[0-9]*.npz"):
            path.unlink()

    def record(self, number: int, record: Record) -> None:
        """Mark a chunk as finished. Call it once its arrays are on the disk."""
        with writing(self.out), atomic_path(self.folder / f"{number}.npz") as temporary:
            np.savez(temporary, allow_pickle=False, **record)
