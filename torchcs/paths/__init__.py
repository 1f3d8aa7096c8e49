"""`path`: a method's answers along λ."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

from torchcs.api import make_solver
from torchcs.core.methods.registry import describe
from torchcs.core.result import Result
from torchcs.strategies.path import Path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class PathResult(Result):
    """A `Result` with an entry for each λ after the dimensions of the batch. ``info["lam"]`` holds the values."""

    def plot(self, file: str | os.PathLike[str] | None = None, names: Any = None, signal: Any = 0) -> "Figure":
        """Draw each coefficient against λ. A cross marks a point that did not converge.

        Args:
            file: Where to save the figure, if anywhere.
            names: A label for each coefficient, such as a table's columns. The largest few are shown.
            signal: Which of the batch to draw.
        """
        from torchcs.paths.figure import path_figure

        place = signal if isinstance(signal, tuple) or self.x.ndim == 3 else (signal,) * (self.x.ndim - 2)
        return path_figure(self.info["lam"][place], self.x[place], self.converged[place], names, file)


def path(
    A: Any, y: Any, method: str = "lasso", *, lam: Any = None, progress: bool = False, **options: Any
) -> PathResult:
    """Solve for many values of λ, from the largest down, each from the answer before.

    Args:
        A: As for `recover`.
        y: ``(..., m)``.
        method: One that takes ``lam``, such as ``"lasso"``, ``"admm-mcp"`` or ``"admm-scad"``.
        lam: ``(count,)`` or ``(..., count)`` values, in any order. By default 50 for each signal, from the least λ at
            which x vanishes down to a hundredth of it, or a thousandth if A is not wide.
        progress: Show a progress bar.
        **options: As for `make_solver`.

    Returns:
        x as ``(..., count, n)``, and the status of each point as ``(..., count)``. Tensors if A or y is a tensor, and
        NumPy arrays otherwise.

    Examples:
        >>> path([[1, 0], [0, 1]], [3, 1], lam=[2, 0.5]).x
        array([[1. , 0. ],
               [2.5, 0.5]])
    """
    if "lam" not in describe(method).options:
        raise ValueError(f"A path follows λ, but {method} has no option lam. Try lasso, admm-mcp or admm-scad.")
    result = Path(make_solver(method, lam=1.0, **options), lam)(A, y, progress=progress)
    return PathResult(**vars(result))
