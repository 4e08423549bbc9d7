"""Probes from arrays and from other programs' results."""

from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..files import PathLike
from .hdf5 import find


def load_probe(path: PathLike) -> np.ndarray:
    """(modes, H, W) from a .npy file or a result."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                if (dataset := find(file, "probe")) is None:
                    raise InputError("there is no probe in it")
                probe = dataset[()]
        else:
            probe = np.load(path)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: {error}") from error
    return probe.reshape(-1, *probe.shape[-2:]).astype(complex)
