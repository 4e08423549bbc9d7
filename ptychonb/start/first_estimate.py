"""The first estimate: a flat object, a probe, the scan's axes, and a bias if the frames have one."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..model.estimate import MARGIN_PX, Estimate
from ..model.operator import Operator
from ..model.refraction import is_deflected
from ..solvers.engines import ENGINES
from .bias import find_bias
from .flat import AS_GIVEN, Bias, beam_pattern, flat_estimate, with_axes
from .fourier import flat_spectrum
from .given import is_vacuum_frame
from .orientation import check_for_reversal, find_axes, fit_other_axes_better, has_electrons
from .probe_guess import Beam, FocalSeries, aimed, beam_centre_px, orthogonal_modes, probe_guesses, with_modes
from .probe_search import find_probe
from .rim import spills_over, within_rim
from .thick import at_entrance
from .trials import Trials

log = logging.getLogger(__name__)

BEAM_OR_PROBE = (
    "defocus, aberrations, aperture and semi_angle describe a probe: give those or a probe, not both, "
    "unless it is a frame through vacuum"
)
DEFOCUS_STRIDE = 4
"""One in so many defoci is enough to show whether other axes are better."""
MISSED_PX = 0.02
"""A given probe is aimed at the beam if it misses by so many detector pixels.

The object would make up for such a miss in stairs, which a raster prints into the image.
"""
UNDEFLECTED = 0.25
"""Under a thick object, this share of the frames stands for the beam: enough to average the object out."""


@dataclass(frozen=True)
class Knowledge:
    """What the start is told. None is unknown."""

    beam: Beam = Beam()
    probe: np.ndarray | None = None
    """(modes, H, W): a wave, or a frame through vacuum."""
    find_geometry: bool | None = None
    """None checks the axes of an electron scan with a known semi-angle: they are seldom square."""
    may_have_bias: bool = True
    trial_engine: str = "rpie"
    slices: int = 1
    """How many slices fill the operator's slab."""
    pure_phase: bool = False
    is_pinned: bool = False
    """Whether a pinhole's beam is to be just as stated."""
    axes: np.ndarray | None = None
    drift_px: np.ndarray | None = None
    """(N, 2) each frame's shift on the detector, if a far-field beam turns along the scan."""
    is_resampled: bool = False
    """Whether the probe comes from other frames, and so may miss the beam's place in these."""
    is_overfilled: bool = False
    """Whether a near-field beam is wider than the detector."""
    may_aim: bool = False
    """Whether the probe is only a start, and so may be tilted onto a beam that has moved since."""


def first_estimate(operator: Operator, known: Knowledge) -> tuple[Estimate, np.ndarray]:
    """The estimate, and the 2 x 2 matrix that was applied to the scan's positions."""
    scan, mean_frame = operator.scan, operator.data.statistics.mean_frame
    is_far, probe = scan.geometry.propagation == "far", known.probe
    trials, vacuum = Trials(operator, ENGINES[known.trial_engine], drift_px=known.drift_px), None
    known = known if operator.slab else replace(known, slices=1)
    if probe is not None and is_vacuum_frame(scan, probe, mean_frame):
        log.info("taking the probe for a frame through vacuum")
        vacuum = np.maximum(probe[0].real, 0)
        probe, known = None, replace(known, probe=None)
    elif probe is not None and known.beam != Beam():
        raise InputError(BEAM_OR_PROBE)
    if known.find_geometry and is_far:
        log.info("the beam is centred on row %.1f, column %.1f", *beam_centre_px(mean_frame))
    if (known.find_geometry or known.is_resampled) and is_far and probe is not None:
        probe = aimed(scan, probe, mean_frame)
    if known.may_aim and is_far and probe is not None:
        for _ in range(2):  # a fraction of a pixel is measured well only when it is small
            probe = aimed(scan, probe, mean_frame, MISSED_PX)

    def guess(bias: Bias, alone: np.ndarray | None = None) -> Sequence[np.ndarray]:
        if probe is not None:
            return [orthogonal_modes(probe)[0]]
        if vacuum is not None:
            return probe_guesses(operator, replace(known.beam, semi_angle_rad=None), vacuum)
        return probe_guesses(operator, known.beam, _usual_pattern(operator, bias) if alone is None else alone)

    if operator.pupil is not None:
        return flat_spectrum(operator, guess(0)[0][None] if probe is None else probe), AS_GIVEN
    if known.may_have_bias:
        bias = find_bias(trials, guess, may_be_hazy=known.slices == 1, is_overfilled=known.is_overfilled)
        trials = trials.with_bias(bias)

    alone = _beam_alone(trials) if is_far and probe is None else None
    trials.scatters_beyond_rim = alone is not None
    guesses = guess(trials.bias, alone)
    axes = _axes(trials, guesses, known) if known.axes is None else known.axes
    if np.ndim(trials.bias):
        share = np.sum(trials.bias) / mean_frame.sum()
        log.info(
            "a haze around the beam holds about %.2g%% of the light: fitting it as a background", 100 * share
        )
    elif trials.bias:
        log.info("the frames have a bias of about %.3g: fitting it as a background", trials.bias)
    if probe is None:
        if is_far and known.beam.aperture_m and known.beam.defocus_m is None and not known.is_pinned:
            # The pinhole's distance is open, and so is what lights it.
            guesses = probe_guesses(operator, Beam(), _usual_pattern(operator, trials.bias))
        found = _searched(guesses, trials, axes, known) if isinstance(guesses, FocalSeries) else guesses[0]
        probe = found[None]
    # Trials on threads differ a little.
    modes, axes, bias = operator.comm.broadcast((with_modes(probe, operator.modes), axes, trials.bias))
    return flat_estimate(operator, with_axes(scan, axes), modes, MARGIN_PX, bias, known.slices), axes


