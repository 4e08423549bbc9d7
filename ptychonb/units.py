"""Quantities as people write them: "3.65mm", "8.9 keV", "128MB"."""

import math
import re
from typing import Literal

from .errors import InputError

Kind = Literal["length", "angle", "energy", "voltage", "bytes"]

UNITS: dict[Kind, dict[str, float]] = {
    "length": {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "A": 1e-10, "pm": 1e-12},
    "angle": {"rad": 1, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180},
    "energy": {"J": 1, "eV": 1.602176634e-19, "keV": 1.602176634e-16},
    "voltage": {"V": 1, "kV": 1e3},
    "bytes": {"B": 1, "kB": 1e3, "KB": 1e3, "MB": 1e6, "GB": 1e9, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30},
}


def quantity(value: float | str, kind: Kind, name: str) -> float:
    """The value in SI units. A bare number is SI already; `name` is what an error calls it."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*", str(value))
    if not match or (match[2] and match[2] not in UNITS[kind]):
        raise InputError(f"{name}: {value!r} is not a number with one of the units {', '.join(UNITS[kind])}")
    return float(match[1]) * UNITS[kind].get(match[2], 1)
