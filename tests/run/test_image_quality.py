"""Each cause of a wrong image, on a small scan, judged against the truth."""

from dataclasses import replace
from itertools import islice

import kinds
import numpy as np
import pytest
from numpy.fft import fft2, fftshift
from scipy.ndimage import gaussian_filter

from ptychonb import InputError, Reconstruction, Result, reconstruct
from ptychonb.model.estimate import Estimate
from ptychonb.model.residuals import Residuals
from ptychonb.simulation import simulate
from ptychonb.simulation.patterns import fermat, raster
from ptychonb.solvers.contrast import share_beyond_beam
from ptychonb.solvers.regularisation import tiles
from ptychonb.start.pinhole import pinhole_diameter_m
from ptychonb.units import format_length


def draw(kind):
    return kind(np.random.default_rng(0))


@pytest.mark.parametrize("kind", kinds.ORDINARY, ids=lambda kind: kind.__name__)
def test_the_default_run_gives_the_right_image_and_says_so(kind):
    case = draw(kind)
    result = reconstruct(case.scan, threads=1)
    assert case.error(result) < case.limit
    assert result.verdict["image"] == "good"


def test_a_trial_on_noisy_frames_spreads_no_noise_over_the_probes_window():
    """That would cost a large scan its coarse frames."""

    def smooth(rng, shape):
        return np.exp((0.4j - 0.05) * kinds.smooth_noise(rng, shape, 4))

    probe = kinds.focused((128, 128), 0.2, (28, 28))
    case = kinds.measured(np.random.default_rng(0), probe, 3.3 * raster(10, 10), smooth, photons=2e4)
    first, true = (np.abs(each.probe[0]) ** 2 for each in (Reconstruction(case.scan).result(), case.truth))
    assert first[40:88, 40:88].sum() / first.sum() > true[40:88, 40:88].sum() / true.sum()


def test_the_start_finds_a_phase_that_wraps():
    case = draw(kinds.bead)
    spectral, flat, twice_as_long = (
        case.error(reconstruct(case.scan, init=init, passes=passes, threads=1))
        for init, passes in (("spectral", 4), ("flat", 4), ("flat", 8))
    )
    assert spectral < min(0.002, flat / 10, twice_as_long)


def test_regularising_halves_the_error_at_a_low_dose_and_more_passes_do_not_undo_that():
    case = draw(kinds.few_photons)
    default, long, none = (
        case.error(reconstruct(case.scan, threads=1, **options))
        for options in ({}, {"passes": 60}, {"regularise": 0})
    )
    assert max(default, long) < 0.5 * none


def perforated_film(rng, shape):
    return 0.1 + 0j + gaussian_filter(1.0 * (kinds.smooth_noise(rng, shape, 1.5) > 0.8), 0.8)


def densely_scanned(make_object, photons, seed=0):
    rng = np.random.default_rng(seed)
    return kinds.measured(rng, kinds.focused((48, 48)), 3 * fermat(400), make_object, photons=photons)


@pytest.mark.parametrize("make_object", [kinds.tissue, perforated_film])
def test_more_photons_give_a_better_image(make_object):
    """Between doses whose noise shows and bright ones, the loss of amplitudes still drains the dark field."""
    cases = [densely_scanned(make_object, photons) for photons in (1e4, 2e4, 4e4)]
    errors = [case.error(reconstruct(case.scan, threads=1)) for case in cases]
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize("seed", [0, 2])
def test_the_phase_in_the_holes_of_an_opaque_film_does_not_swing(seed):
    case = densely_scanned(perforated_film, 1e4, seed)
    result = reconstruct(case.scan, threads=1)
    assert result.progress["schedule"]["regularised"] and result.progress["schedule"]["step"] == 1
    assert case.error(result) < 0.01


def test_air_scatter_at_a_low_dose_stays_out_of_the_image():
    rng = np.random.default_rng(0)
    case = kinds.plain(rng, 200, photons=3e3)
    frames = case.scan.frames.read()
    clean = case.error(reconstruct(case.scan, threads=1))
    result = reconstruct(case.with_frames(frames + rng.poisson(0.5, frames.shape)).scan, threads=1)
    assert np.median(result.background) == pytest.approx(0.5, rel=0.1)
    assert case.error(result) < 4 * clean < 0.1


