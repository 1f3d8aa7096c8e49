"""``omp``: orthogonal matching pursuit, by its compiled kernel where that can stand in for the layer."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchcs.algorithms.greedy.matching_pursuit import (
    SPARSE_SHARE,
    MatchingPursuit,
    chance_gain,
    patience,
)
from torchcs.algorithms.greedy.simultaneous import SimultaneousPursuit
from torchcs.algorithms.greedy.support import DEPENDENT
from torchcs.base.checks import has_values
from torchcs.base.numerics import eps, nonzero
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.compiled.backend import Backend, check_backend, use_kernel
from torchcs.core.compiled.threads import run_slices
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.result import Result, Status
from torchcs.core.solver import Solver
from torchcs.operators import Dense
from torchcs.strategies.warm_start import WarmStart

_LARGEST_GRAM = 2**26  # entries: 256 MB in single precision
_SHARERS = 200  # signals with one mask, from which a Gram matrix of its rows pays
_PRODUCT_SPEEDUP = 8  # about how much faster a row comes from a matrix product than by itself


class PursuitSolver(Solver):
    """A `Solver` for `MatchingPursuit` with one atom in each step, which runs the kernel if ``backend`` allows.

    Args:
        layer: The pursuit.
        backend: ``"auto"``, ``"torch"`` or ``"numba"``.
        **options: Those of a `Solver`.
    """

    layer: MatchingPursuit

    def __init__(self, layer: MatchingPursuit, *, backend: Backend = "auto", **options: Any) -> None:
        super().__init__(layer, **options)
        self.backend = check_backend(backend)

    def runs_kernel(self, batch: Batch) -> bool:
        A, y = batch.A, batch.y
        obstacles = {
            "the data are not on the CPU": y.device.type != "cpu" or not has_values(y),
            "the data are complex": y.is_complex(),
            "A is not one dense matrix for all signals": type(A) is not Dense or A.batch_shape,
            "grad asks for gradients": self.differentiable and torch.is_grad_enabled(),
            "a callback or a history needs every iteration": batch.observer and batch.observer.wants_steps,
            "x0 gives a warm start": batch.x0 is not None,
            "compile=True asks for the layer": self.compiled,
            "published=True asks for the layer": self.layer.published,
            "the layer is not plain OMP": type(self.layer) is not MatchingPursuit or self.layer.atoms != 1,
        }
        # Without the Gram matrix, the layer's matrix products serve many signals sooner.
        return use_kernel(
            self.backend, obstacles, pays=A.shape[1] ** 2 <= _LARGEST_GRAM or len(batch) <= _PRODUCT_SPEEDUP
        )

    def takes_masks(self, batch: Batch) -> bool:
        if batch.terms.given.keys() != {"observed"} or not batch.y.is_cpu:
            return False
        marks = batch.terms.observed.double() @ torch.arange(batch.y.shape[1], dtype=torch.float64, device="cpu").sin()
        kinds = len(marks.unique())
        return kinds > 1 and kinds * _SHARERS > len(batch) and self.runs_kernel(batch)

    def solve(self, batch: Batch) -> Result:
        if not self.runs_kernel(batch):
            return super().solve(batch)
        layer = batch.bind(self.layer)
        m, n = batch.A.shape
        signals = max(len(batch), math.prod(batch.shape))  # other chunks share the Gram matrix
        atoms = min(m, n, layer.given.most_sparsity or m // 4 + 1)
        shared = batch.terms.observed is None and n * n <= _LARGEST_GRAM
        whole_gram = shared and signals * atoms * _PRODUCT_SPEEDUP >= n
        return self._run_kernel(layer, batch, whole_gram, cost=atoms * n * (atoms // 2 if whole_gram else m))

    def _run_kernel(self, layer: MatchingPursuit, batch: Batch, whole_gram: bool, cost: float) -> Result:
        from torchcs.algorithms.greedy.omp_kernel import Room, Rules, pursue

        A, y, given = batch.A, batch.y.detach().contiguous(), layer.given
        (m, n), count = A.shape, len(batch)
        columns, norms = A._cached("unit_columns", _unit_columns)
        gram = A._cached("unit_gram", lambda _: columns @ columns.T) if whole_gram else columns.new_empty(0, 0)
        mask = batch.terms.observed
        observed = np.empty((count, 0), bool) if mask is None else np.ascontiguousarray(mask.numpy())
        rows = np.full(count, m) if mask is None else observed.sum(1)
        limit, noise = np.minimum(rows, n), np.zeros(count)
        if "sparsity" in given:
            np.minimum(limit, given.column("sparsity", y).numpy()[:, 0], out=limit)
        if "noise_std" in given:
            noise[:] = given.column("noise_std", y).detach().numpy()[:, 0] * rows**0.5
        exact = layer.default_tol(y.dtype)
        tol = exact if self.tol is None else self.tol
        scored = "sparsity" not in given and "noise_std" not in given
        steps = min(self.max_iter, 2**62), min(self.check_every, self.max_iter, 2**62)
        rules = Rules(tol, *steps, exact, eps(y), DEPENDENT * eps(y), chance_gain(n), SPARSE_SHARE)

        matrices, dtype = (columns.numpy(), norms.numpy(), gram.numpy()), y.numpy().dtype
        x, iterations, residual = np.zeros((count, n), dtype), np.empty(count, np.int64), np.empty(count)
        adjoint, waits = (y @ columns.T).numpy(), patience(rows) * scored
        signals = y.numpy(), adjoint, observed, limit, noise, waits, x, iterations, residual

        def work(start: int, stop: int) -> None:
            room = Room.make(m, n, limit[start:stop].max(), dtype)
            pursue(*matrices, *(field[start:stop] for field in signals), rules, room)

        run_slices(work, count, cost, batch.observer)
        status = np.where(residual <= tol, Status.CONVERGED, Status.MAX_ITER).astype(np.int64)
        status[np.isinf(residual)] = Status.DIVERGED
        fields: tuple[Any, ...] = tuple(map(torch.from_numpy, (x, status, iterations, residual.astype(dtype))))
        return Result(*fields)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, backend={self.backend!r}"


def _unit_columns(A: Dense) -> tuple[Tensor, Tensor]:
    """The scaled columns as rows, and their norms."""
    columns = A.matrix.T.clone(memory_format=torch.contiguous_format)
    norms = torch.linalg.vector_norm(columns, dim=1)
    columns /= nonzero(norms)[:, None]
    # The tails of a blur would give subnormal products, which are a hundred times as slow.
    return functional.hardshrink(columns, eps(columns) ** 2), norms


OBJECTIVE = "A greedy fit of y on few columns of A"
DEPARTURES = (
    "Correlations are divided by the columns' norms, so that a long column is not preferred.",
    "Told neither sparsity nor noise_std, it answers with the best fit on its way, where an atom must explain more "
    "than chance would; the published form then goes on until the fit is exact.",
)


def pruned(solve: Solve, layer: MatchingPursuit, sparsity: Option, noise_std: Option) -> BaseSolver:
    """Atoms taken several at a time include wrong ones. Keep the largest, or those above the noise, and fit again."""
    if sparsity is None and noise_std is None:
        return solve(layer)
    return WarmStart(solve(layer), solve(MatchingPursuit(sparsity=sparsity, noise_std=noise_std)))


@register("omp")
class OMPRecipe(Recipe):
    summary = "Orthogonal matching pursuit"
    objective = OBJECTIVE
    citation = Paper(
        "Tropp, Joel A. and Gilbert, Anna C.",
        "Signal Recovery from Random Measurements via Orthogonal Matching Pursuit",
        "IEEE Transactions on Information Theory",
        2007,
    )
    departures = (
        *DEPARTURES,
        "With joint=True it ranks atoms by the Euclidean norm of their correlations, which is the energy that they "
        "explain, and not by the sum of magnitudes of Tropp, Gilbert and Strauss (2006).",
    )
    honours = ("joint",)

    sparsity: Option = None
    noise_std: Option = None
    backend: Backend = "auto"
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        options: dict[str, Any] = {"sparsity": self.sparsity, "noise_std": self.noise_std, "published": self.published}
        if self.terms.joint:
            use_kernel(self.backend, {"joint=True asks for the layer": True})
            return solve(SimultaneousPursuit(**options))
        return solve(MatchingPursuit(**options), kind=functools.partial(PursuitSolver, backend=self.backend))
