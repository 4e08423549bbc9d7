"""One image from the tiles' results, with the gain, phase, tilt and shift that each leaves open matched."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path

import numpy as np
from numpy.fft import fft2, fftshift, ifft2, ifftshift

from ....result import Result
from ....scan import Scan
from ....start.fourier.zernike import fit_phase, pupil_of, terms_of
from ...verdict import GRADES, Verdict
from .cutting import Tiling

BORDER = 0.25
"""Of the overlap. So near to its border a tile is wrong, and has no say."""


def joined(scan: Scan, tiling: Tiling, paths: Sequence[Path]) -> Result:
    """With the middle tile's aberrations and misfits, and the verdict of the worst."""
    positions_px, shape = scan.layout()
    upsampling, verdicts = shape[0] // scan.frame_shape[0], []
    image, (row_shares, col_shares) = (
        np.zeros(shape, np.complex64),
        (_shares(tiling, axis, upsampling) for axis in (0, 1)),
    )
    places = product(range(len(row_shares)), range(len(col_shares)))
    for path, window, (i, j) in zip(paths, tiling.windows, places, strict=True):
        result = Result.load(path)
        verdicts.append(Verdict(**result.verdict or {}))
        rows, cols = (slice(span.start * upsampling, span.stop * upsampling) for span in window)
        tile, share = (
            _flattened(result, tiling, upsampling),
            np.outer(row_shares[i, rows], col_shares[j, cols]),
        )
        laid = row_shares[:i, rows].sum(axis=0)[:, None] + np.outer(
            row_shares[i, rows], col_shares[:j, cols].sum(axis=0)
        )
        if (own := (share * laid * np.abs(tile)).sum()) > 0:
            there = share * image[rows, cols]
            tile *= np.abs(there).sum() / own * np.exp(1j * np.angle((there * tile.conj()).sum()))
        image[rows, cols] += share * tile

    middle = Result.load(paths[int(tiling.off_centre_px.argmin())])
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
        verdict=asdict(_worst(verdicts, paths)),
        progress={"axes": np.eye(2).tolist(), "data_total": 0},  # so that no run takes it for its checkpoint
    )


def _shares(tiling: Tiling, axis: int, upsampling: int) -> np.ndarray:
    """(tiles, pixels) along an axis of the image. They add up to one, and fade across each overlap."""
    starts, side, overlap = tiling.starts_px[axis][:, None], tiling.shape[axis], tiling.overlap_px
    x = (np.arange(tiling.frame_shape[axis] * upsampling) + 0.5) / upsampling
    depth = np.minimum(
        np.where(starts > 0, x - starts, np.inf), np.where(starts < starts[-1], starts + side - x, np.inf)
    )
    weights = np.sin(np.pi / 2 * np.clip((depth / overlap - BORDER) / (1 - 2 * BORDER), 0, 1)) ** 2
    return (weights / weights.sum(axis=0)).astype(np.float32)


def _flattened(result: Result, tiling: Tiling, upsampling: int) -> np.ndarray:
    """A tile's object in roots of the readings, on the image's grid, less the illumination's part.

    That is a tilt of the phase, from an offset of the LEDs, and a bowl, from their spherical waves.
    """
    pupil, geometry, shape = result.probe[0], result.geometry, np.multiply(tiling.shape, upsampling)
    spectrum = _resized(fftshift(fft2(result.object, norm="forward")), shape)
    # A tilt of the pupil's phase is a shift of the image.
    frequencies = (np.indices(spectrum.shape).T - shape // 2) * geometry.pixel_size_m(tiling.shape)
    spectrum *= np.exp(
        1j * (frequencies * terms_of(pupil, geometry)[1]).sum(axis=-1).T / geometry.numerical_aperture
    )
    tile = ifft2(ifftshift(spectrum), norm="forward") * np.median(
        np.abs(pupil[geometry.pupil_disc(tiling.shape)])
    )

    y, x = np.meshgrid(*(np.linspace(-1, 1, n, dtype=np.float32) for n in shape), indexing="ij")
    basis, border = np.array([y, x, y**2 + x**2]), round(BORDER * tiling.overlap_px)
    coarse = tile.reshape(tiling.shape[0], upsampling, -1, upsampling).mean(axis=(1, 3))
    inner = (slice(border, -border),) * 2
    terms = fit_phase(
        coarse[inner], basis[:, upsampling // 2 :: upsampling, upsampling // 2 :: upsampling][:, *inner]
    )
    return (tile * np.exp(-1j * np.einsum("t,t...", terms, basis))).astype(np.complex64)


def _resized(spectrum: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Cut or widened about zero frequency: a tile at the side may have needed another upsampling."""
    margin = np.maximum(shape - spectrum.shape, 0)
    top, left = margin + np.array(spectrum.shape) // 2 - shape // 2
    return np.pad(spectrum, np.c_[margin, margin])[top : top + shape[0], left : left + shape[1]]


def _worst(verdicts: list[Verdict], paths: Sequence[Path]) -> Verdict:
    grades = [GRADES.index(verdict.image) for verdict in verdicts]
    counts = ", ".join(f"{grades.count(k)} {name}" for k, name in enumerate(GRADES) if k in grades)
    worst = int(np.argmax(grades))
    where = [
        f"The tiles are: {counts}.",
        *[f"One of the worst is {paths[worst].name}."] * (grades[worst] > 0),
    ]
    return replace(verdicts[worst], reasons=[*where, *verdicts[worst].reasons])
