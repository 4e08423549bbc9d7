"""Quantities as people write them: "3.65mm", "8.9 keV", "128MB"."""

import math
import re
import unicodedata
from typing import Literal

from .errors import InputError

Kind = Literal["length", "angle", "energy", "voltage", "bytes"]

ELECTRON_VOLT_J = 1.602176634e-19
PLANCK_TIMES_LIGHT_SPEED_J_M = 6.62607015e-34 * 299_792_458
_ELECTRON_REST_ENERGY_J = 8.1871057769e-14

UNITS: dict[Kind, dict[str, float]] = {
    "length": {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "A": 1e-10, "pm": 1e-12},
    "angle": {"rad": 1, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180},
    "energy": {"J": 1, "eV": ELECTRON_VOLT_J, "keV": 1e3 * ELECTRON_VOLT_J},
    "voltage": {"V": 1, "kV": 1e3},
    "bytes": {"B": 1, "kB": 1e3, "KB": 1e3, "MB": 1e6, "GB": 1e9, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30},
}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

_SYMBOLS = str.maketrans({"\N{GREEK SMALL LETTER MU}": "u", "Å": "A", "°": "deg", "\N{MINUS SIGN}": "-"})
_WORDS = {"meter": "m", "metre": "m", "micron": "um", "angstrom": "A", "radian": "rad", "degree": "deg"}
_WORDS |= {"joule": "J", "ev": "eV", "kev": "keV", "kv": "kV"}
_PREFIXES = {"": "", "centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p"}
_SPELLINGS = {prefix + word: p + w for prefix, p in _PREFIXES.items() for word, w in _WORDS.items()}


def plain(text: str) -> str:
    """The text with typographic signs, spaces and unit symbols in their keyboard form."""
    return unicodedata.normalize("NFKC", text).translate(_SYMBOLS)


def unit_size(unit: str, kind: Kind) -> float | None:
    """The size of this unit in SI units, or None if it is no unit of that kind."""
    unit = plain(unit).strip()
    return UNITS[kind].get(_SPELLINGS.get(unit.lower().removesuffix("s"), unit))


def reciprocal_size(unit: str) -> float | None:
    """The size of a unit such as "1/nm" or "A^-1", per metre. None if it is no reciprocal length."""
    text = re.sub(r"[\s${}]|^k_", "", plain(unit))  # pyxem writes k_nm^-1 and $A^{-1}$
    match = re.fullmatch(r"1?/(\w+)|(\w+)\^?-1", text)
    size_m = unit_size(match[1] or match[2], "length") if match else None
    return 1 / size_m if size_m else None


def quantity(value: float | str, kind: Kind, name: str) -> float:
    """The value in SI units. A bare number is SI already; `name` is what an error calls it."""
    if match := re.fullmatch(rf"\s*({NUMBER})\s*(\S*)\s*", plain(str(value))):
        size = unit_size(match[2], kind) if match[2] else 1
        if size and math.isfinite(si := float(match[1]) * size):
            return si
    raise InputError(f"{name}: {value!r} is not a number with one of the units {', '.join(UNITS[kind])}")


def format_length(length_m: float) -> str:
    unit = next((u for u in ("m", "mm", "um", "nm") if abs(length_m) >= UNITS["length"][u]), "pm")
    return f"{length_m / UNITS['length'][unit]:.4g} {unit}"


def photon_wavelength_m(energy_j: float, name: str) -> float:
    if not 0 < energy_j < 1e-12:
        raise InputError(
            f"{name} is {energy_j:g}, which is no photon's energy in joules: is it in eV or keV?"
        )
    return PLANCK_TIMES_LIGHT_SPEED_J_M / energy_j


def electron_wavelength_m(voltage_v: float) -> float:
    """The relativistic de Broglie wavelength."""
    energy_j = voltage_v * ELECTRON_VOLT_J
    return PLANCK_TIMES_LIGHT_SPEED_J_M / math.sqrt(energy_j * (energy_j + 2 * _ELECTRON_REST_ENERGY_J))
