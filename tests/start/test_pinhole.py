"""Telling a pinhole from a lens, by patterns that are known in closed form."""

import numpy as np
import pytest
from scipy.special import j1

from ptychonb import Geometry, Scan
from ptychonb.start.pinhole import pinhole_diameter_m


def detector(shape):
    """A scan, and each pixel's frequency in 1 / m from a beam that is off the middle."""
    scan = Scan(np.ones((2, *shape)), np.eye(2) * 1e-7, Geometry(1e-10, 2.0, 75e-6))
    rows, cols = np.indices(shape) - np.add(shape, (5.4, -6.6))[:, None, None] / 2
    return scan, np.hypot(rows, cols) * 75e-6 / (1e-10 * 2.0)


@pytest.mark.parametrize("shape", [(64, 64), (96, 128)])
@pytest.mark.parametrize("diameter_m", [0.4e-6, 1.2e-6])
def test_an_airy_pattern_gives_its_pinholes_diameter(shape, diameter_m):
    scan, frequency = detector(shape)
    x = np.pi * diameter_m * frequency
    assert pinhole_diameter_m(scan, (j1(x) / x) ** 2) == pytest.approx(diameter_m, rel=0.04)


@pytest.mark.parametrize("radius_px", [4, 8, 20])
@pytest.mark.parametrize("stop", [0, 0.3])
def test_a_lenss_disc_is_no_pinholes(radius_px, stop):
    scan, frequency = detector((64, 64))
    reach = frequency * 64 * scan.pixel_size_m[0] / radius_px
    assert pinhole_diameter_m(scan, 1.0 * ((reach >= stop) & (reach < 1))) is None
