"""Reading and writing one array, in the format that the file's suffix names."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.base.checks import check_choice
from torchcs.base.memory import check_memory
from torchcs.files.atomic import atomic_path, check_writable
from torchcs.files.binary import READERS, is_scipy_sparse
from torchcs.files.cells import read_lines
from torchcs.files.decoding import format_of
from torchcs.files.hdf5 import HDF5
from torchcs.files.reading import Columns, Reading, ReadOptions, choose
from torchcs.files.stored import is_zarr, open_stored, read_zarr
from torchcs.files.text import text_readings
from torchcs.files.variables import Pick, Unreadable, parsing
from torchcs.files.workbooks import WORKBOOKS, sheet_lines

Source = str | os.PathLike[str]

CONTAINERS = (".npz", ".mat", ".pt", ".pth")
DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
WITH_VARIABLES = (*CONTAINERS, *HDF5, ".zarr", *WORKBOOKS)
OTHER_SPREADSHEETS = (".xls", ".xlsb", ".ods", ".numbers")


def split_source(source: Source) -> tuple[Path, str | None]:
    """The file and the variable of ``"data.mat:A"``. A colon elsewhere is part of the file's name."""
    whole = Path(source).expanduser()
    file, _, name = os.fspath(source).rpartition(":")
    if Path(file).suffix.lower() in WITH_VARIABLES and not whole.exists():
        return Path(file).expanduser(), name
    return whole, None


def read_array(
    source: Source, *, decimal: str | None = None, labels: bool | None = None, drop: Columns = None
) -> Tensor:
    """Read an array from .npy, .npz, .mat, .h5, .zarr, .pt, .mtx, .xlsx or text, which may be compressed.

    Args:
        source: A file, or ``"file.mat:name"`` for one variable or sheet of a file that holds several.
        decimal: The decimal mark of a text file, ``"."`` or ``","``. Needed only where both would make sense.
        labels: Whether a first row or column of text that counts 0, 1, 2, ..., or a first row such as wavelengths, is
            labels. By default it is if it is unlike the other numbers, with a warning.
        drop: Columns of a table to leave out, by their names in the header or by their numbers from 1.

    Returns:
        A dense or sparse tensor of finite numbers. Text gives a matrix, and whole numbers become float64.
    """
    options = ReadOptions(decimal, labels, drop)
    reading = choose(readings_of(source, options))
    options.check_dropped(reading)
    return reading.values


def readings_of(source: Source, options: ReadOptions) -> list[Reading]:
    """Every way to read ``source``."""
    path, name = split_source(source)
    if path.is_dir() and not is_zarr(path):
        raise IsADirectoryError(f"{path} is a folder, not a file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    suffix, pick = format_of(path), Pick(path, name, options.role)
    if suffix in OTHER_SPREADSHEETS:
        raise ValueError(f"{path} is a spreadsheet in a format that is not read. Save it as .xlsx or CSV.")
    if suffix != path.suffix.lower() and suffix in WITH_VARIABLES:
        raise ValueError(f"{path} is compressed. Unpack it first.")
    reader = read_zarr if path.is_dir() else sheet_lines if suffix in WORKBOOKS else READERS.get(suffix)
    if reader is None:
        return text_readings(str(path), read_lines(path), options)
    with parsing(path):
        stored = open_stored(path, pick) if options.in_parts else None
        if stored is not None and stored.squeeze().ndim > 1 and 0 not in stored.shape:
            dtype = _from_numpy(str(source), stored[(slice(0, 1),) * stored.ndim]).dtype
            return [Reading(str(source), torch.empty(stored.shape, dtype=dtype, device="meta"), stored=stored)]
        contents: Any = reader(path, pick)
    if suffix in WORKBOOKS:
        return text_readings(str(source), contents, options, "\t")
    stacked = isinstance(contents, list)
    values = _stack(str(source), contents) if stacked else _as_tensor(str(source), contents)
    _check_finite(str(source), values, options.allow)
    return [Reading(str(source), values, stacked=stacked)]


def _stack(source: str, arrays: list[Any]) -> Tensor:
    parts = [_as_tensor(f"Element {number} of {source}", array) for number, array in enumerate(arrays, 1)]
    check_memory(16 * sum(part.numel() for part in parts), f"Stacking the arrays in {source}")
    parts = [part.to_dense().squeeze() for part in parts]
    for number, part in enumerate(parts, 1):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"{source} holds a list of arrays whose shapes differ: element 1 has {tuple(parts[0].shape)}, "
                f"and element {number} has {tuple(part.shape)}. Save arrays of one shape, or name one after a colon."
            )
    return torch.stack(parts)


