"""From what a user passes to a flat, checked batch."""

import cmath
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.base.checks import broadcasts_to, has_values, same_device
from torchcs.base.memory import check_memory
from torchcs.base.numerics import as_real, moved, real_dtype
from torchcs.core.batch import Batch
from torchcs.core.options import PerSignal
from torchcs.core.problem.terms import Terms, as_mask, terms_in
from torchcs.operators import Dense, Operator, Sparse, as_operator
from torchcs.operators.foreign import is_linear_operator
from torchcs.operators.functions import check_subclasses


def prepare(
    modules: list[nn.Module], A: Any, y: Tensor, x0: Tensor | None, check_finite: bool, observed: Any = None
) -> tuple[Batch, Tensor | None]:
    """The batch for these `modules_in` a solver, and with ``check_finite=False`` which of its rows were not finite."""
    for name, value in (("A", A), ("y", y), ("x0", y if x0 is None else x0)):
        if not (isinstance(value, Tensor) or (name == "A" and (isinstance(A, Operator) or is_linear_operator(A)))):
            raise TypeError(
                f"{name} must be a tensor, but got {type(value).__name__}. torchcs.recover also takes arrays and lists."
            )
    lasting = isinstance(A, Operator)
    readable = has_values(y) and not (lasting and A._bound)
    if isinstance(A, Operator) and readable:
        A.refresh()
        check_subclasses(A)
    A = as_operator(A)
    (m, n), shape, device = A.shape, _batch_shape(A, y, x0), y.device
    for name, other in (("A", A.device), ("x0", device if x0 is None else x0.device)):
        if not same_device(other, device):
            raise ValueError(f"{name} is on {other} but y is on {device}. Move them to one device.")
    for module in modules:
        if type(module) is PerSignal:
            module.check(shape)
    terms = terms_in(modules) if observed is None else terms_in(modules).replace(observed=as_mask(observed))

    dtype = torch.promote_types(torch.promote_types(A.dtype, y.dtype), torch.float32)
    if x0 is not None and x0.is_complex() and not dtype.is_complex:
        raise ValueError("x0 is complex, but A and y are real.")
    count = math.prod(shape)
    needed, advice = (count + 20) * (m + n) * dtype.itemsize, "Solve fewer signals at a time."
    check_memory(needed, lambda: f"Recovering {count:,} signals of length {n:,}", advice, y.device)

    of_A = real_dtype(dtype) if terms.real and not A.dtype.is_complex else dtype
    A = A if A.dtype == of_A else A.to(dtype=of_A)
    y = _flat(y if y.layout == torch.strided else y.to_dense(), shape, dtype)
    x0 = None if x0 is None else _flat(x0, shape, dtype)
    if A.batch_shape and not (A.batch_shape == shape and len(shape) == 1):
        places = torch.arange(math.prod(A.batch_shape), device=y.device).view(A.batch_shape)
        A = A.select(places.expand(shape).reshape(-1))
    if terms.given:
        y, terms = _flat_terms(y, terms, shape, check_finite)

    invalid = _invalid_rows(A, y, x0, shape, check_finite) if readable else None
    if invalid is not None:
        y, x0 = y.masked_fill(invalid[:, None], 0), None if x0 is None else x0.masked_fill(invalid[:, None], 0)
        if A.batch_shape and A.solves_exactly:
            A = Dense(A.to_dense().masked_fill(invalid[:, None, None], 1))
    if readable and not lasting:
        A._skip_fingerprint()
    rows = torch.arange(count, device=device)
    return Batch(A, y, x0, rows, shape, terms=terms), invalid


