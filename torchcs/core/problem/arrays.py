"""NumPy arrays, lists, pandas frames and SciPy's matrices, as tensors."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.base.memory import check_memory
from torchcs.base.numerics import moved
from torchcs.core.result import History, Result, map_rows
from torchcs.operators import Operator, as_operator
from torchcs.operators.foreign import is_linear_operator

_READY = frozenset(map(np.dtype, ("f4", "f8", "c8", "c16")))
_NUMERIC = "biufc"


def with_arrays(solve: Callable[..., Result], A: Any, y: Any, x0: Any) -> Result:
    """``solve(A, y, x0)`` on tensors. The result holds NumPy arrays unless A or y was a tensor."""
    tensors = isinstance(A, Tensor) or isinstance(y, Tensor)
    like = next((value for value in (y, A) if isinstance(value, Tensor | Operator)), None)
    A, y = _as_matrix(A, like), as_tensor("y", y, like)
    if not isinstance(y, Tensor):
        raise TypeError(f"y must be a tensor or an array, but got {type(y).__name__}.")
    if not tensors and not any(value.dtype.is_floating_point or value.dtype.is_complex for value in (A, y)):
        y = y.double()  # as NumPy promotes integers
    result = solve(A, y, None if x0 is None else as_tensor("x0", x0, like))
    if tensors:
        return result
    history = result.history and History(*map(_to_numpy, result.history))
    return dataclasses.replace(map_rows(_to_numpy, result), history=history) if history else map_rows(_to_numpy, result)


def _to_numpy(value: Any) -> Any:
    return value.numpy(force=True) if isinstance(value, Tensor) else value


def _as_matrix(A: Any, like: Tensor | Operator | None) -> Any:
    """`as_tensor`, but a matrix that is stored by columns stays so. Converting it can take longer than solving."""
    if type(A) is np.ndarray and A.ndim == 2 and A.flags.f_contiguous and not A.flags.c_contiguous:
        return as_tensor("A", A.T, like).T
    if not (
        hasattr(type(A), "tocsc") and A.ndim == 2 and A.dtype in _READY and (like is None or like.device.type == "cpu")
    ):
        return as_tensor("A", A, like)
    if not (columns := A.tocsc()).has_canonical_format:
        columns = columns.copy()
        columns.sum_duplicates()
    starts, rows, values = (
        torch.from_numpy(np.require(part, None, ["C", "W"])) for part in (columns.indptr, columns.indices, columns.data)
    )
    with warnings.catch_warnings(action="ignore"):  # torch calls its compressed layouts beta
        return torch.sparse_csc_tensor(starts, rows, values, A.shape, check_invariants=True)


def as_tensor(name: str, value: Any, like: Tensor | Operator | None = None) -> Any:
    """The argument of this name as a tensor on the device of ``like``. An operator stays one."""
    if like is None and type(value) is np.ndarray and value.dtype in _READY and value.flags.carray:
        check_memory(3 * value.nbytes, f"{name}, of shape {value.shape},")
        return torch.from_numpy(value)  # the usual case, in which nothing below would have work to do
    if isinstance(value, Tensor | Operator):
        return value
    device = torch.device("cpu") if like is None else like.device
    if is_linear_operator(value):
        return as_operator(value).to(device)
    if hasattr(type(value), "tocoo"):  # SciPy's sparse matrices, without importing SciPy
        entries = value.tocoo()
        indices = torch.from_numpy(np.stack(entries.coords).astype(np.int64))
        values = as_tensor(name, entries.data)
        return torch.sparse_coo_tensor(indices, values, entries.shape, device=device, check_invariants=True)
    array = _as_array(name, value)
    check_memory(3 * array.nbytes, f"{name}, of shape {array.shape},")
    kind, size = array.dtype.kind, array.dtype.itemsize
    dtype = {"f": f"f{min(size, 8)}", "c": f"c{min(size, 16)}"}.get(kind, "i8")  # native, and known to torch
    tensor = moved(torch.from_numpy(np.require(array, dtype, ["C", "W", "A", "E"]).reshape(array.shape)), device)
    if isinstance(value, list | tuple) and like is not None and like.dtype in (torch.float32, torch.complex64):
        return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)  # a list has no precision
    return tensor


def _as_array(name: str, value: Any) -> np.ndarray:
    if hasattr(type(value), "convert_dtypes"):  # pandas
        return _from_pandas(name, value)
    if np.ma.is_masked(value):
        advice = "Pass y.data, with observed=~y.mask." if name == "y" else "Fill them."
        raise ValueError(f"{name} has masked entries. {advice}")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length.") from None
    if array.dtype.kind not in _NUMERIC:
        raise TypeError(f"{name} must hold numbers, but got {type(value).__name__} with dtype {array.dtype}.")
    return array


def _from_pandas(name: str, table: Any) -> np.ndarray:
    """A frame or a series. NumPy would turn mixed or nullable columns into objects. A missing value becomes NaN."""
    columns = []
    for label, column in table.items() if table.ndim == 2 else [(table.name, table)]:
        numbers = column.infer_objects().convert_dtypes() if column.dtype.kind == "O" else column
        if numbers.dtype.kind not in _NUMERIC:
            raise TypeError(
                f"{name} must hold numbers, but its column {label!r} has the dtype {column.dtype}. "
                "Drop it, or encode it, as with pandas.get_dummies."
            )
        dtype = getattr(numbers.dtype, "numpy_dtype", getattr(numbers.dtype, "subtype", numbers.dtype))
        missing = {"dtype": np.result_type(dtype, np.float32), "na_value": np.nan} if numbers.hasnans else {}
        columns.append(numbers.to_numpy(**{"dtype": dtype} | missing))
    return np.stack(columns, -1).reshape(table.shape) if columns else np.empty(table.shape)