def _as_tensor(source: str, array: Any) -> Tensor:
    if is_scipy_sparse(array):
        try:
            # SciPy trusts the indices of a file, and converting wrong ones would write out of bounds.
            if hasattr(array, "check_format"):
                array.check_format(full_check=True)
            array = array.tocoo()
        except ValueError as error:
            raise ValueError(f"{source} holds a damaged sparse matrix ({error}).") from error
        indices = torch.from_numpy(np.stack(array.coords).astype(np.int64))
        array = torch.sparse_coo_tensor(indices, _from_numpy(source, array.data), array.shape, check_invariants=True)
    tensor = array.detach() if isinstance(array, Tensor) else _from_numpy(source, array)
    if tensor.numel() == 0:
        raise ValueError(f"{source} is empty: its shape is {tuple(tensor.shape)}.")
    if tensor.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        tensor = tensor.float() if tensor.is_floating_point() else tensor.double()
    return tensor if tensor.layout == torch.strided else tensor.to_sparse_coo().coalesce()


def _from_numpy(source: str, array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "biufc":
        raise Unreadable(f"{source} holds values of type {array.dtype}, not numbers.")
    single = array.dtype.kind in "fc" and array.real.dtype.itemsize <= 4
    dtypes = (np.complex128, np.complex64) if array.dtype.kind == "c" else (np.float64, np.float32)
    return torch.from_numpy(np.require(array, dtypes[single], ["C", "W"]))


def _check_finite(source: str, tensor: Tensor, allow: tuple[str, ...]) -> None:
    values = tensor.values() if tensor.is_sparse else torch.atleast_1d(tensor)
    wrong = (values.isnan() & ("missing" not in allow)) | (values.isinf() & ("infinite" not in allow))
    if not wrong.any():
        return
    first = wrong.flatten().byte().argmax()
    index = tensor.indices()[:, first] if tensor.is_sparse else torch.unravel_index(first, values.shape)
    names = ["row", "column"] if len(index) == 2 else ["entry"] if len(index) == 1 else ["index"] * len(index)
    place = ", ".join(f"{name} {int(position) + 1}" for name, position in zip(names, index, strict=True))
    value = values.flatten()[first].item()
    raise ValueError(f"{source}, {place} (counting from 1): the value is {value}{', or missing' * (value != value)}.")


def check_array_path(path: Source, ndim: int = 2, also: tuple[str, ...] = ()) -> Path:
    """``path`` as a ``Path``, if ``write_array`` can write an array of ``ndim`` dimensions there."""
    if Path(path).suffix.lower() in DELIMITERS and ndim > 2:
        raise ValueError(f"{path} cannot hold an array of {ndim} dimensions. Write .npy, .npz, .mat or .pt.")
    suffixes = (".npy", *also, *CONTAINERS, *DELIMITERS)
    if Path(path).suffix.lower() not in suffixes and not Path(path).is_dir():
        raise ValueError(f"Cannot tell in which format to write {path}. End the name in one of {', '.join(suffixes)}.")
    return check_writable(path)


def write_array(path: Source, array: Any, *, name: str = "x", decimal: str = ".") -> None:
    """Write an array with all its digits, in the format of the suffix. The file is whole or untouched.

    Args:
        path: A .npy, .npz, .mat, .pt, .csv, .tsv, .txt or .dat file.
        array: A tensor or a NumPy array. In .mat and text files a vector becomes a column.
        name: The variable's name in a .npz or .mat file.
        decimal: The decimal mark of text. With ``","``, semicolons separate the cells of a .csv file.
    """
    check_choice("decimal", decimal, (".", ","))
    values = array.to_dense().numpy(force=True) if isinstance(array, Tensor) else np.asarray(array)
    write_arrays(path, {name: values}, decimal)


def write_arrays(path: Source, arrays: dict[str, np.ndarray], decimal: str) -> None:
    """`write_array` for named arrays. Only .npz and .mat files get more than the first."""
    values = next(iter(arrays.values()))
    suffix = check_array_path(path, values.ndim).suffix.lower()
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npy":
            np.save(file, values, allow_pickle=False)
        elif suffix == ".npz":
            np.savez(file, allow_pickle=False, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, arrays, oned_as="column")
        elif suffix in CONTAINERS:
            torch.save(torch.from_numpy(np.array(values, order="C")), file)
        else:
            delimiter = ";" if DELIMITERS[suffix] == decimal else DELIMITERS[suffix]
            for row in values if values.ndim == 2 else values.reshape(-1, 1):
                file.write((delimiter.join(map(_spell, row)).replace(".", decimal) + "\n").encode())


def _spell(number: Any) -> str:
    if np.iscomplexobj(number):
        return f"{number.real!s}{'-' if number.imag < 0 else '+'}{abs(number.imag)!s}j"
    return str(number)
