"""The LEDs' places and the numerical aperture, from the pupil's edge in the spectra of bright-field frames.

A frame lit from the direction s has its strong frequencies in two discs of the pupil's size, about s and -s.
The whole array is fitted to their edges at once, so that no single frame has to show them clearly.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...geometry import led_sines, led_tangents
from .bright_field import BrightField

APERTURES = np.geomspace(0.76, 1 / 0.76, 15)
SCALES = np.geomspace(0.8, 1 / 0.8, 9)
"""The factors that are tried on the stated aperture and scale.

They and the turns go in steps that move an edge by about its blur in the search.
"""
TURNS_RAD = np.radians(np.arange(-88, 90, 4))
"""The array's turns that are tried. Half a turn more gives the same discs."""
SLIGHT_TURN_RAD = np.radians(13)
"""An array that is turned further has other axes than stated."""
MOST_OFFSET = 0.5
"""The largest offset that is tried, in apertures: over half of any pitch that gives enough overlap."""
SEARCH_BLUR, FIT_BLUR = 0.04, 0.025
"""The width, in apertures, of the edge that the search and the fit look for. No real pupil's is sharper."""
LEAST_BLUR_PX = 0.8
"""The least width of that edge. A narrower filter would not be sampled."""
TREND = 2.5
"""The slope over so many times the blur is the object's own, and is taken off."""


@dataclass(frozen=True)
class Placement:
    """Where an array of LEDs is, compared with where it was said to be. The fields apply in their order."""

    is_mirrored: bool = False
    """Whether x is reversed."""
    rotation_rad: float = 0.0
    """In the sense of `--scan-rotation`."""
    scale: float = 1.0
    """The stated height over the true one."""
    offset: tuple[float, float] = (0.0, 0.0)
    """Along rows and columns, over the true height."""

    def applied_to(self, sines: np.ndarray) -> np.ndarray:
        """The true (N, 2) directions, from the stated."""
        rows, cols = led_tangents(sines).T
        places = (cols * (-1) ** self.is_mirrored + 1j * rows) * self.scale * np.exp(1j * self.rotation_rad)
        return led_sines(np.c_[places.imag, places.real] + self.offset, 1)

    @property
    def has_other_axes(self) -> bool:
        return self.is_mirrored or abs(self.rotation_rad) > SLIGHT_TURN_RAD

    @property
    def axes(self) -> "Placement":
        """The placement with only this one's mirror, and its nearest quarter turn."""
        return Placement(self.is_mirrored, round(self.rotation_rad / (np.pi / 2)) * np.pi / 2)

    @property
    def twin(self) -> "Placement":
        """The placement half a turn on.

        It gives the same frames of the conjugate object, oppositely defocused.
        """
        rotation_rad = self.rotation_rad - np.copysign(np.pi, self.rotation_rad)
        return self.with_numbers(np.r_[rotation_rad, self.scale, np.negative(self.offset)])

    @property
    def numbers(self) -> np.ndarray:
        """(4,): the rotation, the scale, and the offset along rows and columns."""
        return np.array([self.rotation_rad, self.scale, *self.offset])

    def with_numbers(self, numbers: np.ndarray) -> "Placement":
        rotation_rad, scale, row, col = numbers.tolist()
        return Placement(self.is_mirrored, rotation_rad, scale, (row, col))


