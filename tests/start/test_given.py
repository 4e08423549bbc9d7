"""Starts from a frame through vacuum and from other runs, and frames whose rim is masked."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from numpy.fft import fft2, fftshift

from ptychonb import InputError, Reconstruction, optics, reconstruct
from ptychonb.metrics import error_against_truth
from ptychonb.simulation import simulate
from ptychonb.simulation.patterns import raster
from ptychonb.start.given import resampled_probe


@pytest.fixture(scope="module")
def truth():
    truth = simulate(frames=80, probe=optics.zone_plate((64, 64), np.ones(2), 28, 3.5), step_px=6)
    return replace(truth, scan=replace(truth.scan, frames=truth.scan.frames.read()))


def overlap(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


def first_probe(scan, **options):
    with Reconstruction(scan, threads=1, **options) as run:
        return run.result().probe


def test_a_frame_through_vacuum_gives_the_probe_s_angles(truth):
    vacuum = fftshift(abs(fft2(truth.probe[0])) ** 2)
    assert overlap(first_probe(truth.scan, probe=vacuum), truth.probe) > 0.95
    in_focus = first_probe(truth.scan, probe=vacuum, defocus=0)
    assert overlap(abs(fft2(in_focus)), abs(fft2(truth.probe))) > 0.999


def test_a_probe_is_tilted_onto_a_beam_that_has_moved_unless_it_is_fixed():
    case = kinds.measured(np.random.default_rng(0), kinds.focused((48, 48)), 7 * raster(9, 9))
    earlier = kinds.focused((48, 48), centre_px=(2.6, -1.3))
    assert case.error(reconstruct(case.scan, probe=earlier, threads=1)) < case.limit
    assert overlap(first_probe(case.scan, probe=earlier, fix_probe=True), earlier) > 0.9999


def test_a_real_wave_is_still_a_wave():
    truth = simulate(frames=20, probe="gaussian", probe_diameter_px=12)
    assert overlap(first_probe(truth.scan, probe=truth.probe.real), truth.probe) > 0.999
    with pytest.raises(InputError, match="not both"):
        first_probe(truth.scan, probe=truth.probe.real, defocus=0)


@pytest.mark.parametrize(
    ("shape", "zoom"), [((32, 32), 2), ((96, 80), 1), ((64, 64), 0.7), ((45, 50), 1.3)], ids=str
)
def test_a_probe_keeps_its_physical_size(truth, shape, zoom):
    scan = replace(truth.scan, frames=np.ones((80, *shape)))
    old_m = scan.pixel_size_m / zoom
    diameter_m = 14 * old_m.min()
    found = resampled_probe(optics.gaussian((64, 64), old_m, diameter_m)[None], old_m, scan)
    assert overlap(found, optics.gaussian(shape, scan.pixel_size_m, diameter_m)) > 0.999


def test_a_result_starts_a_run_on_a_crop_that_is_off_centre(truth, tmp_path):
    whole = reconstruct(truth.scan, probe=truth.probe, passes=8, threads=1, output=tmp_path / "r.h5")
    cropped = replace(truth.scan, frames=truth.scan.frames.read()[:, 13:45, 18:50])
    flat = reconstruct(cropped, probe=tmp_path / "r.h5", init="flat", passes=2, threads=1)
    again = reconstruct(cropped, object=whole, passes=2, threads=1)
    assert again.misfit[0] < 0.5 * flat.misfit[0] and flat.misfit[-1] < 0.003


def test_frequencies_behind_a_masked_rim_do_not_fit_noise(truth):
    mask = np.pad(np.zeros((32, 32), bool), 16, constant_values=True)
    result = reconstruct(replace(truth.scan, mask=mask), probe=truth.probe, threads=1)
    power = fftshift(abs(fft2(result.object - result.object.mean())) ** 2)
    assert power[: len(power) // 8].sum() < 1e-6 * power.sum()
    assert error_against_truth(result, truth.object, truth.positions_px) < 5e-3
