"""``observed``: the other rows are left out, not zeroed, so that every default counts only the observed ones."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.core.batch import Batch, Run
from torchcs.core.observer import Recording
from torchcs.core.options import PerSignal
from torchcs.core.problem.terms import Terms
from torchcs.core.result import Result, assemble
from torchcs.operators import Dense
from torchcs.operators.restricted import rows_of

# Signals with different masks run side by side, each with its own matrix, unless the copies for one mask would have
# more entries than the first limit. One part holds at most the second. Both are round choices.
_WORTH_SHARING, _MOST_STACKED = 2**18, 2**23


def on_observed_rows(run: Run, module: Any, batch: Batch) -> Result:
    """Signals whose masks keep different numbers of rows are solved in separate parts."""
    if bool(batch.terms.observed.all()):
        return run(module, batch.without("observed"))
    if hasattr(module, "takes_masks") and module.takes_masks(batch):
        return run(module, batch)
    if batch.terms.joint:
        _check_joint_masks(module, batch)
    return in_parts(lambda part: _without_rows(run, module, part), batch, _alike(batch))


def in_parts(solve: Callable[[Batch], Result], batch: Batch, parts: Sequence[Tensor]) -> Result:
    """Solve the signals at each of these places in turn. A callback sees them as if they had run side by side."""
    if len(parts) == 1:
        return solve(batch)
    whole, observer, recordings = None, batch.observer, []
    for places in parts:
        part = batch.select(places)
        if observer is not None and observer.wants_steps:
            recordings.append(Recording(observer))
            part = part.replace(observer=recordings[-1])
        whole = assemble(whole, len(batch), places, solve(part))
    if observer is not None:
        observer.replay(recordings)
    assert whole is not None
    return whole


def stacks(batch: Batch, places: Tensor) -> Sequence[Tensor]:
    """These places, in parts that are small enough for each signal to have a matrix of its own."""
    m, n = batch.A.shape
    return places.split(max(1, _MOST_STACKED // (batch.together * m * max(m, n))) * batch.together)


def _alike(batch: Batch) -> list[Tensor]:
    """The places of signals that can be solved at once."""
    observed, (m, n) = batch.terms.observed.cpu(), batch.A.shape
    if bool((observed == observed[0]).all()):
        return [batch.rows]
    masks = observed.view(-1, batch.together, m)
    _, kinds, sharing = masks.unique(dim=0, return_inverse=True, return_counts=True)
    labels = torch.where(
        sharing[kinds] * batch.together * m * max(m, n) > _WORTH_SHARING, kinds, -masks.sum(-1).amax(-1)
    )
    parts: list[Tensor] = []
    for label in labels.unique().tolist():
        places = (labels == label).repeat_interleave(batch.together).nonzero()[:, 0].to(batch.y.device)
        parts += stacks(batch, places) if label < 0 else [places]
    return parts


def _without_rows(run: Run, module: Any, batch: Batch) -> Result:
    masks, used = batch.terms.observed, None
    if bool((masks == masks[0]).all()):
        kept = masks[0].nonzero()[:, 0]
        A = batch.A._latest("observed", kept, rows_of)
    else:
        kept = masks.to(torch.uint8).argsort(descending=True, stable=True)[:, : int(masks.sum(-1).max())]
        A, used = rows_of(batch.A, kept), masks.gather(-1, kept)
        A = A if bool(used.all()) else Dense(A.to_dense() * used[..., None])  # joint signals share one length
    terms, kept = _of_rows(batch.terms.without("observed"), kept, used), kept.expand(len(batch), -1)
    result = run(module, batch.replace(A=A, y=batch.y.gather(-1, kept), terms=terms))
    if (outliers := result.info.get("outliers")) is None:
        return result
    outliers = outliers.new_zeros(masks.shape).scatter(-1, kept, outliers)
    return dataclasses.replace(result, info=result.info | {"outliers": outliers})


def _of_rows(terms: Terms, kept: Tensor, used: Tensor | None) -> Terms:
    """The noise of the rows that are kept. A row of zeros that is not ``used`` is correlated with no other."""
    if (variances := terms.variances) is not None:
        shared = variances.ndim == 1 or kept.ndim == 1
        return terms.replace(variances=variances[..., kept] if shared else variances.gather(-1, kept))
    if terms.covariance is None:
        return terms
    covariance = terms.covariance[kept[..., :, None], kept[..., None, :]]
    if used is not None:
        alone = torch.eye(kept.shape[-1], dtype=torch.bool, device=kept.device)
        covariance = covariance * (alone | (used[:, :, None] & used[:, None]))
    return terms.replace(covariance=covariance)


def _check_joint_masks(module: nn.Module, batch: Batch) -> None:
    """Joint signals with fewer measurements get rows of zeros, which a noise level would take for measurements."""
    counts_rows = any("noise_std" in part.names for part in module.modules() if isinstance(part, PerSignal))
    if counts_rows and batch.terms.observed.sum(-1).view(-1, batch.together).diff().any():
        raise ValueError(
            "With joint=True, this method needs observed to keep equally many measurements in the signals of a group. "
            "lasso, ista and fista take any masks."
        )
