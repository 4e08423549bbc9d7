from dataclasses import replace

import kinds
import numpy as np
import pytest
from matplotlib.image import imread
from numpy.fft import fft2, fftfreq, ifft2
from scipy.spatial import KDTree

from ptychonb import Geometry, InputError, Reconstruction, Result, Scan, reconstruct
from ptychonb.metrics import resolution
from ptychonb.metrics.resolution import RingCorrelation, ring_correlation
from ptychonb.plots.resolution import draw_ring_correlation
from ptychonb.run.stages import Run
from ptychonb.simulation import patterns, simulate

WINDOW = 16
RASTER = patterns.raster(31, 31) * 8


def correlate(image, positions_px=RASTER, pitch_m=(1e-8, 1e-8), whole=np.ones, left_out=None):
    """The correlation if each half gave `image(shape)`, and the numbers of the frames in each."""
    positions_px, halves = positions_px - positions_px.min(axis=0), []
    frames = np.arange(len(positions_px))[:, None, None] * np.ones((WINDOW, WINDOW))
    scan = Scan(frames, 0 * positions_px, Geometry(1e-10, 1, pitch_m, "near"))
    result = Result(
        object=whole(np.ceil(positions_px.max(axis=0)).astype(int) + WINDOW),
        probe=np.ones((1, WINDOW, WINDOW)),
        positions_px=positions_px,
        initial_positions_px=0 * positions_px,
        pixel_size_m=scan.pixel_size_m,
        misfit=np.ones(1),
        geometry=scan.geometry,
        left_out_frames=left_out,
    )

    def reconstruct_half(half, probe):
        halves.append(half.frames.read()[:, 0, 0].astype(int))
        np.testing.assert_allclose(half.positions_m / pitch_m, positions_px[halves[-1]], atol=1e-9)
        margin = 5 * len(halves)  # each in an array of its own
        obj = np.pad(image(result.object.shape), margin)
        return replace(result, object=obj, positions_px=positions_px[halves[-1]] + margin)

    return ring_correlation(scan, result, reconstruct_half), halves


def test_frames_that_the_run_left_out_are_in_neither_half():
    left_out = np.array([3, 40, 41])
    _, halves = correlate(np.ones, left_out=left_out)
    assert np.array_equal(np.sort(np.concatenate(halves)), np.delete(np.arange(len(RASTER)), left_out))


def test_a_resolution_in_single_precision_is_saved(tmp_path):
    result = Result(
        object=np.ones((4, 4)),
        probe=np.ones((1, 4, 4)),
        positions_px=np.zeros((1, 2)),
        initial_positions_px=np.zeros((1, 2)),
        pixel_size_m=np.ones(2),
        misfit=np.ones(1),
        geometry=Geometry(1e-10, 1, 1e-6),
        resolution_m=np.float32(2e-8),
    )
    result.save(tmp_path / "result.h5")
    assert Result.load(tmp_path / "result.h5").resolution_m == result.resolution_m


def noise(shape, rng):
    return rng.normal(0, 0.02, shape) + 1j * rng.normal(0, 0.02, shape)


def snr(frequency_per_m):
    return 30 * np.exp(-frequency_per_m / 4e6)


def known_spectrum(pitch_m, moved):
    """A signal with `snr` times the power of white noise. If `moved`, each image has its own ambiguities."""
    rng = np.random.default_rng(1)

    def image(shape):
        down, across = np.meshgrid(*map(fftfreq, shape), indexing="ij")
        spectrum = fft2(noise(shape, np.random.default_rng(0)))
        spectrum *= np.sqrt(snr(np.hypot(down / pitch_m[0], across / pitch_m[1])))
        shift, slope, turn = moved * rng.uniform(-3, 3, (3, 2))
        obj = 1 + ifft2(spectrum * np.exp(2j * np.pi * (shift[0] * down + shift[1] * across)))
        ramp = np.tensordot(0.1 * slope, np.indices(shape), 1)
        return (obj + noise(shape, rng)) * np.exp(1j * (ramp + turn[0]) + turn[1])

    return image


