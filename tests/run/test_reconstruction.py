import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from reference import assert_close, curved_probe, letter_scan, misfit, operator_of
from scipy import ndimage

import ptychonb
from ptychonb import InputError, Reconstruction, Result, Scan, reconstruct
from ptychonb.metrics.images import normalised_error
from ptychonb.model.estimate import Estimate
from ptychonb.simulation import simulate
from ptychonb.solvers.annealing import Annealing
from ptychonb.solvers.engines.pie import rpie
from ptychonb.solvers.loop import Solver, refine
from ptychonb.solvers.problem import Problem
from ptychonb.solvers.state import Schedule, State
from ptychonb.solvers.stopping import after


@pytest.fixture(scope="module")
def letter():
    return letter_scan()


def phase_error(result, obj, positions_px, transform=lambda image: image):
    """Rms phase difference in the middle of the scan, after aligning the origins and the mean phase."""
    offset_px = (positions_px - result.positions_px).mean(axis=0)
    grid = np.mgrid[:24, :36] + (positions_px.min(axis=0) + 17)[:, None, None]
    truth = transform(ndimage.map_coordinates(obj, grid))
    ratio = ndimage.map_coordinates(result.object, grid - offset_px[:, None, None]) / truth
    return np.angle(ratio / ratio.mean()).std()


@pytest.mark.parametrize("propagation", ["far", "near"])
@pytest.mark.parametrize("engine", ["rpie", "gd"])
@pytest.mark.parametrize("init", ["spectral", "flat"])
def test_an_asymmetric_object_comes_back_neither_mirrored_nor_conjugated(propagation, engine, init):
    scan, obj, probe, positions_px = letter_scan(propagation, (33, 36))
    result = reconstruct(scan, probe=probe, fix_probe=True, engine=engine, init=init, passes=60, threads=1)
    assert phase_error(result, obj, positions_px) < 0.03
    for wrong in (np.conj, np.fliplr, np.flipud, lambda image: np.flip(image).conj()):
        assert phase_error(result, obj, positions_px, wrong) > 0.2
    assert result.misfit[-1] == pytest.approx(misfit(result, scan), rel=0.02, abs=1e-9)


@pytest.mark.parametrize(("engine", "threads"), [("rpie", 1), ("rpie", 2), ("rpie", 16), ("gd", 2)])
def test_the_default_run_finds_the_probe_from_the_data(letter, engine, threads):
    assert misfit(reconstruct(letter[0], engine=engine, threads=threads), letter[0]) < 1e-4


def test_a_stated_defocus_has_the_sign_of_a_diverging_beam(letter):
    scan, _, probe, _ = letter
    defocus_m = np.pi * scan.pixel_size_m[0] ** 2 / (scan.geometry.wavelength_m * 0.07)
    for sign, matches in ((1, True), (-1, False)):
        start = Reconstruction(scan, defocus=sign * defocus_m).result().probe
        assert (abs(np.vdot(start, probe)) > 0.8 * np.linalg.norm(start) * np.linalg.norm(probe)) == matches


def test_reversed_scan_axes_are_noticed_from_the_probe_and_only_then(letter, caplog):
    scan, obj, probe, positions_px = letter
    reconstruct(scan, probe=probe, passes=1)
    assert "reversed" not in caplog.text
    result = reconstruct(replace(scan, positions_m=-scan.positions_m), probe=probe, fix_probe=True, passes=30)
    assert "reversed" in caplog.text
    assert phase_error(result, obj, positions_px) < 0.03


def test_two_modes_are_recovered():
    first = curved_probe()[0]
    probe = np.array([first, first * (np.arange(32) - 16) / 8])
    scan, *_ = letter_scan(probe=probe)
    result = reconstruct(scan, probe=first, modes=2, threads=1, passes=300)  # a slow pair to part
    powers = (abs(probe) ** 2).sum(axis=(1, 2))
    assert result.mode_powers == pytest.approx(powers / powers.sum(), abs=0.02)
    assert abs(np.vdot(*result.probe)) < 1e-4 * powers.sum()
    assert misfit(result, scan) < 1e-3


def test_positions_are_refined_and_the_first_ones_kept():
    scan, _, probe, positions_px = letter_scan(errors_px=1)
    result = reconstruct(scan, probe=probe, fix_probe=True, refine_positions=True, threads=1)
    assert (result.initial_positions_px - positions_px).std(axis=0).min() > 0.8
    assert (result.positions_px - positions_px).std(axis=0).max() < 0.1


