"""The linear map A, and what the layers ask of it."""

import copy
import functools
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchcs.base.autodiff import first_order, wants_grad
from torchcs.base.checks import check_count, check_flag, has_values, indexed
from torchcs.base.memory import check_memory
from torchcs.base.numerics import Scalar, as_real, full_precision, nonzero, norm, power, real_dtype, squared
from torchcs.operators import krylov
from torchcs.operators.ball import ball_multiplier

T = TypeVar("T")
Product = TypeVar("Product", bound=Callable[..., Tensor])

_POWER_STEPS = 100  # for ‖A‖₂, whose relative error is then about 1/(4·steps) on an even spectrum
_PROBES = 32  # for the column norms, whose relative error is then about 1/√(2·probes)
_PLAIN = (int, tuple, dict, torch.dtype, torch.device, type(None))
_SMALL = 2**24  # entries up to which writing the matrix out is cheaper than estimating from it


def takes_arrays(product: Product) -> Product:
    """Let an operator's method answer a NumPy array with one."""

    @functools.wraps(product)
    def either(A: "Operator", *arguments: Any, **options: Any) -> Any:
        if not (arguments and isinstance(arguments[0], np.ndarray)):
            return product(A, *arguments, **options)
        v = torch.from_numpy(np.array(arguments[0], arguments[0].dtype.newbyteorder("=")))
        dtype = torch.promote_types(v.dtype, A.dtype)
        return product(A.to(dtype=dtype), v.to(A.device, dtype), *arguments[1:], **options).numpy(force=True)

    return cast(Product, either)


