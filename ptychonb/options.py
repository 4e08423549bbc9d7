"""The options of a reconstruction. The command line's flags have the same names."""

import difflib
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .files import PathLike
from .scan import Scan
from .units import quantity

CHOICES = {"init": ("spectral", "flat"), "engine": ("rpie", "gd"), "precision": ("single", "double")}
MOST_MODES = 32


@dataclass(frozen=True, kw_only=True)
class Options:
    """docs/reconstruct.md describes each. A length is in metres, or text with a unit."""

    passes: int | None = None
    init: Literal["spectral", "flat"] = "spectral"
    engine: Literal["rpie", "gd"] = "rpie"
    probe: ArrayLike | PathLike | None = None
    defocus: float | str | None = None
    fix_probe: bool = False
    modes: int | None = None
    refine_positions: bool = False
    near_field: bool | None = None
    focus_distance: float | str | None = None
    precision: Literal["single", "double"] = "single"
    threads: int | None = None
    memory: float | str = "128MB"
    seed: int = 0
    output: PathLike | None = None
    resume: bool = False

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        """None stands for the default."""
        names = [field.name for field in fields(cls)]
        for name in keywords.keys() - names:
            hint = "".join(f": did you mean {match}?" for match in difflib.get_close_matches(name, names, 1))
            raise InputError(f"there is no option {name!r}{hint}")
        return cls(**{name: value for name, value in keywords.items() if value is not None})

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        limits = {"passes": (1, np.inf), "modes": (1, MOST_MODES), "threads": (1, 1024), "seed": (0, np.inf)}
        for name, (least, most) in limits.items():
            if (value := getattr(self, name)) is not None and not (
                isinstance(value, Integral) and least <= int(value) <= most
            ):
                span = f"from {least} to {most}" if most < np.inf else f"of at least {least}"
                raise InputError(f"{name} must be a whole number {span}, not {value!r}")
        if not self.memory_bytes > 0:
            raise InputError(f"memory must be positive, not {self.memory!r}")
        if self.resume and self.output is None:
            raise InputError("resume needs the output to continue from")
        if self.defocus_m is not None and self.probe is not None:
            raise InputError(
                "defocus describes a probe made from the data: give a probe or a defocus, not both"
            )

    @property
    def memory_bytes(self) -> float:
        return quantity(self.memory, "bytes", "memory")

    @property
    def defocus_m(self) -> float | None:
        return None if self.defocus is None else quantity(self.defocus, "length", "defocus")

    def applied_to(self, scan: Scan) -> Scan:
        """The scan with the propagation that the options ask for."""
        if not isinstance(scan, Scan):
            raise InputError(f"expected a Scan, as ptychonb.load gives, not {type(scan).__name__}")
        geometry = scan.geometry
        if self.near_field is not None and self.near_field != (geometry.propagation == "near"):
            geometry = replace(
                geometry, propagation="near" if self.near_field else "far", focus_distance_m=None
            )
        if self.focus_distance is not None:
            geometry = replace(
                geometry, focus_distance_m=quantity(self.focus_distance, "length", "focus distance")
            )
        if geometry.propagation == "near" and self.defocus is not None:
            raise InputError("defocus does not apply to the near field: did you mean the focus distance?")
        if geometry.propagation == "fourier" and self.refine_positions:
            raise InputError("positions cannot be refined in Fourier ptychography")
        return replace(scan, geometry=geometry)

    def as_settings(self) -> dict[str, Any]:
        """Plain values, for the result file."""
        settings = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in vars(self).items()
        }
        for name in ("probe", "output"):
            if settings[name] is not None:
                settings[name] = (
                    str(settings[name])
                    if isinstance(settings[name], str) or hasattr(settings[name], "__fspath__")
                    else "array"
                )
        return settings
