"""The frame that the beam gives with no object in it, and how that frame answers a weak object."""

from dataclasses import replace

import numpy as np
from numpy.fft import rfft2

from ..kernels.detector import WEIGHTS
from ..model.estimate import Estimate
from ..model.operator import Operator
from ..model.sweep import Accumulate, Rule, Sweep
from ..scan.frames import ArrayFrames
from .flat import stacked_px

_DRAWS = 32  # of noise, which give each frequency's transfer to a fifth
_MOST_PIXELS = 2**19  # of the frames that are held at a time


class EmptyFrame:
    """An operator on a few frames with no object, whose windows lie one below the other."""

    def __init__(self, whole: Operator, probe: np.ndarray) -> None:
        height, width = whole.scan.frame_shape
        count = int(np.clip(_MOST_PIXELS // (height * width), 1, _DRAWS))
        self._frames = np.ones((count, height, width), np.float32)  # the operator reads them in place
        positions_px = stacked_px(count, height)
        scan = replace(whole.scan, frames=ArrayFrames(self._frames), positions_m=positions_px)
        self._operator = whole.on(scan)
        self._estimate = Estimate(np.ones((count * height, width), whole.dtype), probe, positions_px)
        self._gain = 1 if scan.gain is None else scan.gain
        wave = self._operator.subset(np.arange(1)).forward(
            replace(self._estimate, positions_px=positions_px[:1])
        )
        self.intensity = (np.abs(wave[0]) ** 2).sum(axis=0) * self._gain

    def returned(self, weights: np.ndarray) -> np.ndarray:
        """S^H diag(weights) S 1, for each of a few images of weights."""
        self._frames[: len(weights)], windows = weights, np.zeros_like(self._estimate.object)
        self._operator.sweep(
            self._estimate, Sweep(Rule(WEIGHTS), Accumulate(windows), order=np.arange(len(weights)))
        )
        return windows.reshape(self._frames.shape)[: len(weights)]

    def transfer_functions(self, slope: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(2, H, W // 2 + 1): from a weak object's log amplitude to Re(Z 1) / D, and phase to Im(Z 1) / D.

        If 2 J takes either to the intensity, H is the spectrum of 2 J^T diag(T') J. That is twice the mean
        power spectrum of J^T sqrt(T') noise, which costs a few frames whatever the propagator.
        """
        size, powers = np.sqrt(slope * self._gain).astype(np.float32), np.zeros((), np.float32)
        for done in range(0, _DRAWS, len(self._frames)):
            signs = 2 * rng.integers(0, 2, self._frames[: _DRAWS - done].shape, np.int8) - 1
            for wave in self.returned(size * signs):
                powers = powers + np.abs(rfft2([wave.real, wave.imag])) ** 2
        return powers * (2 / _DRAWS / self._estimate.probe_norm**2)
