"""Packages that only some features need."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, feature: str) -> Any:
    """The module, or an ``ImportError`` that says what to install for this feature."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{feature} needs the package {module}. Install torchcs with its extra, as in pip install '.[{extra}]', "
            f"or run pip install {module}."
        ) from error
