"""``tv``: total variation, for signals and pictures that are flat between their edges."""

from torchcs.algorithms.pictures.grid import Shape, Spacing
from torchcs.algorithms.pictures.noise import EstimatedNoise
from torchcs.algorithms.pictures.tv_increments import FinishedVariation
from torchcs.algorithms.pictures.tv_layer import TotalVariation
from torchcs.core.base_solver import BaseSolver
from torchcs.core.compiled.backend import Backend
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option

RUDIN_OSHER_FATEMI = Paper(
    "Rudin, Leonid I. and Osher, Stanley and Fatemi, Emad",
    "Nonlinear Total Variation Based Noise Removal Algorithms",
    "Physica D",
    1992,
)
_ROUGH_TOL = 1e-3  # enough where λ itself is only a rule of thumb


@register("tv")
class TVRecipe(Recipe):
    summary = "Total variation, for piecewise constant signals and pictures"
    objective = "½‖Ax − y‖² + λ·TV(x)"
    citation = RUDIN_OSHER_FATEMI
    network_options = "tied learn shape lam noise_std isotropic nonnegative spacing"

    shape: Shape = None
    lam: Option = None
    noise_std: Option = None
    isotropic: bool = True
    nonnegative: bool = False
    rho: Option = None
    backend: Backend = "auto"
    spacing: Spacing = 1.0

    def solver(self, solve: Solve) -> BaseSolver:
        layer = self.layer(0, 1)
        if self.lam is not None:
            return solve(layer, kind=FinishedVariation)
        rough = solve(layer, tol=_ROUGH_TOL)
        return (
            rough if self.noise_std is not None else EstimatedNoise(rough, self.shape, self.nonnegative, self.backend)
        )

    def layer(self, index: int, depth: int) -> TotalVariation:
        return TotalVariation(
            self.shape,
            lam=self.lam,
            noise_std=self.noise_std,
            isotropic=self.isotropic,
            nonnegative=self.nonnegative,
            rho=self.rho,
            backend=self.backend,
            spacing=self.spacing,
        )
