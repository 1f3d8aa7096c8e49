"""Magnetic resonance imaging: what coils see of a picture, and its samples on a Cartesian grid."""

import copy
from abc import abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from torchcs.base.checks import check_flag, has_values
from torchcs.base.numerics import power, real_dtype, squared
from torchcs.operators.instrument import Instrument, finite_tensor


class FourierSamples(Instrument):
    """Samples of the unitary Fourier transform of a picture, as each coil sees it. A subclass says where they lie."""

    def __init__(self, size: tuple[int, ...], count: int, sensitivities: Any, device: Any, cg_steps: int) -> None:
        self.dims, dtype, coils = tuple(range(-len(size), 0)), torch.complex64, 1
        self.sensitivities = maps = None if sensitivities is None else finite_tensor("sensitivities", sensitivities)
        if maps is not None:
            if maps.ndim <= len(size) or maps.shape[-len(size) :] != size or not maps.numel():
                wanted = ", ".join(map(str, ("coils", *size)))
                raise ValueError(
                    f"sensitivities must have the shape ({wanted}), or (..., {wanted}) with maps for each slice, "
                    f"but got {tuple(maps.shape)}."
                )
            *slices, coils = maps.shape[: -len(size)]
            self.batch_shape, dtype, device = tuple(slices), torch.promote_types(maps.dtype, dtype), maps.device
        super().__init__(size, (coils, count), dtype, device, cg_steps=cg_steps)

    @abstractmethod
    def _sample(self, seen: Tensor) -> Tensor:
        """From ``(..., *size)`` to ``(..., samples)``."""

    @abstractmethod
    def _spread(self, r: Tensor) -> Tensor:
        """The adjoint of `_sample`."""

    def measure(self, x: Tensor) -> Tensor:
        seen = x.unsqueeze(self.dims[0] - 1)
        return self._sample(seen if self.sensitivities is None else self.sensitivities * seen)

    def backproject(self, r: Tensor) -> Tensor:
        if self.sensitivities is None:
            return self._spread(r).squeeze(self.dims[0] - 1)
        return (self.sensitivities.conj() * self._spread(r)).sum(self.dims[0] - 1)

    def column_norms(self) -> Tensor:
        share = self.output_size[1] / self.shape[1]
        if self.sensitivities is None:
            return torch.full(self.shape[1:], share**0.5, dtype=real_dtype(self.dtype), device=self.device)
        return power(share * squared(self.sensitivities).flatten(self.dims[0]).sum(-2), 0.5)

    def select(self, rows: Tensor) -> Self:
        if self.sensitivities is None or not self.batch_shape:
            return self
        chosen = copy.copy(self)
        chosen.sensitivities = self.sensitivities.flatten(0, len(self.batch_shape) - 1)[rows]
        chosen.batch_shape, chosen._cache = (len(rows),), {}
        return chosen

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        return super().to(device, torch.promote_types(dtype or self.dtype, torch.complex64))


class MRI(FourierSamples):
    """Samples of the unitary Fourier transform of a complex picture, as each coil sees it.

    The measurements are ``fft2(sensitivities * x, norm="ortho")[:, mask]``, flattened coil by coil. Without
    sensitivities there is one uniform coil, and every solve is a closed form. The model is that of Pruessmann, Weiger,
    Scheidegger and Boesiger, "SENSE: Sensitivity Encoding for Fast MRI", Magnetic Resonance in Medicine, 1999.

    Args:
        mask: ``(height, width)`` or a volume's three sides, true or 1 where k-space is sampled.
        sensitivities: ``(coils, height, width)``, or ``(slices, coils, height, width)`` with maps for each row of y.
            Gradients reach them.
        cg_steps: The conjugate-gradient steps in one solve, with sensitivities.
        centred: The zero frequency and the picture's origin both lie at ``size // 2``, as scanners, SigPy and BART have
            them: the transform is ``fftshift(fft2(ifftshift(x)))``. Otherwise both come first, as in ``torch.fft``.

    Examples:
        >>> MRI(torch.tensor([[True, True], [False, False]]))(torch.ones(4))
        tensor([2.+0.j, 0.+0.j])
    """

    centred = False

    def __init__(self, mask: Any, sensitivities: Any = None, *, cg_steps: int = 30, centred: bool = False) -> None:
        mask = finite_tensor("mask", mask)
        if mask.ndim not in (2, 3):
            raise ValueError(f"mask must have the picture's shape, (height, width), but got {tuple(mask.shape)}.")
        if not has_values(mask):
            raise ValueError("The mask's values set the number of measurements. Make the operator, and then move it.")
        if not ((mask == 0) | (mask == 1)).all() or not mask.any():
            raise ValueError("mask must hold only true and false, or 1 and 0, and sample at least one frequency.")
        super().__init__(tuple(mask.shape), int((mask != 0).sum()), sensitivities, mask.device, cg_steps)
        self.centred, self.row_energy = check_flag("centred", centred), 1.0 if sensitivities is None else None
        with torch.inference_mode(False):
            places = torch.arange(mask.numel(), device=mask.device).view(mask.shape)
            self.rows = (torch.fft.fftshift(places) if centred else places)[mask != 0].to(self.device)

    def _sample(self, seen: Tensor) -> Tensor:
        seen = torch.fft.ifftshift(seen, self.dims) if self.centred else seen
        kspace = torch.fft.fftn(seen, dim=self.dims, norm="ortho").flatten(self.dims[0])
        return kspace.gather(-1, self.rows.expand(*kspace.shape[:-1], -1))

    def _spread(self, r: Tensor) -> Tensor:
        kspace = r.new_zeros(*r.shape[:-1], self.shape[1]).scatter_(-1, self.rows.expand_as(r), r)
        seen = torch.fft.ifftn(kspace.unflatten(-1, self.size), dim=self.dims, norm="ortho")
        return torch.fft.fftshift(seen, self.dims) if self.centred else seen

    def _fourier_energies(self) -> Tensor | None:
        if self.sensitivities is not None:
            return None
        mask = torch.zeros(self.shape[1], dtype=real_dtype(self.dtype), device=self.device)
        return mask.index_fill(0, self.rows, 1).view(self.size)
