"""``ista-net-plus``: the network that papers on learned compressive imaging compare with. It ships untrained."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcs.algorithms.pictures.grid import Shape
from torchcs.algorithms.pictures.planes import PictureLayer, from_planes, to_planes
from torchcs.algorithms.pictures.smooth_start import smooth_estimate, split_brightness
from torchcs.base.checks import check_count
from torchcs.base.numerics import nonzero, real_dtype
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe
from torchcs.core.methods.registry import register
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator

ISTA_NET = Paper(
    "Zhang, Jian and Ghanem, Bernard",
    "ISTA-Net: Interpretable Optimization-Inspired Deep Network for Image Compressive Sensing",
    "IEEE Conference on Computer Vision and Pattern Recognition",
    2018,
    conference=True,
)


class ISTANetState(NamedTuple):
    x: Tensor
    y: Tensor
    asymmetry: Tensor  # the sum over the layers so far of the mean of |H̃(H(D(r))) − D(r)|², where gradients are on


class ISTANetPlus(PictureLayer[ISTANetState]):
    """One phase of ISTA-Net+. D and G are 3×3 convolutions, and H and H̃ are two each, with a ReLU between them.

    ```text
    r = x − ρ·Aᴴ(Ax − y)/‖A‖²
    x = r + G(H̃(soft(H(D(r)), θ)))
    ```

    Args:
        shape: ``(height, width)``, such as that of a block. By default the ``size`` of the operator.
        features: The channels of the transform.
        seed: The source of the first filters, which are drawn as Glorot and Bengio propose.
    """

    def __init__(self, shape: Shape = None, *, features: int = 32, seed: int = 0) -> None:
        super().__init__(shape)
        generator, wide = torch.Generator().manual_seed(seed), check_count("features", features)
        filters = (torch.empty(*sides, 3, 3, device="cpu") for sides in [(wide, 1), *[(wide, wide)] * 4, (1, wide)])
        self.filters = nn.ParameterList(nn.init.xavier_normal_(part, generator=generator) for part in filters)
        self.rho, self.threshold = nn.Parameter(torch.tensor(0.5)), nn.Parameter(torch.tensor(0.01))

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ISTANetState:
        if x0 is None:
            brightness, rest = split_brightness(A, y)
            x0 = smooth_estimate(A, rest, self.shape_for(A)) + brightness
        return ISTANetState(x0, y, y.new_zeros(y.shape[0], dtype=real_dtype(y.dtype)))

    def forward(self, state: ISTANetState, A: Operator) -> ISTANetState:
        r = state.x - self.rho / nonzero(A.norm() ** 2) * A.adjoint(A(state.x) - state.y)
        features = self._convolved(to_planes(r, self.shape_for(A)), 0)
        coefficients = self._convolved(self._convolved(features, 1).relu(), 2)
        shrunk = coefficients.sign() * (coefficients.abs() - self.threshold).relu()
        state = state._replace(x=r + from_planes(self._convolved(self._inverse(shrunk), 5), r))
        if not (torch.is_grad_enabled() and len(r)):
            return state
        asymmetry = (self._inverse(coefficients) - features).square().reshape(len(r), -1).mean(1)
        return state._replace(asymmetry=state.asymmetry + asymmetry)

    def _inverse(self, coefficients: Tensor) -> Tensor:
        return self._convolved(self._convolved(coefficients, 3).relu(), 4)

    def _convolved(self, features: Tensor, index: int) -> Tensor:
        return functional.conv2d(features, self.filters[index].to(features), padding=1)


@register("ista-net-plus")
class ISTANetPlusRecipe(Recipe):
    summary = "ISTA with a learned convolutional transform in each layer, for pictures from 0 to 1."
    objective = "none: it is trained on the squared error, and on how well each transform's inverse undoes it"
    citation = ISTA_NET
    departures = (
        "It starts from the best linear estimate for pictures whose energy falls as the square of the frequency, where "
        "the paper fits a matrix to its training blocks, so it needs no matrix of its own and takes any operator.",
    )
    network_options = "shape features"

    shape: Shape = None
    features: int = 32

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        """The paper has 9 layers, and blocks of the shape (33, 33)."""
        return Unrolled([ISTANetPlus(self.shape, features=self.features, seed=index) for index in range(depth)])
