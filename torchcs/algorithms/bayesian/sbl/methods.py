"""The solver named ``sbl``."""

import dataclasses
import math

import torch
from torch import Tensor

from torchcs.algorithms.bayesian.sbl.layer import SBL
from torchcs.algorithms.bayesian.subsets.regression import Regression, by_snapshot
from torchcs.algorithms.bayesian.subsets.score import most_in
from torchcs.algorithms.bayesian.subsets.selection import Selection
from torchcs.algorithms.bayesian.subsets.stepwise import MOVES, stepwise
from torchcs.base.numerics import decomposed, norm, squared
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option, PerSignal
from torchcs.core.result import Result, take_rows, with_info
from torchcs.operators import Dense
from torchcs.operators.snapshots import Snapshots

TIPPING = Paper(
    "Tipping, Michael E.",
    "Sparse Bayesian Learning and the Relevance Vector Machine",
    "Journal of Machine Learning Research",
    2001,
)

# These were chosen on crowded pulses, blurs, antenna arrays and pairs of bases, where one run finds the true support
# for about half of the signals, and all of them together for nine in ten.
_STEPS, _TOLERANCE = 40, 1e-3  # of one run; 150 steps found no more supports
_COARSE = 10.0  # the second run's noise level is this far above that of the best answer, and as far below y
_WIDTHS = (6, 3, 10)  # of the runs near the best answer: the columns for each of its non-zeros
_MOST_NEAR = 384  # columns in such a run, which then takes about 0.1 s; a support too large for any gets no restart
_UNCONFIRMED = 0.06  # the chance that other runs keep if none has repeated the best: a quarter of their distance
_REPORTED = ("support", "noise_std", "expected_error", "total_iterations")


