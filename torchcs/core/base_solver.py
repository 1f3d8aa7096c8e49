"""What a call to any solver or strategy does around the solving: checks, chunks, shapes and the warning."""

import contextlib
import dataclasses
import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchcs.base.autodiff import is_mapped, under_transform
from torchcs.base.numerics import full_precision
from torchcs.base.parameters import Bounded
from torchcs.base.progress import progress_bar
from torchcs.core.batch import Batch
from torchcs.core.gradients.functional import as_one_operation, tensors_of
from torchcs.core.observer import Observer, Step
from torchcs.core.problem.arrays import with_arrays
from torchcs.core.problem.inputs import modules_in, prepare
from torchcs.core.problem.pipeline import solve_restated
from torchcs.core.problem.precision import in_safe_precision
from torchcs.core.problem.structure import side_by_side
from torchcs.core.result import ConvergenceWarning, Result, Status, assemble, count_statuses, map_rows
from torchcs.operators import Operator

# The entries of one tensor in a chunk: a CPU wants its tensors in the cache, and a GPU wants few, large launches.
# benchmarks/scaling.py measures the CPU's size. The GPU's is a round choice.
_CHUNK = {"cpu": 2**19}
_GPU_CHUNK = 2**25
# A kernel has one signal in the cache at a time, and torch's threads spin beside its own at the start of each chunk.
_KERNEL_CHUNK_FACTOR = 8

_NO_GRADIENT = (
    "This solver has learnable parameters but no grad option, so no gradient reaches them. Make it with "
    "grad='implicit' or grad='unroll' to train them, or call it under torch.no_grad()."
)
_OTHER_NOISE = (
    "seem to have noise that grows with the signal or is correlated (give poisson=True, variances= or covariance=)"
)
_ADVICE = {
    Status.MAX_ITER: "reached max_iter (raise max_iter or tol or an operator's cg_steps, or try another method)",
    Status.DIVERGED: "diverged (use the default step and rho, or rescale A and y)",
    Status.INVALID_INPUT: "had NaN or infinity in their input",
    Status.UNRELIABLE: "do not look sparse or have too few measurements (measure more, or use a sparser basis)",
    Status.INFEASIBLE: "have no x that fits y within the bound (use bpdn with a larger noise_std, or lasso)",
}


