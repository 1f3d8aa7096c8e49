"""The arrays of a result, written chunk by chunk, in any order and by any process."""

import contextlib
import dataclasses
import json
import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchcs.base.extras import import_extra
from torchcs.base.memory import check_memory
from torchcs.base.version import __version__
from torchcs.chunked.splitting import Index
from torchcs.core.result import Status
from torchcs.files.arrays import check_array_path, write_arrays
from torchcs.files.atomic import check_writable, replace_file, sync, write_text, writing

CHUNKED = (".npy", ".h5", ".hdf5", ".zarr")
WITH_VERDICT = (".h5", ".hdf5", ".zarr", ".npz", ".mat")

_LARGEST_IN_MAT = 2**31  # bytes of one variable
_STATUS_NAMES: dict[str, Any] = {
    "flag_values": [*map(int, Status)],
    "flag_meanings": " ".join(kind.name.lower() for kind in Status),
}


def check_result_path(path: str | Path, shape: tuple[int, ...] = (), itemsize: int = 0) -> Path:
    """``path`` as a ``Path``, if a result whose x has this shape can be written there."""
    path = Path(path).expanduser()
    suffix, size = path.suffix.lower(), math.prod(shape) * itemsize
    if suffix == ".zarr":
        import_extra("zarr", "dask", f"Writing {path}")
        if path.exists() and not _is_replaceable(path):
            raise FileExistsError(f"{path} exists, and is not a result of torchcs. Remove it, or choose another name.")
        check_writable(path / "zarr.json")
        return path
    if suffix in CHUNKED:
        return check_writable(path)
    advice = "Write .npy, .h5 or .zarr, which are written in chunks."
    check_memory(2 * size, f"Writing {path}", advice)
    if suffix == ".mat" and size >= _LARGEST_IN_MAT:
        raise ValueError(f"{path} cannot hold an x of {size / 1e9:.1f} GB. {advice}")
    return check_array_path(path, len(shape), also=CHUNKED[1:])


