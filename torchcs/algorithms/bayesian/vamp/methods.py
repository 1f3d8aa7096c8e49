"""The solver and the network ``vamp``."""

from torchcs.algorithms.bayesian.message_passing import on_unit_columns
from torchcs.algorithms.bayesian.priors import choose_prior
from torchcs.algorithms.bayesian.vamp.layer import VAMP
from torchcs.algorithms.bayesian.vamp.network import TrainedMixture, TrainedVAMP, TypicalNoise
from torchcs.algorithms.bayesian.vamp.outliers import RobustVAMP
from torchcs.algorithms.bayesian.vamp.published import PublishedVAMP
from torchcs.base.alphabets import Alphabet
from torchcs.base.checks import check_flag
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve, default
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator
from torchcs.strategies.warm_start import WarmStart

_POSTERIOR_MEAN = "the posterior mean of x, under a Gaussian mixture and a noise level that are learned from y"
_PLAIN_ITERATIONS = 30  # before the outlier model; VAMP settles in about 20


def after_plain_vamp(solve: Solve, robust: BaseSolver) -> BaseSolver:
    """From zero, the outlier model would take every large measurement for an outlier, and never let go of it."""
    return WarmStart(solve.stage(VAMP(), max_iter=_PLAIN_ITERATIONS), robust)


@register("vamp")
class VAMPRecipe(Recipe):
    summary = "Vector approximate message passing, which learns its prior and the noise"
    objective = _POSTERIOR_MEAN
    citation = Paper(
        "Rangan, Sundeep and Schniter, Philip and Fletcher, Alyson K.",
        "Vector Approximate Message Passing",
        "IEEE Transactions on Information Theory",
        2019,
    )
    departures = (
        "The prior is a spike and three Gaussians, none with a variance under 3τ, which suits more signals than the "
        "spike and one Gaussian that Fletcher and Schniter's EM-VAMP (2017) learns.",
        "The denoiser's input variance is estimated anew in each iteration, so it stays true on structured matrices.",
        "The noise is learned by MacKay's update, which has the fixed point of EM and gets there sooner.",
        "The steps are damped, and more so for a signal whose variance grows, or a coherent matrix would diverge.",
        "The columns are scaled to norm 1.",
        "It stops once x moves by under a hundredth of its expected error, since further iterations gain nothing.",
    )
    published_lacks = ("prior", "nonnegative", "alphabet", "outliers", "damping")
    network_options = "tied learn damping"

    noise_std: Option = None
    prior: str = "heavy-tailed"
    nonnegative: bool = False
    alphabet: Alphabet | None = None
    outliers: bool = False
    damping: float = default(0.3, network=0.1, published=0.0)
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        family = choose_prior(self.prior, self.nonnegative, self.alphabet)
        if self.published:
            return solve(PublishedVAMP(noise_std=self.noise_std))
        if check_flag("outliers", self.outliers):
            robust = solve(RobustVAMP(family, noise_std=self.noise_std, damping=self.damping))
            return on_unit_columns(after_plain_vamp(solve, robust), family)
        return on_unit_columns(solve(VAMP(family, noise_std=self.noise_std, damping=self.damping)), family)

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        prior, typical = TrainedMixture(), TypicalNoise()
        return self.stack(lambda _: TrainedVAMP(prior, typical, self.damping), depth)
