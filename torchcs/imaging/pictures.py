"""Picture files."""

import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageFile, ImageOps
from torch import Tensor

from torchcs.base.checks import check_choice
from torchcs.base.memory import check_memory
from torchcs.files import atomic_path, check_writable
from torchcs.imaging.tiff import SIGNATURES, read_tiff, write_tiff

# The formats that are read. Pillow would hand some others, such as PostScript, to a program that runs them.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF")
WRITTEN = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP"}
WRITTEN |= {".webp": "WEBP", ".pgm": "PPM", ".ppm": "PPM"}
SAVE_OPTIONS: dict[str, dict[str, Any]] = {"JPEG": {"quality": 95}, "WEBP": {"lossless": True, "exact": True}}


class Picture(NamedTuple):
    """The contents of a picture file."""

    pixels: Tensor
    """``(height, width)`` or ``(3, height, width)``, from 0 to 1. With ``bits`` of 32 they are the file's values."""
    alpha: Tensor | None
    """``(height, width)``, the opacity from 0 to 1, if the file has any."""
    bits: int
    """8, 16, or 32 for values without a white: floating point, signed, or of more than 16 bits."""
    profile: bytes | None = None
    """The ICC profile that says which colours the values stand for, if the file has one."""


def read_image(path: str | os.PathLike[str]) -> Picture:
    """Read a grey or colour picture, turned upright if a camera has marked it so."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with path.open("rb") as stream:
            if stream.read(4) in SIGNATURES and (fields := read_tiff(path)):
                alpha = None if fields[1] is None else torch.from_numpy(fields[1].copy())
                return Picture(torch.from_numpy(fields[0].copy()), alpha, *fields[2:])
        # Given a name, Pillow maps an uncompressed TIFF into memory, and scrambles one that is marked as turned.
        with path.open("rb") as stream, Image.open(stream, formats=FORMATS) as file:
            check_memory(32 * file.width * file.height, f"The picture {path}", "Cut it into parts.")
            if getattr(file, "n_frames", 1) > 1 and file.format != "MPO":
                warnings.warn(f"{path} holds several pictures, and only the first is read.", stacklevel=2)
            if _loses_bits(file):
                warnings.warn(f"{path} has several channels of 16 bits, which are read with 8.", stacklevel=2)
            ImageOps.exif_transpose(file, in_place=True)
            return _decode_deep(file) if file.mode[0] in "FI" else _decode(file)
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path} is not a picture in one of the formats {', '.join(FORMATS)}.") from None
    except MemoryError:
        raise
    except Exception as error:  # a damaged file makes the decoders raise errors of every type
        raise ValueError(f"Cannot read the picture {path}: {error}") from error


def _loses_bits(file: ImageFile.ImageFile) -> bool:
    """Pillow has no mode for several channels of 16 bits. Only its plan for decoding the file shows them."""
    deep = any(
        re.search(";16[BLN]", str(tile.args)) or (tile.codec_name.startswith("ppm") and _top_value(tile.args) > 255)
        for tile in file.tile
    )
    return deep and file.mode[0] not in "FI"


def _top_value(arguments: Any) -> int:
    return arguments[-1] if isinstance(arguments, tuple) else 1


def _decode(image: Image.Image) -> Picture:
    layers = torch.from_numpy(np.array(image.convert("RGBA"))).movedim(-1, 0) / 255
    grey = image.mode in ("1", "L", "LA") or (image.mode in ("P", "PA") and bool((layers[:3] == layers[0]).all()))
    # A profile names its colour space, and is of no use once the values have left that.
    profile = image.info.get("icc_profile") or b""
    profile = profile if profile[16:20] == (b"GRAY" if grey else b"RGB ") else None
    alpha = layers[3] if image.has_transparency_data else None
    return Picture((layers[0] if grey else layers[:3]).contiguous(), alpha, 8, profile)


def _decode_deep(image: Image.Image) -> Picture:
    """A grey picture of 16 or 32 bits, which Pillow's conversions would clip to 255."""
    values = torch.from_numpy(np.array(image).astype(np.float32))
    if not values.isfinite().all():
        raise ValueError("it has NaN or infinity.")
    if image.mode == "F":
        return Picture(values, None, 32)
    if "transparency" in image.info:
        warnings.warn("The transparency of a picture of 16 bits is not read.", stacklevel=3)
    return Picture(values / 65535, None, 16, image.info.get("icc_profile"))


def check_image_path(
    path: str | os.PathLike[str], *, transparent: bool = False, bits: int = 8, colour: bool = False
) -> str:
    """The format of ``path``, if such a picture can be written there without losing its depth or transparency."""
    suffix = check_writable(path).suffix.lower()
    if suffix not in WRITTEN:
        raise ValueError(f"Cannot tell in which format to write {path}. End the name in one of {', '.join(WRITTEN)}.")
    if transparent and WRITTEN[suffix] not in ("PNG", "TIFF", "WEBP"):
        raise ValueError(f"{path} cannot hold transparency. Write .png, .tif or .webp.")
    if bits == 16 and not (colour or transparent) and WRITTEN[suffix] not in ("PNG", "TIFF", "PPM"):
        raise ValueError(f"{path} cannot hold 16 bits. Write .png, .tif or .pgm.")
    if bits == 32 and WRITTEN[suffix] != "TIFF":
        raise ValueError(f"{path} cannot hold floating-point values. Write .tif.")
    return WRITTEN[suffix]


def write_image(
    path: str | os.PathLike[str], pixels: Any, alpha: Any = None, bits: int = 8, profile: bytes | None = None
) -> None:
    """Write a picture in the format of the suffix. The arguments are those of a `Picture`.

    With 8 or 16 bits, the values are clipped to the range from 0 to 1 and rounded.
    """
    check_choice("bits", bits, (8, 16, 32))
    layers = torch.atleast_2d(torch.as_tensor(pixels))
    layers = layers[None] if layers.ndim == 2 else layers
    if layers.ndim != 3 or len(layers) not in (1, 3):
        raise ValueError(f"pixels must have the shape (height, width) or (3, height, width), but got {layers.shape}.")
    kind = check_image_path(path, transparent=alpha is not None, bits=bits, colour=len(layers) == 3)
    if alpha is not None:
        layers = torch.cat([layers, torch.as_tensor(alpha)[None].to(layers)])
    if bits == 16 and len(layers) > 1 and kind != "TIFF":
        warnings.warn(f"{path} is written with 8 bits. Write .tif to keep 16 in several channels.", stacklevel=2)
        bits = 8
    values = layers.movedim(0, -1).float().numpy(force=True)
    if np.isnan(values).any():
        raise ValueError("pixels has NaN.")
    if bits < 32:
        values = (values.clip(0, 1) * (2**bits - 1)).round().astype(f"uint{bits}")
    with atomic_path(path) as temporary:
        if kind == "TIFF":
            write_tiff(temporary, values, profile)
        else:
            image = Image.fromarray(values[..., 0] if len(layers) == 1 else values)
            image.save(temporary, kind, icc_profile=profile, **SAVE_OPTIONS.get(kind, {}))
