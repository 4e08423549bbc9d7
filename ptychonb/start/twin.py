"""Which of two far-field twins is the sample.

With the scan turned by half a turn, the same frames show the conjugate object. Only physics can then choose.
"""

import numpy as np

from .agreement import Agreement
from .axes import Axes
from .trials import Trials

LONGEST_X_RAY_M = 20e-9
"""Up to this wavelength matter refracts less than vacuum, and so makes the phase negative."""
SMALL_TURN_DEG = 45
"""An unmirrored scan is far likelier to be turned by less than by half a turn more."""
PASSES, LAG_PX = 12, 3
"""Of the trial, and the distance over which its object's changes are compared."""
WELL_LIT = 0.3
"""Of that object's peak illumination."""
CLEAR = 0.4
"""A correlation of phase and amplitude that a rough probe seldom gives to an object without one."""
SMALLER = "this is the smaller turn"


def electrons_twin(agreement: Agreement, probe: np.ndarray, axes: Axes) -> tuple[Axes, str]:
    """These axes or those half a turn on, and why. Any angle is as likely, but matter advances electrons."""
    if axes == Axes(False, 0):
        return axes, SMALLER
    has_peaks = agreement.phase_skew(probe, axes.matrix) >= 0
    return axes if has_peaks else _half_turned(axes), "this way the phase has more peaks than pits"


def photons_twin(trials: Trials, probe: np.ndarray, axes: Axes) -> tuple[Axes, str]:
    """The same for photons. Only an X-ray scan that is mirrored or turned far is in doubt."""
    is_open = axes.mirrored or abs(axes.angle_deg) > SMALL_TURN_DEG
    if not is_open or trials.whole.scan.geometry.wavelength_m > LONGEST_X_RAY_M or trials.is_faint:
        return axes, SMALLER
    (trial := trials.searching(probe, axes.matrix)).run(PASSES)
    correlation = trials.whole.comm.broadcast(_phase_with_amplitude(trial.object, trial.light))
    if not abs(correlation) > CLEAR:
        return axes, SMALLER
    return axes if correlation > 0 else _half_turned(
        axes
    ), "this way the phase falls where X-rays are absorbed"


def _half_turned(axes: Axes) -> Axes:
    return axes.turned(-180 if axes.angle_deg >= 0 else 180)


def _phase_with_amplitude(obj: np.ndarray, light: np.ndarray) -> float:
    """The correlation of their changes across the well lit part of a (rows, cols) object."""
    is_lit, changes = light > WELL_LIT * light.max(), []
    for image, lit in ((obj, is_lit), (obj.T, is_lit.T)):
        both = lit[LAG_PX:] & lit[:-LAG_PX]
        change = np.log(image[LAG_PX:][both] / image[:-LAG_PX][both])
        changes.append(change - change.sum() / max(len(change), 1))
    absorbed, turned = np.concatenate(changes).real, np.concatenate(changes).imag
    return float((absorbed * turned).sum() / (np.sqrt((absorbed**2).sum() * (turned**2).sum()) or 1))
