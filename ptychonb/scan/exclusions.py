"""What a run sets aside, beyond the scan's own mask."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Exclusions:
    """The pixels, frames and readings that do not count.

    By default, those are only readings that are NaN, negative or their type's largest value.
    """

    pixels: np.ndarray | None = None
    """(H, W), True for a pixel that is faulty throughout."""
    frames: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """(K,) the ascending indices of the frames that are left out."""
    ceilings: np.ndarray | None = None
    """(H, W) float32. Readings from here up are clipped, or cosmic rays."""
    lowest: float = 0.0
    """Negative readings down to this are read noise. The loss of amplitudes takes them for zero."""
    reasons: tuple[str, ...] = ()
    """A sentence for each kind of fault."""
