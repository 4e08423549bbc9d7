"""A beam whose tails get under a count in each frame, over an object that scatters less than they hold."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from numpy.fft import fft2, fftshift, ifft2, ifftshift
from reference import assert_close, operator_of

from ptychonb import Reconstruction, reconstruct
from ptychonb.model.estimate import Estimate
from ptychonb.simulation.patterns import fermat, raster
from ptychonb.solvers.problem import Problem
from ptychonb.solvers.regularisation.probe import restore_tails


def behind_a_pinhole(seed, path_px=None, photons=2e4):
    """A little oval and uneven, as real ones are."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((64, 64)) - 32
    hole = np.clip(10.5 - np.hypot(1.1 * y, x), 0, 1) * np.exp(0.1 * kinds.smooth_noise(rng, (64, 64), 5))
    probe = ifft2(fft2(hole) * ifftshift(np.exp(-0.015j * (y**2 + x**2))))
    return kinds.measured(
        rng, probe, 4.5 * fermat(200) if path_px is None else path_px, kinds.weak, photons=photons
    )


@pytest.mark.parametrize("path_px", [None, 4 * raster(14, 14)], ids=["spiral", "raster"])
@pytest.mark.parametrize("seed", range(2))
def test_the_scans_pattern_stays_out_of_the_image(seed, path_px):
    case = behind_a_pinhole(seed, path_px)
    assert case.error(reconstruct(case.scan, threads=1)) < 0.15


@pytest.mark.parametrize("fix_probe", [False, True])
def test_a_given_probe_is_spared_the_engines_passes_too(fix_probe):
    case = behind_a_pinhole(0, photons=5e3)
    assert case.error(reconstruct(case.scan, probe=case.truth.probe, fix_probe=fix_probe, threads=1)) < 0.15


def test_a_given_probe_that_lacks_the_tails_gets_them_from_the_engine():
    case = behind_a_pinhole(0)
    spectrum = fft2(case.truth.probe)
    core = ifft2(spectrum * (np.abs(spectrum) > 0.2 * np.abs(spectrum).max()))
    assert case.error(reconstruct(case.scan, probe=core, threads=1)) < 0.3


def test_it_resumes_from_the_start_and_from_the_first_regularised_pass(tmp_path):
    scan = behind_a_pinhole(2).scan
    run = Reconstruction(scan, threads=1)
    for stopped in list(run)[:2]:
        stopped.save(tmp_path / "r.h5")
        resumed = reconstruct(scan, output=tmp_path / "r.h5", resume=True, threads=1)
        assert_close(resumed.object, run.result().object, 1e-4)


@pytest.mark.parametrize(("path_px", "shares"), [(None, 1), (1.5 * fermat(2400), 8)], ids=["all", "a share"])
def test_drained_tails_come_back_and_a_masked_angle_stays_as_it_is(path_px, shares):
    case, mask = behind_a_pinhole(3, path_px), np.zeros((64, 64), bool)
    mask[40] = True
    spectrum = fftshift(fft2(case.truth.probe[0], norm="ortho"))
    is_faint = (np.abs(spectrum) ** 2 < 1) & (np.abs(spectrum) ** 2 > 0.2)
    drained = np.where(is_faint, 0.6 * spectrum, spectrum)
    probe = ifft2(ifftshift(drained), norm="ortho")[None].astype(np.complex64)
    estimate = Estimate(case.truth.object.astype(np.complex64), probe, case.truth.positions_px)

    problem = Problem(operator_of(replace(case.scan, mask=mask)), np.random.default_rng(0))
    restore_tails(problem, estimate, shares)
    restored = fftshift(fft2(estimate.probe[0], norm="ortho"))
    assert_close(restored[is_faint & ~mask], spectrum[is_faint & ~mask], 0.12)
    assert_close(restored[mask], drained[mask], 1e-4)


def test_a_halo_beyond_a_stated_aperture_does_not_become_a_lattice():
    """The ideal disc lacks that light, so here the engine's passes must come first."""
    rng, (y, x) = np.random.default_rng(0), np.indices((64, 64)) - 32
    halo = 0.15 * np.exp(2j * np.pi * rng.random((64, 64)) - (y**2 + x**2) / 400)
    spectrum = fftshift(fft2(ifftshift(kinds.focused((64, 64), 0.15, (24, 24)))))
    probe = fftshift(ifft2(ifftshift(spectrum + halo * (np.hypot(y, x) > 10))))
    case = kinds.measured(rng, probe, 5 * raster(14, 14), kinds.weak, photons=2e4)
    semi_angle = 0.15 * 64 * case.scan.geometry.detector_pixel_m[0] / case.scan.geometry.distance_m
    assert case.error(reconstruct(case.scan, semi_angle=semi_angle, threads=1)) < 0.15