class BaseSolver(nn.Module, ABC):
    """Anything that takes A and y to a `Result`: a `Solver`, or a strategy around solvers.

    Only the call is public. The other methods serve the package's own strategies, and may change.
    """

    treats_signals_apart = False
    """Whether a strategy decides nothing that joint signals must share, so that it may see them one by one."""

    def forward(
        self,
        A: Any,
        y: Any,
        x0: Any = None,
        *,
        callback: Callable[[Step], Any] | None = None,
        history: bool = False,
        progress: bool = False,
        observed: Any = None,
    ) -> Result:
        """Recover x. As with `recover`, the result holds NumPy arrays unless A or y is a tensor.

        Args:
            A: ``(m, n)``, ``(..., m, n)``, a sparse tensor or an `Operator`.
            y: ``(..., m)``.
            x0: ``(..., n)``, a warm start.
            callback: Receives a `Step` after each iteration.
            history: Keep every iteration in ``result.history``.
            progress: Show a progress bar.
            observed: A Boolean mask of y's shape, in place of the solver's own. The other entries may be NaN.
        """
        if not (isinstance(A, Tensor | Operator) and isinstance(y, Tensor) and (x0 is None or isinstance(x0, Tensor))):
            options = {"callback": callback, "history": history, "progress": progress, "observed": observed}
            return with_arrays(functools.partial(self.forward, **options), A, y, x0)
        differentiable, modules = self.differentiable, modules_in(self)
        if under_transform() and (not differentiable or any(map(is_mapped, tensors_of(self, A, y, x0, observed)))):
            return as_one_operation(
                self, A, y, x0, callback=callback, history=history, progress=progress, observed=observed
            )
        if torch.is_grad_enabled() and not differentiable and _learn(modules):
            warnings.warn(_NO_GRADIENT, stacklevel=4)
        with torch.set_grad_enabled(torch.is_grad_enabled() and differentiable):
            batch, invalid = prepare(modules, A, y, x0, self.check_finite, observed)
            shown = progress_bar(total=len(batch), unit="signal", miniters=0) if progress else contextlib.nullcontext()
            with shown as bar, full_precision(y.device):
                observer = Observer(batch.shape, callback, history, bar)
                batch = batch.replace(A=batch.A if torch.is_grad_enabled() else batch.A.detach(), observer=observer)
                result = solve_restated(functools.partial(in_safe_precision, _run_and_count), self, batch)
        if invalid is not None:
            invalid = invalid if result.status.ndim == 1 else invalid[:, None]  # a path has a status for each point
            status = result.status.masked_fill(invalid, Status.INVALID_INPUT)
            result = dataclasses.replace(result, x=result.x.masked_fill(invalid[..., None], 0), status=status)
        steps = None
        if observer.wants_steps:
            steps = observer.finish(batch.rows, result.x, result.residual, self._iteration_limit())
        warn_of(count_statuses(result.status.flatten()), _in_other_noise(result))
        if not batch.shape:
            result = map_rows(lambda field: field.squeeze(0), result)
        elif len(batch.shape) > 1:
            result = map_rows(lambda field: field.reshape((*batch.shape, *field.shape[1:])), result)
        if steps is not None:
            result = dataclasses.replace(result, history=steps)
        return self.present(result)

    if TYPE_CHECKING:
        __call__ = forward

    def _iteration_limit(self) -> int:
        """The largest ``max_iter`` of any solver inside."""
        return max(getattr(part, "max_iter", None) or 0 for part in self.modules() if isinstance(part, BaseSolver))

    @abstractmethod
    def solve(self, batch: Batch) -> Result:
        """Solve one chunk. A strategy calls `run` on the solvers inside it."""

    def run(self, batch: Batch, bar: Any = None) -> Result:
        """Solve a checked, flat batch of any size, in chunks that bound the working memory."""
        if batch.terms.joint and self.joint:  # the solver that gets whole groups makes the chunks
            whole = self.solve(batch) if self.treats_signals_apart else side_by_side(_run, self, batch)
            if bar is not None:
                bar.update(len(batch))
            return whole
        m, n = batch.A.shape
        footprint = max(1, self.footprint(batch.A)) + (m * n // 32 if batch.A.batch_shape else 0)
        most = max(1, _CHUNK.get(batch.y.device.type, _GPU_CHUNK) // footprint)
        if len(batch) > most and self.runs_kernel(batch):
            most *= _KERNEL_CHUNK_FACTOR
        # A history follows the whole batch in step, so it rules out chunks.
        chunks = 1 if batch.observer and batch.observer.wants_steps else max(1, -(-len(batch) // most))
        if chunks == 1 and bar is None:
            return self.solve(batch)
        result, observer = None, None if bar is None else batch.observer
        for rows in torch.arange(len(batch), device=batch.y.device).tensor_split(chunks):
            if observer is not None:
                observer.pending = len(rows)
            if chunks == 1:
                result = self.solve(batch)
            else:
                result = assemble(result, len(batch), rows, self.solve(batch.select(rows)))
            if observer is not None:
                observer.advance(len(rows))
        assert result is not None
        return result

    def present(self, result: Result) -> Result:
        """The result as the caller gets it. Only here may ``info`` gain values that are not tensors."""
        return result

    def takes_masks(self, batch: Batch) -> bool:
        """Whether `solve` itself leaves out the rows that ``batch.terms.observed`` masks, where y is then zero."""
        return False

    def runs_kernel(self, batch: Batch) -> bool:
        """Whether compiled code is sure to solve this batch, which then comes in larger chunks."""
        return False

    def footprint(self, A: Operator) -> int:
        """The entries of the largest tensor for one signal."""
        return max(A.shape)

    @property
    def joint(self) -> bool:
        """Whether a solver inside gives the signals along y's second-last dimension one support."""
        return any(solver.joint for solver in _solvers_in(self))

    @property
    def differentiable(self) -> bool:
        """Whether a solver inside builds a graph."""
        return any(solver.differentiable for solver in _solvers_in(self))

    @property
    def check_finite(self) -> bool:
        """Whether NaN or infinity in the input raises, as it does unless a solver inside says otherwise."""
        return all(solver.check_finite for solver in _solvers_in(self))


def _run(solver: BaseSolver, batch: Batch) -> Result:
    return solver.run(batch)


def _run_and_count(solver: BaseSolver, batch: Batch) -> Result:
    return solver.run(batch, None if batch.observer is None or batch.observer.is_trial else batch.observer.bar)


def _solvers_in(module: nn.Module) -> Iterator[BaseSolver]:
    """The nearest solvers below a module. Each answers for those inside itself."""
    for child in module._modules.values():
        if isinstance(child, BaseSolver):
            yield child
        elif child is not None and child._modules:
            yield from _solvers_in(child)


def _learn(modules: list[nn.Module]) -> bool:
    offsets = [part._parameters.get("raw") for part in modules if type(part) is Bounded]
    return any(offset is not None and offset.requires_grad for offset in offsets)


def _in_other_noise(result: Result) -> int:
    """How many signals are unreliable, and have been found to have noise that is not white."""
    white = result.info.get("white_noise")
    return 0 if white is None else int((~white & (result.status == Status.UNRELIABLE)).sum())


def warn_of(counts: list[int], in_other_noise: int | None = None) -> None:
    """One warning for the signals that did not converge, given how many have each `Status`."""
    if not any(counts[1:]):
        return
    others = {kind: counts[kind] - (in_other_noise or 0) * (kind == Status.UNRELIABLE) for kind in _ADVICE}
    failures = [f"{others[kind]} {advice}" for kind, advice in _ADVICE.items() if others[kind]]
    if in_other_noise:
        failures.insert(0, f"{in_other_noise} {_OTHER_NOISE}")
    elif in_other_noise is None and counts[Status.UNRELIABLE]:
        failures.append(f"those for which white_noise is false {_OTHER_NOISE}")
    message = f"{sum(counts[1:])} of {sum(counts)} signals did not converge: {'; '.join(failures)}."
    warnings.warn(message, ConvergenceWarning, stacklevel=5)  # past the frames of Module.__call__
