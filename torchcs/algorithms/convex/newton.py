"""The Newton method that finishes the Lasso and basis pursuit where ADMM is slow.

Its constants were chosen on blurs, wavelets, spectra, antenna arrays and polynomial libraries, for λ from max|Aᴴy| down
to 10⁻⁷ of it. They affect the number of steps, and never what counts as converged.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.algorithms.convex.lasso_problem import ROUNDING, LassoTerms, least_radius, optimality
from torchcs.base.numerics import as_complex, as_pairs, as_real, column, dot, in_double, nonzero, norm, peak
from torchcs.core.defaults import default_lam
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.core.problem.free_columns import free_fit
from torchcs.operators import Operator
from torchcs.operators.graded import Graded, graded
from torchcs.penalties import L1, Group

_FIRST_THRESHOLD = 10.0  # σ·λ over ‖y‖
_THRESHOLD_GROWTH = 3e4  # x is the difference of u and a threshold, so a larger one would cost it too many digits
_FIRST_SMOOTHING = 1e-2  # over ‖y‖²
_LARGEST_SIGMA = 1e12  # beyond it, rounding in σ·AJAᴴ swamps the identity beside it
_BISECTIONS = 10  # of the logarithm of a step's length
_WIDEST = 1024  # the Hessian of a wider matrix is built from the columns that weigh most, this many or 4m
_WHITENED = 1e-9  # the singular value, for unit columns, down to which basis pursuit weighs all directions alike


class NewtonState(NamedTuple):
    x: Tensor  # the estimate, in the precision of y
    centre: Tensor  # of the proximal term
    u: Tensor  # the prox's argument
    v: Tensor  # the dual point
    sigma: Tensor
    ceiling: Tensor  # on σ·λ
    smoothing: Tensor  # μ
    lam: Tensor
    b: Tensor  # y, rotated as A is
    radius: Tensor  # basis pursuit's bound on the residual
    dual_centre: Tensor  # of its proximal term on v


class Shrunk(NamedTuple):
    """The smoothed prox, and its slopes along each entry's phase and across it."""

    x: Tensor
    along: Tensor
    across: Tensor


