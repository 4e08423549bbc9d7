"""The frames of synchrotron detectors: ESRF's EDF, and CBF as Pilatus writes it. FabIO reads both."""

import base64
import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..units import NUMBER
from .contents import Contents
from .extra import library
from .request import Request
from .stacks import FileFrames

_CBF_DATA_MARK = b"\x0c\x1a\x04\xd5"


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if start.startswith(b"###CBF"):
        kind = "CBF"
        _check_whole_cbf(path)
    elif start.lstrip().startswith(b"{") and (path.suffix.lower() == ".edf" or b"Dim_1" in start):
        kind = "EDF"
    else:
        return None
    with _opened(path, kind) as file:
        if file.incomplete_file or not file.nframes:  # FabIO would fill in zeros
            raise InputError("the file is truncated")
        shape = (file.nframes, *file.shape) if len(file.shape) == 2 else ()
        contents = Contents(kind, _FabioFrames(path, shape, np.dtype(file.dtype), kind))
        (_add_cbf_header if kind == "CBF" else _add_edf_header)(contents, file.header)
    return contents


def _check_whole_cbf(path: Path) -> None:
    """FabIO would look for ever for data that never begin."""
    header, mark, data = path.read_bytes().partition(_CBF_DATA_MARK)
    size = re.search(rb"X-Binary-Size:\s*(\d+)", header)
    if not mark or not size or len(data) < int(size[1]):
        raise InputError("the file is truncated")
    digest = hashlib.md5(data[: int(size[1])], usedforsecurity=False).digest()
    if b"Content-MD5" in header and base64.b64encode(digest) not in header:  # FabIO would only log it
        raise InputError("the file is damaged: its checksum is wrong")
    if b"x-CBF_BYTE_OFFSET" not in header:
        raise InputError("of CBF's compressions, only x-CBF_BYTE_OFFSET can be read")


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[Any]:
    module = library(f"fabio.{kind.lower()}image", kind)
    try:
        with getattr(module, f"{kind.title()}Image")() as file:
            yield file.read(str(path))
    except AssertionError as error:
        raise OSError("its header does not describe its data") from error


class _FabioFrames(FileFrames):
    costly = True

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, kind: str) -> None:
        super().__init__(path, shape, dtype)
        self._kind = kind

    def _read(self, start: int, out: np.ndarray) -> None:
        with _opened(self.path, self._kind) as file:
            for k, frame in enumerate(out, start):
                data = file.get_frame(k).data if len(self) > 1 else file.data
                if data.shape != frame.shape or data.dtype.name != frame.dtype.name:
                    raise InputError("every frame must be of the same size and type")
                frame[...] = data


def _add_cbf_header(contents: Contents, header: dict[str, Any]) -> None:
    def values(key: str) -> list[float]:
        line = re.search(rf"# {key}:? (.*)", str(header.get("_array_data.header_contents", "")))
        return [value for value in map(float, re.findall(NUMBER, line[1] if line else "")) if value > 0]

    contents.wavelength_m = next((1e-10 * value for value in values("Wavelength")), None)
    contents.distance_m = next(iter(values("Detector_distance")), None)
    if len(pixel_m := values("Pixel_size")) == 2:
        contents.detector_pixel_m = np.array(pixel_m[::-1])


def _add_edf_header(contents: Contents, header: dict[str, Any]) -> None:
    """The keys of the ESRF's convention for small-angle scattering, which are in metres."""
    stated = {key.lower(): re.fullmatch(rf"\s*({NUMBER})\s*m?\s*", str(text)) for key, text in header.items()}
    values = {key: float(match[1]) for key, match in stated.items() if match}
    contents.wavelength_m = values.get("wavelength") or None
    contents.distance_m = values.get("sampledistance") or None
    if values.get("psize_1") and values.get("psize_2"):
        contents.detector_pixel_m = np.array([values["psize_2"], values["psize_1"]])
    if values.get("dummy", 0) > 0:  # negative readings are left out anyway
        contents.caution(
            f"readings of {values['dummy']:g} mark bad pixels: give --mask", "mask", "saturation"
        )
