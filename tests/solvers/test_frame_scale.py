"""Fitting each frame's intensity."""

import kinds
import numpy as np

from ptychonb import reconstruct
from ptychonb.simulation.patterns import fermat


def test_the_faint_frames_of_a_steady_source_are_not_dimmed():
    def half_dark(rng, shape):
        return kinds.tissue(rng, shape) * np.where(kinds.smooth_noise(rng, shape, 5) > 0, 1, 0.3)

    probe, path_px = kinds.focused((48, 48)), 3.5 * fermat(300)
    case = kinds.measured(np.random.default_rng(0), probe, path_px, half_dark, photons=3000)
    result, plain = (reconstruct(case.scan, frame_scale=each, threads=1) for each in (True, False))
    assert result.frame_scale.std() < 0.1
    assert case.error(result) < 1.3 * case.error(plain)
