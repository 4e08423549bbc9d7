"""Where each frame was taken: from a list or a raster, less any flyback, and along the frames' axes."""

import logging
import math
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..scan.frames import SelectedFrames
from ..units import unit_size
from . import leds, matlab, ptychodus
from .contents import Contents
from .detect import signature
from .named_arrays import read_table, split
from .numpy_files import NPY, ZIP
from .options import Options, Source, first
from .small_arrays import small_arrays
from .stacks import reading
from .tables import Table, parse_table, read_text

log = logging.getLogger(__name__)

_MOST_FLYBACK = 1 / 4  # of a line, or two frames: more is rather a wrong shape
SMALLEST_SQUARE = 8  # lines: below it, a count is that of a square, or nearly, by chance


def add_given_positions(contents: Contents, options: Options, path: Path) -> None:
    """Put what the options name, and what lies beside the file at `path`, in place of the file's own."""
    if options.directions is not None:
        contents.directions = _directions(options.directions, contents, options)
    if options.led_layout is not None:
        contents.positions_m, contents.directions = leds.layout_m(len(contents.frames), options), None
        return options.refuse_unused("with --led-layout", "position_unit", "flyback")
    options.refuse_unused("without --led-layout", "led_pitch")
    source = options.positions
    if isinstance(source, Path) and _is_product(source):
        return _add_product(contents, options, source, path, with_positions=True)
    if companion := ptychodus.companion(path, contents):
        with_positions = source is None and options.step is None
        _add_product(contents, options, companion, path, with_positions)
    if source is None:
        if not companion or options.step is not None:
            options.refuse_unused("without --positions", "position_unit")
        return
    contents.positions_m = _listed_m(source, contents, options)


def _listed_m(source: Source, contents: Contents, options: Options) -> np.ndarray:
    """(N, 2) positions from a table or an array. With no known unit they are NaN, and a doubt says why."""
    table = _table(source, contents)
    warn_of_guesses(table, source, options)
    sizes_m = []
    for stated in table.units:
        unit = options.position_unit or stated or ("" if isinstance(source, Path) else "m")
        if not (size_m := unit_size(unit, "length")):
            said = f"are in {stated!r}, which is no known length" if stated else "have no unit"
            contents.doubts["position_unit"] = f"the positions in {source} {said}"
        sizes_m.append(size_m or np.nan)
    return table.values * sizes_m


def warn_of_guesses(table: Table, source: Source, options: Options) -> None:
    """Say if a file's columns are taken in an order, or in a unit, that it does not state."""
    if not table.named and options.scan_axes is None:
        log.warning(
            "%s does not name x and y: %s is taken to come first (see --scan-axes)", source, table.first
        )
    if unit := options.position_unit:
        for stated in dict.fromkeys(table.units):
            if unit_size(stated, "length") not in (None, unit_size(unit, "length")):
                log.warning(
                    "%s gives positions in %s, but they are read in %s as asked", source, stated, unit
                )


