"""Saving a trained network, and loading it without Lightning and without running code from the file."""

import contextlib
import copy
import os
import textwrap
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcs.algorithms.learned.conv_lista import ConvLISTA
from torchcs.algorithms.learned.matrices import origin_of
from torchcs.api import make_unrolled
from torchcs.base.version import __version__
from torchcs.core.unrolled import Unrolled
from torchcs.files.atomic import atomic_path
from torchcs.operators import FilterBank

__all__ = ["load_network", "save_network"]

FORMAT_VERSION = 2
NETWORK_FILE, RESUME_FILE = "network.pt", "last.ckpt"
KEY = "torchcs"
"""Where a file keeps the network. A Lightning checkpoint has the same entry beside its own."""


class DamagedCheckpoint(ValueError):
    """The file is empty or cut short, so nothing can read it."""


def save_network(network: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a module's weights, and for a network from `make_unrolled` also how to build it again.

    An earlier file is replaced only by a whole one.
    """
    if not isinstance(network, nn.Module):
        raise TypeError(f"network must be a module, but got a {type(network).__name__}.")
    record = pack(network)
    if "method" in record and not rebuilds(record, network):
        raise ValueError(
            "This network's layers were changed after make_unrolled, so its name and options no longer describe it. "
            "Set network.recipe = None to save its weights alone."
        )
    write_record(record, path)


def load_network(
    path: str | os.PathLike[str], *, device: torch.device | str | None = None, into: nn.Module | None = None
) -> Any:
    """A network, ready to call or to train further. No code from the file is run.

    Args:
        path: A file from `save_network`, or ``network.pt`` or a ``.ckpt`` file from training, or the folder of a run.
        device: Where to put it. By default the CPU, wherever it was trained, or where ``into`` is.
        into: A module that takes the weights and is returned. Only a network from `make_unrolled` needs none.
    """
    path = Path(path).expanduser()
    path = path / NETWORK_FILE if path.is_dir() else path
    record = read_record(path)
    if into is not None:
        return _fill(into, record, path).to(device)
    if "method" not in record:
        raise ValueError(
            f"{path} holds the weights of a model that make_unrolled did not build. Give that model as into, "
            "or in a comparison the function that builds it as method."
        )
    try:
        return _build(record).to(device)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not describe a network that torchcs {__version__} can build: {error}") from None


def write_record(record: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save({KEY: record}, file)


def read_record(path: Path) -> dict[str, Any]:
    """What a file tells of its network."""
    contents = read_checkpoint(path)
    # Version 1 left the weights of a model without a name to Lightning.
    weights = contents.get("state_dict", {}).items()
    return {"state": {name.removeprefix("network."): value for name, value in weights}} | contents[KEY]


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The contents of a whole torchcs checkpoint whose version is known."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no checkpoint {path}.")
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise (
                ValueError(f"{path} is not a torchcs checkpoint.")
                if file.tell()
                else DamagedCheckpoint(f"{path} is empty.")
            )
        try:  # torch.load does not look at the checksums
            intact = zipfile.ZipFile(file).testzip() is None
        except Exception:  # a damaged archive fails in many ways
            intact = False
        if not intact:
            raise DamagedCheckpoint(f"{path} is truncated or damaged. Copy it again, or use an earlier checkpoint.")
        file.seek(0)
        try:
            with warnings.catch_warnings(action="ignore"):
                contents = torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception:
            raise ValueError(f"{path} is not a torchcs checkpoint: it is more than tensors and plain values.") from None
    record = contents.get(KEY) if isinstance(contents, dict) else None
    if not (isinstance(record, dict) and isinstance(record.get("version"), int)):
        raise ValueError(f"{path} is a PyTorch file, but not a torchcs checkpoint. Write one with save_network.")
    if record["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has checkpoint format {record['version']}, but torchcs {__version__} reads only up to "
            f"{FORMAT_VERSION}. Upgrade torchcs."
        )
    return contents


def pack(network: nn.Module) -> dict[str, Any]:
    """The weights and, if plain values can say it, what builds the network again."""
    record = {"version": FORMAT_VERSION, "torchcs_version": __version__, "state": dict(network.state_dict())}
    if isinstance(depth := getattr(network, "depth", None), int):
        record["depth"] = depth
    if isinstance(network, Unrolled) and network.recipe is not None:
        (method, options), origin = network.recipe, origin_of(network)
        matrix = None if origin is None else {"shape": list(origin.shape), "complex": origin.is_complex}
        if isinstance(first := network.layers[0], ConvLISTA):
            matrix = {"filters": list(first.filter_shape), "complex": first.is_complex}
        weights = [*network.parameters(), *(origin.buffers() if origin else ())]
        with contextlib.suppress(TypeError):  # an option such as a module or a function
            record |= {
                "method": method,
                "options": {name: _plain(value) for name, value in options.items()},
                "matrix": matrix,
                "double": any(value.dtype == torch.float64 for value in weights),
            }
    return record


def rebuilds(record: dict[str, Any], network: Any) -> bool:
    """Whether the record's name and options give this network."""
    try:
        return _description(_build(record)) == _description(network)
    except (RuntimeError, TypeError, ValueError):  # the weights or the options do not fit
        return False


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.tensor(value.copy())
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Tensor):
        return value if isinstance(value, nn.Parameter) else value.detach()
    if value is None or isinstance(value, bool | int | float | complex | str):
        return value
    if isinstance(value, Iterable) and not isinstance(value, nn.Module | dict):
        return [_plain(item) for item in value]
    raise TypeError(type(value).__name__)


def _fill(module: nn.Module, record: dict[str, Any], path: Path) -> nn.Module:
    if not isinstance(module, nn.Module):
        raise TypeError(f"into must be a module, but got a {type(module).__name__}.")
    before = copy.deepcopy(module.state_dict())
    try:
        module.load_state_dict(record["state"])
    except RuntimeError as error:
        module.load_state_dict(before)  # torch has copied whatever did fit
        cause = textwrap.shorten(str(error).partition("\n")[2], 300)
        raise ValueError(f"The weights in {path} do not fit this {type(module).__name__}. {cause}") from None
    return module


def _description(network: Unrolled) -> list[Any]:
    """What a state_dict leaves out: the class of every part, and its plain attributes."""
    return [
        (type(part), name, value)
        for part in network.layers.modules()
        for name, value in [("", None), *vars(part).items()]
        if name != "training" and not name.startswith("_") and isinstance(value, int | float | str | None)
    ]


def _build(record: dict[str, Any]) -> Unrolled:
    stand_in: Any = None
    if matrix := record["matrix"]:  # only its shape counts, as the saved weights replace all that comes from it
        dtype, filters = torch.complex64 if matrix["complex"] else torch.float32, matrix.get("filters")
        stand_in = (
            FilterBank(torch.ones(filters, dtype=dtype), filters[1:])
            if filters
            else torch.eye(*matrix["shape"], dtype=dtype)
        )
    network = make_unrolled(record["method"], record["depth"], stand_in, **record["options"])
    if record["double"]:
        network.double()
    network.load_state_dict(record["state"])
    return network
