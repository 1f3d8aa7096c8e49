"""Model selection: scores of an answer that need no true x. Lower is better."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from torchcs.base.numerics import as_real, eps, nonzero, norm
from torchcs.core.problem.weights import penalty_of
from torchcs.operators import Operator
from torchcs.penalties.group import mean_size

Judge = TypeVar("Judge", bound=Callable[..., Tensor])


def misfit(A: Operator, y: Tensor, x: Tensor) -> Tensor:
    """‖y − Ax‖/‖y‖, with a floor at the level that solvers reach, so that exact fits tie."""
    return (norm(y - A(x)) / nonzero(norm(y))).clamp(min=eps(y) ** 0.5 / 10)[:, 0]


def extended_bic(A: Operator, y: Tensor, x: Tensor, *, group_size: float = 1.0) -> Tensor:
    """m·ln(RSS/m) + 2k·ln n, up to a constant. Answers beyond `most_nonzeros` come last, sparsest first.

    2·ln n is what the best of n entries gains on noise. A group pays what the best of the groups would gain.
    """
    m, n = A.shape
    k, parts = as_real(torch.count_nonzero(x, -1), y), 2 if y.is_complex() else 1  # a complex measurement counts twice
    price = (math.sqrt(2 * math.log(max(n / group_size, 1))) + math.sqrt(parts) * (group_size**0.5 - 1)) ** 2
    score = 2 * parts * m * misfit(A, y, x).log() + k * (price / group_size)
    if group_size > 1:  # groups may fill most of the measurements, where each further value gains more than 1
        score = score - parts * (1 - 1 / group_size) * (m * torch.log1p(-k / m) + k)
    return torch.where(k <= most_nonzeros(m, group_size), score, 100 * m + k)


def most_nonzeros(m: int, group_size: float = 1.0) -> int:
    """The most non-zeros that m measurements determine, if each value takes one and each group's place another."""
    return max(1, int(m * group_size / (group_size + 1)))


def for_groups(judge: Judge, solver: nn.Module) -> Judge:
    """A score or a verdict that knows the solver's groups, if it has the argument ``group_size``."""
    size = mean_size(penalty_of(solver))
    if size == 1 or "group_size" not in inspect.signature(judge).parameters:
        return judge
    return cast(Judge, functools.partial(judge, group_size=size))


def sparsest(A: Operator, y: Tensor, x: Tensor) -> Tensor:
    """The number of non-zeros, with the misfit to break ties. An answer that explains nothing comes last."""
    k, left = torch.count_nonzero(x, -1), misfit(A, y, x).clamp(max=1)
    return k.masked_fill((k == 0) | (left > 1 - eps(y) ** 0.5), x.shape[-1] + 1) + left / 2
