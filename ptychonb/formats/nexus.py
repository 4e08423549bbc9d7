"""What NeXus files share, whatever their layout."""

import re

import h5py
import numpy as np

from .contents import Contents
from .hdf5 import add_mask, find, require, text

_DEFECT_FLAGS = 0xFFFF  # higher bits only describe a pixel


def add_pixel_masks(contents: Contents, file: h5py.File, detector: str) -> None:
    for name in file.get(detector, ()):
        if re.fullmatch(r"pixel_mask(_\d+)?", name):
            mask = require(file[detector], name)
            add_mask(contents, [mask], lambda flags: flags.astype(np.int64) & _DEFECT_FLAGS != 0)


def is_electron_source(file: h5py.File, *sources: str) -> bool:
    probe = find(file, *(f"{source}/probe" for source in sources))  # in CXI it may be the beam's wave
    return probe is not None and probe.size == 1 and text(probe).lower().startswith("electron")
