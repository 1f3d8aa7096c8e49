"""The one place where a stored matrix multiplies."""

import functools

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchcs.base.autodiff import under_transform

# oneDNN generates code for each new shape and repacks the matrix in each call, which only large products repay.
_FEWEST_ROWS, _FEWEST_MULTIPLICATIONS = 64, 2**24


def times(v: Tensor, matrix: Tensor) -> Tensor:
    """Rows of v times a shared matrix, or each times its own."""
    if matrix.ndim != 2:
        return (v[..., None, :] @ matrix)[..., 0, :]
    if _suits_onednn(v, matrix):
        return torch.ops.mkldnn._linear_pointwise(v, matrix.mT, None, "none", [], "")
    return v @ matrix


def plus_times(start: Tensor, v: Tensor, matrix: Tensor) -> Tensor:
    """start + `times`, with no second tensor.

    For a few rows ``addmm`` would add each term to the start on its own, and so round a small correction away.
    """
    product = times(v, matrix)
    fits = product.shape == start.shape and product.dtype == start.dtype and not under_transform()
    return product.add_(start) if fits else product + start


def minus_times(start: Tensor, v: Tensor, matrix: Tensor) -> Tensor:
    """start − `times`, in one operation where torch has one. It suits a product that is about as large as the start."""
    fits = v.ndim == matrix.ndim == start.ndim == 2 and start.shape[0] == v.shape[0] and start.dtype == v.dtype
    if fits and not _suits_onednn(v, matrix):
        return torch.addmm(start, v, matrix, alpha=-1)
    return start - times(v, matrix)


@functools.cache
def prefers_onednn() -> bool:
    """Whether this is an AMD processor with AVX-512, which MKL, and so ``@``, leaves unused.

    Anywhere else ``@`` is at least as fast. No clock takes part in the choice, so answers repeat.
    """
    features: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    libraries = torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()
    return bool(libraries and features.get("sse4a") and torch.backends.cpu.get_cpu_capability() == "AVX512")


def _suits_onednn(v: Tensor, matrix: Tensor) -> bool:
    """Its operation is private, and has no derivative and no rule for any tracer, so it gets plain tensors only."""
    if torch.compiler.is_compiling() or not prefers_onednn():
        return False
    plain = all(
        type(part) in (Tensor, torch.nn.Parameter)
        and part.is_cpu
        and part.dtype == torch.float32
        and not (part.requires_grad and torch.is_grad_enabled())
        for part in (v, matrix)
    )
    if not (plain and v.ndim == 2 and v.shape[1] == len(matrix)):
        return False
    if len(v) < _FEWEST_ROWS or len(v) * matrix.numel() < _FEWEST_MULTIPLICATIONS:
        return False
    watched = torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() or torch.is_autocast_enabled("cpu")
    transformed = under_transform() or forward_ad._current_level >= 0
    return bool(torch.backends.mkldnn.enabled) and not (watched or transformed)