def _is_product(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with reading(path), h5py.File(path) as file:
        return ptychodus.has_positions(file)


def _add_product(
    contents: Contents, options: Options, product: Path, frames_path: Path, with_positions: bool
) -> None:
    contents.files.append(product)
    with reading(product), h5py.File(product) as file:
        given, stated = options.position_unit if with_positions else None, ptychodus.stated_unit(file)
        if with_positions and options.voltage and not (given or stated):
            contents.doubts["position_unit"] = "fold_slice keeps electron positions in angstroms (A), or in m"
        ptychodus.add_geometry(contents, file, stated or given or "m")
        if with_positions:
            ptychodus.add_positions(contents, file, given or stated or "m", frames_path)


def _directions(source: Source, contents: Contents, options: Options) -> np.ndarray:
    table = _table(source, contents)
    warn_of_guesses(table, source, options)
    for unit in table.units:
        if unit_size(unit, "length") or unit_size(unit, "angle") not in (None, 1):  # small radians are sines
            raise InputError(f"{source} is in {unit}, but directions are sines: see also --led-height")
    return table.values


def _table(source: Source, contents: Contents) -> Table:
    """Arrays are in rows and columns, as everywhere in this package; bare text is in x and y."""
    if not isinstance(source, Path):
        if source.ndim < 2 or source.shape[-1] != 2:
            raise InputError(f"positions and directions must have shape (N, 2), not {source.shape}")
        return Table(source.reshape(-1, 2), named=True)
    path, name = split(source)
    contents.files.append(path)
    with reading(path):
        start = signature(path)
        if start.startswith((matlab.SIGNATURE, ZIP)) or h5py.is_hdf5(path):
            with small_arrays(path, start, name) as file:
                return read_table(file, name, len(contents.frames))
        if name is not None:
            raise InputError(f"there is no array {name}: only HDF5, MATLAB and .npz files name theirs")
        if start.startswith(NPY):
            if (array := np.load(path)).dtype.kind not in "buif":
                raise InputError(f"it must hold a plain (N, 2) array of real numbers, not {array.dtype}")
            return _table(array.astype(float), contents)
        return parse_table(read_text(path))


def uses_raster(contents: Contents, options: Options) -> bool:
    """Whether the positions come from a shape and a step, and not from a list."""
    return contents.directions is None and (contents.positions_m is None or options.step is not None)


def raster_shape(contents: Contents, options: Options) -> tuple[int, int] | None:
    """The number of lines and of points in each, if the user or the file gives both."""
    shape = first(options.scan_shape, contents.scan_shape, ())
    return (int(shape[0]), int(shape[1])) if len(shape) == 2 else None


def skip_flyback(contents: Contents, options: Options) -> None:
    """Leave out the frames after each line. A shape that counts every frame of the file includes them."""
    count, shape, extra = len(contents.frames), raster_shape(contents, options), options.flyback
    is_own = shape is not None and options.scan_shape is None and math.prod(shape) == count
    if extra is None and shape and is_own and shape[1] - 1 == shape[0] >= SMALLEST_SQUARE:
        log.warning("the raster is %d x %d: if each line ends in a flyback frame, give --flyback 1", *shape)
    if not extra or shape is None:
        return
    slow, fast = shape[0], shape[1] - extra * is_own
    if fast < 1:
        raise InputError(f"--flyback {extra} leaves nothing of lines of {shape[1]} frames")
    whole = slow * (fast + extra)
    if count not in (whole, whole - extra) and not (contents.is_aborted and count < whole):
        raise InputError(
            f"there are {count} frames but {slow} lines of {fast} and --flyback {extra} make {whole}"
        )
    is_kept = np.arange(whole) % (fast + extra) < fast
    contents.frames = SelectedFrames(contents.frames, np.flatnonzero(is_kept[:count]))
    contents.scan_shape = slow, fast
    if (listed_m := contents.positions_m) is not None and len(listed_m) in (whole, count):
        contents.positions_m = listed_m[is_kept[: len(listed_m)]]


def flyback_of(count: int, shape: tuple[int, int]) -> int | None:
    """The frames after each line, or each but the last, that would explain this many frames."""
    slow, fast = shape
    for lines in filter(None, (slow, slow - 1)):
        extra, rest = divmod(count - slow * fast, lines)
        if not rest and 0 < extra <= max(2, _MOST_FLYBACK * fast):
            return extra
    return None


def positions_m(contents: Contents, options: Options) -> np.ndarray:
    """(N, 2) row and column of each frame; in Fourier ptychography, of its LED or its direction."""
    if contents.directions is not None and np.abs(contents.directions).max() >= 1:
        raise InputError("illumination directions are sines, and must lie between -1 and 1")
    if uses_raster(contents, options) and (shape := raster_shape(contents, options)):
        _check_count(contents, options, shape[0] * shape[1], f"{shape[0]} x {shape[1]} = ")
        indices = np.stack(np.divmod(np.arange(len(contents.frames)), shape[1]), axis=1)
        return along_axes(indices * first(options.step, contents.step_m), options)
    if not options.flyback and options.step is None and options.led_layout is None:
        options.refuse_unused("without --step", "scan_shape")
    listed_m = first(contents.directions, contents.positions_m)
    if listed_m.ndim != 2 or listed_m.shape[1] != 2:
        raise InputError(f"positions must have shape (N, 2), not {listed_m.shape}")
    _check_count(contents, options, len(listed_m))
    return along_axes(listed_m[: len(contents.frames)], options)


def _check_count(contents: Contents, options: Options, count: int, terms: str = "") -> None:
    if (frames := len(contents.frames)) == count or (frames < count and contents.is_aborted):
        return
    shape, hint = raster_shape(contents, options), contents.doubts.get("frames")
    if not terms and (shape is None or math.prod(shape) != count):
        # Of a list we know only the count: a 4-D array gives the lines, and otherwise a square is likely.
        lines = shape[0] if shape else math.isqrt(count)
        shape = (lines, count // lines) if lines and count % lines == 0 else None
    if shape and not options.flyback and (extra := flyback_of(frames, shape)):
        with_shape = "" if terms else "--scan-shape {},{} ".format(*shape)
        hint = f"if each line ends in frames taken as the beam flies back, give {with_shape}--flyback {extra}"
    raise InputError(
        f"there are {frames} frames but {terms}{count} positions" + (f": {hint}" if hint else "")
    )


def along_axes(positions_m: np.ndarray, options: Options) -> np.ndarray:
    """(N, 2) y and x as the frames' row and column: with `scan_axes` and then `scan_rotation` applied."""
    if options.scan_axes:
        axes = options.scan_axes.replace(" ", "").split(",")
        signs = [-1 if axis.startswith("-") else 1 for axis in axes]
        positions_m = positions_m.take(["yx".index(axis[-1]) for axis in axes], axis=1) * signs
    if (angle := options.scan_rotation) is not None:
        return positions_m @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return positions_m
