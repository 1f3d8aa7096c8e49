"""``tv``: total variation, for signals and pictures that are flat between their edges."""

from torchcs.algorithms.pictures.grid import Shape, Spacing
from torchcs.algorithms.pictures.noise import EstimatedNoise
from torchcs.algorithms.pictures.tv_layer import TotalVariation
from torchcs.base.parameters import Learn
from torchcs.core.base_solver import BaseSolver
from torchcs.core.kernels import Backend
from torchcs.core.networks import stack
from torchcs.core.options import Option
from torchcs.core.papers import Paper
from torchcs.core.registry import Solve, network, solver
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator

RUDIN_OSHER_FATEMI = Paper(
    "Rudin, Leonid I. and Osher, Stanley and Fatemi, Emad",
    "Nonlinear Total Variation Based Noise Removal Algorithms",
    "Physica D",
    1992,
)
_ROUGH_TOL = 1e-3  # enough where λ itself is only a rule of thumb


@solver(
    "tv",
    "Total variation, for piecewise constant signals and pictures",
    objective="½‖Ax − y‖² + λ·TV(x)",
    citation=RUDIN_OSHER_FATEMI,
)
def tv(
    solve: Solve,
    *,
    shape: Shape = None,
    lam: Option = None,
    noise_std: Option = None,
    isotropic: bool = True,
    nonnegative: bool = False,
    rho: Option = None,
    backend: Backend = "auto",
    spacing: Spacing = 1.0,
) -> BaseSolver:
    layer = TotalVariation(
        shape,
        lam=lam,
        noise_std=noise_std,
        isotropic=isotropic,
        nonnegative=nonnegative,
        rho=rho,
        backend=backend,
        spacing=spacing,
    )
    if lam is not None:
        return solve(layer)
    rough = solve(layer, tol=_ROUGH_TOL)
    return rough if noise_std is not None else EstimatedNoise(rough, shape, nonnegative, backend)


@network("tv")
def tv_network(
    depth: int,
    A: Operator | None,
    *,
    tied: bool = False,
    learn: Learn = True,
    shape: Shape = None,
    lam: Option = None,
    noise_std: Option = None,
    isotropic: bool = True,
    nonnegative: bool = False,
    spacing: Spacing = 1.0,
) -> Unrolled:
    def layer(index: int) -> TotalVariation:
        return TotalVariation(
            shape, lam=lam, noise_std=noise_std, isotropic=isotropic, nonnegative=nonnegative, spacing=spacing
        )

    return stack(layer, depth, tied, learn)
