"""HDF5 files. netCDF 4 and NeXus are such, and so is MATLAB's version 7.3, with the dimensions reversed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchcs.base.memory import check_memory
from torchcs.files.packing import unpacked
from torchcs.files.variables import Pick, Unreadable, check_size

HDF5 = (".h5", ".hdf5", ".nc", ".nxs")
COMPLEX = ("real", "imag")  # the fields of MATLAB's complex numbers
MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_hdf5(path: Path, pick: Pick) -> Any:
    """The array that ``pick`` chooses, or a list of arrays for a cell array."""
    import h5py

    with h5py.File(path, "r") as file:
        name, item = find_item(path, file, pick)
        if _kind(item) != "cell":
            return _array(path, item)
        items = [file[reference] for reference in read_values(path, item).flat]
        if any(_kind(item, "") not in MATLAB_NUMBERS for item in items):
            raise Unreadable(f"{path}: the cell array {name} holds more than arrays of numbers.")
        check_memory(sum(getattr(item, "nbytes", 0) for item in items), f"The cell array {name} in {path}")
        return [_array(path, item) for item in items]


def find_item(path: Path, file: Any, pick: Pick) -> tuple[str, Any]:
    """The path within the file of what ``pick`` chooses, and its dataset or group."""
    found = {link.replace("/", "."): (link, item) for link, item in _variables(path, file, "", pick, {file})}
    if pick.name is None:  # An array that has several names is still one array.
        names = {found[name][1]: name for name in sorted(found, key=pick.likeness)}
        found = {name: entry for name, entry in found.items() if name in names.values()}
    cells = [name for name, (_, item) in found.items() if not isinstance(item, str) and _kind(item) == "cell"]
    # A broken link is a candidate only if it is asked for, or if there is nothing else.
    arrays = [name for name, (_, item) in found.items() if not isinstance(item, str) or pick.likeness(name)]
    link, item = found[pick([name for name in arrays or found if name not in cells], cells)]
    if isinstance(item, str):
        raise Unreadable(f"{path}: {link} {item}")
    return link, item


def _variables(path: Path, group: Any, prefix: str, pick: Pick, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Each array's path and item, also behind links. A link that cannot be followed has the reason as its item."""
    import h5py

    for key in group:
        name, link = prefix + key, group.get(key, getlink=True)
        try:
            item = group[key]
        except (KeyError, OSError, RuntimeError):
            target = ":".join(getattr(link, part) for part in ("filename", "path") if hasattr(link, part))
            yield name, f"is a link to {target}, which cannot be opened."
            continue
        # A stranger's file must not pull in any other file of the user's.
        if item.file != group.file and not _lies_beside(Path(item.file.filename), path):
            yield name, f"is a link to {item.file.filename}, outside this file's folder. Name that file itself."
        elif name.startswith("#") or item.attrs.get("MATLAB_empty"):
            continue
        elif "MATLAB_sparse" in item.attrs or _kind(item) == "cell":
            yield name, item
        elif isinstance(item, h5py.Dataset):
            if (item.dtype.kind in "biufc" or item.dtype.names == COMPLEX) and _kind(item) in MATLAB_NUMBERS:
                yield name, item
        # Links may form a cycle, so a group is entered again only on the way to the name that is asked for.
        elif isinstance(item, h5py.Group) and (item not in seen or pick.leads_through(name)):
            seen.add(item)
            yield from _variables(path, item, f"{name}/", pick, seen)


def _lies_beside(other: Path, path: Path) -> bool:
    return any(other.resolve().is_relative_to(folder) for folder in (path.parent.resolve(), path.resolve().parent))


def _kind(item: Any, default: str = "double") -> str:
    kind = item.attrs.get("MATLAB_class", default)
    return kind.decode() if isinstance(kind, bytes) else kind


def is_reversed(path: Path, dataset: Any) -> bool:
    """Whether MATLAB wrote it, and so its dimensions stand in reverse."""
    return path.suffix.lower() == ".mat" or "MATLAB_class" in dataset.attrs


def _array(path: Path, item: Any) -> Any:
    import scipy.sparse

    if item.attrs.get("MATLAB_empty"):  # Its values are its shape.
        return np.empty(0)
    if "MATLAB_sparse" not in item.attrs:
        values = read_values(path, item)
        return values.T if is_reversed(path, item) else values
    starts = read_values(path, item["jc"]).astype(np.int64)
    shape = (int(item.attrs["MATLAB_sparse"]), len(starts) - 1)
    if "data" not in item:
        return scipy.sparse.csc_array(shape)
    rows = read_values(path, item["ir"]).astype(np.int64)
    return scipy.sparse.csc_array((read_values(path, item["data"]), rows, starts), shape=shape)


def read_values(path: Path, dataset: Any, index: tuple[slice, ...] = ()) -> np.ndarray:
    """The numbers that a dataset stands for, or a part of them."""
    if dataset.external or dataset.is_virtual:
        raise Unreadable(f"{path} keeps {dataset.name} in other files, which are not opened. Save the array itself.")
    if not index:
        check_size(path, dataset.shape[::-1], dataset.dtype.itemsize)
    values = np.asarray(dataset[index])
    if values.dtype.names == COMPLEX:
        return values["real"] + 1j * values["imag"]
    return unpacked(f"{path}:{dataset.name}", values, dataset.attrs)
