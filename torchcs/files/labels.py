"""Numbers that may be labels and not data: counters, a header of wavelengths, and columns of times or identifiers."""

import math
import re
from dataclasses import replace

import torch
from torch import Tensor

from torchcs.files.reading import Reading

LABEL_NAME = re.compile(
    r"(.*[ _.])?(id|idx|index|time|timestamp|date|zeit|wavelength|wavenumber)([ _.(\[/].*)?"
    r"|(year|nm|t|no|nr|#|row|sample|frame)\.?( *[(\[/].*)?",
    re.IGNORECASE,
)


def with_and_without_labels(reading: Reading, labels: bool | None) -> list[Reading]:
    """The readings that ``labels`` leaves open, the likelier with a lower rank."""
    variants = [reading] if labels is False else _header_variants(reading, labels)
    for dim, part in enumerate(("row", "column")) if labels is not False else ():
        variants = [new for old in variants for new in _counter_variants(old, dim, part, labels)]
    return variants if labels is False else [_with_label_warning(variant) for variant in variants]


def _header_variants(reading: Reading, labels: bool | None) -> list[Reading]:
    """Wavelengths or years rise or fall throughout, and do so in equal steps or in a range of their own."""
    first, rest = reading.values[0].real, reading.values[1:].real
    numbers = rest[rest.isfinite()]
    if len(first) < 3 or not len(numbers) or not _is_monotone(first) or _counts(first) or _is_even(rest).all():
        return [reading]
    apart = bool(first.min() > numbers.abs().max() or 0 < first.max() < numbers.min())
    even, alone = bool(_is_even(first)), 2 * int(_is_monotone(rest).sum()) < len(rest)
    # Each sign needs enough columns to rule out chance.
    if len(first) < (3 if apart and even else 4 if apart or even else 8 if alone else math.inf):
        return [reading]
    cause = f"{reading.warning} the first row runs from {first[0]:g} to {first[-1]:g} like a scale".strip()
    note = f"{cause}, so it was taken as labels. If it is data, set the option labels to false."
    dropped = replace(reading, values=reading.values[1:], warning=reading.warning if labels else note)
    if labels:
        return [dropped]
    if apart and even and len(first) > 3:
        return [dropped, replace(reading, rank=reading.rank + 1)]
    note = f"{cause}, but was taken as data. If it is labels, set the option labels to true; if not, to false."
    return [replace(reading, warning=note), replace(dropped, rank=reading.rank + 1)]


def _is_monotone(rows: Tensor) -> Tensor:
    return (rows.diff() > 0).all(-1) | (rows.diff() < 0).all(-1)


def _is_even(rows: Tensor) -> Tensor:
    return rows.diff().isclose(rows.diff()[..., :1], rtol=0.01, atol=0).all(-1)


def _counts(values: Tensor) -> bool:
    starts = (0, 1) if len(values) > 1 else (0,)
    return any((values == torch.arange(start, start + len(values))).all() for start in starts)


def _with_label_warning(reading: Reading) -> Reading:
    """Such columns stay data, since a regression may well have time among its terms."""
    if len(reading.columns) < 2 or "taken as data" in reading.warning:
        return reading
    steps = reading.values[:, 0].real.diff()
    if names := [name for _, name in reading.columns if LABEL_NAME.fullmatch(name) or name.endswith(("ID", "Id"))]:
        cause, entry = f"the column {names[0]!r} is named like a label", ",".join(names)
    elif not reading.columns[0][1] and len(steps) >= 4 and steps[0] > 0 and steps.allclose(steps[0], rtol=0.01, atol=0):
        entry = str(reading.columns[0][0])
        cause = f"column {entry} rises in equal steps, as times do"
    else:
        return reading
    advice = f"To leave it out, set the option drop to {entry}; if it is data, set labels to false."
    return replace(reading, warning=f"{reading.warning} {cause}, but was taken as data. {advice}".strip())


def _counter_variants(reading: Reading, dim: int, part: str, labels: bool | None) -> list[Reading]:
    values = reading.values.movedim(dim, 0)
    first, rest = values[0], values[1:]
    length = len(first)
    if len(rest) == 0 or not _counts(first):
        return [reading]
    dropped = replace(reading, values=rest.movedim(0, dim).contiguous(), columns=reading.columns[dim:])
    if labels and length > 1:
        return [dropped]
    counts = f"{reading.warning} the first {part} only counts from {first[0].real:.0f}".strip()
    note = f"{counts}, so it was taken as labels. If it is data, set the option labels to false."
    dropped = replace(dropped, warning=note)
    fractions = bool((rest != rest.real.round()).any())
    if (length >= 3 and fractions) or (length >= 5 and rest.abs().max() < length - 1):
        return [dropped, replace(reading, rank=reading.rank + 1)]
    if length >= 5:  # too long for chance
        note = f"{counts}, but was taken as data. If it is labels, set the option labels to true."
        reading = replace(reading, warning=note)
    return [reading, replace(dropped, rank=reading.rank + 1)]
