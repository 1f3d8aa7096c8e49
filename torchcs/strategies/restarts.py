"""Random restarts of only the signals that failed."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcs.base.checks import check_count
from torchcs.base.numerics import nonzero, peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.options import Option, PerSignal
from torchcs.core.problem.standard_form import centred_for
from torchcs.core.result import Result, Status, put_rows, take_rows, total_iterations, with_info
from torchcs.operators import Operator
from torchcs.strategies.grid import Score
from torchcs.strategies.rounding import fits
from torchcs.strategies.scores import extended_bic

Start = Callable[[Operator, Tensor, Tensor], Tensor]

_WIDEST = 8  # restarts that run side by side


def scaled_start(A: Operator, y: Tensor, uniform: Tensor) -> Tensor:
    """A start between ±max|Aᴴy|/c², which is about the size of the largest entry of x."""
    return (2 * uniform - 1) * peak(A.adjoint(y)) / nonzero(A.column_energy())


class Restarts(BaseSolver):
    """Solve, then try the signals that failed again from random starts, and keep each one's best answer.

    An answer passes if the solver's ``info["exact"]`` says so, as that of `Round` does. With any other solver it must
    explain y to within the noise, with at most m/2 non-zeros. All signals share the same random numbers, so none
    depends on its place in the batch. ``info["exact"]`` says which passed, and ``info["restarts"]`` how many restarts
    each had. They run side by side in groups of 1, 2, 4 and then 8.

    Args:
        solver: A method whose answer depends on ``x0``.
        restarts: The most for one signal, after the first run.
        noise_std: For the check. Without it, noisy signals use all their restarts.
        seed: The source of the starts.
        start: From A, y and ``(batch, n)`` numbers uniform in [0, 1) to x0.
        score: From A, y and x to ``(batch,)``; the lowest wins. By default the extended BIC.

    Examples:
        >>> from torchcs import make_solver
        >>> result = Restarts(make_solver("l0-admm", sparsity=1))(torch.eye(4), torch.tensor([0.0, 2.0, 0.0, 0.0]))
        >>> result.info["exact"], result.info["restarts"]
        (tensor(True), tensor(0))
    """

    def __init__(
        self,
        solver: BaseSolver,
        restarts: int = 20,
        *,
        noise_std: Option = None,
        seed: int = 0,
        start: Start = scaled_start,
        score: Score = extended_bic,
    ) -> None:
        super().__init__()
        self.solver, self.start, self.score = solver, start, score
        self.restarts, self.seed = check_count("restarts", restarts, 0), check_count("seed", seed, 0)
        self.given = PerSignal(noise_std=noise_std)

    def solve(self, batch: Batch) -> Result:
        best, scores = self._attempt(batch)
        spent, used = total_iterations(best), torch.zeros_like(best.iterations)
        generator, done = torch.Generator().manual_seed(self.seed % 2**64), 0
        while done < self.restarts and len(failed := (~best.info["exact"]).nonzero()[:, 0]):
            count = min(done + 1, _WIDEST, self.restarts - done)
            results, new_scores = self._attempt(self._trials(batch.select(failed), count, generator))
            done += count
            spent = spent.index_add(0, failed, total_iterations(results).view(-1, count).sum(-1))
            used = used.index_fill(0, failed, done)
            lowest, place = new_scores.view(-1, count).min(-1)
            better = (lowest < scores[failed]).nonzero()[:, 0]
            best = put_rows(best, failed[better], take_rows(results, better * count + place[better]))
            scores = scores.index_copy(0, failed[better], lowest[better])
        return with_info(best, restarts=used, total_iterations=spent)

    def _trials(self, batch: Batch, count: int, generator: torch.Generator) -> Batch:
        # Drawn on the CPU in one precision, so that a seed means the same everywhere.
        uniform = torch.rand(count, batch.A.shape[1], generator=generator, dtype=torch.float32, device="cpu")
        trials = batch.candidates(count)
        centred = centred_for(self.solver, trials)
        x0 = self.start(centred.batch.A, centred.batch.y, uniform.to(batch.y.real).repeat(len(batch), 1)).to(
            batch.y.dtype
        )
        return trials.replace(x0=centred.restored(x0))

    def _attempt(self, batch: Batch) -> tuple[Result, Tensor]:
        """The result with ``info["exact"]``, and scores in which passing beats everything."""
        result = self.solver.run(batch)
        with torch.no_grad():
            centred = centred_for(self.solver, batch)
            batch, x, exact = centred.batch, centred.shifted(result.x), result.info.get("exact")
            if exact is None:  # a dense answer can fit anything
                sparse = torch.count_nonzero(x, -1) <= max(1, batch.A.shape[0] // 2)
                exact = sparse & fits(batch, x, self.given)
            scores = self.score(batch.A, batch.y, x).masked_fill(result.status == Status.DIVERGED, torch.inf)
        return with_info(result, exact=exact), scores.masked_fill(exact, -torch.inf)

    def extra_repr(self) -> str:
        return f"restarts={self.restarts}, seed={self.seed}"
