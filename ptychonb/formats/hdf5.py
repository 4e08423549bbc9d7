"""Frames, numbers and masks from HDF5 files, whatever their layout."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..scan.frames import FrameSource, JoinedFrames, as_float
from ..units import Kind, unit_size
from .boxes import BoxFrames, Index
from .contents import Contents
from .stacks import RawFrames, mean_image

_SAME_VALUE = 1e-3  # the relative range of a number that is repeated for every frame


class HDF5Frames(BoxFrames):
    def __init__(self, dataset: h5py.Dataset, last: bool = False, is_reversed: bool = False) -> None:
        super().__init__(Path(dataset.file.filename), dataset, last, is_reversed)
        self.name, self.files = dataset.name, [path.resolve() for path in source_files(dataset)]
        is_filtered = dataset.id.get_create_plist().get_nfilters() > 0
        self.costly = last or is_reversed or dataset.is_virtual or is_filtered
        self._stamp = _stamp(self.path)
        offset = None if self.costly else _plain_offset(dataset)
        self._bytes = offset and RawFrames(self.path, dataset.shape, dataset.dtype, offset=offset)

    def _read(self, start: int, out: np.ndarray) -> None:
        """HDF5 takes a millisecond to open a file, and lets only one thread read.

        Plain bytes need neither.
        """
        if self._bytes and _stamp(self.path) == self._stamp:
            return self._bytes._read(start, out)
        super()._read(start, out)

    @contextmanager
    def _open(self) -> Iterator[h5py.Dataset]:
        if lost := [path for path in self.files if not path.exists()]:
            raise InputError(f"{lost[0].name} has gone since the scan was opened")
        with h5py.File(self.path) as file:
            yield file[self.name]

    def _read_box(self, array: h5py.Dataset, index: Index, box: np.ndarray) -> None:
        if self.last or self.is_reversed:
            return super()._read_box(array, index, box)
        array.read_direct(box, index)


def _plain_offset(dataset: h5py.Dataset) -> int | None:
    """Where its bytes begin, if they lie in its file just as they would in an array."""
    offset, file = dataset.id.get_offset(), dataset.file
    is_native = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    is_written = file.mode == "r" and not file.swmr_mode and dataset.id.get_storage_size() == dataset.nbytes
    return offset if is_native and is_written else None


def _stamp(path: Path) -> tuple[int, int, int] | None:
    """The file's inode, size and time, which change if it does."""
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


class _OpenFrames(HDF5Frames):
    """For use while the file is open. Opening it again would lock it, and could make its writer fail."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        super().__init__(dataset)
        self._dataset, self._bytes = dataset, None

    @contextmanager
    def _open(self) -> Iterator[h5py.Dataset]:
        yield self._dataset


def stack_contents(
    name: str, dataset: h5py.Dataset, last: bool = False, is_reversed: bool = False
) -> Contents:
    """The frames of one dataset, with their raster and their files, as the format `name`."""
    frames = HDF5Frames(dataset, last, is_reversed)
    return Contents(name, frames, scan_shape=frames.scan_axes, files=list(frames.files))


def joined_contents(name: str, datasets: Sequence[h5py.Dataset]) -> Contents:
    """As `stack_contents`, for frames that are split among several datasets."""
    parts = [HDF5Frames(dataset) for dataset in datasets]
    return Contents(name, JoinedFrames(parts), files=[path for part in parts for path in part.files])


def find(group: h5py.Group, *names: str) -> h5py.Dataset | None:
    """The first of these datasets that exists. A link that leads nowhere is an error, not an absence."""
    for name in names:
        if isinstance(item := _follow(group, name), h5py.Dataset) and text(item.attrs.get("type")) != "None":
            properties = item.id.get_create_plist()
            filters = [properties.get_filter(k)[0] for k in range(properties.get_nfilters())]
            if item.is_virtual or not all(map(h5py.h5z.filter_avail, filters)):
                importlib.import_module("hdf5plugin")  # importing registers detectors' compression filters
            source_files(item)
            return item
    return None


def require(group: h5py.Group, *names: str) -> h5py.Dataset:
    if (dataset := find(group, *names)) is None:
        raise InputError(f"there is no dataset {' or '.join(names)} in {group.name}")
    return dataset


def _follow(group: h5py.Group, name: str) -> h5py.HLObject | None:
    item = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        if not isinstance(item, h5py.Group) or (link := item.get(part, getlink=True)) is None:
            return None
        parent, item = item, item.get(part)
        if item is None and isinstance(link, h5py.ExternalLink):
            raise InputError(
                f"{name} links to {link.path} in {link.filename}, which is missing or unreadable"
            )
        if item is None:
            _follow(parent, link.path)  # the fault may lie further along
            raise InputError(f"{name} links to {link.path}, which is missing")
    return item


def source_files(dataset: h5py.Dataset) -> list[Path]:
    """The files that hold a dataset. HDF5 would fill in for a missing virtual source without a word."""
    files = [path := Path(dataset.file.filename)]
    sources = {(s.file_name, s.dset_name) for s in dataset.virtual_sources()} if dataset.is_virtual else set()
    for file_name, name in sorted(sources):
        places = [path] if file_name == "." else [path.parent / file_name, path.parent / Path(file_name).name]
        if (source := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"{file_name}, a source of the virtual dataset {dataset.name}, is missing")
        with h5py.File(source) as file:
            if (part := find(file, name)) is None:
                raise InputError(f"{name}, a source of {dataset.name}, is missing from {file_name}")
            files += [source, *source_files(part)]
    return list(dict.fromkeys(files))


def linked_files(file: h5py.File) -> list[Path]:
    """The files that external links lead to."""
    names: list[bytes] = []
    file.id.links.visit(names.append)
    external = (name for name in names if file.id.links.get_info(name).type == h5py.h5l.TYPE_EXTERNAL)
    return [Path(item.file.filename) for name in external if (item := file.get(name)) is not None]


def datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """Every dataset below a group that can be reached, once."""
    names: list[bytes] = []
    group.id.links.visit(names.append)
    items = {name.decode(errors="replace"): group.get(name) for name in names}
    unique = {item: name for name, item in reversed(items.items()) if isinstance(item, h5py.Dataset)}
    return {name: item for item, name in reversed(unique.items())}


def real_shapes(group: h5py.Group) -> dict[str, tuple[int, ...]]:
    """The shape of every dataset of real numbers."""
    return {name: item.shape or () for name, item in datasets(group).items() if item.dtype.kind in "buif"}


def is_from_matlab(dataset: h5py.Dataset) -> bool:
    """Whether MATLAB wrote it. Its axes then appear in reverse order."""
    return "MATLAB_class" in dataset.attrs


def attribute(item: h5py.HLObject | None, *names: str) -> float | None:
    """The first of these attributes that is one finite number."""
    for name in names:
        value = np.asarray(getattr(item, "attrs", {}).get(name))
        if value.size == 1 and value.dtype.kind in "buif" and np.isfinite(value).all():
            return float(value.item())
    return None


def text(value: object) -> str:
    """A string attribute or dataset, however it is stored."""
    value = value[()] if isinstance(value, h5py.Dataset) else value
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)


def unit_attribute(dataset: h5py.Dataset) -> str:
    return text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def numbers(dataset: h5py.Dataset, kind: Kind | None = None, unit: str = "") -> np.ndarray:
    """Values in SI units. A `units` attribute wins over the format's usual `unit`, which wins over SI."""
    if dataset.dtype.kind not in "buif" or not dataset.size:
        raise InputError(f"{dataset.name} holds no numbers")
    unit = unit_attribute(dataset) or unit
    if (size := unit_size(unit, kind) if kind and unit else 1) is None:
        raise InputError(f"{dataset.name} has the unknown unit {unit!r}")
    return np.asarray(dataset[()], float) * size


