"""The first estimate in Fourier ptychography."""

import numpy as np

from ..model.estimate import Estimate
from ..model.operator import Operator
from .probe_guess import with_modes


def flat_spectrum(operator: Operator, pupil: np.ndarray) -> Estimate:
    """The spectrum of a flat object is one pixel, and a pupil of 1 then gives an image of 1."""
    positions_px, shape = operator.scan.layout()
    spectrum, pupil = np.zeros(shape, operator.dtype), with_modes(pupil, operator.modes)
    spectrum[shape[0] // 2, shape[1] // 2] = np.sqrt(pupil[0].size)
    pupil = pupil * np.sqrt(operator.data.statistics.frame_means.max()) / np.abs(pupil).max()
    return Estimate(spectrum, np.ascontiguousarray(pupil, operator.dtype), positions_px.round())
