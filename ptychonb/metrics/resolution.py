"""Resolution, by Fourier ring correlation between the objects that two halves of a scan give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.fft import fft2, fftfreq

from ..errors import InputError
from ..result import Result
from ..scan import Scan
from ..units import format_length
from .images import WELL_LIT, lit_region, remove_ramp, result_illumination, shift_px, typical, with_ramp_of

_FEWEST_FRAMES = 4
_FEWEST_RINGS = 8
_NEIGHBOURS = 8
_MOST_SIDE_PX = 1280  # more would add memory and time, and no precision that matters
_STRIDE_PX = 4
_ROUNDING = 1e-6  # contrast below this is no signal, however well two blank images agree on it


@dataclass(frozen=True, eq=False)
class RingCorrelation:
    """How well two independent images agree, ring by ring out to the coarser axis's highest frequency."""

    frequency_per_m: np.ndarray
    correlation: np.ndarray
    threshold: np.ndarray
    """The half-bit curve."""

    @property
    def resolution_m(self) -> float | None:
        """Half the period at which the correlation falls below the threshold; None if it is never above.

        If it never falls, this is the last ring's, and `is_pixel_limited` says so.
        """
        if (end := self._end()) is None:
            return None
        if self.is_pixel_limited:
            return 0.5 / float(self.frequency_per_m[-1])
        margin = self.correlation - self.threshold
        return 0.5 / float(np.interp(0, margin[[end, end - 1]], self.frequency_per_m[[end, end - 1]]))

    @property
    def is_pixel_limited(self) -> bool:
        return self._end() == len(self.correlation)

    def __str__(self) -> str:
        if self.resolution_m is None:
            return "no resolution: the halves do not agree above the half-bit threshold"
        length = format_length(float(f"{self.resolution_m:.3g}"))
        if self.is_pixel_limited:
            return f"resolution limited by the pixel of {length}: the halves agree out to the last ring"
        return f"resolution {length} (half-period, at the half-bit threshold)"

    def _end(self) -> int | None:
        """The first ring of the first fall that follows a rise. Only a run of rings counts as either."""
        above = self.correlation > self.threshold
        run = max(3, len(above) // 50)
        counts = np.convolve(above, np.ones(run, int))[run - 1 :]  # of the rings above, from each on
        if not (rises := np.flatnonzero(counts == run)).size:
            return None
        return int(rises[0] + np.argmin(np.append(counts[rises[0] :], 0)))


def ring_correlation(
    scan: Scan, result: Result, reconstruct_half: Callable[[Scan, np.ndarray], Result]
) -> RingCorrelation:
    """Reconstruct two halves of the scan behind `result`, and correlate their objects where it is well lit.

    `reconstruct_half` gets the frames with the result's final positions, and the result's probe. It must
    start the object afresh, or the halves would share the noise of all frames.
    """
    check_can_be_halved(scan)
    if len(scan) != len(result.positions_px):
        raise InputError(f"the scan has {len(scan)} frames, but the result {len(result.positions_px)}")
    scan = replace(scan, geometry=result.geometry, positions_m=result.positions_px * result.pixel_size_m)
    light = result_illumination(result)
    window, least = lit_region(light, WELL_LIT), WELL_LIT * typical(light)
    used = np.ones(len(scan), bool)
    if light[window].size > _MOST_SIDE_PX**2:
        window = _richest_part(result.object, light >= least, window)
        firsts_px, ends_px = np.transpose([(lines.start, lines.stop) for lines in window])
        corners_px = result.positions_px
        used = ((corners_px + scan.frame_shape > firsts_px) & (corners_px < ends_px)).all(axis=1)
    if result.left_out_frames is not None:  # a half is too sparse to find them all again
        used[result.left_out_frames] = False
    well_lit, first, objects = light[window] >= least, _interleaved(result.positions_px), []
    del light
    for chosen in (used & first, used & ~first):
        half = reconstruct_half(scan.select(chosen), result.probe)
        origin_px = np.round(np.mean(half.positions_px - result.positions_px[chosen], axis=0)).astype(int)
        rows, cols = (np.arange(s.start, s.stop) + k for s, k in zip(window, origin_px, strict=True))
        objects.append(half.object.take(rows, 0, mode="clip").take(cols, 1, mode="clip"))
    return _correlate(objects[0], objects[1], _taper(well_lit), result.pixel_size_m)


def check_can_be_halved(scan: Scan) -> None:
    """Refuse a scan that has no ring correlation, so that a caller can do so before any work."""
    if scan.geometry.propagation == "fourier":
        raise InputError(
            "frc is not available in Fourier ptychography, where each half would see other frequencies"
        )
    if len(scan) < _FEWEST_FRAMES:
        raise InputError(f"frc needs at least {_FEWEST_FRAMES} frames, but there are {len(scan)}")


def _richest_part(obj: np.ndarray, well_lit: np.ndarray, window: tuple[slice, slice]) -> tuple[slice, slice]:
    """The part of a large window in which well-lit neighbours differ most, so that it is not empty space."""

    def parts(lines: slice) -> list[slice]:
        side = min(lines.stop - lines.start, _MOST_SIDE_PX)
        firsts = np.linspace(lines.start, lines.stop - side, 2 * (lines.stop - lines.start) // side - 1)
        return [slice(first, first + side) for first in firsts.round().astype(int)]

    def detail(part: tuple[slice, slice]) -> float:
        some = obj[part][::_STRIDE_PX, ::_STRIDE_PX]
        return float(
            (np.abs(np.diff(some)) ** 2).sum(where=well_lit[part][::_STRIDE_PX, ::_STRIDE_PX][:, 1:])
        )

    return max(product(parts(window[0]), parts(window[1])), key=detail)


def _interleaved(positions_px: np.ndarray) -> np.ndarray:
    """True for half of the frames, by turns along a minimum spanning tree: on a raster, a chequerboard."""
    from scipy import sparse, spatial  # slow to import

    points, place, visits = np.unique(positions_px, axis=0, return_inverse=True, return_counts=True)
    tree = spatial.KDTree(points)
    distances, neighbours = tree.query(points, range(1, min(_NEIGHBOURS + 1, len(points)) + 1))
    starts = np.arange(len(points)).repeat(neighbours.shape[1])
    links = sparse.csgraph.minimum_spanning_tree(
        sparse.csr_matrix((distances.ravel(), (starts, neighbours.ravel())))
    )
    # Where each link crosses between two copies of the points, a tree falls into its two colourings.
    labels = sparse.csgraph.connected_components(sparse.bmat([[None, links], [links, None]]), False)[1]
    colours = labels[: len(points)] < labels[len(points) :]
    visit = np.argsort(np.argsort(place.ravel(), stable=True)) - (np.cumsum(visits) - visits)[place.ravel()]
    return (colours[place.ravel()] + visit) % 2 == 0  # frames at one position take turns too


def _taper(region: np.ndarray) -> np.ndarray:
    """Weights that rise smoothly from zero at the region's edge, which both images share, to one inside."""
    from scipy.ndimage import uniform_filter

    cover = region.astype(np.float32)
    for _ in range(2):
        cover = uniform_filter(cover, [n // 12 * 2 + 1 for n in region.shape], mode="constant")
    return np.sin(np.pi / 2 * np.clip(2 * cover / cover.max() - 1, 0, 1)) ** 2


def _correlate(
    first: np.ndarray, second: np.ndarray, taper: np.ndarray, pixel_size_m: np.ndarray
) -> RingCorrelation:
    width_per_m = (1 / (pixel_size_m * taper.shape)).max()
    if (count := int(0.5 / pixel_size_m.max() / width_per_m + 1e-6)) < _FEWEST_RINGS:
        raise InputError("the well-lit region of {} x {} pixels is too small for frc".format(*taper.shape))
    down, across = (fftfreq(n, d * width_per_m) for n, d in zip(taper.shape, pixel_size_m, strict=True))
    rings = np.rint(np.hypot(down[:, None], across)).astype(np.intp).ravel()

    def ring_sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings, values.ravel(), count + 1)[1 : count + 1]

    a, b = _aligned_spectra(first, second, taper)
    power = np.sqrt(ring_sums(np.abs(a) ** 2) * ring_sums(np.abs(b) ** 2))
    pixels = ring_sums(np.ones(taper.shape))
    rounding = pixels * _ROUNDING**2 * np.linalg.norm(first * taper) * np.linalg.norm(second * taper)
    # Tapering makes neighbouring frequencies depend on each other, so a ring holds fewer samples than pixels.
    samples = pixels * np.mean(taper**2) ** 2 / np.mean(taper**4)
    return RingCorrelation(
        frequency_per_m=width_per_m * np.arange(1, count + 1),
        correlation=ring_sums((a * b.conj()).real) / np.where(power > rounding, power, np.inf),
        threshold=_half_bit(samples),
    )


def _aligned_spectra(
    first: np.ndarray, second: np.ndarray, taper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The tapered images' spectra, without their means or what data leave open: shift, ramp and offset."""
    first = remove_ramp(first, taper)
    shift = shift_px(second, first, taper)
    whole = np.round(shift).astype(int)
    second = with_ramp_of(first, np.roll(second, whole, (0, 1)), taper)
    a, b = (fft2((image - np.average(image, weights=taper)) * taper) for image in (first, second))
    down, across = (np.exp(-2j * np.pi * s * fftfreq(n)) for s, n in zip(shift - whole, b.shape, strict=True))
    b *= down[:, None]
    b *= across
    return a, b


def _half_bit(samples: np.ndarray) -> np.ndarray:
    """The correlation at which both halves together hold half a bit a sample (van Heel and Schatz 2005)."""
    snr, chance = (np.sqrt(2) - 1) / 2, 1 / np.sqrt(samples)
    return (snr + (2 * np.sqrt(snr) + 1) * chance) / (snr + 1 + 2 * np.sqrt(snr) * chance)
