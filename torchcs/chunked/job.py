"""What all the chunks of one recovery share, and how a process solves one of them."""

import contextlib
import copy
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchcs.base.numerics import moved, nonzero, norm, real_dtype
from torchcs.chunked.splitting import Index
from torchcs.core.problem.arrays import as_tensor
from torchcs.core.result import ConvergenceWarning, Result, Status
from torchcs.operators import Operator, as_operator

FIELDS = ("x", "status", "iterations", "residual")

# A process solves one chunk at a time, on all its threads. So it factorises once, and needs memory for one chunk.
_solving = threading.Lock()
# Dask may drop a worker's copy of a job and send it again, which must not cost another factorisation.
_latest: dict[str, dict[torch.device, Any]] = {}


class Job:
    """A, the method and its options. It travels to each worker once, and there keeps A's factors.

    Args:
        recover: `torchcs.recover`.
        method: A name, or a trained network.
        shared: A and the options, as far as they are the same for all signals.
        dtype: Of y, once promoted.
        devices: Where to solve. Workers take these in turn, unless their Dask config has ``torchcs.device``.
    """

    def __init__(
        self,
        recover: Callable[..., Result],
        method: str | nn.Module,
        shared: Mapping[str, Any],
        dtype: torch.dtype,
        devices: Sequence[Any] = ("cpu",),
    ) -> None:
        self.recover, self.method, self.shared, self.dtype = recover, method, dict(shared), dtype
        self.devices, self.name = devices, f"torchcs-{uuid.uuid4().hex}"
        self._placed: dict[torch.device, Any] = {}

    def fault_in(self, own: Mapping[str, Any], index: Index) -> tuple[tuple[int, ...], int | None, str] | None:
        """A chunk's first invalid signal, unless ``check_finite`` is off: its place in the batch, entry and cause."""
        y, observed = own["y"], own.get("observed", self.shared.get("observed"))
        if not self.shared.get("check_finite", True):
            return None
        wrong = ~np.isfinite(y) | (y.real < 0) if self.shared.get("poisson") else ~np.isfinite(y)
        if observed is None and not wrong.any():
            return None
        kept = np.broadcast_to(True if observed is None else np.asarray(observed) != 0, y.shape)
        wrong &= kept
        if not (invalid := wrong.any(-1) | ~kept.any(-1)).any():
            return None
        row = np.unravel_index(invalid.argmax(), invalid.shape)
        place = tuple(int(part.start + offset) for part, offset in zip(index, row, strict=True))
        if not wrong[row].any():
            return place, None, "no observed entry"
        entry = int(wrong[row].argmax())
        value = y[row][entry]
        return place, entry, f"the negative count {value:g}" if np.isfinite(value) else "NaN or infinity"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def solve(
        self, own: Mapping[str, Any], index: Index = (), *, device: Any = None, misfit: bool = False, **call: Any
    ) -> dict[str, np.ndarray]:
        """The fields of a chunk's `Result` and the entries of its ``info``.

        Args:
            own: The chunk's y, and its part of the other arguments that differ between signals.
            index: Its place in the batch, for messages.
            device: In place of the job's.
            misfit: Add ``"misfit"``, which is ‖y − Ax‖/‖y‖.
            **call: Further options.
        """
        with _solving, self._share_of_machine() as assigned, torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The status tells, and there are many chunks.
            device = torch.device(device or assigned)
            if device not in self._placed:
                network = copy.deepcopy(self.method).to(device) if isinstance(self.method, nn.Module) else None
                self._placed[device] = network, self._on(device, self.shared)
            network, shared = self._placed[device]
            options = shared | self._on(device, {name: _tensor(name, value) for name, value in own.items()}) | call
            A, y = options.pop("A"), options.pop("y")
            try:
                result = self.recover(A, y, self.method, **options) if network is None else _run(network, A, y, options)
            except ValueError as error:
                if any(part.start for part in index):
                    place = ", ".join(f"{part.start}:{part.stop}" for part in index)
                    raise ValueError(f"In the chunk y[{place}], whose rows count from its start: {error}") from error
                raise
            arrays = {name: getattr(result, name) for name in FIELDS} | result.info
            if misfit:
                arrays["misfit"] = _misfit(A, y, result.x, options.get("observed"))
        return {name: v.numpy(force=True) if isinstance(v, Tensor) else np.asarray(v) for name, v in arrays.items()}

    def _on(self, device: torch.device, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments on the device. A is in its final precision, as converting it later would lose its factors."""
        placed = dict(arguments)
        if "y" in placed:
            placed["y"] = placed["y"].to(self.dtype)
        if (A := placed.get("A")) is not None:
            stays_real = self.shared.get("real") and not A.dtype.is_complex
            A = A.to(dtype=real_dtype(self.dtype) if stays_real else self.dtype)
            placed["A"] = A.to(device) if isinstance(A, Operator) else as_operator(moved(A, device))
        return tree_map_only(Tensor, lambda value: moved(value, device), placed)

    @contextlib.contextmanager
    def _share_of_machine(self) -> Iterator[Any]:
        """Yield the device. On a Dask worker, torch meanwhile has as many threads as the worker."""
        if (worker := _dask_worker()) is None:
            yield self.devices[0]
            return
        self._placed = _latest.pop(self.name, self._placed)
        _latest.clear()
        _latest[self.name] = self._placed
        number = str(worker.name).rpartition("-")[2]
        in_turn = self.devices[int(number) % len(self.devices) if number.isdecimal() else 0]
        before = torch.get_num_threads()
        torch.set_num_threads(worker.state.nthreads)
        try:
            yield sys.modules["dask"].config.get("torchcs.device", in_turn)
        finally:
            torch.set_num_threads(before)


def _dask_worker() -> Any:
    with contextlib.suppress(ValueError):
        return (distributed := sys.modules.get("distributed")) and distributed.get_worker()
    return None


def _tensor(name: str, value: np.ndarray) -> Tensor:
    return torch.from_numpy(value.copy()) if value.dtype == bool else as_tensor(name, value)


def _run(network: nn.Module, A: Operator, y: Tensor, options: Mapping[str, Any]) -> Result:
    """A network runs all its layers and tests nothing, so no signal is called converged."""
    observed = options.get("observed")
    kept = torch.ones_like(y, dtype=torch.bool) if observed is None else (observed != 0).expand(y.shape)
    invalid = ((kept & ~y.isfinite()).any(-1) | ~kept.any(-1))[..., None]
    x = network(A, y.masked_fill(invalid, 0), **{} if observed is None else {"observed": kept | invalid})
    diverged = ~x.isfinite().all(-1, keepdim=True)
    status = torch.where(invalid, Status.INVALID_INPUT, torch.where(diverged, Status.DIVERGED, Status.MAX_ITER))[..., 0]
    iterations, residual = (
        torch.full_like(status, getattr(network, "depth", 0)),
        torch.full_like(x.real[..., 0], np.nan),
    )
    return Result(x.masked_fill(invalid | diverged, 0), status, iterations, residual)


def _misfit(A: Operator, y: Tensor, x: Tensor, observed: Tensor | None) -> Tensor:
    fitted = A(x.to(A.dtype)) if A.dtype.is_complex or not x.is_complex() else A.to(dtype=x.dtype)(x)
    residual = y - fitted
    if observed is not None:
        residual, y = residual.where(observed, 0), y.where(observed, 0)
    return (norm(residual) / nonzero(norm(y)))[..., 0]
