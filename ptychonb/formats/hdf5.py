"""Frames that stream from an HDF5 dataset."""

import importlib
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..frames import FrameSource, kernel_dtype
from ..scan import check_stack_shape


class HDF5Frames(FrameSource):
    def __init__(self, dataset: h5py.Dataset) -> None:
        check_stack_shape(dataset.shape)
        _check_virtual_sources(dataset)
        self._path, self._name = Path(dataset.file.filename).resolve(), dataset.name
        self.shape, self.dtype = dataset.shape, kernel_dtype(dataset.dtype)
        self.chunk_frames = dataset.chunks[0] if dataset.chunks else 1
        properties = dataset.id.get_create_plist()
        filters = [properties.get_filter(k)[0] for k in range(properties.get_nfilters())]
        self.costly = bool(filters) or dataset.is_virtual
        if dataset.is_virtual or not all(map(h5py.h5z.filter_avail, filters)):
            importlib.import_module("hdf5plugin")  # importing registers detectors' compression filters

    def read_into(self, start: int, out: np.ndarray) -> None:
        try:
            with h5py.File(self._path) as file:
                file[self._name].read_direct(out, np.s_[start : start + len(out)])
        except (OSError, KeyError) as error:
            raise InputError(f"{self._path}: cannot read frames from {start} on ({error})") from error


def find(file: h5py.File, *names: str) -> h5py.Dataset | None:
    """The first of these datasets that exists. A link that leads nowhere is an error, not an absence."""
    for name in names:
        if isinstance(item := file.get(name), h5py.Dataset):
            return item
        if item is None and isinstance(link := file.get(name, getlink=True), h5py.ExternalLink):
            raise InputError(f"{name} links to {link.path} in {link.filename}, which is missing")
    return None


def _check_virtual_sources(dataset: h5py.Dataset) -> None:
    """HDF5 fills in for a missing source without a word."""
    path = Path(dataset.file.filename)
    sources = {(s.file_name, s.dset_name) for s in dataset.virtual_sources()} if dataset.is_virtual else set()
    for file_name, name in sorted(sources):
        places = [path] if file_name == "." else [path.parent / file_name, path.parent / Path(file_name).name]
        if (source := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"the frames' source file {file_name} is missing")
        with h5py.File(source) as file:
            if find(file, name) is None:
                raise InputError(f"the frames' source {name} is missing from {file_name}")
