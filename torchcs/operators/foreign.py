"""The ``LinearOperator`` of SciPy and of pylops, and the ``Linop`` of SigPy, without importing any of them."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.operators.base import Operator
from torchcs.operators.functions import FunctionPair, check_adjoint
from torchcs.operators.instrument import LinearMap


def is_linear_operator(A: Any) -> bool:
    """Whether A has the interface of one of those libraries."""
    return all(hasattr(A, name) for name in ("matmat", "rmatmat", "shape")) or _is_linop(A)


def from_linear_operator(A: Any) -> Operator:
    """A as an operator, with its adjoint checked. Its products run in NumPy, and gradients pass through them."""
    A = _Linop(A) if _is_linop(A) else A
    declared = np.dtype(A.dtype)
    double = torch.complex128 if declared.kind == "c" else torch.float64
    dtype = {"f4": torch.float32, "c8": torch.complex64}.get(declared.str[1:], double)
    try:
        A.rmatvec(np.zeros(A.shape[0], declared))
    except NotImplementedError:
        raise TypeError(f"{A!r} has no adjoint. Give it an rmatvec, which computes Aᴴr.") from None
    forward, adjoint = (functools.partial(_Product.apply, A, flag) for flag in (False, True))
    operator = FunctionPair(forward, adjoint, A.shape, dtype=double, check=False).to(dtype=dtype)
    check_adjoint(operator)
    return operator


class _Product:
    """Ax or Aᴴr for a batch of rows. Pickled operators name it."""

    @staticmethod
    def apply(A: Any, adjoint: bool, rows: Tensor) -> Tensor:
        def product(rows: Tensor, adjoint: bool) -> Tensor:
            columns = np.array(rows.numpy(force=True).T)  # a copy, which the user's function may overwrite
            return torch.from_numpy(np.array((A.rmatmat if adjoint else A.matmat)(columns).T, order="C"))

        return LinearMap.apply(product, adjoint, rows)


def _is_linop(A: Any) -> bool:
    return all(hasattr(A, name) for name in ("ishape", "oshape", "apply"))


class _Linop:
    """SigPy's operator on flat signals, with SciPy's interface. It states no dtype, so one product shows that."""

    def __init__(self, A: Any) -> None:
        self.A, self.shape = A, (math.prod(A.oshape), math.prod(A.ishape))
        is_complex = np.iscomplexobj(A.H(np.ones(A.oshape))) or np.iscomplexobj(A(np.ones(A.ishape)))
        self.dtype = np.complex64 if is_complex else np.float32

    def rmatvec(self, r: np.ndarray) -> np.ndarray:
        return self.A.H(r.reshape(self.A.oshape)).ravel()

    def matmat(self, columns: np.ndarray) -> np.ndarray:
        return np.stack([self.A(x.reshape(self.A.ishape)).ravel() for x in columns.T]).T

    def rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return np.stack([self.rmatvec(r) for r in columns.T]).T
