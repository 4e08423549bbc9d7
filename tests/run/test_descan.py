"""An electron beam that moves on the detector in proportion to the scan."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import intensity

from ptychonb import Geometry, InputError, Result, reconstruct
from ptychonb.scan.descan import SUSPECT, descan_ratio
from ptychonb.scan.measurements import Measurements
from ptychonb.simulation.patterns import raster

SIDE, PHOTONS = 32, 1e5
MICROSCOPE = Geometry(2.5e-12, 1, 4e-3)


def film(rng, shape):
    return np.exp(0.15j * kinds.smooth_noise(rng, shape, 1.5))


def particle(rng, shape):
    squares = (((np.indices(shape).T - np.array(shape) / 2) / 14) ** 2).sum(axis=-1).T
    return film(rng, shape) * np.exp(2j * np.sqrt(np.maximum(1 - squares, 0)))


def scanned(span_px, make_object=film):
    """The case, and its tilts. They also turn about the middle, which no phase could do."""
    rng, probe = np.random.default_rng(0), kinds.focused((SIDE, SIDE), 0.2, (11, 11))
    case = kinds.measured(rng, probe, 2.3 * raster(16, 16), make_object, geometry=MICROSCOPE)
    obj, places_px = case.truth.object, case.truth.positions_px
    turns = 2j * np.pi * np.indices(obj.shape) / SIDE
    tilts_px = span_px * (places_px - places_px.mean(axis=0)) / np.ptp(places_px) @ [[1, 0.4], [-0.2, 0.6]]
    frames = [
        intensity(MICROSCOPE, obj * np.exp(np.tensordot(tilt, turns, 1)), probe[None], place)
        for tilt, place in zip(tilts_px, places_px, strict=True)
    ]
    return case.with_frames(rng.poisson(PHOTONS * np.array(frames) / np.linalg.norm(probe) ** 2)), tilts_px


@pytest.fixture(scope="module")
def moving():
    return scanned(1.5)


def test_the_verdict_names_it_and_auto_cures_it(moving):
    case, tilts_px = moving
    plain = reconstruct(case.scan, threads=1)
    assert case.error(plain) > 1
    assert plain.verdict["image"] != "good" and "--descan" in plain.verdict["reasons"][1]
    cured = reconstruct(case.scan, auto=True, threads=1)
    assert cured.verdict["flags"] == ["--descan"] and cured.verdict["image"] == "good"
    assert case.error(cured) < 0.05
    assert np.abs(cured.probe_tilts_px - tilts_px).max() < 0.05
    assert "--descan" not in " ".join(reconstruct(case.scan, descan=False, passes=3).verdict["reasons"])


@pytest.mark.parametrize("make_object", [film, particle])
def test_a_samples_own_deflections_do_not_pass_for_one(make_object):
    scan = scanned(0, make_object)[0].scan
    assert descan_ratio(Measurements(scan).statistics, scan.positions_m) < SUSPECT


@pytest.mark.parametrize("more", [{}, {"modes": 2, "slices": 2, "thickness": "4nm", "precision": "double"}])
def test_it_resumes(moving, tmp_path, more):
    scan, options = moving[0].scan, {"descan": True, "threads": 1, **more}
    whole = reconstruct(scan, passes=4, **options)
    reconstruct(scan, passes=3, output=tmp_path / "r.h5", **options)
    assert np.array_equal(Result.load(tmp_path / "r.h5").probe_tilts_px, whole.probe_tilts_px)
    resumed = reconstruct(scan, passes=4, output=tmp_path / "r.h5", resume=True, **options)
    assert np.allclose(resumed.object, whole.object, atol=1e-4)


def test_a_checkpoint_keeps_its_kind_of_tilts(moving, tmp_path):
    scan, options = moving[0].scan, {"output": tmp_path / "r.h5", "threads": 1, "passes": 3}
    reconstruct(scan, descan=True, **options)
    for other in ({"descan": False}, {"vary_probe": True}):
        with pytest.raises(InputError, match="cannot resume"):
            reconstruct(scan, resume=True, **options, **other)
    assert reconstruct(scan, resume=True, **options).settings["descan"]
    assert "in place of --vary-probe" in " ".join(
        reconstruct(scan, vary_probe=True, **options).verdict["reasons"]
    )
    with pytest.raises(InputError, match="cannot resume"):
        reconstruct(scan, resume=True, descan=True, **options)


def test_what_it_does_not_combine_with_is_refused(moving):
    with pytest.raises(InputError, match="give only one"):
        reconstruct(moving[0].scan, descan=True, vary_probe=True)
    with pytest.raises(InputError, match="only to the far field"):
        reconstruct(replace(moving[0].scan, geometry=replace(MICROSCOPE, propagation="near")), descan=True)
