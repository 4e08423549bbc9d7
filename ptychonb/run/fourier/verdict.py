"""The doubts about an image from Fourier ptychography, and their causes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.estimate import Estimate
from ...model.operator import Operator
from ...scan import Scan
from ...scan.corrections import Window
from ...scan.scan import led_radii
from ...start.fourier.bright_field import FEWEST_FRAMES, PATCH_SIDES_PX, patch_window
from ...start.fourier.edges import Placement
from ...start.fourier.zernike import TERMS, defocus_m, terms_of
from ..options import Options
from .evidence import BORDER, ZONES, median_unexplained, shares_by_zone, unexplained

UNEXPLAINED = (0.13, 0.5)
"""The unexplained shares at which an image becomes doubtful, and poor.

In simulation the first goes with 1.5 times the error of a calibrated microscope. Measured images that are
visibly soft leave 0.3 and more.
"""
INCURABLE = 0.25
"""The share at which a calibrated image becomes doubtful: sharp measured images leave up to 0.18."""
MOSTLY_NOISE = 0.5
"""The noise's share of the bright-field frames' variation at which an image becomes doubtful.

In simulation, its error is then 15 % or more.
"""
TRIAL_PASSES = 16
"""The passes of a trial for a cause. The LEDs' brightness takes that many to settle."""
CLEARLY = 0.6
"""Another power of the readings is named if it leaves less than this share of what they leave themselves.

It must also give a sharp image: under misplaced LEDs, one bad trial beats another by chance.
"""
ABERRATIONS = [*(f"{name.replace(' ', '_')}_rad" for name in TERMS), "defocus_m"]
"""The aberrations' keys in the evidence."""
BRIGHTNESS = "Most likely the LEDs differ in brightness: try --frame-scale, or --auto."
TOO_FEW = "Fewer than three LEDs lie within the aperture, so the data hardly fix the phase of large features."
FAINT = "Noise makes up {:.0%} of what the bright-field frames show: only more light helps."
POWERS = {
    2.0: "The frames seem to hold amplitudes, which were taken for intensities: give --amplitudes.",
    0.5: "The frames seem to hold intensities, which were squared as if amplitudes: leave out --amplitudes.",
}


def fourier_doubts(
    operator: Operator, estimate: Estimate, options: Options
) -> tuple[list[tuple[int, str]], dict[str, float]]:
    """Each doubt with its grade, and the evidence, with the Zernike terms. Every rank must call it."""
    comm, geometry = operator.comm, operator.scan.geometry
    zones = comm.broadcast(shares_by_zone(operator, estimate))
    shares, terms = median_unexplained(zones), terms_of(estimate.probe[0], geometry)[0]
    is_few = (led_radii(operator.scan) < 1).sum() < FEWEST_FRAMES
    evidence = dict(zip(ABERRATIONS, [*terms.tolist(), defocus_m(terms, geometry)], strict=True))
    doubts = [(1, TOO_FEW)] * int(is_few)
    if not shares:
        return [*doubts, (1, "The frames show next to nothing but noise.")], evidence
    noise = float(np.median([frame.noise for frame in zones["bright field"]] or 0))
    evidence["bright_field_noise"] = noise
    doubts += [(1, FAINT.format(min(noise, 1)))] * (noise > MOSTLY_NOISE)
    zone = max(shares, key=lambda zone: shares[zone])
    evidence["unexplained"] = shares[zone]
    if not (grade := sum(not shares[zone] < limit for limit in UNEXPLAINED)):
        return doubts, evidence
    share = f"{shares[zone]:.0%} of" if shares[zone] < 0.9 else "all of"
    missed = f"The model misses {share} what the frames of the {zone} show, so detail is blurred or false."
    cause = None
    if options.auto or not options.passes:
        window = patch_window(operator.data)
        with comm.collective():
            cause = _tried_cause(operator, window, terms, options) if comm.rank == 0 else None
    if (cause := comm.broadcast(cause)) is None and options.auto and shares[zone] < INCURABLE:
        return [*doubts, (0, f"The model explains all but {share} the frames' detail.")], evidence
    doubts += [(grade, missed), (grade, cause or _advice(options))]
    return doubts + [(grade, advice) for advice in _padding(operator.scan, evidence["defocus_m"])], evidence


def _padding(scan: Scan, defocus_m: float) -> Iterator[str]:
    """Advice to pad the frames, if the defocus calls for it.

    Out of focus, an oblique frame is shifted, and shows what the model puts at the opposite side.
    """
    shifts_px = abs(defocus_m) * np.abs(scan.positions_m).max(axis=0) / scan.geometry.detector_pixel_m
    is_padded = scan.mask is not None and scan.mask[0].all()
    if not is_padded and (shifts_px > np.divide(scan.frame_shape, BORDER)).any():
        rows, cols = np.ceil((scan.frame_shape + 2 * shifts_px) / 16).astype(int) * 16
        yield f"The defocus brings in light from beyond the field: try --pad {rows},{cols}."


def _tried_cause(operator: Operator, window: Window, terms: np.ndarray, options: Options) -> str | None:
    """A sentence on why the model misses so much, or None if no trial shows that.

    The trials fit each LED's brightness, on a small patch of the frames near the axis.
    """
    from .trial import Microscope, TrialField  # which makes runs, of which this is a part

    is_near = led_radii(operator.scan) < ZONES["near dark field"][1]
    if not (is_near := is_near & (operator.data.statistics.frame_totals > 0)).any():
        return None
    patch = TrialField.of(operator.scan.select(is_near), (_middle(window[0]), _middle(window[1])), options)
    microscope = Microscope(patch.scan.positions_m, Placement(), operator.scan.geometry, terms)
    if not (as_given := patch.trial(microscope, unexplained, TRIAL_PASSES)):
        return None
    worst = max(as_given.values())
    is_cured = worst < UNEXPLAINED[0] and not (options.frame_scale or options.passes)
    if worst > CLEARLY * UNEXPLAINED[0]:  # or else it is too good for a wrong power
        for power, cause in POWERS.items():
            other = replace(patch, power=power).trial(microscope, unexplained, TRIAL_PASSES)
            # Dark-field frames alone can mislead: a power also evens out their exposures.
            is_better = all(other.get(zone, np.inf) < share for zone, share in as_given.items())
            if is_better and max(other.values()) < min(CLEARLY * worst, INCURABLE):
                return cause
    return BRIGHTNESS if is_cured else None


def _advice(options: Options) -> str:
    if options.passes or options.is_as_published:
        return "It may not have converged, or the microscope is not as stated: try --auto, without --passes."
    if options.auto:
        return "Calibrating did not help: check the wavelength, the pixel and the order of the LEDs."
    return "The LEDs, the aperture or the focus may not be as stated: try --auto."


def _middle(span: slice) -> slice:
    """The middle half of a span, but no less than the smallest patch."""
    side = span.stop - span.start
    kept = min(side, max(side // 2, PATCH_SIDES_PX[0]))
    return slice(span.start + (side - kept) // 2, span.start + (side + kept) // 2)