@pytest.mark.parametrize("pitch_m", [(1e-8, 1e-8), (0.7e-8, 1.5e-8)])
@pytest.mark.parametrize("moved", [False, True])
def test_signal_and_noise_of_known_spectra(pitch_m, moved):
    rings, _ = correlate(known_spectrum(pitch_m, moved), pitch_m=pitch_m)
    expected = snr(rings.frequency_per_m) / (1 + snr(rings.frequency_per_m))
    assert np.abs(rings.correlation - expected).mean() < 0.035
    assert abs((rings.correlation - expected).mean()) < 0.015
    assert rings.frequency_per_m[-1] == pytest.approx(0.5 / max(pitch_m), rel=0.02)
    crossing_per_m = np.interp(0, (rings.threshold - expected)[5:], rings.frequency_per_m[5:])
    assert rings.resolution_m == pytest.approx(0.5 / crossing_per_m, rel=0.08)
    assert not rings.is_pixel_limited


def test_the_threshold_is_the_half_bit_curve():
    rng = np.random.default_rng(0)
    rings, _ = correlate(lambda shape: noise(shape, rng))
    root = (1.9102 - 0.9102 * rings.threshold) / (1.2071 * rings.threshold - 0.2071)
    share = (root**2 / (2 * np.pi * np.arange(1, len(root) + 1)))[10:].mean()  # of a ring's pixels
    assert 0.5 < share < 1
    # So many complex samples would let unrelated images correlate this much.
    assert np.std(rings.correlation * np.sqrt(2) * root) == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("level", "size"), [(0, 1), (1, 1), (0, 0), (1, 0)])
def test_pure_noise_and_blank_images_have_no_resolution(level, size):
    rng = np.random.default_rng(0)
    for _ in range(5):
        rings, _ = correlate(lambda shape: level + size * noise(shape, rng), patterns.fermat(200) * 6)
        assert rings.resolution_m is None
        assert "no resolution" in str(rings)


def test_equal_images_are_limited_by_the_pixel():
    rings, _ = correlate(lambda shape: 1 + noise(shape, np.random.default_rng(0)))
    assert rings.is_pixel_limited
    assert rings.resolution_m == pytest.approx(1e-8, rel=0.01)
    assert "limited by the pixel" in str(rings)


@pytest.mark.parametrize(
    ("above", "last"),
    [("1111100000", 5), ("0011110000", 6), ("1110111000", 7), ("1110001111", 3), ("1111111110", 9)],
)
def test_only_a_run_of_rings_counts_as_a_crossing(above, last):
    rings = RingCorrelation(np.arange(1.0, 11), np.array(list(above), float), np.full(10, 0.5))
    assert rings.resolution_m == pytest.approx(0.5 / (last + 0.5))


@pytest.mark.parametrize(("step_px", "jitter_px"), [(8, 0), (8, 0.4), ((5, 9), 0)])
def test_a_raster_in_any_order_is_split_like_a_chequerboard(step_px, jitter_px):
    rng = np.random.default_rng(0)
    grid = rng.permutation(np.indices((12, 14)).reshape(2, -1).T)
    _, halves = correlate(np.ones, grid * step_px + rng.normal(0, jitter_px, grid.shape))
    assert sorted(np.concatenate(halves)) == list(range(len(grid)))
    assert [len(set(grid[half].sum(axis=1) % 2)) for half in halves] == [1, 1]


@pytest.mark.parametrize(
    "positions_px",
    [patterns.fermat(500) * 5, patterns.raster(8, 80) * (12, 1), patterns.raster(6, 6).repeat(20, 0) * 8],
    ids=["spiral", "fly scan", "repeats"],
)
def test_each_frame_has_its_nearest_neighbour_in_the_other_half(positions_px):
    _, (first, second) = correlate(np.ones, positions_px)
    assert 0.45 < len(first) / len(positions_px) < 0.55  # a spiral's outermost turn can fall to one half
    nearest = KDTree(positions_px).query(positions_px[first], k=2)[0][:, 1]
    np.testing.assert_allclose(KDTree(positions_px[second]).query(positions_px[first])[0], nearest)


