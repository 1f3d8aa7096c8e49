"""The Gabor frame, in which sound is sparse."""

import numbers
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from torchcs.base.checks import check_count, has_values
from torchcs.base.numerics import power
from torchcs.operators.instrument import Instrument, finite_tensor


class Gabor(Instrument):
    """A signal from the coefficients of windowed tones. The frame is tight, G·Gᴴ = I, so every solve is a closed form.

    The adjoint is the short-time Fourier transform ``torch.stft(gain * signal, len(window), hop, window=window,
    pad_mode="constant", onesided=False)``, flattened from ``size``, which is ``(frequencies, frames)``. The gain makes
    up for the overlap of the windows, and for the default window it is constant but at the signal's ends.
    Coefficients are complex, so take the real part of a real signal's ``G(x)``.

    Args:
        length: The signal's.
        window: The length of a Hann window, or the samples of a real window of your own.
        hop: The samples from one frame to the next. By default a quarter of the window.
        device: Where it runs. By default where ``window`` is.

    Examples:
        >>> G, signal = Gabor(100, 16), torch.arange(100.0)
        >>> G.size, torch.allclose(G(G.adjoint(signal)).real, signal, atol=1e-4)
        ((16, 26), True)
    """

    def __init__(
        self, length: int, window: Any, *, hop: int | None = None, device: torch.device | str | None = None
    ) -> None:
        if isinstance(window, numbers.Number):
            window = torch.hann_window(check_count("window", window, 4), device="cpu")
        window = finite_tensor("window", window)
        if window.ndim != 1 or not len(window) or window.is_complex():
            raise ValueError(f"window must be a length or real samples, but got {window.dtype} {tuple(window.shape)}.")
        self.window, width = window.to(device), len(window)
        self.hop = max(1, width // 4) if hop is None else check_count("hop", hop, most=width)
        size = (width, 1 + (check_count("length", length) - width % 2) // self.hop)
        super().__init__(size, (length,), window.dtype.to_complex(), self.window.device, row_energy=1.0)
        if has_values(self.window) and not self._gain().all():
            raise ValueError(f"With hop={self.hop}, some samples lie in no window. Choose a smaller hop.")

    def measure(self, x: Tensor) -> Tensor:
        return self._overlap_add(torch.fft.ifft(x.mT, norm="forward") * self.window) * self._gain()

    def backproject(self, r: Tensor) -> Tensor:
        return torch.fft.fft(self._frames(r * self._gain()) * self.window).mT

    def column_norms(self) -> Tensor:
        energies = (self._frames(self._gain()) * self.window.real).square().sum(-1)
        return power(energies, 0.5).repeat(self.size[0])

    def _gain(self) -> Tensor:
        def gain(G: Gabor) -> Tensor:
            width, frames = G.size
            return power(width * G._overlap_add(G.window.real.square().expand(frames, -1)), -0.5)

        return self._derived("gain", gain)

    def _frames(self, signal: Tensor) -> Tensor:
        """``(..., frames, width)``."""
        return functional.pad(signal, (self.size[0] // 2,) * 2).unfold(-1, self.size[0], self.hop)

    def _overlap_add(self, frames: Tensor) -> Tensor:
        """The adjoint of `_frames`."""
        width, length = self.size[0], self.shape[0]
        padded = (*frames.shape[:-2], length + width // 2 * 2)
        return torch.ops.aten.unfold_backward(frames, padded, len(padded) - 1, width, self.hop).narrow(
            -1, width // 2, length
        )

    def _fingerprint(self) -> Tensor:
        return self.window.clone()

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        return super().to(device, torch.promote_types(dtype or self.dtype, torch.complex64))