class Operator(ABC):
    """A linear map from ``(..., n)`` to ``(..., m)``. ``A(x)`` and ``A.adjoint(r)`` also take and return NumPy arrays.

    A subclass defines ``__call__`` and ``adjoint``. If its rows are orthogonal it also sets ``row_energy``, and every
    solve is then a closed form. Otherwise solves take a fixed number of conjugate-gradient steps.

    Args:
        shape: ``(m, n)``.
        dtype: The precision of the map, and whether it is complex.
        device: Where its tensors live.
        row_energy: κ, if AAᴴ = κI, or the diagonal of AAᴴ if that is diagonal.
        cg_steps: The conjugate-gradient steps in one solve.
        check: Run `check_adjoint` on a subclass of your own, when a solver or a network first gets it.
    """

    batch_shape: tuple[int, ...] = ()
    """The leading dimensions, if each signal has its own matrix."""

    _bound = False
    """Whether it is a bound network's own copy, which cannot change. A call with it reads no value, not even of y."""

    _needs_check = True
    _real_map = False
    """Whether it maps real to real in any dtype, and can be converted back to a real one."""

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
        *,
        row_energy: Scalar | None = None,
        cg_steps: int = 30,
        check: bool = True,
    ) -> None:
        self.shape, self.dtype, self.device = shape, dtype, indexed(device)
        self.row_energy, self.cg_steps = row_energy, check_count("cg_steps", cg_steps)
        self._needs_check = check_flag("check", check)
        self._cache: dict[Hashable, Any] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("__call__", "adjoint"):
            if inspect.isfunction(product := vars(cls).get(name)):
                setattr(cls, name, takes_arrays(product))

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Ax."""

    @abstractmethod
    def adjoint(self, r: Tensor) -> Tensor:
        """Aᴴr."""

    def misfit(self, x: Tensor, y: Tensor) -> Tensor:
        """y − Ax, which a stored matrix gives in one operation."""
        return y - self(x)

    def add_adjoint(self, x: Tensor, r: Tensor) -> Tensor:
        """x + Aᴴr, for which a stored matrix makes only one new tensor."""
        return x + self.adjoint(r)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={(*self.batch_shape, *self.shape)}, dtype={self.dtype})"

    # Solves

    @property
    def solves_exactly(self) -> bool:
        """Whether solves are exact, not a fixed number of conjugate-gradient steps."""
        return self.row_energy is not None

    def regress(self, r: Tensor, rho: Scalar) -> Tensor:
        """The minimiser of ‖Ax − r‖² + ρ‖x‖², for a number or a column ρ > 0."""
        if self.row_energy is None:
            return krylov.solve_normal(self, self.adjoint(r), rho)
        return self.adjoint(r / (as_real(self.row_energy, r) + rho))

    def pinv(self, y: Tensor) -> Tensor:
        """A†y, the least-squares solution of least norm."""
        if self.row_energy is None:
            return krylov.pseudo_inverse(self, y)
        return self.adjoint(y / nonzero(as_real(self.row_energy, y)))

    def ridge(self, v: Tensor, y: Tensor, rho: Scalar, guess: Tensor | None = None) -> Tensor:
        """The minimiser of ½‖Ax − y‖² + ρ/2·‖x − v‖², for a number or a column ρ > 0.

        Conjugate gradients start from ``guess``. With the last answer there, an iteration's fixed point is exact
        however few the steps.
        """
        if self.row_energy is not None:
            return self.add_adjoint(v, self.misfit(v, y) / (as_real(self.row_energy, y) + rho))
        if guess is None or self.solves_exactly:
            return v + self.regress(self.misfit(v, y), rho)
        return guess + krylov.solve_normal(self, self.adjoint(y - self(guess)) + rho * (v - guess), rho)

    def project(self, v: Tensor, y: Tensor, radius: Scalar | None = None, move: Tensor | None = None) -> Tensor:
        """The nearest point to v with ‖y − Ax‖ ≤ radius, or the nearest least-squares solution if there is none.

        Conjugate gradients start from v + ``move``, which must be the last projection's x − v, or zero.
        """
        move = None if move is None or self.solves_exactly else move
        if radius is None:
            v = v if move is None else v + move
            return v + self.pinv(self.misfit(v, y))
        r = self.misfit(v, y)
        radius = as_real(radius, r)

        def regress(rho: Tensor) -> Tensor:
            return self.regress(r, rho) if move is None else self.ridge(torch.zeros_like(v), r, rho, guess=move)

        with torch.no_grad():
            multiplier, sensitivity = ball_multiplier(*self._spectral_weights(r), radius)
        step = regress(1 / nonzero(multiplier))
        if torch.is_grad_enabled() and (wants_grad(step) or wants_grad(radius)):
            excess = norm(r - self(step)) - radius  # adds nothing but the multiplier's implicit gradient
            step = regress(1 / (nonzero(multiplier) + sensitivity * first_order(excess - excess.detach())))
        return v + step * (multiplier > 0).to(radius.dtype)

    def distance(self, v: Tensor, y: Tensor) -> Tensor:
        """‖A†(y − Av)‖ as a column: how far v is from the least-squares solutions."""
        return self.pinv_norm(self.misfit(v, y))

    def pinv_norm(self, r: Tensor) -> Tensor:
        """‖A†r‖ as a column. With orthogonal rows it takes no product."""
        if self.row_energy is None:
            return norm(self.pinv(r))
        if not isinstance(self.row_energy, Tensor):
            return norm(r) * (self.row_energy and self.row_energy**-0.5)
        return norm(r * as_real(self._derived("inverse_row_norms", _inverse_row_norms), r))

    def _spectral_weights(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues of AAᴴ, and the energy of r along each."""
        if self.row_energy is None:
            return krylov.spectral_weights(self, r)
        if isinstance(self.row_energy, Tensor):
            return self.row_energy, squared(r)
        return as_real(self.row_energy, r)[None], norm(r).square()

    def _fourier_energies(self) -> Tensor | None:
        """The eigenvalues of AᴴA in the signal's shape, if the FFT diagonalises it."""
        return None

    def _with_more_steps(self, factor: int) -> Self:
        """The same map with the same cache, whose solves take this many times the conjugate-gradient steps."""
        finer = copy.copy(self)
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Operator)}
        vars(finer).update({name: part._with_more_steps(factor) for name, part in parts.items()})
        finer.cg_steps *= factor
        return finer

    def reduced(self) -> "Operator":
        """R, with ‖Ax − y‖ = ‖Rx − b‖ for ``b = A.reduce(y)``. A layer that keeps b solves in two products."""
        return self

    def reduce(self, y: Tensor) -> Tensor:
        """The measurements that go with `reduced`."""
        return y

    # Sizes: 0-dimensional tensors, or columns if each signal has its own matrix

    def norm(self) -> Tensor:
        """‖A‖₂. Without orthogonal rows it is estimated by power iteration."""
        if self.solves_exactly:
            return self._derived("norm", lambda A: power(A._per_signal(A.spectrum().amax(-1)), 0.5))
        return self._derived("norm", lambda A: first_order(A._per_signal(_top_gain(A))))

    def column_energy(self) -> Tensor:
        """c² = ‖A‖²_F / n, the mean squared column norm."""
        if self.row_energy is not None:
            return self._per_signal(self.spectrum().sum(-1)) / self.shape[1]
        return self._derived("column_energy", lambda A: A._per_signal(A.column_norms().square().mean(-1)))

    def _per_signal(self, value: Tensor) -> Tensor:
        return value[..., None] if self.batch_shape else value

    # What only some methods need

    def column_norms(self) -> Tensor:
        """The norm of each column: exact for small or stored matrices, else estimated from random probes."""
        return self._derived("column_norms", _column_norms)

    def columns(self, indices: Tensor) -> Tensor:
        """The columns at ``(batch, k)`` indices, as ``(batch, k, m)``."""
        indices = indices.movedim(-1, 0)  # a matrix for each signal takes its batch last before the entries
        picks = torch.zeros(*indices.shape, self.shape[1], dtype=self.dtype, device=self.device)
        return self(picks.scatter(-1, indices[..., None], 1)).movedim(0, -2)

    def spectrum(self) -> Tensor:
        """The min(m, n) squared singular values, in no particular order."""
        if self.row_energy is None:
            raise self._lacks("the singular values of A")
        energy = as_real(self.row_energy, torch.empty(0, dtype=self.dtype, device=self.device))
        return energy.expand(*self.batch_shape, self.shape[0])

    def weighted_regress(self, y: Tensor, variances: Tensor, rho: Scalar) -> Tensor:
        """WAᴴ(AWAᴴ + ρI)⁻¹y for W = diag(variances): the minimiser of ‖Ax − y‖² + ρ·Σ|xᵢ|²/variancesᵢ."""
        raise self._lacks("weighted least-squares solves")

    def to_dense(self) -> Tensor:
        """The matrix itself."""
        m, n = self.shape
        needed = 3 * math.prod(self.batch_shape) * m * max(m, n) * self.dtype.itemsize
        check_memory(needed, f"A {m}×{n} matrix", device=self.device)
        rows = self.adjoint(_for_each_signal(self, torch.eye(m, dtype=self.dtype, device=self.device)))
        return rows.movedim(0, -2).conj().resolve_conj()

    def _lacks(self, what: str) -> TypeError:
        return TypeError(
            f"This method needs {what}, which {self!r} cannot give. "
            "Pass A.to_dense() if it fits in memory, or choose another method."
        )

    # Following the batch, the device and autograd

    def select(self, rows: Tensor) -> Self:
        """The operator for the signals at these indices of the flattened batch."""
        return self

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        """The same map on another device or in another precision. Tensor and operator attributes follow."""
        device, dtype = indexed(device or self.device), dtype or self.dtype
        if (device, dtype) == (self.device, self.dtype):
            return self
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Operator):
                setattr(moved, name, value.to(device, dtype))
            elif isinstance(value, Tensor):
                inexact = value.is_floating_point() or value.is_complex()
                wanted = real_dtype(dtype) if name == "row_energy" else dtype
                setattr(moved, name, value.to(device, wanted if inexact else None))
        moved.device, moved.dtype, moved._cache = device, dtype, {}
        return moved

    @property
    def requires_grad(self) -> bool:
        """Whether gradients should reach a tensor or operator attribute."""
        return any(wants_grad(part) if isinstance(part, Tensor) else part.requires_grad for part in self._parts())

    def _parts(self) -> "list[Tensor | Operator]":
        # Every iteration asks, and the test against an abstract class is slow, so plain values are passed over first.
        return [v for v in vars(self).values() if not isinstance(v, _PLAIN) and isinstance(v, (Tensor, Operator))]

    def _tensors(self) -> list[Tensor]:
        return [t for part in self._parts() for t in ([part] if isinstance(part, Tensor) else part._tensors())]

    def _with_tensors(self, swap: Callable[[Tensor], Tensor]) -> Self:
        """The operator with ``swap(tensor)`` in place of each of its tensors. If none changes, it keeps its cache."""
        if all(swap(tensor) is tensor for tensor in self._tensors()):
            return self
        changed = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor | Operator):
                setattr(changed, name, swap(value) if isinstance(value, Tensor) else value._with_tensors(swap))
        changed._cache = {}
        return changed

    def detach(self) -> Self:
        """The operator to use where no gradients are wanted."""
        return self

    # The cache

    def refresh(self) -> None:
        """Empty the cache if the map has changed in a way that tensor versions miss, as through NumPy or ``.data``."""
        known = self._cache.get("fingerprint")
        if known is not None and has_values(known) and self._cache["stamp"] == self._stamp():
            with torch.no_grad(), full_precision(self.device):
                if not torch.equal(known, self._fingerprint()):
                    self._cache.clear()

    def _skip_fingerprint(self) -> None:
        """For an operator that lasts for one call, and so is never refreshed."""
        self._cache.setdefault("stamp", self._stamp())

    def _fingerprint(self) -> Tensor:
        ramp = torch.arange(1, self.shape[1] + 1, dtype=real_dtype(self.dtype), device=self.device)
        return self(ramp.sin().to(self.dtype)[None])

    def _stamp(self) -> list[Any]:
        return [
            (id(part), part.dtype, part.device, None if part.is_inference() else part._version)
            if isinstance(part, Tensor)
            else part._stamp()
            for part in self._parts()
        ]

    def _cached(self, name: Hashable, compute: Callable[[Any], T]) -> T:
        """``compute(self)``, worked out once and without gradients."""
        if torch.compiler.is_compiling():
            if name not in self._cache:
                with torch.no_grad():
                    return compute(self) if "stamp" in self._cache else self._cache.setdefault(name, compute(self))
            return self._cache[name]
        stamp = self._stamp()
        if self._cache.get("stamp") != stamp:
            self._cache.clear()
        if name not in self._cache:
            # Tensors made under inference mode could not take part in later training.
            with torch.inference_mode(False), torch.no_grad(), full_precision(self.device):
                if not self._cache:
                    self._cache.update(stamp=stamp, fingerprint=self._fingerprint())
                self._cache[name] = compute(self)
        return self._cache[name]

    def _derived(self, name: Hashable, compute: Callable[[Any], T]) -> T:
        """``compute(self)``, cached unless gradients have to pass through it."""
        return compute(self) if torch.is_grad_enabled() and self.requires_grad else self._cached(name, compute)

    def _latest(self, name: str, indices: Tensor, compute: Callable[[Any, Tensor], T]) -> T:
        """`_derived` for what also depends on some indices. Only the latest is kept, since each may hold a matrix."""
        if name in self._cache and not torch.equal(self._cache[name][0], indices):
            del self._cache[name]
        return self._derived(name, lambda A: (own := indices.clone(), compute(A, own)))[1]


