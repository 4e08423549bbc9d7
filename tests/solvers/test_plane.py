"""Taking a narrow beam and its object to the plane in which they meet."""

import kinds
import numpy as np
import pytest
from numpy.fft import fft2, fftfreq, ifft2
from reference import assert_close, operator_of
from scipy.ndimage import gaussian_filter

from ptychonb import Geometry, Reconstruction, reconstruct
from ptychonb.model.estimate import Estimate
from ptychonb.simulation.patterns import fermat
from ptychonb.solvers.problem import Problem
from ptychonb.solvers.state import Schedule, State
from ptychonb.solvers.unknowns.plane import refocus


def propagated(waves, distance_px2, aspect=1.0):
    """Fresnel's way. A pixel is `aspect` times as high as it is wide."""
    rows, cols = (fftfreq(side) ** 2 for side in waves.shape[-2:])
    return ifft2(
        fft2(waves) * np.exp(-1j * np.pi * distance_px2 * np.add.outer(rows / aspect, cols * aspect))
    )


def particles(rng, shape):
    return np.exp(-(0.5j + 0.1) * gaussian_filter(1.0 * (kinds.smooth_noise(rng, shape, 2.5) > 1), 0.8))


def behind_a_pinhole(distance_px2, photons=3e5, aspect=1.0, turn=1.0):
    y, x = np.indices((96, 96)) - 48
    hole = np.clip(17 - np.hypot(y * aspect**0.5, x / aspect**0.5), 0, 1)
    probe, geometry = propagated(hole, distance_px2, aspect), Geometry(1e-10, 2.0, (75e-6, aspect * 75e-6))
    rng = np.random.default_rng(0)
    return kinds.measured(rng, probe * turn, 6.5 * fermat(150), particles, photons=photons, geometry=geometry)


@pytest.mark.parametrize("off_px2", [-20, 0, 7])
@pytest.mark.parametrize(("aspect", "tilt"), [(1, 0), (1.4, 0), (1, 0.125)])
def test_the_truth_comes_back_from_another_plane(off_px2, aspect, tilt):
    turn = np.exp(2j * np.pi * tilt * np.arange(96))
    truth = (case := behind_a_pinhole(60, 1e8, aspect, turn)).truth
    obj, probe = (
        propagated(truth.object, off_px2, aspect),
        turn * propagated(truth.probe / turn, off_px2, aspect),
    )
    estimate = Estimate(obj.astype(np.complex64), probe.astype(np.complex64), truth.positions_px)
    state = State(estimate, Schedule(passes=1), previous=estimate.copy(False))

    refocus(Problem(operator_of(case.scan), state.rng), state, None, 1.0)
    assert_close(estimate.object - truth.object.mean(), truth.object - truth.object.mean(), 0.04)
    assert_close(estimate.probe, truth.probe, 0.02)
    assert_close(state.previous.object, estimate.object, 1e-5)


@pytest.mark.parametrize(("distance_px2", "photons"), [(22, 3e5), (65, 3e5), (65, 5e4)])
def test_a_pinhole_at_any_distance_gives_an_image_as_sharp_as_a_known_probe(distance_px2, photons):
    case = behind_a_pinhole(distance_px2, photons)
    found, known = (reconstruct(case.scan, threads=1, probe=each) for each in (None, case.truth.probe))
    assert case.error(found) < 1.4 * case.error(known) < 0.04 and found.verdict["image"] == "good"


def test_a_given_probe_may_be_from_another_plane_unless_it_is_fixed():
    case = behind_a_pinhole(60)
    probe = propagated(case.truth.probe, 15)
    free, fixed = (reconstruct(case.scan, threads=1, probe=probe, fix_probe=each) for each in (False, True))
    assert case.error(free) < 0.01
    assert_close(fixed.probe / np.linalg.norm(fixed.probe), probe / np.linalg.norm(probe), 1e-5)


@pytest.mark.parametrize("options", [{}, {"modes": 2, "vary_probe": True}], ids=["plain", "more unknowns"])
def test_it_resumes_before_and_after_a_search(options, tmp_path):
    scan, options = behind_a_pinhole(65).scan, {"threads": 1, "passes": 9, **options}
    run = Reconstruction(scan, **options)
    for stopped in list(run)[1:3]:
        stopped.save(tmp_path / "r.h5")
        resumed = reconstruct(scan, output=tmp_path / "r.h5", resume=True, **options)
        assert_close(resumed.object, run.result().object, 1e-4)
