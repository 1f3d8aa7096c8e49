"""One description of a generated problem, for Python and for YAML."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcs.base.checks import check_count, check_flag, check_number, unknown_name
from torchcs.problems import localisation, matrices, noise, structured
from torchcs.problems.source import Source, check_size

MATRICES: dict[str, Callable[["Problem", Source, Sequence[int]], Tensor]] = {
    "gaussian": lambda _, *where: matrices.gaussian(*where),
    "sign": lambda _, *where: matrices.sign(*where),
    "binary": lambda _, *where: matrices.binary(*where),
    "orthonormal": lambda _, *where: matrices.orthonormal(*where),
    "conditioned": lambda problem, source, shape: matrices.conditioned(source, shape, problem.condition),
    "coherent": lambda problem, source, shape: matrices.coherent(source, shape, problem.correlation),
    "blur": lambda problem, source, shape: matrices.blur(source, shape, problem.blur_width),
    "localisation": lambda _, *where: localisation.signal_strengths(*where),
    "two-bases": lambda _, *where: structured.two_bases(*where),
    "cosines-and-boxes": lambda _, *where: structured.cosines_and_boxes(*where),
    "subsampled": lambda _, *where: structured.subsampled(*where),
    "irregular": lambda _, *where: structured.irregular(*where),
    "ricker": lambda problem, source, shape: structured.ricker(source, shape, problem.blur_width),
    "delayed": lambda problem, source, shape: structured.delayed(source, shape, problem.blur_width),
    "chirp": lambda problem, source, shape: structured.chirp(source, shape, problem.blur_width),
    "decay": lambda problem, source, shape: structured.decay(source, shape, problem.blur_width),
    "ringing": lambda problem, source, shape: structured.ringing(source, shape, problem.blur_width),
    "antennas": lambda _, *where: structured.antennas(*where),
    "spectra": lambda _, *where: structured.spectra(*where),
    "pooled": lambda _, *where: structured.pooled(*where),
    "monomials": lambda _, *where: structured.monomials(*where),
}
CHOICES = {
    "matrix": tuple(MATRICES),
    "columns": ("natural", "unit", "raw"),
    "signal": ("gaussian", "sign", "nonnegative", "compressible", "spikes", "positive-spikes"),
    "noise": ("gaussian", "mixture", "stable"),
}
DEFAULT_DENSITY = 0.1


class Sample(NamedTuple):
    """Drawn problems: y = Ax + noise."""

    A: Any
    """``(m, n)``, ``(count, m, n)``, or the operator that was given."""
    x: Tensor
    """``(count, n)``, or ``(count, snapshots, n)``."""
    y: Tensor
    """``(count, m)``, or ``(count, snapshots, m)``."""
    noise_std: Tensor
    """``(count,)``, or with snapshots ``(count, 1)``: the noise's standard deviation; its scale when it is α-stable."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    """How to draw A, x and the noise. The default is Bernoulli(0.1)·N(0, 1) signals without noise.

    For ``sparsity``, ``density``, ``snr_db`` and ``noise_std``, a pair is a range with both its ends, from which each
    signal draws uniformly.

    Args:
        m: The number of measurements.
        n: The length of x.
        matrix: ``gaussian`` (N(0, 1/m)), ``sign`` (±1/√m), ``binary`` (0 or 1), ``orthonormal`` (rows),
            ``conditioned``, ``coherent``, ``blur`` or ``localisation`` (m sensors and n cells). The dictionaries
            ``two-bases``, ``cosines-and-boxes``, ``subsampled``, ``irregular``, ``antennas``, ``spectra``, ``pooled``
            and ``monomials``. The convolutions ``ricker``, ``delayed``, ``chirp``, ``decay`` and ``ringing``.
        columns: ``natural`` leaves the matrix as drawn, ``unit`` gives each column norm 1, and ``raw``
            multiplies by √m, which makes Gaussian entries N(0, 1).
        column_spread: Each column is multiplied by a log-uniform factor between 1/spread and spread.
        condition: The condition number of a ``conditioned`` matrix.
        correlation: Between neighbouring columns of a ``coherent`` matrix.
        blur_width: The standard deviation of a ``blur``, or the width of another convolution's pulse, in entries of x.
        signal: The non-zeros: ``gaussian``, ``sign`` (±1), ``nonnegative`` (half-normal), ``spikes`` (of either
            sign, and uniform in size from 0.5 to 1.5), ``positive-spikes``, or ``compressible``
            (generalised Pareto, with no zeros unless ``sparsity`` or ``density`` asks for them).
        sparsity: The exact number of non-zeros.
        density: Instead, the chance that an entry is non-zero.
        alphabet: Draw the non-zeros uniformly from these values, in place of ``signal``.
        tail: The order q of a compressible signal, whose density falls as (1 + |x|)^−(q + 1).
        unit_norm: Scale each signal to norm 1.
        noise: ``gaussian``, ``mixture`` (Gaussian with outliers) or ``stable`` (symmetric α-stable).
        snr_db: Sets each signal's noise from the power of its Ax.
        noise_std: Instead, the standard deviation in one measurement; the scale γ for ``stable``.
        outlier_rate: The share of outliers in a ``mixture``.
        outlier_ratio: Their variance over that of the rest.
        alpha: The exponent of ``stable`` noise: 1 is Cauchy, 2 is Gaussian.
        complex: Draw circular complex values. Alphabets, non-negative signals, and matrices that
            are real by nature, such as ``binary`` and ``blur``, keep real values, in a complex dtype.
        baseline: The first column of A is all ones, and the first entry of x is this number.
        dead_rows: The first so many rows of A and entries of y are zero, without noise.
        repeated_rows: The last so many rows of A and entries of y copy those before them, with their noise.
        snapshots: Each signal has so many rows, which share their support and their noise level.

    Examples:
        >>> problem = Problem(m=20, n=50, sparsity=3, snr_db=40)
        >>> A, x, y, noise_std = problem.draw(8, seed=0)
        >>> A.shape, y.shape, int(x[0].count_nonzero())
        (torch.Size([20, 50]), torch.Size([8, 20]), 3)
    """

    m: int = 250
    n: int = 500
    matrix: str = "gaussian"
    columns: str = "natural"
    column_spread: float = 1.0
    condition: float = 100.0
    correlation: float = 0.9
    blur_width: float = 2.0
    signal: str = "gaussian"
    sparsity: int | tuple[int, int] | None = None
    density: float | tuple[float, float] | None = None
    alphabet: tuple[float, ...] | None = None
    tail: float = 0.5
    unit_norm: bool = False
    noise: str = "gaussian"
    snr_db: float | tuple[float, float] | None = None
    noise_std: float | tuple[float, float] | None = None
    outlier_rate: float = 0.1
    outlier_ratio: float = 1000.0
    alpha: float = 1.0
    complex: bool = False
    baseline: float | None = None
    dead_rows: int = 0
    repeated_rows: int = 0
    snapshots: int | None = None

    def __post_init__(self) -> None:
        for name, known in CHOICES.items():
            if getattr(self, name) not in known:
                raise ValueError(unknown_name(name, getattr(self, name), known))
        for name in ("m", "n"):
            check_count(name, getattr(self, name))
        for name in ("unit_norm", "complex"):
            check_flag(name, getattr(self, name))
        for name in ("column_spread", "condition", "outlier_ratio"):
            check_number(name, getattr(self, name), 1, closed=True)
        for name in ("blur_width", "tail"):
            check_number(name, getattr(self, name), 0)
        check_number("correlation", self.correlation, -1, 1)
        check_number("outlier_rate", self.outlier_rate, 0, 1, closed=True)
        if self.alpha != 2:
            check_number("alpha", self.alpha, 0, 2)
        if self.matrix == "localisation":
            localisation.cell_centres(self.n)
        if self.baseline is not None:
            check_number("baseline", self.baseline)
        if self.snapshots is not None:
            check_count("snapshots", self.snapshots)
        self._check_rows(self.m)
        self._check_signal()
        self._check_noise()

    def draw_matrix(
        self,
        seed: int | torch.Generator = 0,
        *,
        count: int | None = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """One matrix ``(m, n)``, or ``(count, m, n)``. A complex problem uses the complex form of ``dtype``."""
        source = Source(seed, 0, self.complex)
        shape = (self.m, self.n) if count is None else (check_count("count", count, 0), self.m, self.n)
        check_size(shape, self.complex)
        A = MATRICES[self.matrix](self, source, shape)
        if self.columns == "unit":
            A = torch.nn.functional.normalize(A, dim=-2)
        elif self.columns == "raw":
            A = A * math.sqrt(self.m)
        if self.column_spread != 1:
            A = A * self.column_spread ** (2 * source.uniform((*shape[:-2], 1, self.n)) - 1)
        if self.baseline is not None:
            A[..., 0] = 1
        return self._with_faulty_rows(A.mT).mT.to(device, self._dtype(dtype)).contiguous()

    def draw(self, count: int, seed: int | torch.Generator = 0, *, A: Any = None) -> Sample:
        """Draw ``count`` signals and measure them.

        Args:
            count: The number of signals.
            seed: A whole number, or a generator, which gives fresh signals at each call.
            A: A matrix, one matrix for each signal, or an operator. It sets m, n, the dtype and the
                device. By default all signals share ``draw_matrix(seed)``.
        """
        count = check_count("count", count, 0)
        A = self.draw_matrix(seed) if A is None else A
        if not isinstance(getattr(A, "dtype", None), torch.dtype) or len(A.shape) < 2:
            raise TypeError(f"A must be a torch matrix or an operator, but got {type(A).__name__}.")
        if tuple(A.shape[:-2]) not in ((), (count,), (count, 1) if self.snapshots else ()):
            raise ValueError(f"A must be (m, n) or ({count}, m, n) for {count} signals, but is {tuple(A.shape)}.")
        rows = (count,) if self.snapshots is None else (count, self.snapshots)
        check_size((*rows, max(A.shape[-2:])), self.complex)
        source = Source(seed, 1, self.complex)
        x = self._draw_signals(source, (*rows, A.shape[-1])).to(A.device, self._dtype(A.dtype))
        return self.measure(A, x, source.generator)

    def measure(self, A: Any, x: Tensor, seed: int | torch.Generator = 0) -> Sample:
        """Measure given signals ``(count, n)``, and add this problem's noise.

        Signals with snapshots get a matrix for each back as ``(count, 1, m, n)``, which is how solvers take it.
        """
        together = self.snapshots is not None and x.ndim == 3
        A = A[:, None] if together and isinstance(A, Tensor) and A.ndim == 3 else A
        if not isinstance(A, Tensor):
            y = A(x)
        else:
            matrix = A.to(x.dtype) if x.is_complex() else A
            y = (matrix @ x.to(matrix.dtype).mT).mT if A.ndim == 2 else (matrix @ x.unsqueeze(-1)).squeeze(-1)
        source = Source(seed, 2, y.is_complex())
        signals = (len(y), 1) if together else y.shape[:-1]
        if self.snr_db is not None:
            size = y.norm(dim=-1).square().mean(-1, keepdim=True).sqrt() if together else y.norm(dim=-1)
            gain = 10 ** (-_within(self.snr_db, source, signals, size) / 20)
            level = size * (gain / math.sqrt(y.shape[-1]))
        else:
            level = y.real.new_ones(signals) * _within(self.noise_std or 0.0, source, signals, y.real)
        if self.snr_db is not None or self.noise_std:
            y = y + level.unsqueeze(-1) * self._draw_noise(source, y.shape).to(y)
        return Sample(A, x, self._with_faulty_rows(y).contiguous(), level)

    def _draw_signals(self, source: Source, shape: tuple[int, ...]) -> Tensor:
        if self.alphabet is not None:
            x = source.choice([value for value in self.alphabet if value != 0], shape)
        elif self.signal == "compressible":
            x = source.sign(shape) * ((1 - source.uniform(shape, torch.float64)) ** (-1 / self.tail) - 1)
        elif self.signal == "sign":
            x = source.sign(shape)
        elif self.signal in ("spikes", "positive-spikes"):
            x = (0.5 + source.uniform(shape)) * (source.sign(shape) if self.signal == "spikes" else 1)
        else:
            x = source.normal(shape).abs() if self.signal == "nonnegative" else source.normal(shape)
        signals = (shape[0], *[1] * (len(shape) - 1))
        places = (*signals[:-1], shape[-1])  # snapshots share them
        if self.sparsity is not None:
            self._check_sparsity(shape[-1])
            draws, most, varies = source.uniform(places), _most(self.sparsity), isinstance(self.sparsity, tuple)
            if self.baseline is not None:  # it counts among the non-zeros
                draws[..., 0] = 1
            support, values = draws.topk(most, sorted=varies).indices, x[..., :most]
            if isinstance(self.sparsity, tuple):
                counts = source.choice(range(self.sparsity[0], most + 1), signals)
                values = values * (torch.arange(most, device=x.device) < counts)
            x = torch.zeros_like(x).scatter_(-1, support.expand_as(values), values)
        elif self.density is not None or self.signal != "compressible":
            draws = source.uniform(places)
            x = x * (draws < _within(DEFAULT_DENSITY if self.density is None else self.density, source, signals, draws))
        if self.baseline is not None:
            x[..., 0] = self.baseline
        return torch.nn.functional.normalize(x, dim=-1) if self.unit_norm else x

    def _with_faulty_rows(self, v: Tensor) -> Tensor:
        """v with the dead and the repeated measurements along its last dimension."""
        m, dead, repeated = v.shape[-1], self.dead_rows, self.repeated_rows
        if not (dead or repeated):
            return v
        self._check_rows(m)
        live = v[..., dead : m - repeated]
        return torch.cat([torch.zeros_like(v[..., :dead]), live, live[..., live.shape[-1] - repeated :]], -1)

    def _check_rows(self, m: int) -> None:
        dead, repeated = (check_count(name, getattr(self, name), 0) for name in ("dead_rows", "repeated_rows"))
        if dead + 2 * repeated > m:
            raise ValueError(f"dead_rows + 2·repeated_rows must be at most m={m}, but got {dead} and {repeated}.")

    def _draw_noise(self, source: Source, shape: Sequence[int]) -> Tensor:
        if self.noise == "mixture":
            return noise.mixture(source, shape, self.outlier_rate, self.outlier_ratio)
        return noise.stable(source, shape, self.alpha) if self.noise == "stable" else source.normal(shape)

    def _dtype(self, dtype: torch.dtype) -> torch.dtype:
        if not (dtype.is_floating_point or dtype.is_complex):
            raise TypeError(f"A's dtype must be floating-point or complex, but got {dtype}.")
        return torch.promote_types(dtype, torch.complex64) if self.complex else dtype

    def _check_sparsity(self, n: int) -> None:
        if self.sparsity is not None and _most(self.sparsity) > n:
            raise ValueError(f"sparsity must be at most n={n}, but got {self.sparsity}.")

    def _check_range(self, name: str, check: Callable[[str, Any], float]) -> None:
        if isinstance(value := getattr(self, name), list | tuple):
            ends = tuple(check(name, end) for end in value)
            if len(ends) != 2 or ends[0] > ends[1]:
                raise ValueError(f"{name} must be a number, or a range (least, most), but got {value!r}.")
            object.__setattr__(self, name, ends)
        elif value is not None:
            check(name, value)

    def _check_signal(self) -> None:
        if self.sparsity is not None and self.density is not None:
            raise ValueError("Give sparsity or density, not both.")
        self._check_range("sparsity", partial(check_count, least=0))
        self._check_sparsity(self.n)
        self._check_range("density", partial(check_number, low=0, high=1, closed=True))
        if self.alphabet is not None:
            if isinstance(self.alphabet, str) or not isinstance(self.alphabet, Sequence):
                raise TypeError(f"alphabet must be a list of numbers, such as (-1, 0, 1), but got {self.alphabet!r}.")
            values = tuple(check_number("Each value of alphabet", value) for value in self.alphabet)
            if not any(values):
                raise ValueError(f"alphabet needs a non-zero value, but got {self.alphabet!r}.")
            object.__setattr__(self, "alphabet", values)

    def _check_noise(self) -> None:
        if self.snr_db is not None and self.noise_std is not None:
            raise ValueError("Give snr_db or noise_std, not both.")
        self._check_range("noise_std", partial(check_number, low=0, closed=True))
        self._check_range("snr_db", check_number)
        if self.snr_db is not None:
            if self.noise == "stable":
                raise ValueError("Stable noise has no finite power. Give its scale as noise_std, not snr_db.")
        elif self.noise != "gaussian" and self.noise_std is None:
            raise ValueError(f"noise={self.noise!r} needs a strength. Give noise_std or snr_db.")


def _most(sparsity: int | tuple[int, int]) -> int:
    return sparsity[1] if isinstance(sparsity, tuple) else sparsity


def _within(value: float | tuple[float, float], source: Source, shape: Sequence[int], like: Tensor) -> Tensor | float:
    """The number itself, or uniform draws from the range."""
    if not isinstance(value, tuple):
        return value
    return value[0] + (value[1] - value[0]) * source.uniform(shape).to(like)
