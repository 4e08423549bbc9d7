"""Scans whose middle holds no sample."""

from dataclasses import replace

import kinds
import numpy as np
import pytest

from ptychonb import reconstruct
from ptychonb.scan.measurements import Measurements
from ptychonb.simulation.patterns import raster
from ptychonb.start.middle import central_frames

PROBE, PATH_PX = kinds.focused((32, 32), 0.2, (12, 12)), 3 * raster(16, 64)


def at_one_end(rng, shape):
    return np.where(np.indices(shape)[1] > 0.75 * shape[1], kinds.tissue(rng, shape), 1)


def along_scan(case):
    """Where the first 64 frames lie, from 0 to 1."""
    return (central_frames(Measurements(case.scan))[:64] % 64).mean() / 63


@pytest.mark.parametrize("photons", [1e4, 1e8], ids=["only noise", "the beam's tails show the sample"])
def test_trials_are_made_where_the_sample_is(photons):
    assert (
        along_scan(kinds.measured(np.random.default_rng(0), PROBE, PATH_PX, at_one_end, photons=photons))
        > 0.8
    )


@pytest.mark.parametrize("make_object", [kinds.tissue, lambda rng, shape: np.ones(shape, complex)])
def test_they_stay_in_the_middle_if_it_is_as_good_as_anywhere(make_object):
    case = kinds.measured(np.random.default_rng(0), PROBE, PATH_PX, make_object, photons=1e5)
    assert along_scan(case) == pytest.approx(0.5, abs=0.02)


def test_auto_finds_a_flaw_that_the_middle_does_not_show():
    case = kinds.measured(rng := np.random.default_rng(0), PROBE, PATH_PX, at_one_end, photons=1e6)
    shaken_m = case.scan.positions_m + rng.normal(0, 0.7, PATH_PX.shape) * case.scan.pixel_size_m
    result = reconstruct(replace(case.scan, positions_m=shaken_m), auto=True, passes=1, threads=1)
    assert result.verdict["flags"] == ["--refine-positions"]