def _axes(trials: Trials, guesses: Sequence[np.ndarray], known: Knowledge) -> np.ndarray:
    """The 2 x 2 matrix for the positions: as given, searched for, or reversed to suit a given probe."""
    scan = trials.whole.scan
    unasked = known.find_geometry is None and known.beam.semi_angle_rad is not None and has_electrons(scan)
    if unasked and isinstance(guesses, FocalSeries) and _are_axes_right(guesses, trials):
        return AS_GIVEN
    if known.find_geometry or unasked:
        return find_axes(trials, guesses, has_twin=isinstance(guesses, FocalSeries), trust_given=unasked)
    if known.probe is not None and scan.geometry.propagation == "far":
        return check_for_reversal(trials, guesses[0])
    return AS_GIVEN


def _are_axes_right(series: FocalSeries, trials: Trials) -> bool:
    """Whether no other axes beat the given ones at their best defocus, its neighbours, and a few others."""
    best = trials.agreement.best_of(series)
    probes = [series[k] for k in range(len(series)) if abs(k - best) == 1 or not (k - best) % DEFOCUS_STRIDE]
    return trials.whole.comm.broadcast(not fit_other_axes_better(trials, probes, has_twin=True))


def _searched(series: FocalSeries, trials: Trials, axes: np.ndarray, known: Knowledge) -> np.ndarray:
    """The (H, W) probe that the search finds, at the entrance of a thick object."""
    if known.beam.semi_angle_rad is not None:  # orders as bright as the beam hide the rim that this states
        trials.scatters_beyond_rim |= spills_over(beam_pattern(trials.whole, trials.bias), series.pattern)
    # A thin trial would put a thick crystal's scattering into the probe, and its lens needs no such trial.
    is_crystal = known.slices > 1 and has_electrons(trials.whole.scan)
    probe = find_probe(series, trials, axes, not is_crystal, known.beam.aperture_m)
    return probe if known.slices == 1 else at_entrance(trials, probe, axes, known.slices, known.pure_phase)


def randomise(estimate: Estimate, rng: np.random.Generator) -> None:
    """Give the object random phases, with the flat object's power."""
    shape = estimate.object.shape
    modulus = np.linalg.norm(estimate.object) / np.sqrt(estimate.object.size)
    estimate.object[...] = modulus * np.exp(2j * np.pi * rng.random(shape, np.float32))


def _beam_alone(trials: Trials) -> np.ndarray | None:
    """The mean frame without the light beyond the beam's rim, or None if that light is to stay.

    Faint frames keep it: it may be the beam's own after all, and they could not give it back.
    """
    pattern = within_rim(beam_pattern(trials.whole, trials.bias))
    return None if pattern is None or trials.is_faint else pattern


def _usual_pattern(operator: Operator, bias: Bias) -> np.ndarray:
    """The mean frame. But a thick object smears that, and then it is the mean of the least deflected."""
    statistics = operator.data.statistics
    deflections = np.hypot(*statistics.deflections_px().T) + np.where(statistics.frame_totals > 0, 0, np.inf)
    if operator.scan.geometry.propagation == "far" and is_deflected(statistics):
        operator = operator.subset(
            np.argsort(deflections)[: max(int(UNDEFLECTED * (statistics.frame_totals > 0).sum()), 1)]
        )
    return beam_pattern(operator, bias)
