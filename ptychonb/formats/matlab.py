"""MATLAB's files before version 7.3, whose arrays can only be read whole. Later ones are HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np

from ..scan.frames import kernel_dtype
from .contents import Contents
from .request import Request
from .stacks import FileFrames

SIGNATURE = b"MATLAB"
HEADER_BYTES = 128

_CLASSES = {"double": "float64", "single": "float32", "logical": "bool"}
_CLASSES |= {name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")}


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if not start.startswith(SIGNATURE):
        return None
    found = variables(path, request.dataset)
    name = request.choose(path, {key: shape for key, (shape, _) in found.items()})
    shape, dtype = found[name]
    frames = _MatlabFrames(path, name, shape, dtype, frames_last(shape, request.frame_axis))
    images = frames.load()  # now, so that a damaged file is found
    frames.held = None if request.is_image else images  # a folder has many
    return Contents("MATLAB", frames, scan_shape=frames.scan_axes, heeds=("dataset", "frame_axis"))


def frames_last(shape: tuple[int, ...], axis: str | None) -> bool:
    """Whether the image axes lead: as `axis` says, or else by custom, unless only the last two are equal."""
    return axis == "last" if axis else len(shape) < 3 or shape[0] == shape[1] or shape[-1] != shape[-2]


def variables(path: Path, wanted: str | None = None) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    """The shape and type of each array, and of the fields of any struct that `wanted` leads into."""
    with matlab_reader() as reader:
        listed = reader.whosmat(path)
    found = {name: (shape, np.dtype(_CLASSES[kind])) for name, shape, kind in listed if kind in _CLASSES}
    tops = {part.replace(".", "/").strip(" /").partition("/")[0] for part in (wanted or "").split(",")}
    for name in (name for name, _, kind in listed if kind == "struct" and name in tops):
        found |= {key: (array.shape, array.dtype) for key, array in load(path, name).items()}
    return found


def load(path: Path, *names: str) -> dict[str, np.ndarray]:
    """These variables, with a struct's fields as name/field."""
    with matlab_reader() as reader:
        stored = reader.loadmat(path, variable_names={name.partition("/")[0] for name in names})
    return dict(item for name, value in stored.items() for item in _flattened(name, value))


@contextmanager
def matlab_reader() -> Iterator[ModuleType]:
    """`scipy.io`, which is slow to import, and meets a damaged file with errors that look like bugs."""
    import scipy.io

    try:
        yield scipy.io
    except (scipy.io.matlab.MatReadError, TypeError, UnboundLocalError) as error:
        raise OSError(error) from error


def _flattened(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}/{field}", value[field].item())
    elif value.dtype.kind in "buifc":
        yield name, value


class _MatlabFrames(FileFrames):
    """MATLAB stores whole numbers in the narrowest type that holds them: only the class tells the range."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, last: bool) -> None:
        scan_axes, image = (shape[2:], shape[:2]) if last else (shape[:-2], shape[-2:])
        super().__init__(path, (*scan_axes[::-1], *image), dtype)  # the first scan index is the fast one
        self._name, self._is_last = name, last
        self.held: np.ndarray | None = None

    def load(self) -> np.ndarray:
        array = load(self.path, self._name)[self._name].T
        kernel_dtype(array.dtype)  # refuses complex numbers, which the class does not show
        images = array.swapaxes(-1, -2) if self._is_last else np.moveaxis(array, (1, 0), (-2, -1))
        return images.reshape(self.shape)

    def _read(self, start: int, out: np.ndarray) -> None:
        out[...] = (self.load() if self.held is None else self.held)[start : start + len(out)]
