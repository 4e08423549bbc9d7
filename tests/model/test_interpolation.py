"""Shifts of a smooth far-field probe without FFTs."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import assert_close, dense_s, operator_of, problem, random_complex

from ptychonb import reconstruct
from ptychonb.kernels.detector import EMIT, INJECT
from ptychonb.model import operator as operators
from ptychonb.model.slab import Slab
from ptychonb.model.sweep import Accumulate, Leeway, Rule, Sweep
from ptychonb.simulation.patterns import fermat
from ptychonb.solvers import leeway

pytestmark = pytest.mark.kernels


def smooth(shape, modes, band=0.15):
    scan, estimate = problem("far", shape, modes, fractional=True)
    inside = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")) < band
    estimate.probe[...] = np.fft.ifft2(np.fft.fft2(estimate.probe) * inside)
    return scan, estimate


def waves_of(operator, estimate, error):
    waves = np.empty((len(operator.scan), *estimate.probe.shape), operator.dtype)
    operator.sweep(estimate, Sweep(Rule(EMIT, waves=waves), leeway=Leeway(shift_error=error)))
    return waves


@pytest.mark.parametrize(("shape", "modes"), [((16, 24), 1), ((19, 13), 2), ((10, 31), 1)], ids=str)
@pytest.mark.parametrize("band", [0.15, 0.3, 1.0])
@pytest.mark.parametrize("error", [1e-5, 1e-2])
def test_waves_are_as_near_to_the_matrix_as_was_allowed(shape, modes, band, error):
    scan, estimate = smooth(shape, modes, band)
    found = waves_of(operator := operator_of(scan, modes), estimate, error)
    exact = (dense_s(scan, estimate) @ estimate.object.ravel()).reshape(found.shape)
    assert np.sum((abs(found) - abs(exact)) ** 2) < error * np.sum(abs(exact) ** 2)
    is_interpolated = not np.array_equal(found, operator.forward(estimate))
    assert is_interpolated == (band < 0.2 or (band < 0.5 and error > 1e-3))


@pytest.mark.parametrize(
    ("shape", "modes", "slices"), [((16, 24), 1, 1), ((19, 13), 2, 1), ((12, 9), 1, 2)], ids=str
)
def test_the_adjoint_is_exact_for_object_and_probe(shape, modes, slices):
    scan, estimate = smooth(shape, modes, band=0.4)
    operator = operator_of(scan, modes, threads=2)
    if slices > 1:
        operator = operator.through(Slab(1e-4))
        estimate = replace(estimate, object=np.array([estimate.object, estimate.object.conj()]))
    waves = waves_of(operator, estimate, 1)
    assert abs(waves - operator.forward(estimate)).max() > 1e-3 * abs(waves).max()
    others = random_complex(np.random.default_rng(1), *waves.shape).astype(waves.dtype)
    obj, probe = np.zeros_like(estimate.object), np.zeros_like(estimate.probe)
    rule = Rule(INJECT, waves=others)
    operator.sweep(estimate, Sweep(rule, Accumulate(obj), Accumulate(probe), leeway=Leeway(shift_error=1)))
    assert_close(np.vdot(estimate.probe, probe), np.vdot(waves, others), 1e-4)
    assert_close(np.vdot(estimate.object, obj), slices * np.vdot(waves, others), 1e-4)


@pytest.mark.parametrize("photons", [2e4, 1e7])
def test_a_run_interpolates_and_its_image_is_as_good(photons, monkeypatch):
    case = kinds.measured(
        np.random.default_rng(0), kinds.focused((48, 48), 0.15, (20, 20)), 4 * fermat(150), photons=photons
    )
    interpolated, sweep = [], operators.sweep

    def noted(thread, optics, model, *others):
        is_whole_scan = len(model.positions_px) == len(case.scan)  # and not a trial of the probe
        interpolated.append(is_whole_scan and model.taps.size > 0)
        sweep(thread, optics, model, *others)

    monkeypatch.setattr(operators, "sweep", noted)
    error = case.error(reconstruct(case.scan, threads=1))
    assert sum(interpolated) > 8
    monkeypatch.setattr(leeway, "OF_JITTER", 0)
    assert error < 1.1 * case.error(reconstruct(case.scan, threads=1))
