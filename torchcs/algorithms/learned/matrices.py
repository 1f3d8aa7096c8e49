"""Weight matrices, and the memory of the A that they were made for."""

import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchcs.base.checks import has_values
from torchcs.base.numerics import Scalar, as_real, nonzero, relative
from torchcs.operators import Dense, Operator
from torchcs.operators.products import plus_times, times
from torchcs.operators.snapshots import single_of

# Adam moves an entry by about its rate at each step. In this unit, the rate that suits thresholds suits matrices too.
_UNIT = 0.05
_OTHER_MATRIX = 0.2  # the relative change of A that draws a warning; a round choice, far above rounding


class Matrix(nn.Module):
    """Multiplies rows by a matrix, which is fixed until `learn` is called.

    Complex entries are stored as pairs of real ones, which ``.double()`` and ``.to(dtype)`` treat correctly.
    """

    raw: Tensor
    unit: Tensor

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        start = _as_pairs(start.detach())
        unit = _UNIT * nonzero(torch.linalg.vector_norm(start)) / start.numel() ** 0.5
        self.register_buffer("unit", unit)
        self.register_buffer("raw", start / unit)

    def forward(self, rows: Tensor) -> Tensor:
        if (count := rows.shape[-1] // len(self.raw)) > 1:  # joint signals, which lie interleaved
            return self(rows.unflatten(-1, (len(self.raw), count)).mT).mT.flatten(-2)
        return times(rows * as_real(self.unit, rows), self._entries(rows))

    if TYPE_CHECKING:
        __call__ = forward

    def added(self, start: Tensor, rows: Tensor, gain: Scalar = 1.0) -> Tensor:
        """start + gain·rows·matrix."""
        if rows.shape[-1] > len(self.raw):
            return start + self(rows * gain)
        return plus_times(start, rows * (as_real(self.unit, rows) * gain), self._entries(rows))

    def _entries(self, like: Tensor) -> Tensor:
        entries = _from_pairs(as_real(self.raw, like))
        return entries if entries.dtype == like.dtype else entries.to(like.dtype)

    def learn(self) -> None:
        """Make the entries trainable."""
        if not isinstance(self.raw, nn.Parameter):
            self.raw = nn.Parameter(self.raw)

    def extra_repr(self) -> str:
        return "×".join(map(str, self.raw.shape[:2])) + (", learned" if isinstance(self.raw, nn.Parameter) else "")


class Origin(nn.Module):
    """Recognises the A that a network's matrices were made for. With any other they give nonsense."""

    fingerprint: Tensor

    def __init__(self, A: Operator) -> None:
        super().__init__()
        self.shape, self.is_complex = A.shape, A.dtype.is_complex
        self.register_buffer("fingerprint", _as_pairs(_fingerprint(A)))

    @property
    def redundancy(self) -> float:
        """n/m, or 1 for a tall matrix."""
        return self.shape[1] / min(self.shape)

    def check(self, A: Operator, y: Tensor) -> None:
        """Raise if A cannot be that matrix, and warn if it is far from it."""
        A, _ = single_of(A)
        if A.shape != self.shape or (self.is_complex and not y.is_complex()):
            kinds = ["complex" if flag else "real" for flag in (self.is_complex, y.is_complex())]
            raise ValueError(
                f"This network's weights were made for a {kinds[0]} A of shape {self.shape}, "
                f"but A is {kinds[1]} with the shape {A.shape}."
            )
        known = self.fingerprint
        if not (has_values(y) and has_values(known) and len(y)):
            return
        # The verdict stays with the operator, so that a GPU waits for it only once.
        key = "differs from", id(known), known.is_inference() or known._version
        if A._cached(key, lambda A: _differs(A, _from_pairs(as_real(known, y)))):
            warnings.warn(
                "This network's weights were made for another A, so its answers will be poor. "
                "Train it on this A, or use a network without matrices, such as admm-mcp.",
                stacklevel=2,
            )


def origin_of(network: nn.Module) -> Origin | None:
    """The `Origin` of a network that is bound to one A."""
    return next((part for part in network.modules() if isinstance(part, Origin)), None)


def analytic_weights(A: Operator) -> Tensor:
    """ALISTA's W, conjugated to multiply rows: the columns (AAᴴ)⁻¹aᵢ, scaled so that wᵢᴴaᵢ = 1."""
    matrix = A.to_dense().detach()
    weights = Dense(matrix).pinv(torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device))
    return weights / nonzero((weights * matrix).sum(0).real * (matrix != 0).any(0))


def _differs(A: Operator, known: Tensor) -> bool:
    return bool((relative(_fingerprint(A) - known, known) > _OTHER_MATRIX).any())


def _fingerprint(A: Operator) -> Tensor:
    """A times a fixed, noise-like vector. A pure tone would look the same to many structured matrices."""
    places = torch.arange(1, A.shape[1] + 1, device=A.device)
    with torch.no_grad():
        return A((places.square() % 10007).sin().to(A.dtype)[None])


def _as_pairs(values: Tensor) -> Tensor:
    return (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).contiguous()


def _from_pairs(values: Tensor) -> Tensor:
    return torch.view_as_complex(values) if values.ndim == 3 else values
