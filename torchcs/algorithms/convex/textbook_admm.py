"""The ADMM that the literature means by "the Lasso by ADMM" and "basis pursuit by ADMM"."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.convex.lasso_problem import is_noiseless, noise_radius
from torchcs.base.numerics import column, nonzero, norm
from torchcs.base.parameters import Bounded
from torchcs.base.schedules import extended
from torchcs.core.defaults import default_lam
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator
from torchcs.penalties import L1

_ABSOLUTE_SHARE = 0.01  # ε_abs/ε_rel in section 11.1, where x is of size 1


class TextbookState(NamedTuple):
    x: Tensor
    z: Tensor
    u: Tensor
    y: Tensor
    lam: Tensor
    rho: Tensor
    size: Tensor  # ‖A†y‖


class TextbookADMM(Layer[TextbookState]):
    """One step for the Lasso, from section 6.4 of Boyd, Parikh, Chu, Peleato and Eckstein.

    ```text
    x = (AᴴA + ρI)⁻¹(Aᴴy + ρ(z − u))
    z = soft(x + u, λ/ρ)
    u = u + x − z
    ```

    The estimate is z. By default ρ is the mean squared column norm, which for unit columns is their 1.
    """

    iterates = ("z", "u")
    max_iter = 10_000
    tolerances = (1e-4, 1e-4)  # ε_rel, the smaller of the two that section 3.3.1 suggests

    def __init__(self, penalty: L1, *, lam: Option = None, rho: Option = None, noise_std: Option = None) -> None:
        super().__init__(lam=lam, rho=rho, noise_std=noise_std)
        self.penalty, self.lam_gain, self.rho_gain = penalty, Bounded(), Bounded()

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> TextbookState:
        zeros = y.new_zeros(y.shape[0], A.shape[1])
        z, size = zeros if x0 is None else x0, norm(A.pinv(y))
        return TextbookState(z, z, zeros, y, *self._lam_and_rho(A, y, size), size)

    def forward(self, state: TextbookState, A: Operator) -> TextbookState:
        lam, rho = self.lam_gain(state.lam) * state.lam, self.rho_gain(state.rho) * state.rho
        x = self._fit(state.z - state.u, state, rho, A)
        z = self.penalty.prox(x + state.u, lam, 1 / rho)
        return state._replace(x=x, z=z, u=state.u + x - z)

    def estimate(self, state: TextbookState) -> Tensor:
        return state.z

    def residual(self, before: TextbookState, after: TextbookState, A: Operator) -> Tensor:
        """The primal and the dual residual against their bounds in eq. 3.12, with ε_abs in the units of x."""
        floor = _ABSOLUTE_SHARE * after.size
        primal = norm(after.x - after.z) / nonzero(floor + torch.maximum(norm(after.x), norm(after.z)))
        return torch.maximum(primal, norm(after.z - before.z) / nonzero(floor + norm(after.u)))[:, 0]

    def _lam_and_rho(self, A: Operator, y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        lam = self.given.column("lam", y) if "lam" in self.given else default_lam(A, y, self.penalty)
        return lam, self.given.column("rho", y) if "rho" in self.given else nonzero(column(A.column_energy(), y))

    def _fit(self, v: Tensor, state: TextbookState, rho: Tensor, A: Operator) -> Tensor:
        return A.ridge(v, state.y, rho, guess=state.x)


class TextbookPursuit(TextbookADMM):
    """The same for basis pursuit, from section 6.2: λ = 1, and x is the projection of z − u on the constraint.

    Their ρ = 1 presumes an x of size 1, so 1/ρ is the root mean square of A†y.
    """

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> Any:
        return extended(super().start(A, y, x0), radius=noise_radius(self.given, A, y, self.penalty))

    def _lam_and_rho(self, A: Operator, y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return column(1.0, y), A.shape[1] ** 0.5 / nonzero(size)

    def _fit(self, v: Tensor, state: Any, rho: Tensor, A: Operator) -> Tensor:
        return A.project(v, state.y, None if is_noiseless(self.given) else state.radius)
