"""The search for what a scan's model lacks."""

from dataclasses import replace
from itertools import islice

import flaws
import kinds
import numpy as np
import pytest
from PIL import Image
from reference import intensity

from ptychonb import InputError, Reconstruction, Result, reconstruct
from ptychonb.cli import main
from ptychonb.formats.cxi import write_cxi
from ptychonb.model.estimate import Estimate
from ptychonb.run import auto, search
from ptychonb.run.options import Options
from ptychonb.simulation.patterns import fermat
from ptychonb.simulation.scans import NEAR_FIELD, simulate
from ptychonb.solvers.drift import is_distorting, note_distortion
from ptychonb.solvers.state import Schedule
from ptychonb.start.axes import Axes
from ptychonb.start.flat import with_axes


def draw(kind, **settings):
    return kind(np.random.default_rng(0), **settings)


def test_a_clean_scan_gets_nothing():
    case = draw(kinds.plain)
    result = reconstruct(case.scan, auto=True, threads=1)
    assert result.verdict["flags"] == []
    assert np.array_equal(result.object, reconstruct(case.scan, threads=1).object)


def test_the_printed_flags_repeat_the_image(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cxi("scan.cxi", (case := draw(flaws.tired_beamline)).scan)
    assert main(["reconstruct", "scan.cxi", "-o", "auto.h5", "--threads=1", "--auto"]) == 0
    said = capsys.readouterr().out
    flags = said.split("without the search:")[1].splitlines()[0].split()
    assert {"--frame-scale", "--refine-positions"} <= set(flags) and "intensity varies by 14" in said
    assert main(["reconstruct", "scan.cxi", "-o", "again.h5", *flags]) == 0
    found, again = (case.error(Result.load(name)) for name in ("auto.h5", "again.h5"))
    assert found < 0.005 and again < 2 * found
    assert Image.open("auto.png").height > 900  # with the panels of what was fitted


def test_a_wandering_beam_is_followed():
    case = draw(flaws.wandering_beam)
    result = reconstruct(case.scan, auto=True, threads=1)
    assert "--vary-probe" in result.verdict["flags"]
    assert case.error(result) < 0.01 and result.verdict["image"] == "good"
    turns_px = 0.8 * kinds.smooth_noise(np.random.default_rng(0), (200, 2), (7, 0))
    assert (result.probe_tilts_px - turns_px).std(axis=0).max() < 0.1


def test_mirrored_axes_and_a_stretch():
    case = draw(flaws.flawed, stage=lambda px: px * (1.03, -0.98))
    result = reconstruct(case.scan, auto=True, probe=case.truth.probe, threads=1)
    assert result.verdict["flags"] == ["--find-geometry", "--refine-positions"]
    assert case.error(result) < 0.02


def test_a_flag_pins_its_part_and_a_resumed_run_does_not_search_again(tmp_path, monkeypatch):
    case = draw(flaws.flawed, count=100, flicker=0.2, stage=lambda px: px + np.sin(px))
    options = {"auto": True, "refine_positions": False, "vary_probe": False, "modes": 1, "threads": 1}
    run = Reconstruction(case.scan, **options)
    list(islice(run, 5))[-1].save(tmp_path / "r.h5")
    list(run)
    monkeypatch.delattr(search, "choose_model")
    resumed = reconstruct(case.scan, output=tmp_path / "r.h5", resume=True, **options)
    assert resumed.verdict["flags"] == ["--frame-scale"]
    assert np.array_equal(resumed.positions_px, resumed.initial_positions_px)
    assert np.array_equal(resumed.object, run.result().object)


def test_the_published_method_is_not_searched():
    with pytest.raises(InputError, match="auto does not combine"):
        reconstruct(draw(kinds.plain).scan, auto=True, init="published")


def test_a_stretch_is_found_under_a_blurred_detector():
    case = draw(flaws.home_made)
    result = reconstruct(case.scan, auto=True, threads=1)
    assert {"--modes 3", "--refine-positions"} <= set(result.verdict["flags"])
    assert case.error(result) < 0.01


@pytest.mark.parametrize("explained", [auto.EXPLAINED, 0.05], ids=["as a flaw", "too slight to count"])
def test_a_blur_is_not_taken_for_a_stretch(monkeypatch, explained):
    case, path_px = draw(kinds.plain, count=200), 3 + np.outer(np.linspace(-2, 2, 5), (0, 1))
    geometry, obj, probe = case.scan.geometry, np.pad(case.truth.object, 3, "edge"), case.truth.probe
    frames = [
        np.mean([intensity(geometry, obj, probe, at + step) for step in path_px], 0)
        for at in case.truth.positions_px
    ]
    scan = case.with_frames(np.random.default_rng(0).poisson(frames)).scan
    monkeypatch.setattr(auto, "EXPLAINED", explained)
    result = reconstruct(scan, auto=True, threads=1)
    assert result.verdict["flags"] == ["--modes 3"] and case.error(result) < 0.002


def test_modes_that_are_slow_to_grow_are_not_taken_for_a_stretch():
    case = draw(flaws.from_a_wide_source)
    result = reconstruct(case.scan, auto=True, threads=1)
    assert result.verdict["flags"] == ["--modes 3"] and case.error(result) < 0.004


def test_an_uneven_gain_is_found_on_top_of_a_given_one_and_resumes(tmp_path):
    given, hidden = np.exp(np.random.default_rng(1).normal(0, 0.25, (2, 48, 48)))
    case = draw(flaws.flawed, detect=lambda frames: frames * given * hidden)
    scan = replace(case.scan, gain=given)
    result = reconstruct(scan, auto=True, threads=1)
    assert result.verdict["flags"] == ["--fit-gain"]
    assert case.error(result) < 0.3 * case.error(reconstruct(scan, threads=1))
    assert np.log(result.gain / (given * hidden))[18:30, 18:30].std() < 0.04
    list(islice(Reconstruction(scan, fit_gain=True, threads=1), 7))[-1].save(tmp_path / "r.h5")
    resumed = reconstruct(scan, fit_gain=True, threads=1, output=tmp_path / "r.h5", resume=True)
    assert np.allclose(resumed.gain, result.gain, atol=1e-3)


def test_a_large_stretch_under_an_unknown_probe_is_doubted():
    case = draw(flaws.flawed, stage=lambda px: px * (1.085, 1))
    verdict = reconstruct(case.scan, refine_positions=True, threads=1).verdict
    assert verdict["image"] == "doubtful" and "stretched the scan by 8%" in " ".join(verdict["reasons"])


def test_a_probe_that_is_slow_to_find_is_not_taken_for_modes():
    truth = simulate(geometry=NEAR_FIELD, probe="speckle", seed=82)
    result = reconstruct(truth.scan, auto=True, threads=1)
    assert result.verdict["flags"] == [] and kinds.Case(truth, truth.scan).error(result) < 0.02


def test_the_swelling_that_the_loss_causes_does_not_keep_a_run_going():
    positions_px, schedule = np.random.default_rng(0).normal(0, 30, (200, 2)), Schedule()
    before = Estimate(np.ones((1, 1)), np.ones((1, 1, 1)), positions_px)
    for factors, goes_on in (((1.0005, 1.0005), False), ((1.0005, 0.9995), True), ((1.002, 1.002), True)):
        for _ in range(4):
            note_distortion(schedule, replace(before, positions_px=positions_px * factors), before)
        assert is_distorting(schedule) == goes_on


def faint(photons, make_object=kinds.tissue):
    rng = np.random.default_rng(0)
    return kinds.measured(rng, kinds.focused((48, 48)), 4 * fermat(200), make_object, photons=photons)


def flickering(case, spread):
    rng = np.random.default_rng(0)
    shares = rng.uniform(1 - spread, 1, (len(case.scan), 1, 1))
    return replace(
        case.scan, frames=rng.binomial(case.scan.frames.read().astype(int), shares).astype(np.uint32)
    )


def flags_for(scan):
    return auto.choose_model(scan, Options(auto=True, threads=1)).flags


def test_a_flaw_is_found_under_noise_that_outweighs_it():
    assert "--frame-scale" in flags_for(flickering(faint(1500), 0.3))


def test_axes_that_only_make_up_for_another_flaw_are_dropped(monkeypatch):
    def slightly_turned(best, scan, middle):
        turned = auto._Trial.first(with_axes(middle, axes := Axes(False, 6).matrix), best.options)
        turned.axes = axes
        return turned

    monkeypatch.setattr(auto, "_if_turned", slightly_turned)
    flags = flags_for(flickering(faint(3e5, kinds.weak), 0.3))
    assert "--frame-scale" in flags and "--find-geometry" not in flags


def test_a_shear_is_found_though_a_trial_would_not_gain_by_it():
    scan = faint(1500, lambda rng, shape: np.exp(0.7j * kinds.smooth_noise(rng, shape, 1.5))).scan
    assert "--refine-positions" not in flags_for(scan)
    assert "--refine-positions" in flags_for(replace(scan, positions_m=scan.positions_m * (1.04, 0.96)))
