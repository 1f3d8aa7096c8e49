"""Approximate message passing: its iteration around any denoiser, and ``amp``, which has the soft threshold."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.message_passing import (
    LEAST_STEP,
    MessagePassing,
    adapted_step,
    least_variance,
)
from torchcs.base.checks import check_number
from torchcs.base.numerics import column, nonzero, norm
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.operators import Operator
from torchcs.strategies.unit_columns import UnitColumns

_MOST_ONSAGER = 0.97  # the Onsager term is a momentum, and from 1 on it would never let x settle
_TOLERATED_RISE = 1.5  # of ‖z‖ in one iteration; at 1.1, chance rises on small Gaussian problems cut the step too
_ROUNDING_VARIANCES = 100  # up to so many times that of rounding, ‖z‖² rises and falls by chance
_MOST_RATIO = 0.8  # m/n; nearer 1 the minimax α tends to 0, and leaves all the noise in x


class AMPState(NamedTuple):
    x: Tensor
    tau: Tensor
    divergence: Tensor
    noise: Tensor
    denoiser: Tensor
    """The threshold over √τ, or the mixture."""
    z: Tensor
    step: Tensor
    y: Tensor
    scale: Tensor


class BaseAMP(MessagePassing[AMPState]):
    """The iteration around any denoiser."""

    def __init__(self, damping: float) -> None:
        super().__init__()
        self.damping = check_number("damping", damping, 0, 1 - LEAST_STEP, closed=True)

    @abstractmethod
    def first_denoiser(self, A: Operator, y: Tensor, scale: Tensor) -> Tensor:
        """The denoiser's parameters for each signal."""

    @abstractmethod
    def denoise(self, r: Tensor, tau: Tensor, denoiser: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate, the mean of ∂x/∂r, and the next parameters."""

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> AMPState:
        scale, zeros = norm(y) / A.shape[0] ** 0.5, column(0.0, y)
        x, y = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0 / nonzero(scale), y / nonzero(scale)
        denoiser, step = self.first_denoiser(A, y, scale), column(1 - self.damping, y)
        return AMPState(x, zeros, zeros, zeros, denoiser, y - A(x), step, y, scale)

    def forward(self, state: AMPState, A: Operator) -> AMPState:
        (m, n), energy = A.shape, nonzero(A.column_energy())
        size = norm(state.z)
        tau = size.square() / (m * energy) + least_variance(A, size)
        x, divergence, denoiser = self.denoise(state.x + A.adjoint(state.z) / energy, tau, state.denoiser)
        x, divergence = state.x + state.step * (x - state.x), torch.lerp(state.divergence, divergence, state.step)
        misfit = state.y - A(x)
        z = state.z + state.step * (misfit + ((n / m * divergence).clamp(max=_MOST_ONSAGER) - 1) * state.z)
        rounding = (m * energy * _ROUNDING_VARIANCES * least_variance(A, size)).sqrt()
        step = adapted_step(state.step, norm(z), _TOLERATED_RISE * size + rounding)
        noise = norm(misfit) * norm(z) / m
        return state._replace(x=x, tau=tau, divergence=divergence, noise=noise, denoiser=denoiser, z=z, step=step)


class AMP(BaseAMP):
    """One step of AMP with the soft threshold. c² is the mean squared column norm.

    ```text
    x = soft(x + Aᴴz/c², α·‖z‖/(c·√m))
    z = y − Ax + (n/m)·mean(∂x/∂r)·z
    ```

    It is made for matrices with independent zero-mean entries. A signal whose z grows takes shorter steps.

    Args:
        alpha: α. By default the value that recovers the most non-zeros at this m/n.
        damping: The share of the old x and z that is kept at first.
        learn: ``alpha``.
    """

    def __init__(self, *, alpha: float | None = None, damping: float = 0.0, learn: Learn = False) -> None:
        super().__init__(damping)
        self.alpha = None if alpha is None else check_number("alpha", alpha, 0)
        self.alpha_gain = Bounded()
        self.learn(learn)

    def first_denoiser(self, A: Operator, y: Tensor, scale: Tensor) -> Tensor:
        return column(self.alpha or minimax(min(A.shape[0] / A.shape[1], _MOST_RATIO), y.is_complex())[0], y)

    def denoise(self, r: Tensor, tau: Tensor, denoiser: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return *soft_threshold(r, denoiser * self.alpha_gain(tau) * tau.sqrt()), denoiser


def soft_threshold(r: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """The shrunk r, and the mean of its derivatives."""
    excess = (r.abs() - threshold).relu()
    derivatives = excess.sign()
    if r.is_complex():  # across the phase, the derivative is the factor by which r shrinks
        derivatives = (derivatives + excess / nonzero(r.abs())) / 2
    return r.sgn() * excess, derivatives.mean(-1, keepdim=True)


def minimax(ratio: float, circular: bool) -> tuple[float, float]:
    """The α at which the soft threshold's phase transition is highest for m/n = ``ratio``, and its k/n there."""

    def transition(alpha: float) -> float:
        if circular:
            risk = math.exp(-(alpha**2)) - alpha * math.sqrt(math.pi) * math.erfc(alpha)
        else:
            tail = math.erfc(alpha / math.sqrt(2))
            risk = (1 + alpha**2) * tail - alpha * math.sqrt(2 / math.pi) * math.exp(-(alpha**2) / 2)
        return (ratio - risk) / (1 + alpha**2 - risk)  # risk is the mean squared error of a zero entry

    alpha = max((index / 100 for index in range(1, 500)), key=transition)
    return alpha, transition(alpha)


class PublishedAMPState(NamedTuple):
    x: Tensor
    z: Tensor
    y: Tensor
    alpha: Tensor


class PublishedAMP(Layer[PublishedAMPState]):
    """Equations 1 and 2 of Donoho, Maleki and Montanari, with their Onsager term and their minimax threshold.

    The error's standard deviation is estimated as ‖z‖/√m. The paper has unit columns, so Aᴴz is divided by the mean
    squared column norm.
    """

    max_iter = 1000

    def __init__(self, *, alpha: float | None = None) -> None:
        super().__init__()
        self.alpha = None if alpha is None else check_number("alpha", alpha, 0)
        self.alpha_gain = Bounded()

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> PublishedAMPState:
        x, ratio = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0, A.shape[0] / A.shape[1]
        alpha = self.alpha or minimax(ratio if ratio < 1 else _MOST_RATIO, y.is_complex())[0]
        return PublishedAMPState(x, y - A(x), y, column(alpha, y))

    def forward(self, state: PublishedAMPState, A: Operator) -> PublishedAMPState:
        (m, n), energy = A.shape, nonzero(A.column_energy())
        r = state.x + A.adjoint(state.z) / energy
        threshold = self.alpha_gain(state.alpha) * state.alpha * norm(state.z) / (m * energy).sqrt()
        x, divergence = soft_threshold(r, threshold)  # eq. 1
        return state._replace(x=x, z=state.y - A(x) + n / m * divergence * state.z)  # eq. 2


@register("amp")
class AMPRecipe(Recipe):
    summary = "Approximate message passing with the soft threshold"
    objective = "½‖Ax − y‖² + λ‖x‖₁, for unit columns and the λ that the threshold α·√τ implies"
    citation = Paper(
        "Donoho, David L. and Maleki, Arian and Montanari, Andrea",
        "Message-Passing Algorithms for Compressed Sensing",
        "Proceedings of the National Academy of Sciences",
        2009,
    )
    departures = (
        "A signal whose residual grows by half takes shorter steps, and one that still runs away is called diverged.",
        "The Onsager term's factor stays under 0.97, so that more signals settle where the paper's ends in a cycle.",
        "It stops once x moves by under a hundredth of its expected error, since further iterations gain nothing.",
        "The columns are scaled to norm 1, as the paper assumes them to be.",
        "Above m/n = 0.8 the threshold stays at that ratio's, since the minimax one would leave all the noise in x.",
    )
    published_lacks = ("damping",)
    network_options = "tied learn alpha"

    alpha: float | None = None
    damping: float = 0.0
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        if self.published:
            return solve(PublishedAMP(alpha=self.alpha))
        return UnitColumns(solve(AMP(alpha=self.alpha, damping=self.damping)))

    def layer(self, index: int, depth: int) -> Layer[Any]:
        return AMP(alpha=self.alpha)
