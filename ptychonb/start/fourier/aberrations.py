"""The pupil's aberrations, from how the bright-field frames differ.

A weak object 1 + o, whose unscattered light crosses the pupil exp(i W) at u, gives a frame the spectrum

    y(q) = a o(q) + b conj(o(-q)),   a = exp(i W(u + q) - i W(u)),   b = exp(i W(u) - i W(u - q)),

where each factor is zero outside the aperture. At each q that is linear in two unknowns, which are
eliminated. What the frames then have left over depends on W alone.
"""

import numpy as np

from ...geometry import Geometry
from ...model.filters import polar
from .bright_field import FEWEST_FRAMES, BrightField
from .edges import Placement
from .numerics import box_mean, minimise
from .zernike import TERMS, polynomials

FREQUENCIES = 2000
"""How many frequencies are sampled. They fix each term to about 0.01 rad."""
LOWEST = 0.08
"""The lowest frequency that is used, in apertures. Below it a sample's phase is seldom weak."""
RIDGE = 0.1
"""The fit's ridge, in one frame's weight. It holds the unknowns where the frames do not tell them apart."""
DEFOCUS_STEP_RAD = 0.4
"""The step of the search for the defocus term, whose minimum is about 1.5 rad wide."""
MOST_DEFOCUS_RAD_PER_PX = 0.23
"""The largest defocus term that is tried, for each pixel of the pupil's radius.

More would move an oblique frame by over a quarter of the patch.
"""
RADII = np.linspace(0.94, 1.06, 25)
"""The factors that are tried on an aperture that is nearly known."""
FIRST_MOVE, MOST_MOVES = 0.06, np.array([3.5, 3.5, 8, 8])
"""An array's first move, in apertures at the pupil's edge; and the most of those for each of its numbers.

The numbers are its turn, its scale, and its offset along rows and columns.
"""
WORTH_A_TRIAL = 0.98
"""A moved array must leave less than this share of the misfit."""
SIGNIFICANT = 0.85
"""Aberrations must leave less than this share of what the given ones leave, which by default are none.

Where most of that is noise, those must instead explain less than this share of what the new ones do.
"""


class WeakObjectMisfit:
    """As a function of the Zernike terms: the share of the frames' power that no weak object explains."""

    def __init__(self, frames: BrightField, sines: np.ndarray, aperture: float) -> None:
        q = frames.sines / aperture
        radii = np.hypot(*q)
        half = np.flatnonzero((q[0] > 0) & (radii > LOWEST) & (radii < 2))  # the other half mirrors it
        chosen = np.random.default_rng(0).permutation(half)[:FREQUENCIES]
        # Half whitened: low frequencies would rule otherwise, and noise if it were whole.
        power = box_mean((np.abs(frames.spectra) ** 2).mean(axis=0, dtype=float), (5, 5), "wrap")
        y = frames.spectra.reshape(len(frames.spectra), -1)[:, chosen] / (power.flat[chosen] + 1e-30) ** 0.25
        self._y = (y / (np.sqrt((np.abs(y) ** 2).sum()) or 1)).astype(np.complex64)
        self._indices, self._aperture = frames.indices, aperture
        self._q = q = q.reshape(2, 1, -1)[..., chosen].astype(np.float32)
        direct = polynomials(*(u := self._u(sines)))
        self._phases = np.stack([polynomials(*(u + q)) - direct, direct - polynomials(*(u - q))], axis=1)
        self.move_edges(sines)

    def _u(self, sines: np.ndarray) -> np.ndarray:
        return (-sines[self._indices].T[:, :, None] / self._aperture).astype(np.float32)

    def move_edges(self, sines: np.ndarray) -> None:
        """Put the pupil's edges where these LEDs nearby have them.

        The phases stay: they would hardly differ.
        """
        u = self._u(sines)
        self._radii2 = np.array([((u + q) ** 2).sum(axis=0) for q in (self._q, -self._q)])

    def __call__(self, terms: np.ndarray, radius: float = 1) -> tuple[float, np.ndarray]:
        """The share and its gradient. Terms left off the end are zero. `radius` scales the edge."""
        y, phases, passes = self._y, self._phases[: len(terms)], self._radii2 < radius**2
        phase = np.einsum("t,t...", terms.astype(np.float32), phases)
        a, b = both = polar(passes, phase)
        (aa, bb), ab = passes.sum(axis=1, dtype=np.float32) + RIDGE, (a.conj() * b).sum(axis=0)
        ay, by = (both.conj() * y).sum(axis=1)
        unknowns = np.array([bb * ay - ab * by, aa * by - ab.conj() * ay]) / (aa * bb - np.abs(ab) ** 2)
        parts = both * unknowns[:, None]
        rest = (y - parts.sum(axis=0)).conj()
        gradient = 2 * np.einsum("tsjq,sjq->t", phases, (rest * parts).imag)
        return float((rest * y).real.sum(dtype=float)), gradient.astype(float)


def best_aperture(frames: BrightField, sines: np.ndarray, aperture: float, terms: np.ndarray) -> float:
    """The aperture nearby that leaves the least misfit.

    The edge of a log spectrum lies further out, where the light ends.
    """
    misfit = WeakObjectMisfit(frames, sines, aperture)
    shares = np.array([misfit(terms, radius)[0] for radius in RADII])
    return float(aperture * RADII[1:-1][np.convolve(shares, [1, 2, 1], "valid").argmin()])


def best_placement(frames: BrightField, sines: np.ndarray, aperture: float, terms: np.ndarray) -> Placement:
    """The placement nearby that leaves the least misfit, if that is clearly less than the stated one leaves.

    A phase object in focus shows no discs: where the two overlap, a and b cancel.
    """
    from scipy.optimize import minimize

    misfit = WeakObjectMisfit(frames, sines, aperture)
    units = FIRST_MOVE * np.array([1, 1, aperture, aperture])

    def placed(moves: np.ndarray) -> Placement:
        return Placement().with_numbers(Placement().numbers + moves * units)

    def share(moves: np.ndarray) -> float:
        misfit.move_edges(placed(moves).applied_to(sines))
        return misfit(terms)[0]

    options = {"initial_simplex": np.eye(5, 4, -1), "xatol": 0.15, "fatol": 1e-3, "maxfev": 120}
    bounds = np.c_[-MOST_MOVES, MOST_MOVES]
    found = minimize(share, np.zeros(4), method="Nelder-Mead", bounds=bounds, options=options)
    return placed(found.x) if found.fun < WORTH_A_TRIAL * share(np.zeros(4)) else Placement()


def find_aberrations(
    frames: BrightField, sines: np.ndarray, geometry: Geometry, start: np.ndarray | None = None
) -> np.ndarray:
    """The Zernike terms, or `start` if the frames show no others. Without one, any defocus is tried."""
    given, aperture = np.zeros(len(TERMS)) if start is None else start, geometry.numerical_aperture or 0
    if len(frames.indices) < FEWEST_FRAMES:
        return given
    misfit, first = WeakObjectMisfit(frames, sines, aperture), given.copy()
    if start is None:
        steps = int(MOST_DEFOCUS_RAD_PER_PX * aperture / frames.sine_per_px.max() / DEFOCUS_STEP_RAD)
        series = DEFOCUS_STEP_RAD * np.arange(-steps, steps + 1)
        first[0] = min(series, key=lambda term: misfit(np.array([term]))[0])
    found, share = minimise(misfit, first, least_gain=1e-4, most_calls=40)
    before = misfit(given)[0]
    return found if before - share > (1 - SIGNIFICANT) * min(before, 1 - share) else given
