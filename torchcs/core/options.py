"""Options that are a number, or a tensor with one value for each signal."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchcs.base.checks import broadcasts_to, checked_option, has_values
from torchcs.base.numerics import column, moved
from torchcs.core.views import view, with_parts

Option = float | Tensor | np.ndarray | Sequence[float] | None


class PerSignal(nn.Module):
    """The per-signal options of a layer or a strategy, checked. ``None`` stands for an option not given.

    A solver hands each part of a batch its own rows of these options, so they survive chunks, grids and restarts.

    Examples:
        >>> import torch
        >>> given = PerSignal(lam=0.5, noise_std=None)
        >>> given.column("lam", torch.ones(2, 3)).shape, "noise_std" in given
        (torch.Size([2, 1]), False)
    """

    def __init__(self, **values: Option) -> None:
        super().__init__()
        self.names = tuple(values)
        self.most_sparsity = 0
        """The largest ``sparsity`` of any signal, known without reading a tensor."""
        for name, value in values.items():
            self._store(name, None if value is None else checked_option(name, value))
            if isinstance(value, Placeholder):
                value.places.append((self, name))

    def __contains__(self, name: str) -> bool:
        return getattr(self, name, None) is not None

    def column(self, name: str, y: Tensor) -> Tensor:
        """A given option as ``(batch, 1)``, on the device of y: integers for ``sparsity``, else in y's precision."""
        value = getattr(self, name)
        values = column(value.reshape(-1, 1) if isinstance(value, Tensor) else value, y)
        return values.long() if name == "sparsity" else values

    @property
    def varies(self) -> bool:
        """Whether any option has more than one value."""
        return any(isinstance(getattr(self, name), Tensor) and getattr(self, name).ndim > 0 for name in self.names)

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise unless the options suit a batch of this shape."""
        for name in self.names:
            if (given := tuple(getattr(getattr(self, name), "shape", ()))) and not broadcasts_to(given, shape):
                raise ValueError(
                    f"{name} must be a number or have one value for each signal, with the shape {shape}, "
                    f"but its shape is {given}."
                )

    def taken(self, shape: tuple[int, ...], rows: Tensor, overrides: Mapping[str, Tensor]) -> "PerSignal":
        """The options of these rows of the flattened batch, with a strategy's values in place of the user's."""
        part = copy.copy(self)
        part._parameters, part._buffers = {}, {}
        for name in self.names:
            value = overrides.get(name, getattr(self, name))
            if name not in overrides and isinstance(value, Tensor) and value.ndim > 0:
                value = moved(value, rows.device).expand(shape).reshape(-1)[rows]
            object.__setattr__(part, name, value)
        if "sparsity" in overrides and "sparsity" in self.names:
            part.most_sparsity = _largest(overrides["sparsity"])
        return part

    def times(self, factor: float | Tensor, names: Sequence[str]) -> "PerSignal":
        """The options of a flat batch, with those of these names multiplied by a number or a column."""
        scaled = {name: getattr(self, name) for name in names if name in self}
        for name, value in scaled.items():
            if isinstance(value, Tensor):
                value = moved(value.reshape(-1, 1), factor.device if isinstance(factor, Tensor) else value.device)
            scaled[name] = value * factor
        return view(self, **scaled)

    def _store(self, name: str, value: float | Tensor | None) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value, persistent=False)
        else:
            setattr(self, name, value)
        if name == "sparsity" and value is not None:
            self.most_sparsity = _largest(value)

    def extra_repr(self) -> str:
        shown = {name: getattr(self, name) for name in self.names if name in self}
        return ", ".join(f"{name}={tuple(v.shape) if isinstance(v, Tensor) else v}" for name, v in shown.items())


_UNKNOWN = 2**31  # the bound on the sparsity when its tensor cannot be read


def _largest(value: float | Tensor) -> int:
    if not isinstance(value, Tensor):
        return int(value)
    return int(value.max()) if has_values(value) and value.numel() else _UNKNOWN


def with_noise_times(module: Any, factor: float) -> Any:
    """A view of a solver or a network in which each given ``noise_std`` is multiplied by this factor."""
    return with_parts(
        module,
        PerSignal,
        lambda given: view(given, noise_std=factor * given.noise_std) if "noise_std" in given else given,
    )


class Placeholder(float):
    """An option's value that knows where it is stored, so that a solver can be reused with another."""

    def __init__(self, value: float) -> None:
        self.places: list[tuple[PerSignal, str]] = []

    def set(self, value: float) -> None:
        """Store another valid number wherever this one was."""
        for given, name in self.places:
            vars(given)[name] = value
