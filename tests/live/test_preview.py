"""The picture that a preview comes to rest at, on scans with faults and in the near field."""

import time
from dataclasses import replace

import kinds
import numpy as np
import pytest

from ptychonb import LiveReconstruction
from ptychonb.live.shutter import Shutter

PLAIN = kinds.plain(np.random.default_rng(0))


def at_rest(scan, stops=(), **options):
    """The preview comes to rest at each of the `stops` too, so that the machine's speed does not matter."""
    frames = scan.frames.read()
    with LiveReconstruction(scan.geometry, scan.frame_shape, when_full="block", **options) as live:
        for part in np.split(np.arange(len(scan)), stops):
            list(map(live.add, frames[part], scan.positions_m[part]))
            deadline, workers = time.monotonic() + 60, live._workers
            while workers.trials or not (workers.preview and workers.preview.is_at_rest):
                assert time.monotonic() < deadline
                live.snapshot()  # raises an error of the background
                time.sleep(0.01)
        return live.snapshot()


@pytest.mark.parametrize(
    ("first", "count", "dark_level", "hot_level"),
    [(0, 30, 0.01, 0), (70, 30, 0, 0), (0, 300, 0.01, 0), (0, 260, 0, 0.05), (0, 0, 0, 1)],
    ids=["dark at first", "zeros amid", "long dark", "a hot pixel in the dark", "a hot pixel"],
)
def test_frames_without_the_beam_and_hot_pixels_do_not_spoil_it(first, count, dark_level, hot_level):
    indices = np.insert(np.arange(len(PLAIN.scan)), first, [first] * count)
    frames, dark = PLAIN.scan.frames.read()[indices], slice(first, first + count)
    frames[dark] = np.random.default_rng(0).poisson(dark_level, frames[dark].shape)
    if hot_level:
        frames[:, 5, 9] = hot_level * frames[-1].sum()
    scan = replace(PLAIN.scan, frames=frames, positions_m=PLAIN.scan.positions_m[indices])
    case = replace(PLAIN, truth=replace(PLAIN.truth, positions_px=PLAIN.truth.positions_px[indices]))
    assert case.error(at_rest(scan, [first + count] if count else [])) < 0.05


def test_the_near_field_gets_its_large_features_and_a_margin_for_a_wide_beam():
    case = kinds.overfilled_detector(np.random.default_rng(0))
    assert case.error(at_rest(case.scan)) < 0.03


def test_an_opaque_part_of_the_sample_is_no_closed_shutter():
    positions_m = np.argwhere(np.ones((20, 20))).astype(float)
    totals = np.clip((positions_m[:, 1] - 5) / 5, 0, 1) ** 2
    totals[215] = 0
    shutter = Shutter(totals.mean(), np.random.default_rng(0))
    assert list(np.flatnonzero(shutter.was_closed(np.arange(400), totals, positions_m))) == [215]
