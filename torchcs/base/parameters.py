"""Learnable numbers that cannot leave their valid range."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchcs.base.autodiff import under_transform
from torchcs.base.checks import check_number, has_values, unknown_name
from torchcs.base.numerics import Scalar, as_real

Learn = bool | str | Iterable[str]

# Rounding would put a value on its bound long before the exponential or the sigmoid got there.
_REACH = 12.0
_MARGIN = 1e-6


class Bounded(nn.Module):
    """A number strictly between ``low`` and ``high``, fixed until ``learn=`` names it.

    Its name is that of the attribute that holds it, less a final ``_gain``. The optimiser sees ``raw``, an offset
    from the starting value that begins at 0: added where there are no bounds, on a log scale above a lower bound,
    and on a logit scale between two.

    Args:
        value: The starting value. The defaults make a positive factor that starts at 1.
        low: The lower bound, or ``-math.inf`` if there is no bound at all.
        high: The upper bound.
        name: What an error message calls the value.

    Examples:
        >>> Bounded(1.5, low=1.0)(torch.ones(3))
        1.5
    """

    raw: nn.Parameter | None

    def __init__(self, value: float = 1.0, low: float = 0.0, high: float = math.inf, *, name: str = "value") -> None:
        super().__init__()
        self.start, self.low, self.high = check_number(name, value, low, high), low, high
        self.register_parameter("raw", None)

    def forward(self, like: Tensor) -> Scalar:
        """The value: a plain number while fixed, or a tensor with the precision and device of ``like``."""
        if not is_compiling() and (place := _TOGETHER.get(_APART).get(self)) is not None:
            vector, index = place
            if like.dtype is vector.dtype and like.device == vector.device:
                return vector.entries[index]
        return self.mapped(_itself, like)

    __call__ = forward  # every layer asks for several values, and a module's own call would cost more than the answer

    def mapped(self, function: Callable[[Any], Any], like: Tensor) -> Scalar:
        """``function(value)``, for a function of one number that is finite between the bounds.

        A network applies it once to the values of all its layers, so pass the same function each time.
        """
        place = None if is_compiling() else _TOGETHER.get(_APART).get(self)
        if place is not None:
            return as_real(place[0].mapped(function)[place[1]], like)
        raw, start, low, high = self.raw, self.start, self.low, self.high
        return function(start if raw is None else _within(as_real(raw, like), *_terms(start, low, high), low, high))

    @property
    def value(self) -> float:
        """The present value, for display."""
        with torch.no_grad():
            return float(self(torch.zeros((), dtype=torch.float64)))

    def get_extra_state(self) -> Tensor:
        # Stored with the offset, so that saved weights keep their meaning if a default changes.
        return torch.tensor(self.start, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.start = float(state)

    def extra_repr(self) -> str:
        return f"{self.start:.4g}" + (", learned" if self.raw is not None else "")


def _itself(value: Any) -> Any:
    return value


def _terms(start: float, low: float, high: float) -> tuple[float, float]:
    """The numbers by which the start enters `_within`."""
    if low == -math.inf:
        return start, 0.0
    return start - low, min(start, low + _MARGIN * abs(low)) if high == math.inf else high - start


def _within(raw: Tensor, distance: Scalar, limit: Any, low: float, high: float) -> Tensor:
    """The value at this offset, from the start's distance to ``low``, and the least value or the room to ``high``."""
    if low == -math.inf:
        return distance + raw
    above = distance * raw.clamp(-_REACH, _REACH).exp()
    if high == math.inf:
        return (low + above).clamp(min=limit) if low else above
    share = above / (above + limit)
    return low + (high - low) * share.clamp(_MARGIN, 1 - _MARGIN)


class _Vector:
    """Learned values with the same bounds, which take as few operations as one of them."""

    def __init__(self, parts: list[Bounded], like: Tensor) -> None:
        raw = as_real(torch.stack([part._parameters["raw"] for part in parts]), like)  # type: ignore[misc]
        starts, low, high = tuple([part.start for part in parts]), parts[0].low, parts[0].high
        constants = _constants if has_values(raw) and not under_transform() else _constants.__wrapped__
        distances, limits = constants(starts, low, high, raw.dtype, raw.device)
        self.values = _within(raw, distances, limits, low, high)
        self.entries, self.dtype, self.device = self.values.unbind(), raw.dtype, raw.device
        self.images: dict[Any, tuple[Tensor, ...]] = {_itself: self.entries}

    def mapped(self, function: Callable[[Any], Any]) -> tuple[Tensor, ...]:
        if function not in self.images:
            with torch.set_grad_enabled(self.values.requires_grad):  # the first to ask may want no gradient
                self.images[function] = function(self.values).unbind()
        return self.images[function]


@functools.lru_cache(maxsize=1024)
def _constants(
    starts: tuple[float, ...], low: float, high: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, ...]:
    """Kept from call to call, since a copy to a GPU would make the host wait."""
    with torch.inference_mode(False):
        return torch.tensor([_terms(start, low, high) for start in starts], dtype=dtype, device=device).unbind(1)


_TOGETHER: ContextVar[dict[Bounded, tuple[_Vector, int]]] = ContextVar("learned values")
_APART: dict[Bounded, tuple[_Vector, int]] = {}


@contextlib.contextmanager
def evaluated_together(modules: Iterable[nn.Module], like: Tensor) -> Iterator[None]:
    """Work out the learned `Bounded` values among these modules at once, and keep them until the block ends."""
    if is_compiling():  # the compiler merges the small operations itself
        yield
        return
    groups: dict[tuple[float, float, bool, bool], list[Bounded]] = {}
    for part in modules:
        if type(part) is Bounded and (raw := part._parameters.get("raw")) is not None:
            groups.setdefault((part.low, part.high, raw.is_cpu, raw.requires_grad), []).append(part)
    places = {}
    for parts in groups.values():
        vector = _Vector(parts, like)
        places.update({part: (vector, index) for index, part in enumerate(parts)})
    token = _TOGETHER.set(places)
    try:
        yield
    finally:
        _TOGETHER.reset(token)


def bounded_values(module: nn.Module) -> list[tuple[str, Bounded]]:
    """Every `Bounded` in a module and below it, with the name by which ``learn=`` knows it."""
    return [
        (path.rpartition(".")[2].removesuffix("_gain"), part)
        for path, part in module.named_modules()
        if isinstance(part, Bounded)
    ]


def make_learnable(module: nn.Module, learn: Learn) -> None:
    """Make trainable the `Bounded` values that ``learn`` names: all for ``True``, none for ``False``."""
    values = bounded_values(module)
    known = list(dict.fromkeys(name for name, _ in values))
    if isinstance(learn, bool):
        learn = known if learn else []
    elif not isinstance(learn, Iterable):
        raise TypeError(f"learn must be True, False or names among {known}, but got {learn!r}.")
    names = [learn] if isinstance(learn, str) else list(learn)
    for name in names:
        if name not in known:
            raise ValueError(unknown_name("name in learn:", name, known))
    for name, value in values:
        if name in names and value.raw is None:
            value.raw = nn.Parameter(torch.zeros(()))
