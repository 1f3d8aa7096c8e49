"""The recipe that needs no options."""

from torchcs.algorithms.auto.solver import Auto
from torchcs.algorithms.bayesian.priors import Clusters, choose_prior
from torchcs.algorithms.bayesian.sbl.methods import RestartedSBL
from torchcs.algorithms.bayesian.vamp.layer import VAMP
from torchcs.algorithms.bayesian.vamp.methods import after_plain_vamp
from torchcs.algorithms.bayesian.vamp.outliers import RobustVAMP
from torchcs.algorithms.convex.proximal_gradient import ProximalGradient
from torchcs.algorithms.madmm.methods import MADMMRRecipe
from torchcs.base.alphabets import Alphabet, check_alphabet, lattice
from torchcs.base.checks import check_flag
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.penalties import L1
from torchcs.strategies.unit_columns import UnitColumns

_RISSANEN = Paper("Rissanen, Jorma", "Modeling by Shortest Data Description", "Automatica", 1978)


@register("auto")
class AutoRecipe(Recipe):
    summary = "Nothing to tune: finds the sparsity, the noise and any outliers, and says when it is unsure"
    objective = "the answer, among those of several methods, whose support gives y the shortest description"
    citation = _RISSANEN
    honours = ("joint",)

    sparsity: Option = None
    noise_std: Option = None
    alphabet: Alphabet | None = None
    nonnegative: bool = False
    outliers: bool | None = None
    exact_zeros: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        alphabet = None if self.alphabet is None else check_alphabet(self.alphabet)
        prior = choose_prior("heavy-tailed", self.nonnegative, alphabet)
        if alphabet is not None and self.sparsity is not None and 0 not in alphabet:
            raise ValueError(f"sparsity needs an alphabet that holds 0, but got {alphabet}.")
        outliers = None if self.outliers is None else check_flag("outliers", self.outliers)
        solvers: dict[str, BaseSolver] = {}
        if outliers is not True:
            solvers["vamp"] = solve(VAMP(prior, noise_std=self.noise_std), max_iter=200)
        if outliers is not False:
            robust = solve(RobustVAMP(prior, noise_std=self.noise_std), max_iter=200)
            solvers["robust-vamp"] = after_plain_vamp(solve, robust) if outliers else robust
        clustered = solve((RobustVAMP if outliers else VAMP)(Clusters(), noise_std=self.noise_std), max_iter=200)
        solvers["clustered-vamp"] = clustered if alphabet is None else UnitColumns(clustered)
        if alphabet is not None and _suits_madmm(alphabet):
            solvers["madmm-r"] = MADMMRRecipe(alphabet=alphabet, noise_std=self.noise_std, rounded=False).solver(solve)
        fista = ProximalGradient(L1(nonnegative=self.nonnegative), lam=1.0, accelerate=True)
        solvers["lasso"] = solve.stage(fista, tol=1e-4, max_iter=1500)
        exact_zeros = check_flag("exact_zeros", self.exact_zeros) or self.sparsity is not None or alphabet is not None
        sbl = RestartedSBL(solve, noise_std=self.noise_std)
        return Auto(solvers, sbl, self.sparsity, alphabet, self.nonnegative, exact_zeros)


def _suits_madmm(alphabet: Alphabet) -> bool:
    try:
        lattice(alphabet)
    except ValueError:
        return False
    return True
