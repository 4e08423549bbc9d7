"""Text, lines and images on a white picture, placed in pixels from its top left corner."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..files import PathLike, replacing

Box = tuple[int, int, int, int]
"""Left, top, width and height."""

INK = "#30343b"

_FINE = 3  # Pillow does not smooth lines, so curves are drawn this much larger and reduced


class Canvas:
    def __init__(self, size_px: tuple[int, int]) -> None:
        self._picture = Image.new("RGB", size_px, "white")
        self._draw = ImageDraw.Draw(self._picture, "RGBA")

    def text(self, x: float, y: float, text: str, size: int = 14, anchor: str = "lm") -> None:
        """`anchor` is the point of the text at x, y: its left, middle or right, at middle height."""
        self._draw.text((x, y), text, INK, _font(size), anchor)

    def tag(self, x: float, y: float, text: str) -> None:
        """Text that shows on any ground."""
        left, top, right, bottom = self._draw.textbbox((x + 3, y), text, _font(14), "lm")
        self._draw.rectangle((left - 3, top - 3, right + 2, bottom + 2), "#000000a6")
        self._draw.text((x + 3, y), text, "white", _font(14), "lm")

    def fill(self, box: Box, colour: str) -> None:
        left, top, width, height = box
        self._draw.rectangle((left, top, left + width - 1, top + height - 1), colour)

    def image(self, box: Box, values: np.ndarray) -> None:
        """Greys or RGB from 0 to 1. Pixels that come out large stay sharp."""
        left, top, width, height = box
        source = Image.fromarray((np.nan_to_num(values).clip(0, 1) * 255 + 0.5).astype(np.uint8))
        is_coarse = width >= 3 * source.width and height >= 3 * source.height
        resampling = Image.Resampling.NEAREST if is_coarse else Image.Resampling.HAMMING
        self._picture.paste(source.resize((width, height), resampling), (left, top))

    def curve(self, points: np.ndarray, colour: str) -> None:
        """A line through (N, 2) x and y, that ends in a dot."""
        corner = np.floor(points.min(axis=0)).astype(int) - 4
        fine = (points - corner + 0.5) * _FINE
        width, height = (int(n) + 4 * _FINE for n in fine.max(axis=0))
        draw = ImageDraw.Draw(stencil := Image.new("L", (width, height)))
        draw.line(fine.ravel().tolist(), 255, 2 * _FINE, "curve")
        draw.ellipse([*(fine[-1] - 3.5 * _FINE), *(fine[-1] + 3.5 * _FINE)], 255)
        self._picture.paste(colour, tuple(corner.tolist()), stencil.reduce(_FINE))

    def save(self, path: PathLike) -> None:
        with replacing(path) as scratch:
            self._picture.save(scratch, "png", compress_level=1)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's, found without importing it. Pillow's own lacks signs such as µ."""
    matplotlib = find_spec("matplotlib")
    folder = Path(matplotlib.origin).parent if matplotlib and matplotlib.origin else Path()
    try:  # where a distribution has moved the file, Pillow looks for its name among the system's fonts
        path = folder / "mpl-data/fonts/ttf/DejaVuSans.ttf"
        return ImageFont.truetype(str(path), size, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size)
