"""The solver of ``admm-mcp`` and ``admm-scad`` with ``lam``, whose kernel follows a path."""

from typing import Any

import numpy as np
import torch

from torchcs.algorithms.admm_mcp.layer import ADMM
from torchcs.base.checks import has_values
from torchcs.base.numerics import eps
from torchcs.core.batch import Batch
from torchcs.core.compiled.backend import Backend, check_backend, use_kernel
from torchcs.core.compiled.threads import run_slices
from torchcs.core.result import Result, Status
from torchcs.core.solver import Solver
from torchcs.operators import Operator
from torchcs.operators.scaled import can_write_out
from torchcs.penalties import MCP, SCAD

_ROUNDING_UNITS = 4  # of y, below which an entry at the threshold would flicker
_SWEEPS = 6  # over all columns, for a usual point of a path


class FoldedSolver(Solver):
    """A `Solver` for `ADMM` with MCP or SCAD. On a path, compiled coordinate descent stands in if ``backend`` allows.

    From the answer for a nearby λ, both descend to a minimum of one objective. Where there are several, the kernel's is
    usually the lower. Without such a start it is ADMM's continuation that finds a good minimum, so ADMM runs.
    """

    layer: ADMM

    def __init__(self, layer: ADMM, *, backend: Backend = "auto", **options: Any) -> None:
        super().__init__(layer, **options)
        self.backend = check_backend(backend)

    def runs_kernel(self, batch: Batch) -> bool:
        y = batch.y
        obstacles = {
            "it serves only the points of a path": not batch.on_path,
            "the data are not on the CPU": not y.is_cpu or not has_values(y),
            "the data are complex": y.is_complex(),
            "groups and joint belong to the layer": type(self.layer.penalty) not in (MCP, SCAD),
            "rho and grad belong to the layer": "rho" in self.layer.given or self.differentiable,
            "A is too large to write out": not can_write_out(batch.A),
        }
        return use_kernel(self.backend, obstacles)

    def solve(self, batch: Batch) -> Result:
        return self._by_kernel(batch) if self.runs_kernel(batch) else super().solve(batch)

    def _by_kernel(self, batch: Batch) -> Result:
        from torchcs.algorithms.admm_mcp.descent_kernel import Work, solve

        layer: Any = batch.bind(self.layer)
        A, y, penalty, (m, n), count = batch.A, batch.y, layer.penalty, batch.A.shape, len(batch)
        columns, energies = A._cached("columns in double", _columns)
        unit = np.broadcast_to(torch.as_tensor(layer.rule.unit_for(A, y, layer.given)).double().numpy(), (count, 1))
        lam = (layer.rule.lam_gain(y) * layer.given.column("lam", y)).double().numpy() / unit
        weights = 1.0 if penalty.weights is None else penalty._weights_for(y.new_empty(n)).relu().double().numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.where(energies > 0, unit * weights / energies, np.inf)
        is_scad, tol = type(penalty) is SCAD, self._tolerance(y.dtype)
        form = (penalty.a if is_scad else penalty.gamma).value, is_scad, penalty.nonnegative
        x = np.zeros((count, n)) if batch.x0 is None else np.array(batch.x0.numpy(), np.float64, order="C")
        r, stopped = np.array(y.numpy(), np.float64, order="C"), np.zeros(1, np.bool_)
        rounding = (_ROUNDING_UNITS * eps(y)) ** 2 * np.square(r).sum(-1)
        iterations, residual = np.zeros(count, np.int64), np.zeros(count)

        def work(start: int, stop: int) -> None:
            room, limits = (np.empty(n, np.int64), np.empty(n)), (tol, min(self.max_iter, 2**62))
            for row in range(start, stop):
                own = row % len(columns)
                signal = Work(
                    columns[own], energies[own], steps[row], x[row], r[row], rounding[row], *form, stopped, *room
                )
                iterations[row], residual[row] = solve(signal, lam[row, 0], *limits)

        run_slices(work, count, _SWEEPS * m * n, batch.observer, stopped)
        status = np.where(residual <= tol, Status.CONVERGED.value, Status.MAX_ITER.value)
        x, status, iterations, residual = map(torch.from_numpy, (x, status, iterations, residual))  # type: ignore[assignment]
        return Result(x.to(y.dtype), status, iterations, residual.to(y.dtype))  # type: ignore[attr-defined,arg-type]


def _columns(A: Operator) -> tuple[np.ndarray, np.ndarray]:
    """``(1 or batch, n, m)``, and their squared norms."""
    columns = np.array(A.to_dense().mT.reshape(-1, *A.shape[::-1]).numpy(force=True), np.float64, order="C")
    return columns, np.einsum("bji,bji->bj", columns, columns)