def _probes(A: Operator, count: int, size: int) -> Tensor:
    """Fixed random signs, the same on every device."""
    with torch._C._DisableFuncTorch():  # vmap would refuse to draw them
        signs = torch.randint(2, (count, size), generator=torch.Generator().manual_seed(0), device="cpu")
    return (2 * signs - 1).to(A.device, A.dtype)


def _for_each_signal(A: Operator, rows: Tensor) -> Tensor:
    """``(count, size)`` as ``(count, *A.batch_shape, size)``."""
    return rows.view(len(rows), *(1 for _ in A.batch_shape), -1).expand(-1, *A.batch_shape, -1)


def _top_gain(A: Operator) -> Tensor:
    return norm(A(A._cached("top", _top_direction)))[0, ..., 0]


def _top_direction(A: Operator) -> Tensor:
    direction = _for_each_signal(A, _probes(A, 1, A.shape[1]))
    for _ in range(_POWER_STEPS):
        image = A(direction)
        direction = A.adjoint(image / nonzero(norm(image)))
        direction = direction / nonzero(norm(direction))
    return direction


def _inverse_row_norms(A: Operator) -> Tensor:
    energy = A.spectrum()
    return energy.sign() * nonzero(energy).rsqrt()


def _column_norms(A: Operator) -> Tensor:
    m, n = A.shape
    if m * max(m, n) <= _SMALL:
        return torch.linalg.vector_norm(A.to_dense(), dim=-2)
    return torch.linalg.vector_norm(A.adjoint(_for_each_signal(A, _probes(A, _PROBES, m))), dim=0) / _PROBES**0.5
