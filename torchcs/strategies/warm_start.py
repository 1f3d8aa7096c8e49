"""One solver's answer as the start of another."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.result import Result, total_iterations, with_info


class WarmStart(BaseSolver):
    """Run ``first``, then ``second`` from its answer. The status is that of the second.

    Args:
        first: Finds the start. A user's ``x0`` goes to it.
        second: Gives the answer.
        carry: Works out per-signal options of ``second``, as columns, from the result of ``first``.
    """

    treats_signals_apart = True

    max_iter: int | None = None
    """The limit for both runs together, of which ``first`` may take half. `make_solver` sets it to the user's."""

    def __init__(
        self, first: BaseSolver, second: BaseSolver, carry: Callable[[Result], Mapping[str, Tensor]] | None = None
    ) -> None:
        super().__init__()
        self.first, self.second, self.carry = first, second, carry

    def solve(self, batch: Batch) -> Result:
        start, batch = (
            (self.first.run(batch), batch) if self.max_iter is None else self._start_within(batch, self.max_iter)
        )
        result = self.second.run(batch.replace(x0=start.x).with_options(**(self.carry(start) if self.carry else {})))
        spent = total_iterations(start) + total_iterations(result)
        return with_info(result, **{**start.info, **result.info, "total_iterations": spent})

    def _start_within(self, batch: Batch, max_iter: int) -> tuple[Result, Batch]:
        """The result of ``first``, and the batch with the iterations that it leaves."""
        half = batch.iterations_left(max_iter, torch.zeros_like(batch.rows)) // 2
        # Every run takes at least one iteration. If only one is left, the start's does not count.
        first = batch if bool(half.all()) else batch.unobserved()
        start = self.first.run(first.replace(allowance=half.clamp(min=1)))
        left = batch.iterations_left(max_iter, torch.minimum(total_iterations(start), half))
        return start, batch.replace(allowance=left.clamp(min=1))


class OptionalStart(WarmStart):
    """A `WarmStart` that leaves out ``first`` unless it ``suits`` the batch."""

    def __init__(self, first: BaseSolver, second: BaseSolver, suits: Callable[[Batch], bool]) -> None:
        super().__init__(first, second)
        self.suits = suits

    def solve(self, batch: Batch) -> Result:
        return super().solve(batch) if self.suits(batch) else self.second.run(batch)
