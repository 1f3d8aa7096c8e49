"""What ``torchcs recover`` says of its answers, put together from a small record of each chunk."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from torchcs.core.result import Status
from torchcs.files.unfinished import Record

PLOTTED = 4
SAMPLED = 20_000  # Of more signals, so many give the medians.

_SPREADS = ("non-zeros", "‖y − Ax‖/‖y‖", "observed", "answered by", "outliers", "noise level", "likely error")


def record_of(arrays: Mapping[str, np.ndarray], observed: np.ndarray | None, count: int, is_first: bool) -> Record:
    """The counts, extremes and samples of one chunk, from a batch of ``count`` signals."""
    x, status = arrays["x"], arrays["status"]
    values = {
        "non-zeros": _support_sizes(arrays),
        "‖y − Ax‖/‖y‖": arrays["misfit"],
        "observed": None if observed is None else np.broadcast_to(observed.sum(-1), status.shape),
        "outliers": arrays["outliers"].sum(-1) if "outliers" in arrays else None,
        "noise level": arrays.get("noise_std"),
        "likely error": arrays.get("expected_error"),
    }
    record, valid = {"status": np.bincount(status.ravel(), minlength=len(Status))}, status != Status.INVALID_INPUT
    for name, value in values.items():
        if value is not None and (kept := value[valid]).size:
            record[name] = np.r_[kept.min(), kept.max(), kept[:: -(-count // SAMPLED)]]
    if "method" in arrays:
        record["answered by"], record["answers"] = np.unique(arrays["method"][valid], return_counts=True)
    if is_first:
        record["first"] = x.reshape(-1, x.shape[-1])[:PLOTTED].copy()
    return record


def _support_sizes(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Of what the method calls the support. Otherwise, as some leave no exact zeros, of all above rounding level."""
    if "support" in arrays:
        return arrays["support"].sum(-1)
    sizes = torch.from_numpy(arrays["x"]).abs()  # NumPy is slow along short rows.
    return sizes.gt_(1e-6 * sizes.amax(-1, keepdim=True)).sum(-1).long().numpy()


def statuses(records: Sequence[Record]) -> list[int]:
    """How many signals have each `Status`."""
    return np.sum([record["status"] for record in records], 0).tolist()


def summary(records: Sequence[Record], problem: str, method: str, is_network: bool) -> str:
    """A line for each finding. The first record is that of the first chunk."""
    counts = statuses(records)
    names = ["ran all layers" if is_network and kind == Status.MAX_ITER else kind.name.lower() for kind in Status]
    lines = {"problem": problem, "method": method, "status": _tally(Counter(dict(zip(names, counts, strict=True))))}
    for name in _SPREADS:
        parts = [record[name] for record in records if name in record]
        if parts and name == "answered by":
            answers = (dict(zip(record[name], record["answers"], strict=True)) for record in records)
            lines[name] = _tally(sum(map(Counter, answers), Counter()))
        elif parts and (name != "outliers" or any(part[1] for part in parts)):
            lines[name] = _spread(parts, "median" if sum(counts) <= SAMPLED else "median about")
    if sum(counts) == 1:
        (x,), shown = records[0]["first"], min(5, records[0].get("non-zeros", [0])[0])
        lines["largest"] = ", ".join(f"x[{i}] = {x[i]:.4g}" for i in np.argsort(-abs(x))[:shown]) or "none"
    return "\n".join(f"{name:14}{text}" for name, text in lines.items() if text)


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{n} {name}" if counts.total() > 1 else name for name, n in counts.most_common() if n)


def _spread(parts: list[np.ndarray], median: str) -> str:
    sample = np.sort(np.concatenate([part[2:] for part in parts]))
    values = min(part[0] for part in parts), sample[(len(sample) - 1) // 2], max(part[1] for part in parts)
    low, middle, high = (format(value, ".3g" if sample.dtype.kind == "f" else "d") for value in values)
    return middle if low == high else f"{median} {middle}, from {low} to {high}"


def plot(x: np.ndarray, count: int, shape: tuple[int, ...], path: Path) -> None:
    """Draw these first signals of ``count``, as pictures if ``shape`` has two dimensions."""
    from torchcs.files.plotting import COLOURS, new_figure, save_figure

    shown, label = (abs(x), "|x|") if np.iscomplexobj(x) else (x, "x")
    is_picture = len(shape) == 2
    figure, panels = new_figure(
        len(shown), panel=(4, 3.2) if is_picture else (7, 2.0), grid=not is_picture, sharex=True
    )
    for number, (axes, signal) in enumerate(zip(panels.flat, shown, strict=True), 1):
        if count > 1:
            axes.set_title(f"Signal {number} of {count}", fontsize=9, loc="left")
        if is_picture:
            figure.colorbar(axes.imshow(signal.reshape(shape), cmap="gray"), label=label)
            continue
        places = np.flatnonzero(abs(signal) > 1e-3 * abs(signal).max())
        axes.plot([0, len(signal) - 1], [0, 0], color="0.4", linewidth=0.8)
        axes.vlines(places, 0, signal[places], color=COLOURS[0], linewidth=1)
        axes.plot(places, signal[places], "o", color=COLOURS[0], markersize=3)
        axes.set(ylabel=label, xlabel="index" if number == len(shown) else "")
    save_figure(figure, path)