def test_a_background_puts_no_grain_into_a_bright_image():
    rng = np.random.default_rng(0)
    case = kinds.plain(rng, 200, photons=5e5)
    frames = case.scan.frames.read()
    clean = case.error(reconstruct(case.scan, threads=1))
    veiled = case.with_frames(frames + rng.poisson(0.05 * frames.mean(), frames.shape)).scan
    assert case.error(reconstruct(veiled, threads=1)) < 1.5 * clean


@pytest.mark.parametrize(("pattern", "cost"), [(0, 1.3), (0.2, 2)])
def test_a_cameras_pedestal_costs_a_faint_scan_little(pattern, cost):
    rng = np.random.default_rng(0)
    case = kinds.plain(rng, 200, photons=3e3)
    frames = case.scan.frames.read() + rng.normal(0, 0.1, case.scan.frames.shape)
    raised = 20 * (frames + rng.normal(10, pattern, frames.shape[1:]))
    clean, result = (
        reconstruct(each.scan, threads=1) for each in (case, case.with_frames(raised.astype("u2")))
    )
    assert case.error(result) < cost * case.error(clean)
    assert np.median(result.background) == pytest.approx(200, rel=0.01)


def test_bright_data_are_not_regularised_unless_that_is_asked_for():
    case = draw(kinds.plain)
    default, none, asked = (reconstruct(case.scan, regularise=value, threads=1) for value in (None, 0, 1e4))
    assert default.progress["schedule"]["regularised"] is None
    assert case.error(default) == pytest.approx(case.error(none), rel=0.2)
    assert case.error(asked) > 5 * case.error(default)
    with pytest.raises(InputError, match="regularise does not combine"):
        reconstruct(case.scan, regularise=1, step_rule="fixed")


def test_a_wide_beam_keeps_the_released_shapes():
    case = draw(kinds.overfilled_detector)
    result = reconstruct(case.scan, passes=3, background=True, threads=1)
    margin = (result.wide_probe.shape[1] - 40) // 2
    assert margin > 8 and result.background.shape == (40, 40)
    assert np.array_equal(result.probe, result.wide_probe[:, margin:-margin, margin:-margin])
    assert reconstruct(case.scan, probe=result.probe, fix_probe=True, passes=1).wide_probe is None


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (kinds.few_photons, {}),
        (kinds.overfilled_detector, {"passes": 14}),
        (kinds.plain, {"modes": 2, "refine_positions": True, "frame_scale": True, "passes": 14}),
        (kinds.plain, {"power_iterations": 3, "passes": 14}),
    ],
    ids=["regularised", "wide", "more_unknowns", "iterated_start"],
)
def test_stopping_after_any_pass_does_not_change_the_answer(kind, options, tmp_path):
    case, path = draw(kind), tmp_path / "r.h5"
    run = Reconstruction(case.scan, threads=1, **options)
    states, unbroken = list(run), run.result()
    for state in islice(states, 1, 12, 2):
        state.save(path)
        resumed = reconstruct(case.scan, output=path, resume=True, threads=1, **options)
        assert len(resumed.misfit) == len(unbroken.misfit)
        assert np.abs(resumed.object - unbroken.object).max() < 1e-3 * unbroken.object.std()


def flickering(case, rng):
    return replace(case.scan, frames=case.scan.frames.read() * rng.uniform(0.8, 1.2, (len(case.scan), 1, 1)))


def shaky(case, rng):
    errors_px = rng.normal(0, 1, case.scan.positions_m.shape)
    return replace(case.scan, positions_m=case.scan.positions_m + errors_px * case.scan.pixel_size_m)


def incoherent(case, rng):
    frames = case.scan.frames.read()
    return replace(case.scan, frames=sum(np.roll(frames, shift, (1, 2)) for shift in np.ndindex(4, 4)))


def mirrored(case, rng):
    return replace(case.scan, positions_m=case.scan.positions_m * (1, -1))


@pytest.mark.parametrize(
    ("flaw", "flag"),
    [
        (flickering, "--frame-scale"),
        (shaky, "--refine-positions"),
        (incoherent, "--modes"),
        (mirrored, "--find-geometry"),
    ],
)
def test_the_verdict_names_the_flag_that_helps(flaw, flag, tmp_path, caplog):
    reconstruct(flaw(draw(kinds.plain), np.random.default_rng(0)), threads=1, output=tmp_path / "r.h5")
    verdict = Result.load(tmp_path / "r.h5").verdict
    assert verdict["image"] != "good" and f"try {flag}" in " ".join(verdict["reasons"])
    assert flag in caplog.text


