"""``cosamp``: compressive sampling matching pursuit."""

from torch import Tensor

from torchcs.algorithms.greedy.fixed_support import DEPARTURES, FixedSupportPursuit, FixedSupportState, with_sparsity
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.operators import Operator

_FIT_SHARE = 0.9  # of m, the most columns in a fit; the best of 0.5 to 0.9 on Gaussian matrices of four shapes


class CoSaMP(FixedSupportPursuit):
    """One iteration of Needell and Tropp's Algorithm 1.

    ```text
    T = supp(x) ∪ (the 2k largest entries of Aᴴ(y − Ax))
    b = least squares on T ;   x = the k largest entries of b
    ```
    """

    span = 3

    def revised(self, state: FixedSupportState, correlation: Tensor, A: Operator) -> Tensor:
        k, added = state.sparsity, 2 * state.sparsity
        if not self.published:
            added = added.minimum((int(_FIT_SHARE * A.shape[0]) - k).clamp(min=1))
        merged = (state.x != 0) | self.largest(correlation, added, span=2)
        b = self.fit(merged, state.y, A, span=3)
        support = self.largest(b, k)
        return b * support if self.published else self.fit(support, state.y, A)


@register("cosamp")
class CoSaMPRecipe(Recipe):
    summary = "Compressive sampling matching pursuit"
    objective = "½‖Ax − y‖² subject to ‖x‖₀ ≤ sparsity"
    citation = Paper(
        "Needell, Deanna and Tropp, Joel A.",
        "CoSaMP: Iterative Signal Recovery from Incomplete and Inaccurate Samples",
        "Applied and Computational Harmonic Analysis",
        2009,
    )
    departures = (
        *DEPARTURES,
        "It adds fewer than 2k columns where the fit would otherwise use nearly all measurements, and so be unstable.",
        "It fits y again on the k columns that it keeps, as subspace pursuit does, which lowers the error in noise.",
    )

    sparsity: Option = None
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        return with_sparsity(solve, lambda k: CoSaMP(k, published=self.published), self.sparsity)
