"""One iteration of an algorithm."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar

import torch
from torch import Tensor, nn

from torchcs.base.numerics import real_dtype, relative
from torchcs.base.parameters import Learn, make_learnable
from torchcs.core.options import Option, PerSignal
from torchcs.core.views import view
from torchcs.operators import Operator

State = TypeVar("State", bound=tuple[Any, ...])


class Layer(nn.Module, ABC, Generic[State]):
    """One iteration, which a `Solver` repeats and an `Unrolled` stacks.

    The state is a ``NamedTuple`` of tensors that all lead with the batch dimension. It holds everything that belongs
    to one signal, so a solver can drop finished signals by indexing. ``forward`` returns ``state._replace(...)``: the
    fields that it leaves alone are the constants.

    Args:
        **options: The options with a value for each signal, such as ``lam``. ``start`` reads them from ``self.given``.
    """

    iterates: tuple[str, ...] = ()
    """The fields whose fixed point ``grad="implicit"`` differentiates; other changing fields count as schedules and
    stay where they ended. Leave it empty if the answer depends on the path, and not on a fixed point alone."""

    max_iter: int = 1000
    """The default iteration limit."""

    check_every: int = 5
    """The default number of iterations between two convergence checks."""

    tolerances: tuple[float, float] = (1e-5, 1e-8)
    """The default tolerance in single and in double precision."""

    data_loss: Literal["squared", "absolute"] | None = None
    """Set it if the layer sees y only in such a loss of Ax − y, and leaves free coefficients alone otherwise. A
    weighted problem then comes in standard form: y lacks the fit of the free columns, and the median weight is 1.
    Without that, a large baseline sets every default that follows the size of y."""

    rescales_free_columns = True
    """Whether the standard form may give the free columns the others' norm. Not so if `report` depends on A itself."""

    def __init__(self, **options: Option) -> None:
        super().__init__()
        self.given = PerSignal(**options)

    @abstractmethod
    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> State:
        """The first state, for ``(batch, m)`` measurements and an optional ``(batch, n)`` warm start."""

    @abstractmethod
    def forward(self, state: State, A: Operator) -> State:
        """One iteration, with no loop to convergence and no synchronisation with the host."""

    if TYPE_CHECKING:

        def __call__(self, state: State, A: Operator) -> State: ...

    def estimate(self, state: State) -> Tensor:
        """The current x. By default the field ``x``."""
        return state.x  # type: ignore[attr-defined]

    def residual(self, before: State, after: State, A: Operator) -> Tensor:
        """``(batch,)``: the distance from convergence, free of units, and large while a schedule is still moving.

        By default the relative change of the estimate. It is computed only every few iterations.
        """
        x = self.estimate(after)
        return relative(x - self.estimate(before), x)[:, 0]

    def report(self, state: State, A: Operator) -> dict[str, Tensor]:
        """Further findings about finished signals, for ``Result.info``. Each leads with the batch dimension."""
        return {}

    def footprint(self, A: Operator) -> int:
        """The entries of the largest tensor for one signal, from which the solver sizes its chunks."""
        return max(A.shape)

    def learn(self, learn: Learn = True) -> Self:
        """Make trainable the named `Bounded` values of the layer and its penalty, or all of them for ``True``."""
        make_learnable(self, learn)
        return self

    def default_tol(self, dtype: torch.dtype) -> float:
        """The default tolerance for this precision."""
        return self.tolerances[real_dtype(dtype) == torch.float64]

    def weight_factors(self) -> tuple[str, ...] | None:
        """The options that multiply the weights, and so make up for it when the standard form divides those.

        ``None`` leaves the weights as they are, because a given option means something only beside them.
        """
        proportional = getattr(getattr(self, "penalty", None), "proportional", False)
        return ("lam", "threshold") if proportional or "lam" not in self.given else None

    def _with_options(self, given: PerSignal) -> Self:
        """A view that shares everything but the per-signal options."""
        return view(self, _modules={**self._modules, "given": given})


def take(state: State, rows: Tensor) -> State:
    """These rows of a state."""
    return type(state)(*(field.index_select(0, rows) for field in state))