@pytest.mark.parametrize(
    ("path_px", "photons", "words"),
    [(24 * fermat(40), 1e6, "frames light each point"), (4.5 * fermat(120), 3, "oise")],
)
def test_data_that_cannot_fix_an_image_are_not_called_good(path_px, photons, words):
    case = kinds.measured(np.random.default_rng(0), kinds.focused((48, 48)), path_px, photons=photons)
    result = reconstruct(case.scan, threads=1)
    assert case.error(result) > 0.2
    assert result.verdict["image"] != "good" and words in " ".join(result.verdict["reasons"])


def simulated(**settings):
    truth = simulate(**settings)
    return kinds.Case(truth, replace(truth.scan, frames=truth.scan.frames.read()))


@pytest.mark.parametrize("is_probe_given", [False, True])
def test_a_false_minimum_under_a_gaussian_waist_is_not_called_good(is_probe_given):
    case = simulated(probe="gaussian", object="siemens-star")
    result = reconstruct(case.scan, threads=1, probe=case.truth.probe if is_probe_given else None)
    (reason,) = (each for each in result.verdict["reasons"] if "beyond the beam" in each)
    assert case.error(result) > 0.1 and result.verdict["image"] != "good"
    assert ("--probe" in reason) != is_probe_given


def test_nor_is_one_of_a_thick_object():
    case = simulated(probe="gaussian", frames=49, photons=2e6, slices=2, thickness_m=4.4e-4)
    result = reconstruct(case.scan, threads=1, slices=2, thickness=4.4e-4)
    assert case.error(result) > 0.1 and result.verdict["image"] != "good"
    assert "beyond the beam" in " ".join(result.verdict["reasons"])


@pytest.mark.parametrize(
    "scan",
    [
        {"object": "siemens-star"},
        {"object": "siemens-star", "photons": 3e4},
        {"object": "atoms"},
        {"object": "atoms", "phase_rad": 2.5},
        {"object": "atoms", "frames": 25},
        {"object": "rings", "frames": 25, "phase_rad": 2.5},
    ],
    ids=str,
)
def test_fine_detail_behind_a_pinhole_comes_right_and_is_called_good(scan):
    case = simulated(probe="airy", **scan)
    result = reconstruct(case.scan, threads=1)
    assert case.error(result) < 0.03 and result.verdict["image"] == "good"


def test_a_stated_pinhole_is_searched_for_its_distance(caplog):
    case = simulated(probe="airy", object="rings", frames=25, phase_rad=2.5)
    diameter_m = pinhole_diameter_m(case.scan, np.abs(fftshift(fft2(case.truth.probe[0]))) ** 2)
    with caplog.at_level("INFO"):
        assert case.error(reconstruct(case.scan, threads=1, aperture=diameter_m)) < 0.002
    assert f"behind a pinhole of {format_length(diameter_m)}" in caplog.text


def test_a_smooth_body_that_acts_as_a_lens_does_not_mislead_the_probes_search():
    def body(rng, shape):
        y, x = np.indices(shape) - np.array(shape)[:, None, None] / 2
        height = gaussian_filter(np.sqrt(np.maximum(1 - (y**2 + x**2) / 38**2, 0)), 2)
        return kinds.tissue(rng, shape) ** 0.15 * np.exp(-(12j + 0.3) * height)

    case = kinds.measured(np.random.default_rng(0), kinds.focused((64, 64), 0.25), 7 * fermat(150), body)
    assert case.error(reconstruct(case.scan, threads=1)) < 0.002


@pytest.mark.parametrize("seed", range(2))
def test_an_absorbing_edge_does_not_hide_that_an_astigmatic_probe_is_wrong(seed):
    def edge(rng, shape):
        y, x = np.indices(shape) - np.array(shape)[:, None, None] / 2
        return kinds.tissue(rng, shape) ** 0.5 * np.exp(-(1 + 2j) * (1 + np.tanh((x + y / 2) / 4)))

    probe = kinds.focused((48, 48), 0.18, (18, -12))
    case = kinds.measured(np.random.default_rng(seed), probe, 3.5 * fermat(200), edge)
    result = reconstruct(case.scan, threads=1)
    assert case.error(result) < 0.002 and result.verdict["image"] == "good"


def test_frames_that_differ_only_in_brightness_have_no_signal():
    rng = np.random.default_rng(0)
    beam = 1e3 * np.exp(-((np.indices((32, 32)) - 16) ** 2).sum(axis=0) / 100)
    readings = rng.poisson(beam * rng.uniform(0.2, 1, (60, 1, 1))).astype(np.float32)
    valid, usual = np.ones_like(readings), readings.mean(axis=0, keepdims=True)
    assert Residuals(readings, usual * valid, valid, usual).signal_share < 0.03


