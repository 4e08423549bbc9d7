"""The starts of a preview: a rough one from one frame, and better ones from trials on many."""

import threading
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..model.estimate import Estimate
from ..model.operator import Operator
from ..parallel.threads import Threads, check_cancelled
from ..run.options import Options
from ..scan import Scan
from ..scan.frames import BLOCK_BYTES, SelectedFrames
from ..scan.measurements import Measurements
from ..scan.screening import screen
from ..scan.widening import needed_margin_px, padded, widened
from ..start.first_estimate import first_estimate
from ..start.flat import AS_GIVEN, flat_estimate
from ..start.probe_guess import orthogonal_modes
from .preview import LEAST_FOR_PROBE, Preview, has_light
from .store import FrameStore

_ENOUGH_FOR_TRIALS = 256  # frames: their middle is then a whole patch of the scan
_MOST_IN_TRIALS = 1024  # of the latest frames, so that a start takes a bounded time
_MOST_FAULTY = 0.5  # of the pixels


class Starts:
    """Makes previews that have had no round yet, and knows when a new one is due.

    `blank` is a scan with the geometry, mask and gain, and `probe` is the user's (modes, H, W), if any.
    Once `stopping` is set, the work ends with `CancelledError`.
    """

    def __init__(
        self,
        store: FrameStore,
        blank: Scan,
        options: Options,
        probe: np.ndarray | None,
        modes: int,
        stopping: threading.Event,
    ) -> None:
        self._store, self._blank, self._options = store, blank, options
        self._probe, self._modes, self._stopping = probe, modes, stopping
        self._first_lit = 0
        """The first frame that had the beam, as far as is known."""
        self._tried = 0
        """How many frames, from that one on, had come by the last trials."""

    def rough(self) -> Preview | None:
        """A preview with one mode, from the first frame with light in it. None until there is one."""
        while self._first_lit < len(self._store):
            check_cancelled(self._stopping)
            if has_light(self._store.read(self._first_lit, self._first_lit + 1), self._blank.mask):
                operator = self._operator(self._measurements([self._first_lit]), 1)
                if self._probe is None:
                    untried = replace(self._options, defocus=self._options.defocus or 0, background=False)
                    estimate, _ = first_estimate(operator, untried.knowledge(None))
                else:
                    estimate = flat_estimate(operator, operator.scan, orthogonal_modes(self._probe)[:1])
                return Preview(self._store, self._blank, self._options, estimate, AS_GIVEN)
            self._first_lit += 1
        return None

    def next_trials(self, preview: Preview, count: int) -> list[int] | None:
        """The frames for new trials, if those are due now that `count` have come. They then count as made."""
        if (outshone_from := preview.outshone_from or 0) > self._first_lit:  # the beam came late
            self._first_lit, self._tried = outshone_from, 0
        if not _needs_trials(preview, count - self._first_lit, self._tried):
            return None
        self._tried = count - self._first_lit
        return [self._first_lit, *range(max(self._first_lit + 1, count - _MOST_IN_TRIALS), count)]

    def tried_on(self, indices: list[int]) -> Preview:
        """A preview from an ordinary start on these frames. This is slow, and may run in another thread."""
        data = self._screened(indices)
        blank = replace(self._blank, mask=data.scan.mask)  # with the faulty pixels
        return Preview(self._store, blank, self._options, *self._first_estimate(data))

    def _first_estimate(self, data: Measurements) -> tuple[Estimate, np.ndarray]:
        """The estimate and 2 x 2 axes, as in a run: a near-field beam wider than the frames gets a margin."""
        is_pinned = self._options.fix_probe and self._probe is not None
        if any(margin_px := (0, 0) if is_pinned else needed_margin_px(data)):
            data = widened(data, margin_px, BLOCK_BYTES)
        probe = None if self._probe is None else padded(self._probe, margin_px, "edge")
        known = replace(self._options.knowledge(probe), is_overfilled=any(margin_px))
        with closing(data):  # widened frames may be kept in a file
            return first_estimate(self._operator(data, self._modes), known)

    def _screened(self, indices: list[int]) -> Measurements:
        """These frames with their faults set aside, unless screening would leave too little of them.

        Behind a closed shutter a hot pixel has all the counts, and every other pixel seems dead.
        """
        if self._options.screens:
            with suppress(InputError):  # no count is left
                screen(data := self._measurements(indices))
                if data.exclusions.pixels is None or data.exclusions.pixels.mean() < _MOST_FAULTY:
                    return data
        return self._measurements(indices)

    def _measurements(self, indices: list[int]) -> Measurements:
        frames = SelectedFrames(self._store, np.array(indices))
        frames.costly = False  # so the cache makes no file, and there is nothing to close
        scan = replace(self._blank, frames=frames, positions_m=self._store.positions_m[indices])
        return Measurements(scan, max(BLOCK_BYTES, frames.frame_bytes))

    def _operator(self, data: Measurements, modes: int) -> Operator:
        return Operator(data, modes, Threads(1, self._stopping), self._options.dtype)


def _needs_trials(preview: Preview, count: int, tried: int) -> bool:
    """`count` frames have come since the first light, and the last trials had `tried` of them."""
    if preview.outshone_from is not None and count >= 2 * max(tried, LEAST_FOR_PROBE):
        return True
    is_settled = tried >= _ENOUGH_FOR_TRIALS or (tried > 0 and not np.array_equal(preview.axes, AS_GIVEN))
    return not is_settled and count >= min(max(4 * tried, LEAST_FOR_PROBE), _ENOUGH_FOR_TRIALS)
