"""The phase of an object, without its jumps of a whole turn."""

import numpy as np

from .images import is_lit

_FAIRLY_LIT = 0.1
"""The share of the typical illumination from which a jump is the sample's, and not the rim's noise."""
_MOST_JUMPS_LEFT = 0.5
"""An unwrapped phase is used only if at most this share of the jumps is left.

Noise and vortices leave more. Unwrapping those would only paint patches a turn apart.
"""


def unwrapped_phase(obj: np.ndarray, light: np.ndarray) -> np.ndarray:
    """The phase in radians, within whole turns of `np.angle(obj)`. It stays wrapped if unwrapping fails."""
    phase, trusted = np.angle(obj), is_lit(light, _FAIRLY_LIT)
    if min(phase.shape) < 2 or not (jumps := _jumps(phase, trusted)):
        return phase
    from skimage.restoration import unwrap_phase  # most objects never wrap, so most runs never import it

    ignored = ~(is_lit(light) & np.isfinite(phase))
    smooth = unwrap_phase(np.ma.masked_array(np.nan_to_num(phase), ignored), rng=0).filled(0)
    smooth -= 2 * np.pi * np.round(np.median(smooth[trusted]) / (2 * np.pi))
    smooth = np.where(ignored, phase, smooth).astype(phase.dtype)
    return smooth if _jumps(smooth, trusted) <= _MOST_JUMPS_LEFT * jumps else phase


def _jumps(phase: np.ndarray, region: np.ndarray) -> int:
    """How many neighbours in the region differ by over half a turn."""
    return sum(
        int((where[1:] & where[:-1] & (np.abs(values[1:] - values[:-1]) > np.pi)).sum())
        for values, where in ((phase, region), (phase.T, region.T))
    )
