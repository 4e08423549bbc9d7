"""The diagonals of the normal operators of object and probe, and their inverses."""

from functools import partial

import numpy as np

from ..kernels.arrays import add_intensity, blank, invert, reals
from ..kernels.windows import sum_windows
from ..scan.statistics import typical_intensity
from .checks import check_windows_fit
from .estimate import Estimate
from .illumination import WINDOW_SPEED, illumination_map
from .operator import Operator

LEAST_LIGHT = 0.02
"""The share of the peak that is added before dividing, or the noise at the rim of the scan would blow up."""


def illumination(operator: Operator, estimate: Estimate, frames: np.ndarray | None = None) -> np.ndarray:
    """D = sum |probe|^2 over the frames of all ranks: the diagonal of S^H S, to the nearest pixel."""
    own = operator.data.own if frames is None else np.intersect1d(frames, operator.data.own)
    light = illumination_map(
        estimate.probe_intensity, estimate.positions_px, estimate.field_shape, own, operator.threads
    )
    operator.comm.allreduce(light)
    return light


def overlap_of(light: np.ndarray, beam: np.ndarray) -> float:
    """How many frames light a typical point: D where the light falls, over a single frame's."""
    return typical_intensity(light) / typical_intensity(beam)


def object_preconditioner(operator: Operator, estimate: Estimate, plain: bool = False) -> np.ndarray:
    """1 / (D + LEAST_LIGHT max D). The plain one is 1 / max D everywhere."""
    return _inverse(illumination(operator, estimate), plain)


def probe_preconditioner(operator: Operator, estimate: Estimate, plain: bool = False) -> np.ndarray:
    """(H, W) as `object_preconditioner`, with the sum of |object|^2 over the windows for D."""
    window_shape, real = estimate.probe.shape[1:], estimate.object.real.dtype
    check_windows_fit(estimate.positions_px, window_shape, estimate.field_shape)
    intensity, light = blank(estimate.field_shape, real), blank(window_shape, real)
    add_intensity(estimate.slices[:1], intensity)
    operator.threads.suited_to(len(operator.data.own) * light.size / WINDOW_SPEED).in_bands(
        light, partial(sum_windows, intensity, estimate.positions_px, operator.data.own)
    )
    operator.comm.allreduce(light)
    return _inverse(light, plain)


def _inverse(light: np.ndarray, plain: bool) -> np.ndarray:
    if plain:
        return np.full_like(light, 1 / light.max())
    invert(reals(light), LEAST_LIGHT)
    return light
