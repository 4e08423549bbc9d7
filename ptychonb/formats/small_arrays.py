"""One way to look at the small arrays of an HDF5, MATLAB or .npz file: as an HDF5 file."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from . import matlab, numpy_files

_MOST_COORDINATES = 3


@contextmanager
def small_arrays(path: Path, start: bytes, wanted: str | None = None) -> Iterator[h5py.File]:
    """The file itself, or a copy in memory without its stacks. `wanted` may lead into a MATLAB struct."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            yield file
        return
    with h5py.File(io.BytesIO(), "w") as copy:
        if start.startswith(matlab.SIGNATURE):
            names = [name for name, (shape, _) in matlab.variables(path, wanted).items() if _is_small(shape)]
            arrays = matlab.load(path, *names) if names else {}
            for name in names:
                copy[name] = arrays[name].T  # as version 7.3 has it
                copy[name].attrs["MATLAB_class"] = arrays[name].dtype.name
        else:
            with np.load(path) as archive:
                names = [name for name, shape in numpy_files.npz_shapes(path).items() if _is_small(shape)]
                copy.update({name: archive[name] for name in names})
        yield copy


def _is_small(shape: tuple[int, ...]) -> bool:
    return len(shape) < 3 or (len(shape) == 3 and min(shape) <= _MOST_COORDINATES)
