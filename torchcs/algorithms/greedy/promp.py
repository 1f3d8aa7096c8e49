"""``promp``: matching pursuit from a first support that A†y gives, for signals on an alphabet."""

from torch import Tensor

from torchcs.algorithms.greedy.matching_pursuit import MatchingPursuit
from torchcs.algorithms.greedy.omp import DEPARTURES, OBJECTIVE, pruned
from torchcs.base.alphabets import Alphabet
from torchcs.base.numerics import peak
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option, PerSignal
from torchcs.operators import Operator
from torchcs.strategies.rounding import Round

_FIRST_SHARE = 0.55  # signals of ±1 do best with 0.5, and those with several amplitudes with 0.7


class PreprojectedPursuit(MatchingPursuit):
    """Matching pursuit whose first support is where (n/m)·|A†y|, an unbiased estimate of |x|, reaches a threshold.

    Args:
        threshold: By default 0.55 of that estimate's largest entry.
        noise_std: The noise level.
        published: As for `MatchingPursuit`.
    """

    def __init__(self, *, threshold: Option = None, noise_std: Option = None, published: bool = False) -> None:
        super().__init__(published=published)
        self.given = PerSignal(threshold=threshold, noise_std=noise_std)

    def first_guess(self, A: Operator, y: Tensor) -> Tensor:
        guess = A.pinv(y).detach() * (A.shape[1] / min(A.shape))
        threshold = self.given.column("threshold", y) if "threshold" in self.given else _FIRST_SHARE * peak(guess)
        return guess * (guess.abs() >= threshold)


@register("promp")
class PROMPRecipe(Recipe):
    summary = "Orthogonal matching pursuit from the large entries of A†y, rounded to an alphabet"
    objective = f"{OBJECTIVE}, then the nearest values of the alphabet"
    citation = Paper(
        "Flinth, Axel and Kutyniok, Gitta",
        "PROMP: A Sparse Recovery Approach to Lattice-Valued Signals",
        "Applied and Computational Harmonic Analysis",
        2018,
    )
    departures = (
        *DEPARTURES,
        "The first support has at most m/2 atoms, so that the other measurements can show it to be wrong.",
        "Told sparsity or noise_std, it drops the wrong atoms of the first support and fits again before it rounds.",
    )
    published_lacks = ("sparsity",)

    alphabet: Alphabet | None = None
    sparsity: Option = None
    noise_std: Option = None
    threshold: Option = None
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        layer = PreprojectedPursuit(threshold=self.threshold, noise_std=self.noise_std, published=self.published)
        pursuit = solve(layer) if self.published else pruned(solve, layer, self.sparsity, self.noise_std)
        return Round(pursuit, self.alphabet, noise_std=self.noise_std)
