"""Stored networks, and training with Lightning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchcs.training.data import RecoveryData
    from torchcs.training.fit import Run, train, train_pictures
    from torchcs.training.module import RecoveryModule
    from torchcs.training.pictures.data import PictureData

__all__ = ["PictureData", "RecoveryData", "RecoveryModule", "Report", "Run", "evaluate", "train", "train_pictures"]

_HOMES = {
    "PictureData": "training.pictures.data",
    "RecoveryData": "training.data",
    "RecoveryModule": "training.module",
    "Run": "training.fit",
    "train": "training.fit",
    "train_pictures": "training.fit",
    # These make tables and figures, so they live with the others that do. Users look for them beside `train`.
    "Report": "experiments.scores",
    "evaluate": "experiments.networks",
}


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, and loading a stored network does not need it.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchcs.{_HOMES[name]}"), name)
