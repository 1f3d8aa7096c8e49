"""What ADMM does to a split z = Kx: the relaxed proximal step, the multiplier, and the balance of ρ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.pictures.grid import Grid
from torchcs.base.checks import has_values
from torchcs.base.numerics import Scalar, exceeds, nonzero, norm
from torchcs.base.schedules import fading
from torchcs.core.compiled.backend import Backend, use_kernel

# Fitted for speed on 48×48 deblurring, CT, MRI and denoising, and on steps in one dimension.
_RHO_STEP, _RHO_HALF_LIFE = 0.1, 200  # log ρ moves by this much in an iteration, and less as they go on
_PRIMAL_WEIGHT = 5  # the objective is of first order in the primal residual, and of second in the dual one
_TOLERATED_IMBALANCE = 1.5  # a ρ that changes in every iteration keeps the over-relaxed steps ringing
_WORTH_A_KERNEL = 2**14  # pixels; a smaller picture is solved before Numba has loaded


class SplitStep(NamedTuple):
    z: Tensor
    dual: Tensor
    norms: Tensor  # of Kx − z, of the change in z, of z and of dual/ρ; each is shaped as ρ

    def rho_factor(self, iteration: Tensor) -> Tensor:
        """The factor on ρ that brings the relative primal and dual residuals closer together.

        Wohlberg, ADMM Penalty Parameter Selection by Residual Balancing, arXiv:1704.06209, 2017.
        """
        primal, moved, size, removed = self.norms
        up, down = _PRIMAL_WEIGHT * primal * removed, moved * size
        direction = exceeds(up, _TOLERATED_IMBALANCE * down) - exceeds(down, _TOLERATED_IMBALANCE * up)
        return (_RHO_STEP * fading(iteration, _RHO_HALF_LIFE)[..., None, None] * direction).exp()


def split_step(
    target: Tensor, z: Tensor, dual: Tensor, rho: Tensor, relaxation: Scalar, prox: Callable[[Tensor], Tensor]
) -> SplitStep:
    """The step toward Kx = ``target``, for ``(batch, parts, channels, pixels)`` with one ρ for all parts or each."""
    v = z.lerp(target, relaxation).addcmul(dual, 1 / rho)
    new = prox(v)
    removed = v - new
    with torch.no_grad():
        parts = (part.flatten(1 if rho.shape[1] == 1 else 2) for part in (target - new, new - z, new, removed))
        norms = torch.stack([norm(part).view(rho.shape) for part in parts])
    return SplitStep(new, rho * removed, norms)


class Differences(NamedTuple):
    """The split z = Dx under the penalty TV. On a CPU, a kernel takes the same steps for a large picture."""

    grid: Grid
    isotropic: bool
    backend: Backend

    def squared_lengths(self, z: Tensor) -> Tensor:
        """Channels share one length, so that their edges coincide and a complex difference keeps its phase."""
        squares = z.square()
        for dim in (1, 2) if self.isotropic else (2,):
            first, *others = squares.split(1, dim)
            squares = sum(others, first)  # several times as fast as a reduction over so short a dimension
        return squares

    def pull_back(self, x: Tensor, z: Tensor, dual: Tensor, rho: Tensor, from_x: bool) -> Tensor:
        """Dᵀ(ρz − p), or Dᵀ(ρ·(z − Dx) − p) if ``from_x``."""
        if not self._runs_kernel(x):
            return self.grid.differences_adjoint(rho * (z - self.grid.differences(x) if from_x else z) - dual)
        from torchcs.algorithms.pictures.tv_kernel import pull_back

        result = x.new_empty(x.shape)
        pull_back(*self._arrays(x, z, dual), rho.flatten().numpy(), from_x, *self._arrays(result))
        return result

    def step(
        self, x: Tensor, z: Tensor, dual: Tensor, rho: Tensor, threshold: Tensor, relaxation: Scalar, interior: Tensor
    ) -> SplitStep:
        """`split_step` with the soft threshold, which leaves alone the differences outside the ``interior``."""

        def shrink(v: Tensor) -> Tensor:
            penalised = v * interior
            share = threshold * self.squared_lengths(penalised).clamp(min=nonzero(threshold.square())).rsqrt()
            return v.addcmul(penalised, share, value=-1)

        if not self._runs_kernel(x):
            return split_step(self.grid.differences(x), z, dual, rho, relaxation, shrink)
        from torchcs.algorithms.pictures.tv_kernel import shrink_differences

        settings = torch.cat([rho, threshold, relaxation * torch.ones_like(rho)], 1).flatten(1).numpy()
        new, energies = (z.new_empty(z.shape), z.new_empty(z.shape)), x.new_zeros(4, len(x))
        shrink_differences(*self._arrays(x, z, dual), settings, self.isotropic, *self._arrays(*new), energies.numpy())
        return SplitStep(*new, energies.sqrt().view(4, *rho.shape))

    def _runs_kernel(self, x: Tensor) -> bool:
        obstacles = {
            "shape is not (height, width)": len(self.grid.shape) != 2,
            "the spacing is uneven": self.grid.weights is not None,
            "gradients are enabled": torch.is_grad_enabled(),
            "the data are not plain tensors on the CPU": x.device.type != "cpu" or not has_values(x),
        }
        return use_kernel(self.backend, obstacles, pays=x.shape[-1] >= _WORTH_A_KERNEL)

    def _arrays(self, *tensors: Tensor) -> list[Any]:
        return [tensor.detach().contiguous().unflatten(-1, self.grid.shape).numpy() for tensor in tensors]
