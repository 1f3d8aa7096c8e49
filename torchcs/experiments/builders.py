"""Networks that a user's function builds: ``build(depth, A=None, **options)`` returns a module."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from torchcs.base.checks import check_count
from torchcs.operators import Operator

DEFAULT_DEPTH = 16


def is_import_path(method: str) -> bool:
    """Whether it is ``file.py:name`` or ``module.name``, and not the name of one of our methods."""
    return ":" in method or "." in method


def is_builder(function: Any) -> bool:
    """A builder's first argument is the depth, and a solver's is A."""
    return inspect.isfunction(function) and list(inspect.signature(function).parameters)[:1] == ["depth"]


def build(builder: Callable[..., Any], depth: int, A: Operator, options: Mapping[str, Any], seed: int = 0) -> nn.Module:
    """The module, with starting weights that follow from the seed."""
    parameters = inspect.signature(builder).parameters
    takes_matrix = "A" in parameters or any(part.kind is part.VAR_KEYWORD for part in parameters.values())
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        module = builder(check_count("depth", depth), **({"A": A} if takes_matrix else {}), **options)
    if not isinstance(module, nn.Module):
        name = getattr(builder, "__name__", "The builder")
        raise TypeError(f"{name} must return a module, but returned a {type(module).__name__}.")
    return module
