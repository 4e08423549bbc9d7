"""Following a scan that is still being written: its frames, corrected, each with its position."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..scan import Scan
from ..scan.frames import ArrayFrames, cast_into, kernel_dtype
from ..units import unit_size
from . import assemble, missing, positions
from .contents import Contents
from .growing_cxi import GrowingCXI
from .growing_folder import GrowingFolder, LastingError
from .masks import mask_and_gain
from .named_arrays import named_by
from .options import Options, flag
from .stacks import reading
from .tables import parse_table, read_text

log = logging.getLogger(__name__)

POLL_S = 0.05
NOT_WHILE_GROWING = (
    "dataset",
    "frame_axis",
    "raw_shape",
    "raw_type",
    "raw_header",
    "raw_frame_header",
    "raw_frame_footer",
    "frames",
    "flyback",
    "directions",
    "led_height",
    "led_layout",
    "led_pitch",
)


class GrowingScan:
    """Making one waits for the first frame. `blank` is then a one-frame scan with the geometry and mask."""

    def __init__(self, path: Path, options: Options, idle_timeout_s: float) -> None:
        for name in NOT_WHILE_GROWING:
            if getattr(options, name) is not None:
                raise InputError(f"{flag(name)} is not available for a scan that is still being written")
        if options.positions is None and options.position_unit:
            log.warning("--position-unit is ignored without --positions")
        self._path, self._options, self._idle_timeout_s = path, options, idle_timeout_s
        self._source, contents = self._wait_for_first_frame()
        self._positions_m, self._table_bytes, self._table_rows = np.zeros((0, 2)), -1, 0
        self._raw = np.zeros((1, *contents.frames.shape[1:]), contents.frames.dtype)
        self._contents = contents
        with reading(path):
            missing.ask_for(self._needs(), contents)
            assemble.give_cautions(contents, options)
            self.blank = self._corrected(contents)
        if options.step is not None and options.scan_shape is not None:
            raster = np.argwhere(np.ones(options.scan_shape, bool))
            self._positions_m = positions.along_axes(raster * options.step, options)
        self.inputs = [path, *contents.files]
        if isinstance(options.positions, Path):
            self.inputs.append(options.positions)

    def __iter__(self) -> Iterator[tuple[int, np.ndarray, np.ndarray] | None]:
        """Each frame's number, readings and position, until the source is idle; None while it waits."""
        active_at, is_over, is_waiting = time.monotonic(), False, False
        most_begun = 0
        while True:
            first, looked_at, problem = self._source.taken, time.monotonic(), None
            try:
                if is_waiting or first >= len(self._positions_m):
                    self._update_positions(is_over)
                frames = self._source.frames(max(len(self._positions_m) - first, 0), is_over)
            except LastingError:
                raise
            except InputError as error:  # we may have looked in the middle of a write
                frames, problem = [], error
            for number, frame in enumerate(frames, first):
                if frame is not None and self._fits(frame, number):
                    cast_into(self._raw[0], frame)
                    yield number, self.blank.frames.read()[0], self._positions_m[number]
            is_waiting = not frames
            # What is held back, as frames behind a closed shutter are, still shows that its writer works.
            begun = self._source.announced + max(len(self._positions_m), self._table_rows)
            if frames or begun > most_begun:
                active_at, most_begun = time.monotonic(), max(begun, most_begun)
            if is_waiting and is_over and active_at < looked_at:
                return self._report_leftovers(problem)
            if is_waiting:
                is_over = looked_at > active_at + self._idle_timeout_s  # not by now: our caller may be slow
                time.sleep(max(POLL_S, time.monotonic() - looked_at))  # a long scan takes long to look at
                yield None

    def _wait_for_first_frame(self) -> tuple[GrowingCXI | GrowingFolder, Contents]:
        deadline, others = time.monotonic() + self._idle_timeout_s, named_by(self._options)
        while True:
            source = GrowingFolder(self._path, others) if self._path.is_dir() else GrowingCXI(self._path)
            problem = f"{self._path} holds no frame"
            try:
                if source.has_begun():
                    return source, source.contents()
            except InputError as error:
                problem = str(error)
            if time.monotonic() > deadline:
                raise InputError(f"{problem} (waited {self._idle_timeout_s:g} s)")
            time.sleep(POLL_S)

    def _needs(self) -> Iterator[missing.Need]:
        options = self._options
        yield from missing.optics_needs(self._contents, options)
        if options.step is None:
            options.refuse_unused("without --step", "scan_shape")
            if options.positions is None and isinstance(self._source, GrowingFolder):
                yield missing.Need("positions", "--positions FILE", (), "or --scan-shape and --step")
        elif options.scan_shape is None:
            yield missing.Need("raster's shape", "--scan-shape SLOW,FAST", ())

    def _corrected(self, contents: Contents) -> Scan:
        """A scan whose one frame is whatever `_raw` holds when it is read."""
        options = self._options
        geometry, (mask, gain) = assemble.geometry_of(contents, options), mask_and_gain(contents, options)
        if options.crop is not None and options.center is None and geometry.propagation == "far":
            raise InputError(
                "--crop needs --center here: the beam cannot be found before the frames have come"
            )
        scan = Scan(ArrayFrames(self._raw), [(0, 0)], geometry, mask, gain)
        return assemble.corrected(scan, contents, options)

    def _fits(self, frame: np.ndarray, number: int) -> bool:
        if not (fits := (frame.shape, kernel_dtype(frame.dtype)) == (self._raw.shape[1:], self._raw.dtype)):
            log.warning(
                "frame %d is left out: it is %s %s, unlike the first", number, frame.dtype, frame.shape
            )
        return fits

    def _update_positions(self, is_over: bool) -> None:
        if isinstance(table := self._options.positions, Path):
            with reading(table):
                size = table.stat().st_size
            if size != self._table_bytes or is_over:
                self._positions_m = positions.along_axes(self._table_m(table, is_over), self._options)
                self._table_bytes = size
        elif self._options.step is None and isinstance(self._source, GrowingCXI):
            self._positions_m = positions.along_axes(self._source.positions_m(is_over), self._options)

    def _table_m(self, path: Path, is_over: bool) -> np.ndarray:
        """A line counts once it has ended: 12.5 may be the beginning of 12.57."""
        with reading(path):
            lines = read_text(path).splitlines(keepends=True)
            table = parse_table("".join(line for line in lines if line.endswith(("\n", "\r"))))
        self._table_rows = len(table.values)
        if table.is_tentative and not is_over:
            return np.zeros((0, 2))
        if not len(self._positions_m):
            positions.warn_of_guesses(table, path, self._options)
        sizes_m = [unit_size(self._options.position_unit or unit, "length") for unit in table.units]
        if not all(sizes_m):
            raise LastingError(f"the positions in {path} have no known unit: give --position-unit")
        return table.values * np.array(sizes_m)

    def _report_leftovers(self, problem: InputError | None) -> None:
        taken, frames, placed = self._source.taken, self._source.announced, len(self._positions_m)
        if problem and not taken:
            raise problem
        if problem:
            log.warning("%s", problem)
        if max(frames, placed) > taken:
            log.warning(
                "only %d frames are whole and have positions: the source began %d frames and %d positions",
                taken,
                frames,
                placed,
            )
