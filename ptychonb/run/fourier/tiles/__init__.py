"""A whole camera frame in overlapping tiles, each small enough for one set of directions and one pupil."""

import json
import logging
import threading
import zlib
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....files import check_output
from ....geometry import sines_at
from ....parallel.helpers import run_watched
from ....result import Result
from ....scan import Scan
from ....scan.corrections import Window
from ....scan.stray_light import stray_light
from ....start.fourier.aberrations import SIGNIFICANT, WeakObjectMisfit, find_aberrations
from ....start.fourier.bright_field import FEWEST_FRAMES
from ....start.fourier.edges import Edges
from ....start.fourier.zernike import pupil_of
from ...findings import Findings
from ...options import Options
from ...stages import Run
from ...verdict import judge
from .. import calibrate, needs_calibration
from ..calibration import bright_field, middle_m
from .cutting import TileStore, Tiling
from .joining import joined

log = logging.getLogger(__name__)

_NO_PART_OF_A_TILE = ("threads", "memory", "output", "resume", "descan")
"""The options that a tile's checksum leaves out. Any other new one would change that of every stored tile."""


def reconstruct_tiles(
    scan: Scan, options: Options, side_px: int, overlap_px: int, progress: Callable[[int, int], None]
) -> Result:
    """Write each tile's result into `folder_of` the output, and then their joined image to the output itself.

    `progress` is told how many tiles are done, and of how many.
    """
    scan = options.applied_to(scan)
    if scan.geometry.propagation != "fourier":
        raise InputError("tiles are for Fourier ptychography: give --directions or --led-height")
    if options.output is None or options.communicator is not None:
        raise InputError("tiles need an output to keep their results beside, and do not combine with MPI")
    tiling, folder = Tiling(scan.frame_shape, side_px, overlap_px), folder_of(Path(options.output))
    options.starting_probe(scan, tiling.shape)
    check_output(options.output, scan.frames.inputs)
    folder.mkdir(exist_ok=True)
    if scan.geometry.led_height_m is None and not needs_calibration(options):
        log.warning(
            "the LEDs' height is not known, so all tiles have the same directions: --auto finds their own"
        )
    paths = [folder / f"{rows.start}_{cols.start}.h5" for rows, cols in tiling.windows]
    cancelled, found = threading.Event(), Findings()

    with closing(TileStore(scan, tiling, folder)) as store:
        if needs_calibration(options):
            middle = store.most_detailed()
            scan, found = _calibrated_on(store[middle], scan, tiling.windows[middle], options)
            found = replace(found, sentences=[f"On the tile of {paths[middle].name}:", *found.sentences])
            for sentence in found.sentences:
                log.info("%s", sentence)

        def make(k: int) -> None:
            tile = _seen_from(store[k], scan, tiling.windows[k])
            _reconstruct(tile, replace(options, threads=1), found, paths[k], cancelled)

        run_watched(make, len(paths), options.threads or options.comm.cores(), progress, cancelled)
    result = replace(joined(scan, tiling, paths), settings=options.as_settings())
    if found.sentences:
        flags = [flag for flag in found.flags if not flag.startswith("--probe")]  # each tile finds its own
        result = replace(result, verdict=(result.verdict or {}) | {"found": found.sentences, "flags": flags})
    result.save(options.output)
    return result


def folder_of(output: Path) -> Path:
    return output.with_name(f"{output.stem}_tiles")


def _calibrated_on(tile: Scan, whole: Scan, window: Window, options: Options) -> tuple[Scan, Findings]:
    """The whole scan with the directions and optics that one tile shows, and all that was found there."""
    found = calibrate(_seen_from(tile, whole, window), options)
    assert found.positions_m is not None and found.geometry is not None
    sines = sines_at(found.positions_m, -middle_m(window, whole), found.geometry.led_height_m)
    return replace(whole, positions_m=sines, geometry=found.geometry), found


def _seen_from(tile: Scan, whole: Scan, window: Window) -> Scan:
    """The tile, with the directions in which the whole scan's LEDs lie from its middle."""
    sines = sines_at(whole.positions_m, middle_m(window, whole), whole.geometry.led_height_m)
    return replace(tile, positions_m=sines, geometry=whole.geometry)


def _reconstruct(
    tile: Scan, options: Options, found: Findings, path: Path, cancelled: threading.Event
) -> None:
    """Write a tile's result to `path`, unless the run is resumed and it is there already."""
    checksums = {"tile_checksum": _checksum(tile, options), "detector_checksum": _detector_checksum(tile)}
    if options.resume and path.exists():
        stored = {"detector_checksum": checksums["detector_checksum"]}  # which older tiles lack
        stored |= Result.load(path).progress
        if any(stored.get(name) != value for name, value in checksums.items()):
            raise InputError(f"cannot resume: {path} was made from another scan, or with other options")
        return
    options = replace(options, output=None, resume=False)
    own = _own_findings(tile, options, found) if needs_calibration(options) else None
    with closing(Run(tile, options, cancelled, is_aside=True, findings=own, may_be_curved=True)) as run:
        for _ in run.passes:
            pass
        result, verdict = run.result(), asdict(judge(run.operator, run.state, run.options))
    replace(result, verdict=verdict, progress=result.progress | checksums).save(path)


def _checksum(tile: Scan, options: Options) -> int:
    """A checksum of a tile's settings, optics, directions and frames."""
    settings = {key: value for key, value in options.as_settings().items() if key not in _NO_PART_OF_A_TILE}
    described = json.dumps([settings, asdict(tile.geometry), tile.positions_m.round(5).tolist()])
    checksum = zlib.crc32(described.encode())
    for _, block in tile.frames.blocks():
        checksum = zlib.crc32(block.data, checksum)
    return checksum


def _detector_checksum(tile: Scan) -> int:
    """A checksum of a tile's gain and mask."""
    gain = np.ones(tile.frame_shape, np.float32) * (1 if tile.gain is None else tile.gain)
    return zlib.crc32(np.where(False if tile.mask is None else tile.mask, 0, gain).astype("<f4").tobytes())


def _own_findings(tile: Scan, options: Options, found: Findings) -> Findings:
    """What was found on the middle tile, with this tile's own offset of the LEDs, pupil and stray light.

    The offset differs because the objective adds a tilt across the field.
    """
    frames, geometry = bright_field(tile, options), tile.geometry
    aperture, has_enough = geometry.numerical_aperture or 0, len(frames.indices) >= FEWEST_FRAMES
    sines, terms = tile.positions_m, find_aberrations(frames, tile.positions_m, geometry)
    if has_enough:
        moved = Edges(frames, sines).find_offset(aperture).applied_to(sines)
        moved_terms = find_aberrations(frames, moved, geometry)
        moved_misfit = WeakObjectMisfit(frames, moved, aperture)(moved_terms)[0]
        if moved_misfit < SIGNIFICANT * WeakObjectMisfit(frames, sines, aperture)(terms)[0]:
            sines, terms = moved, moved_terms
    is_own = found.probe is not None and has_enough
    return Findings(
        options=found.options,
        positions_m=sines,
        probe=pupil_of(terms, geometry, tile.frame_shape)[None] if is_own else found.probe,
        stray_light=None if found.stray_light is None else stray_light(tile),
    )
