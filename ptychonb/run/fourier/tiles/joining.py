"""One image from the tiles' results, with the gain, phase, tilt and shift that each leaves open matched."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path

import numpy as np
from numpy.fft import fft2, fftshift, ifft2, ifftshift

from ....result import Result
from ....scan import Scan
from ....start.fourier.zernike import fit_phase, pupil_of, take_tilt, terms_of
from ...verdict import GRADES, Verdict
from ..verdict import ABERRATIONS, MOSTLY_NOISE
from .blending import Blend, binned
from .cutting import Tiling

BORDER = 0.25
"""The share of the overlap, next to a tile's border, in which the tile is wrong and gets no weight."""
LEAST_NOISE = 0.01
"""The floor under the noise's share of a tile's bright-field frames.

A smaller one is within its own error.
"""
DISAGREEMENT_RAD = 0.4
"""The rms difference of tiles' phases from which the image is doubtful.

In simulation, its phase is then 0.25 rad off or more.
"""


def joined(scan: Scan, tiling: Tiling, paths: Sequence[Path]) -> Result:
    """The whole field's result, with the middle tile's aberrations and misfits, and the worst verdict."""
    positions_px, shape = scan.layout()
    upsampling, verdicts, lights = shape[0] // scan.frame_shape[0], [], []
    blend = Blend(scan.frame_shape, upsampling)
    row_shares, col_shares = (_shares(tiling, axis, upsampling) for axis in (0, 1))
    places = product(range(len(row_shares)), range(len(col_shares)))
    for path, window, (i, j) in zip(paths, tiling.windows, places, strict=True):
        result = Result.load(path)
        verdicts.append(Verdict(**result.verdict or {}))
        rows, cols = (slice(span.start * upsampling, span.stop * upsampling) for span in window)
        tile = _flattened(result, tiling, upsampling)
        lights.append(np.mean(np.abs(tile) ** 2))
        above = row_shares[:i, rows].sum(axis=0)[:, None]
        left = np.outer(row_shares[i, rows], col_shares[:j, cols].sum(axis=0))
        blend.add(tile, window, np.outer(row_shares[i, rows], col_shares[j, cols]), above + left)

    image = blend.finish(max(tiling.shape))
    is_empty = _are_empty(verdicts, np.array(lights))
    middle = Result.load(paths[k := int(np.where(is_empty, np.inf, tiling.off_centre_px).argmin())])
    verdict = _with_seams(_worst(verdicts, is_empty, paths), blend.disagreement_rad)
    aberrations = {name: value for name, value in verdicts[k].evidence.items() if name in ABERRATIONS}
    pupil = pupil_of(terms_of(middle.probe[0], middle.geometry)[0], scan.geometry, scan.frame_shape)
    level = np.abs(image[::upsampling, ::upsampling]).mean() or 1
    image /= level
    return Result(
        object=image,
        probe=(level * pupil[None]).astype(np.complex64),
        positions_px=positions_px,
        initial_positions_px=positions_px,
        pixel_size_m=np.array(scan.geometry.detector_pixel_m) / upsampling,
        misfit=middle.misfit,
        geometry=scan.geometry,
        verdict=asdict(replace(verdict, evidence=verdict.evidence | aberrations)),
        progress={"axes": np.eye(2).tolist(), "data_total": 0},  # so that no run takes it for its checkpoint
    )


def _shares(tiling: Tiling, axis: int, upsampling: int) -> np.ndarray:
    """(tiles, pixels): their weights along an axis of the image, which add up to one and fade in overlaps."""
    starts, side, overlap = tiling.starts_px[axis][:, None], tiling.shape[axis], tiling.overlap_px
    x = (np.arange(tiling.frame_shape[axis] * upsampling) + 0.5) / upsampling
    from_start = np.where(starts > 0, x - starts, np.inf)  # the frame's own borders do not count
    from_end = np.where(starts < starts[-1], starts + side - x, np.inf)
    depth = np.minimum(from_start, from_end)
    weights = np.sin(np.pi / 2 * np.clip((depth / overlap - BORDER) / (1 - 2 * BORDER), 0, 1)) ** 2
    return (weights / weights.sum(axis=0)).astype(np.float32)


