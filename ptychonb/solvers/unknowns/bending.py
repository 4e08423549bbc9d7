"""Long steps on the smooth phase of an object under a beam that turns.

A slope of that phase deflects a frame just as a tilt of the beam does. So phase and tilts can change
together, and only the phase's curvature across the probe shows it: too little for a pass to mend.
The previous estimate takes each step too, so that it has no momentum.
"""

from dataclasses import replace

import numpy as np
from numpy.fft import fftfreq, irfft2, rfft2, rfftfreq

from ...kernels.variation import COMPONENT_CURVATURE, COMPONENT_SLOPE
from ...model.blocks import enlarged_rows, grid_for
from ...model.estimate import Estimate
from ...model.filters import polar
from ...model.moments import centre_and_radii_px, offsets_px, orthogonalised
from ...model.nodes import MOST_NODES, Places, least_squares
from ..contrast import seen_shares
from ..problem import Problem
from ..state import State
from .curvature import likeliest_curvature, unit_phases, unit_slopes

NODES_PER_RADIUS = 2
"""The nodes of the phase's grid in the probe's rms radius. A pass mends all that is finer."""
DAMPING = 0.01
"""A curvature anywhere costs this share of what it does under the frames, to keep the phase smooth beyond."""
RETREAT = 0.75
"""The share that is undone of a step that raises the loss.

The long tails of a beam in focus make a step cost several times as much.
"""


def bend_to_frames(problem: Problem, state: State) -> None:
    """A Gauss-Newton step on the curvature that each frame asks for. The tilts make up for its slopes."""
    estimate = state.estimate
    centre_px, radii_px = centre_and_radii_px(estimate.probe_intensity)
    pitch = int(max(radii_px.min() / NODES_PER_RADIUS, -(-max(estimate.field_shape) // MOST_NODES), 1))
    grid = grid_for(estimate.field_shape, pitch)
    frames = Places((estimate.positions_px + centre_px - (pitch - 1) / 2) / pitch, grid)
    k = 2 * np.pi / pitch * np.array(np.meshgrid(fftfreq(grid[0]), rfftfreq(grid[1]), indexing="ij"))
    fineness = ((k * radii_px[:, None, None]) ** 2).sum(axis=0)
    blur = np.exp(-fineness / 2)  # by the probe

    loss, slopes, costs = _curvature_sums(problem, estimate, centre_px)
    roots = np.sqrt(costs.mean(axis=0))
    response = -np.array([k[0] ** 2, k[0] * k[1], k[1] ** 2]) * roots[:, None, None]
    roughness = (response**2).sum(axis=0) * (DAMPING + fineness / 3)  # third derivatives cost too
    weights = frames.spread(costs.sum(axis=1) / (roots**2).sum())
    targets = np.array([frames.spread(each) for each in (-slopes / roots).T])
    phase = least_squares((response * blur)[:, None], roughness[None], weights, targets)[0]
    phase = problem.operator.comm.broadcast(phase)

    turns = frames.values_in(irfft2(1j * k * blur * rfft2(phase), grid)).T
    ramp = turns.mean(axis=0)  # the tilts have no mean, and so cannot make up for that
    phase = phase - np.einsum("a,arc->rc", pitch * ramp, np.indices(grid))
    phase = (phase - frames.values_in(phase).mean()).astype(estimate.probe.real.dtype)
    _bend(state, phase, pitch, turns - ramp)
    if problem.measure(estimate).loss > loss:
        _bend(state, -RETREAT * phase, pitch, -RETREAT * (turns - ramp))


def _bend(state: State, phase: np.ndarray, pitch: int, turns: np.ndarray) -> None:
    """Add a phase on the grid to the object, and take its (N, 2) slopes under the frames off the tilts."""
    for each in filter(None, (state.estimate, state.previous)):
        for rows, values in enlarged_rows(phase, pitch, each.field_shape):
            each.slices[0, rows] *= polar(1, values)
        each.probe_tilts_px -= turns * each.probe.shape[1:] / (2 * np.pi)


def _curvature_sums(
    problem: Problem, estimate: Estimate, centre_px: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The loss, and (N, 3) slopes and costs: a frame's first and second derivatives by its wave's curvature.

    The costs are scaled to about 1. A probe that is free takes the slopes' mean.
    """
    offsets = offsets_px(intensity := estimate.probe_intensity, centre_px)
    phases = orthogonalised(unit_phases(*offsets), np.array([np.ones_like(intensity), *offsets]), intensity)
    changes = (1j * phases * estimate.probe[0]).astype(estimate.probe.dtype)
    curved = replace(
        estimate,
        probe_components=np.concatenate([changes, estimate.probe_components]),
        probe_weights=np.pad(estimate.probe_weights, ((0, 0), (3, 0))),
    )
    fit = problem.measure(curved)
    slopes, costs = (fit.frame_sums[:, k : k + 6 : 2] for k in (COMPONENT_SLOPE, COMPONENT_CURVATURE))
    costs = costs * seen_shares(problem.operator, estimate, changes) + 1e-30
    if not problem.fix_probe:
        slopes = slopes - costs * slopes.sum(axis=0) / costs.sum(axis=0)
    unit = costs.mean(axis=0).max()
    return fit.loss, slopes / unit, costs / unit


def settle_curvature(problem: Problem, state: State) -> None:
    """Give the object the likeliest curvature, and the probe and the tilts its opposite. No frame changes."""
    estimate = state.estimate
    curvature = problem.operator.comm.broadcast(likeliest_curvature(state)[0])
    centre_px = centre_and_radii_px(intensity := estimate.probe_intensity)[0]
    middle_px = estimate.positions_px.mean(axis=0) + centre_px
    cols_px = np.arange(estimate.field_shape[1]) - middle_px[1]

    def factor(down_px: np.ndarray, across_px: np.ndarray) -> np.ndarray:
        return polar(1, np.einsum("j,j...", curvature, unit_phases(down_px, across_px)))

    opposite = factor(*offsets_px(intensity, centre_px)).conj()
    turns = np.einsum("naj,j->na", unit_slopes(estimate.positions_px), curvature)
    for each in filter(None, (estimate, state.previous)):
        for row, line in enumerate(each.slices[0]):
            line *= factor(np.full_like(cols_px, row - middle_px[0]), cols_px)
        each.probe *= opposite
        each.probe_components *= opposite
        each.probe_tilts_px -= turns * intensity.shape / (2 * np.pi)
