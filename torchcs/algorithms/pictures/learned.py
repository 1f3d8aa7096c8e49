"""``learned``: one small, trained network that recovers pictures from any operator, and its shipped weights."""

import functools
from pathlib import Path

import torch
from torch import Tensor, nn

from torchcs.algorithms.pictures.grid import Shape
from torchcs.algorithms.pictures.learned_layer import DEPTH, LearnedPrior
from torchcs.algorithms.pictures.noise import EstimatedNoise
from torchcs.algorithms.pictures.prior import Prior
from torchcs.base.checks import check_count, check_flag
from torchcs.core.base_solver import BaseSolver
from torchcs.core.batch import Batch
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.result import Result
from torchcs.core.solver import Solver
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Identity, Operator

WEIGHTS = Path(__file__).with_name("learned.pt")
"""The ``network.pt`` that ``torchcs train pictures`` wrote."""

_MODL = Paper(
    "Aggarwal, Hemant K. and Mani, Merry P. and Jacob, Mathews",
    "MoDL: Model-Based Deep Learning Architecture for Inverse Problems",
    "IEEE Transactions on Medical Imaging",
    2019,
)


def shipped_prior() -> Prior:
    """A new copy of the trained weights."""
    prior = Prior()
    prior.load_state_dict(_shipped_state())
    return prior


@functools.cache
def _shipped_state() -> dict[str, Tensor]:
    with torch.inference_mode(False):
        state = torch.load(WEIGHTS, map_location="cpu", weights_only=True)["torchcs"]["state"]
    return {name.removeprefix("layers.0.prior."): value for name, value in state.items()}


@register("learned")
class LearnedRecipe(Recipe):
    summary = (
        "A small trained network for pictures, which takes any operator. Its design is ours, on the principle of MoDL."
    )
    objective = "none: it alternates an exact data step with a learned prior that all layers share"
    citation = _MODL
    network_options = "shape noise_std pretrained"

    shape: Shape = None  # (height, width) or (channels, height, width); by default the operator's `size`
    noise_std: Option = None  # by default it is estimated; 0 stands for exact measurements
    depth: int = DEPTH  # the time grows with it, and the error changes little after the default
    pretrained = True

    def solver(self, solve: Solve) -> BaseSolver:
        prior = shipped_prior().requires_grad_(solve.learn is True)
        network = solve(LearnedPrior(prior, self.shape, noise_std=self.noise_std, depth=self.depth), tol=0.0)
        return _UnknownNoise(network) if self.noise_std is None else network

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        """The network, to train further. With ``pretrained=False`` it starts as a threshold on the DCT of patches."""
        prior = shipped_prior() if check_flag("pretrained", self.pretrained) else Prior()
        return Unrolled(LearnedPrior(prior, self.shape, noise_std=self.noise_std), depth, tied=True)


class _UnknownNoise(BaseSolver):
    """`EstimatedNoise`, for a shape that only the operator may know."""

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self.solver = solver

    def solve(self, batch: Batch) -> Result:
        assert isinstance(self.solver.layer, LearnedPrior)
        return EstimatedNoise(self.solver, self.solver.layer.shape_for(batch.A)).solve(batch)

    def footprint(self, A: Operator) -> int:
        return self.solver.footprint(A)


class LearnedDenoiser(nn.Module):
    """The shipped network as a denoiser of white Gaussian noise, for ``pnp``.

    It takes ``(batch, channels, height, width)`` and the noise's standard deviation, for all pictures or for each.

    Args:
        depth: The number of layers in each call.
    """

    def __init__(self, depth: int = 8) -> None:
        super().__init__()
        self.prior, self.depth = shipped_prior().requires_grad_(False), check_count("depth", depth)

    def forward(self, pictures: Tensor, sigma: float | Tensor) -> Tensor:
        shape, noise_std = tuple(pictures.shape[1:]), sigma.flatten() if isinstance(sigma, Tensor) else sigma
        net = Unrolled(LearnedPrior(self.prior, shape, noise_std=noise_std), self.depth, tied=True)
        return net(Identity(shape, device=pictures.device), pictures.flatten(1)).view(pictures.shape)
