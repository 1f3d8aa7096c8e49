"""The method under test, and the problems that it is given."""

import copy
import dataclasses
import functools
import itertools
from typing import Any

import torch
from torch import Tensor

from torchcs.api import make_solver
from torchcs.base.numerics import has_double, nonzero, norm, real_dtype
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.solver import Solver
from torchcs.core.unrolled import Unrolled

_SMALLEST = 8  # side of a problem


class NoDoublePrecision(NotImplementedError):
    """The promise cannot be checked on this device."""


@dataclasses.dataclass(frozen=True)
class Subject:
    """A layer or a method's name, and the device of its problems."""

    method: str | Layer[Any]
    fixed_amplitudes: bool
    device: torch.device

    def problem(self, dtype: torch.dtype = torch.float64, m: int = 32, n: int = 48) -> tuple[Tensor, ...]:
        """`easy_problem`, on the device, and in the layer's `shape` if it has one."""
        return tuple(map(self._placed, easy_problem(dtype, *self.shape or (m, n))))

    @property
    def sides(self) -> set[int]:
        """The dimensions of a layer's own weights, such as an ``nn.Linear``'s. Those work in one precision."""
        return (
            {side for weight in self.method.parameters() for side in weight.shape}
            if isinstance(self.method, Layer)
            else set()
        )

    @functools.cached_property
    def shape(self) -> tuple[int, int] | None:
        """The ``(m, n)`` to which its weights bind a layer, if they do."""
        if not self.sides or (self._runs(32, 48) and self._runs(10, 14)):
            return None
        sides = sorted(side for side in self.sides if side >= _SMALLEST)
        shapes = [(32, 48), *((2 * n // 3, n) for n in sides), *((m, 3 * m // 2) for m in sides)]
        return next((shape for shape in [*shapes, *itertools.product(sides, sides)] if self._runs(*shape)), None)

    def cast(self, dtype: torch.dtype) -> "Subject":
        """The subject with its own weights on the device, and fit for problems of this dtype."""
        if not (isinstance(self.method, Layer) and self.sides):
            return self
        layer = copy.deepcopy(self.method).to(self.device)
        layer = layer.double() if real_dtype(dtype) == torch.float64 and has_double(self.device) else layer.float()
        subject = dataclasses.replace(self, method=layer)
        if dtype.is_complex and not subject._runs(*self.shape or (32, 48), dtype):  # they multiply x, and not |x|
            for weight in layer.parameters():
                weight.data = weight.data.to(dtype) if weight.ndim else weight.data
        return subject

    def _runs(self, m: int, n: int, dtype: torch.dtype = torch.float32) -> bool:
        matrix, _, y = map(self._placed, easy_problem(dtype, m, n))
        layer: Any = copy.deepcopy(self.method)
        try:
            Unrolled(layer.float().to(self.device), 1)(matrix, y)
        except RuntimeError:
            return False
        return True

    def random(self, *shape: int, dtype: torch.dtype = torch.float64, seed: int = 0) -> Tensor:
        """`random`, on the device."""
        return self._placed(random(*shape, dtype=dtype, seed=seed))

    def _placed(self, tensor: Tensor) -> Tensor:
        if tensor.dtype == torch.float64 and not has_double(self.device):
            raise NoDoublePrecision(f"This promise is checked in double precision, which {self.device} lacks.")
        return tensor.to(self.device)

    def solver(self, learn: bool = False, **options: Any) -> BaseSolver:
        """A fresh solver with these options of `Solver`."""
        if isinstance(self.method, Layer):
            return Solver(copy.deepcopy(self.method).learn(learn), **options)
        return make_solver(self.method, learn=learn, **options)

    def layers(self, learn: bool = False) -> list[Layer[Any]]:
        """Fresh copies of the layers that it runs."""
        return [module.layer for module in self.solver(learn).modules() if isinstance(module, Solver)]


def random(*shape: int, dtype: torch.dtype = torch.float64, seed: int = 0) -> Tensor:
    """Seeded Gaussian entries."""
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def easy_problem(dtype: torch.dtype = torch.float64, m: int = 32, n: int = 48) -> tuple[Tensor, Tensor, Tensor]:
    """A, x and y for three noiseless signals with two entries of ±1, which any sparse method should recover."""
    A = random(m, n, dtype=torch.promote_types(dtype, torch.float64)) / m**0.5
    x = torch.zeros(3, n, dtype=A.dtype)
    for row in range(3):
        x[row, 1 + row], x[row, n - 1 - 2 * row] = 1, torch.tensor(1j if dtype.is_complex else -1)
    return A.to(dtype), x.to(dtype), (x @ A.T).to(dtype)


def require(condition: Any, message: str) -> None:
    """An assertion that ``python -O`` does not remove."""
    if not bool(condition.all() if isinstance(condition, Tensor) else condition):
        raise AssertionError(message)


def require_close(found: Tensor, wanted: Tensor, tolerance: float, what: str) -> None:
    """Each row is within a relative tolerance."""
    require(found.shape == wanted.shape, f"{what}: the shape is {tuple(found.shape)}, not {tuple(wanted.shape)}")
    error = (norm(found - wanted) / nonzero(norm(wanted))).max()
    require(error <= tolerance, f"{what}: the relative error is {error:.2g}, above {tolerance:g}")
