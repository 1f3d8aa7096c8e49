"""MADMM as its paper prints it, and the paper's test for a restart."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.madmm.layer import check_rho_exceeds_lam, clipped_soft
from torchcs.base.alphabets import Alphabet, lattice
from torchcs.base.numerics import norm, relative
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.core.result import Result, with_info
from torchcs.operators import Operator
from torchcs.strategies.rounding import Round

# Section 6.1.
TERNARY = (-1.0, 0.0, 1.0)
_LAM, _RHO = 0.01, 1.0
_ON_ALPHABET = 1e-4  # the relative square distance at which MADMM-R stops


class PublishedMADMMState(NamedTuple):
    x: Tensor
    z: Tensor
    dual: Tensor  # μ
    bound: Tensor  # β
    b: Tensor  # the reduced measurements
    lam: Tensor
    rho: Tensor


class PublishedMADMM(Layer[PublishedMADMMState]):
    """One pass of the paper's Algorithm 2, or of Algorithm 1 if the alphabet has one magnitude. Its α is ρ here.

    ```text
    x = clip((AᴴA + (ρ − λ)I)⁻¹(Aᴴy + ρz − μ), ±β)      line 4
    z = clip(soft(x + μ/ρ, λβ/ρ), ±β)                   line 5
    β = the least symbol that is not below |z|          line 6; Algorithm 1 keeps β = d
    μ = μ + ρ(x − z)                                    line 7
    ```

    Line 5 is printed with the β of line 6, which does not exist yet, so it takes the last one. The estimate is x. A
    warm start sets z. The bounds are ±β also for a non-negative alphabet, since the paper has no others.

    Args:
        alphabet: d·{0, ±1, ..., ±q} or d·{0, 1, ..., q}.
        lam: λ. By default 0.01.
        rho: ρ, which must exceed λ. By default 1.
        learn: Among ``lam`` and ``rho``, a factor on ρ − λ.
    """

    max_iter = 10_000  # the paper gives none
    check_every = 1
    tolerances = (1e-5, 1e-12)  # single precision cannot resolve the paper's 10⁻¹²

    def __init__(
        self, alphabet: Alphabet = TERNARY, *, lam: Option = None, rho: Option = None, learn: Learn = False
    ) -> None:
        super().__init__(lam=_LAM if lam is None else lam, rho=_RHO if rho is None else rho)
        check_rho_exceeds_lam(self.given)
        self.spacing, self.levels, self.nonnegative = lattice(alphabet)
        self.lam_gain, self.rho_gain = Bounded(), Bounded()
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> PublishedMADMMState:
        zeros, lam, rho = y.new_zeros(y.shape[0], A.shape[1]), self.given.column("lam", y), self.given.column("rho", y)
        z = zeros if x0 is None else x0
        return PublishedMADMMState(z, z, zeros, zeros.real + self.levels * self.spacing, A.reduce(y), lam, rho)

    def in_hull(self, A: Operator, y: Tensor, uniform: Tensor) -> Tensor:
        """Numbers in [0, 1), stretched over the alphabet's range: a start for `strategies.Restarts`."""
        return (uniform if self.nonnegative else 2 * uniform - 1) * (self.levels * self.spacing)

    def forward(self, state: PublishedMADMMState, A: Operator) -> PublishedMADMMState:
        lam, excess = self.lam_gain(state.lam) * state.lam, self.rho_gain(state.lam) * (state.rho - state.lam)
        rho, bound = lam + excess, state.bound
        x = A.reduced().ridge((rho * state.z - state.dual) / excess, state.b, excess, guess=state.x)
        x = x.real.clamp(-bound, bound).to(x.dtype)  # line 4
        z = clipped_soft(x + state.dual / rho, lam * bound / rho, bound)  # line 5
        if self.levels > 1:  # line 6; rounding in the division must not raise β
            bound = torch.minimum(bound, (z.detach().abs() / self.spacing).ceil() * self.spacing)
        return state._replace(x=x, z=z, dual=state.dual + rho * (x - z), bound=bound)  # line 7

    def residual(self, before: PublishedMADMMState, after: PublishedMADMMState, A: Operator) -> Tensor:
        """The distance between two successive estimates."""
        return norm(after.x - before.x)[:, 0]


class OnAlphabet(Round):
    """The test of section 5.5: an answer counts as exact if it lies on the alphabet before rounding."""

    def solve(self, batch: Batch) -> Result:
        result = self.solver.run(batch)
        return with_info(result, exact=self.distance(batch.A, batch.y, result.x.detach()) < _ON_ALPHABET)

    def distance(self, A: Operator, y: Tensor, x: Tensor) -> Tensor:
        """``(batch,)``: the relative square distance from x to the alphabet."""
        return relative(self.rounded(A, y, x) - x, x).square()[:, 0]