def test_a_given_narrow_beam_does_not_take_a_lattices_peaks_for_its_own():
    case = simulated(probe="airy", object="atoms", phase_rad=2.5)
    assert case.error(reconstruct(case.scan, probe=case.truth.probe, threads=1)) < 0.003


def test_the_share_beyond_the_beam_is_that_of_the_finer_grating():
    """A Gaussian beam of 0.02 cycles a pixel rms, under gratings of 1/32 and 1/4 with powers of 1 to 3."""
    rows, cols = np.indices((96, 96))
    gratings = 0.01 * (np.cos(2 * np.pi * rows / 32) + 3**0.5 * np.cos(2 * np.pi * cols / 4))
    probe = np.exp(-((np.indices((1, 64, 64))[1:] - 32) ** 2).sum(axis=0) / (4 * 4**2)) + 0j
    estimate = Estimate(np.exp(1j * gratings), probe, np.outer(range(0, 32, 2), (1.0, 1.0)))
    under_probe = 1 - np.exp(-((2 * np.pi * 4 / 32) ** 2))  # of the coarser one's variance
    assert share_beyond_beam(estimate) == pytest.approx(3 / (3 + under_probe), abs=0.02)


def test_at_a_low_dose_a_free_probe_does_not_spread_and_spoil_a_sparse_object():
    case = simulated(probe="lens", frames=200, photons=400)
    free, known = (
        case.error(reconstruct(case.scan, threads=1, **options))
        for options in ({}, {"probe": case.truth.probe, "fix_probe": True})
    )
    assert free < 2 * known


@pytest.mark.parametrize("photons", [60, 100])
def test_too_low_a_dose_gives_a_blurred_image_and_no_speckle_and_is_not_called_good(photons):
    case = simulated(object="siemens-star", frames=200, photons=photons)
    result = reconstruct(case.scan, threads=1)
    assert case.error(result) < 1 and result.verdict["image"] != "good"


def test_many_small_regularised_steps_do_not_fade_the_probe_away():
    case = simulated(probe="airy", pattern="raster", frames=(4, 4))
    result = reconstruct(case.scan, threads=1, passes=300, background=True, regularise=1)
    assert result.misfit[-1] < 3 * result.misfit.min()


def test_a_handful_of_frames_under_an_unknown_probe_is_not_called_good():
    case = draw(kinds.plain)
    verdict = reconstruct(case.scan.select(slice(6)), threads=1).verdict
    assert verdict["image"] != "good" and "6 frames are too few" in " ".join(verdict["reasons"])


def test_an_object_that_is_regularised_in_tiles_is_as_good(monkeypatch):
    path_px = 9 * raster(16, 70) + np.random.default_rng(0).uniform(-2, 2, (16 * 70, 2))
    case = kinds.measured(
        np.random.default_rng(0), kinds.focused((48, 48), 0.2, (28, 28)), path_px, photons=4e3
    )

    def noise_after_equal_passes():  # it falls from one look to the next
        return reconstruct(case.scan, threads=1, passes=24).verdict["evidence"]["noise"]

    whole, noise = reconstruct(case.scan, threads=1), noise_after_equal_passes()
    monkeypatch.setattr(tiles, "SIDE_PX", 320)
    monkeypatch.setattr(tiles, "LONGEST_WHOLE_PX", 320)
    blends = np.zeros(whole.object.shape)
    for tile in tiles.tiles_of(whole.object.shape):
        blends[tile.window] += tile.blend
    assert np.allclose(blends, 1) and blends[tile.window].size < blends.size / 2
    tiled = reconstruct(case.scan, threads=1)
    assert case.error(tiled) < 1.1 * case.error(whole)
    assert case.error(whole) < 0.7 * case.error(reconstruct(case.scan, threads=1, regularise=0))
    assert noise_after_equal_passes() == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("how", ["resume", "object"])
def test_pure_phase_takes_hold_of_an_object_that_absorbs(how, tmp_path):
    scan, path = draw(kinds.plain).scan, tmp_path / "r.h5"
    reconstruct(scan, threads=1, output=path)
    options = {"output": path, "resume": True} if how == "resume" else {"object": path}
    result = reconstruct(scan, threads=1, pure_phase=True, **options)
    assert np.allclose(np.abs(result.object), 1, atol=1e-5) and len(result.misfit) < 200


