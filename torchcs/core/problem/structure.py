"""``groups`` and ``joint``: each penalty acts on the norms of groups, and joint signals are solved as one long one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.core.batch import Batch, Run
from torchcs.core.options import PerSignal
from torchcs.core.result import Result, map_rows
from torchcs.core.views import Module, view, with_parts
from torchcs.operators.snapshots import Snapshots
from torchcs.penalties import Group, Shrinkage
from torchcs.penalties.group import Groups

_FOR_CANDIDATES = (
    "validation_error",
    "lam",
    "total_iterations",
)  # findings whose last dimension runs over neither x nor y


def in_groups(module: Module, groups: Groups) -> Module:
    """The solver or the network with a `Group` around each of its penalties."""

    def grouped(penalty: Any) -> Group:
        if isinstance(penalty, Group):
            raise ValueError("The penalty is a Group already. Leave out either that or groups.")
        return Group(penalty, groups)  # type: ignore[arg-type]

    return _with_penalties(module, grouped)


def with_group_weights(run: Run, module: nn.Module, batch: Batch) -> Result:
    """``weights`` may have one entry for each group, which a `Group` needs, or for each coefficient, as elsewhere."""
    n = batch.A.shape[1]

    def pooled(group: Group) -> Group:
        weights = getattr(group.penalty, "weights", None)
        if weights is None or weights.shape[-1] != n:
            return group
        shared = group._pooled(weights)
        if not torch.equal(group._spread(shared), weights):
            raise ValueError("With groups, weights must be equal within each group, or have one entry for each.")
        return view(group, _modules={"penalty": view(group.penalty, weights=shared)})

    return run(module if batch.terms.weights is None else with_parts(module, Group, pooled), batch)


def side_by_side(run: Run, module: nn.Module, batch: Batch) -> Result:
    """One row for each group of signals. Options have one value for it, and each of its signals reports its status."""
    count = batch.together
    A, shape = Snapshots(batch.A, count), (*batch.shape[:-1], 1 if batch.y.shape[0] else 0)
    _check_shared(module, shape)
    groups = batch.without("joint").replace(
        A=A,
        y=A.join(batch.y),
        x0=None if batch.x0 is None else A.join(batch.x0),
        rows=batch.rows[::count] // count,
        shape=shape,
        options={name: values[::count] for name, values in batch.options.items()},
        allowance=None if batch.allowance is None else batch.allowance[::count],
    )

    def repeated(field: Tensor) -> Tensor:
        return field.repeat_interleave(count, 0)

    def apart(field: Tensor) -> Tensor:
        if field.ndim == 1 or field.shape[-1] not in A.shape:
            return repeated(field)
        return field.unflatten(-1, (field.shape[-1] // count, count)).movedim(-1, 1).flatten(0, 1)

    groups = groups.watched_as(lambda rows, x, residual: (A.members(rows), apart(x), repeated(residual)))
    found = run(_with_penalties(module, lambda penalty: _across(penalty, count)), groups)
    result = map_rows(repeated, found)
    entries = {name: apart(values) for name, values in found.info.items() if name not in _FOR_CANDIDATES}
    return dataclasses.replace(result, x=apart(found.x), info=result.info | entries)


def _across(penalty: Any, count: int) -> Group:
    """The penalty of `Snapshots`, on the norms of its coefficients or groups over all signals."""
    if not isinstance(penalty, Group):
        return view(Group(penalty, count), snapshots=count)
    if penalty.labels is None:
        return view(penalty, size=penalty.size * count, snapshots=count)
    return view(penalty, labels=penalty.labels.repeat_interleave(count), snapshots=count)


def _with_penalties(module: Any, change: Callable[[Any], Group]) -> Any:
    """A view with each penalty changed. A user's own is known by the attribute that holds it."""
    children = {
        name: change(child)
        if isinstance(child, Shrinkage | Group) or (name == "penalty" and child is not None)
        else (None if child is None else _with_penalties(child, change))
        for name, child in module._modules.items()
    }
    return module if children == module._modules else view(module, _modules=children)


def _check_shared(module: nn.Module, shape: tuple[int, ...]) -> None:
    sizes: dict[str, Any] = {}
    for part in module.modules():
        if isinstance(part, PerSignal):
            sizes |= {name: getattr(getattr(part, name), "shape", ()) for name in part.names if name in part}
        elif isinstance(part, Shrinkage):
            sizes |= {name: values.shape[:-1] for name, values in part._per_signal().items()}
    for name, size in sizes.items():
        if size and size[-1] > 1:
            raise ValueError(
                f"With joint=True, the signals of a group share {name}, so it must suit a batch of shape {shape}, "
                f"but it is for one of shape {tuple(size)}."
            )
