"""What an acquisition program calls."""

import logging
import math
import os
import queue
import threading
import weakref
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any, Literal, Self, get_args

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry import Geometry
from ..model.estimate import MARGIN_PX
from ..parallel.threads import check_cancelled
from ..result import Result
from ..run.earlier import Earlier
from ..run.options import Options
from ..run.specimen import check_thickness
from ..run.stages import Run
from ..run.warmup import checked_frame_shape, warm_up
from ..scan import Scan
from ..scan.frames import LARGEST_READING, FrameSource, SelectedFrames, as_array, kernel_dtype
from ..scan.scan import MAX_FRAMES, MAX_OBJECT_SIDE_PX
from .store import FrameStore
from .workers import Workers

log = logging.getLogger(__name__)

WhenFull = Literal["block", "raise", "drop"]

LIVE_OPTIONS = (
    "probe",
    "defocus",
    "aperture",
    "semi_angle",
    "aberrations",
    "fix_probe",
    "modes",
    "precision",
    "threads",
    "memory",
    "seed",
    "screen",
)
FINISH_OPTIONS = (
    "find_geometry",
    "refine_positions",
    "frame_scale",
    "background",
    "vary_probe",
    "descan",
    "fit_gain",
    "object",
    "slices",
    "thickness",
    "pure_phase",
    "noise",
    "regularise",
    "engine",
    "passes",
)
"""The preview does without these, but for a bias or haze that the start finds."""


