"""File formats. Each module turns one of them into a `Scan`."""

from pathlib import Path

import h5py

from ..errors import InputError
from ..files import PathLike
from ..scan import Scan
from ..units import quantity
from .cxi import read_cxi


def load(
    path: PathLike,
    *,
    wavelength: float | str | None = None,
    distance: float | str | None = None,
    detector_pixel: float | str | None = None,
    near_field: bool | None = None,
    focus_distance: float | str | None = None,
) -> Scan:
    """Open a CXI file. Frames stay on disk until a reconstruction needs them.

    The keywords supply or override the file's geometry: metres, or text with a unit such as "75um".
    """
    given = {
        "wavelength": wavelength,
        "distance": distance,
        "detector_pixel": detector_pixel,
        "focus_distance": focus_distance,
    }
    lengths_m = {
        f"{name}_m": quantity(value, "length", name) for name, value in given.items() if value is not None
    }
    if not Path(path).is_file():
        raise InputError(f"{path}: {'not a file' if Path(path).exists() else 'no such file'}")
    try:
        if not h5py.is_hdf5(path):
            raise InputError("not a CXI file: it is not HDF5")
        return read_cxi(Path(path).resolve(), near_field, **lengths_m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read, and may be truncated ({error})") from error
