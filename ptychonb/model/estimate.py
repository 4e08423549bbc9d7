"""What solvers work on: the unknowns, and how well a sweep found them to fit."""

import math
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from ..kernels.arrays import add_intensity, blank, combine, copy, power, reals

MARGIN_PX = 10
"""Room around the scan, for refined positions to move into."""


def as_slices(array: np.ndarray) -> np.ndarray:
    """A view of an object, or of an array like one, as (S, rows, cols)."""
    return array[None] if array.ndim == 2 else array


@dataclass
class Estimate:
    """The unknowns. Solvers change them in place."""

    object: np.ndarray
    """(rows, cols) complex transmission, or (S, rows, cols) for the slices of a thick object, entrance first.

    In Fourier ptychography, its centred spectrum.
    """
    probe: np.ndarray
    """(modes, H, W) complex, in roots of the readings' unit."""
    positions_px: np.ndarray
    """(N, 2) row and column of each window's first pixel."""
    frame_scale: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(N,) factors on the model. Empty unless each frame has an intensity of its own."""
    background: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """(H, W) added to every frame's model. Empty if there is none."""
    gain: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """(H, W) factors on each pixel's response, beyond the scan's own. Empty unless they are fitted."""
    probe_components: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0), np.complex64))
    """(K, H, W) the ways in which the first mode varies along the scan. Empty if it does not."""
    probe_weights: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """(N, K) real. Frame n's first mode is probe[0] + sum_k probe_weights[n, k] probe_components[k]."""
    probe_tilts_px: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """(N, 2) how far each frame's beam is turned, in pixels of the far field. Needed with components."""

    @property
    def slices(self) -> np.ndarray:
        """(S, rows, cols), a view. A thin object is one slice."""
        return as_slices(self.object)

    @property
    def projection(self) -> np.ndarray:
        """(rows, cols) the product of the slices. For a thin object, this is `object` itself and no copy."""
        return self.object if self.object.ndim == 2 else self.object.prod(axis=0)

    @property
    def field_shape(self) -> tuple[int, ...]:
        """Rows and columns of the object."""
        return self.object.shape[-2:]

    @property
    def is_finite(self) -> bool:
        arrays = (self.object, self.probe, self.probe_components, self.probe_weights, self.probe_tilts_px)
        return math.isfinite(sum(power(reals(array)) for array in arrays if array.size))

    @property
    def probe_intensity(self) -> np.ndarray:
        """(H, W) |probe|^2, with the modes added."""
        add_intensity(self.probe, intensity := blank(self.probe.shape[1:], self.probe.real.dtype))
        return intensity

    @property
    def probe_peak(self) -> float:
        """max |probe|^2, with the modes added."""
        return add_intensity(self.probe, blank(self.probe.shape[1:], self.probe.real.dtype))

    @property
    def probe_norm(self) -> float:
        """sqrt(sum |probe|^2). Not by BLAS, whose threads would spin on afterwards, on our cores."""
        return math.sqrt(power(reals(self.probe)))

    def normalise_probe(self, norm: float) -> None:
        """Scale the probe to this norm, and its components by the same factor."""
        factor = norm / (self.probe_norm or 1)
        for array in (self.probe, self.probe_components):
            if array.size:
                combine(factor, reals(array), 0.0, reals(array))

    def copy(self, positions_move: bool) -> "Estimate":
        """A deep copy. Unless the positions move, they are shared: a long scan has many."""
        return deepcopy(self, {} if positions_move else {id(self.positions_px): self.positions_px})

    def copy_from(self, other: "Estimate") -> None:
        for name, array in vars(self).items():
            copy(getattr(other, name), array)


@dataclass(frozen=True)
class Fit:
    """How the model met the frames during one sweep."""

    misfit: float
    loss: float
    """What the rule descends on: the misfit, or its Poisson counterpart."""
    signal: float
    """The model's total over the data's."""
    frame_sums: np.ndarray
    """(N, columns) sums over each frame. The kernels name the columns."""
    pixel_sums: np.ndarray
    """(images, H, W) sums for each pixel, named by the kernels. Empty unless background or gain is fitted."""

    def __add__(self, other: "Fit") -> "Fit":
        """The fit of two sweeps over different frames, taken together."""
        return Fit(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def summary(self) -> "Fit":
        """This fit without its arrays of sums, which in a long scan are too large to keep."""
        return replace(self, frame_sums=np.empty(0), pixel_sums=np.empty(0))

    @property
    def best_factor(self) -> float:
        """The factor on the model's amplitude that would fit best: sum sqrt(model data) / sum model."""
        return max(self.signal + 1 - self.misfit, 1e-30) / (2 * self.signal)

    @property
    def best_misfit(self) -> float:
        """The misfit that the model would have if scaled by `best_factor`."""
        return self.misfit - self.signal * (1 - self.best_factor) * (1 - self.best_factor)