def _flattened(result: Result, tiling: Tiling, upsampling: int) -> np.ndarray:
    """A tile's object in square roots of the readings, on the image's grid, less the illumination's phase.

    That is a tilt, from an offset of the LEDs, and a paraboloid, from their spherical waves.
    """
    pupil, geometry, shape = result.probe[0], result.geometry, np.multiply(tiling.shape, upsampling)
    spectrum = _resized(fftshift(fft2(result.object, norm="forward")), shape)
    take_tilt(spectrum, pupil, geometry)
    gain = np.median(np.abs(pupil[geometry.pupil_disc(tiling.shape)]))
    tile = ifft2(ifftshift(spectrum), norm="forward") * gain
    sides_m = np.multiply(tiling.shape, geometry.detector_pixel_m)
    return (tile * np.exp(-1j * _illumination_phase(tile, sides_m, tiling, upsampling))).astype(np.complex64)


def _illumination_phase(tile: np.ndarray, sides_m: np.ndarray, tiling: Tiling, upsampling: int) -> np.ndarray:
    """The tilt and the round paraboloid that best fit the tile's phase, away from its border, in radians."""
    ends = sides_m / sides_m.max()
    axes = (np.linspace(-end, end, n, dtype=np.float32) for end, n in zip(ends, tile.shape, strict=True))
    y, x = np.meshgrid(*axes, indexing="ij")
    basis, border = np.array([y, x, y**2 + x**2]), round(BORDER * tiling.overlap_px)
    coarse = binned(tile, upsampling)
    inner, middles = slice(border, -border), slice(upsampling // 2, None, upsampling)
    terms = fit_phase(coarse[inner, inner], basis[:, middles, middles][:, inner, inner])
    return np.einsum("t,t...", terms, basis)


def _resized(spectrum: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """A centred spectrum, cut or widened to a shape: a side tile may have needed another upsampling."""
    margin = np.maximum(shape - spectrum.shape, 0)
    top, left = margin + np.array(spectrum.shape) // 2 - shape // 2
    return np.pad(spectrum, np.c_[margin, margin])[top : top + shape[0], left : left + shape[1]]


def _are_empty(verdicts: list[Verdict], lights: np.ndarray) -> np.ndarray:
    """Which tiles show mostly noise for want of a sample, and not of light.

    With their light, the field's mean detail would show. If all tiles are noisy, none is empty.
    """
    shares = np.clip([verdict.evidence.get("bright_field_noise", 1) for verdict in verdicts], LEAST_NOISE, 1)
    # The amplitudes' noise is the same in every tile, and their detail grows with the light.
    detail_over_noise = lights / (lights.mean() or 1) * np.mean(1 / shares - 1)
    is_noisy = shares > MOSTLY_NOISE
    return is_noisy & ~is_noisy.all() & (1 / (1 + detail_over_noise) < MOSTLY_NOISE)


def _worst(verdicts: list[Verdict], is_empty: np.ndarray, paths: Sequence[Path]) -> Verdict:
    """The worst tile's verdict, with a count of the grades.

    Empty tiles have no contrast to be judged against.
    """
    grades = np.where(is_empty, -1, [GRADES.index(verdict.image) for verdict in verdicts]).tolist()
    names = dict(enumerate(GRADES)) | {-1: "empty"}
    counts = ", ".join(f"{grades.count(k)} {name}" for k, name in names.items() if k in grades)
    worst = int(np.argmax(grades))
    reasons = [f"The tiles are: {counts}."]
    if grades[worst] > 0:
        reasons.append(f"One of the worst is {paths[worst].name}.")
    return replace(verdicts[worst], reasons=[*reasons, *verdicts[worst].reasons])


def _with_seams(verdict: Verdict, disagreement_rad: float) -> Verdict:
    """The verdict with the tiles' disagreement as evidence, and as a doubt if it is large."""
    verdict = replace(verdict, evidence=verdict.evidence | {"disagreement_rad": disagreement_rad})
    if disagreement_rad < DISAGREEMENT_RAD:
        return verdict
    reason = (
        f"Where tiles overlap, their phases differ by {disagreement_rad:.1f} rad rms, "
        "so the phase of wide features is uncertain: try a larger --tile and --overlap."
    )
    if verdict.image == "good":  # whose own reasons would only reassure
        return replace(verdict, image="doubtful", reasons=[verdict.reasons[0], reason])
    return replace(verdict, reasons=[*verdict.reasons, reason])
