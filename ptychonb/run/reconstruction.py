"""A run as programs see it: in one call, or one pass at a time."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import astuple, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..metrics.resolution import check_can_be_halved, ring_correlation
from ..parallel.threads import library_call
from ..result import Result
from ..scan import Scan
from .checkpoint import with_what_was_stored
from .options import BEAM_OPTIONS, Options
from .search import search, search_again
from .stages import Run

log = logging.getLogger(__name__)

_NOT_FOR_HALVES = ("auto", "frc", "output", "resume", "find_geometry", "refine_positions", *BEAM_OPTIONS)
HALF_PRIOR = 0.05
"""Of the prior's strength, for the halves of a scan.

All of it would empty the rings that hold only noise, but for overtones of coarser detail, which they share.
"""


@library_call()
def reconstruct(scan: Scan, **options: Any) -> Result:
    """Reconstruct a scan. The keywords mirror the flags of `ptychonb reconstruct`."""
    with Reconstruction(scan, **options) as reconstruction:
        for _ in reconstruction._run.passes:  # without a copy of the object each time
            pass
        return reconstruction.result()


class Reconstruction:
    """`reconstruct`, one pass at a time: iterating gives the `Result` so far after each pass.

    Leave the loop whenever you like, and enter it again to go on. `close`, or a `with` block, frees the
    temporary copy of a large compressed scan early.
    """

    @library_call()
    def __init__(self, scan: Scan, **options: Any) -> None:
        given = Options.from_keywords(options)
        scan = given.applied_to(scan)
        if given.frc:
            check_can_be_halved(scan)
        self._run = Run(scan, given, findings=search(scan, given), search_again=search_again)
        self._resolution: dict[str, Any] | None = None
        self._resumed_passes = len(self._run.state.misfits)

    def __iter__(self) -> Iterator[Result]:
        return self

    @library_call()
    def __next__(self) -> Result:
        next(self._run.passes)
        return self._run.snapshot()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the run. `result` still works."""
        self._run.close()

    @library_call()
    def result(self) -> Result:
        """The result so far, also written to `output` if there is one. Its last misfit is measured afresh."""
        run = self._run
        result = self._save()
        if run.options.frc and run.is_done and self._resolution is None:
            self._resolution = self._measure_resolution(result)
            return run.save(replace(result, **self._resolution))
        return result

    def _save(self) -> Result:
        """Without measuring the resolution."""
        run = self._run
        result = run.result()
        if 0 < len(result.misfit) == self._resumed_passes:
            result = with_what_was_stored(result, run.options)
        return run.save(replace(result, **self._resolution or {}))

    def _measure_resolution(self, result: Result) -> dict[str, Any]:
        seeds = itertools.count(self._run.options.seed + 1)  # or random starts would agree
        try:
            rings = ring_correlation(self._run.scan, result, partial(self._reconstruct_half, seeds))
        except InputError as error:
            log.warning("no resolution was measured: %s", error)
            return {}
        return {"frc": np.array(astuple(rings)), "resolution_m": rings.resolution_m}

    def _reconstruct_half(self, seeds: Iterator[int], half: Scan, probe: np.ndarray) -> Result:
        """Each half keeps the whole run's positions, but refines its own probe, so they share no error."""
        options = {
            name: value for name, value in vars(self._run.options).items() if name not in _NOT_FOR_HALVES
        }
        if self._run.state.schedule.regularised is not None and not self._run.options.is_thick:
            options["regularise"] = HALF_PRIOR * (options["regularise"] or 1)
        return Run(half, Options(**options | {"probe": probe, "seed": next(seeds)}), is_aside=True).finish()
