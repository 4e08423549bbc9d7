"""The aberrations of a probe-forming lens, in Krivanek's names.

The wave leaves the lens as exp(-i chi). At an angle a from the axis, and an azimuth phi from the direction in
which rows count towards that in which columns do,

    chi = 2 pi / wavelength  sum  a^(n + 1) / (n + 1)  Cnm cos(m (phi - phinm)).
"""

import cmath
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..units import format_length, quantity

Term = tuple[int, int]
"""The order n and the symmetry m."""
Aberrations = dict[Term, complex]
"""Cnm exp(i m phinm), in metres."""

DEFOCUS = (1, 0)
TERMS = [(n, m) for n in range(1, 6) for m in range((n + 1) % 2, n + 2, 2)]


def parsed(given: str | Mapping[str, Any]) -> Aberrations:
    """The aberrations in text such as "C12=3nm,phi12=30deg", or in a mapping of those names to values."""
    if isinstance(given, str):
        pairs = [item.partition("=")[::2] for item in given.split(",")]
    elif isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        raise InputError(f"aberrations must be text such as C12=3nm,phi12=30deg, not {given!r:.80}")
    sizes_m: dict[Term, float] = {}
    angles_rad: dict[Term, float] = {}
    for name, value in pairs:
        match = re.fullmatch(r"(c|phi)(\d)(\d)", str(name).strip().lower())
        if (
            not match
            or (term := (int(match[2]), int(match[3]))) not in TERMS
            or (match[1], term[1]) == ("phi", 0)
        ):
            names = ", ".join(f"C{n}{m}" for n, m in TERMS)
            raise InputError(f"aberrations: {name!r} is none of {names}, or the angle of one, such as phi12")
        values = sizes_m if match[1] == "c" else angles_rad
        if term in values:
            raise InputError(f"aberrations: {name} is given twice")
        values[term] = quantity(value, "length" if match[1] == "c" else "angle", name)
    for n, m in angles_rad.keys() - sizes_m.keys():
        raise InputError(f"aberrations: phi{n}{m} needs its size, C{n}{m}")
    return {term: cmath.rect(size_m, term[1] * angles_rad.get(term, 0)) for term, size_m in sizes_m.items()}


def named(aberrations: Aberrations) -> dict[str, float]:
    """The aberrations by name, such as C12 and phi12, in metres and radians, as `parsed` takes them."""
    values = {}
    for (n, m), value in aberrations.items():
        values[f"C{n}{m}"] = abs(value) if m else value.real
        values |= {f"phi{n}{m}": cmath.phase(value) / m} if m else {}
    return values


def as_text(values: Mapping[str, float]) -> str:
    """Named values, as `--aberrations` takes them."""
    texts = {
        name: format_length(value).replace(" ", "") if name[0] == "C" else f"{math.degrees(value):.0f}deg"
        for name, value in values.items()
    }
    return ",".join(f"{name}={text}" for name, text in texts.items())


def shape_of(term: Term, angles: np.ndarray, wavelength_m: float) -> np.ndarray:
    """A term's complex shape at these angles. With a coefficient `value`, its phase is Re(conj(value) shape).

    `angles` is complex: along rows, plus i times along columns.
    """
    n, m = term
    return -2 * np.pi / wavelength_m / (n + 1) * np.abs(angles) ** (n + 1 - m) * angles**m


def phase_of(aberrations: Aberrations, angles: np.ndarray, wavelength_m: float) -> np.ndarray:
    """The phase, -chi, that the aberrations give the wave at these complex angles."""
    parts = (value.conjugate() * shape_of(term, angles, wavelength_m) for term, value in aberrations.items())
    return sum(parts, np.zeros(angles.shape)).real
