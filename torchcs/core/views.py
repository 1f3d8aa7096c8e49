"""Modules that differ from a user's own for the length of one call."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def view(module: Module, **changes: Any) -> Module:
    """A module that shares everything with this one, but for these attributes or tensors.

    Unlike ``copy.copy``, ``torch.compile`` can trace this.
    """
    if isinstance(getattr(type(module), "_modules", None), property):  # torch.export's proxy for a shared module
        module = module.get_base()  # type: ignore[operator]
    attributes = {**module.__dict__, **changes}
    for table in ("_parameters", "_buffers"):
        attributes[table] = {name: value for name, value in attributes[table].items() if name not in changes}
    changed = object.__new__(type(module))
    for name, value in attributes.items():
        if name != "_compiled_call_impl":  # it would call the original
            object.__setattr__(changed, name, value)
    return changed


def with_parts(module: Any, kind: type, change: Callable[[Any], nn.Module]) -> Any:
    """A view of the module in which each part of this kind is changed, or the module itself if none is."""
    if isinstance(module, kind):
        return change(module)
    if module is None or not module._modules:
        return module
    children = {name: with_parts(child, kind, change) for name, child in module._modules.items()}
    if all(child is module._modules[name] for name, child in children.items()):
        return module
    return view(module, _modules=children)


def load_as_part(module: nn.Module, name: str, state: dict[str, Any], prefix: str) -> None:
    """Mend a state from a version in which the part of this name, or its first stage, was the whole module."""
    stored = [key.removeprefix(prefix) for key in state if key.startswith(prefix)]
    if stored and not any(key.startswith(f"{name}.") for key in stored):
        own = module.state_dict(prefix=prefix)
        home = f"{prefix}{name}.first." if f"{prefix}{name}.first.{stored[0]}" in own else f"{prefix}{name}."
        state.update(own | {home + key: state.pop(prefix + key) for key in stored})
