"""The known components of a probe that varies, and the tilts that it starts from."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from numpy.fft import fft2, fftfreq, ifft2
from reference import operator_of

from ptychonb.model.estimate import Estimate
from ptychonb.simulation.patterns import fermat
from ptychonb.solvers.problem import Problem
from ptychonb.solvers.state import Schedule, State
from ptychonb.solvers.unknowns.variation import FIRST_PASS, SHAPE, beam_drift_px, begin_variation, vary_probe


@pytest.mark.parametrize("shape", [(32, 32), (24, 48), (48, 24)], ids=str)
def test_the_focus_has_no_astigmatism_on_oblong_pixels(shape):
    case = kinds.measured(np.random.default_rng(0), kinds.focused(shape, width_px=(10, 10)), 3 * fermat(20))
    obj, probe = (each.astype(np.complex64) for each in (case.truth.object, case.truth.probe))
    estimate = Estimate(obj, probe, case.truth.positions_px, probe_tilts_px=np.zeros((20, 2)))
    begin_variation(estimate)
    state = State(estimate, Schedule(passes=FIRST_PASS))
    problem = Problem(operator_of(case.scan), state.rng)

    vary_probe(problem, state, problem.measure(estimate), 1.0)

    spectrum = fft2(probe[0])
    angles2 = np.add.outer(*(fftfreq(n, d) ** 2 for n, d in zip(shape, case.scan.pixel_size_m, strict=True)))
    wanted = ifft2(-1j * (angles2 - np.average(angles2, weights=abs(spectrum) ** 2)) * spectrum)
    found = estimate.probe_components[SHAPE - 1]
    assert np.vdot(wanted, found).real > 0.999 * np.linalg.norm(wanted) * np.linalg.norm(found)


def test_a_drift_goes_on_through_frames_without_light():
    scan, turns_px = kinds.plain(np.random.default_rng(0), 60).scan, np.linspace(-4, 4, 60)
    rows, cols = np.indices(scan.frame_shape) - 24
    frames = 100 * np.exp(-((rows - turns_px[:, None, None]) ** 2 + cols**2) / 20)
    frames[[3, 4, 5, 54, 55, 56]] = 0
    drift_px = beam_drift_px(operator_of(replace(scan, frames=frames)).data.statistics)
    assert drift_px[:, 0] == pytest.approx(turns_px, abs=0.01)