def test_arrays_may_come_in_any_memory_order(letter):
    scan, rng = letter[0], np.random.default_rng(0)
    arrays = {
        "frames": scan.frames.read(),
        "positions_m": scan.positions_m,
        "mask": rng.random(scan.frame_shape) < 0.1,
        "gain": rng.uniform(0.9, 1.1, scan.frame_shape),
    }
    by_rows, by_columns = (
        reconstruct(
            replace(scan, **{name: np.array(a, order=order) for name, a in arrays.items()}),
            probe=np.array(letter[2], order=order),
            passes=3,
            threads=1,
        )
        for order in "CF"
    )
    np.testing.assert_allclose(by_columns.misfit, by_rows.misfit, rtol=1e-4)


def test_gain_multiplies_the_model(letter):
    scan, obj, probe, positions_px = letter
    gain = np.random.default_rng(0).uniform(4, 6, scan.frame_shape)
    scan = replace(scan, frames=scan.frames.read() * gain, gain=gain)
    result = reconstruct(scan, probe=probe, fix_probe=True, passes=40, threads=1)
    assert misfit(result, scan) < 1e-5
    assert phase_error(result, obj, positions_px) < 0.03


@pytest.mark.parametrize("engine", ["rpie", "gd"])
@pytest.mark.parametrize("astigmatism_rad", [0, 1])
def test_fourier_ptychography_gives_the_real_space_object_and_the_pupil(engine, astigmatism_rad):
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.normal(size=(2, 64, 64)), (0, 2, 2), mode="wrap")
    obj = np.exp(texture[0] + 2j * texture[1])
    # An exact raster could not tell a periodic pattern in the pupil from one in the spectrum.
    steps = 3 * (np.argwhere(np.ones((7, 7))) - 3) + rng.integers(-1, 1, (49, 2))
    spectrum, pupil = np.fft.fftshift(np.fft.fft2(obj)), np.hypot(*(np.indices((32, 32)) - 16)) <= 6.4
    pupil = pupil * np.exp(2j * astigmatism_rad * (np.indices((32, 32)) - 16).prod(axis=0) / 6.4**2)
    frames = [abs(np.fft.ifft2(pupil * spectrum[r : r + 32, c : c + 32])) ** 2 for r, c in steps + 16]
    scan = Scan.fourier(frames, steps / 64, wavelength_m=5e-7, pixel_m=1e-6, numerical_aperture=0.1)
    result = reconstruct(scan, engine=engine, fix_probe=not astigmatism_rad, passes=200, threads=1)
    assert normalised_error(pupil, result.probe[0]) < 2e-3
    assert result.pixel_size_m == pytest.approx([5e-7, 5e-7])
    assert_close(result.object * obj.mean() / result.object.mean(), obj, 0.03)


@pytest.mark.parametrize("passes", [1, 2, 7])
@pytest.mark.parametrize("init", ["spectral", "flat"])
def test_passes_are_exact_and_stepping_gives_the_same(letter, passes, init):
    options = {"passes": passes, "init": init, "threads": 1, "probe": letter[2]}
    run = Reconstruction(letter[0], **options)
    states = [next(run), *run]
    assert [len(state.misfit) for state in states] == list(range(1, passes + 1))
    assert np.array_equal(run.result().object, reconstruct(letter[0], **options).object)
    assert passes == 1 or not np.array_equal(states[0].object, states[-1].object)


@pytest.mark.parametrize("engine", ["rpie", "gd"])
@pytest.mark.parametrize("scale", [1e-19, 1, 1e15])
def test_empty_frames_zero_counts_and_odd_units_stay_finite(letter, engine, scale):
    frames = np.floor(letter[0].frames.read()) * scale
    frames[5], frames[6, 3], frames[7, 4] = 0, -1, np.nan
    result = reconstruct(replace(letter[0], frames=frames), engine=engine, passes=12)
    assert np.isfinite(result.object).all()
    assert result.misfit[-1] < 0.6 * result.misfit[0]


def test_a_diverging_engine_is_set_back(letter):
    scan, _, probe, positions_px = letter
    estimate = Estimate(np.ones((80, 90), np.complex64), probe.astype(np.complex64), positions_px)
    task, state = Problem(operator_of(scan), np.random.default_rng(0)), State(estimate, Schedule(step=64))
    list(refine(Solver(rpie, Annealing(40), after(40)), task, state))
    assert np.isfinite(state.misfits).all()
    assert state.misfits[-1] < 1e-3


