"""Scans of many frames, of which a few dozen show nothing but noise."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from numpy.fft import fft2, ifft2
from reference import operator_of

from ptychonb import reconstruct
from ptychonb.simulation.patterns import raster
from ptychonb.solvers.engines import ENGINES
from ptychonb.start.agreement import Agreement
from ptychonb.start.axes import Axes
from ptychonb.start.orientation import fit_other_axes_better
from ptychonb.start.trials import Trials


def faint(seed, make_object=kinds.weak, photons=500, side=64):
    probe = kinds.focused((side, side), 12.8 / side, (side / 4, side / 4))
    return kinds.measured(
        np.random.default_rng(seed), probe, side / 32 * raster(32, 32), make_object, photons=photons
    )


def in_common(probe, other):
    """The share of the power, at the best shift."""
    product = np.abs(ifft2(fft2(probe) * fft2(other).conj())).max()
    return (product / np.linalg.norm(probe) / np.linalg.norm(other)) ** 2


def test_frames_that_are_read_in_parts_score_as_they_do_at_once():
    case = kinds.plain(np.random.default_rng(0))
    whole, probe = operator_of(case.scan, 1), np.squeeze(case.truth.probe)
    first, *others = (whole.subset(part) for part in np.split(np.arange(120), [50, 110]))
    at_once, in_parts = (
        Agreement(few, whole.data.statistics.mean_frame, more) for few, more in ((whole, []), (first, others))
    )
    scale = whole.data.statistics.total / first.data.statistics.total
    assert len(in_parts) == 120 and in_parts(probe) == pytest.approx(scale * at_once(probe), rel=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_the_defocus_is_found(seed):
    case = faint(seed, side=128)
    assert in_common(reconstruct(case.scan, passes=1).probe[0], np.squeeze(case.truth.probe)) > 0.7


def test_a_background_is_found_that_widens_a_diffusers_beam():
    """Scores with and without it then use different parts of the frames."""
    rng = np.random.default_rng(3)
    probe = (np.hypot(*np.indices((64, 64)) - 32) < 12) * np.exp(2j * kinds.smooth_noise(rng, (64, 64), 2.5))
    case = kinds.measured(rng, probe, 3 * raster(20, 20), kinds.weak, photons=2000)
    case = case.with_frames(case.scan.frames.read() + rng.poisson(0.1, case.scan.frames.shape))
    assert 0.1 < np.median(reconstruct(case.scan, passes=1).background) < 0.2  # it starts with some tails


@pytest.mark.parametrize("seed", range(3))
def test_a_thick_body_is_not_taken_for_a_beam_that_fills_the_window(seed):
    def body(rng, shape):
        y, x = np.indices(shape) - np.array(shape)[:, None, None] / 2
        return kinds.weak(rng, shape) * np.exp(
            -(12j + 0.3) * np.sqrt(np.maximum(1 - (y**2 + x**2) / 34**2, 0))
        )

    case = faint(seed, body, photons=200)
    assert in_common(reconstruct(case.scan, passes=1).probe[0], np.squeeze(case.truth.probe)) > 0.3


@pytest.mark.parametrize("seed", range(2))
def test_turned_axes_are_found(seed):
    case = faint(seed)
    turned = replace(case.scan, positions_m=case.scan.positions_m @ Axes(True, 50).matrix)
    result = reconstruct(turned, probe=case.truth.probe, find_geometry=True, passes=1)
    assert (result.positions_px - case.truth.positions_px).std(axis=0).max() < 2  # the scan spreads by 18


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_does_not_speak_against_the_given_axes(seed):
    case = faint(seed, lambda rng, shape: np.ones(shape, complex))
    trials = Trials(operator_of(case.scan, 1), ENGINES["gd"])
    assert not fit_other_axes_better(trials, [np.squeeze(case.truth.probe)], has_twin=True)


@pytest.mark.parametrize(("angle_deg", "flags"), [(0, []), (50, ["--find-geometry"])])
def test_auto_turns_the_axes_only_if_they_are_wrong(angle_deg, flags):
    case = faint(1, photons=1500)
    turned = replace(case.scan, positions_m=case.scan.positions_m @ Axes(False, angle_deg).matrix)
    probe = case.truth.probe if angle_deg else None  # which spares the search every defocus
    assert reconstruct(turned, probe=probe, auto=True, passes=1).verdict["flags"] == flags
