"""A network together with its A, for export and for CUDA graphs."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor, nn

from torchcs.base.numerics import real_dtype
from torchcs.operators import Operator, as_operator


class BoundNetwork(nn.Module):
    """What `Unrolled.bind` returns: a module of y alone.

    It shares the network's parameters, and holds a copy of A with all that the layers derive from it.
    """

    def __init__(self, network: nn.Module, A: Tensor | Operator) -> None:
        super().__init__()
        self.network = network
        self._hold(as_operator(A))

    def forward(self, y: Tensor) -> Tensor:
        """The estimate ``(..., n)``. No value is checked, so NaN in a signal gives NaN in its estimate."""
        return self.network(self.A, y)

    if TYPE_CHECKING:
        __call__ = forward

    def _hold(self, A: Operator) -> None:
        with torch.inference_mode(False), torch.no_grad():
            A = copy.copy(A._with_tensors(lambda tensor: tensor.detach().clone()))
            A._cache, A._bound = {}, False
            # One ordinary call checks A, and leaves in its cache whatever this network needs.
            self.network(A, torch.ones(*(A.batch_shape or (1,)), A.shape[0], dtype=A.dtype, device=A.device))
        A._bound, self.A = True, A

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A follows ``to``, ``cuda`` and ``double``."""
        super()._apply(convert, recurse)
        like = convert(torch.empty(0, dtype=real_dtype(self.A.dtype), device=self.A.device))
        least = torch.complex64 if self.A.dtype.is_complex else torch.float32
        if (moved := self.A.to(like.device, torch.promote_types(like.dtype, least))) is not self.A:
            self._hold(moved)
        return self

    def extra_repr(self) -> str:
        return f"A={self.A!r}"
