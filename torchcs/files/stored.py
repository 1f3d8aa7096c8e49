"""Arrays that stay in their files and are read in parts: .npy, HDF5 and Zarr."""

import base64
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchcs.base.extras import import_extra
from torchcs.files.hdf5 import HDF5, find_item, is_reversed, read_values
from torchcs.files.packing import unpacked
from torchcs.files.variables import Pick, Unreadable, check_size, parsing


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """A view of an array in a file. Slicing it reads. It holds nothing open, so it can be sent to a worker.

    Attributes:
        source: The file, as messages name it.
        path: Its absolute path.
        name: The array's path within the file.
        stored_shape: The array's shape in the file.
        stored_chunks: The shape of the parts that the file compresses.
        axes: The file's dimension behind each of the view's. Any others have size 1.
    """

    source: str
    path: Path
    name: str
    stored_shape: tuple[int, ...]
    stored_chunks: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[axis] for axis in self.axes)

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self.stored_chunks[axis] for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    def transpose(self, order: Sequence[int]) -> "StoredArray":
        return dataclasses.replace(self, axes=tuple(self.axes[axis] for axis in order))

    def squeeze(self) -> "StoredArray":
        return self.transpose([axis for axis, size in enumerate(self.shape) if size != 1])

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        parts = dict(zip(self.axes, index, strict=False))
        stored = tuple(parts.get(axis, slice(None)) for axis in range(len(self.stored_shape)))
        if not self.path.exists():
            raise FileNotFoundError(f"There is no file {self.path}. Every worker must see it under that path.")
        with parsing(Path(self.source)):
            values = _read(self.path, self.name, stored)
        others = [axis for axis in range(values.ndim) if axis not in self.axes]
        return values.transpose(*others, *self.axes)[(0,) * len(others)]


def open_stored(path: Path, pick: Pick) -> StoredArray | None:
    """The array that ``pick`` chooses, or None if it cannot be read in parts."""
    suffix, name, reverse = path.suffix.lower(), "", False
    if is_zarr(path):
        name, array = _find_in_zarr(path, pick)
        shape, chunks = array.shape, array.chunks
    elif suffix == ".npy":
        try:
            shape, chunks = np.load(path, mmap_mode="r", allow_pickle=False).shape, None
        except (ValueError, AttributeError):  # The ordinary reader says what is wrong.
            return None
    elif suffix in (*HDF5, ".mat"):
        import h5py

        if not h5py.is_hdf5(path):
            return None
        with h5py.File(path, "r") as file:
            name, item = find_item(path, file, pick)
            if not isinstance(item, h5py.Dataset) or item.dtype.hasobject:
                return None
            shape, chunks, reverse = item.shape, item.chunks, is_reversed(path, item)
    else:
        return None
    axes = tuple(range(len(shape)))[:: -1 if reverse else 1]
    return StoredArray(str(path), path.absolute(), name, shape, chunks or (1,) * len(shape), axes)


def is_zarr(path: Path) -> bool:
    """Whether the path is a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")) if path.is_dir() else False


def read_zarr(path: Path, pick: Pick) -> np.ndarray:
    """The whole array that ``pick`` chooses."""
    name, array = _find_in_zarr(path, pick)
    check_size(path, array.shape, array.dtype.itemsize)
    return _read(path, name, ())


def _read(path: Path, name: str, index: tuple[slice, ...]) -> np.ndarray:
    if path.is_dir():
        array = _open_zarr(path / name)
        return unpacked(str(path / name), np.asarray(array[index]), _zarr_attributes(array))
    if path.suffix.lower() == ".npy":
        # The map ends with this call, so its pages do not pile up in the process.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index], order="C")
    import h5py

    with h5py.File(path, "r") as file:
        return read_values(path, file[name], index)


def _open_zarr(path: Path) -> Any:
    # Given a Path, Zarr takes no name for an address on the network.
    return import_extra("zarr", "dask", f"Reading {path}").open(path.absolute(), mode="r")


def _find_in_zarr(path: Path, pick: Pick) -> tuple[str, Any]:
    root = _open_zarr(path)
    members = root.members(max_depth=None) if hasattr(root, "members") else [("", root)]
    arrays = {
        name.replace("/", "."): (name, item)
        for name, item in sorted(members, key=lambda member: member[0])
        if hasattr(item, "dtype") and item.dtype.kind in "biufc"
    }
    name = next(iter(arrays[pick(arrays)]))
    array = _open_zarr(path / name)  # by its own metadata, which the reading uses, and not by the group's copy
    if any("pickle" in repr(codec).lower() for codec in (*array.filters, *array.compressors, array.serializer)):
        raise Unreadable(f"{path} holds pickled Python objects, which could run code. Save an array of numbers.")
    return name, array


def _zarr_attributes(array: Any) -> dict[str, Any]:
    """With the fill value as xarray means it: the array's own in format 2, and a float's bytes in format 3."""
    attributes = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        attributes.setdefault("_FillValue", array.fill_value)
    if isinstance(mark := attributes.get("_FillValue"), str) and mark.endswith("="):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(mark), "<f8")
    return attributes
