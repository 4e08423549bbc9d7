"""Pixels that are faulty in every frame.

Each function takes `Statistics.pixels`, and gives an (H, W) mask.
"""

import numpy as np

from ...kernels.statistics import COUNT, FAINTEST, HIGHEST, LIT, LOWEST, SUM
from ..statistics import sort_images, typical_intensity

MOST_STRAYS = 0.1
"""The share of a stuck pixel's readings that may be higher than its one value.

In a short scan, half of a dim pixel's may be equal by chance.
"""
WELL_LIT = 20
"""A pixel is well lit if it has a count in so many frames, or in every frame of a shorter scan.

Beside such a pixel, one that never has any does so by a chance of e^-20.
"""
DEEPEST, IN_VALLEY = 2, 10
"""The percentile of the pixels that stands for the deepest real valleys, and the counts that one must hold.

A weak object leaves the zeros between a pinhole's rings dark.
"""
LINE = 5
"""A whole line must be as well lit as this many pixels: at the beam's edge, only a few of it are lit."""
BRIGHT, SQUARE = 0.1, 0.9
"""A bare beam is mostly above `BRIGHT` of the typical intensity, and fills under `SQUARE` of its rectangle.

A padded frame fills more, and a disc fills 0.79.
"""
HOT = 4
"""A hot pixel stands this many times as far above its neighbours as the sharpest real peaks do.

How sharp those are depends on the pattern's sampling.
"""
SHARPEST = 98
"""The percentile of the pixels that stands for those peaks."""
SECOND, BRIGHTEST = 0.8, 0.99
"""The quantiles that pick the second brightest and the brightest of eight neighbours."""
SHOULDERS = 2
"""The ring around a real peak is this many times brighter than the ring around that."""
SIGMAS = 8
"""A steady pixel's readings span so many standard deviations of counting noise. Their mean strays less."""
STEADY = 0.5
"""Where readings are not counts, a steady pixel's may span this share of their mean instead."""
CENTRE_PX = 2
"""No pixel this near to the centre is taken for hot: the direct beam may be as sharp as it likes."""


def stuck_pixels(images: np.ndarray) -> np.ndarray:
    """Pixels that always read one value above the dark level, as a flagged gap does, while most vary."""
    strays = min(int(MOST_STRAYS * images[COUNT].max()), len(images) - HIGHEST - 1)
    usual_highest = images[HIGHEST + strays]  # which a cosmic ray does not raise
    is_steady = (usual_highest == images[LOWEST]) & (images[COUNT] == images[COUNT].max())
    stuck = is_steady & (usual_highest > max(images[LOWEST].min(), 0))
    return stuck & (2 * stuck.sum() < (images[HIGHEST] > 0).sum())


def dead_pixels(images: np.ndarray) -> np.ndarray:
    """Pixels that never count, between pixels that often do, or in a whole such line beside them."""
    silent, is_lit = images[LIT] == 0, images[LIT] >= min(WELL_LIT, images[COUNT].max())
    is_lit &= _deepest_valley(images[SUM], is_lit) * images[SUM] >= IN_VALLEY * min(images[FAINTEST].min(), 1)
    dead = _between(silent, is_lit) | _between(silent.T, is_lit.T).T
    rest, ends = silent & ~dead, is_lit | dead
    dead |= _between(rest, ends) & _between(rest.T, ends.T).T  # where two gaps cross
    beyond = 0 if _is_bare_beam(images[SUM]) else WELL_LIT  # as if lit beyond the edge, to find padding
    for lines, counts in ((dead, images[LIT]), (dead.T, images[LIT].T)):
        by_line = np.pad(counts.sum(axis=1) / LINE, 1, constant_values=beyond)
        lines[_between(np.pad(~counts.any(axis=1), 1)[None], by_line[None] >= WELL_LIT)[0, 1:-1]] = True
    return dead & (images[COUNT] > 0)


