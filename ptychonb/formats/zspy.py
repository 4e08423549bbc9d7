"""HyperSpy's .zspy: a Zarr folder, or the same in a zip file."""

import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..scan.frames import BLOCK_BYTES
from .boxes import BoxFrames, Index
from .contents import Contents
from .extra import library
from .hyperspy import signal_contents
from .numpy_files import ZIP
from .request import Request


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    root: Path | zipfile.Path = path
    if start.startswith(ZIP):
        with zipfile.ZipFile(path) as archive:  # which may hold the folder, or its contents
            marks = [name for name in archive.namelist() if name.endswith("Experiments/.zgroup")]
            root = zipfile.Path(archive, min(marks, key=len, default="").removesuffix("Experiments/.zgroup"))
            return _read(path, root, request) if marks else None
    return _read(path, root, request) if (path / "Experiments" / ".zgroup").is_file() else None


def _read(path: Path, root: Path | zipfile.Path, request: Request) -> Contents:
    arrays = {signal.name: signal / "data" / ".zarray" for signal in (root / "Experiments").iterdir()}
    stated = {name: json.loads(file.read_bytes()) for name, file in arrays.items() if file.is_file()}
    name = request.choose(path, {name: tuple(array["shape"]) for name, array in stated.items()})
    codecs = [stated[name].get("compressor"), *(stated[name].get("filters") or ())]
    if "O" in str(stated[name]["dtype"]) or any(codec and codec.get("id") == "pickle" for codec in codecs):
        raise InputError("it holds Python objects, not frames")  # unpickling would run the file's code
    _check_chunks(root / "Experiments" / name / "data", stated[name])
    group = f"{getattr(root, 'at', '')}Experiments/{name}"
    with _signal(path, group) as signal:
        data = signal["data"]

        def open_frames(last: bool) -> Contents:
            frames = _ZarrFrames(path, group, data, last)
            return Contents("HyperSpy", frames, scan_shape=frames.scan_axes, heeds=("dataset",))

        return signal_contents(signal, open_frames)


def _check_chunks(folder: Path | zipfile.Path, array: dict[str, Any]) -> None:
    """Zarr would fill in for a missing one without a word."""
    grid = [-(-size // max(chunk, 1)) for size, chunk in zip(array["shape"], array["chunks"], strict=True)]
    for number in range(math.prod(grid)):
        name = (array.get("dimension_separator") or ".").join(map(str, np.unravel_index(number, grid)))
        if not (folder / name).exists():
            raise InputError(f"it is truncated: the chunk {name} is missing")


@contextmanager
def _signal(path: Path, group: str) -> Iterator[Any]:
    zarr = library("zarr", "HyperSpy's zspy")
    if path.is_dir():
        yield zarr.open_group(str(path / group), mode="r")
        return
    with closing(zarr.storage.ZipStore(str(path), mode="r")) as store:
        yield zarr.open_group(store, mode="r", path=group)


class _ZarrFrames(BoxFrames):
    costly = True

    def __init__(self, path: Path, group: str, array: Any, last: bool) -> None:
        super().__init__(path, array, last)
        self._group = group

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with _signal(self.path, self._group) as signal:
            yield signal["data"]

    def _read_box(self, array: Any, index: Index, box: np.ndarray) -> None:
        """Zarr decodes many chunks at once, and HyperSpy makes them as large as 100 MB."""
        if len(index) < 2 or self.last:
            return super()._read_box(array, index, box)
        rows, cols = index
        step = array.chunks[1] * max(1, BLOCK_BYTES // (math.prod(array.chunks) * box.itemsize))
        for edge in range(cols.start - cols.start % step, cols.stop, step):
            first, stop = max(edge, cols.start), min(edge + step, cols.stop)
            box[:, first - cols.start : stop - cols.start] = array[rows, first:stop]