class LiveReconstruction:
    """Takes frames as they are measured, from any thread, and reconstructs in the background.

    Making one compiles and plans, so do that before the scan starts. `when_full` says what `add` does when
    frames come faster than the disk takes them: "block", "raise" `queue.Full`, or "drop" and count the frame.
    `max_object_pixels` keeps a wild position from taking all memory. The other keywords are those of `Scan`
    and some of `reconstruct`: docs/embedding.md lists them.
    """

    def __init__(
        self,
        geometry: Geometry,
        frame_shape: tuple[int, int],
        *,
        when_full: WhenFull,
        mask: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        max_object_pixels: float = 8192**2,
        **options: Any,
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"expected a Geometry, not {type(geometry).__name__}")
        if geometry.propagation == "fourier":
            raise InputError("Fourier ptychography cannot be reconstructed live: use reconstruct")
        if when_full not in get_args(WhenFull):
            raise InputError(f"when_full must be block, raise or drop, not {when_full!r}")
        if not (isinstance(max_object_pixels, int | float | np.number) and max_object_pixels > 0):
            raise InputError(f"max_object_pixels must be positive, not {max_object_pixels!r}")
        given, frame_shape = Options.from_keywords(options), checked_frame_shape(frame_shape)
        for name in options.keys() - {*LIVE_OPTIONS, *FINISH_OPTIONS}:
            raise InputError(f"{name} is not available in a live reconstruction")
        blank = Scan(np.zeros((1, *frame_shape), np.uint8), [(0, 0)], geometry, mask, gain)
        self._blank = given.applied_to(blank)
        probe = given.starting_probe(self._blank)
        self._options = replace(given, probe=probe)  # our own copy
        _check_for_finish(self._options, self._blank)
        self._store = FrameStore(frame_shape, given.memory_bytes)
        modes = given.modes or (1 if probe is None else len(probe))
        warm_up(frame_shape, modes=modes, precision=given.precision)

        self._when_full, self._max_object_pixels = when_full, max_object_pixels
        self._pixel_size_m, self._bounds_m = self._blank.pixel_size_m.tolist(), [(math.inf, -math.inf)] * 2
        self._dropped, self._adding, self._finishing = 0, threading.Lock(), threading.Lock()
        self._result: Result | None = None
        self._keeps_frames = False
        preview_options = replace(self._options, find_geometry=False)
        self._workers = Workers(self._store, self._blank, preview_options, probe, modes)
        self._close = weakref.finalize(self, self._workers.close)  # also runs when Python exits

    @property
    def frames_added(self) -> int:
        return len(self._store)

    @property
    def frames_dropped(self) -> int:
        """How many frames `add` has turned away under `when_full="drop"`."""
        return self._dropped

    @property
    def scan(self) -> Scan:
        """The frames added so far, and their positions. The frames can be read until the run is closed."""
        return self._scan_of(SelectedFrames(self._store, np.arange(len(self._store))))

    def add(self, frame: ArrayLike, position_m: ArrayLike) -> bool:
        """Copy an (H, W) frame and the probe's row and column on the object. False means it was dropped.

        A bad frame or position raises `InputError`, and the run goes on without it.
        """
        self._raise_background_error()
        frame, position = self._checked_frame(frame), _checked_position(position_m)
        with self._adding:
            bounds_m = self._bounds_with(position)
            try:
                self._store.append(frame, position, wait=self._when_full == "block")
            except CancelledError:
                self._raise_background_error()
                raise
            except queue.Full:
                if self._when_full == "raise":
                    raise
                if not self._dropped:
                    log.warning("frames come faster than the disk takes them: some are being dropped")
                self._dropped += 1
                return False
            self._bounds_m = bounds_m
        return True

    def snapshot(self) -> Result | None:
        """A copy of the estimate, with the frames that it has reached so far. None until there is one."""
        self._raise_background_error()
        preview = self._workers.preview
        return self._result or (preview.snapshot() if preview else None)

    def finish(self) -> Result:
        """Take no more frames, reconstruct from all of them as `reconstruct` would, and close.

        `close` from another thread cancels that, and this then raises `concurrent.futures.CancelledError`.
        After any other error `scan` keeps the frames until `close`, even beyond a `with` block.
        """
        with self._finishing:
            if self._result is None:
                try:
                    self._result = self._refined()
                except BaseException:
                    self._keeps_frames = True  # they may be the only copy
                    raise
                self._close()
            return self._result

    def close(self) -> None:
        """Cancel all work, end the threads and free the frames. `snapshot` still gives the last estimate."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._keeps_frames:
            self.close()

    def _refined(self) -> Result:
        self._refuse_fork()
        self._workers.stop()
        self._raise_background_error()
        check_cancelled(self._workers.closed)
        scan = self._scan_of(self._store.settled())
        if self._dropped:
            log.warning("%d frames were dropped, and %d kept", self._dropped, len(self._store))
        # Going on from the preview would save a few passes, but keep any false minimum that it fell into.
        return Run(scan, self._options, self._workers.closed).finish()

    def _scan_of(self, frames: FrameSource) -> Scan:
        """The store's first frames, or all of them, with their positions and the optics."""
        if not len(frames):
            raise InputError("no frame was added")
        return replace(self._blank, frames=frames, positions_m=self._store.positions_m[: len(frames)])

    def _refuse_fork(self) -> None:
        if self._workers.pid != os.getpid():
            raise RuntimeError("a live reconstruction does not survive a fork: make a new one in the child")

    def _raise_background_error(self) -> None:
        self._refuse_fork()
        if error := self._workers.error:
            raise error

    def _checked_frame(self, values: ArrayLike) -> np.ndarray:
        try:
            frame = as_array(values)
        except ValueError as error:
            raise InputError(f"the frame is not an array ({error})") from None
        if frame.shape != self._blank.frame_shape:
            raise InputError(f"the frame has shape {frame.shape}, but must have {self._blank.frame_shape}")
        if kernel_dtype(frame.dtype).kind == "f" and not float(frame.max()) < LARGEST_READING:
            if not (finite := frame[np.isfinite(frame)]).size:
                raise InputError("the frame holds no finite reading")
            if float(finite.max()) >= LARGEST_READING:
                raise InputError(
                    f"the frame holds a reading of {finite.max():.3g}: scale it nearer to counts"
                )
        return frame

    def _bounds_with(self, position_m: tuple[float, float]) -> list[tuple[float, float]]:
        """The scan's least and greatest row and column, if the object can hold them."""
        if len(self._store) >= MAX_FRAMES:
            raise InputError(f"a scan holds at most {MAX_FRAMES} frames")
        bounds_m = [
            (min(low, x), max(high, x)) for (low, high), x in zip(self._bounds_m, position_m, strict=True)
        ]
        axes = zip(bounds_m, self._pixel_size_m, self._blank.frame_shape, strict=True)
        rows, cols = ((high - low) / pixel_m + side for (low, high), pixel_m, side in axes)
        if rows * cols > self._max_object_pixels or max(rows, cols) > MAX_OBJECT_SIDE_PX - 2 * MARGIN_PX - 1:
            raise InputError(
                f"the position {position_m} would make the object {rows:.6g} x {cols:.6g} pixels, past "
                f"max_object_pixels or {MAX_OBJECT_SIDE_PX} a side: is it in metres?"
            )
        return bounds_m


def _check_for_finish(options: Options, blank: Scan) -> None:
    """Refuse before the scan what `finish` would refuse after it, whatever the positions."""
    check_thickness(blank, options, options.threads or 1)
    obj = options.object
    if not (isinstance(obj, Result) or (isinstance(obj, str | os.PathLike) and h5py.is_hdf5(obj))):
        Earlier.given_in(options, blank)  # a result is held against the number of frames


def _checked_position(position_m: Any) -> tuple[float, float]:
    try:
        row_m, col_m = map(float, position_m)
    except (TypeError, ValueError):
        row_m = col_m = math.nan
    if isinstance(position_m, str | bytes) or not math.isfinite(row_m + col_m):
        raise InputError(f"a position must be two finite numbers, row and column, not {position_m!r:.80}")
    return row_m, col_m
