"""A run that is resumed with other options keeps nothing that held only for the old ones."""

from dataclasses import replace

import flaws
import kinds
import numpy as np
import pytest

from ptychonb import InputError, Reconstruction, Result, reconstruct
from ptychonb.simulation import simulate
from ptychonb.simulation.fourier import simulate_fourier


@pytest.fixture
def resumed(tmp_path):
    def resumed(scan, saved, **options):
        saved.save(tmp_path / "r.h5")
        return reconstruct(scan, output=tmp_path / "r.h5", resume=True, threads=1, **options)

    return resumed


@pytest.fixture(scope="module")
def bright():
    return kinds.plain(np.random.default_rng(0), photons=1e7)


def test_a_stretch_that_is_no_longer_refined_does_not_keep_it_going(bright, resumed):
    saved = reconstruct(bright.scan, refine_positions=True, passes=6, threads=1)
    saved.progress["schedule"]["distortions"] = [[0.1, 0, 0, -0.1]] * 4
    assert len(resumed(bright.scan, saved).misfit) < 60


@pytest.mark.parametrize("unknown", ["background", "fit_gain"])
def test_the_image_is_fitted_again_without_an_unknown_that_is_dropped(bright, resumed, unknown):
    saved = reconstruct(bright.scan, threads=1, **{unknown: True})
    assert len(resumed(bright.scan, saved, **{unknown: False}).misfit) > len(saved.misfit) + 4


def test_a_new_unknown_gets_large_steps_in_the_passes_that_are_left(bright, resumed):
    saved = reconstruct(bright.scan, passes=25, threads=1)
    result = resumed(bright.scan, saved, passes=40, frame_scale=True)
    assert len(result.misfit) == 40 and result.progress["schedule"]["regularised"] is None


def test_with_no_passes_left_the_verdict_still_knows_the_noise(resumed):
    scan = kinds.plain(np.random.default_rng(0), photons=300).scan
    saved = reconstruct(scan, passes=12, threads=1)
    result = resumed(scan, saved, passes=12, frame_scale=True)
    assert result.verdict["evidence"]["noise"] == saved.verdict["evidence"]["noise"] > 0.01


def test_a_search_cannot_be_added(bright, resumed, caplog):
    saved = reconstruct(bright.scan, passes=3, threads=1)
    with pytest.raises(InputError, match="made without a search"):
        resumed(bright.scan, saved, auto=True)
    assert resumed(bright.scan, saved, find_geometry=True, passes=4).settings["find_geometry"] is None
    assert "keeps its axes" in caplog.text


def test_what_a_search_chose_does_not_overrule_a_new_flag(resumed):
    scan = flaws.flawed(np.random.default_rng(0), count=100, flicker=0.2).scan
    saved = reconstruct(scan, auto=True, passes=3, threads=1)
    with pytest.raises(InputError, match="another --frame-scale"):
        resumed(scan, saved, auto=True, frame_scale=False)


def test_nor_does_a_calibration_overrule_new_optics(resumed):
    scan = simulate_fourier(leds=7).scan
    saved = reconstruct(scan, find_geometry=True, passes=3, threads=1)
    for what, other in {
        "geometry": replace(scan, geometry=replace(scan.geometry, wavelength_m=630e-9)),
        "set of positions": replace(scan, positions_m=1.02 * scan.positions_m),
    }.items():
        with pytest.raises(InputError, match=f"another {what}"):
            resumed(other, saved, find_geometry=True)
    with pytest.raises(InputError, match="another --auto"):
        resumed(scan, saved, auto=True)
    assert resumed(scan, saved, find_geometry=True, frame_scale=True).frame_scale.std() > 0


@pytest.mark.parametrize("name", ["probe", "object", "defocus"])
def test_a_new_start_is_not_ignored_in_silence(bright, resumed, caplog, name):
    saved = reconstruct(bright.scan, passes=3, threads=1)
    start = {name: getattr(saved, name, 0.0)}
    assert resumed(bright.scan, saved, passes=4, **start).settings[name] is None
    assert f"ignores the new --{name}" in caplog.text

    caplog.clear()
    resumed(bright.scan, reconstruct(bright.scan, passes=3, threads=1, **start), passes=4, **start)
    assert "ignores" not in caplog.text


@pytest.mark.parametrize("photons", [1e3, 1e7])
def test_a_look_at_the_result_changes_neither_the_run_nor_its_resumption(resumed, photons):
    scan = kinds.plain(np.random.default_rng(0), photons=photons).scan
    unbroken = reconstruct(scan, threads=1)
    with Reconstruction(scan, threads=1) as run:
        looks = [run.result() for _ in run]
        for result in (run.result(), resumed(scan, looks[0])):
            np.testing.assert_allclose(result.misfit, unbroken.misfit, rtol=1e-4)


def test_a_finished_result_loses_nothing_with_the_flags_that_are_left_out(resumed, tmp_path):
    scan = simulate(frames=60, frame_shape=32).scan
    saved = reconstruct(scan, auto=True, frc=True, threads=1)
    saved.save(path := tmp_path / "r.h5")
    with Reconstruction(scan, output=path, resume=True) as unused:
        assert unused.result().verdict == saved.verdict
    for result in (resumed(scan, saved), Result.load(path)):
        assert result.resolution_m == saved.resolution_m and np.array_equal(result.frc, saved.frc)
        assert result.verdict["found"] == saved.verdict["found"] and result.settings == saved.settings
    assert resumed(scan, result, auto=True, passes=len(saved.misfit) + 1).frc is None
