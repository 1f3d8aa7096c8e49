"""The Fourier transform at any frequencies, by FINUFFT."""

import functools
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcs.base.autodiff import first_order, wants_grad
from torchcs.base.checks import check_number, has_values
from torchcs.base.numerics import moved
from torchcs.operators.instrument import LinearMap, finite_tensor
from torchcs.operators.mri import FourierSamples
from torchcs.operators.transforms import Size

_TOLERANCES = {torch.complex64: 1e-5, torch.complex128: 1e-8}
_COARSE_GRID_TOL = 1e-8  # down to here a grid of 1.25 times the size will do, and is faster than one of twice the size


class NonuniformFFT(FourierSamples):
    """Samples of the Fourier transform at any points, as in radial or spiral MRI and in radio interferometry.

    A sample is Σⱼ xⱼ·exp(−2πi·point·(j − size//2))/√n. With sensitivities, the measurements are those of
    ``sensitivities * x``, flattened coil by coil. It needs the extra ``nufft``, and its transforms run on the CPU.

    Barnett, Magland and af Klinteberg, A Parallel Nonuniform Fast Fourier Transform Library Based on an "Exponential of
    Semicircle" Kernel, SIAM J. Scientific Computing, 2019.

    Args:
        points: ``(..., dimensions)``, such as ``(spokes, samples, 2)``, in cycles for each pixel from −½ to ½. The
            first coordinate goes with the first side. Divide SigPy's or BART's by ``size``. Gradients reach them.
        size: A length, ``(height, width)`` or a volume's three sides.
        sensitivities: ``(coils, *size)``, or ``(slices, coils, *size)`` with maps for each row of y. Gradients reach
            them.
        tol: The relative error of the transform. By default 10⁻⁵, and 10⁻⁸ in double precision. The adjoint is exact
            for any.
        cg_steps: The conjugate-gradient steps in one solve.
    """

    def __init__(
        self, points: Any, size: Size, sensitivities: Any = None, *, tol: float | None = None, cg_steps: int = 30
    ) -> None:
        _finufft()
        size, points = self._sides(size), finite_tensor("points", points)
        if len(size) > 3:
            raise ValueError(f"size must have one, two or three sides, but got {size}.")
        points = points[:, None] if points.ndim == len(size) == 1 else points
        if points.shape[-1:] != (len(size),) or not points.numel() or points.is_complex():
            raise ValueError(
                f"For the size {size}, points must be real and have the shape (..., {len(size)}), "
                f"but got {points.dtype} {tuple(points.shape)}."
            )
        if has_values(points) and (reach := float(points.detach().abs().max())) > 0.5 + 1e-6:
            raise ValueError(
                f"points are in cycles for each pixel, from −½ to ½, but reach {reach:.4g}. "
                "Divide radians by 2π, and cycles for the whole picture by its size."
            )
        super().__init__(size, points.numel() // len(size), sensitivities, points.device, cg_steps)
        self.points = moved(points, self.device)
        self.tol = None if tol is None else check_number("tol", tol, 1e-12, 0.1, closed=True)

    def _sample(self, seen: Tensor) -> Tensor:
        samples = LinearMap.apply(self._transform, False, seen)
        for shift, phase in self._changes():
            samples = samples + first_order(shift * LinearMap.apply(self._transform, False, -phase * seen))
        return samples

    def _spread(self, r: Tensor) -> Tensor:
        seen = LinearMap.apply(self._transform, True, r)
        for shift, phase in self._changes():
            seen = seen + first_order(phase * LinearMap.apply(self._transform, True, shift * r))
        return seen

    def _changes(self) -> list[tuple[Tensor, Tensor]]:
        """For each side, zeros that carry the points' gradient, and the derivative of the adjoint's phase."""
        if not (torch.is_grad_enabled() and wants_grad(self.points)):
            return []
        shifts = (self.points - self.points.detach()).reshape(-1, len(self.size)).T.to(self.dtype)
        places = torch.meshgrid(
            [torch.arange(side, device=self.device) - side // 2 for side in self.size], indexing="ij"
        )
        return [(shift, 2j * math.pi * place.to(self.dtype)) for shift, place in zip(shifts, places, strict=True)]

    def _transform(self, v: Tensor, adjoint: bool) -> Tensor:
        """It works in double precision, since single loses four digits on a large picture."""
        before, after = (self.output_size[1:], self.size) if adjoint else (self.size, self.output_size[1:])
        shape = (*v.shape[: -len(before)], *after)
        if v.is_meta:
            return v.new_empty(shape)
        values = np.ascontiguousarray(v.reshape(-1, *before).cpu().numpy(force=True), np.complex128)
        tol = self.tol or _TOLERANCES[v.dtype]
        options = {
            "eps": tol,
            "upsampfac": 1.25 if tol >= _COARSE_GRID_TOL else 2.0,
            "nthreads": torch.get_num_threads(),
        }
        plan = _finufft().Plan(2, self.size, len(values), **options)  # cheap to make, and it could not be pickled
        points = self.points.cpu().numpy(force=True).reshape(-1, len(self.size))
        plan.setpts(*2 * math.pi * np.ascontiguousarray(points.T, np.float64))
        result = plan.execute_adjoint(values) if adjoint else plan.execute(values)
        return torch.from_numpy(result).to(v.dtype).mul_(self.shape[1] ** -0.5).view(shape).to(v.device)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        points = self.points
        changed = super().to(device, dtype)
        changed.points = moved(points, changed.device)  # they stay real, and keep their precision
        return changed


@functools.cache
def _finufft() -> Any:
    try:
        import finufft
    except ImportError:
        raise ImportError("NonuniformFFT needs FINUFFT. Install it with: pip install finufft") from None
    return finufft
