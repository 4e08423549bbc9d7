"""The long steps on the phase of a noisy far-field probe's spectrum."""

import kinds
import numpy as np
import pytest
from numpy.fft import fft2, fftfreq, ifft2
from reference import operator_of

from ptychonb import reconstruct
from ptychonb.model.estimate import Estimate
from ptychonb.simulation.patterns import fermat
from ptychonb.solvers.engines.gradient import gradients
from ptychonb.solvers.problem import Problem
from ptychonb.solvers.pupil_step import turn_noisy_pupil


def pupil_errors_rad(case, turn, steps):
    """The rms that is left of a turn of the true probe's spectrum, after each step under the true object."""
    truth = fft2(case.truth.probe)
    probe = ifft2(truth * np.exp(1j * turn)).astype(np.complex64)
    estimate = Estimate(case.truth.object.astype(np.complex64), probe, case.truth.positions_px)
    problem = Problem(operator_of(case.scan), np.random.default_rng(0))
    for _ in range(steps + 1):
        products = fft2(estimate.probe) * truth.conj()
        yield np.sqrt(2 - 2 * abs(products.sum()) / abs(products).sum())
        turn_noisy_pupil(estimate, gradients(problem, estimate)[2], 1.0, 0.25)


@pytest.mark.parametrize("powers", [(2, 0), (1, 1), (1, 2)], ids=["focus", "astigmatism", "coma"])
def test_a_smooth_error_goes_in_a_few_steps(powers):
    case = kinds.dim_and_dense(np.random.default_rng(0), 400, 2, photons=1e4)
    turn = 1.5 * np.outer(*((fftfreq(32) / 0.2) ** power for power in powers))
    first, *_, last = pupil_errors_rad(case, turn, 8)
    assert last < 0.25 * first


def test_ripples_do_not_swing_under_a_thick_body():
    def body(rng, shape):
        return np.exp(1.5j * kinds.smooth_noise(rng, shape, 16))

    rng = np.random.default_rng(0)
    case = kinds.measured(rng, kinds.focused((64, 64), 0.2, (4, 4)), 3 * fermat(400), body, photons=1e6)
    errors = list(pupil_errors_rad(case, 0.2 * rng.normal(size=(64, 64)), 8))
    assert max(errors[1:]) < errors[0] and errors[-1] < 0.5 * errors[0]


@pytest.mark.parametrize("seed", [3, 5])
def test_a_dim_scan_of_a_smooth_object_comes_into_focus(seed):
    case = kinds.dim_and_dense(np.random.default_rng(seed))
    assert case.error(reconstruct(case.scan, threads=1, passes=16)) < 0.008
