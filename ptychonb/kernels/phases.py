"""From complex numbers to phases and back, where a few digits will do and NumPy takes ten times as long."""

from typing import Any

import numpy as np

from .jit import brief_kernel, subroutine
from .machine import release_gil_for, restore_gil
from .packs.arithmetic import LANES, dot, maximum, minimum, rint, sqrt, times_i
from .packs.memory import load, store

_TINY = 1e-30
_LEAST = 2e-7  # of 1 + cos, which rounding could make negative


@brief_kernel
def times_exp(x: np.ndarray, logarithm: np.ndarray, amplitude: float, phase: float, out: np.ndarray) -> None:
    """out = x exp(amplitude Re logarithm + i phase Im logarithm), on flat arrays.

    To 1e-5, while the first term is within 10. Short series give the sixteenth root.
    """
    state = release_gil_for(len(x))
    for k in range(0, len(x), LANES):
        z = load(logarithm, (k,))
        u, turns = dot(z, 1 + 0j) * (amplitude / 16), dot(z, 1j) * (phase / (2 * np.pi))
        size = 1 + u * (
            1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u / 5040)))))
        )
        t = (turns - rint(turns)) * (2 * np.pi / 16)
        cos, sin = (
            size * (1 - t * t * (1 / 2 - t * t * (1 / 24))),
            size * t * (1 - t * t * (1 / 6 - t * t * (1 / 120))),
        )
        for _ in range(4):
            cos, sin = cos * cos - sin * sin, 2 * cos * sin
        store(out, (k,), load(x, (k,)) * cos + times_i(load(x, (k,)) * sin))
    restore_gil(state)


@brief_kernel
def phase_steps(before: np.ndarray, after: np.ndarray, faint: float, out: np.ndarray) -> None:
    """out = angle(after / before), on flat arrays. It fades out where their moduli are below `faint`."""
    state = release_gil_for(len(out))
    for k in range(0, len(out), LANES):
        a, b = load(before, (k,)) * (1 / faint), load(after, (k,)) * (1 / faint)
        x, y = dot(a, b), dot(times_i(a), b)
        modulus = sqrt(dot(a, a)) * sqrt(dot(b, b)) + _TINY
        store(out, (k,), _angle(x / modulus, y / modulus) * minimum(modulus, 1.0))
    restore_gil(state)


@subroutine
def _angle(cos: Any, sin: Any) -> Any:
    """To 0.001 rad, except within as much of a half turn.

    z + |z| has half the angle, and for an eighth of it the arctangent's series is short.
    """
    x = maximum(1 + cos, _LEAST)
    for _ in range(2):
        x += sqrt(x * x + sin * sin)
    t = sin / x
    t2 = t * t
    return 8 * t * (1 - t2 * (1 / 3 - t2 * (1 / 5 - t2 * (1 / 7))))
