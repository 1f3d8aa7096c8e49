"""A convolutional dictionary."""

from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from torchcs.base.numerics import power, squared
from torchcs.operators.convolution import fast_length
from torchcs.operators.instrument import Instrument, finite_tensor
from torchcs.operators.transforms import Size


class FilterBank(Instrument):
    """Σₖ filtersₖ * xₖ, where each convolution is `Convolution`'s ``"same"``.

    x holds one map for each filter, so its ``size`` is ``(filters, *size)``. Gradients reach the filters.

    Args:
        filters: ``(count, height, width)`` for pictures, or ``(count, taps)`` for signals. Real or complex.
        size: The picture's ``(height, width)``, or the signal's length.
        cg_steps: The conjugate-gradient steps in one solve.

    Examples:
        >>> bank = FilterBank([[1.0, 2.0], [0.0, 10.0]], 3)
        >>> bank(torch.tensor([1.0, 1.0, 1.0, 0.0, 1.0, 0.0]))
        tensor([ 1.,  3., 13.])
    """

    def __init__(self, filters: Any, size: Size, *, cg_steps: int = 30) -> None:
        self.filters, size = finite_tensor("filters", filters), self._sides(size)
        if self.filters.ndim != len(size) + 1 or not self.filters.numel():
            raise ValueError(
                f"For a signal of size {size}, filters needs one dimension that counts them and {len(size)} more, "
                f"but has the shape {tuple(self.filters.shape)}."
            )
        count, *taps = self.filters.shape
        self.starts = tuple((length - 1) // 2 for length in taps)
        self.period = tuple(fast_length(side + length - 1) for side, length in zip(size, taps, strict=True))
        super().__init__((count, *size), size, self.filters.dtype, self.filters.device, cg_steps=cg_steps)

    def measure(self, x: Tensor) -> Tensor:
        spectrum = (self._transform(x) * self._response(x)).sum(-len(self.size))
        return self._window(spectrum, x, self.starts)

    def backproject(self, r: Tensor) -> Tensor:
        return self._correlate(r, self._response(r))

    def column_norms(self) -> Tensor:
        def energies(A: FilterBank) -> Tensor:
            squares = FilterBank(squared(A.filters), A.output_size)
            return squares.adjoint(squares.filters.new_ones(A.shape[0])).relu()

        return self._derived("column_norms", lambda A: power(energies(A), 0.5))

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        if dtype is not None and self.dtype.is_complex:
            dtype = torch.promote_types(dtype, torch.complex64)
        return super().to(device, dtype)

    def _correlate(self, r: Tensor, response: Tensor) -> Tensor:
        """The adjoint of the bank whose filters have this `_transform`."""
        shifted = functional.pad(r, [width for start in reversed(self.starts) for width in (start, 0)])
        spectrum = self._transform(shifted).unsqueeze(-len(self.size)) * response.conj()
        return self._window(spectrum, r, [0] * len(self.starts))

    def _response(self, like: Tensor) -> Tensor:
        return self._derived(("response", like.dtype), lambda A: A._transform(A.filters.to(like.dtype)))

    def _transform(self, v: Tensor) -> Tensor:
        """The Fourier transform on a grid on which nothing wraps around; for real values, half of it."""
        return (torch.fft.fftn if v.is_complex() else torch.fft.rfftn)(v, self.period)

    def _window(self, spectrum: Tensor, like: Tensor, starts: Any) -> Tensor:
        whole = (torch.fft.ifftn if like.is_complex() else torch.fft.irfftn)(spectrum, self.period)
        sides = zip(starts, self.output_size, strict=True)
        window: tuple[Any, ...] = (..., *(slice(start, start + side) for start, side in sides))
        return whole[window]

    def _fingerprint(self) -> Tensor:
        return self.filters.clone()