def test_a_result_survives_its_file(letter, tmp_path):
    result = reconstruct(letter[0], passes=3, output=tmp_path / "r.h5", near_field=True, focus_distance="3mm")
    loaded = Result.load(tmp_path / "r.h5")
    assert loaded.geometry.focus_distance_m == 3e-3
    np.testing.assert_equal(vars(loaded), vars(result))


def test_resuming_goes_on_from_the_saved_pass_of_the_same_scan(letter, tmp_path):
    scan, options = letter[0], {"output": tmp_path / "r.h5", "passes": 50, "resume": True, "threads": 1}
    with Reconstruction(scan, **options) as run:
        list(islice(run, 6))
        saved = run.result()
    others = {"frames": scan.frames.read() * 2, "positions_m": scan.positions_m[:, ::-1]}
    for name, value in others.items():
        with pytest.raises(InputError, match="cannot resume"):
            reconstruct(replace(scan, **{name: value}), **options)
    result = reconstruct(scan, **options)
    assert np.array_equal(result.misfit[:6], saved.misfit)
    assert len(result.misfit) == 50
    assert result.misfit[-1] < 0.3 * saved.misfit[-1]
    assert np.array_equal(result.object, reconstruct(scan, passes=50, threads=1).object)


@pytest.mark.parametrize(
    "options",
    [
        {"passes": 0},
        {"passes": 2.5},
        {"modes": 99},
        {"threads": -1},
        {"engine": "dm"},
        {"memory": "lots"},
        {"pases": 3},
        {"probe": np.ones((5, 5))},
        {"probe": np.zeros((32, 32))},
        {"resume": True},
    ],
    ids=str,
)
def test_a_bad_option_is_refused_by_name(letter, options):
    with pytest.raises(InputError, match=next(iter(options))):
        reconstruct(letter[0], **options)


def test_two_runs_at_once_do_not_disturb_each_other_and_leave_no_thread(letter):
    def run(seed):
        return reconstruct(letter[0], passes=8, threads=1, seed=seed).object

    before = threading.active_count()
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, (1, 2)))
    assert np.array_equal(together, [run(1), run(2)])
    assert not np.array_equal(*together)
    reconstruct(letter[0], passes=2, threads=2)
    assert threading.active_count() == before


def test_the_core_loads_no_plotting_or_command_line_package():
    code = "import sys, ptychonb; print({'matplotlib', 'tqdm', 'ptychonb.cli'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_measured_blood_smear(data):
    optics = {
        "wavelength": "532nm",
        "detector_pixel": "1.845um",
        "numerical_aperture": 0.1,
        "amplitudes": True,
    }
    scan = ptychonb.load(
        data / "bloodsmear_green.mat", directions=data / "bloodsmear_green_directions.csv", **optics
    )
    assert reconstruct(scan, defocus="10um").misfit[-1] <= 0.012


def test_leds_on_a_raster_become_direction_sines(tmp_path):
    np.save(tmp_path / "frames.npy", np.ones((3, 8, 8)))
    optics = {"wavelength": "532nm", "detector_pixel": "1um", "numerical_aperture": 0.1}
    scan = ptychonb.load(tmp_path / "frames.npy", scan_shape=(1, 3), step="3mm", led_height="4mm", **optics)
    assert scan.geometry.propagation == "fourier"
    assert scan.positions_m == pytest.approx(np.array([[0, -0.6], [0, 0], [0, 0.6]]))
    with pytest.raises(InputError, match="it is an input"):
        reconstruct(scan.select([0, 1]), output=tmp_path / "frames.npy")


def test_noise_does_not_pull_the_defocus_search_to_the_focus():
    truth = simulate(photons=1e3)
    assert normalised_error(truth.probe, Reconstruction(truth.scan).result().probe) < 0.2


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_readings_beyond_single_precision_are_refused(letter, scale):
    with pytest.raises(InputError, match="mean reading"):
        reconstruct(replace(letter[0], frames=letter[0].frames.read() * scale))


def test_numpy_numbers_as_options_are_saved(letter, tmp_path):
    reconstruct(letter[0], passes=np.int64(3), step_size=np.float32(0.5), output=tmp_path / "r.h5")
    assert Result.load(tmp_path / "r.h5").settings["passes"] == 3


def test_a_small_first_step_is_not_taken_for_convergence(letter):
    assert reconstruct(letter[0], probe=letter[2], step_size=0.05, threads=1).misfit[-1] < 1e-4


def test_a_clean_scan_makes_over_a_thousand_passes_if_asked():
    scan, _, probe, _ = letter_scan("far", (33, 36))
    assert len(reconstruct(scan.select(np.arange(16)), probe=probe, passes=1100, threads=1).misfit) == 1100
