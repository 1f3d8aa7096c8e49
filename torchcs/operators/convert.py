"""Whatever a user passes as A, as an operator."""

import torch
from torch import Tensor

from torchcs.operators.base import Operator
from torchcs.operators.dense import Dense
from torchcs.operators.foreign import from_linear_operator, is_linear_operator
from torchcs.operators.sparse import Sparse

_WORTH_FACTORISING = 2**22  # entries, which take 32 MB in double precision; a round choice


def as_operator(A: Tensor | Operator) -> Operator:
    """A tensor, or a ``LinearOperator`` of SciPy or pylops, or a ``Linop`` of SigPy, as an `Operator`.

    A small sparse matrix is stored densely, which makes its solves exact and faster.
    """
    if isinstance(A, Operator):
        return A
    if not isinstance(A, Tensor) and is_linear_operator(A):
        return from_linear_operator(A)
    if isinstance(A, Tensor) and A.layout != torch.strided:
        return Dense(A.to_dense()) if A.numel() <= _WORTH_FACTORISING else Sparse(A)
    return Dense(A)
