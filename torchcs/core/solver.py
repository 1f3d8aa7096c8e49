"""The convergence loop."""

import dataclasses
from typing import Any, Literal

import torch
from torch import Tensor

from torchcs.base.checks import check_choice, check_count, check_flag, check_number
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.gradients.implicit import attach_gradient
from torchcs.core.layer import Layer, take
from torchcs.core.problem.standard_form import Centred, standard_form
from torchcs.core.problem.weights import for_rows
from torchcs.core.result import Result, Status, assemble, put_rows
from torchcs.operators import Operator

Grad = Literal["unroll", "implicit"] | None

CAN_COMPILE = torch.__version__ >= "2.13"  # 2.9 cannot trace a NamedTuple's _replace

# Where conjugate gradients serve, the last iteration is repeated with _MORE_STEPS times their steps. If its residual
# then exceeds _SLACK·tol, the signal goes on with those steps, at most _REFINEMENTS times over. All are round choices.
_MORE_STEPS, _SLACK, _REFINEMENTS = 4, 10, 2


class Solver(BaseSolver):
    """Repeats a layer until each signal has converged. A finished signal leaves the batch.

    Args:
        layer: The iteration.
        tol: A signal stops once its residual is this small. By default the layer's own, for the input's precision.
        max_iter: The iteration limit. By default the layer's own.
        grad: ``None`` builds no graph. ``"unroll"`` differentiates through the iterations, and ``"implicit"`` through
            the fixed point, in constant memory.
        check_every: The iterations between two convergence checks, usually 5. Only a check synchronises.
        check_finite: Raise on NaN or infinity in the input. If false, such signals are marked ``INVALID_INPUT``.
        compile: Run the layer through ``torch.compile``. That takes seconds at first, and pays on large batches.

    Examples:
        >>> from torchcs import layers, penalties
        >>> Solver(layers.ADMM(penalties.L1(), lam=1.0))(2 * torch.eye(2), torch.tensor([3.0, 0.2])).x.round(decimals=3)
        tensor([1.2500, 0.0000])
    """

    def __init__(
        self,
        layer: Layer[Any],
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        grad: Grad = None,
        check_every: int | None = None,
        check_finite: bool = True,
        compile: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, Layer):
            raise TypeError(f"layer must be a Layer, but got {layer!r}. For a method's name use make_solver.")
        check_choice("grad", grad, (None, "unroll", "implicit"))
        if grad == "implicit" and not layer.iterates:
            raise ValueError(
                f"grad='implicit' needs an answer that a fixed point determines, and that of {type(layer).__name__} "
                "depends on the path to it. Use grad='unroll'."
            )
        if check_flag("compile", compile) and not CAN_COMPILE:
            raise ValueError(f"compile=True needs torch 2.13 or later, but this is {torch.__version__}.")
        self.layer, self.grad = layer, grad
        self.tol = None if tol is None else check_number("tol", tol, 0, closed=True)
        self.max_iter = check_count("max_iter", layer.max_iter if max_iter is None else max_iter)
        self.check_every = check_count("check_every", layer.check_every if check_every is None else check_every)
        self.strict, self.compiled = check_flag("check_finite", check_finite), bool(compile)

    @property
    def differentiable(self) -> bool:
        return self.grad is not None

    @property
    def check_finite(self) -> bool:
        return self.strict

    def footprint(self, A: Operator) -> int:
        return self.layer.footprint(A)

    def _tolerance(self, dtype: torch.dtype) -> float:
        return self.layer.default_tol(dtype) if self.tol is None else self.tol

    def solve(self, batch: Batch) -> Result:
        result = self._solve_once(batch)
        return result if batch.A.solves_exactly else self._refined(result, batch)

    def _refined(self, result: Result, batch: Batch) -> Result:
        """Signals that inexact solves brought to a false stop go on from there, with more conjugate-gradient steps."""
        for refinement in range(1, _REFINEMENTS + 1):
            left = batch.iterations_left(self.max_iter, result.iterations)
            if not len(rows := ((result.status == Status.MAX_ITER) & (left > 0)).nonzero()[:, 0]):
                break
            finer = batch.replace(A=batch.A._with_more_steps(_MORE_STEPS**refinement), x0=result.x, allowance=left)
            again = self._solve_once(finer.select(rows))
            again = dataclasses.replace(again, iterations=again.iterations + result.iterations[rows])
            result = put_rows(result, rows, again)
        return result

    def _solve_once(self, batch: Batch) -> Result:
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()):
            (layer,), centred = standard_form([batch.bind(self.layer)], batch)
        tol = self._tolerance(batch.y.dtype)
        implicit = self.grad == "implicit" and torch.is_grad_enabled()
        with torch.set_grad_enabled(self.grad == "unroll" and torch.is_grad_enabled()):
            result, finished = self._iterate(layer, centred, tol, keep_states=implicit)
        if implicit and len(batch):
            places, states = zip(*finished, strict=True)
            state = take(type(states[0])(*map(torch.cat, zip(*states, strict=True))), torch.cat(places).argsort())
            x = attach_gradient(layer, centred.batch, state, result.x, tol, self.max_iter)
            result = dataclasses.replace(result, x=x)
        return result if centred.origin is None else dataclasses.replace(result, x=centred.restored(result.x))

    def _iterate(
        self, layer: Layer[Any], centred: Centred, tol: float, keep_states: bool
    ) -> tuple[Result, list[tuple[Tensor, Any]]]:
        batch = centred.batch
        A, observer = batch.A, batch.observer
        state = layer.start(A, batch.y, batch.x0)
        places = torch.arange(len(batch), device=batch.y.device)
        compiled = self._compiled(layer)
        result, finished = None, []
        deadlines = set() if batch.allowance is None else set(batch.allowance.tolist())
        for iteration in range(1, self.max_iter + 1):
            # The first iteration fills the operator's cache, and one signal would be compiled as a special case.
            step = compiled if iteration > 1 and len(places) > 1 else layer
            before, state = state, step(state, A)
            last, watched = iteration == self.max_iter, observer is not None and observer.wants_steps
            regular = last or iteration % self.check_every == 0
            checking = regular or iteration in deadlines
            if not (checking or watched):
                continue
            with torch.no_grad():
                residual = layer.residual(before, state, A)
            if observer is not None and watched:
                observer.record(batch.rows[places], centred.restored(layer.estimate(state), places), residual)
            if not checking:
                continue

            running = residual.isfinite() & (residual > tol) & (not last)
            if batch.allowance is not None:  # one signal's deadline must not end another early
                running = (running | (not regular)) & (batch.allowance[places] > iteration)
            count = int(running.sum())
            if observer is not None:
                observer.tick(iteration, count)
            if count and count == len(places):
                continue
            order = running.argsort(descending=True, stable=True)
            going, done = order[:count], order[count:]
            ended, ended_A = (take(state, done), A.select(done)) if count else (state, A)
            ended_layer, residual = for_rows(layer, done) if count else layer, residual[done]
            if not A.solves_exactly:
                residual = _confirmed(ended_layer, take(before, done), ended_A, residual, tol)
            part = _conclude(ended_layer, ended, ended_A, residual, tol, iteration)
            result = assemble(result, len(batch), places[done], part)
            if keep_states:
                finished.append((places[done], ended))
            if not count:
                break
            state, A, places = take(state, going), A.select(going), places[going]
            if (remaining := for_rows(layer, going)) is not layer:
                layer, compiled = remaining, self._compiled(remaining)
        assert result is not None
        return result, finished

    def _compiled(self, layer: Layer[Any]) -> Any:
        return torch.compile(layer, dynamic=True) if self.compiled else layer

    def extra_repr(self) -> str:
        return f"tol={self.tol}, max_iter={self.max_iter}, grad={self.grad!r}"


@torch.no_grad()
def _confirmed(layer: Layer[Any], before: Any, A: Operator, residual: Tensor, tol: float) -> Tensor:
    """The residual, or that of the same iteration with more accurate solves, if this shows the stop to be false."""
    if not bool((residual <= tol).any()):
        return residual
    A = A._with_more_steps(_MORE_STEPS)
    accurate = layer.residual(before, layer(before, A), A)
    return torch.where((residual <= tol) & (accurate > _SLACK * tol), accurate, residual)


def _conclude(layer: Layer[Any], state: Any, A: Operator, residual: Tensor, tol: float, iteration: int) -> Result:
    x = layer.estimate(state)
    diverged = ~(residual.isfinite() & x.detach().sum(-1).isfinite())
    status = torch.where(residual <= tol, Status.CONVERGED, Status.MAX_ITER).masked_fill(diverged, Status.DIVERGED)
    x = x.masked_fill(diverged[:, None], 0) + 0  # adding 0 turns −0 into 0
    residual = residual.masked_fill(diverged, torch.inf)
    return Result(x, status, torch.full_like(status, iteration), residual, layer.report(state, A))