def hot_pixels(images: np.ndarray, faulty: np.ndarray, has_direct_beam: bool) -> np.ndarray:
    """Pixels that stand alone far above their neighbours, by an amount that the sample does not change."""
    known, frames = (images[COUNT] > 0) & ~faulty, np.maximum(images[COUNT], 1)
    mean = np.where(known, images[SUM] / frames, np.nan).astype(np.float32)  # a ring is eight copies
    spread = np.where(known, images[HIGHEST] - images[LOWEST], 0).astype(np.float32)
    one_count = min(images[FAINTEST].min(), 1)
    usual, second_near = ranked(ring(mean, 1), 0.5, SECOND)
    usual_beyond, *bounds = ranked(ring(mean, 2), 0.5, SECOND, BRIGHTEST)
    # The second brightest neighbour forgives a pair, and the ring beyond them a cluster.
    brighter = np.clip(second_near, *bounds) + one_count / frames
    sharpness = np.nan_to_num(mean / brighter)
    hot = sharpness > HOT * max(np.percentile(sharpness, SHARPEST), 1)
    hot &= images[SUM] - images[COUNT] * usual > SIGMAS**2 * one_count
    hot &= usual <= SHOULDERS * usual_beyond + SIGMAS * one_count / frames
    sigmas = max(SIGMAS, 2 * np.sqrt(2 * np.log(frames.max())))  # the range grows with a very long scan
    own_noise = np.maximum(sigmas * np.sqrt(mean), STEADY * mean)
    hot &= spread < own_noise + 2 * ranked(ring(spread, 1), 0.5)[0]
    if has_direct_beam and hot.any():
        beam = np.where(known & ~hot, np.maximum(mean - np.nanmedian(mean), 0), 0).astype(float) + 1e-300
        pixels = np.indices(mean.shape)
        for centre_px in ((pixels * beam).sum(axis=(1, 2)) / beam.sum(), np.array(mean.shape) // 2):
            hot &= np.hypot(*(pixels - centre_px[:, None, None])) > CENTRE_PX
    return hot


def ring(image: np.ndarray, radius_px: int) -> np.ndarray:
    """(8, H, W): each pixel's neighbours at this distance, periodically."""
    padded, (height, width) = np.pad(image, radius_px, "wrap"), image.shape
    corners = [(r * radius_px, c * radius_px) for r in range(3) for c in range(3) if (r, c) != (1, 1)]
    return np.array([padded[top : top + height, left : left + width] for top, left in corners])


def ranked(values: np.ndarray, *shares: float) -> np.ndarray:
    """(len(shares), H, W) quantiles of (K, H, W) values, ignoring NaN. The values are sorted in place."""
    ranks = np.multiply.outer(shares, np.isfinite(values).sum(axis=0)).astype(int)
    return np.take_along_axis(sort_images(values), ranks, 0)


def _is_bare_beam(sums: np.ndarray) -> bool:
    """Whether all the light is in a bright, round patch, as with no sample, so none is missing beyond."""
    if not (has_light := sums > 0).any():
        return False
    count, rectangle = has_light.sum(), has_light.any(axis=0).sum() * has_light.any(axis=1).sum()
    return bool(count < SQUARE * rectangle and count < 2 * (sums > BRIGHT * typical_intensity(sums)).sum())


def _deepest_valley(sums: np.ndarray, is_lit: np.ndarray) -> float:
    """A low percentile of the light of a pixel between two lit ones, over that of the dimmer of them.

    Pixels with no light at all do not count.
    """
    shares: list[np.ndarray] = []
    for image, lit in ((sums, is_lit), (sums.T, is_lit.T)):
        chosen = lit[2:] & lit[:-2] & (image[1:-1] > 0)
        shares.append(image[1:-1][chosen] / np.minimum(image[2:], image[:-2])[chosen])
    return float(np.percentile(np.concatenate([*shares, [1.0]]), DEEPEST))


def _between(silent: np.ndarray, is_lit: np.ndarray) -> np.ndarray:
    """The runs of silent pixels along rows that have a lit one at both ends."""
    result, columns = silent.copy(), np.arange(silent.shape[1], dtype=np.int32)
    for way in (np.s_[:, :], np.s_[:, ::-1]):  # the last pixel that is not silent carries its answer along
        result[way] &= np.maximum.accumulate((2 * columns + is_lit[way]) * ~silent[way], axis=1) & 1 > 0
    return result
