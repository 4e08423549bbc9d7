"""How much near-field frames show of two phases, as a share of the most that they show of anything.

On its way to the detector, a phase of frequency f moves the light sideways by reach x f, where the reach is
wavelength x distance in square pixels. So the shares are

    of the object's phase:            (pi reach f^2)^2 + roughness (reach f)^2
    of the probe's, at the detector:  roughness (reach f)^2, until that nears the frames' contrast

The first focuses the beam, and moves its speckles. The second leaves an empty frame as it is, and moves only
the object's features, so its roughness is theirs alone. Likewise, only the beam's roughness tells the object
from the others that have the same hologram.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.fft import fftfreq, rfftfreq

from ..scan.statistics import typical_intensity
from .operator import Operator
from .residuals import Noise
from .roughness import roughness_of, sampled_amplitudes

CONTRASTS = 10
"""The probe's share levels off at this many times the frames' contrast.

The frames show only the part of the object's contrast that the distance has turned into amplitude.
"""
LEAST_ROUGHNESS = 1e-7
"""The roughness that rounding leaves in single precision."""


@dataclass(frozen=True)
class Fringes:
    """A near-field scan's reach and roughness. Each array has a value along rows and one along columns."""

    reach_px2: np.ndarray
    roughness: np.ndarray
    object_roughness: np.ndarray
    """The part of the roughness that lies in the frames' departures from their mean."""
    beam_roughness: np.ndarray
    """The part that the frames have in common. It can be negative by chance."""
    contrast: float
    """The misfit between the frames and their mean."""

    @classmethod
    def of(cls, operator: Operator) -> Self:
        """Measure the fringes of a few of the operator's frames."""
        amplitudes = sampled_amplitudes(operator)
        mean = np.nansum(amplitudes, axis=0) / np.maximum(np.isfinite(amplitudes).sum(axis=0), 1)
        contrast = float(np.nansum((departures := amplitudes - mean) ** 2) / np.nansum(amplitudes**2))
        roughness, of_object = roughness_of(amplitudes), contrast * roughness_of(departures)
        of_beam = roughness - of_object * len(amplitudes) / max(len(amplitudes) - 1, 1)
        return cls(operator.scan.reach_px2, roughness, of_object, of_beam, contrast)

    def object_share(self, grid: tuple[int, ...], pitch: int) -> np.ndarray:
        """The object phase's share, as a half spectrum on a grid of blocks of `pitch` pixels a side."""
        focused = (np.pi * _paraboloid(self.reach_px2, grid, pitch)) ** 2
        return focused + _paraboloid(self.roughness * self.reach_px2**2, grid, pitch)

    def probe_share(self, frame_shape: tuple[int, ...]) -> np.ndarray:
        """The share that shows of the probe's phase at the detector, as a half spectrum."""
        moved = _paraboloid(self.object_roughness * self.reach_px2**2, frame_shape)
        return moved / (1 + moved / (CONTRASTS * self.contrast or 1))

    @property
    def beam_share(self) -> float:
        """The object phase's share, over f^2, that the beam's structure shows and no amplitude mimics."""
        return float(np.sqrt(np.maximum(self.beam_roughness, LEAST_ROUGHNESS).prod()) * self.reach_px2.prod())

    def phase_noise(self, light: np.ndarray, noise: Noise) -> float:
        """The variance that noise leaves in the phase of an object so lit, whose amplitude is unknown too.

        That is the mean of noise / (light beam_share f^2), and 1 / f^2 has a mean of pi ln(area).
        """
        typical = typical_intensity(light)
        area_px2 = light.sum(dtype=float) / typical
        return float(noise.gain / 4 * np.pi * np.log(area_px2) / (typical * self.beam_share))


def _paraboloid(weights: np.ndarray, grid: tuple[int, ...], pitch: int = 1) -> np.ndarray:
    """The half spectrum weights[0] f_row^2 + weights[1] f_column^2, with f in cycles a pixel."""
    return np.add.outer(weights[0] * fftfreq(grid[0], pitch) ** 2, weights[1] * rfftfreq(grid[1], pitch) ** 2)