class NewtonLasso(Layer[NewtonState]):
    """One Newton step on the dual of the Lasso's proximal subproblem, which hardly minds the conditioning of A.

    ```text
    u = centre + σ·Aᴴv ;   x = prox(u, λ, step = σ), with its corners rounded over √μ
    v = v − t·(I + σ·A·J·Aᴴ)⁻¹(v + Ax − y)                J is the prox's Jacobian, and t minimises along the line
    centre = x ;   σ = 2σ ;   μ = 0.4·μ                   whenever the subproblem is solved well enough
    ```

    This is the method of Li, Sun and Toh (A Highly Efficient Semismooth Newton Augmented Lagrangian Method for Solving
    Lasso Problems, SIAM Journal on Optimization, 2018), but for μ. The rounding acts as a logarithmic barrier on v, and
    without it the steps zigzag among columns that are nearly active. The estimate is the exact prox, so it has exact
    zeros. Each column's σ is divided by its squared norm, and the work is in double precision.
    """

    bounded = False  # whether the residual is bounded, and not penalised
    inexactness = 3.0  # a subproblem's error, against the step that it proposes
    smoothing_decay = 0.4  # at 0.25 the steps lose the central path on antenna arrays
    check_every = 2
    tolerances = (1e-9, 1e-9)  # the last digits cost only a few steps

    def __init__(self, penalty: L1 | Group, *, lam: Option = None, noise_std: Option = None) -> None:
        super().__init__(lam=lam, noise_std=noise_std)
        self.penalty = penalty

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> NewtonState:
        R, x = self._graded(A), y.new_zeros(len(y), A.shape[1]) if x0 is None else x0
        b, centre = R.rotate(y), in_double(x)
        lam = self.given.column("lam", b) if "lam" in self.given else column(default_lam(A, y, self.penalty), b)
        threshold, size = lam * self._typical_weight(b, R), norm(in_double(free_fit(A, y, self.penalty)[1]))
        sigma = (_FIRST_THRESHOLD * size * threshold.sign() / nonzero(threshold)).clamp(1, _LARGEST_SIGMA)
        v, smoothing = torch.zeros_like(b), _FIRST_SMOOTHING * size.square()
        return NewtonState(
            x, centre, centre, v, sigma, _THRESHOLD_GROWTH * sigma * lam, smoothing, lam, b, column(0.0, b), v
        )

    def forward(self, state: NewtonState, A: Operator) -> NewtonState:
        R = self._graded(A)
        state = self._recentred(state, R)
        shrunk = self._smoothed_prox(state.u, state, R)
        gradient = self._misfit(state.v, state, R) + R(shrunk.x) - state.b
        direction = -self._newton_step(shrunk, gradient, state, R)
        state = self._line_search(state, shrunk.x, direction.nan_to_num(), gradient, R)
        return state._replace(x=self._prox(state, R).to(state.x.dtype))

    def residual(self, before: NewtonState, after: NewtonState, A: Operator) -> Tensor:
        """The relative duality gap, and the infeasibility of the dual point that proves it."""
        R = self._graded(A)
        x, terms = self._prox(after, R), LassoTerms.of(self.penalty, after.lam, R)
        gap = optimality(R, after.b, x, after.b - R(x), after.v, terms, after.radius if self.bounded else None)
        return as_real(gap, after.x)

    def footprint(self, A: Operator) -> int:
        m, n = A.shape
        return max(m, n, min(m, n) * hessian_width(m, n) // 4)

    def _graded(self, A: Operator) -> Graded:
        return graded(A)

    def _newton_step(self, shrunk: Shrunk, gradient: Tensor, state: NewtonState, R: Graded) -> Tensor:
        """The inverse of the Hessian, times the gradient."""
        hessian = state.sigma[..., None] * self._projected_jacobian(shrunk, state.u, R) + self._curvature(state, R)
        factor = torch.linalg.cholesky_ex(hessian).L
        return as_complex(torch.cholesky_solve(as_pairs(gradient)[..., None], factor)[..., 0], gradient)

    def _projected_jacobian(self, shrunk: Shrunk, u: Tensor, R: Graded) -> Tensor:
        """A·J·Aᴴ for unit columns, over the real and imaginary parts."""
        factors = [shrunk.along.sqrt() / R.norms]
        if u.is_complex():
            phase = torch.where(shrunk.across * u.abs() > 0, u.sgn(), 1)
            factors = [factors[0] * phase, 1j * phase * shrunk.across.relu().sqrt() / R.norms]
        columns, (rows, n) = R.matrix.mT, R.shape
        if n > (most := hessian_width(rows, n)):
            largest = shrunk.along.topk(most).indices
            columns = columns.expand(len(u), n, rows).gather(1, largest[..., None].expand(-1, -1, rows))
            factors = [factor.gather(1, largest) for factor in factors]
        weighted = as_pairs(torch.cat([columns * factor[..., None] for factor in factors], 1))
        return weighted.mT @ weighted

    def _typical_weight(self, b: Tensor, R: Graded) -> Tensor:
        """The median weight of a penalised unit column."""
        weights = LassoTerms.of(self.penalty, column(1.0, b), R).thresholds / R.norms
        count, ranked = (weights > 0).sum(-1, keepdim=True), weights.sort(descending=True).values
        return ranked.gather(-1, torch.cat([(count - 1).relu(), count], -1) // 2).mean(-1, keepdim=True)

    def _prox(self, state: NewtonState, R: Graded) -> Tensor:
        return self.penalty.prox(state.u, state.lam, state.sigma / R.norms.square())

    def _smoothed_prox(self, u: Tensor, state: NewtonState, R: Graded) -> Shrunk:
        terms = LassoTerms.of(self.penalty, state.lam, R)
        u = u if terms.lower is None else u.real
        along, across = smoothed_soft(u.abs(), terms, state, R)
        unconstrained = (u * across).to(R.dtype)
        x = self.penalty.feasible(unconstrained)
        moves = (x == unconstrained) & (True if terms.weights is None else terms.weights.isfinite())
        return Shrunk(x, moves * along, moves * across * (terms.lower is None))

    def _recentred(self, state: NewtonState, R: Graded) -> NewtonState:
        """The next subproblem, for the signals that have solved theirs."""
        x, along, _ = self._smoothed_prox(state.u, state, R)
        gradient = self._misfit(state.v, state, R) + R(x) - state.b
        step = norm((x - state.centre) * R.norms) / state.sigma.sqrt()
        rounding = ROUNDING * (norm(state.b) + norm(state.u * R.norms * along))
        error, step, advanced = self._dual_progress(state, gradient, step, R)
        solved = (error <= self.inexactness * step) | (norm(gradient) <= rounding)
        sigma = torch.fmin(2 * state.sigma, state.ceiling / advanced.lam).clamp(max=_LARGEST_SIGMA)
        # Aᴴv comes from the last u, since σ would magnify the rounding of a new product.
        growth = sigma / state.sigma * (advanced.lam / state.lam).nan_to_num(1)
        u = x + growth * (state.u - state.centre)
        advanced = advanced._replace(centre=x, u=u, sigma=sigma, smoothing=self.smoothing_decay * state.smoothing)
        fields = zip(advanced, state, strict=True)
        return NewtonState(*(old if new is old else new.where(solved, old) for new, old in fields))

    def _line_search(
        self, state: NewtonState, x: Tensor, direction: Tensor, gradient: Tensor, R: Graded
    ) -> NewtonState:
        """Go to where the dual's slope changes sign, at most a whole step. Its values would drown in rounding."""
        slope, correlation, misfit = dot(direction, gradient), R.adjoint(direction), self._misfit(state.v, state, R)
        shift = state.sigma / R.norms.square() * correlation

        def slope_at(length: Tensor) -> Tensor:
            moved = self._smoothed_prox(state.u + length * shift, state, R).x - x
            turned = self._misfit(state.v + length * direction, state, R) - misfit
            return slope + dot(correlation, moved) + dot(direction, turned)

        # A new column raises the curvature by up to σ, so the search is over the logarithm of the length.
        high, width = torch.zeros_like(slope), state.sigma.log() + 8
        whole = slope_at(high.exp()) <= -1e-3 * slope
        for _ in range(_BISECTIONS):
            width = width / 2
            high = high - width * (slope_at((high - width).exp()) >= 0)
        length = high.masked_fill(whole, 0).exp()
        return state._replace(u=state.u + length * shift, v=state.v + length * direction)

    # The data term

    def _misfit(self, v: Tensor, state: NewtonState, R: Graded) -> Tensor:
        """The y − Ax that belongs to a dual point."""
        return v

    def _curvature(self, state: NewtonState, R: Graded) -> Tensor:
        """The derivative of `_misfit`."""
        return torch.eye(as_pairs(state.v).shape[-1], dtype=state.sigma.dtype, device=state.v.device)

    def _dual_progress(
        self, state: NewtonState, gradient: Tensor, step: Tensor, R: Graded
    ) -> tuple[Tensor, Tensor, NewtonState]:
        """The subproblem's error, the step against which that counts, and the dual side of the next subproblem."""
        return norm(gradient), step, state


def smoothed_soft(size: Tensor, terms: LassoTerms, state: NewtonState, R: Graded) -> tuple[Tensor, Tensor]:
    """The derivative of the smoothed soft threshold at these magnitudes, and the factor by which it shrinks them."""
    size, threshold = size * R.norms, state.sigma * terms.thresholds / R.norms
    (up, up_slope), (down, down_slope) = (_ramp(side - threshold, state.smoothing) for side in (size, -size))
    along, damping = up_slope + down_slope, 1 + state.sigma * terms.l2 / R.norms.square()
    return along / damping, torch.where(size > 0, (up - down) / size, along) / damping


def hessian_width(m: int, n: int) -> int:
    """The columns from which the Hessian is built."""
    return min(n, max(_WIDEST, 4 * m))


def _ramp(a: Tensor, smoothing: Tensor) -> tuple[Tensor, Tensor]:
    """(a + √(a² + 4μ))/2, which rounds the corner of max(a, 0), and its slope."""
    root = torch.addcmul(4 * smoothing + torch.finfo(a.dtype).tiny, a, a).sqrt_()
    value = a.relu() + 2 * smoothing / (root + a.abs())  # in this form nothing cancels
    return value, value / root


class NewtonPursuit(NewtonLasso):
    """The same for ‖x‖₁ subject to ‖y − Ax‖ ≤ noise_std·√m, by Rockafellar's proximal method of multipliers.

    The proximal term on v has the metric AAᴴ, which makes the constraint as well conditioned as one with orthonormal
    rows. The multiplier is v/λ, and λ falls while the constraint lags behind.
    """

    bounded = True
    inexactness, smoothing_decay, max_iter = 1.5, 0.55, 2000
    tolerances = (1e-6, 1e-8)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> NewtonState:
        R, x = self._graded(A), y.new_zeros(len(y), A.shape[1]) if x0 is None else x0
        b, centre = R.rotate(y), in_double(x)
        radius = torch.maximum(self.given.column("noise_std", b) * A.shape[0] ** 0.5, least_radius(y))
        # The first thresholds are a tenth of a damped least-norm solution's largest entry, as in ADMM.
        least_norm = R.adjoint(R.rotate(free_fit(A, y, self.penalty)[1]) / (R.energies + 1e-6)) / R.norms
        lam = nonzero(0.1 * peak(least_norm) / nonzero(self._typical_weight(b, R)))
        v, smoothing = 1e-5 * b, _FIRST_SMOOTHING * peak(least_norm).square()  # v starts off the corner of ‖v‖
        sigma = column(10 * _FIRST_THRESHOLD, b)
        return NewtonState(
            x,
            centre,
            centre + sigma / R.norms.square() * R.adjoint(v),
            v,
            sigma,
            _THRESHOLD_GROWTH * sigma * lam,
            smoothing,
            lam,
            b,
            radius,
            v,
        )

    def _metric(self, R: Graded) -> Tensor:
        return R.energies + _WHITENED**2

    def _size(self, v: Tensor, state: NewtonState) -> Tensor:
        """‖v‖, with a floor that rounds its corner at 0, where the residual lies inside the ball."""
        return nonzero(torch.maximum(norm(v), ROUNDING * norm(state.b)))

    def _misfit(self, v: Tensor, state: NewtonState, R: Graded) -> Tensor:
        return self._metric(R) * (v - state.dual_centre) + state.radius * v / self._size(v, state)

    def _curvature(self, state: NewtonState, R: Graded) -> Tensor:
        size = self._size(state.v, state)
        bend, radial = state.radius / size, as_pairs(state.v / size)
        diagonal = (self._metric(R) + bend).repeat_interleave(1 + state.v.is_complex(), -1)
        return diagonal.diag_embed() - (bend * radial)[:, :, None] * radial[:, None]

    def _dual_progress(
        self, state: NewtonState, gradient: Tensor, step: Tensor, R: Graded
    ) -> tuple[Tensor, Tensor, NewtonState]:
        metric = self._metric(R)
        dual_step = norm((state.v - state.dual_centre) * metric.sqrt())
        factor = 1 - (dual_step > torch.maximum(step, 25 * ROUNDING * norm(state.b))) / 2
        v, error = factor * state.v, norm(gradient * (metric + state.radius / self._size(state.v, state)).rsqrt())
        return error, torch.hypot(step, dual_step / 10), state._replace(v=v, dual_centre=v, lam=factor * state.lam)