class RestartedSBL(BaseSolver):
    """Run `SBL` several times, finish each run by stepwise regression, and keep the shortest description of y.

    Three runs have all columns. The first learns the noise level, the second assumes a coarse one, and the third starts
    at the level where the first ended. Three more have only the columns that are most like those of the best answer.
    A signal stops once it is fitted exactly, or a run on all columns repeats its best answer.

    Args:
        solve: The user's options.
        noise_std: σ, if it is known.
    """

    def __init__(self, solve: Solve, *, noise_std: Option = None) -> None:
        super().__init__()
        self.given, self.grad = PerSignal(noise_std=noise_std), solve.grad
        self.solver = solve.stage(SBL(), tol=_TOLERANCE if solve.tol is None else solve.tol, max_iter=_STEPS)
        self.max_iter, self.max_moves = solve.max_iter, solve.max_iter or MOVES

    @property
    def differentiable(self) -> bool:
        """The answer is least squares on a support, so either ``grad`` gives its exact gradient."""
        return self.grad is not None

    def solve(self, batch: Batch) -> Result:
        problem = Regression.of(batch, self.given)
        if problem.A is None:
            raise ValueError(
                "sbl needs one matrix of at most 2²⁴ entries for each signal, or for each group with joint=True, "
                f"but got {batch.A!r}. Use auto or vamp."
            )
        x = torch.zeros_like(problem.norms) if batch.x0 is None else problem.sizes(batch.x0)
        first = stepwise(problem, torch.nn.functional.pad(x, (0, problem.shape[0])), 0)
        result = self.search(problem, first)
        return dataclasses.replace(result, info={name: result.info[name] for name in _REPORTED})

    def search(
        self,
        problem: Regression,
        first: Result,
        settled: Tensor | bool = False,
        outliers: bool = False,
        everywhere: bool = True,
    ) -> Result:
        """The best of the runs and of a `stepwise` answer.

        Args:
            problem: With a stored matrix.
            first: That answer.
            settled: The signals that need no run.
            outliers: Whether measurements may be set aside.
            everywhere: Whether to make the costly runs on all columns.
        """
        selection = Selection(first)
        size = norm(problem.y.detach().flatten(1)) / math.sqrt(problem.snapshots * problem.shape[0])
        confirmed, learned = (size[:, 0] == 0) | settled, size.clone()

        def attempt(wanted: Tensor | bool, noise: Tensor | None, counts: Tensor | None = None) -> None:
            rows = (~confirmed & ~selection.best.info["exact"] & wanted).nonzero()[:, 0]
            if not len(rows):
                return
            part, best = problem.select(rows), take_rows(selection.best, rows)
            levels, near = (v if v is None else v[rows] for v in (noise, counts))
            run = self._run(part, best, levels, near)
            answer = stepwise(part, run.x, self.max_moves, outliers)
            selection.offer(rows, with_info(answer, total_iterations=run.iterations + answer.iterations))
            confirmed[rows] = (answer.info["support"] == best.info["support"]).all(-1) & best.x.any(-1) & (near is None)
            learned[rows] = run.info["noise_std"][:, None] if noise is None else learned[rows]

        def found() -> Tensor:
            return selection.best.info["noise_std"][:, None].to(size.dtype)

        def near(width: int) -> Tensor:
            return width * selection.best.info["support"].sum(-1) // problem.snapshots

        attempt(everywhere, None)
        attempt(everywhere & (near(min(_WIDTHS)) <= _MOST_NEAR), torch.minimum(_COARSE * found(), size / _COARSE))
        attempt(everywhere & (near(min(_WIDTHS)) <= _MOST_NEAR), learned)
        for width in _WIDTHS:
            counts = near(width)
            attempt((counts > 0) & (counts < problem.shape[1]) & (counts <= _MOST_NEAR), found(), counts)
        return selection.result(_UNCONFIRMED * (~confirmed & ~selection.best.info["exact"]).to(size.dtype))

    @torch.no_grad()
    def _run(self, problem: Regression, best: Result, noise: Tensor | None, counts: Tensor | None) -> Result:
        """One run, on all columns or on so many near the best answer. Its x holds the sizes for `stepwise`."""
        assert problem.A is not None
        A, count, (sizes, outliers) = (
            problem.A.detach(),
            problem.snapshots,
            best.info["sizes"].split(problem.shape[::-1], -1),
        )
        fit = A((by_snapshot(best.x, count) * problem.norms[:, None]).transpose(0, 1)).transpose(0, 1)
        y = fit.where(outliers[:, None] > 0, problem.y)
        near = None if counts is None else _nearest(problem, sizes, counts)
        if near is not None:
            A = Dense((A.columns(near.relu()) * (near >= 0)[..., None]).mT)
        if noise is not None and A.shape[0] > 2 * A.shape[1]:  # the rest of y would tell only the noise level
            basis, triangle = decomposed(torch.linalg.qr, A.matrix)
            A, y = Dense(triangle), y @ basis.conj()
        rows, options = torch.arange(len(y), device=y.device), {} if noise is None else {"noise_std": noise}
        snapshots = Snapshots(A.select(rows.repeat_interleave(count)), count)
        result = self.solver.run(Batch(snapshots, y.mT.flatten(1), None, rows, (len(y),), options))
        x = squared(by_snapshot(result.x, count)).mean(1).sqrt()
        x = x if near is None else torch.zeros_like(sizes).scatter_add(-1, near.relu(), x)
        return dataclasses.replace(result, x=torch.cat([x, outliers], -1))


def _nearest(problem: Regression, sizes: Tensor, counts: Tensor) -> Tensor:
    """The indices of the columns that are most like any with a non-zero size, and −1 beyond each signal's count."""
    members, indices = sizes.topk(most_in(sizes))
    likeness = (squared(problem.overlaps(indices)) * members.sign()[..., None]).amax(1)
    nearest = likeness.topk(int(counts.max())).indices
    return nearest.masked_fill(torch.arange(nearest.shape[1], device=counts.device) >= counts[:, None], -1)


@register("sbl")
class SBLRecipe(Recipe):
    summary = "Sparse Bayesian learning, which suits pulses, blurs and other coherent matrices"
    objective = "the evidence p(y | v) of a Gaussian x with a variance vⱼ for each entry"
    citation = TIPPING
    departures = (
        "It runs up to six times, at several noise levels and on the columns near its best answer, because each run "
        "ends in another local maximum of the evidence.",
        "Stepwise regression finishes each run and the answer is least squares on the support with the shortest "
        "description, because the evidence alone keeps every column that fits some of the noise.",
        "A column is dropped once y determines less than a thousandth of its value, which makes later steps cheap.",
    )
    honours = ("joint",)

    noise_std: Option = None
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        if self.published:
            return solve(SBL(noise_std=self.noise_std, least_share=1e-9))
        return RestartedSBL(solve, noise_std=self.noise_std)
