"""Choosing an option by how well its answers predict measurements that they have not seen."""

import torch
from torch import Tensor

from torchcs.base.checks import check_choice, check_count
from torchcs.base.numerics import nonzero, peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.layer import Layer
from torchcs.core.options import with_noise_times
from torchcs.core.problem.standard_form import Centred, centred_for
from torchcs.core.result import Result, Status, map_rows, total_iterations, with_info
from torchcs.operators.restricted import rows_of
from torchcs.operators.scaled import scaled_rows
from torchcs.operators.snapshots import like_snapshots, single_of
from torchcs.strategies.grid import Values, check_option, checked_values, grid_values
from torchcs.strategies.path import along_path

_POWERS = {"absolute": 1, "squared": 2}


class CrossValidation(BaseSolver):
    """Choose each signal's value of an option by cross-validation over the measurements, then solve with them all.

    ``info[option]`` is the chosen value, and ``info["validation_error"]`` holds the mean held-out loss of each
    candidate, in units of max|y|, after the fit of any free columns is taken out. The values of λ are followed as a
    path, each from the answer before.

    Args:
        solver: Built with any valid value of the option, which is replaced.
        option: A per-signal option, such as ``"lam"``.
        values: Any ``(count,)`` numbers, or a function from A and y to ``(batch, count)``.
        folds: The measurements are dealt into this many parts, and each is held out once.
        loss: ``"absolute"``, which outliers cannot dominate, or ``"squared"``.
        seed: Deals the measurements, in the same way for all signals.

    Examples:
        >>> from torchcs import make_solver
        >>> chooser = CrossValidation(make_solver("lasso", lam=1.0), "lam", [100.0, 0.5], folds=2)
        >>> chooser(torch.ones(4, 1), torch.tensor([2.0, 2.1, 1.9, 2.0])).info["lam"]
        tensor(0.5000)
    """

    def __init__(
        self, solver: BaseSolver, option: str, values: Values, *, folds: int = 5, loss: str = "absolute", seed: int = 0
    ) -> None:
        super().__init__()
        check_option(solver, option)
        check_choice("loss", loss, _POWERS)
        self.solver, self.option, self.values, self.loss = solver, option, checked_values(option, values), loss
        self.folds, self.seed = check_count("folds", folds, 2), check_count("seed", seed, 0)

    def solve(self, batch: Batch) -> Result:
        single, snapshots = single_of(batch.A)
        m = single.shape[0]
        if m < self.folds:
            raise ValueError(f"Cross-validation with folds={self.folds} needs that many measurements, but A has {m}.")
        centred = centred_for(self.solver, batch)
        values = grid_values(self.values, centred.batch, whole=self.option == "sparsity")
        order = torch.randperm(m, generator=torch.Generator().manual_seed(self.seed), device="cpu")
        dealt = (order % self.folds).repeat_interleave(snapshots).to(values.device)
        with torch.no_grad():
            # A warm start has seen the held-out measurements.
            trials = batch.replace(A=batch.A.detach(), x0=None)
            runs = [self._held_out(trials, centred, values, dealt == fold) for fold in range(self.folds)]
        losses, spent = (torch.stack(parts).sum(0).view(values.shape) for parts in zip(*runs, strict=True))
        chosen = values.gather(-1, losses.argmin(-1, keepdim=True))
        result = self.solver.run(batch.with_options(**{self.option: chosen}))
        spent = spent.sum(-1) + total_iterations(result)
        return with_info(
            result, **{self.option: chosen[:, 0]}, validation_error=losses / len(dealt), total_iterations=spent
        )

    def _held_out(self, batch: Batch, centred: Centred, values: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
        """Each candidate's loss on the held measurements after solving with the others, and its iterations."""
        scored = centred.select(torch.arange(len(batch), device=values.device).repeat_interleave(values.shape[1]))
        whole = scored.batch
        kept = (~held).nonzero()[:, 0]
        # A fold's data term is scaled up to the size of the whole one, so that every option keeps its meaning.
        absolute = any(isinstance(part, Layer) and part.data_loss == "absolute" for part in self.modules())
        scale = (len(held) / len(kept)) ** (1.0 if absolute else 0.5)
        single, snapshots = single_of(rows_of(batch.A, kept))
        A = like_snapshots(scaled_rows(single, batch.y.real.new_full((len(kept) // snapshots,), scale)), batch.A)
        rest, solver = batch.replace(A=A, y=scale * batch.y[:, kept]), with_noise_times(self.solver, scale)
        if self.option == "lam":
            result = map_rows(lambda field: field.flatten(0, 1), along_path(solver, rest, values))
        else:
            values = scale * values if self.option == "noise_std" else values
            result = solver.run(rest.candidates(values.shape[1]).with_options(**{self.option: values.reshape(-1, 1)}))
        errors = (whole.y - whole.A(scored.shifted(result.x)))[:, held].abs() / nonzero(peak(whole.y))
        loss = (errors ** _POWERS[self.loss]).sum(-1)
        return loss.masked_fill(result.status == Status.DIVERGED, torch.inf), total_iterations(result)
