"""NumPy, MATLAB, PyTorch and Matrix Market files. None of these readers runs code from a file.

SciPy and h5py are imported where they are needed, to keep ``import torchcs`` quick. A reader returns an array, or
a list of arrays for a cell array.
"""

import pickle
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcs.base.memory import check_memory
from torchcs.files.decoding import open_bytes
from torchcs.files.hdf5 import HDF5, MATLAB_NUMBERS, read_hdf5
from torchcs.files.variables import Pick, Unreadable, check_size


def is_scipy_sparse(value: Any) -> bool:
    """Whether the value is one of SciPy's sparse matrices or arrays."""
    return hasattr(value, "tocoo")


def _npy_stream(path: Path, stream: Any) -> np.ndarray:
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise Unreadable(f"{path} holds pickled Python objects, which could run code. Save an array of numbers.")
    check_size(path, shape, dtype.itemsize)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _npy(path: Path, pick: Pick) -> Any:
    with open_bytes(path) as stream:
        return _npy_stream(path, stream)


def _npz(path: Path, pick: Pick) -> Any:
    import scipy.sparse

    with zipfile.ZipFile(path) as archive:
        names = [entry.removesuffix(".npy") for entry in archive.namelist() if entry.endswith(".npy")]
        if {"format", "shape", "data"} <= set(names) and _names_a_sparse_format(path, archive, names):
            check_memory(sum(entry.file_size for entry in archive.infolist()), f"The sparse matrix in {path}")
            return scipy.sparse.load_npz(path)
        with archive.open(f"{pick(names)}.npy") as stream:
            return _npy_stream(path, stream)


def _names_a_sparse_format(path: Path, archive: zipfile.ZipFile, names: list[str]) -> bool:
    """A user's own arrays may be called ``format``, ``shape`` and ``data`` too, but SciPy's come with indices."""
    if not {"indptr", "row", "coords", "offsets"} & set(names):
        return False
    with archive.open("format.npy") as stream:
        kind = _npy_stream(path, stream)
    return kind.dtype.kind in "SU" and kind.astype(str).tolist() in ("csr", "csc", "bsr", "coo", "dia")


def _is_array(value: Any) -> bool:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return numeric or isinstance(value, torch.Tensor) or is_scipy_sparse(value)


def _flatten(value: Any, prefix: str = "") -> dict[str, Any]:
    """The arrays in nested dictionaries, lists and cell arrays, under dotted names; and each list of only arrays."""
    if _is_array(value):
        return {prefix: value}
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flatten("F"))
    items = value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list | tuple) else ()
    nested = (_flatten(item, f"{prefix}.{key}" if prefix else str(key)) for key, item in items)
    found = {name: array for arrays in nested for name, array in arrays.items()}
    is_list = isinstance(value, list | tuple) and len(value) > 1 and all(map(_is_array, value))
    return found | {prefix: list(value)} if is_list else found


def _lists(found: dict[str, Any]) -> list[str]:
    return [name for name, value in found.items() if isinstance(value, list)]


def _pt(path: Path, pick: Pick) -> Any:
    check_memory(path.stat().st_size, f"Reading {path}")
    try:
        with torch.sparse.check_sparse_tensor_invariants(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Validating sparse tensor invariants")  # that check is wanted
            arrays = _flatten(torch.load(path, map_location="cpu", weights_only=True))
    except pickle.UnpicklingError as error:
        raise Unreadable(
            f"{path} is damaged, or holds more than tensors and so could run code. Save a tensor or a dict of tensors."
        ) from error
    return arrays[pick([name for name in arrays if _is_array(arrays[name])], _lists(arrays))]


def _mat(path: Path, pick: Pick) -> Any:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return read_hdf5(path, pick)
    with path.open("rb") as stream:
        if stream.read(1) == b"#":
            raise Unreadable(f"{path} is in Octave's text format. Save it with save -v7.")
    # SciPy also lists the bytes behind function handles and objects, as an array __function_workspace__.
    variables = [variable for variable in scipy.io.whosmat(path) if not variable[0].startswith("__")]
    shapes = {name: (shape, kind) for name, shape, kind in variables if kind in MATLAB_NUMBERS}
    fields: dict[str, Any] = {}
    if structs := [name for name, _, kind in variables if kind in ("struct", "cell")]:
        loaded = scipy.io.loadmat(path, variable_names=structs, simplify_cells=True, spmatrix=False)
        fields = _flatten({name: loaded[name] for name in structs})
    name = pick([*shapes, *(name for name in fields if _is_array(fields[name]))], _lists(fields))
    if name in fields:
        return fields[name]
    shape, kind = shapes[name]
    # A sparse logical matrix is listed as logical, so that class says nothing of the size.
    if kind not in ("sparse", "logical"):
        check_size(path, shape, 4 if kind == "single" else 8)
    return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]


def _mtx(path: Path, pick: Pick) -> Any:
    import scipy.io

    if path.suffix not in (".gz", ".bz2") and path.suffix.lower() != ".mtx":  # SciPy unpacks these two.
        raise Unreadable(f"{path} is compressed. Unpack it first.")
    entries = scipy.io.mminfo(path)[2]
    check_memory(16 * entries, f"The matrix in {path}")
    return scipy.io.mmread(path, spmatrix=False)


READERS: dict[str, Callable[[Path, Pick], Any]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _mat,
    **dict.fromkeys(HDF5, read_hdf5),
    ".pt": _pt,
    ".pth": _pt,
    ".mtx": _mtx,
}
