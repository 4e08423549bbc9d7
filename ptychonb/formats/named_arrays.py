"""Images and positions that an option names, as FILE or as FILE:DATASET."""

from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from . import cxi
from .contents import Contents
from .detect import read_contents
from .hdf5 import find, is_from_matlab, numbers, real_shapes, require, unit_attribute
from .options import Options, Source
from .request import Request, Taken, listing, named
from .stacks import mean_image
from .tables import Table, axis_of, unit_of


def split(source: Path) -> tuple[Path, str | None]:
    """The file, and the name within it. Either may have colons of its own."""
    whole = str(source)
    for k in (k for k, c in enumerate(whole) if c == ":" and not source.exists()):
        if Path(whole[:k]).is_file():
            return Path(whole[:k]), whole[k + 1 :].replace("\\", "/")  # a path on Windows has turned them
    return source, None


def named_by(options: Options) -> Taken:
    """The files, and the arrays in them, that the options give as positions or as images."""
    sources = (options.positions, options.directions, options.dark, options.gain, options.mask)
    return tuple(split(source) for source in sources if isinstance(source, Path))


def read_image(source: Source | None, contents: Contents) -> tuple[np.ndarray | None, str]:
    """An image like the frames of `contents`, and the format that it came in. A stack is averaged."""
    if not isinstance(source, Path):
        return source, ""
    path, name = split(source)
    other = read_contents(path, Request(name, is_image=True, image_shape=contents.frames.shape[1:]))
    contents.files += other.files
    image = mean_image(other.frames)
    return image.T if contents.is_column_major and other.format == "MATLAB" else image, other.format


def read_table(file: h5py.File, name: str | None, count: int) -> Table:
    """The positions in the array `name`, in two named as X,Y, or in whatever fits `count` frames.

    That is looked for in the group `name`, or with no name in the whole file.
    """
    shapes = real_shapes(file)
    if name and "," in name and find(file, name) is None:
        return _from_pair([_dataset(file, part.strip(), shapes) for part in name.split(",")])
    if name and not isinstance(file.get(name), h5py.Group):
        return _from_array(_dataset(file, name, shapes))
    if not name and "entry_1" in file:
        return Table(cxi.read_positions_m(file), ("m", "m"), named=True)
    if group := (name or "").strip("/"):
        shapes = {f"{group}/{key}": shape for key, shape in real_shapes(file[group]).items()}
    arrays = [key for key, shape in shapes.items() if _coordinate_axis(shape) is not None]
    columns = [key for key in shapes if axis_of(_label(key)) is not None]
    # A scan may have more frames than positions, so the count only decides between several.
    arrays = [key for key in arrays if np.prod(shapes[key]) in (2 * count, 3 * count)] or arrays
    columns = [key for key in columns if np.prod(shapes[key]) == count] or columns
    has_pair = sorted(axis_of(_label(key)) or 0 for key in columns) == [0, 1]
    if len(arrays) + has_pair != 1:
        cause = "several arrays could be" if arrays else "no array holds"
        names = listing({key: shapes[key] for key in arrays + columns} or shapes)
        raise InputError(f"{cause} the positions: name them as FILE:NAME or FILE:X,Y, from {names}")
    if has_pair:
        return _from_pair([require(file, key) for key in columns])
    return _from_array(require(file, arrays[0]))


def _dataset(file: h5py.File, name: str, shapes: dict[str, tuple[int, ...]]) -> h5py.Dataset:
    dataset = find(file, name)
    return require(file, named(name, shapes, [])) if dataset is None else dataset


def _from_pair(datasets: list[h5py.Dataset]) -> Table:
    """x comes first, unless the names say otherwise."""
    if len(datasets) != 2 or datasets[0].size != datasets[1].size:
        sizes = " and ".join(str(dataset.size) for dataset in datasets)
        raise InputError(f"positions need two arrays of one size, x and y, not of {sizes} numbers")
    axes = [axis_of(_label(dataset.name)) for dataset in datasets]
    y, x = datasets if axes == [0, 1] else datasets[::-1]
    return Table(np.c_[numbers(y).ravel(), numbers(x).ravel()], (_unit(y), _unit(x)), named=True)


def _from_array(dataset: h5py.Dataset) -> Table:
    """Two coordinates are row and column, as in any array. Three are x, y and z."""
    units = (_unit(dataset),) * 2
    if fields := dataset.dtype.names:
        axes = [axis_of(field) for field in fields]
        if axes.count(0) != 1 or axes.count(1) != 1:
            raise InputError(f"{dataset.name} needs one x and one y among its fields, {', '.join(fields)}")
        y, x = (fields[axes.index(axis)] for axis in (0, 1))
        values = np.c_[dataset[y].ravel(), dataset[x].ravel()].astype(float)
        return Table(values, (units[0] or unit_of(y), units[1] or unit_of(x)), named=True)
    if dataset.name.endswith("/translation") and "entry_1" in dataset.file:
        return Table(cxi.probe_positions_m(dataset, dataset.file), ("m", "m"), named=True)
    if (axis := _coordinate_axis(dataset.shape or (), is_from_matlab(dataset))) is None:
        raise InputError(
            f"{dataset.name} has shape {dataset.shape}, and so lacks a column: name two, as FILE:X,Y"
        )
    values = np.moveaxis(numbers(dataset), axis, -1).reshape(-1, dataset.shape[axis])
    if values.shape[1] == 2:
        return Table(values, units, named=_label(dataset.name) in ("encoder", "positions_m"), first="y")
    if np.ptp(values[:, 2]) > 0:
        raise InputError(f"{dataset.name} has three columns that vary: which are x and y?")
    return Table(values[:, 1::-1], units)


def _coordinate_axis(shape: tuple[int, ...], is_reversed: bool = False) -> int | None:
    """The axis, 0 or -1, that could count two or three coordinates. None if the array is no such list."""
    ends = (0, -1) if is_reversed else (-1, 0)
    found = (end for size in (2, 3) for end in ends if len(shape) in (2, 3) and shape[end] == size)
    return next(found, None)


def _label(name: str) -> str:
    """NeXus keeps a motor's readings in its group, as `value` or `data`."""
    return next((part for part in reversed(name.split("/")) if part not in ("value", "data")), name)


def _unit(dataset: h5py.Dataset) -> str:
    from_name = unit_of(label) if "_" in (label := _label(dataset.name)) else ""
    return unit_attribute(dataset) or ("" if from_name == "A" else from_name)  # scan_A is hardly in angstroms
