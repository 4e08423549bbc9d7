"""The start of a thick object: the slab that it fills, and where the beam enters that.

A thin model finds the beam as it is deep inside. Its score, added over the slices, tells roughly how far
upstream the entrance lies. Short reconstructions then place it: they fit worse as soon as either face of the
object falls outside the slab.
"""

import logging
import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.fft import fft2, ifft2

from ..model.estimate import Estimate
from ..model.operator import Operator
from ..model.slab import Slab
from ..scan.measurements import Measurements
from ..units import format_length
from .probe_guess import beam_centre_px
from .trials import Trials

log = logging.getLogger(__name__)

BAND = 0.9
"""The slices' band, as a share of Nyquist's frequency.

Beyond it, more light has folded back from outside the frame than belongs there.
"""
BEYOND_BAND = 0.01
"""The band is widened until the frames have at most this share of their light outside it."""
OFF_AXIS_PX = 0.25
"""A beam nearer to the detector's middle counts as centred: a crystal's scattering moves it by as much."""
IN_BEAM = 0.8
"""The share of the light that gives the beam's angle, taken for that of an even disc."""
NEAR_FIELD_ANGLE = 0.5
"""The beam's assumed angle in the near field, over Nyquist's: those frames do not show their angles."""
SLICES_PER_RESOLUTION, TRIAL_SLICES_PER_RESOLUTION = 4, 2
"""The slices in a depth resolution, for a run and for a trial.

More change the image by less than its noise. Half as many still place the entrance.
"""
TRIAL_SLICES, TRIAL_SPACINGS = 5, (1, 4)
"""The slices of a trial for thickness, and their spacings in depth resolutions.

They catch a layer that lies up to ten from the first.
"""
MOST_SCORES = 8
"""The most depths, over one thickness, at which the thin model is scored."""
MOST_STEPS = 6
"""The most steps, of half the depth resolution, away from where those scores put the entrance."""


def slab_of(data: Measurements, thickness_m: float) -> Slab:
    """The slab of this thickness, with the band, the axis and the depth resolution of the mean frame."""
    scan, pattern = data.scan, data.statistics.mean_frame
    wavelength_m, shape = scan.geometry.wavelength_m, np.array(scan.frame_shape)
    nyquist_rad = wavelength_m / (2 * scan.pixel_size_m)
    if scan.geometry.propagation != "far":
        return Slab(
            thickness_m, depth_resolution_m=wavelength_m / (NEAR_FIELD_ANGLE * nyquist_rad.min()) ** 2
        )
    axis_px = beam_centre_px(pattern) - shape // 2
    offsets = (np.indices(scan.frame_shape).reshape(2, -1).T - shape // 2) / (shape / 2)

    def radius(offsets: np.ndarray, share: float) -> float:
        return float(np.quantile(np.hypot(*offsets.T), share, weights=pattern.ravel(), method="inverted_cdf"))

    angle_rad = radius((offsets - axis_px / (shape / 2)) * nyquist_rad, IN_BEAM) / math.sqrt(IN_BEAM)
    band = max(radius(offsets, 1 - BEYOND_BAND), BAND)
    return Slab(
        thickness_m,
        band if band <= 1 else math.inf,
        tuple(axis_px.tolist()) if np.hypot(*axis_px) > OFF_AXIS_PX else (0.0, 0.0),
        wavelength_m / max(angle_rad, (nyquist_rad / shape).max()) ** 2,
    )


def slices_for(slab: Slab, per_resolution: int = SLICES_PER_RESOLUTION) -> int:
    return max(round(per_resolution * slab.thickness_m / slab.depth_resolution_m), 1)


def downstream(operator: Operator, probe: np.ndarray, distance_m: float) -> np.ndarray:
    """The (..., H, W) probe so much further along the beam."""
    assert operator.slab
    return ifft2(fft2(probe) * replace(operator.slab, band=math.inf).transfer(operator.scan, distance_m))


def trial_slabs(operator: Operator) -> list[Slab]:
    """The slabs in which to try whether an object is thick."""
    slab = slab_of(operator.data, 0.0)
    unit_m = TRIAL_SLICES * slab.depth_resolution_m
    return [replace(slab, thickness_m=spacing * unit_m, band=math.inf) for spacing in TRIAL_SPACINGS]


def in_slices(thin: Estimate, operator: Operator) -> Estimate:
    """A thin estimate as `TRIAL_SLICES` that give the same waves: its object between empty slices."""
    assert operator.slab
    slices, middle = np.ones((TRIAL_SLICES, *thin.field_shape), operator.dtype), TRIAL_SLICES // 2
    slices[middle], distance_m = thin.object, -operator.slab.thickness_m * middle / TRIAL_SLICES
    probe, components = (
        np.ascontiguousarray(downstream(operator, each, distance_m), operator.dtype) if each.size else each
        for each in (thin.probe, thin.probe_components)
    )
    return replace(thin, object=slices, probe=probe, probe_components=components)


def at_entrance(
    trials: Trials, probe: np.ndarray, axes: np.ndarray, slices: int, pure_phase: bool
) -> np.ndarray:
    """The (H, W) probe where it enters the slab, from the one that suits a thin model best."""
    operator, slab = trials.whole, trials.whole.slab
    assert slab
    thickness_m, step_m = slab.thickness_m, slab.depth_resolution_m / 2
    count = min(max(slices_for(slab, TRIAL_SLICES_PER_RESOLUTION), 2), slices)
    depths_m = np.arange(count) * thickness_m / count

    scored_m = np.linspace(-1, 1, 2 * min(count, MOST_SCORES) + 1) * thickness_m
    scores = trials.agreement.map(
        lambda z_m: trials.agreement(downstream(operator, probe, z_m), axes), list(scored_m)
    )
    entrances_m = np.linspace(-depths_m[-1], 0, 8 * count)
    rough_m = entrances_m[
        np.interp(np.add.outer(entrances_m, depths_m), scored_m, scores).sum(axis=1).argmax()
    ]

    @cache
    def misfit(steps: int) -> float:
        return trials.thick_misfit(
            downstream(operator, probe, rough_m + steps * step_m), axes, count, pure_phase
        )

    best = 0
    while abs(best) < MOST_STEPS and (better := min((best, best - 1, best + 1), key=misfit)) != best:
        best = better
    # The misfit has the shape of a V.
    before, lowest, after = map(misfit, (best - 1, best, best + 1))
    steps = best + np.clip((before - after) / (2 * (max(before, after) - lowest) or 1), -1, 1)
    # A slice stands for what lies half a spacing to either side, and those of the trials are further apart.
    distance_m = rough_m + steps * step_m - thickness_m * (1 / count - 1 / slices) / 2
    log.info("the beam enters the sample %s upstream of there", format_length(-distance_m))
    return downstream(operator, probe, distance_m)
