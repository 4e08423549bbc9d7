"""Whole runs on thick samples, and on electrons at low dose."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from reference import assert_close
from scipy import ndimage

from ptychonb import Geometry, InputError, Reconstruction, Result, reconstruct
from ptychonb.cli import main
from ptychonb.model.aberrations import named, parsed, phase_of
from ptychonb.model.aperture import from_lens
from ptychonb.scan.frames import SelectedFrames
from ptychonb.simulation import simulate

GAP_M = 3e-4  # five depth resolutions
ELECTRONS = Geometry(2.508e-12, 1.0, 2e-3)


def in_memory(truth):
    return replace(truth, scan=replace(truth.scan, frames=truth.scan.frames.read()))


def textures(count, side=160):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(count, side, side)), (0, 1.3, 1.3))
    return np.exp((0.35j - 0.04) * noise / noise.std())


def correlations(result, truth):
    """(found, true) slices, in all but the lowest frequencies, over the scanned area."""
    side, stacks = result.probe.shape[-1], []
    for each in (result, truth):
        centres_px = each.positions_px + side // 2
        reach_px = int(0.35 * np.ptp(truth.positions_px, axis=0).min())
        at = np.mgrid[-reach_px:reach_px, -reach_px:reach_px] + centres_px.mean(axis=0)[:, None, None]
        slices = [each.object] if each.slices is None else each.slices
        seen = np.array([ndimage.map_coordinates(image, at) for image in slices])
        phases = np.angle(seen * seen.mean(axis=(1, 2), keepdims=True).conj())
        stacks.append((phases - ndimage.gaussian_filter(phases, (0, 3, 3))).reshape(len(seen), -1))
    return np.corrcoef(*stacks)[: len(stacks[0]), len(stacks[0]) :]


@pytest.fixture(scope="module")
def layers():
    return in_memory(simulate(object=textures(2), thickness_m=2 * GAP_M, frames=100))


@pytest.fixture(scope="module")
def separated(layers):
    return reconstruct(layers.scan, slices=2, thickness=2 * GAP_M, threads=1)


def lens(aberrations):
    rows, cols = (np.indices((48, 48)) - 24) * 2e-3
    phase = phase_of(parsed(aberrations), rows + 1j * cols, ELECTRONS.wavelength_m)
    return from_lens(np.clip((0.022 - np.hypot(rows, cols)) / 2e-3 + 0.5, 0, 1) * np.exp(1j * phase))


def atoms(seed, phase_rad):
    sites = np.indices((20, 20)).reshape(2, -1) * 7 + np.random.default_rng(seed).integers(0, 4, (2, 400))
    peaks = np.zeros((140, 140))
    peaks[tuple(sites)] = 1
    peaks = ndimage.gaussian_filter(peaks, 1.2)
    return np.exp(1j * phase_rad * peaks / peaks.max())


def stem(obj, aberrations, **options):
    options |= {"geometry": ELECTRONS, "pattern": "raster", "frames": 196, "step_px": 2.3}
    return in_memory(simulate(object=obj, probe=lens(aberrations), **options))


def test_two_layers_come_out_separated_without_a_known_probe(layers, separated):
    assert abs(correlations(separated, layers) - np.eye(2)).max() < 0.12
    assert np.diag(correlations(separated, layers)).min() > 0.97
    assert separated.verdict["image"] == "good" and separated.slice_spacing_m == pytest.approx(GAP_M)
    assert_close(separated.object, separated.slices.prod(axis=0))


def test_two_layers_come_out_separated_in_the_near_field():
    geometry = Geometry(1e-10, 0.2, 1e-6, "near")
    options = {"probe": "speckle", "probe_diameter_px": 30, "frame_shape": 64, "frames": 70}
    truth = in_memory(simulate(object=textures(2), thickness_m=0.19, geometry=geometry, **options))
    found = correlations(
        reconstruct(truth.scan, slices=2, thickness=0.19, probe=truth.probe, threads=1), truth
    )
    assert np.diag(found).min() > 0.9 and (found - np.diag(np.diag(found))).max() < 0.4


def test_a_thin_run_says_that_the_sample_is_thick(layers):
    verdict = reconstruct(layers.scan, threads=1).verdict
    assert verdict["image"] != "good" and "--thickness" in verdict["reasons"][1]


def test_a_crystal_gets_its_slices_and_its_entrance_from_the_thickness_alone():
    truth = stem(np.array([atoms(k // 6, 0.5) for k in range(12)]), "C10=6nm", thickness_m=14e-9, photons=2e5)
    result = reconstruct(truth.scan, thickness="14nm", semi_angle="22mrad", threads=1)
    assert 9 <= len(result.slices) <= 14 and np.allclose(abs(result.slices), 1, atol=1e-4)
    assert result.aberrations["C10"] == pytest.approx(6e-9, abs=1e-9)
    found = correlations(result, truth)
    assert min(found[1, 0], found[-2, -1]) > 0.95 and result.verdict["image"] == "good"


def test_a_faint_crystal_is_not_given_up_before_its_slab_has_moved_into_place():
    truth = stem(
        np.array([atoms(k // 6, 0.2) for k in range(12)]), "C10=-3nm", thickness_m=14e-9, photons=2e4
    )
    found = correlations(result := reconstruct(truth.scan, thickness="14nm", threads=1), truth)
    assert min(found[1, 0], found[-2, -1]) > 0.95 and result.verdict["image"] == "good"


def test_one_slice_gives_the_thin_result(layers):
    thin = reconstruct(layers.scan, probe=layers.probe, passes=3, threads=1)
    one = reconstruct(layers.scan, probe=layers.probe, passes=3, threads=1, slices=1, thickness=GAP_M)
    assert one.slices is None and np.array_equal(one.object, thin.object)


def test_slices_stream_and_resume_exactly(tmp_path):
    truth = stem(np.array([atoms(k, 0.8) for k in range(3)]), "C10=6nm", thickness_m=9e-9, photons=2e5)
    scan = replace(truth.scan, frames=SelectedFrames(truth.scan.frames, np.arange(196)))
    options = {"slices": 3, "thickness": "9nm", "defocus": "6nm", "threads": 1, "memory": "600kB"}
    whole = reconstruct(scan, **options)
    for passes in (1, 5):
        with Reconstruction(scan, output=tmp_path / "r.h5", **options) as run:
            for _ in range(passes):
                checkpoint = next(run)
        checkpoint.save(tmp_path / "r.h5")
        assert np.array_equal(
            reconstruct(scan, output=tmp_path / "r.h5", resume=True, **options).slices, whole.slices
        )
    with pytest.raises(InputError, match="3 slices in 9 nm"):
        reconstruct(scan, output=tmp_path / "r.h5", resume=True, **options | {"slices": 4})


def test_slices_combine_with_modes_and_refined_positions():
    truth = in_memory(simulate(object=textures(2), thickness_m=2 * GAP_M, frames=100, position_error_px=0.6))
    options = {"slices": 2, "thickness": 2 * GAP_M, "probe": truth.probe, "passes": 25, "threads": 1}
    result = reconstruct(truth.scan, modes=2, refine_positions=True, **options)
    assert (result.positions_px - truth.positions_px).std(axis=0).max() < 0.2
    assert result.mode_powers[0] > 0.97


def test_ranks_separate_the_layers(layers, tmp_path):
    if (mpiexec := shutil.which("mpiexec", path=Path(sys.executable).parent)) is None:
        pytest.skip("no mpiexec: install the test extra")
    layers.save(scan := tmp_path / "scan.cxi")
    flags = ["--mpi", "--slices", "2", "--thickness", 2 * GAP_M, "--probe", scan, "--passes", "12"]
    command = [
        mpiexec,
        "-n",
        2,
        sys.executable,
        "-m",
        "ptychonb",
        "reconstruct",
        scan,
        "-o",
        tmp_path / "r.h5",
    ]
    subprocess.run(list(map(str, command + flags)), check=True, timeout=200, stdin=subprocess.DEVNULL)
    assert np.diag(correlations(Result.load(tmp_path / "r.h5"), layers)).min() > 0.95


def test_slices_are_drawn_and_exported_with_their_spacing(separated, tmp_path):
    separated.save(path := tmp_path / "r.h5")
    assert main(["export", str(path)]) == main(["view", str(path), "-o", str(tmp_path / "r.png")]) == 0
    with tifffile.TiffFile(tmp_path / "r_slices_phase.tif") as file:
        assert (
            file.imagej_metadata["spacing"] == pytest.approx(GAP_M / 1e-9)
            and file.imagej_metadata["unit"] == "nm"
        )
        assert_close(file.asarray().sum(axis=0), tifffile.imread(tmp_path / "r_phase.tif"))
    assert np.asarray(Image.open(tmp_path / "r.png"))[-400:-100, 24:400].std() > 10


def test_a_thin_result_is_spread_over_slices_and_a_thick_one_goes_on(layers, separated, tmp_path):
    options = {"thickness": 2 * GAP_M, "threads": 1, "passes": 1}
    with Reconstruction(layers.scan, object=replace(separated, slices=None), slices=4, **options) as run:
        start = run.result()
    assert_close(start.object, separated.object, 1e-3)
    assert_close(start.slices[0], start.slices[3])
    separated.save(tmp_path / "r.h5")
    assert (
        reconstruct(layers.scan, object=tmp_path / "r.h5", slices=2, **options).misfit[0]
        < 3 * separated.misfit[-1]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slices": 4}, "need the thickness"),
        ({"slices": 4, "thickness": 15.6}, "at most .* would fit. Is its unit right"),
        ({"slices": 4, "thickness": "2nm"}, "too small"),
        ({"thickness": "-1um"}, "positive"),
        ({"thickness": "1mm", "engine": "gd"}, "does not combine with the engine gd"),
        ({"aberrations": "C13=1nm"}, "none of C10, C12"),
        ({"aberrations": "phi12=3deg"}, "needs its size"),
        ({"aberrations": "C10=1um", "defocus": "1um"}, "only once"),
        ({"object": np.ones((4, 4))}, "the scan covers"),
        ({"object": np.full((200, 200), np.nan)}, "finite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_work_is_refused(layers, options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(layers.scan, **options)


def test_slices_beyond_the_memory_are_refused_with_what_would_fit(layers):
    wide = replace(layers.scan, positions_m=layers.scan.positions_m * 200)
    with pytest.raises(InputError, match=r"1000 slices would need .* GB.* \d+ would fit"):
        reconstruct(wide, slices=1000, thickness=GAP_M)


def test_a_low_dose_gives_a_pure_phase_and_the_lens_s_aberrations():
    truth = stem(atoms(0, 0.7), given := "C10=-12nm,C12=3nm,phi12=30deg,C21=400nm,phi21=110deg", photons=4000)
    result, expected = reconstruct(truth.scan, semi_angle="22mrad", threads=1), named(parsed(given))
    assert np.allclose(abs(result.object), 1, atol=1e-4) and result.verdict["image"] == "good"
    assert {name: result.aberrations[name] for name in expected} == pytest.approx(expected, rel=0.15)
    assert abs(reconstruct(truth.scan, pure_phase=False, passes=3, threads=1).object).std() > 1e-3


def test_aberrations_have_the_stated_signs():
    angle_rad, azimuth_rad = 0.02, 0.7
    chi = angle_rad**2 / 2 * (5e-9 + 3e-9 * np.cos(2 * (azimuth_rad - np.pi / 6)))
    chi += angle_rad**3 / 3 * 2e-7 * np.cos(3 * (azimuth_rad - 1))
    aberrations = parsed("C10=5nm, C12=3nm, phi12=30deg, C23=200nm, phi23=1rad")
    assert phase_of(aberrations, np.array(angle_rad * np.exp(1j * azimuth_rad)), 2e-12) == pytest.approx(
        -2 * np.pi / 2e-12 * chi
    )
    scan = stem(atoms(0, 0.1), given := "C10=5nm,C12=3nm,phi12=30deg,C21=200nm").scan
    with Reconstruction(scan, aberrations=given, semi_angle="22mrad", find_geometry=False) as run:
        probe = run.result().probe[0]
    assert abs(np.vdot(probe, lens(given))) > 0.99 * np.linalg.norm(probe) * np.linalg.norm(lens(given))


@pytest.mark.parametrize("absorbs", [False, True])
def test_frames_that_were_divided_by_the_dose_are_judged_as_their_counts(absorbs):
    scan = stem(atoms(0, 0.7), "C10=-12nm", photons=4000).scan
    rng, counts = np.random.default_rng(0), scan.frames.read().astype(int)
    counts = rng.binomial(counts, rng.uniform(1 - 0.4 * absorbs, 1, (len(scan), 1, 1)))
    for frames in (counts, counts / 4000):
        result = reconstruct(replace(scan, frames=frames), semi_angle="22mrad", passes=2, threads=1)
        assert bool(result.settings["pure_phase"]) != absorbs
