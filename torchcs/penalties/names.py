"""Penalties by name, so that a config file or a command line can choose one."""

from typing import Any

from torch import nn

from torchcs.base.checks import unknown_name
from torchcs.penalties import L0, L1, MCP, SCAD, SL0, Lq

# Each name's class, and the option that sets its shape.
_PENALTIES: dict[str, tuple[Any, str | None]] = {
    "l0": (L0, None),
    "hard": (L0, None),
    "l1": (L1, None),
    "soft": (L1, None),
    "lq": (Lq, "q"),
    "mcp": (MCP, "gamma"),
    "scad": (SCAD, "a"),
    "sl0": (SL0, None),
}


def choose_penalty(
    penalty: str | nn.Module, terms: dict[str, Any], defaults: dict[str, float], **shapes: float | None
) -> nn.Module:
    """The named penalty, or the user's own module. An option that would have no effect is an error.

    Args:
        penalty: A name or a module.
        terms: What every penalty takes, such as ``weights``.
        defaults: The method's own values for shapes that the user leaves out.
        **shapes: The user's ``a``, ``gamma`` and ``q``, or ``None``.
    """
    given = {name: value for name, value in shapes.items() if value is not None}
    if not isinstance(penalty, str):
        if unused := [*given, *terms]:
            raise ValueError(f"{unused[0]} applies to a penalty chosen by name. Give it to your module instead.")
        return penalty
    if penalty.lower() not in _PENALTIES:
        raise ValueError(unknown_name("penalty", penalty, _PENALTIES))
    kind, shape = _PENALTIES[penalty.lower()]
    for name in given.keys() - {shape}:
        owner = next(other for other, (_, option) in _PENALTIES.items() if option == name)
        raise ValueError(f"{name} belongs to penalty={owner!r}, but got penalty={penalty!r}.")
    values = {name: value for name, value in (defaults | given).items() if name == shape}
    return kind(**values, **terms)
