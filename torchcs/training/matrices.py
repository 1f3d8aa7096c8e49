"""A network and its A: whether it is bound to one, and learning one with it."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcs.algorithms.learned.matrices import Origin, origin_of
from torchcs.base.numerics import as_pairs, nonzero, relative
from torchcs.operators import Dense, Operator

_OTHER_MATRIX = 0.2  # the relative change from which a network's weights no longer suit A, as for the LISTA family


def is_bound(network: nn.Module, A: Operator) -> bool:
    """Whether the network holds matrices of A's size. Those were made or trained for one A."""
    tensors = [*network.parameters(), *network.buffers()]
    sized = any(side in A.shape for tensor in tensors if tensor.ndim > 1 for side in tensor.shape)
    return origin_of(network) is not None or (sized and getattr(network, "recipe", None) is None)


def fingerprint(A: Operator) -> Tensor:
    """A row of numbers for each of A's matrices, by which `differs` knows it."""
    return Origin(A).fingerprint.flatten(1).cpu()


def trained_on(network: nn.Module, record: dict[str, Any]) -> Tensor | None:
    """The `fingerprint` of the A to which a network is bound, from its own weights or from the record in its file."""
    origin = origin_of(network)
    if "learned_matrix" in record:
        return fingerprint(Dense(record["learned_matrix"]))
    return record.get("trained_on") if origin is None else origin.fingerprint


def differs(known: Tensor, A: Operator) -> bool:
    """Whether A is far from the matrix that has this fingerprint."""
    found, known = fingerprint(A).double(), known.flatten(1).cpu().double()
    return found.shape[-1] != known.shape[-1] or bool((relative(found - known, known) > _OTHER_MATRIX).any())


class LearnedMatrix(nn.Module):
    """A matrix that keeps the Frobenius norm of its start. Otherwise it would outgrow the noise, and learn no more."""

    size: Tensor

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        entries, self.is_complex = as_pairs(start.detach()), start.is_complex()
        self.register_buffer("size", entries.norm())
        # With entries of about 1, the learning rate that suits thresholds suits the matrix too.
        self.raw = nn.Parameter(entries * (entries.numel() ** 0.5 / nonzero(self.size)))

    def forward(self) -> Tensor:
        entries = self.raw * (self.size / self.raw.norm())
        return torch.view_as_complex(entries.unflatten(-1, (-1, 2))) if self.is_complex else entries
