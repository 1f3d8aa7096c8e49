"""ADMM for total variation."""

import enum
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchcs.algorithms.pictures.circulant import bounding_energies, is_circulant
from torchcs.algorithms.pictures.grid import Grid, Shape, Spacing, check_shape, check_spacing, fitted_shape
from torchcs.algorithms.pictures.scales import LEAST_NOISE, column_norm, contrast, noise_level, rms, steepest_descent
from torchcs.algorithms.pictures.tv_splits import Differences, SplitStep, split_step
from torchcs.base.checks import check_flag
from torchcs.base.numerics import column, eps, nonzero, norm, squared
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.compiled.backend import Backend, check_backend
from torchcs.core.defaults import check_one_of
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator

# λ in units of σ·c, for a signal and for a picture. docs/measurements/tv.md compares it with others.
_LAM_PER_NOISE = (1.5, 0.4)
# Fitted for speed on deblurring, CT, MRI and denoising, at 48×48 to 96×96.
_FIRST_THRESHOLD = 0.3  # λ/ρ, in units of the first estimate's standard deviation
_DATA_WEIGHT = 3  # of the linearised data term in the x-step, in units of ρ
_ROUNDING = 4  # the error that an FFT solve leaves in x, in rounding units


class DataStep(enum.Enum):
    """How the iteration takes in ½‖Ax − y‖². It is the cheapest way that A allows."""

    FOURIER = "inside the x-step, where AᴴA is circulant"
    RIDGE = "by A's exact ridge step, on a copy of x"
    LINEARISED = "by the split s = Ax, with a circulant M ≥ AᴴA in the x-step"


class TotalVariationState(NamedTuple):
    """Pictures are ``(batch, channels, pixels)``. A split stacks several, and its ρ broadcasts against it."""

    x: Tensor
    z: Tensor  # the split of Dx
    dual: Tensor
    rho: Tensor
    copies: Tensor  # the splits of x itself: one for the ridge step, if that is taken, and one for x ≥ 0
    copy_duals: Tensor
    copy_rho: Tensor
    misfit: Tensor  # Ax − y, if the data step is linearised
    data_dual: Tensor  # the multiplier of s = Ax, which equals s − y
    iteration: Tensor
    y: Tensor
    lam: Tensor
    largest_rho: Tensor
    backprojection: Tensor  # the FFT of Aᴴy, if AᴴA is circulant
    energies: Tensor  # the eigenvalues of AᴴA or of M
    laplacian: Tensor  # those of DᵀD
    interior: Tensor  # 0 for the differences that wrap around an edge


