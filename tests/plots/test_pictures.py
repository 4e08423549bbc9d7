import io
import tracemalloc
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import tifffile
from matplotlib.image import imread
from metrics.test_metrics import perfect_result, ramp

from ptychonb.cli import main
from ptychonb.metrics import lit_object
from ptychonb.metrics.images import is_lit, lit_thumbnail, result_illumination
from ptychonb.metrics.unwrapping import unwrapped_phase
from ptychonb.plots import draw_summary, notebook
from ptychonb.simulation import simulate


@pytest.fixture(scope="module")
def result():
    return perfect_result(simulate(frame_shape=(48, 64)))


def phase_panel(result, path):
    draw_summary(result, path)
    return imread(path)[76:676, 24:624, 0]


def test_a_ramp_does_not_show(result, tmp_path):
    tilted = replace(result, object=result.object * ramp(result.object.shape, 0.2, -0.7))
    plain = phase_panel(result, tmp_path / "a.png")
    assert plain.std() > 0.1
    assert abs(phase_panel(tilted, tmp_path / "b.png") - plain).mean() < 0.01


def test_pixels_are_drawn_in_their_physical_proportions(result, tmp_path):
    whole = {
        "probe": np.ones((1, 1300, 1300)),
        "positions_px": np.zeros((1, 2)),
        "object": np.ones((1300, 1300)),
    }
    drawn = phase_panel(replace(result, **whole, pixel_size_m=np.array([1e-9, 2e-9])), tmp_path / "a.png") < 1
    assert (drawn.any(axis=1).sum(), drawn.any(axis=0).sum()) == pytest.approx((300, 600), abs=3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("misfit", [[], [0.0], [0.5], [1, 1e-12], [np.nan, 0.2, 0.2], [3, np.inf]])
def test_view_draws_bare_results_with_many_modes_and_odd_names(result, tmp_path, misfit):
    path = tmp_path / "$nonsense_{$.h5"
    bare = replace(result, object=0 * result.object, probe=result.probe.repeat(7, 0), misfit=np.array(misfit))
    bare.save(path)
    assert main(["view", str(path)]) == 0
    assert imread(path.with_suffix(".png")).shape[:2] == (740, 1640)


@pytest.mark.parametrize("side_px", [10, 25, 600])
def test_a_thumbnail_is_the_lit_object_in_block_means_even_under_a_steep_ramp(result, side_px):
    rows, cols = np.indices(result.object.shape)
    smooth = np.exp(1j * np.exp(-((rows - rows.mean()) ** 2 + (cols - cols.mean()) ** 2) / 400))
    tilted = replace(result, object=smooth * ramp(smooth.shape, 1.5, -2.1))
    small, light, shape = lit_thumbnail(tilted, side_px)
    whole = lit_object(tilted)[0]
    assert small.shape == light.shape
    assert min(small.shape) >= min(side_px, *whole.shape)
    # Each edge is rounded to a block, and means smooth the faint rim that places it.
    np.testing.assert_allclose(shape, whole.shape, rtol=0.03, atol=2 * (shape / small.shape).max())
    np.testing.assert_allclose(np.abs(small), 1, atol=0.01)
    assert np.ptp(np.angle(small)) == pytest.approx(1, abs=0.07)


def test_a_large_object_is_drawn_without_an_array_of_its_size(result, tmp_path):
    grid_px = np.indices((200, 200)).reshape(2, -1).T * 20.0
    large = replace(result, object=np.broadcast_to(np.complex64(1), (4100, 4100)))
    large = replace(large, positions_px=grid_px, initial_positions_px=grid_px)
    tracemalloc.start()
    draw_summary(large, tmp_path / "a.png")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 3 * large.object.size


def test_the_user_s_style_neither_changes_the_picture_nor_is_changed(result, tmp_path):
    plain = phase_panel(result, tmp_path / "a.png")
    with matplotlib.rc_context({"image.origin": "lower", "text.usetex": True, "savefig.bbox": "tight"}):
        assert np.array_equal(phase_panel(result, tmp_path / "b.png"), plain)
        assert matplotlib.rcParams["image.origin"] == "lower"


def test_results_and_scans_show_themselves_in_a_notebook(result, tmp_path, monkeypatch):
    draw_summary(result, tmp_path / "a.png")
    assert np.array_equal(imread(io.BytesIO(result._repr_png_())), imread(tmp_path / "a.png"))

    scan, counts = simulate(frames=60).scan, []
    read_into = type(scan.frames).read_into

    def counted(self, start, out):
        counts.append(len(out))
        read_into(self, start, out)

    monkeypatch.setattr(type(scan.frames), "read_into", counted)
    monkeypatch.setattr(notebook, "MOST_BYTES", 10 * scan.frames.frame_bytes)
    assert imread(io.BytesIO(scan._repr_png_())).std() > 0.1
    assert sum(counts) < 30


@pytest.fixture(scope="module")
def bead(result):
    """A result whose phase wraps twice, and that phase."""
    rows, cols = np.indices(result.object.shape)
    phase = -14 * np.exp(-((rows - rows.mean()) ** 2 + (cols - cols.mean()) ** 2) / 300)
    return replace(result, object=np.exp(1j * phase)), phase


def test_the_picture_and_the_export_unwrap_the_phase(bead, tmp_path):
    middle = phase_panel(bead[0], tmp_path / "a.png")[150:450, 150:450]
    assert np.ptp(middle) > 0.9 and np.abs(np.diff(middle)).max() < 0.1

    bead[0].save(path := tmp_path / "r.h5")
    assert main(["export", str(path)]) == main(["export", str(path), "--wrapped", "-o", f"{path}w"]) == 0
    smooth, wrapped = (tifffile.imread(tmp_path / f"{name}_phase.tif") for name in ("r", "r.h5w"))
    assert np.ptp(smooth) == pytest.approx(np.ptp(bead[1]), abs=0.3)
    assert np.abs(wrapped).max() <= np.float32(np.pi)
    np.testing.assert_allclose(np.exp(1j * smooth), np.exp(1j * wrapped), atol=1e-5)


def test_noise_stays_wrapped_and_a_nan_stays_in_its_pixel(bead):
    light = np.ones(bead[1].shape)
    noise = np.exp(2j * np.pi * np.random.default_rng(0).random(light.shape))
    assert np.array_equal(unwrapped_phase(noise, light), np.angle(noise))
    (holed := bead[0].object.copy())[50, 60] = np.nan
    found = unwrapped_phase(holed, light)
    assert np.isnan(found).sum() == 1 and np.nanmax(np.abs(found - bead[1])) < 1e-5


@pytest.mark.parametrize("side_px", [25, 600])
def test_unlit_corners_show_no_ramp(result, side_px):
    """A run leaves them as they started, without the ramp that the rest takes on."""
    reached = result_illumination(result) > 1e-3 * result_illumination(result).max()
    tilted = replace(result, object=np.where(reached, ramp(reached.shape, 0.05, -0.1), 1))
    small, light, _ = lit_thumbnail(tilted, side_px)
    assert not is_lit(light).all()
    assert np.abs(np.angle(small)).max() < 0.1


def test_export_writes_calibrated_tiffs(result, tmp_path):
    path = tmp_path / "r.h5"
    tilted = replace(result, object=result.object * ramp(result.object.shape, 0.2, -0.7))
    tilted.save(path)
    assert main(["export", str(path)]) == 0
    with tifffile.TiffFile(tmp_path / "r_phase.tif") as file:
        phase, unit, resolution = file.asarray(), file.imagej_metadata["unit"], file.pages[0].resolution
    assert (phase.dtype, unit) == (np.float32, "nm")
    assert np.ptp(phase) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(1e-9 / np.array(resolution[::-1]), result.pixel_size_m, rtol=1e-6)

    assert main(["export", str(path), "--raw", "-o", str(tmp_path / "whole.tif")]) == 0
    phase, amplitude = (tifffile.imread(tmp_path / f"whole_{part}.tif") for part in ("phase", "amplitude"))
    np.testing.assert_allclose(amplitude * np.exp(1j * phase), tilted.object, atol=1e-6)


def test_a_result_is_not_drawn_over_and_a_missing_one_is_named(result, tmp_path, capsys):
    result.save(path := tmp_path / "r.h5")
    before = path.read_bytes()
    assert main(["view", str(path), "-o", str(path)]) == 2
    assert path.read_bytes() == before
    assert main(["export", str(tmp_path / "absent.h5")]) == 2
    assert "absent.h5: no such file" in capsys.readouterr().err
