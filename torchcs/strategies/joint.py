"""The solver that a method with ``joint=True`` is wrapped in."""

from typing import Any

from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.problem.terms import Restatement, Terms
from torchcs.core.result import Result
from torchcs.operators.snapshots import Snapshots  # noqa: F401  (version 0.2 had it here)


class Joint(BaseSolver):
    """Marks ``solver`` as one whose signals share a support. It gets a row for each group, and a `Snapshots`."""

    joint = True

    def __init__(self, solver: BaseSolver) -> None:
        super().__init__()
        self.solver, self.restatement = solver, Restatement(Terms(joint=True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        held = self.restatement.terms if "restatement" in self._modules else Terms()  # version 0.2 left it out
        self.restatement = Restatement(held.replace(joint=True))

    def run(self, batch: Batch, bar: Any = None) -> Result:
        return super().run(batch, bar) if batch.terms.joint else self.solver.run(batch, bar)

    def solve(self, batch: Batch) -> Result:
        return self.solver.run(batch)

    def present(self, result: Result) -> Result:
        return self.solver.present(result)
