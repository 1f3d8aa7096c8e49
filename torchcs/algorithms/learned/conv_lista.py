"""Convolutional LISTA, whose weights are filters and so suit pictures of any size."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchcs.algorithms.learned.base import TRAINED_TOGETHER, TRAINING_ERROR, rms
from torchcs.base.checks import unknown_name
from torchcs.base.numerics import as_real, nonzero, power, squared
from torchcs.base.parameters import Bounded, Learn
from torchcs.base.schedules import falling
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe
from torchcs.core.methods.registry import register
from torchcs.core.unrolled import Unrolled
from torchcs.operators import FilterBank, Operator
from torchcs.penalties import L1

_FIRST_THRESHOLD, _LAST_THRESHOLD = 1.0, 0.1  # over the root mean square of the first step; training moves them


class ConvState(NamedTuple):
    x: Tensor
    previous: Tensor
    y: Tensor
    scale: Tensor


class ConvLISTA(Layer[ConvState]):
    """xₖ = soft(zₖ + step/L·wₖ ⋆ (y − Az), θₖ), where ⋆ correlates and z is x with momentum.

    Each wₖ is A's filter aₖ plus a learned change, so the layer starts as FISTA and follows the units of A. L is the
    largest gain of AWᴴ at any frequency, and the step stays under 2. Longer steps suit the typical patch, but diverge
    on a dense one, and every large picture has one.

    Args:
        filters: A's, of which only the shape counts, and whether they are complex.
        threshold: The first θ of every filter.
        momentum: Its starting value.
    """

    change: Tensor
    offsets: Tensor

    def __init__(self, filters: Tensor, threshold: float, momentum: float) -> None:
        super().__init__()
        self.threshold, self.step, self.momentum = (
            Bounded(threshold),
            Bounded(1.0, 0.0, 2.0),
            Bounded(momentum, 0.0, 1.0),
        )
        self.penalty = L1()
        self.filter_shape, self.is_complex = tuple(filters.shape), filters.is_complex()
        # Complex entries are pairs of real ones, which .double() treats correctly.
        self.register_buffer("change", torch.zeros(*filters.shape, 1 + self.is_complex, device=filters.device))
        self.register_buffer("offsets", torch.zeros(len(filters), device=filters.device))  # of each log θₖ

    def learn(self, learn: Learn = True) -> Self:
        if not isinstance(learn, bool | Iterable):
            return super().learn(learn)
        known = ["threshold", "step", "momentum", "filters"]
        names = known * learn if isinstance(learn, bool) else [learn] if isinstance(learn, str) else list(learn)
        for name in set(names) - set(known):
            raise ValueError(unknown_name("name in learn:", name, known))
        for name, tensor in (("filters", "change"), ("threshold", "offsets")):
            if name in names and not isinstance(getattr(self, tensor), nn.Parameter):
                setattr(self, tensor, nn.Parameter(getattr(self, tensor)))
        return super().learn([name for name in names if name != "filters"])

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ConvState:
        bank = _bank(A)
        if bank.filters.shape != self.filter_shape or (self.is_complex and not y.is_complex()):
            kind = "complex " * self.is_complex
            raise ValueError(f"This network was made for {kind}filters of shape {self.filter_shape}, but A is {A!r}.")
        first = bank.adjoint(y) / _gain(bank._response(y), bank._response(y))
        x = torch.zeros_like(first) if x0 is None else x0
        return ConvState(x, x, y, rms(first))

    def forward(self, state: ConvState, A: Operator) -> ConvState:
        bank, (x, previous, y, scale) = _bank(A), state
        change = as_real(self.change, y)
        change = torch.view_as_complex(change) if self.is_complex else change[..., 0]
        filters = (bank.filters + power(squared(bank.filters).mean(), 0.5) * change).to(y.dtype)
        response = bank._transform(filters)
        response = response * (self.step(scale) / _gain(response, bank._response(y)))
        z = x + self.momentum(scale) * (x - previous)
        v = z + bank._flat("r", y - A(z), bank.output_size, bank.size, lambda r: bank._correlate(r, response))
        each = as_real(self.offsets, y).exp().repeat_interleave(A.shape[0])
        return state._replace(x=self.penalty.shrink(v, self.threshold(scale) * scale * each), previous=x)


def _bank(A: Operator | None) -> FilterBank:
    if not isinstance(A, FilterBank):
        raise ValueError(f"conv-lista needs an operators.FilterBank as A, with all its measurements, but got {A!r}.")
    return A


def _gain(back: Tensor, forth: Tensor) -> Tensor:
    return nonzero((back.conj() * forth).sum(0).abs().max())


@register("conv-lista")
class ConvLISTARecipe(Recipe):
    summary = "Learned ISTA for a FilterBank, with learned filters in each layer"
    objective = TRAINING_ERROR
    citation = Paper(
        "Sreter, Hillel and Giryes, Raja",
        "Learned Convolutional Sparse Coding",
        "IEEE International Conference on Acoustics, Speech and Signal Processing",
        2018,
        conference=True,
    )
    departures = (
        "The filters that make y are A's and are not learned, as in LISTA-CP, and each layer has its own for the way "
        "back. The paper learns both, for all layers together, inside an autoencoder.",
        "Each layer has momentum and a bounded step, and its filters and thresholds follow the units of the data.",
        TRAINED_TOGETHER,
    )
    network_options = "tied learn"

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        filters = _bank(A).filters

        def layer(index: int) -> ConvLISTA:
            threshold = falling(_FIRST_THRESHOLD, _LAST_THRESHOLD, index, depth)
            return ConvLISTA(filters, threshold, (index + 1) / (index + 4))  # close to Nesterov's

        return self.stack(layer, depth)
