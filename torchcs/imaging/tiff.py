"""TIFF files, in which instruments store numbers of any type, depth, byte order and layout."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchcs.base.memory import check_memory

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CFA)
# For each orientation: whether to transpose, and then the steps along the rows and the columns.
_UPRIGHT = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}


def read_tiff(path: Path) -> tuple[np.ndarray, np.ndarray | None, int, bytes | None] | None:
    """The fields of a `Picture`, or None for an ordinary picture whose colours Pillow has to convert."""
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise ValueError("it is damaged or empty.")
        page = file.pages.first
        depth = page.bitspersample
        if page.photometric not in (*_GREY, PHOTOMETRIC.RGB) or not isinstance(depth, int):
            if np.max(depth) <= 8:
                return None
            if page.photometric != PHOTOMETRIC.PALETTE:
                raise ValueError(f"its colours of {depth} bits are neither grey nor RGB. Convert it to one of them.")
        if page.dtype is None or page.dtype.kind == "c":
            raise ValueError("its samples are complex, or of an unknown type.")
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > file.filehandle.size:
            raise ValueError("it is truncated.")
        check_memory(16 * page.size, f"The picture {path}", "Cut it into parts.")
        pages = sum(not getattr(other, "is_reduced", False) for other in file.pages)
        if pages > 1 or page.imagedepth > 1 or file.series[0].size > page.size:
            warnings.warn(f"{path} holds several pictures, and only the first is read.", stacklevel=3)
        # The stored shape is (separate samples, depth, height, width, interleaved samples), and one count is 1.
        samples = np.concatenate(np.moveaxis(page.asarray(squeeze=False)[:, 0], -1, 1))
        turn, down, right = _UPRIGHT.get(page.tags.valueof("Orientation"), (0, 1, 1))
        return _picture(path, page, (samples.swapaxes(1, 2) if turn else samples)[:, ::down, ::right])


def _picture(path: Path, page: Any, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, int, bytes | None]:
    depth, colours = page.bitspersample, 1 if page.photometric in _GREY else 3
    if page.photometric == PHOTOMETRIC.PALETTE:
        samples, depth = page.colormap[:, samples[0]], 16
    # Only unsigned integers of up to 16 bits have a white. The others are measurements, and keep their values.
    bits = 32 if samples.dtype.kind in "if" or depth > 16 else 8 if depth <= 8 else 16
    precision: Any = np.float64 if depth > 32 else np.float32
    values = samples.astype(precision) / (1 if bits == 32 else 2**depth - 1)
    pixels, alpha = values[:colours], None
    extra = page.extrasamples or [EXTRASAMPLE.UNASSALPHA] * (colours == 3 and len(values) == 4)
    for index, meaning in enumerate(extra, colours):
        if alpha is None and meaning != EXTRASAMPLE.UNSPECIFIED:
            alpha = values[index] / (np.iinfo(samples.dtype).max if bits == 32 and samples.dtype.kind != "f" else 1)
            if meaning == EXTRASAMPLE.ASSOCALPHA:
                pixels = pixels / np.where(alpha > 0, alpha, 1)
    if len(values) > colours + (alpha is not None):
        warnings.warn(f"{path} has {len(values)} channels, of which {colours} can be read.", stacklevel=4)
    if not np.isfinite(pixels).all():
        raise ValueError("it has NaN or infinity.")
    if page.photometric == PHOTOMETRIC.MINISWHITE and bits < 32 and "PhotometricInterpretation" in page.tags:
        pixels = 1 - pixels
    return pixels[0] if colours == 1 else pixels, alpha, bits, page.tags.valueof("InterColorProfile")


def write_tiff(path: Path, values: np.ndarray, profile: bytes | None) -> None:
    """Write ``(height, width, channels)``. The last of two or four channels is the opacity."""
    channels = values.shape[-1]
    tifffile.imwrite(
        path,
        values[..., 0] if channels == 1 else values,
        photometric="rgb" if channels > 2 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=None if channels % 2 else ["unassalpha"],
        iccprofile=profile,
        metadata=None,
    )