class Edges:
    def __init__(self, frames: BrightField, sines: np.ndarray) -> None:
        from scipy import fft

        self._frames, self._sines, self._radii = frames, sines[frames.indices], np.hypot(*frames.sines)
        power = np.abs(frames.spectra) ** 2
        self._log_power = fft.rfft2(np.log(power + np.float32(1e-9 * power.mean() + 1e-30)))

    def find(self, aperture: float, any_axes: bool) -> tuple[Placement, float]:
        """The placement and the aperture, from the stated one. `any_axes` allows any turn, and a mirror."""
        turns_rad = TURNS_RAD if any_axes else TURNS_RAD[np.abs(TURNS_RAD) < SLIGHT_TURN_RAD]
        grid = [Placement(*each) for each in product((False, True)[: 1 + any_axes], turns_rad, SCALES)]
        return self._fit(*self._best_of(grid, aperture, APERTURES), slice(None))

    def find_offset(self, aperture: float) -> Placement:
        """The placement with only an offset, for an array whose turn, scale and aperture are known."""
        return self._fit(*self._best_of([Placement()], aperture, np.ones(1)), slice(2, 4))[0]

    def _best_of(
        self, grid: list[Placement], aperture: float, factors: np.ndarray
    ) -> tuple[Placement, float]:
        """The placement and the aperture with the strongest edges, at any offset and any of the factors."""
        sine_per_px, shape = self._frames.sine_per_px, self._radii.shape
        stride = max(int(1.3 * SEARCH_BLUR * aperture / sine_per_px.max()), 1)
        reach_px = (MOST_OFFSET * aperture / sine_per_px / stride).astype(int) * stride
        centres_px = np.rint([each.applied_to(self._sines) / sine_per_px for each in grid]).astype(int)
        corners = (centres_px - reach_px) % shape
        best = (-np.inf, Placement(), aperture)
        for trial in aperture * factors:
            steps = np.pad(
                self._steps(trial, SEARCH_BLUR * aperture), [(0, 0), *np.c_[[0, 0], 2 * reach_px]], "wrap"
            )
            windows = sliding_window_view(steps, 2 * reach_px + 1, (1, 2))[..., ::stride, ::stride]
            scores = np.sum([window[*corners[:, k].T] for k, window in enumerate(windows)], axis=0)
            if scores.max() > best[0]:
                index, *steps_px = np.unravel_index(scores.argmax(), scores.shape)
                offset = (stride * np.array(steps_px) - reach_px) * sine_per_px
                best = (scores.max(), grid[index].with_numbers(np.r_[grid[index].numbers[:2], offset]), trial)
        return best[1:]

    def _fit(self, placement: Placement, aperture: float, free: slice) -> tuple[Placement, float]:
        """The nearest placement and aperture at which the edges are strongest, by the `free` numbers."""
        from scipy.optimize import minimize

        radii = aperture * (1 + SEARCH_BLUR * np.linspace(-1.5, 1.5, 9))
        steps = np.stack([self._steps(radius, FIT_BLUR * aperture) for radius in radii], axis=1)
        start, units = np.r_[placement.numbers, aperture], SEARCH_BLUR * np.array([1, 1, *[aperture] * 3])

        def numbers(moves: np.ndarray) -> np.ndarray:
            moved = start.copy()
            moved[free] += moves * units[free]
            return moved

        def weakness(moves: np.ndarray) -> float:
            *placed, radius = numbers(moves)
            centres = placement.with_numbers(np.array(placed)).applied_to(self._sines)
            return -_interpolated(
                steps, np.interp(radius, radii, range(len(radii))), centres / self._frames.sine_per_px
            ).mean()

        count = len(start[free])
        options = {"initial_simplex": np.eye(count + 1, count, -1) / 2, "xatol": 0.01, "fatol": 1e-3}
        found = numbers(minimize(weakness, np.zeros(count), method="Nelder-Mead", options=options).x)
        return placement.with_numbers(found[:4]), float(np.clip(found[4], radii[0], radii[-1]))

    def _steps(self, aperture: float, blur: float) -> np.ndarray:
        """(n, h, w) for a circle about each pixel, how much the log power steps down across it."""
        from scipy import fft

        blur, outward = max(blur, LEAST_BLUR_PX * self._frames.sine_per_px.max()), self._radii - aperture
        narrow, wide = (
            -outward * np.exp(-0.5 * (outward / width) ** 2) / width**3 for width in (blur, TREND * blur)
        )
        ring = (narrow - wide) * blur * self._frames.sine_per_px.prod() / np.maximum(self._radii, blur)
        ring = (ring - ring.mean()).astype(np.float32) / (2 * np.pi)
        return fft.irfft2(self._log_power * fft.rfft2(ring), ring.shape)


def _interpolated(steps: np.ndarray, radius_index: float, centres_px: np.ndarray) -> np.ndarray:
    """(n,) values of (n, radii, h, w) steps, each at its frame's centre. Cubic, or peaks keep to pixels."""
    points = np.c_[np.full(len(steps), radius_index), centres_px]
    first = np.floor(points).astype(int)
    t = (points - first).T[..., None]
    weights = np.concatenate(  # Catmull and Rom's
        [-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, -(t**2) * (1 - t)], axis=-1
    )
    radius, row, col = first.T[..., None] + np.arange(-1, 3)
    near = steps[
        np.arange(len(steps))[:, None, None, None],
        np.clip(radius, 0, steps.shape[1] - 1)[:, :, None, None],
        row[:, None, :, None] % steps.shape[2],
        col[:, None, None] % steps.shape[3],
    ]
    return np.einsum("nijk,ni,nj,nk->n", near, *weights / 2)