def test_resolution_improves_with_dose():
    found_m = []
    for photons in (1e3, 4e3, 1e5):  # from about 1e4 on, it is the pixel's
        truth = simulate(object="siemens-star", frames=300, step_px=4, photons=photons, phase_rad=0.5)
        options = {"fix_probe": True, "passes": 12, "threads": 1}
        result = reconstruct(truth.scan, probe=truth.probe, **options)

        def reconstruct_half(half, probe, options=options):
            return reconstruct(half, probe=probe, **options)

        found_m.append(ring_correlation(truth.scan, result, reconstruct_half).resolution_m)
    assert found_m[0] > 1.1 * found_m[1] > 1.1**2 * found_m[2]


def test_what_the_prior_leaves_in_rings_of_mere_noise_is_no_detail():
    def fine(rng, shape):
        return np.exp(0.2j * kinds.smooth_noise(rng, shape, 1.1))

    rng, probe = np.random.default_rng(0), kinds.focused((32, 32), 0.12, (12, 12))
    case = kinds.measured(rng, probe, 3 * patterns.fermat(200), fine, photons=2e5, bias=100, read_noise=4)
    result = reconstruct(case.scan, frc=True, threads=1)
    against_truth_px = 1.37  # where the image's correlation with the truth shows the same signal to noise
    assert result.resolution_m / result.pixel_size_m[0] == pytest.approx(against_truth_px, rel=0.15)


def test_the_halves_run_once_from_starts_of_their_own_and_repeat_no_warning(monkeypatch, caplog):
    scan, seeds, begin = simulate(frames=100).scan, [], Run._first_state
    frames = scan.frames.read().astype(float)
    frames[:, 0, 0] = np.nan
    monkeypatch.setattr(Run, "_first_state", lambda run, *a: seeds.append(run.options.seed) or begin(run, *a))
    run = Reconstruction(replace(scan, frames=frames), frc=True, passes=3, threads=1)
    list(run)
    first, second = run.result(), run.result()
    assert first.frc is not None and np.array_equal(first.frc, second.frc)
    assert len(seeds) == len(set(seeds)) == 3
    assert caplog.text.count("are left out") == 1


def test_scans_that_cannot_be_halved_are_refused():
    with pytest.raises(InputError, match="at least 4 frames"):
        correlate(np.ones, RASTER[:3])
    with pytest.raises(InputError, match="too small"):
        correlate(np.ones, np.zeros((4, 2)), pitch_m=(1e-8, 3e-8))
    optics = {"wavelength_m": 5e-7, "pixel_m": 1e-6, "numerical_aperture": 0.1}
    with pytest.raises(InputError, match="Fourier ptychography"):
        ring_correlation(Scan.fourier(np.ones((9, 8, 8)), np.zeros((9, 2)), **optics), None, None)


@pytest.mark.parametrize(("level", "marked"), [(0, False), (0.5, True), (2, False)])
def test_the_plot_marks_a_crossing_only_where_there_is_one(tmp_path, level, marked):
    rings = RingCorrelation(np.arange(1, 41) * 1e6, np.linspace(1, 0.1, 40), np.full(40, level))
    draw_ring_correlation(rings, tmp_path / "frc.png")
    red, _, blue = imread(tmp_path / "frc.png")[..., :3].T
    assert (red > blue + 0.2).any() == marked


def test_a_large_object_is_measured_in_a_part_that_has_detail(monkeypatch):
    rng = np.random.default_rng(0)

    def image(shape):
        detail = 5 * noise(shape, np.random.default_rng(1))
        detail[:130], detail[:, :130] = 0, 0
        return 1 + detail + noise(shape, rng)

    monkeypatch.setattr(resolution, "_MOST_SIDE_PX", 96)
    rings, halves = correlate(image, whole=image)
    assert rings.is_pixel_limited and rings.correlation.mean() > 0.9
    assert len(np.concatenate(halves)) < len(RASTER) / 4
