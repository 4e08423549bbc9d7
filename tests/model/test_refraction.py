"""The frames' moments, as an estimate predicts them."""

import kinds
import numpy as np
import pytest
from reference import operator_of

from ptychonb.model.blocks import block_sums
from ptychonb.model.estimate import Estimate
from ptychonb.model.refraction import Refraction
from ptychonb.simulation.patterns import fermat


@pytest.mark.parametrize("lost", [0, 0.1])
@pytest.mark.parametrize("width_px", [16, 26, 40])
def test_the_moments_ask_for_the_phase_that_an_object_lacks(width_px, lost):
    def waves(rng, shape):
        return np.exp(0.4j * kinds.smooth_noise(rng, shape, width_px / 6.5))

    probe = kinds.focused((96, 96), 0.15, (width_px, width_px))
    case = kinds.measured(np.random.default_rng(0), probe, width_px / 5 * fermat(150), waves, photons=1e7)
    truth, statistics = case.truth, operator_of(case.scan).data.statistics
    faint = (truth.object ** (1 - lost)).astype(np.complex64)
    refraction = Refraction(statistics, Estimate(faint, truth.probe.astype(np.complex64), truth.positions_px))
    phase = block_sums(np.angle(truth.object), refraction.pitch, refraction.grid) / refraction.pitch**2
    assert refraction.share_asked_for(phase) == pytest.approx(lost, abs=0.012)