def number(group: h5py.Group, *names: str, kind: Kind | None = "length", unit: str = "") -> float | None:
    """The first of these datasets as one value. Some writers repeat it for every frame."""
    if (dataset := find(group, *names)) is None:
        return None
    values = numbers(dataset, kind, unit)
    if not np.isfinite(values).all() or np.ptp(values) > _SAME_VALUE * np.abs(values).max():
        raise InputError(
            f"{dataset.name} must be one number, but runs from {values.min():g} to {values.max():g}"
        )
    return float(values.mean())


def pair(group: h5py.Group, name: str, kind: Kind | None = "length") -> np.ndarray | None:
    """The row and column values of `name`, in which {} stands for y and x. One stands in for the other."""
    values = [v for axis in "yx" if (v := number(group, name.format(axis), kind=kind)) is not None]
    return np.array([values[0], values[-1]]) if values else None


def image(group: h5py.Group, *names: str) -> np.ndarray | None:
    """The first of these datasets as one (H, W) image, or as a level. A stack is averaged."""
    if (dataset := find(group, *names)) is None or not dataset.size:
        return None
    return numbers(dataset).squeeze() if dataset.ndim < 2 else mean_image(_OpenFrames(dataset))


def add_mask(
    contents: Contents, masks: Sequence[h5py.Dataset], is_bad: Callable[[np.ndarray], np.ndarray]
) -> None:
    """Hide bad pixels, given by one image or by stacks that together have an image for each frame."""
    if masks[0].ndim == 2:
        always = is_bad(masks[0][()])
    else:
        flags = JoinedFrames([_OpenFrames(mask) for mask in masks])
        always, ever = np.ones(flags.shape[1:], bool), np.zeros(flags.shape[1:], bool)
        for _, block in flags.blocks():
            always &= (bad := is_bad(block)).all(axis=0)
            ever |= bad.any(axis=0)
        if (ever != always).any():
            flags = JoinedFrames([HDF5Frames(mask) for mask in masks])
            contents.frames = _FlaggedFrames(contents.frames, flags, is_bad)
    if contents.mask is not None and contents.mask.shape != always.shape:
        raise InputError(f"the masks have different shapes, {contents.mask.shape} and {always.shape}")
    contents.mask = always if contents.mask is None else contents.mask | always


class _FlaggedFrames(FrameSource):
    """Frames with a mask each, whose bad readings become NaN."""

    costly = True

    def __init__(
        self, source: FrameSource, flags: FrameSource, is_bad: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        if flags.shape != source.shape:
            raise InputError(f"the masks have shape {flags.shape} but the frames have {source.shape}")
        self._source, self._flags, self._is_bad = source, flags, is_bad
        self.shape, self.dtype, self.chunk_frames = source.shape, np.dtype("float32"), source.chunk_frames

    def read_into(self, start: int, out: np.ndarray) -> None:
        out[...] = as_float(self._source.read(start, start + len(out)))
        out[self._is_bad(self._flags.read(start, start + len(out)))] = np.nan
