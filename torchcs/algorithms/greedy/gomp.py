"""``gomp``: matching pursuit that adds several atoms in each iteration."""

from torchcs.algorithms.greedy.matching_pursuit import MatchingPursuit
from torchcs.algorithms.greedy.omp import DEPARTURES, OBJECTIVE, pruned
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option


@register("gomp")
class GOMPRecipe(Recipe):
    summary = "Orthogonal matching pursuit with several atoms in each step"
    objective = OBJECTIVE
    citation = Paper(
        "Wang, Jian and Kwon, Seokbeop and Shim, Byonghyo",
        "Generalized Orthogonal Matching Pursuit",
        "IEEE Transactions on Signal Processing",
        2012,
    )
    departures = (
        *DEPARTURES,
        "Told sparsity or noise_std, it ends by dropping the wrong atoms that it took on the way, and fits again; "
        "the paper stops after sparsity iterations and keeps them all, with the noise that they fit.",
    )

    sparsity: Option = None
    noise_std: Option = None
    atoms: int = 4
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        if self.published:
            return solve(
                MatchingPursuit(sparsity=self.sparsity, noise_std=self.noise_std, atoms=self.atoms, published=True)
            )
        return pruned(solve, MatchingPursuit(noise_std=self.noise_std, atoms=self.atoms), self.sparsity, self.noise_std)