def _flat_terms(y: Tensor, terms: Terms, shape: tuple[int, ...], strict: bool) -> tuple[Tensor, Terms]:
    """The terms on the device of the flat y, with a row for each of its own, if they suit it."""
    m = y.shape[-1]
    flat: dict[str, Any] = {"real": terms.real and y.is_complex()}
    if terms.observed is not None:
        y, flat["observed"] = _masked(y, terms.observed.to(y.device), shape, strict)
    if terms.variances is not None:
        flat["variances"] = _variances(moved(terms.variances, y.device), flat.get("observed"), shape, m)
    if terms.covariance is not None:
        if terms.covariance.shape != (m, m):
            raise ValueError(f"covariance must have the shape {(m, m)}, but got {tuple(terms.covariance.shape)}.")
        flat["covariance"] = _inexact(moved(terms.covariance, y.device))
    if terms.total is not None:
        flat["total"] = _total(as_real(terms.total, y), shape)
    if terms.poisson and y.is_complex():
        raise ValueError("With poisson=True y holds counts, but A or y is complex.")
    if terms.poisson and has_values(y) and bool((negative := (y < 0).any(-1)).any()):
        if strict:
            raise ValueError(
                f"With poisson=True y holds counts, but row {_place(negative, shape)} has a negative one. If a "
                "background was subtracted, pass the raw counts as variances instead."
            )
        y = y.masked_fill(negative[:, None], torch.nan)
    return y, terms.replace(**flat)


def _variances(variances: Tensor, observed: Any, shape: tuple[int, ...], m: int) -> Tensor:
    """``(m,)`` or ``(batch, m)``. Those of unobserved measurements may be anything, and become 1."""
    _check_like_y("variances", variances, shape, m)
    variances = _inexact(variances)
    if math.prod(variances.shape[:-1]) == 1:
        variances, observed = variances.reshape(m), None if observed is None else observed.any(0)
    else:
        variances = _flat(variances, shape, variances.dtype)
    variances = variances if observed is None else variances.where(observed, 1)
    if has_values(variances) and not bool((valid := (variances > 0) & variances.isfinite()).all()):
        raise ValueError(
            f"variances must be finite and greater than 0, but one is {variances.detach()[~valid][0].item():g}. "
            "To ignore a measurement, mask it with observed=."
        )
    return variances


def _total(total: Tensor, shape: tuple[int, ...]) -> Tensor:
    if not broadcasts_to(total.shape, shape):
        raise ValueError(f"total must be a number or have the shape {shape}, but its shape is {tuple(total.shape)}.")
    if has_values(total) and not bool(total.isfinite().all()):
        raise ValueError("total must be finite, but holds NaN or infinity.")
    return total.expand(shape).reshape(-1) if total.ndim else total


