"""Promises about the answers."""

from collections.abc import Callable
from typing import Any

import torch

from torchcs.core.result import Status
from torchcs.testing.subject import Subject, require, require_close

_SHORT = 40  # iterations, where a check compares runs and needs no convergence
_RECOVERED = 0.1  # the relative error, which allows for the bias of a default λ


def independent_of_batch(subject: Subject) -> None:
    """A signal's answer does not depend on the rest of its batch, nor on whether its matrix is shared."""
    subject = subject.cast(torch.float64)
    A, _, y = subject.problem()
    solver = subject.solver(max_iter=_SHORT)
    alone = solver(A, y[0])
    crowd = torch.stack([1e3 * subject.random(len(A), seed=1), torch.zeros_like(y[0]), y[1], y[0]]).view(2, 2, -1)
    together = solver(A, crowd)
    require_close(together.x[1, 1], alone.x, 1e-6, "among other signals")
    require(together.status[1, 1] == alone.status, "the status depends on the batch")
    other = subject.random(*A.shape, seed=2)
    require_close(solver(torch.stack([other, A]), y[[1, 0]]).x[1], alone.x, 1e-6, "with a matrix for each signal")


def free_of_units(subject: Subject) -> None:
    """With default options, scaling y or A scales x and changes nothing else."""
    cases = {torch.float64: [(1.0, 3e-9), (7e5, 1.0)], torch.float32: [(2.0**-20, 2.0**-30), (2.0**12, 2.0**30)]}
    for dtype, factors in cases.items():
        (A, _, y), solver = subject.problem(dtype), subject.cast(dtype).solver(max_iter=_SHORT)
        y = y + 0.01 * subject.random(*y.shape, dtype=dtype, seed=1)
        plain = solver(A, y).x
        for of_A, of_y in factors:
            if subject.fixed_amplitudes:
                of_A = of_y
            scaled = solver(of_A * A, of_y * y).x * (of_A / of_y)
            require_close(scaled, plain, 1e-6 if dtype == torch.float64 else 1e-2, f"{of_A:g}·A, {of_y:g}·y, {dtype}")


def honest_convergence(subject: Subject) -> None:
    """The default tolerance is reached in float32, and no signal is called converged before its time."""
    A, x, y = subject.problem(torch.float32)
    result = subject.solver()(A, y)
    require(result.x.dtype == torch.float32, f"float32 input gave {result.x.dtype}")
    require(result.converged, f"an easy problem ended with the statuses {result.status.tolist()}")
    require_close(result.x, x, _RECOVERED, "an easy problem")
    for max_iter in (1, 7):
        early = subject.solver(max_iter=max_iter)(A, y)
        require(early.iterations <= max_iter, f"max_iter={max_iter} gave {early.iterations.tolist()} iterations")
        if early.converged.any():
            require_close(early.x[early.converged], result.x[early.converged], 0.01, f"converged at {max_iter=}")


def degenerate_problems(subject: Subject) -> None:
    """Zero y, zero columns, repeated rows, any rank and shape, an empty batch and non-contiguous tensors all work."""
    A, x, y = subject.problem(torch.float32)
    short = subject.solver(max_iter=_SHORT // 2)
    silent = subject.solver()(A, torch.zeros_like(y))
    require((silent.x == 0).all() & silent.converged.all(), "y = 0 must converge to x = 0")
    require(short(A, y[:0]).x.shape == (0, A.shape[1]), "an empty batch must give an empty answer")
    require_close(short(A.T.contiguous().T, y.T.contiguous().T).x, short(A, y).x, 1e-2, "non-contiguous tensors")

    flawed = torch.cat([A[3:] if subject.shape else A, A[-3:] if subject.shape else A[:3]])
    flawed[:, 0] = 0
    tall = subject.problem(torch.float32, m=60)[0]
    for name, matrix in {"a zero column and repeated rows": flawed, "a tall matrix": tall}.items():
        require_close(subject.solver()(matrix, x @ matrix.T).x, x, _RECOVERED, name)

    square = subject.problem(torch.float32, m=48)[0]
    hard = {"a square": square, "a rank-5": square[:, :5] @ A[:5], "a zero": 0 * A, "a 1×1": A[:1, :1]}
    for name, matrix in hard.items():
        if subject.shape not in (None, matrix.shape):
            continue
        result = short(matrix, subject.random(2, len(matrix), dtype=torch.float32, seed=1))
        require(result.x.isfinite().all() & (result.status != Status.DIVERGED).all(), f"{name} matrix diverged")


def complex_data(subject: Subject) -> None:
    """Complex signals are recovered, in the precision of the input."""
    A, x, y = subject.problem(torch.complex64)
    result = subject.cast(torch.complex64).solver()(A, y)
    require(result.x.dtype == torch.complex64, f"complex64 input gave {result.x.dtype}")
    require_close(result.x, x, _RECOVERED, "a complex problem")


def clear_errors(subject: Subject) -> None:
    """Wrong shapes, mixed devices and NaN raise errors that name them, or NaN marks its row alone."""
    subject = subject.cast(torch.float64)
    A, _, y = subject.problem()
    solver, spoilt = subject.solver(max_iter=5), y.clone()
    spoilt[1, 3] = torch.nan
    _require_error(lambda: solver(A.T, y), "transposed")
    _require_error(lambda: solver(A, y, y), "x0")
    _require_error(lambda: solver(A.to("meta"), y), "meta")
    _require_error(lambda: solver(A, spoilt), "row 1")
    _require_error(lambda: subject.solver(tol=-1.0), "tol")
    marked = subject.solver(max_iter=5, check_finite=False)(A, spoilt)
    require((marked.status == Status.INVALID_INPUT).tolist() == [False, True, False], "only the NaN row is marked")
    require_close(marked.x[::2], solver(A, y).x[::2], 1e-6, "beside a NaN row")


def no_side_effects(subject: Subject) -> None:
    """The inputs, the random state, the default dtype and the thread count stay as they were."""

    def snapshot() -> list[Any]:
        tensors = (A, x0, y, torch.get_rng_state())
        return [*(tensor.tolist() for tensor in tensors), torch.get_default_dtype(), torch.get_num_threads()]

    subject = subject.cast(torch.float64)
    A, x0, y = subject.problem()
    before = snapshot()
    solver = subject.solver(max_iter=10)
    first = solver(A, y, x0).x
    require(snapshot() == before, "an input or a global setting changed")
    require(torch.equal(solver(A, y, x0).x, first), "a second call gave another answer")


def _require_error(call: Callable[[], Any], words: str) -> None:
    try:
        call()
    except ValueError as error:
        require(words in str(error), f"the error should mention {words!r}, but says: {error}")
    else:
        raise AssertionError(f"expected an error that mentions {words!r}")
