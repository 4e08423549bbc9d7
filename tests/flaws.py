"""Scans that one steady probe at the recorded positions does not explain."""

from dataclasses import replace

import kinds
import numpy as np
from reference import intensity
from scipy import ndimage

from ptychonb.simulation.patterns import fermat


def from_a_wide_source(rng, **settings):
    """A defocused beam from eight directions, about a detector pixel apart. Its modes are slow to find."""
    case = kinds.measured(rng, kinds.focused((48, 48), 0.18, (26, 26)), 3.5 * fermat(200), **settings)
    truth, turns = case.truth, np.einsum("ma,arc->mrc", rng.normal(0, 0.7, (8, 2)), np.indices((48, 48)) / 48)
    probe = truth.probe * np.exp(2j * np.pi * turns) / np.sqrt(8)
    frames = [intensity(case.scan.geometry, truth.object, probe, at) for at in truth.positions_px]
    return case.with_frames(rng.poisson(frames))


def flawed(rng, count=200, beam=None, coherent=True, flicker=0.0, detect=None, stage=None):
    """`beam(k)` is frame k's probe, `detect` changes the intensities, and `stage` the recorded positions."""
    case = kinds.measured(rng, kinds.focused((48, 48)), 4.5 * fermat(count))
    truth, frames = case.truth, []
    for k, position_px in enumerate(truth.positions_px):
        probe = (
            truth.probe
            if beam is None
            else beam(k)[None] * np.linalg.norm(truth.probe) / np.linalg.norm(beam(k))
        )
        if not coherent:
            probe = np.concatenate([0.9 * probe, 0.3 * np.roll(probe, 2, 1), 0.3 * np.roll(probe, -2, 2)])
        frames.append(intensity(case.scan.geometry, truth.object, probe, position_px))
    frames = np.array(frames) * (1 + flicker * rng.uniform(-1, 1, (count, 1, 1)))
    frames = rng.poisson(detect(frames) if detect else frames).astype(np.uint32)
    recorded_px = stage(truth.positions_px) if stage else truth.positions_px
    return replace(
        case, scan=replace(case.scan, frames=frames, positions_m=recorded_px * case.scan.pixel_size_m)
    )


def wandering(rng, count=200, focus=0.0):
    """The beam turns by about a detector pixel, and its width changes by the share `focus`."""
    turns_px, widths_px = (
        0.8 * kinds.smooth_noise(rng, (count, 2), (7, 0)),
        20 + 20 * focus * np.linspace(-1, 1, count),
    )
    ramps = 2j * np.pi * (np.indices((48, 48)) - 24) / 48
    return lambda k: (
        kinds.focused((48, 48), width_px=[widths_px[k]] * 2) * np.exp(np.tensordot(turns_px[k], ramps, 1))
    )


def wandering_beam(rng):
    return flawed(rng, beam=wandering(rng))


def tired_beamline(rng):
    """A flickering, partly coherent source, and a stage that shakes."""
    return flawed(rng, coherent=False, flicker=0.25, stage=lambda px: px + rng.normal(0, 0.8, px.shape))


def warming_optics(rng):
    """The beam wanders and drifts out of focus, over a background of air scatter."""
    halo = 150 * np.exp(-((np.indices((48, 48)) - 24) ** 2).sum(axis=0) / 300)
    return flawed(rng, beam=wandering(rng, focus=0.1), detect=lambda frames: frames + halo)


def home_made(rng):
    """A blurred detector with an uneven gain, and a stage with a stretch."""
    gain = rng.normal(1, 0.05, (48, 48))
    return flawed(
        rng,
        detect=lambda frames: gain * ndimage.gaussian_filter(frames, (0, 0.6, 0.6)),
        stage=lambda px: px * (1.03, 0.98),
    )


MIXED = [tired_beamline, warming_optics, home_made]
