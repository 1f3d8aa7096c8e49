"""Small tensor functions whose values and gradients stay finite at zero. A column has the shape ``(..., 1)``."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.base import tf32
from torchcs.base.autodiff import under_transform
from torchcs.base.checks import has_values

Scalar = float | Tensor

# On many short rows NumPy's vectorised sort is several times as fast as topk.
_SHORT_ROW, _WORTH_SORTING = 1024, 4096

_LIMITED_DEVICES = {"mps"}  # Apple's GPUs have no double precision, and few matrix decompositions
_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of the real part."""
    return _REAL.get(dtype, dtype)


def eps(like: Tensor) -> float:
    """The rounding unit of a tensor's precision."""
    return torch.finfo(real_dtype(like.dtype)).eps


def has_double(device: torch.device) -> bool:
    """Whether the device computes in double precision."""
    return device.type not in _LIMITED_DEVICES


def in_double(v: Tensor) -> Tensor:
    """v in double precision, real or complex as it was. On a device without that, it is in single precision."""
    return v.to(torch.promote_types(v.dtype, torch.float64)) if has_double(v.device) else moved(v, v.device)


def moved(v: Tensor, device: torch.device) -> Tensor:
    """v on the device, and in single precision if the device has no other."""
    return v.to(device) if has_double(device) else v.to(_NARROWER.get(v.dtype, v.dtype)).to(device)


def decomposed(decomposition: Callable[..., Any], matrix: Tensor, **options: Any) -> Any:
    """``decomposition(matrix, **options)`` for ``eigh``, ``svd``, ``qr`` or ``pinv``, on the CPU if it must be."""
    if has_double(matrix.device):
        return decomposition(matrix, **options)
    return _on(matrix.device, decomposition(matrix.cpu(), **options))


def solved(routine: Callable[..., Any], *matrices: Tensor, **options: Any) -> Any:
    """A Cholesky factorisation or a triangular solve, on the CPU if the device has none for complex numbers."""
    device = matrices[0].device
    if has_double(device) or not matrices[0].is_complex():
        return routine(*matrices, **options)
    return _on(device, routine(*(matrix.cpu() for matrix in matrices), **options))


def _on(device: torch.device, parts: Any) -> Any:
    return parts.to(device) if isinstance(parts, Tensor) else type(parts)([part.to(device) for part in parts])


def as_real(value: Scalar, like: Tensor) -> Tensor:
    """A number or a tensor as a real tensor with the precision and device of ``like``."""
    if isinstance(value, Tensor):
        dtype = _REAL.get(like.dtype, like.dtype)
        return value if value.dtype == dtype and value.device == like.device else value.to(like.device, dtype)
    return torch.full((), value, dtype=real_dtype(like.dtype), device=like.device)


def column(value: Scalar, like: Tensor) -> Tensor:
    """A number, or one for each signal, as a real column with a row for each row of ``like``."""
    if not isinstance(value, Tensor):
        return like.new_full((*like.shape[:-1], 1), value, dtype=real_dtype(like.dtype))
    return as_real(value, like).expand(*like.shape[:-1], 1).contiguous()


def squared(v: Tensor) -> Tensor:
    """|v|², entry by entry."""
    return v.real.square() + v.imag.square() if v.is_complex() else v.square()


def as_pairs(v: Tensor) -> Tensor:
    """Complex rows as real ones of twice the length. Real rows stay as they are."""
    return torch.view_as_real(v.resolve_conj()).flatten(-2) if v.is_complex() else v


def as_complex(pairs: Tensor, like: Tensor) -> Tensor:
    """The inverse of `as_pairs`."""
    return torch.complex(pairs[..., ::2], pairs[..., 1::2]) if like.is_complex() else pairs


def norm(v: Tensor) -> Tensor:
    """The Euclidean norm of each row, as a column."""
    return torch.linalg.vector_norm(as_pairs(v), dim=-1, keepdim=True)  # the complex reduction is several times as slow


def peak(v: Tensor) -> Tensor:
    """The largest magnitude in each row, as a column."""
    return v.abs().amax(-1, keepdim=True)


def dot(u: Tensor, v: Tensor) -> Tensor:
    """The real inner product of each pair of rows, as a column."""
    return (u.conj() * v).real.sum(-1, keepdim=True)


def nonzero(divisor: Tensor) -> Tensor:
    """The divisor with 1 in place of 0. Unlike a small floor, this has no units and no huge gradient."""
    return divisor + (divisor == 0)


def power(base: Tensor, exponent: Scalar) -> Tensor:
    """``base ** exponent`` for a base of at least 0, with a zero gradient at 0."""
    return nonzero(base) ** exponent * (base != 0)


def exceeds(value: Tensor, bound: Scalar) -> Tensor:
    """1 where ``value > bound`` and 0 elsewhere. On a CPU this is several times as fast as a Boolean mask."""
    return (value - bound).sign().relu()


def relative(difference: Tensor, reference: Tensor) -> Tensor:
    """‖difference‖ / ‖reference‖ for each row, as a column: 0 for 0/0, and at most 1."""
    size = norm(difference)
    return size / nonzero(torch.maximum(norm(reference), size))


def median(values: Tensor) -> Tensor:
    """The lower median of each row, as a column. With deterministic algorithms on, CUDA refuses ``Tensor.median``."""
    return values.topk((values.shape[-1] + 1) // 2, largest=False, sorted=False).values.amax(-1, keepdim=True)


def log_choices(n: float, k: Tensor) -> Tensor:
    """ln C(n, k)."""
    return math.lgamma(n + 1) - (k + 1).lgamma() - (n + 1 - k).lgamma()


def running_sums(values: Tensor) -> Tensor:
    """``cumsum`` along each row. With deterministic algorithms on, CUDA refuses that, so it goes by doubling."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    for span in (2**step for step in range((values.shape[-1] - 1).bit_length())):
        values = values + torch.nn.functional.pad(values[..., :-span], (span, 0))
    return values


def logspace(start: float, end: float, steps: int, like: Tensor) -> Tensor:
    """``torch.logspace``, which MPS has lacked, with the real precision and the device of ``like``."""
    return 10 ** torch.linspace(start, end, steps, dtype=real_dtype(like.dtype), device=like.device)


def kth_largest(values: Tensor, k: Tensor, most: int) -> Tensor:
    """The k-th largest value of each row, for a column ``k`` of at most ``most``; 0 beyond the row's end."""
    n = values.shape[-1]
    plain = values.device.type == "cpu" and has_values(values) and not (values.requires_grad or under_transform())
    if plain and n <= _SHORT_ROW and values.numel() >= _WORTH_SORTING:
        places = (n - k).clamp(0, n - 1)
        first, last = map(int, places.aminmax())
        ordered = np.partition(values.numpy(), first) if first == last else np.sort(values.numpy())
        return torch.from_numpy(ordered).gather(-1, places) * (k <= n)
    largest = values.topk(min(most, n)).values
    return largest.gather(-1, k.clamp(1, largest.shape[-1]) - 1) * (k <= n)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend autocast and TF32, whose three digits would keep every tolerance out of reach."""
    backend, kind = "cuda" if device.type == "cuda" else "mkldnn", "cpu" if device.type == "meta" else device.type
    with torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else contextlib.nullcontext():
        if torch.compiler.is_compiling():
            yield
        else:
            with tf32.suspended(backend):
                yield
