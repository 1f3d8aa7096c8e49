"""A fixed number of iterations, as a network."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from torchcs.base.checks import check_count, check_flag, has_values
from torchcs.base.numerics import full_precision
from torchcs.base.parameters import Bounded, evaluated_together
from torchcs.core.batch import Batch
from torchcs.core.bound import BoundNetwork
from torchcs.core.layer import Layer
from torchcs.core.problem.inputs import modules_in, prepare
from torchcs.core.problem.pipeline import solve_restated
from torchcs.core.problem.standard_form import Centred, standard_form
from torchcs.core.problem.structure import side_by_side
from torchcs.core.result import Result
from torchcs.operators import Operator
from torchcs.penalties import Shrinkage

DEEPEST = 10_000
"""A greater depth is a slip: it would take minutes to build, and a `Solver` is the way to run so many iterations."""

# Without gradients a CPU works through a batch in tiles of so many entries, which stay in its cache. Fewer signals
# than this would not repay a pass over a large matrix.
_TILE, _FEWEST_IN_TILE = 2**18, 128

_REVISED_DEFAULTS = "revised_defaults"


class Unrolled(nn.Module):
    """Stacks layers for training. Untrained, it equals the `Solver` stopped after ``depth`` iterations.

    Args:
        layer: The iteration, or one layer for each step of the network.
        depth: The number of steps, unless the layers are listed.
        tied: All steps share the layer. Otherwise each has a copy with its own parameters.
        checkpoint: Recompute each step in the backward pass, which saves memory in deep networks.
        check_finite: Raise on NaN or infinity in the input. If false, such rows of the answer are zero.

    Examples:
        >>> from torchcs import layers, penalties
        >>> net = Unrolled(layers.ADMM(penalties.MCP(), lam=0.1, learn=("lam", "rho")), depth=4, tied=False)
        >>> len(list(net.parameters())), net(torch.eye(3), torch.ones(5, 3)).shape
        (8, torch.Size([5, 3]))
    """

    _version = 2  # in a state_dict's metadata: from 2 on, defaults follow the penalty's weights

    recipe: tuple[str, dict[str, Any]] | None = None
    """The name and the options from which `make_unrolled` built it, and a checkpoint can build it again."""

    def __init__(
        self,
        layer: Layer[Any] | Sequence[Layer[Any]],
        depth: int | None = None,
        *,
        tied: bool = False,
        checkpoint: bool = False,
        check_finite: bool = True,
    ) -> None:
        super().__init__()
        self.tied, self.checkpoint = check_flag("tied", tied), check_flag("checkpoint", checkpoint)
        self.check_finite = check_flag("check_finite", check_finite)
        if isinstance(layer, Layer):
            self.depth = check_count("depth", depth, most=DEEPEST)
            self.layers = nn.ModuleList([layer] if tied else [_copy(layer) for _ in range(self.depth)])
            return
        if not (isinstance(layer, Sequence) and layer and all(isinstance(step, Layer) for step in layer)):
            raise TypeError(
                f"layer must be a Layer or a list of them, but got {layer!r}. For a name use make_unrolled."
            )
        if tied or depth not in (None, len(layer)):
            raise ValueError(f"A list of {len(layer)} layers is untied and has that depth, but got {depth=}, {tied=}.")
        self.depth, self.layers = len(layer), nn.ModuleList(layer)

    def forward(
        self,
        A: Tensor | Operator,
        y: Tensor,
        x0: Tensor | None = None,
        *,
        history: bool = False,
        depth: int | None = None,
        observed: Any = None,
    ) -> Tensor:
        """The estimate ``(..., n)``.

        Args:
            A: ``(m, n)``, ``(..., m, n)``, a sparse tensor or an `Operator`. Reuse an operator to factorise only once.
            y: ``(..., m)``.
            x0: ``(..., n)``, a warm start.
            history: Return every layer's estimate, as ``(depth, ..., n)``.
            depth: Stop after this many layers.
            observed: A Boolean mask of y's shape, in place of the network's own. The other entries may be NaN.
        """
        depth = self.depth if depth is None else check_count("depth", depth, most=DEEPEST)
        if depth > self.depth and not self.tied:
            raise ValueError(f"depth must be at most {self.depth}, the number of layers, but got {depth}.")
        modules = modules_in(self)
        batch, _ = prepare(modules, A, y, x0, self.check_finite, observed)
        batch = batch if torch.is_grad_enabled() else batch.replace(A=batch.A.detach())
        with full_precision(y.device):
            x = (
                self._restated(batch, depth, history)
                if batch.terms.given
                else self._run(batch, depth, history, modules)
            )
        return x.reshape(*x.shape[:-2], *batch.shape, x.shape[-1])

    if TYPE_CHECKING:
        __call__ = forward

    def bind(self, A: Tensor | Operator) -> nn.Module:
        """A module of y alone, which shares this network's parameters and holds a copy of A with its factors.

        Its call never waits for a GPU and has no shape that depends on the data, so it suits ``torch.export``, ONNX
        and CUDA graphs. For that it does not look for NaN in y. No gradient reaches A.

        Examples:
            >>> from torchcs import make_unrolled
            >>> make_unrolled("fista", 4).bind(torch.eye(3))(torch.ones(5, 3)).shape
            torch.Size([5, 3])
        """
        return BoundNetwork(self, A)

    def _run(self, batch: Batch, depth: int, history: bool, modules: list[nn.Module]) -> Tensor:
        layers: Sequence[Any] = list(self.layers)
        if batch.y.is_cpu and not torch.is_grad_enabled() and has_values(batch.y):
            most = max(_FEWEST_IN_TILE, _TILE // layers[0].footprint(batch.A))
            if len(batch) > most:
                tiles = torch.arange(len(batch), device=batch.y.device).tensor_split(-(-len(batch) // most))
                return torch.cat([self._run(batch.select(rows), depth, history, modules) for rows in tiles], -2)
        if any(_has_weights(part) for part in modules if type(part) is not Bounded):
            layers, centred = standard_form([batch.bind(layers[0]), *map(batch.weighted, layers[1:])], batch)
        else:
            layers, centred = [batch.bind(layers[0]), *layers[1:]], Centred(batch)
        A, steps = centred.batch.A, [layers[0 if self.tied else index] for index in range(depth)]
        recomputed = self.checkpoint and torch.is_grad_enabled()
        if depth < len(layers):  # the layers that do not run get no gradient, not even a zero one
            modules = modules_in(nn.ModuleList(steps))
        with evaluated_together(() if recomputed else modules, batch.y):
            state, estimates = steps[0].start(A, centred.batch.y, centred.batch.x0), []
            for index, layer in enumerate(steps):
                if recomputed:
                    state = recompute(_precise_step, layer, state, A, batch.y, use_reentrant=False)
                else:
                    state = layer(state, A)
                if history or index == depth - 1:
                    estimates.append(centred.restored(layer.estimate(state)))
        return torch.stack(estimates) if history else estimates[0]

    def _restated(self, batch: Batch, depth: int, history: bool) -> Tensor:
        def run(net: Unrolled, part: Batch) -> Result:
            if part.terms.joint:
                return side_by_side(run, net, part)
            x = net._run(part, depth, history, modules_in(net))
            return Result(x.movedim(0, 1) if history else x, part.rows, part.rows, part.rows)  # only x is used

        x = solve_restated(run, self, batch).x
        return x.movedim(1, 0) if history else x

    def _revised_parts(self) -> list[Shrinkage]:
        """Those whose defaults differ from version 1's: with weights, or with a sign constraint and a λ of 0."""
        lam = getattr(self.layers[0].given, "lam", None)
        unpenalised = has_values(lam) and not lam.all() if isinstance(lam, Tensor) else lam == 0
        parts = [part for part in self.modules() if isinstance(part, Shrinkage)]
        return [part for part in parts if part.weights is not None or (part.nonnegative and unpenalised)]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if parts := self._revised_parts():  # an entry, since copying a state_dict often loses its metadata
            destination[prefix + _REVISED_DEFAULTS] = torch.tensor(float(parts[0].revised_defaults), device="cpu")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any) -> None:
        """Learned values are factors on the defaults, so a network keeps the defaults with which it was trained."""
        if any(key.startswith(prefix) for key in state):
            weighted = bool(state.pop(prefix + _REVISED_DEFAULTS, metadata.get("version", 1) >= 2))
            for part in self._revised_parts():
                part.revised_defaults = weighted
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def extra_repr(self) -> str:
        return f"depth={self.depth}, tied={self.tied}"


def _has_weights(module: nn.Module) -> bool:
    """Whether it is a weighted penalty. Against an abstract class, ``isinstance`` takes several times as long."""
    return Shrinkage in type(module).__mro__ and (module.weights is not None or bool(module._per_signal()))


def _precise_step(layer: Layer[Any], state: Any, A: Operator, like: Tensor) -> Any:
    """One step. The backward pass repeats it outside the network's call, where TF32 may be on again."""
    with full_precision(A.device), evaluated_together(modules_in(layer), like):
        return layer(state, A)


def _copy(layer: Layer[Any]) -> Layer[Any]:
    """A copy that shares the user's options and weights, so that gradients still reach them."""
    shared = [layer.given, *(buffer for buffer in layer.buffers() if buffer.requires_grad)]
    return copy.deepcopy(layer, {id(part): part for part in shared})
