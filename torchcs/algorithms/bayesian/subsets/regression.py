"""A problem as a search over subsets sees it, and the length of each part of a description of y.

A length is −2·ln(probability), up to a constant, so a difference of 2 makes one subset e times as probable as another.
A subset is a ``(batch, n + m)`` mask over the columns of [A, I]. Those of I stand for outliers.
"""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchcs.base.numerics import column, eps, in_double, log_choices, nonzero, norm, squared
from torchcs.core.batch import Batch
from torchcs.core.options import PerSignal
from torchcs.core.result import Result, assemble
from torchcs.operators import Dense, Operator
from torchcs.operators.columns import LARGEST_GRAM, gram_of
from torchcs.operators.snapshots import single_of

_STORED = 2**24  # entries up to which an operator is written out: 128 MB in double precision
_CHUNK = 2**20  # entries of the largest tensor for the signals that are fitted together


@dataclasses.dataclass(frozen=True)
class Regression:
    """A batch with unit columns and in double precision, and what the user knows about it.

    Attributes:
        A: The matrix with unit columns, or ``None`` if it is too large to write out.
        norms: ``(batch, n)``, the norms that the columns had.
        y: ``(batch, snapshots, m)``. The snapshots of a signal share its support.
        power: ``(batch,)``, the mean square of y.
        rounding: ``(batch, m)``, the variance in each measurement that rounding can account for.
        known_noise: ``(batch, 1)``, the variance that the user gave, or 0.
        dtype: That of the user's data.
        nonnegative: Whether negative values are ruled out.
    """

    A: Dense | None
    norms: Tensor
    y: Tensor
    power: Tensor
    rounding: Tensor
    known_noise: Tensor
    dtype: torch.dtype
    nonnegative: bool

    @classmethod
    def of(cls, batch: Batch, options: PerSignal, nonnegative: bool = False) -> "Regression":
        """The regression of a batch, with ``noise_std`` if it is among the options."""
        given, count = batch.given(options), single_of(batch.A)[1]
        y, stored = in_double(by_snapshot(batch.y, count)), _stored(batch.A)
        A, norms = stored or (None, in_double(batch.A.column_norms().detach()[..., ::count]))
        power, n = squared(y.detach()).mean(1), norms.shape[-1]
        # Long sums lose a quarter of the data's digits, but adding a baseline loses only the last. The search resolves
        # squares to a few rounding units.
        unit, varying = eps(batch.y), squared(y.detach() - y.detach().mean(-1, keepdim=True)).mean(1)
        rounding = unit**1.5 / 10 * varying.minimum(power) + max((2 * unit) ** 2, 4 * eps(y)) * power
        noise = given.column("noise_std", power).detach().square() if "noise_std" in given else column(0.0, power)
        return cls(A, nonzero(norms).expand(len(y), n), y, power.mean(-1), rounding, noise, batch.y.dtype, nonnegative)

    @property
    def shape(self) -> tuple[int, int]:
        """``(m, n)``."""
        return self.y.shape[-1], self.norms.shape[-1]

    @property
    def snapshots(self) -> int:
        """How many share each support."""
        return self.y.shape[1]

    @property
    def parts(self) -> int:
        """The real numbers in one coefficient."""
        return self.snapshots * (2 if self.y.is_complex() else 1)

    def select(self, rows: Tensor) -> "Regression":
        """These rows, which may repeat."""
        fields = {name: value[rows] for name, value in vars(self).items() if isinstance(value, Tensor)}
        return dataclasses.replace(self, A=self.A and self.A.select(rows), **fields)  # type: ignore[arg-type]

    def in_chunks(self, function: Callable[["Regression", Tensor], Result], sizes: Tensor, footprint: int) -> Result:
        """``function(self, sizes)``, for a few signals at a time. Those with as many non-zeros go together."""
        count, result = len(sizes), None
        for rows in sizes.count_nonzero(-1).argsort(stable=True).split(max(1, _CHUNK // max(footprint, 1))):
            result = assemble(result, count, rows, function(self.select(rows), sizes[rows]))
        assert result is not None
        return result

    def columns(self, indices: Tensor) -> Tensor:
        """The columns of [A, I] at ``(batch, slots)`` indices, as ``(batch, slots, m)``."""
        assert self.A is not None
        n, outlying = self.shape[1], indices >= self.shape[1]
        columns = self.A.columns(indices.clamp(max=n - 1))
        if not bool(outlying.any()):
            return columns
        spikes = torch.zeros_like(columns).scatter(-1, (indices - n).relu()[..., None], 1)
        return torch.where(outlying[..., None], spikes, columns)

    def overlaps(self, indices: Tensor) -> Tensor:
        """The products of those columns with all columns of A, as ``(batch, slots, n)``."""
        assert self.A is not None
        if self.A.batch_shape or self.shape[1] > LARGEST_GRAM:
            return self.columns(indices).conj() @ self.A.matrix
        return self.A._cached("overlaps", _overlaps)[indices]

    def gram(self, indices: Tensor) -> Tensor:
        """The Gram matrices of the columns of A at ``(batch, sets, size)`` indices."""
        assert self.A is not None
        if self.A.batch_shape or self.shape[1] > LARGEST_GRAM:
            columns = self.A.columns(indices.flatten(1)).unflatten(1, indices.shape[1:])
            return columns.conj() @ columns.mT
        return self.A._cached("overlaps", _overlaps)[indices[..., None], indices[..., None, :]]

    def gram_of(self, columns: Tensor, indices: Tensor, used: Tensor) -> Tensor:
        """The Gram matrices of these `columns`, which are zero in the slots not in use."""
        assert self.A is not None
        if bool((used & (indices >= self.shape[1])).any()):
            return columns.conj() @ columns.mT
        return gram_of(self.A, columns, indices.clamp(max=self.shape[1] - 1), used)

    def sizes(self, x: Tensor) -> Tensor:
        """``(batch, n)``: the largest magnitude that any snapshot of the user's x has for each unit column."""
        return by_snapshot(x.detach(), self.snapshots).abs().amax(1) * self.norms

    def misfit_length(self, misfit: Tensor, count: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
        """The length of the misfit ‖y − Ax‖² that ``count`` fitted values leave, and the noise's variance.

        Each value also pays for naming its order of magnitude, between the noise and y. Without that, fitting all of
        the noise with m small values would be shorter than leaving it in the misfit.
        """
        freedom = (self.shape[0] - count).relu()
        noise = torch.maximum(misfit / freedom.clamp(min=1), least)
        orders = ((self.power.view(-1, *[1] * (noise.ndim - 1)) / noise).log() / 4).clamp(min=1)
        return self.parts * (freedom * noise.log() + misfit / noise) + 2 * count * orders.log(), noise

    def value_length(self, energy: Tensor, distance: Tensor, noise: Tensor) -> Tensor:
        """The length of a value of this |x|², whose column has this squared distance from the others' span.

        The prior is flat up to m·σ², as in the BIC, and free of scale above. So a large baseline raises the price of
        no other value.
        """
        return self.parts * (1 + (distance * (energy + self.shape[0] * noise) + noise).log())

    def places_length(self, columns: Tensor, outliers: Tensor) -> Tensor:
        """The length of the places of so many non-zeros and outliers. A column of A is the cheaper explanation."""
        m, n = self.shape
        return _choice_length(n, columns) + _choice_length(m + n, outliers)


def by_snapshot(v: Tensor, count: int) -> Tensor:
    """From rows of `Snapshots` to ``(batch, count, length)``."""
    return v.unflatten(-1, (v.shape[-1] // count, count)).mT


def _choice_length(total: int, count: Tensor) -> Tensor:
    """The length of a number, and of which that many places among ``total``."""
    count = count.clamp(0, total)
    ways = log_choices(total, count)
    return 2 * (ways + torch.minimum(count, total - count).log1p())


def _stored(A: Operator) -> tuple[Dense, Tensor] | None:
    """One matrix for all snapshots, with unit columns, and the norms that they had."""
    single, count = single_of(A)
    m, n = single.shape
    if m * (n if isinstance(single, Dense) else max(m, n)) > _STORED:
        return None
    unit, norms = single._derived("unit columns in double", _normalised)
    if count == 1 or not single.batch_shape:
        return unit, norms
    first = unit.matrix[::count]
    same = torch.equal(single.to_dense()[::count].repeat_interleave(count, 0), single.to_dense())
    return (Dense(first), norms[::count]) if same else None


def _overlaps(A: Dense) -> Tensor:
    return torch.cat([A.matrix.mH @ A.matrix, A.matrix])


def _normalised(A: Operator) -> tuple[Dense, Tensor]:
    matrix = in_double(A.to_dense())
    norms = norm(matrix.detach().mT)[..., 0]
    return Dense(matrix / nonzero(norms)[..., None, :]), norms
