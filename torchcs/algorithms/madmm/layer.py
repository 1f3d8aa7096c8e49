"""MADMM, for signals whose values come from an evenly spaced alphabet."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.parts import Gains, factors, scaled
from torchcs.base.alphabets import Alphabet, lattice
from torchcs.base.checks import has_values
from torchcs.base.memory import check_memory
from torchcs.base.numerics import as_real, column, decomposed, in_double, nonzero, norm, peak
from torchcs.base.parameters import Learn
from torchcs.base.schedules import grow
from torchcs.core.layer import Layer
from torchcs.core.options import Option, PerSignal
from torchcs.operators import Operator, as_operator

# Round choices, checked on the paper's problems in docs/papers.md. c² is the mean squared column norm.
_LAM = 0.05  # the default λ, in units of c²/q; the paper's 0.01 takes more iterations
_GROWTH = 1.02  # of ρ − λ while x and z disagree, as they can for ever at a small ρ
_EXCESS_WITHOUT_LAM = 0.01  # in units of c²: at λ = 0 the first ρ = 2λ would make the x step singular
_SETTLED = 1e-3  # in units of d; β never rises, so it must not fall while z is still on its way
_OVERSHOOT = 0.01  # in units of d: an entry this little above a symbol counts as on it
_MARGIN = 1.05  # with no alphabet, β stays this far above the largest entry, so that it can rise
_CLEAR = 0.2  # in units of d: an entry this near a symbol would have to move by 0.3 to be rounded otherwise
_SOONER = 20.0  # a factor on the tolerance, which still leaves an exact answer within about 10⁻³ of the alphabet


class MADMMState(NamedTuple):
    z: Tensor
    dual: Tensor  # μ
    bound: Tensor  # β: one for each entry, or a column if the alphabet has one magnitude
    b: Tensor  # the reduced measurements
    lam: Tensor
    excess: Tensor  # ρ − λ, which keeps the x step convex as long as it is positive
    most_excess: Tensor


class MADMM(Layer[MADMMState]):
    """One ADMM step for ½‖Ax − y‖² + λ·Σ(βᵢ|xᵢ| − ½xᵢ²) subject to |xᵢ| ≤ βᵢ.

    ```text
    x = argmin ½‖Ax − y‖² − λ/2·‖x‖² + μᵀx + ρ/2·‖x − z‖²      line 4
    z = clip(soft(x + μ/ρ, λβ/ρ), ±β)                          line 5
    μ = μ + ρ(x − z)                                           line 7
    ```

    The lines are those of Algorithm 2 in Fosson, Non-convex Lasso-kind approach to compressed sensing for
    finite-valued signals, arXiv:1811.03864, 2018, whose α is ρ here.

    The estimate is z, which is real also for complex data, and is not rounded. β starts at the largest symbol.
    Whenever the signal has settled, βᵢ falls to the least symbol that is not below |zᵢ| (line 6).

    Args:
        alphabet: d·{0, ±1, ..., ±q} or d·{0, 1, ..., q}. ``None`` stands for {0, ±d} with an unknown d, and β then
            follows the largest entry.
        lam: λ. By default 0.05·c²/q, where c² is the mean squared column norm.
        rho: A fixed ρ, which must exceed λ. By default it starts at 2λ, and grows while x and z disagree.
        learn: Among ``lam``; ``rho``, a factor on ρ − λ; ``threshold``, a factor on λβ/ρ; ``keep`` and ``step``, the
            factors in μ = keep·μ + step·ρ(x − z); and with no alphabet ``margin``, the ratio of β to the largest entry.
        gains: Where those values start, by name. By default the factors start at 1.
        settled: β moves once the steps are this small, in units of d.

    Examples:
        >>> from torchcs import Solver
        >>> Solver(MADMM((0, 1)))(torch.tensor([[1.0, 0.4, 0.0], [0.0, 0.6, 1.0]]), torch.tensor([1.4, 0.6])).x.round()
        tensor([1., 1., 0.])
    """

    max_iter = 5000

    def __init__(
        self,
        alphabet: Alphabet | None = None,
        *,
        lam: Option = None,
        rho: Option = None,
        learn: Learn = False,
        gains: Gains = None,
        settled: float = _SETTLED,
    ) -> None:
        super().__init__(lam=lam, rho=rho)
        self.spacing: float | None
        self.spacing, self.levels, self.nonnegative = (None, 1, False) if alphabet is None else lattice(alphabet)
        self.settled = settled
        *always, margin = factors(
            {"margin": _MARGIN, **(gains or {})}, "lam", "rho", "threshold", "keep", "step", "margin"
        )
        self.lam_gain, self.rho_gain, self.threshold_gain, self.keep, self.step = always
        if alphabet is None:
            self.margin = margin
        check_rho_exceeds_lam(self.given)
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> MADMMState:
        energy = nonzero(column(A.column_energy(), y))
        lam = self.given.column("lam", y) if "lam" in self.given else _LAM / self.levels * energy
        # A small ρ moves fast and escapes poor minima, but below 2λ the dual grows along the null space of A.
        excess = torch.where(lam > 0, lam, _EXCESS_WITHOUT_LAM * energy)
        if "rho" in self.given:
            rho = self.given.column("rho", y)
            lam = lam if "lam" in self.given else torch.minimum(lam, rho / 2)
            excess = rho - lam
        zeros, most = y.new_zeros(y.shape[0], A.shape[1]), column(2 * nonzero(A.norm()).square(), y)
        bound = self._largest(A, y) if self.levels == 1 else self._largest(A, y) + zeros.real
        return MADMMState(zeros if x0 is None else x0, zeros, bound, A.reduce(y), lam, excess, most)

    def in_hull(self, A: Operator, y: Tensor, uniform: Tensor) -> Tensor:
        """Numbers in [0, 1), stretched over the alphabet's range: a start for `strategies.Restarts`."""
        return (uniform if self.nonnegative else 2 * uniform - 1) * self._largest(A, y)

    def _largest(self, A: Operator, y: Tensor) -> Tensor:
        """The largest symbol as a column, or with no alphabet a generous estimate of it."""
        if self.spacing is None:
            return peak(A.adjoint(y)) / nonzero(A.column_energy())
        return column(self.levels * self.spacing, y)

    def forward(self, state: MADMMState, A: Operator) -> MADMMState:
        like = state.lam
        lam, excess = scaled(state.lam, self.lam_gain(like)), scaled(state.excess, self.rho_gain(like))
        rho = lam + excess
        centre = torch.addcmul(state.dual, state.z, rho, value=-1).div_(-excess)  # (ρz − μ)/(ρ − λ)
        x = A.reduced().ridge(centre, state.b, excess, guess=state.z)  # line 4
        threshold = scaled(lam / rho, self.threshold_gain(like)) * state.bound
        z = clipped_soft(torch.addcdiv(x, state.dual, rho), threshold, state.bound, self.nonnegative)  # line 5
        gap = x - z
        dual = torch.addcmul(scaled(state.dual, self.keep(like)), gap, scaled(rho, self.step(like)))  # line 7

        with torch.no_grad():
            apart, moved = norm(gap), norm(z - state.z)
        state = state._replace(z=z, dual=dual, bound=self._bound(state.bound, x, z, apart, moved))  # line 6
        if "rho" in self.given:
            return state
        return state._replace(excess=grow(state.excess, _GROWTH, state.most_excess, when=apart > moved))

    def _bound(self, bound: Tensor, x: Tensor, z: Tensor, apart: Tensor, moved: Tensor) -> Tensor:
        # The paper lowers β in every iteration, which locks in the first estimate, and that is far too small.
        if self.spacing is not None and self.levels == 1:
            return bound
        change = apart.maximum(moved)
        if self.spacing is None:
            return torch.where(change <= self.settled * bound, self.margin(change) * peak(x), bound)
        with torch.no_grad():
            least = (z.real.abs() / self.spacing - _OVERSHOOT).ceil().clamp(min=1) * self.spacing
            settled = (change <= self.settled * self.spacing).to(least.dtype)
            return torch.lerp(bound, torch.minimum(bound, least), settled)

    def estimate(self, state: MADMMState) -> Tensor:
        return state.z

    def residual(self, before: MADMMState, after: MADMMState, A: Operator) -> Tensor:
        """The primal and the dual residual and the change of β, over the larger of ‖z‖ and the largest β."""
        changes = (
            after.z - before.z,
            (after.dual - before.dual) / (before.lam + before.excess),
            after.bound - before.bound,
        )
        size = torch.maximum(norm(after.z), peak(after.bound))
        return torch.cat([norm(change) for change in changes], -1).amax(-1) / nonzero(size)[:, 0]

    def eigenvalue_test(self, A: Tensor | Operator, support: Tensor) -> Tensor:
        """The least eigenvalue of AᵀA/λ + D, where the diagonal D is 1 − 2q on the support and 1 off it.

        If it is positive, each signal with that support is the only global minimum for its noiseless measurements.
        The condition is sufficient, not necessary. The paper's Remark 8 has −q, which proves nothing for q > 1.

        Args:
            A: ``(m, n)``, ``(..., m, n)`` or an operator that is small enough to write out.
            support: ``(..., n)``, Boolean, such as ``x != 0``.
        """
        matrix = as_operator(A).to_dense()
        n = matrix.shape[-1]
        if not (isinstance(support, Tensor) and support.dtype == torch.bool and support.shape[-1:] == (n,)):
            raise ValueError(f"support must be a Boolean tensor (..., {n}), such as x != 0, but got {support!r}.")
        check_memory(24 * n * support.numel(), "The eigenvalue test", device=matrix.device)
        matrix = in_double(matrix)
        gram = (matrix.mH @ matrix).real
        usual = _LAM / self.levels * gram.diagonal(0, -2, -1).mean(-1)
        lam = as_real(self.given.lam, gram) if "lam" in self.given else usual  # type: ignore[arg-type]
        diagonal = lam[..., None] * (1 - 2 * self.levels * support.to(gram))
        return decomposed(torch.linalg.eigvalsh, gram + diagonal.diag_embed())[..., 0] / nonzero(lam)


