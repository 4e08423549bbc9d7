"""PNG and BMP frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .contents import Contents
from .request import Request
from .stacks import FileFrames, check_size

_PNG = b"\x89PNG"
_GREY_TYPES = {"1": "bool", "L": "u1", "I;16": "u2", "I": "i4"}


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    is_png = start.startswith(_PNG)
    if not is_png and not (start.startswith(b"BM") and path.suffix.lower() == ".bmp"):
        return None
    if is_png and start[24:25] == b"\x10" and start[25:26] != b"\0":  # Pillow would keep only the high byte
        raise InputError("a 16-bit PNG must be grey, with no alpha channel")
    with _opened(path) as picture:
        shape, mode = picture.size[::-1], picture.mode
        picture.verify()
    if not is_png:
        check_size(path, int.from_bytes(start[2:6], "little"), shape)
    return Contents("PNG" if is_png else "BMP", _Picture(path, shape, np.dtype(_GREY_TYPES.get(mode, "u1"))))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image  # slow to import

    try:
        with Image.open(path, formats=("PNG", "BMP")) as picture:
            yield picture
    except (SyntaxError, Image.DecompressionBombError) as error:  # the first is Pillow's for a bad checksum
        raise OSError(error) from error


class _Picture(FileFrames):
    costly = True

    def _read(self, start: int, out: np.ndarray) -> None:
        with _opened(self.path) as picture:
            pixels = np.asarray(picture if picture.mode in _GREY_TYPES else picture.convert("RGB"))
        if pixels.ndim == 3 and np.ptp(pixels, axis=2).any():
            raise InputError("the picture is in colour: save the channel that was lit as grey")
        out[0] = pixels if pixels.ndim == 2 else pixels[..., 0]
