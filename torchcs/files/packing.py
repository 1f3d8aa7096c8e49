"""Values that are packed as the CF conventions say, as netCDF, xarray and satellites' products store them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchcs.files.variables import Unreadable

_MARKS = ("_FillValue", "missing_value")
_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned", *_MARKS)


def unpacked(source: str, stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """``stored·scale_factor + add_offset``, with NaN where a value is marked as missing."""
    given = {name: np.ravel(attributes[name]) for name in _ATTRIBUTES if name in attributes}
    if not given or stored.dtype.kind not in "iuf":
        return stored
    unsigned = stored.dtype.kind == "i" and given.pop("_Unsigned", np.array([""])).astype(str)[0].lower() == "true"
    given.pop("_Unsigned", None)
    for name, value in given.items():
        try:
            given[name] = value if value.dtype.kind in "iuf" else value.astype(float)
        except (TypeError, ValueError):
            raise Unreadable(f"{source}: its attribute {name} must be a number, but is {value.tolist()}.") from None
        if name not in _MARKS and value.size != 1:
            raise Unreadable(f"{source}: its attribute {name} has {value.size} values, not one. Unpack the array.")
    values = stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored
    missing = np.zeros(stored.shape, bool)
    for mark in (mark for name in _MARKS for mark in given.get(name, ())):
        # A mark in double precision stands for the nearest value in single.
        with np.errstate(over="ignore"):
            missing |= (stored == (stored.dtype.type(mark) if stored.dtype.kind == "f" else mark)) | (values == mark)
    values = values.astype(np.float32 if stored.dtype.kind == "f" and stored.itemsize <= 4 else np.float64)
    values *= given.get("scale_factor", [1])[0]
    values += given.get("add_offset", [0])[0]
    values[missing] = np.nan
    return values
