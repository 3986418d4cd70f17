"""Pictures as arrays of grey levels."""

import os
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxcs.io.errors import InputError, blaming
from jaxcs.io.formats.entry import decoding
from jaxcs.io.options import Options, current_options
from jaxcs.io.source import open_input

# Pillow knows more formats, but opens some of them by running another program.
_FORMATS = {
    ".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF", ".bmp": "BMP",
    ".gif": "GIF", ".webp": "WEBP", ".pgm": "PPM", ".ppm": "PPM", ".pbm": "PPM",
}  # fmt: skip
IMAGE_SUFFIXES = tuple(_FORMATS)
_SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"GIF8")
# The weights of ITU-R BT.601, which MATLAB's rgb2gray also uses.
_LUMA = np.array([0.299, 0.587, 0.114])


def read_image(path: str | Path) -> np.ndarray:
    """A picture's grey levels from 0 to 1, of shape (height, width), upright as a viewer shows it.

    Colour becomes luminance, and what is transparent becomes white. A TIFF of floats or of 32-bit
    integers keeps its values.
    """
    options = current_options()
    with blaming(path), open_input(Path(os.path.expanduser(path)), options) as file:
        return decode_image(file, options)


def is_image(path: Path, start: bytes) -> bool:
    """By its first bytes or its name."""
    return start.startswith(_SIGNATURES) or path.suffix.lower() in _FORMATS


def decode_image(file: BinaryIO, options: Options) -> np.ndarray:
    """As `read_image`, from an open file."""
    from PIL import Image, ImageOps, UnidentifiedImageError

    with decoding("image"):
        try:
            image = Image.open(file, formats=sorted(set(_FORMATS.values())))
        except UnidentifiedImageError:
            raise InputError(
                "it is damaged, or not a PNG, JPEG, TIFF, BMP, GIF, WebP or PGM"
            ) from None
        except Image.DecompressionBombError as error:
            raise InputError(f"the picture is past Pillow's size limit: {error}") from None
        options.check_size((image.height, image.width), what="picture")
        is_16_bit = image.mode.startswith("I;16") or (image.mode, image.format) == ("I", "PPM")
        image = ImageOps.exif_transpose(image)
        if is_16_bit or image.mode in ("I", "F"):
            grey = np.asarray(image, np.float64) / (2**16 - 1 if is_16_bit else 1)
        elif image.mode in ("1", "L") and not image.has_transparency_data:
            grey = np.asarray(image.convert("L")) / 255
        else:
            pixels = np.asarray(image.convert("RGBA"))
            opacity = pixels[..., 3] / 255
            grey = np.minimum(pixels[..., :3] @ _LUMA / 255 * opacity + (1 - opacity), 1)
    if not np.isfinite(grey).all():
        raise InputError("the picture holds NaN or infinity")
    return grey


def encode_png(file: BinaryIO, values: np.ndarray) -> None:
    """Write 8-bit grey, from black at the least value to white at the greatest."""
    from PIL import Image

    values = np.abs(values) if np.iscomplexobj(values) else values.astype(np.float64)
    levels = (values - values.min()) / (np.ptp(values) or 1)
    Image.fromarray(np.round(255 * levels).astype(np.uint8)).save(file, "PNG")
