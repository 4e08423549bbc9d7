"""Kinds of scan with a known truth, for quick tests and for the benchmark of image quality.

Each is a function of a random generator, and gives a `Case`.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.fft import fftshift, ifft2, ifftshift
from scipy import ndimage

from ptychonb import Geometry, Scan
from ptychonb.metrics import error_against_truth
from ptychonb.simulation import Simulation, simulate
from ptychonb.simulation.patterns import fermat, raster


@dataclass
class Case:
    truth: Simulation
    scan: Scan
    limit: float = 0.02
    """Of `error`, for a right image."""
    options: dict = field(default_factory=dict)

    def error(self, result):
        """Over that of a blank image."""
        blank = replace(result, object=np.ones_like(result.object))
        found, none = (
            error_against_truth(each, self.truth.object, self.truth.positions_px) for each in (result, blank)
        )
        return found / none

    def without_rim(self, rim_px):
        """As a smaller near-field detector sees it."""
        truth = replace(self.truth, positions_px=self.truth.positions_px + rim_px)
        frames = self.scan.frames.read()[:, rim_px:-rim_px, rim_px:-rim_px].copy()
        return replace(self.with_frames(frames), truth=truth)

    def with_frames(self, frames):
        return replace(self, scan=replace(self.scan, frames=frames))


def smooth_noise(rng, shape, grain_px):
    field = ndimage.gaussian_filter(rng.normal(size=shape), grain_px, mode="wrap")
    return field / field.std()


def tissue(rng, shape):
    thickness = 0.25 * smooth_noise(rng, shape, 1.5) + 0.3 * np.tanh(3 * smooth_noise(rng, shape, 5))
    return np.exp((1j - 0.2) * thickness - 0.2)


def weak(rng, shape):
    return tissue(rng, shape) ** 0.15


def focused(shape, radius=0.18, width_px=(20, 20), centre_px=(0, 0), phase=None):
    """An even disc on the detector, `radius` cycles a pixel, defocused to these widths along rows
    and columns.
    """
    y, x = (
        (k - n // 2 - c) / (n * radius) for k, n, c in zip(np.indices(shape), shape, centre_px, strict=True)
    )
    disc = np.clip((1 - np.hypot(y, x)) * radius * min(shape) + 0.5, 0, 1)
    turn = -np.pi * radius * (width_px[0] * y**2 + width_px[1] * x**2) / 2 + (phase(y, x) if phase else 0)
    return fftshift(ifft2(ifftshift(disc * np.exp(1j * turn))))


def measured(rng, probe, path_px, make_object=tissue, limit=0.02, **settings):
    shape = np.ptp(path_px, axis=0).round().astype(int) + probe.shape[-2:]
    truth = simulate(
        object=make_object(rng, tuple(shape)),
        probe=probe,
        pattern=path_px,
        seed=rng.integers(2**31),
        **settings,
    )
    return Case(truth, replace(truth.scan, frames=truth.scan.frames.read()), limit)


def plain(rng, count=120, **settings):
    return measured(rng, focused((48, 48)), 4.5 * fermat(count), **settings)


def off_axis_beam(rng):
    """On an oblong detector, with astigmatism and coma."""
    probe = focused((48, 64), 0.15, (22, 9), rng.uniform(-8, 8, 2), lambda y, x: 2 * x * (x * x + y * y))
    return measured(rng, probe, 4 * fermat(250))


def vortex_beam(rng):
    charge = rng.choice([-3, -2, 2, 3])
    return measured(rng, focused((64, 64), phase=lambda y, x: charge * np.arctan2(y, x)), 5 * fermat(250))


def crystal(rng):
    """A lattice with a few vacancies, whose Bragg discs overlap the beam."""

    def lattice(rng, shape):
        y, x = np.indices(shape)
        angles, pitch_px = rng.uniform(0, 1) + np.arange(3) * 2 * np.pi / 3, rng.uniform(6, 8)
        waves = sum(np.cos(2 * np.pi * (y * np.sin(a) + x * np.cos(a)) / pitch_px) for a in angles)
        return np.exp(0.7j * np.exp(waves - 3) * (smooth_noise(rng, shape, 2) < 1.8))

    return measured(rng, focused((64, 64), 0.2, (16, 16)), 3.3 * raster(16, 16), lattice, photons=2e5)


def particles_in_vacuum(rng):
    """A few dense particles, and nothing in the middle of the scan."""

    def particles(rng, shape):
        y, x = np.indices(shape) - np.array(shape)[:, None, None] / 2
        angles, thickness = rng.uniform(0, 6) + np.array([0, 1.3, 2.9, 4.4]), 0
        for angle, radius_px in zip(angles, rng.uniform(6, 12, 4), strict=True):
            apart2 = (y - 48 * np.sin(angle)) ** 2 + (x - 48 * np.cos(angle)) ** 2
            thickness = thickness + np.sqrt(np.maximum(radius_px**2 - apart2, 0))
        return np.exp(-(0.25j + 0.03) * ndimage.gaussian_filter(thickness, 0.8))

    return measured(rng, focused((48, 48)), 5 * fermat(550), particles)


def dark_subtracted_ccd(rng):
    """Floats about zero, in units that are not counts, with a dead column and a few hot pixels."""
    case = measured(rng, focused((64, 64), 0.12, (26, 26)), 5 * fermat(250), photons=1e5, limit=0.03)
    frames = 7.3 * case.scan.frames.read()
    frames += rng.normal(0, 12, frames.shape)
    frames[:, :, rng.integers(28, 36)] = 0
    frames[:, *rng.integers(0, 16, (2, 3))] += 3e4
    return case.with_frames(frames)


def bead(rng, **settings):
    """Its phase wraps twice."""

    def body(rng, shape):
        y, x = np.indices(shape) - np.array(shape)[:, None, None] / 2
        height = ndimage.gaussian_filter(np.sqrt(np.maximum(1 - (y**2 + x**2) / 38**2, 0)), 2)
        return tissue(rng, shape) * np.exp(-(12j + 0.3) * height)

    return measured(rng, focused((48, 48)), 5 * fermat(330), body, **settings)


def speckled_beam(rng):
    rows, cols = np.indices((48, 48)) - 24
    probe = np.clip(10.5 - np.hypot(rows, cols), 0, 1) * np.exp(2j * smooth_noise(rng, (48, 48), 2.5))
    return measured(rng, probe, 4.5 * fermat(200))


def few_photons(rng):
    return measured(rng, focused((32, 32), 0.22, (14, 14)), 2.5 * fermat(500), photons=150, limit=0.2)


def dim_and_dense(rng, count=1000, step_px=1.2, photons=300):
    """The object's slopes are far below its contrast, so it hardly shows a defocus."""

    def smooth(rng, shape):
        return np.exp((0.4j - 0.05) * smooth_noise(rng, shape, 4))

    return measured(rng, focused((32, 32), 0.2, (14, 14)), step_px * fermat(count), smooth, photons=photons)


def overfilled_detector(rng, side=80, diffuser_rad=0.7, distance_m=0.25):
    """Near field: the detector sees the middle of a wide, rough beam."""
    probe = np.exp((1j * diffuser_rad + 0.1) * smooth_noise(rng, (side, side), 2))
    geometry = Geometry(1e-10, distance_m, 1e-6, "near")
    return measured(rng, probe, 7 * fermat(60), geometry=geometry, photons=2e7).without_rim(side // 4)


ORDINARY = [plain, off_axis_beam, vortex_beam, crystal, particles_in_vacuum, dark_subtracted_ccd]
ORDINARY += [bead, speckled_beam, few_photons, overfilled_detector]
