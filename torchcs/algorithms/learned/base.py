"""What the layers with weight matrices share."""

from collections.abc import Iterable
from typing import Self

from torch import Tensor

from torchcs.algorithms.learned.matrices import Matrix, Origin
from torchcs.algorithms.parts import scaled
from torchcs.base.checks import unknown_name
from torchcs.base.memory import check_memory
from torchcs.base.numerics import column, norm
from torchcs.base.parameters import Learn, bounded_values
from torchcs.core.layer import Layer, State
from torchcs.operators import Operator
from torchcs.penalties import L1
from torchcs.penalties.group import noise_gain


class MatrixLayer(Layer[State]):
    """A soft-thresholding step that owns matrices, which ``learn=`` knows as ``matrices``.

    Args:
        origin: The A that the matrices were made for.
        weights: Takes a residual ``(batch, m)`` to a correction ``(batch, n)``.
    """

    published = False

    analytic = False
    """Whether the method defines its matrix, so that it is never learned."""

    def __init__(self, origin: Origin, weights: Matrix) -> None:
        super().__init__()
        self.origin, self.weights, self.penalty = origin, weights, L1()

    def _scale(self, correction: Tensor) -> Tensor:
        """The unit of the thresholds: that of x as published, and otherwise the size of the first correction."""
        return scaled(column(1.0, correction) if self.published else rms(correction), noise_gain(self.penalty))

    def learn(self, learn: Learn = True) -> Self:
        if self.analytic or learn is False or not isinstance(learn, bool | Iterable):
            return super().learn(learn)
        known = [*dict(bounded_values(self)), "matrices"]
        names = known if isinstance(learn, bool) else [learn] if isinstance(learn, str) else list(learn)
        for name in names:
            if name not in known:
                raise ValueError(unknown_name("name in learn:", name, known))
        for part in self.modules():
            if isinstance(part, Matrix) and "matrices" in names:
                part.learn()
        return super().learn([name for name in names if name != "matrices"])


def rms(v: Tensor) -> Tensor:
    """The root mean square of each row, as a column."""
    return norm(v) / v.shape[-1] ** 0.5


TRAINING_ERROR = "The error on its training signals"
TRAINED_TOGETHER = (
    "By default all layers train together, with a loss in dB, which suits a short budget. This is a matter of training "
    "and not of the network: layer_steps and loss give the paper's way."
)


def one_matrix(name: str, A: Operator | None, matrices: int = 1, square: bool = False) -> Operator:
    """A, if this many weight matrices can be made from it and trained."""
    if A is None:
        raise ValueError(f"{name} makes its weight matrices from A. Use make_unrolled({name!r}, depth, A).")
    if A.batch_shape:
        raise ValueError(f"{name} is trained for one matrix, but A holds a batch of shape {A.batch_shape}.")
    m, n = A.shape
    size = 4 * matrices * (n if square else m) * n * A.dtype.itemsize  # with gradients and Adam's two moments
    check_memory(size, f"{name} for a {m}×{n} matrix", "Use a network without matrices, such as admm-mcp.", A.device)
    return A