class TotalVariation(Layer[TotalVariationState]):
    """One step of over-relaxed ADMM for ½‖Ax − y‖² + λ·TV(x), with the split z = Dx.

    ```text
    x = (AᴴA + ρDᵀD)⁻¹(Aᴴy + Dᵀ(ρz − p))
    v = α·Dx + (1 − α)·z + p/ρ
    z = shrink(v, λ/ρ)
    p = ρ·(v − z)
    ```

    D takes periodic differences, and those that wrap around an edge carry no penalty. So the x-step is one pair of FFTs
    wherever AᴴA is circulant. For any other A the data term gets a split of its own, which costs one ridge step if that
    is exact, and otherwise one product with A and one with Aᴴ.

    Goldstein and Osher, The Split Bregman Method for L1-Regularized Problems, SIAM J. Imaging Sciences, 2009. The
    circulant bound follows Ryu, Ko and Won, Splitting with Near-Circulant Linear Systems, SIAM J. Scientific Computing,
    2020.

    Args:
        shape: The picture's ``(height, width)``, or a volume's three sides. By default x is a one-dimensional signal.
        lam: λ.
        noise_std: Sets λ instead. By default the noise is taken to be a hundredth of the measurements.
        isotropic: Sum the lengths of the gradients. Otherwise, the magnitudes of the differences in each direction.
        nonnegative: x is real and at least 0.
        rho: A fixed ρ for all splits. By default each adapts.
        backend: ``"auto"`` runs a Numba kernel on a CPU, for pictures from 128×128 on and without gradients.
        learn: Among ``lam``, ``rho`` and ``relaxation``.
        spacing: The distance between neighbours, or one for each side. TV divides each difference by it.

    Examples:
        >>> from torchcs import Solver
        >>> Solver(TotalVariation(lam=1.0))(torch.eye(4), torch.tensor([1.0, 0.0, 4.0, 5.0])).x.round(decimals=2)
        tensor([1., 1., 4., 4.])
    """

    iterates = ("x", "z", "dual", "copies", "copy_duals", "misfit", "data_dual")
    max_iter = 5000
    check_every = 10
    tolerances = (5e-6, 5e-6)
    spacing: tuple[float, ...] = (1.0,)  # the state counts distances in units of the least, and its λ likewise

    def __init__(
        self,
        shape: Shape = None,
        *,
        lam: Option = None,
        noise_std: Option = None,
        isotropic: bool = True,
        nonnegative: bool = False,
        rho: Option = None,
        backend: Backend = "auto",
        learn: Learn = False,
        spacing: Spacing = 1.0,
    ) -> None:
        super().__init__(lam=lam, noise_std=noise_std, rho=rho)
        check_one_of(self.given)
        self.shape, self.backend = check_shape(shape), check_backend(backend)
        self.spacing = check_spacing(spacing, self.shape)
        self.isotropic, self.nonnegative = check_flag("isotropic", isotropic), check_flag("nonnegative", nonnegative)
        self.lam_gain, self.rho_gain, self.relaxation = Bounded(), Bounded(), Bounded(1.8, high=2.0)
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> TotalVariationState:
        grid, kind = self._plan(A, y)
        x, unit = grid.fold(steepest_descent(A, y) if x0 is None else x0), column_norm(A)
        share = _LAM_PER_NOISE[sum(side > 1 for side in grid.shape) > 1]
        lam = share * unit * noise_level(self.given, y)
        lam = self.given.column("lam", y) / min(self.spacing) if "lam" in self.given else lam
        rho = nonzero(lam + (lam == 0) * LEAST_NOISE * unit * rms(y)) / nonzero(_FIRST_THRESHOLD * contrast(x))
        rho = (self.given.column("rho", y) if "rho" in self.given else rho)[..., None, None]
        count, z = (kind is DataStep.RIDGE) + self.nonnegative, grid.differences(x)
        copies, unused = x[:, None].repeat(1, count, 1, 1), column(0.0, y)
        misfit = A(grid.flatten(x)) - y if kind is DataStep.LINEARISED else unused
        # A flat answer has z = 0, for which ρ would grow without end. Its best ρ is about c²·side/2π, for A = c·I.
        largest_rho = nonzero(column(unit, y).square() * max(grid.shape))[..., None, None]
        return TotalVariationState(
            *(x, z, torch.zeros_like(z), rho),
            *(copies, torch.zeros_like(copies), rho.repeat(1, count, 1, 1)),
            *(misfit, torch.zeros_like(misfit), unused, y, lam, largest_rho),
            *self._tables(A, y),
        )

    def forward(self, state: TotalVariationState, A: Operator) -> TotalVariationState:
        (grid, kind), y = self._plan(A, state.y), state.y
        gain, alpha = self.rho_gain(y), self.relaxation(y)
        rho, copy_rho = gain * state.rho, gain * state.copy_rho
        sigma = _data_rho(state, rho) if kind is DataStep.LINEARISED else None
        x = self._solve(state, A, rho, copy_rho, sigma)

        threshold = (self.lam_gain(y) * state.lam)[..., None, None] / rho
        step = self._differences(grid).step(x, state.z, state.dual, rho, threshold, alpha, state.interior)
        state = state._replace(x=x, z=step.z, dual=step.dual, rho=self._adapted(state.rho, step, state))
        if sigma is not None:
            misfit = A(grid.flatten(x)) - y
            data_dual = state.data_dual.addcmul(misfit - state.data_dual, alpha * sigma / (1 + sigma))
            state = state._replace(misfit=misfit, data_dual=data_dual)
        if copy_rho.shape[1]:
            splits = (state.copies, state.copy_duals, copy_rho)
            step = split_step(x[:, None], *splits, alpha, lambda v: self._confine(v, copy_rho, y, A))
            copy_rho = self._adapted(state.copy_rho, step, state)
            state = state._replace(copies=step.z, copy_duals=step.dual, copy_rho=copy_rho)
        return state._replace(iteration=state.iteration + 1)

    def estimate(self, state: TotalVariationState) -> Tensor:
        grid = Grid(self.shape or (), state.y.is_complex())
        return grid.flatten(_positive(state.x, grid) if self.nonnegative else state.x)

    def residual(self, before: TotalVariationState, after: TotalVariationState, A: Operator) -> Tensor:
        """An estimate of the objective's relative excess over its minimum.

        For any multipliers p that the penalty allows and q of the data term, the excess is at most the gap
        λ·TV(x) − ⟨p, Dx⟩ + ½‖Ax − y − q‖², plus ⟨e, x − x*⟩ for e = Aᴴq + Dᵀp. That last term is estimated twice: from
        the last step, as if as many lay ahead as behind, and from the size of e, which a stalled x cannot make small.
        """
        (grid, kind), y, lam = self._plan(A, after.y), after.y, self.lam_gain(after.lam) * after.lam
        estimate = self.estimate(after)
        x, misfit = grid.fold(estimate), A(estimate) - y
        differences = grid.differences(x) * after.interior
        penalty = lam * _total(self._differences(grid).squared_lengths(differences).sqrt())
        objective = norm(misfit).square() / 2 + penalty + (LEAST_NOISE * norm(y)).square()

        q = after.data_dual if kind is DataStep.LINEARISED else misfit
        if kind is DataStep.RIDGE or (kind is DataStep.FOURIER and self.nonnegative):
            q = A(grid.flatten(after.copies[:, 0] if kind is DataStep.RIDGE else after.x)) - y
        gap = penalty - _total(after.dual * differences) + norm(misfit - q).square() / 2
        e = grid.fold(A.adjoint(q)) + grid.differences_adjoint(after.dual)
        if self.nonnegative:
            gap, e = gap - _total(after.copy_duals[:, -1] * x), e + after.copy_duals[:, -1]
        gap = (gap - _ROUNDING * eps(y) * lam * _total(x.abs())).relu()

        steps = after.rho[:, 0, 0] * norm((after.z - before.z).flatten(1)).square()
        steps = steps + _total(after.copy_rho * (after.copies - before.copies).square())
        excess = (gap + after.iteration * steps) / nonzero(objective)
        return torch.maximum(excess, _infeasibility(e, after, grid))[:, 0]

    def report(self, state: TotalVariationState, A: Operator) -> dict[str, Tensor]:
        return {"lam": (self.lam_gain(state.lam) * state.lam)[:, 0] * min(self.spacing)}

    def footprint(self, A: Operator) -> int:
        return max(A.shape[0], len(self.shape or [0]) * A.shape[1])

    def resume(self, state: TotalVariationState, A: Operator, y: Tensor, lam: Tensor) -> TotalVariationState:
        """The state from which to go on with other measurements and another λ. The thresholds stay as they are."""
        factor = nonzero(lam) / nonzero(state.lam)
        names = ("dual", "rho", "copy_duals", "copy_rho")
        state = state._replace(**{name: factor[..., None, None] * getattr(state, name) for name in names})
        if self._plan(A, y)[1] is DataStep.LINEARISED:
            state = state._replace(misfit=state.misfit + state.y - y, data_dual=factor * state.data_dual)
        return state._replace(y=y, lam=lam, backprojection=self._tables(A, y)[0])

    def _plan(self, A: Operator, y: Tensor) -> tuple[Grid, DataStep]:
        weights = tuple(min(self.spacing) / distance for distance in self.spacing)
        grid = Grid(fitted_shape(self.shape, A.shape[1]), y.is_complex(), weights if min(weights) < 1 else None)
        if not A.solves_exactly:
            return grid, DataStep.LINEARISED
        return grid, DataStep.FOURIER if is_circulant(A, grid) else DataStep.RIDGE

    def _differences(self, grid: Grid) -> Differences:
        return Differences(grid, self.isotropic, self.backend)

    def _tables(self, A: Operator, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The last four fields of the state."""
        (grid, kind), backprojection = self._plan(A, y), column(0.0, y)
        laplacian, energies = grid.laplacian(y), grid.per_signal(backprojection)
        if kind is DataStep.LINEARISED:
            energies = bounding_energies(A, grid)
        elif kind is DataStep.FOURIER:
            energies = grid.half(cast(Tensor, A._fourier_energies()))
            # Rounding errors at unmeasured frequencies must not be divided by a small ρ, nor the mean by zero.
            backprojection = grid.fourier(grid.fold(A.adjoint(y))) * energies.sign()
            laplacian = laplacian + (laplacian + energies == 0) * (not self.nonnegative)
        energies, laplacian = (
            table.expand(len(y), 1, *table.shape[-len(grid.shape) :]) for table in (energies, laplacian)
        )
        return backprojection, energies, laplacian, grid.interior(y).expand(len(y), -1, -1, -1)

    def _solve(
        self, state: TotalVariationState, A: Operator, rho: Tensor, copy_rho: Tensor, sigma: Tensor | None
    ) -> Tensor:
        """The x-step. If it is linearised, it solves for the change in x."""
        grid, kind = self._plan(A, state.y)
        linearised, energies = kind is DataStep.LINEARISED, state.energies
        rhs = self._differences(grid).pull_back(state.x, state.z, state.dual, rho, from_x=linearised)
        if sigma is not None:
            rhs = rhs - grid.fold(A.adjoint(state.data_dual.addcmul(state.misfit - state.data_dual, sigma)))
            energies = grid.per_signal(sigma) * energies
        if copy_rho.shape[1]:
            copies = state.copies - state.x[:, None] if linearised else state.copies
            rhs = sum((copy_rho * copies - state.copy_duals).unbind(1), rhs)
            energies = energies + grid.per_signal(copy_rho.sum(1))
        spectrum = grid.fourier(rhs).add_(state.backprojection) if kind is DataStep.FOURIER else grid.fourier(rhs)
        x = grid.inverse_fourier(spectrum.mul_(energies.addcmul(grid.per_signal(rho), state.laplacian).reciprocal_()))
        return state.x + x if linearised else x

    def _adapted(self, rho: Tensor, step: SplitStep, state: TotalVariationState) -> Tensor:
        return rho if "rho" in self.given else (rho * step.rho_factor(state.iteration)).minimum(state.largest_rho)

    def _confine(self, v: Tensor, rho: Tensor, y: Tensor, A: Operator) -> Tensor:
        """The proximal step of each copy."""
        (grid, kind), copies = self._plan(A, y), list(v.unbind(1))
        if kind is DataStep.RIDGE:
            copies[0] = grid.fold(self._fit(grid.flatten(copies[0]), y, rho[:, 0, 0], A))
        if self.nonnegative:
            copies[-1] = _positive(copies[-1], grid)
        return torch.stack(copies, 1)

    def _fit(self, v: Tensor, y: Tensor, rho: Tensor, A: Operator) -> Tensor:
        return A.ridge(v, y, rho)


def _data_rho(state: TotalVariationState, rho: Tensor) -> Tensor:
    """The ρ of the split s = Ax. It follows that of the differences, up to the data term's own curvature of 1."""
    weight = _DATA_WEIGHT * rho[:, 0, 0]
    return weight / (weight + state.energies.flatten(1).mean(1, keepdim=True))


def _infeasibility(e: Tensor, state: TotalVariationState, grid: Grid) -> Tensor:
    """The squared relative change of p that would cancel e, beyond the rounding errors in e."""
    size = nonzero(norm(state.x.flatten(1)))
    # They are in proportion to ‖Aᴴy‖ ≈ ‖y‖²/‖x‖. One part is white, and one has the spectrum of x.
    rounding = grid.per_signal(_ROUNDING * eps(e) * norm(state.y).square() / size).square()
    errors = rounding * (1 + squared(grid.fourier(state.x / size[..., None])))
    needed = (squared(grid.fourier(e)) - errors) / (state.laplacian + max(grid.shape) ** -2.0)
    needed = needed.relu().flatten(1).mean(1, keepdim=True)
    return needed / nonzero(needed + norm(state.dual.flatten(1)).square())


def _positive(picture: Tensor, grid: Grid) -> Tensor:
    return torch.cat([picture[:, :1].relu(), 0 * picture[:, 1:]], 1) if grid.is_complex else picture.relu()


def _total(v: Tensor) -> Tensor:
    return v.flatten(1).sum(1, keepdim=True)
