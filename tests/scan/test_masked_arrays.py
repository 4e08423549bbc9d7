"""What a NumPy masked array hides is never used."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import letter_scan

from ptychonb import InputError, LiveReconstruction, reconstruct
from ptychonb.scan.frames import is_valid

SCAN = letter_scan()[0]
COUNTS = np.rint(SCAN.frames.read() * (5e4 / SCAN.frames.read().max()))
HIDDEN = np.random.default_rng(0).random(COUNTS.shape) < 0.05
OPTIONS = {"passes": 3, "threads": 1}


def masked(dtype):
    return np.ma.array(np.where(HIDDEN, 60000, COUNTS), dtype, mask=HIDDEN)


@pytest.fixture(scope="module")
def expected():
    return reconstruct(replace(SCAN, frames=np.where(HIDDEN, np.nan, COUNTS)), **OPTIONS).object


@pytest.mark.parametrize("kind", [np.ma.copy, list])
@pytest.mark.parametrize("dtype", ["uint16", "int64", "float32"])
def test_hidden_readings_are_left_out(expected, dtype, kind):
    scan = replace(SCAN, frames=kind(masked(dtype)))
    assert_array_equal(is_valid(scan.frames.read()), ~HIDDEN)
    np.testing.assert_allclose(reconstruct(scan, **OPTIONS).object, expected, atol=1e-3)


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_so_they_are_in_live_frames(expected, dtype):
    with LiveReconstruction(SCAN.geometry, SCAN.frame_shape, when_full="block", **OPTIONS) as live:
        assert all(map(live.add, masked(dtype), SCAN.positions_m))
        np.testing.assert_allclose(live.finish().object, expected, atol=1e-3)


def test_a_hidden_position_or_gain_is_refused_and_a_hidden_pixel_is_bad():
    positions_m = np.ma.array(SCAN.positions_m)
    positions_m[3] = np.ma.masked
    with pytest.raises(InputError, match="frame 3 is not finite"):
        replace(SCAN, positions_m=positions_m)
    with pytest.raises(InputError, match="gain map must be positive"):
        replace(SCAN, gain=np.ma.array(np.ones(SCAN.frame_shape), mask=HIDDEN[0]))
    mask = np.ma.array(np.zeros(SCAN.frame_shape, bool), mask=HIDDEN[0])
    assert_array_equal(replace(SCAN, mask=mask).mask, HIDDEN[0])
