"""Rounding to an alphabet, and the check that the rounded answer is exact."""

import dataclasses

import torch
from torch import Tensor

from torchcs.base.alphabets import Alphabet, check_alphabet, nearest
from torchcs.base.checks import check_flag
from torchcs.base.numerics import dot, nonzero, norm, peak, relative
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.options import Option, PerSignal
from torchcs.core.result import Result, with_info
from torchcs.operators import Operator

_ROUNDING = 1e-4  # admits data that were once in single precision, or were written out with five digits


class Round(BaseSolver):
    """Solve, then move each entry to the nearest value of an alphabet.

    For each signal, ``info["exact"]`` says whether the rounded answer explains y to within the noise,
    ``info["unrounded"]`` is the answer before rounding, and ``info["rounding_error"]`` is the relative distance
    between the two. Rounding has a zero gradient, so train through ``info["unrounded"]``.

    Args:
        solver: Gives the answer to round.
        alphabet: Any real values. ``None`` stands for {0, ±d}, with the d that fits each signal best.
        noise_std: For the check. Without it, only a fit at rounding level counts as exact.
        check_only: Leave the answer unrounded, and only report.

    Examples:
        >>> from torchcs import make_solver
        >>> result = Round(make_solver("lasso"), (0, 1, 5))(torch.eye(3), torch.tensor([5.0, 0.0, 1.0]))
        >>> result.x, result.info["exact"]
        (tensor([5., 0., 1.]), tensor(True))
    """

    treats_signals_apart = True

    def __init__(
        self, solver: BaseSolver, alphabet: Alphabet | None, *, noise_std: Option = None, check_only: bool = False
    ) -> None:
        super().__init__()
        self.solver, self.given = solver, PerSignal(noise_std=noise_std)
        self.alphabet = None if alphabet is None else check_alphabet(alphabet)
        self.check_only = check_flag("check_only", check_only)

    def solve(self, batch: Batch) -> Result:
        result = self.solver.run(batch)
        x = self.rounded(batch.A, batch.y, result.x)
        with torch.no_grad():
            exact, error = fits(batch, x, self.given), relative(x - result.x, result.x)[:, 0]
        result = with_info(result, exact=exact, rounding_error=error, unrounded=result.x)
        # The term in 0 keeps the answer in the graph, so that a model around it still runs backward.
        return result if self.check_only else dataclasses.replace(result, x=x + 0 * result.x)

    def rounded(self, A: Operator, y: Tensor, x: Tensor) -> Tensor:
        """x on the alphabet."""
        if self.alphabet is not None:
            return nearest(x, self.alphabet)
        signs = nearest(x / nonzero(peak(x)), (-1.0, 0.0, 1.0))
        image = A(signs)
        return signs * (dot(image, y) / nonzero(dot(image, image))) + 0  # adding 0 turns −0 into 0

    def misfit(self, A: Operator, y: Tensor, x: Tensor) -> Tensor:
        """``(batch,)``: ‖y − Ax‖ after rounding, as a score for other strategies."""
        return norm(y - A(self.rounded(A, y, x)))[:, 0]

    def extra_repr(self) -> str:
        return f"alphabet={self.alphabet}"


def fits(batch: Batch, x: Tensor, options: PerSignal) -> Tensor:
    """``(batch,)``: whether y − Ax is no larger than rounding, and the ``noise_std`` in the options, would make it."""
    y, given = batch.y, batch.given(options)
    allowed = _ROUNDING * norm(y)
    if "noise_std" in given:
        m = y.shape[-1]
        freedom = 2 * m if y.is_complex() else m
        spread = (2 / (9 * freedom)) ** 0.5
        quantile = m * (1 - spread**2 + 3.09 * spread) ** 3  # the 99.9% point of χ², by Wilson and Hilferty's formula
        allowed = allowed + quantile**0.5 * given.column("noise_std", y)
    return (norm(y - batch.A(x)) <= allowed)[:, 0]
