"""Calibrating a microscope from its own frames: the bright-field ones propose, and trials on all decide."""

from contextlib import closing
from dataclasses import replace
from itertools import product

import numpy as np

from ...geometry import Geometry, sines_at
from ...scan import Scan
from ...scan.corrections import Window
from ...scan.measurements import Measurements
from ...scan.screening import screen
from ...scan.stray_light import stray_light, without_stray_light
from ...start.fourier.aberrations import WeakObjectMisfit, best_aperture, best_placement, find_aberrations
from ...start.fourier.bright_field import FEWEST_FRAMES, BrightField
from ...start.fourier.edges import Edges, Placement
from ...start.fourier.zernike import TERMS, defocused, pupil_of, terms_of
from ..findings import Findings
from ..options import Options
from . import asks_for, report
from .leds import refine_leds
from .trial import Microscope, TrialField

UNEVEN_PX = 0.3
"""LEDs keep places of their own if they scatter by this, which is twice what an exact array shows."""
TRIAL_SCATTER = 1.05
"""The factor by which trials differ by chance. Refined LEDs that fit worse have followed the noise."""
UNSHADED = 0.95
"""Beyond this radius of its LED, in apertures, the pupil's edge dims a frame more than the LED does."""
CLEAR_DEFOCUS_RAD = 0.5
"""The sign of a smaller defocus term is no evidence of which way round the array is."""
BLIND_DEFOCUS_RAD = np.arange(-6, 6.1, 1.0)
"""The defocus terms to try if the bright-field frames are too few to show it. Refining covers half a step."""


def find_microscope(scan: Scan, options: Options) -> Findings:
    """The LEDs' directions, the aperture, the pupil and the stray light, as far as the options ask."""
    scan.layout()  # refuses absurd directions before any frame is read
    stray = stray_light(scan) if options.auto and options.background is not False else np.zeros(len(scan))
    scan = without_stray_light(scan, stray)
    frames = bright_field(scan, options)
    patch = TrialField.of(scan, frames.window, options)
    patch_m, height_m = middle_m(frames.window, scan), scan.geometry.led_height_m

    tried = ((patch.misfit(each), each) for each in _proposals(frames, scan, options))
    misfit, best = min(tried, key=lambda pair: pair[0] * _weak_object_misfit(frames, pair[1]))
    if asks_for(options, "refine_positions"):
        rigid, single = refine_leds(patch, best)
        is_uneven = ((single.sines - rigid.sines) / patch.scan.pixel_size_m).std() > UNEVEN_PX
        for refined in [rigid, single] if is_uneven else [rigid]:
            if (new := patch.misfit(refined)) < TRIAL_SCATTER * misfit:
                misfit, best = min(new, misfit), refined
    radii = np.hypot(*best.sines[frames.indices].T) / best.geometry.numerical_aperture
    brightness = frames.means[radii < UNSHADED]

    true_height_m = height_m and height_m / best.placement.scale
    shift = np.r_[0, 0, patch_m / (true_height_m or np.inf)]  # from the patch to the middle of the field
    best = Microscope(
        sines_at(best.sines, -patch_m, true_height_m),
        best.placement.with_numbers(best.placement.numbers + shift),
        replace(best.geometry, led_height_m=true_height_m),
        best.terms,
    )
    return Findings(
        options={"refine_positions": False}
        | ({"frame_scale": True} if asks_for(options, "frame_scale") else {}),
        positions_m=best.sines,
        geometry=best.geometry,
        probe=pupil_of(best.terms, best.geometry, scan.frame_shape)[None] if options.probe is None else None,
        stray_light=stray if stray.any() else None,
        sentences=list(report.sentences(scan, best, brightness, stray)),
        flags=report.flags(options, stray),
    )


def middle_m(window: Window, scan: Scan) -> np.ndarray:
    """(2,) the offset of a window's middle from that of the frames."""
    middle_px = [
        (span.start + span.stop - side) / 2 for span, side in zip(window, scan.frame_shape, strict=True)
    ]
    return np.multiply(middle_px, scan.geometry.detector_pixel_m)


def bright_field(scan: Scan, options: Options) -> BrightField:
    with closing(Measurements(scan, options.memory_bytes)) as data:
        if options.screens:
            screen(data)
        return BrightField.of(data)


def _weak_object_misfit(frames: BrightField, microscope: Microscope) -> float:
    """The bright-field frames' misfit to a weak object. It shows a small offset, which trials hardly see."""
    if len(frames.indices) < FEWEST_FRAMES:
        return 1
    aperture = microscope.geometry.numerical_aperture or 0
    return WeakObjectMisfit(frames, microscope.sines, aperture)(microscope.terms)[0]


def _proposals(frames: BrightField, scan: Scan, options: Options) -> list[Microscope]:
    """The microscope as stated, and as the frames suggest."""
    stated, geometry = scan.positions_m, scan.geometry
    any_axes = asks_for(options, "find_geometry")
    given = None if options.beam.defocus_m is None else defocused(options.beam.defocus_m, geometry)
    if (probe := options.starting_probe(scan)) is not None:
        given = terms_of(probe[0], geometry)[0]

    if len(frames.indices) < FEWEST_FRAMES:
        axes = (
            [Placement(*each) for each in product((False, True), (0, np.pi / 2))]
            if any_axes
            else [Placement()]
        )
        series = np.outer(BLIND_DEFOCUS_RAD, np.eye(len(TERMS))[0]) if given is None else [given]
        return [
            Microscope(each.applied_to(stated), each, geometry, terms)
            for each, terms in product(axes, series)
        ]

    placement, aperture = Edges(frames, stated).find(geometry.numerical_aperture or 0, any_axes)
    if options.refine_positions is False:  # then only the axes may change
        placement = placement.axes
    edge = replace(geometry, numerical_aperture=aperture)
    terms = find_aberrations(frames, placement.applied_to(stated), edge)
    found = replace(
        geometry, numerical_aperture=best_aperture(frames, placement.applied_to(stated), aperture, terms)
    )
    if given is not None:
        if any_axes and terms[0] * given[0] < 0 and min(abs(terms[0]), abs(given[0])) > CLEAR_DEFOCUS_RAD:
            placement = placement.twin
        terms = given

    def placed(where: Placement, optics: Geometry, start: np.ndarray | None) -> Microscope:
        sines = where.applied_to(stated)
        return Microscope(sines, where, optics, find_aberrations(frames, sines, optics, start))

    proposals = [as_stated := placed(Placement(), geometry, given), placed(placement, found, terms)]
    if options.refine_positions is not False:
        nearby = best_placement(frames, stated, geometry.numerical_aperture or 0, as_stated.terms)
        proposals += [] if nearby == Placement() else [placed(nearby, geometry, given)]
    return proposals