def test_a_stray_frame_is_found_beside_one_that_was_set_aside():
    case = draw(kinds.plain)
    frames, positions_m = case.scan.frames.read().copy(), case.scan.positions_m.copy()
    frames[50], positions_m[20] = 0, positions_m[20] + 6 * case.scan.pixel_size_m
    result = reconstruct(
        replace(case.scan, frames=frames, positions_m=positions_m), threads=1, refine_positions=True
    )
    errors_px = result.positions_px - case.truth.positions_px
    assert np.abs(errors_px[20] - np.median(errors_px, axis=0)).max() < 0.3


def test_refining_does_not_swell_a_true_scan():
    """Most of its pixels have under a count, which the loss of amplitudes underrates."""
    case = draw(kinds.plain)

    def swelling(**options):
        result = reconstruct(case.scan, threads=1, refine_positions=True, passes=70, **options)
        return result.positions_px.std(axis=0).sum() / result.initial_positions_px.std(axis=0).sum() - 1

    assert abs(swelling()) < 0.001 < swelling(noise="amplitude")


def test_many_regularised_passes_grow_no_lattice_on_a_coarse_raster():
    def particles(rng, shape):
        return np.exp(-(0.6j + 0.12) * np.clip(kinds.smooth_noise(rng, shape, 3) - 0.7, 0, 1))

    probe = kinds.focused((64, 64), 0.16, (28, 28))
    case = kinds.measured(np.random.default_rng(0), probe, 13 * raster(10, 11), particles)
    few, many = (case.error(reconstruct(case.scan, threads=1, regularise=1, passes=n)) for n in (24, 100))
    assert many < 1.5 * few < 0.02


def behind_beamstop(radius_px, is_saturated=False):
    """The beam's own radius is 5.1 px."""
    case = kinds.measured(np.random.default_rng(1), kinds.focused((64, 64), 0.08, (24, 24)), 5 * fermat(200))
    hidden, frames = np.hypot(*np.indices((64, 64)) - 32) <= radius_px, case.scan.frames.read()
    if is_saturated:
        return case.with_frames(np.where(hidden, 2**16 - 1, frames).astype(np.uint16))
    return replace(case, scan=replace(case.scan, frames=frames * ~hidden, mask=hidden))


@pytest.mark.parametrize(("radius_px", "is_known"), [(4, False), (5, True)])
def test_a_beamstop_that_leaves_enough_of_the_beam_does_no_harm(radius_px, is_known):
    case = behind_beamstop(radius_px)
    result = reconstruct(case.scan, threads=1, probe=case.truth.probe if is_known else None)
    assert case.error(result) < case.limit and result.verdict["image"] == "good"


@pytest.mark.parametrize(
    ("radius_px", "is_known", "is_saturated"), [(5, False, False), (6, False, True), (6, True, False)]
)
def test_a_hidden_beam_is_doubted(radius_px, is_known, is_saturated):
    case = behind_beamstop(radius_px, is_saturated)
    result = reconstruct(case.scan, threads=1, probe=case.truth.probe if is_known else None)
    assert case.error(result) > case.limit and result.verdict["image"] != "good"
    (reason,) = (each for each in result.verdict["reasons"] if "masked or saturated" in each)
    assert ("--probe" in reason) != is_known


@pytest.mark.parametrize(("share", "limit"), [(0, 0.001), (0.5, 0.004)])
def test_the_dim_parts_of_a_beam_that_overfills_the_detector_are_no_bias(share, limit):
    case = kinds.overfilled_detector(np.random.default_rng(6), side=96, diffuser_rad=0.9, distance_m=0.35)
    frames = case.scan.frames.read()
    case = case.with_frames(frames + np.random.default_rng(0).poisson(share * frames.mean(), frames.shape))
    result = reconstruct(case.scan, threads=1)
    assert case.error(result) < limit and (result.background is None) == (not share)


@pytest.mark.parametrize("dark_counts", [0.02, 50])
def test_a_scan_behind_a_closed_shutter_is_poor(dark_counts):
    scan = simulate(frames=60, frame_shape=32).scan
    frames = np.random.default_rng(0).poisson(dark_counts, scan.frames.shape)
    verdict = reconstruct(replace(scan, frames=frames), threads=1).verdict
    assert verdict["image"] == "poor" and "shutter" in verdict["reasons"][-1]
