"""Checks of single arguments, with messages that name the argument, what was given and what was expected."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from torchcs.base.autodiff import is_mapped

_MUST_BE_POSITIVE = ("rho", "mu", "strength", "sparsity")  # all other options may be zero


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that is not in ``known``, which lists the near ones."""
    known = list(known)
    near = difflib.get_close_matches(str(name).lower(), known, n=3, cutoff=0.6)
    if near:
        return f"Unknown {kind} {name!r}. Did you mean {' or '.join(map(repr, near))}?"
    return f"Unknown {kind} {name!r}. Expected one of: {', '.join(known) or '(none)'}."


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not any(value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, closed: bool = False) -> float:
    """``value`` as a float, if it is finite and between the bounds, which count only when ``closed``."""
    if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and (low <= number <= high if closed else low < number < high)):
        above, below = ("at least", "at most") if closed else ("greater than", "less than")
        bounds = [f"{word} {bound:g}" for word, bound in ((above, low), (below, high)) if math.isfinite(bound)]
        raise ValueError(f"{name} must be {' and '.join(['finite', *bounds])}, but got {value!r}.")
    return number


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """``value`` as an int, if it is a whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, but got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, but got {int(value):,}.")
    return int(value)


def checked_option(name: str, value: Any) -> float | Tensor:
    """A number, or a tensor with one for each signal, if all are finite and not negative."""
    positive = name in _MUST_BE_POSITIVE
    if isinstance(value, np.ndarray | list | tuple) or hasattr(value, "to_numpy"):
        try:
            value = torch.from_numpy(np.array(value, dtype=np.float64))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number or one number for each signal, but got {value!r}.") from None
    if not isinstance(value, Tensor):
        return check_count(name, value) if name == "sparsity" else check_number(name, value, 0, closed=not positive)
    if value.is_complex() or value.dtype == torch.bool:
        raise TypeError(f"{name} must be real, but got {value.dtype}.")
    if has_values(value):
        valid = (value > 0 if positive else value >= 0) & (value < math.inf)
        if name == "sparsity":
            valid &= value % 1 == 0
        if not bool(valid.all()):
            row = int((~valid).flatten().nonzero()[0])
            wanted = "a whole number" if name == "sparsity" else "finite"
            raise ValueError(
                f"{name} must be {wanted} and {'greater than' if positive else 'at least'} 0, "
                f"but got {value.detach().flatten()[row].item():g} in row {row}."
            )
    return value


def check_flag(name: str, value: Any) -> bool:
    """``value`` as a bool. The text "false" would otherwise count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise TypeError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether a tensor of this shape can be expanded to the target."""
    fits = all(size in (1, wanted) for size, wanted in zip(shape[::-1], target[::-1], strict=False))
    return fits and len(shape) <= len(target)


def same_device(first: torch.device, second: torch.device) -> bool:
    """Whether two names mean one device, as ``cpu`` and ``cpu:0`` do. Without an index, ``cuda`` is the current one."""
    return first == second or indexed(first) == indexed(second)


def indexed(device: torch.device | str) -> torch.device:
    """The device under the name that its tensors report."""
    device = torch.device(device)
    if device.type in ("cpu", "meta"):
        return torch.device(device.type)
    if device.index is not None:
        return device
    backend = getattr(torch, device.type, None)
    several = backend is not None and hasattr(backend, "current_device") and backend.is_available()
    return torch.device(device.type, backend.current_device() if backend is not None and several else 0)


def has_values(tensor: Tensor) -> bool:
    """Whether the entries can be read: not so for meta and fake tensors, nor while compiling or under ``vmap``."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or isinstance(tensor, FakeTensor) or is_mapped(tensor))