def _is_replaceable(folder: Path) -> bool:
    """Whether it is empty or an earlier result, to which the user has added nothing."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        names = {entry.name for entry in folder.iterdir() if not entry.name.startswith(".")}
        if not any(folder.iterdir()):
            return True
        return names <= {"zarr.json", *json.loads((folder / "zarr.json").read_bytes())["attributes"]["torchcs_arrays"]}
    return False


@dataclasses.dataclass(frozen=True)
class ResultWriter:
    """Fills a result's arrays in a folder of its own, and at last moves them to the user's file.

    The arrays of every format but Zarr are plain runs of bytes at known offsets. Writing a chunk changes nothing else,
    so a process that is killed cannot damage what the others wrote.

    Attributes:
        target: The user's file.
        folder: An absolute path on the same file system.
        batch: The shape of the batch.
        chunk: The shape of its chunks.
        columns: Put the dimension of one signal's values first.
    """

    target: Path
    folder: Path
    batch: tuple[int, ...]
    chunk: tuple[int, ...]
    columns: bool

    @property
    def suffix(self) -> str:
        return self.target.suffix.lower()

    @property
    def is_created(self) -> bool:
        """Whether the arrays are there, and have not been moved to the user's file."""
        listed = (self.folder / "arrays.json").exists()
        return listed and all((self.folder / entry["file"]).exists() for entry in self.layout().values())

    def layout(self) -> dict[str, dict[str, Any]]:
        """Each array's ``shape`` and ``dtype``, and its ``file`` and ``offset`` in the folder."""
        if not self.folder.exists():
            raise FileNotFoundError(f"There is no folder {self.folder}. Every worker must see it under that path.")
        return json.loads((self.folder / "arrays.json").read_bytes())

    def create(self, example: Mapping[str, np.ndarray]) -> None:
        """Make room for arrays like those of one chunk."""
        layout: dict[str, dict[str, Any]] = {}
        for name in example if self.suffix in WITH_VERDICT else ["x"]:
            values, row = self._encoded(example[name]), example[name].shape[len(self.batch) :]
            layout[name] = {"shape": self._arranged(self.batch, row), "dtype": values.dtype.str, "row": row}
        with writing(self.target):
            shutil.rmtree(self.folder, ignore_errors=True)
            self.folder.mkdir()
            {".zarr": self._create_zarr, ".h5": self._create_hdf5, ".hdf5": self._create_hdf5}.get(
                self.suffix, self._create_npy
            )(layout)
            write_text(self.folder / "arrays.json", json.dumps(layout))

    def write(self, index: Index, arrays: Mapping[str, np.ndarray]) -> None:
        """Write one chunk, and wait until it is on the disk."""
        layout = self.layout()
        with writing(self.target):
            for name, entry in layout.items():
                row = entry["row"]
                place = self._arranged(index, [slice(0, size) for size in row])
                values = self._encoded(arrays[name]).astype(entry["dtype"], copy=False)
                values = np.moveaxis(values, -1, 0) if self.columns and row else values
                values = values.reshape([part.stop - part.start for part in place])
                (_write_zarr if self.suffix == ".zarr" else _write_bytes)(
                    self.folder / entry["file"], entry, place, values
                )
            for file in {entry["file"] for entry in layout.values() if "offset" in entry}:
                sync(self.folder / file)

    def finish(self, decimal: str) -> None:
        """Give the whole result its name."""
        layout = self.layout()
        if self.suffix not in CHUNKED:
            arrays = {name: np.load(self.folder / entry["file"], mmap_mode="r") for name, entry in layout.items()}
            write_arrays(self.target, arrays, decimal)
            return
        with writing(self.target):
            if self.suffix != ".zarr":
                replace_file(self.folder / layout["x"]["file"], self.target)
                return
            for left_over in self.folder.rglob("*.partial"):  # of a process that was killed
                left_over.unlink()
            if (target := check_result_path(self.target).resolve()).exists():
                target.rename(self.folder / "replaced")
            (self.folder / "result").rename(target)

    def _arranged(self, batch: Any, row: Any) -> tuple[Any, ...]:
        """What belongs to the batch's dimensions and to a signal's, in the file's order. One signal has no batch."""
        batch = () if self.batch == (1,) else batch
        return (*row, *batch) if self.columns else (*batch, *row)

    def _encoded(self, values: np.ndarray) -> np.ndarray:
        in_bytes = values.dtype.kind == "U" and self.suffix in (".h5", ".hdf5")  # Its text is names of methods.
        return values.astype(f"S{values.itemsize // 4}") if in_bytes else values

    def _create_npy(self, layout: dict[str, dict[str, Any]]) -> None:
        for name, entry in layout.items():
            with (self.folder / f"{name}.npy").open("wb") as file:
                header = {"descr": entry["dtype"], "fortran_order": False, "shape": entry["shape"]}
                np.lib.format.write_array_header_1_0(file, header)
                entry.update(file=f"{name}.npy", offset=file.tell())
                file.truncate(file.tell() + math.prod(entry["shape"]) * np.dtype(entry["dtype"]).itemsize)

    def _create_hdf5(self, layout: dict[str, dict[str, Any]]) -> None:
        import h5py

        # Through a Python file, a full disk is an ordinary error.
        with (self.folder / "result").open("w+b") as stream, h5py.File(stream, "w") as file:
            for name, entry in layout.items():
                at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = file.create_dataset(name, entry["shape"], entry["dtype"], dcpl=at_once, fill_time="never")
                if not dataset.shape:  # h5py ignores dcpl for a single value.
                    dataset[()] = np.zeros((), dataset.dtype)
                entry.update(file="result", offset=dataset.id.get_offset())
            file["status"].attrs.update(_STATUS_NAMES)

    def _create_zarr(self, layout: dict[str, dict[str, Any]]) -> None:
        import zarr
        from zarr.codecs import BloscCodec

        about = {"torchcs_version": __version__, "torchcs_arrays": list(layout)}
        group = zarr.create_group(self.folder / "result", zarr_format=3, attributes=about)
        for name, entry in layout.items():
            axis = "coefficient" if entry["row"] == layout["x"]["row"] else f"{name}_entry"
            group.create_array(
                name,
                shape=entry["shape"],
                dtype=str if np.dtype(entry["dtype"]).kind == "U" else entry["dtype"],
                chunks=self._arranged(self.chunk, entry["row"]),
                dimension_names=self._arranged(
                    [f"dim_{i}" for i in range(len(self.batch))], [axis] * len(entry["row"])
                ),
                compressors=BloscCodec(cname="lz4", shuffle="noshuffle"),  # Zstandard slows a fast method.
                attributes=_STATUS_NAMES if name == "status" else None,
            )
            entry.update(file=f"result/{name}")


def _write_bytes(path: Path, entry: Mapping[str, Any], place: Index, values: np.ndarray) -> None:
    """With ordinary writes, as a full disk would kill a process that wrote through a memory map."""
    shape = entry["shape"]
    # The last dimension that the chunk does not fill, and all those after it, make one run of bytes.
    split = max((axis for axis, size in enumerate(shape) if values.shape[axis] != size), default=0)
    strides = [math.prod(shape[axis + 1 :]) * values.itemsize for axis in range(len(shape))]
    corner = entry["offset"] + sum(part.start * stride for part, stride in zip(place, strides, strict=True))
    with path.open("rb+") as file:
        for run in np.ndindex(values.shape[:split]):
            file.seek(corner + sum(step * stride for step, stride in zip(run, strides, strict=False)))
            file.write(np.ascontiguousarray(values[(*run, ...)]).view(np.uint8).data)


def _write_zarr(path: Path, entry: Mapping[str, Any], place: Index, values: np.ndarray) -> None:
    import zarr

    # Zarr's search for chunks that are all zero takes as long as writing them.
    array = zarr.open_array(path, mode="r+").with_config({"write_empty_chunks": True})
    array[place] = values
    number = tuple(part.start // size for part, size in zip(place, array.chunks, strict=True))
    sync(path / array.metadata.encode_chunk_key(number))