class MADMMToRound(MADMM):
    """For an answer that will be rounded: a signal stops sooner once each of its entries is clearly at one symbol.

    The alphabet must have one magnitude, since with more β falls only after the signal has settled.
    """

    def residual(self, before: MADMMState, after: MADMMState, A: Operator) -> Tensor:
        assert self.spacing is not None
        symbols, residual = after.z.real / self.spacing, super().residual(before, after, A)
        clear = peak(symbols - symbols.round()) <= _CLEAR
        return torch.where(clear[:, 0], residual / _SOONER, residual)


def check_rho_exceeds_lam(given: PerSignal) -> None:
    """Raise if the x step would not be convex."""
    if "lam" in given and "rho" in given:
        excess = torch.as_tensor(given.rho - given.lam)  # type: ignore[operator]
        if has_values(excess) and not bool((excess > 0).all()):
            raise ValueError(f"rho must exceed lam, but rho − lam is {excess.min():g}.")


def clipped_soft(v: Tensor, threshold: Tensor, bound: Tensor, nonnegative: bool = False) -> Tensor:
    """The soft threshold of the real part of v, projected onto [−bound, bound] or onto [0, bound]."""
    size = (v.real - threshold if nonnegative else v.real.abs().sub_(threshold)).clamp_max_(bound).relu_()
    return (size if nonnegative else size.copysign(v.real)).to(v.dtype)
