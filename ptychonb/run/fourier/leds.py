"""Refining the LEDs' directions during a reconstruction: first as one rigid array, and then one by one.

A spectrum is rough from pixel to pixel, so its slope says nothing of where a window belongs. Each frame's
misfit is measured instead, with its window a pixel to either side.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np

from ...model.estimate import Estimate
from ...model.operator import Operator
from ...start.fourier import match_bright_frames
from ...start.fourier.edges import Placement
from .trial import Microscope, TrialField, log_misfits

FIRST_MOVE, FIRST_SINGLE_MOVE, LAST_MOVE, PASSES = 4, 16, 34, 36
"""The passes after which the array moves, and then single LEDs. Before the first, the object is too rough."""
PASSES_PER_MOVE = 2
"""The passes between two moves, in which the object follows."""
OVERSHOOT = 1.3
"""The factor on Newton's step. The object has grown round each window, which hides a part of the way."""
MOST_MOVE_PX = 1.0
"""An LED's longest move, in pixels of the spectrum. The misfits say nothing further out."""
EDGE = 0.12
"""So near to the pupil's edge, in apertures, a frame's misfit does not tell where its LED is."""
DAMPING = 0.2
"""The share of the median curvature that is added to each, to hold an LED whose frame is mostly noise."""


def refine_leds(patch: TrialField, start: Microscope) -> tuple[Microscope, Microscope]:
    """The refined microscope twice: with a rigid array, and with each LED in a place of its own.

    The pupil stays, or it would grow round the wrong directions too.
    The offset of the LEDs near the axis stays: here another one would only tilt the object's phase.
    """
    run = replace(patch, options=replace(patch.options, fix_probe=True)).run(start, PASSES)
    stated, sine_per_px, sines = patch.scan.positions_m, patch.scan.pixel_size_m, start.sines
    placement, radii = start.placement, np.hypot(*sines.T)
    central = radii <= max(start.geometry.numerical_aperture or 0, radii.min())
    # These would move to wherever the edge makes them as bright as they are.
    is_on_edge = np.abs(radii / start.geometry.numerical_aperture - 1) < EDGE
    with closing(run):
        estimate = run.state.estimate
        zero_px = estimate.positions_px - sines / sine_per_px
        for count, _ in enumerate(run.passes, 1):
            if count == 1:  # the start leaves the edge's shade to the pupil, which here cannot take it up
                match_bright_frames(run.operator, estimate, is_on_edge)
            if not FIRST_MOVE <= count <= LAST_MOVE or count % PASSES_PER_MOVE:
                continue
            moves_px, weights = _moves_px(run.operator, estimate)
            moves_px[is_on_edge], weights[is_on_edge] = 0, 0
            wanted = sines + moves_px * sine_per_px
            wanted -= (wanted - start.sines)[central].mean(axis=0)
            placement = _nearest(placement, stated, wanted, weights)
            drift = (placement.applied_to(stated) - start.sines)[central].mean(axis=0)
            placement = placement.with_numbers(placement.numbers - np.r_[0, 0, drift])
            sines = wanted if count > FIRST_SINGLE_MOVE else placement.applied_to(stated)
            estimate.positions_px[...] = _within(estimate, zero_px + sines / sine_per_px)
        rigid = replace(start, sines=placement.applied_to(stated), placement=placement)
        return rigid, replace(rigid, sines=sines)


def _moves_px(operator: Operator, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2) Newton's step on each frame's log misfit, and (N,) its curvature."""

    def misfits_at(step: np.ndarray) -> np.ndarray:
        moved_px = _within(estimate, estimate.positions_px + step)
        return log_misfits(operator, replace(estimate, positions_px=moved_px))

    here = log_misfits(operator, estimate)
    after = np.transpose([misfits_at(step) for step in np.eye(2)])
    before = np.transpose([misfits_at(-step) for step in np.eye(2)])
    curvatures = np.maximum((after + before).mean(axis=1) - 2 * here, 0)
    damped = curvatures + DAMPING * np.median(curvatures) + 1e-9
    moves_px = OVERSHOOT * (before - after) / (2 * damped[:, None])
    return np.clip(moves_px, -MOST_MOVE_PX, MOST_MOVE_PX), curvatures


def _within(estimate: Estimate, positions_px: np.ndarray) -> np.ndarray:
    """The (N, 2) positions, clipped so that their windows lie inside the spectrum."""
    return np.clip(positions_px, 0, np.subtract(estimate.object.shape, estimate.probe.shape[1:]))


def _nearest(placement: Placement, stated: np.ndarray, sines: np.ndarray, weights: np.ndarray) -> Placement:
    """One Gauss-Newton step towards the placement that gives these directions. No few frames rule it."""
    step, now = 1e-5, placement.applied_to(stated)
    slopes = [
        (placement.with_numbers(placement.numbers + d).applied_to(stated) - now) / step
        for d in step * np.eye(4)
    ]
    roots = np.sqrt(np.minimum(weights, np.percentile(weights, 75)))[:, None]
    change = np.linalg.lstsq((slopes * roots).reshape(4, -1).T, ((sines - now) * roots).ravel())[0]
    return placement.with_numbers(placement.numbers + change)
