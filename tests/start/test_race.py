"""Other starts race against a probe that is in doubt."""

import kinds
import numpy as np
import pytest

from ptychonb import reconstruct
from ptychonb.simulation.patterns import fermat


def lens_like_body(rng, shape):
    y, x = np.indices(shape) - np.array(shape)[:, None, None] / 2 + rng.normal(0, 3, (2, 1, 1))
    height = np.sqrt(np.maximum(1 - (y**2 + x**2) / 32**2, 0))
    return kinds.tissue(rng, shape) ** 0.3 * np.exp(-(12j + 0.4) * height)


@pytest.mark.parametrize(
    ("radius", "width_px", "step_px"), [(0.08, (2, 2), 2.2), (0.14, (26, -8), 2)], ids=["focus", "two foci"]
)
def test_a_dense_scan_of_a_thick_body_is_not_judged_by_its_middle_alone(radius, width_px, step_px):
    """There the body is a mere lens, which a probe of any curvature can make up for."""
    rng, probe = np.random.default_rng(0), kinds.focused((80, 80), radius, width_px)
    case = kinds.measured(rng, probe, step_px * fermat(260), lens_like_body, photons=2e5)
    assert case.error(reconstruct(case.scan, threads=1)) < 0.005
