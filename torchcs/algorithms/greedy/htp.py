"""``htp``: hard thresholding pursuit."""

from torch import Tensor

from torchcs.algorithms.greedy.fixed_support import DEPARTURES, FixedSupportPursuit, FixedSupportState, with_sparsity
from torchcs.base.checks import check_number
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.operators import Operator

# A step of 1 sticks at wrong supports, and a longer one never settles. The best of four schedules on five kinds of
# matrix: Gaussian ones of three shapes, one of signs, and one with correlated columns.
_FIRST_STEP, _DECAY = 2.5, 0.95


class HTP(FixedSupportPursuit):
    """One iteration of Foucart's hard thresholding pursuit.

    ```text
    S = the k largest entries of x + μ·Aᴴ(y − Ax)
    x = least squares on S
    ```

    Args:
        sparsity: k.
        step: μ, for unit columns. By default it falls from 2.5 to 1, and in the published form it is 1.
        published: As for any `FixedSupportPursuit`.
    """

    def __init__(self, sparsity: Option, *, step: float | None = None, published: bool = False) -> None:
        super().__init__(sparsity, published=published)
        self.step = None if step is None else check_number("step", step, 0)

    def revised(self, state: FixedSupportState, correlation: Tensor, A: Operator) -> Tensor:
        step = self.step or (1.0 if self.published else (_FIRST_STEP * _DECAY**state.iteration).clamp(min=1))
        return self.fit(self.largest(state.x + step * correlation, state.sparsity), state.y, A)


@register("htp")
class HTPRecipe(Recipe):
    summary = "Hard thresholding pursuit"
    objective = "½‖Ax − y‖² subject to ‖x‖₀ ≤ sparsity"
    citation = Paper(
        "Foucart, Simon",
        "Hard Thresholding Pursuit: An Algorithm for Compressive Sensing",
        "SIAM Journal on Numerical Analysis",
        2011,
    )
    departures = (
        *DEPARTURES,
        "The step falls from 2.5 to the paper's 1, which lets it leave wrong supports early on.",
    )

    sparsity: Option = None
    step: float | None = None
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        return with_sparsity(solve, lambda k: HTP(k, step=self.step, published=self.published), self.sparsity)
