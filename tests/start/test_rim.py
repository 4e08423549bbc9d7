"""The direct beam without what the object scatters beyond it, and the lattices that need that."""

import kinds
import numpy as np
import pytest
from numpy.fft import fft2, fftshift
from scipy import ndimage

from ptychonb import reconstruct
from ptychonb.model.filters import box_extreme
from ptychonb.simulation.patterns import fermat
from ptychonb.start.rim import within_rim

RADIUS_PX = np.hypot(*np.indices((64, 64)) - 32)
DISC = 1.0 * (RADIUS_PX < 7)


def with_orders(beam, share, apart_px=9):
    return beam + share * (np.roll(beam, apart_px, 1) + np.roll(beam, -apart_px, 1))


def test_box_extremes_against_scipy():
    image = np.random.default_rng(0).random((9, 14))
    for extreme, expected in (np.minimum, ndimage.minimum_filter), (np.maximum, ndimage.maximum_filter):
        assert np.array_equal(box_extreme(image, (1, 3), extreme), expected(image, (3, 7), mode="nearest"))


@pytest.mark.parametrize("share", [0.02, 0.3])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_lattices_orders_are_cut_off(share, unit):
    pattern = unit * with_orders(DISC, share)
    alone = within_rim(pattern)
    np.testing.assert_array_equal(alone[DISC > 0], pattern[DISC > 0])
    assert not alone[RADIUS_PX > 8.5].any()


@pytest.mark.parametrize(
    "pattern",
    [
        DISC,
        np.ones((64, 64)),
        *(np.exp(-2 * (RADIUS_PX / width_px) ** 2) for width_px in (2, 4, 6, 12)),
        np.abs(fftshift(fft2(DISC))) ** 2,
        np.abs(
            fftshift(fft2(DISC * np.exp(2j * kinds.smooth_noise(np.random.default_rng(0), (64, 64), 1.5))))
        )
        ** 2,
    ],
    ids=["disc", "even", "gauss2", "gauss4", "gauss6", "gauss12", "pinhole", "diffuser"],
)
def test_other_beams_keep_their_tails(pattern):
    assert within_rim(pattern) is None


def through_grating(period_px, height_rad, radius=0.08, width_px=24):
    def grating(rng, shape):
        y, x = np.indices(shape)
        return np.exp(1j * height_rad * np.sin(2 * np.pi * (0.96 * x + 0.28 * y) / period_px))

    probe = kinds.focused((64, 64), radius, (width_px, width_px))
    return kinds.measured(np.random.default_rng(1), probe, 4 * fermat(180), grating)


def test_a_stated_angle_tells_the_beam_from_orders_that_are_as_bright():
    case = through_grating(8, 1.45, radius=0.11, width_px=18)
    angle_rad = 0.11 * case.scan.geometry.wavelength_m / case.scan.pixel_size_m[0]
    assert case.error(reconstruct(case.scan, threads=1, semi_angle=angle_rad)) < case.limit


@pytest.mark.parametrize(("period_px", "height_rad"), [(7, 0.5), (10, 1.0), (14, 1.2)])
def test_a_grating_is_not_taken_for_the_probe(period_px, height_rad):
    """The first one's orders hardly overlap the beam, and the last one deflects it."""
    case = through_grating(period_px, height_rad)
    result = reconstruct(case.scan, threads=1)
    assert case.error(result) < case.limit and result.verdict["image"] == "good"


@pytest.mark.parametrize(("photons", "limit"), [(1e4, 0.1), (3e5, 0.01)])
def test_a_beams_own_halo_is_kept_by_faint_frames_and_found_again_by_bright_ones(photons, limit):
    core, halo = kinds.focused((64, 64), 0.12, (22, 22)), kinds.focused((64, 64), 0.24, (31, 31))
    probe = core / np.linalg.norm(core) + 0.45 * halo / np.linalg.norm(halo)

    def weak(rng, shape):
        return kinds.tissue(rng, shape) ** 0.2

    case = kinds.measured(np.random.default_rng(0), probe, 4.5 * fermat(180), weak, photons=photons)
    assert case.error(reconstruct(case.scan, threads=1)) < limit