def _inexact(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _check_like_y(name: str, values: Tensor, shape: tuple[int, ...], m: int) -> None:
    if values.shape[-1:] != (m,) or not broadcasts_to(values.shape[:-1], shape):
        wanted = f"{(*shape, m)}" + (f" or ({m},)" if shape else "")
        raise ValueError(f"{name} must have the shape {wanted}, but got {tuple(values.shape)}.")


def modules_in(owner: nn.Module) -> list[nn.Module]:
    """``owner.modules()``, which builds a name for each and so takes several times as long."""
    modules, seen = [owner], {None, owner}
    for module in modules:
        for child in module._modules.values():
            if child not in seen:
                seen.add(child)
                modules.append(child)  # type: ignore[arg-type]
    return modules


def _masked(y: Tensor, observed: Tensor, shape: tuple[int, ...], strict: bool) -> tuple[Tensor, Tensor]:
    """The flat y with zeros in its other entries, and the flat mask. A signal with no observed entry is invalid."""
    _check_like_y("observed", observed, shape, y.shape[-1])
    observed = _flat(observed, shape, torch.bool)
    empty = ~observed.any(-1, keepdim=True)
    if strict and bool(empty.any()):
        raise ValueError(
            f"observed keeps no measurement in row {_place(empty[:, 0], shape)} of the batch. "
            "With check_finite=False such rows are only marked."
        )
    return y.masked_fill(~observed, 0).masked_fill(empty, torch.nan), observed | empty


def _place(flags: Tensor, shape: tuple[int, ...]) -> int | tuple[int, ...]:
    """Where the first flagged signal stands in the user's batch."""
    place = tuple(int(index) for index in torch.unravel_index(flags.nonzero()[0, 0], shape or (1,)))
    return place[0] if len(place) == 1 else place


def _flat(signals: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """One row for each signal. Even a step that changes nothing costs microseconds, which a small problem notices."""
    *leading, length = signals.shape
    if signals.dtype != dtype or dtype.is_complex:
        signals = signals.to(dtype).resolve_conj()
    if tuple(leading) != shape:
        signals = signals.expand(*shape, length)
    return signals.reshape(math.prod(shape), length) if shape else signals.unsqueeze(0)


def _batch_shape(A: Operator, y: Tensor, x0: Tensor | None) -> tuple[int, ...]:
    m, n = A.shape
    if y.ndim == 0:
        raise ValueError(f"y must have the shape (..., {m}), but it is a single number.")
    if y.shape[-1] != m:
        if y.ndim > 1 and y.shape[-2] == m:
            hint = " Signals go in rows: pass y.mT."
        elif y.ndim > 1 and y.shape[-2] * y.shape[-1] == m:
            hint = " A picture or a sinogram goes in flat: pass y.reshape(*y.shape[:-2], -1)."
        else:
            hint = " Did you pass A transposed?" if y.shape[-1] == n else ""
        raise ValueError(f"y has {y.shape[-1]} entries in its last dimension but A has {m} rows.{hint}")
    shape = tuple(y.shape[:-1])
    if A.batch_shape:
        try:
            shape = tuple(torch.broadcast_shapes(shape, A.batch_shape))
        except RuntimeError:
            raise ValueError(
                f"A holds matrices for a batch of shape {A.batch_shape}, but y holds a batch of shape {shape}."
            ) from None
    if x0 is not None and not (x0.shape[-1:] == (n,) and broadcasts_to(x0.shape[:-1], shape)):
        raise ValueError(f"x0 must have the shape {(*shape, n)}, but got {tuple(x0.shape)}.")
    return shape


def _invalid_rows(A: Operator, y: Tensor, x0: Tensor | None, shape: tuple[int, ...], strict: bool) -> Tensor | None:
    signals = {"y": y} if x0 is None else {"y": y, "x0": x0}
    if A.batch_shape:  # the product of a matrix-free operator shows a NaN in it as well
        signals["A"] = A.to_dense().flatten(1) if A.solves_exactly else A.adjoint(torch.ones_like(y, dtype=A.dtype))
    elif isinstance(A, Dense | Sparse):
        _check_matrix(A.matrix)
    invalid = None
    for name, values in signals.items():
        bad = _bad_rows(values)
        if bad is None:
            continue
        if strict:
            advice = " To ignore missing measurements, mask them with observed=." if name == "y" else ""
            raise ValueError(
                f"{name} has NaN or infinity in row {_place(bad, shape)} of the batch ({int(bad.sum())} of {len(bad)} "
                f"rows have). With check_finite=False such rows are only marked.{advice}"
            )
        invalid = bad if invalid is None else invalid | bad
    return invalid


def _check_matrix(matrix: Tensor) -> None:
    rows = None
    if matrix.layout == torch.sparse_csc and _bad_rows(matrix.detach().values()[:, None]) is None:
        return
    if matrix.layout != torch.strided:
        entries = matrix.detach().to_sparse_coo().coalesce()
        matrix, rows = entries.values()[:, None], entries.indices()[0]
    bad = _bad_rows(matrix)
    if bad is not None:
        first = bad.nonzero()[0, 0]
        raise ValueError(f"A has NaN or infinity in row {int(first if rows is None else rows[first])}.")


def _bad_rows(values: Tensor) -> Tensor | None:
    if cmath.isfinite(values.sum().item()):  # one fast pass settles the usual case
        return None
    bad = ~values.isfinite().all(-1)
    return bad if bool(bad.any()) else None
