"""Small parts for layers and recipes: learned factors, other names for ``learn=``, and what quick passes share."""

from collections.abc import Iterable, Mapping
from typing import Self

import torch
from torch import Tensor

from torchcs.base.checks import unknown_name
from torchcs.base.numerics import Scalar, nonzero
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer, State
from torchcs.operators import Operator

Gains = Mapping[str, float] | None

_NORM_SLACK = 1.25  # on ‖A‖², which a small Gaussian matrix can exceed its limit by
_SPREAD = 0.25  # of the column norms, relative to their size; that of 10 Gaussian entries is 0.22


def blend(start: Tensor, end: Tensor, share: Scalar) -> Tensor:
    """start + share·(end − start), at no cost for the usual share of 1."""
    if isinstance(share, Tensor):
        return torch.lerp(start, end, share.to(start.dtype))
    return end if share == 1 else torch.lerp(start, end, share)


def is_one(factor: Scalar) -> bool:
    """Whether a factor is a fixed 1, as most are until they are learned."""
    return not isinstance(factor, Tensor) and factor == 1


def scaled(value: Tensor, factor: Scalar) -> Tensor:
    """factor·value, at no cost for a fixed 1."""
    return value if is_one(factor) else factor * value


def one_more(value: Scalar) -> Scalar:
    """For `Bounded.mapped`, which needs the same function in every layer."""
    return 1 + value


def reciprocal(value: Scalar) -> Scalar:
    """Likewise."""
    return 1 / value


def factors(gains: Gains, *names: str) -> list[Bounded]:
    """A learnable factor for each name, which starts at 1 unless ``gains`` has it."""
    for name in (gains or {}).keys() - set(names):
        raise ValueError(unknown_name("name in gains:", name, names))
    return [Bounded((gains or {}).get(name, 1.0), name=name) for name in names]


def paced(cooling: float, A: Operator) -> float:
    """A threshold's factor for n = 2m, slowed for a wider A, whose projection removes only m/n of the error."""
    return cooling ** (min(1, 2 * A.shape[0] / A.shape[1]) ** 0.5)


def like_random(A: Operator) -> Tensor:
    """Whether A, or each signal's, has about the norm and the even columns of a Gaussian matrix with its energy.

    Quick schedules are made for such matrices. On others they can end at a plausible answer that is not the best.
    """
    (m, n), energy = A.shape, A.column_energy()
    spread = 1 - A.column_norms().mean(-1, keepdim=True).square() / nonzero(energy)
    return ((A.norm().square() <= _NORM_SLACK * (1 + (n / m) ** 0.5) ** 2 * energy) & (spread <= _SPREAD**2)).flatten()


def any_like_random(batch: Batch) -> bool:
    """`like_random`, as the ``suits`` of a `Fallback`. Its verdict must ask again, for each signal's own matrix."""
    return bool(like_random(batch.A).any())


def renamed(learn: Learn, **synonyms: str) -> Learn:
    """``learn`` with its names in a list, and each of these replaced by the layer's own."""
    if not isinstance(learn, Iterable):
        return learn
    return [synonyms.get(name, name) for name in ([learn] if isinstance(learn, str) else learn)]


class LearnsLam(Layer[State]):
    """A layer that gets a factor on λ when ``learn`` names it. ``True`` adds none, so stored parameters still load."""

    def learn(self, learn: Learn = True) -> Self:
        names = renamed(learn)
        if isinstance(names, list) and "lam" in names and "lam_gain" not in self._modules:
            self.lam_gain = Bounded()
        return super().learn(names)

    def _lam(self, lam: Tensor) -> Tensor:
        return self.lam_gain(lam) * lam if "lam_gain" in self._modules else lam


def with_threshold_parts(learn: Learn, parts: tuple[str, ...] = ("floor", "tracking")) -> Learn:
    """Where a threshold takes the place of λ, ``lam`` and ``threshold`` stand for the parts of its rule."""
    if not isinstance(learn, Iterable):
        return learn
    names = [learn] if isinstance(learn, str) else learn
    return [part for name in names for part in (parts if name in ("lam", "threshold") else (name,))]
