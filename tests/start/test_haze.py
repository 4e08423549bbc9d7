"""A diffuse background that no flag names."""

import numpy as np
import pytest
from kinds import focused, measured, weak

from ptychonb import reconstruct
from ptychonb.model.operator import Operator
from ptychonb.scan.measurements import Measurements
from ptychonb.simulation import simulate
from ptychonb.simulation.patterns import fermat
from ptychonb.start.haze import find_haze

MODES = np.array([focused((64, 64), centre_px=at) for at in np.array([(0, 0), (1.5, 0), (0, 1.5)])])


def haze_of(scan):
    return find_haze(Operator(Measurements(scan)))


def hazy(shape=(64, 64), photons=1e6):
    """With 3 % more light, in a halo that is off the beam's centre."""
    rng = np.random.default_rng(0)
    case = measured(rng, focused(shape), 5 * fermat(150), weak, photons=photons)
    haze = np.exp(-np.hypot(*(np.indices(shape) - np.reshape((29, 36), (2, 1, 1)))) / 15)
    haze *= 0.03 * photons / haze.sum()
    frames = case.scan.frames.read()
    return case, case.with_frames(frames + rng.poisson(haze, frames.shape)), haze


@pytest.mark.parametrize("shape", [(64, 64), (57, 75)])
def test_a_haze_is_measured_around_the_beam_and_filled_in_below_it(shape):
    clear, case, haze = hazy(shape)
    assert haze_of(clear.scan) is None
    assert np.abs(haze_of(case.scan) - haze).sum() < 0.2 * haze.sum()


def test_it_does_not_go_into_the_probe_and_cost_a_weak_object_its_detail():
    _, case, _ = hazy()
    found, ignored = (reconstruct(case.scan, threads=1, background=given) for given in (None, False))
    assert case.error(found) < 0.02 < 0.1 < case.error(ignored) and found.verdict["image"] == "good"


def test_a_cameras_slight_offset_is_one_too():
    case = measured(np.random.default_rng(0), focused((64, 64)), 5 * fermat(150), weak, photons=1e7, bias=20)
    assert case.error(reconstruct(case.scan, threads=1)) < 0.003


@pytest.mark.parametrize(
    "scan",
    [
        {"probe": "lens", "object": "atoms", "phase_rad": 2.5},
        {"probe": MODES, "object": "siemens-star", "pattern": 5 * fermat(150)},
        {"probe": "lens", "object": "siemens-star", "frames": 3000, "photons": 30},
        {"probe": "airy", "phase_rad": 0.05},
        {"probe": focused((40, 40), 0.29, centre_px=(-12, -12)), "phase_rad": 0.1, "pattern": 5 * fermat(60)},
    ],
    ids=["a lattice", "several modes", "lone counts", "a pinhole's tails", "a beam in the corner"],
)
def test_other_light_beyond_the_beam_is_no_haze(scan):
    assert haze_of(simulate(**scan).scan) is None
