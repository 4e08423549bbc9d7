"""What a search before the run found out about a scan.

A checkpoint keeps it, so a resumed run need not search.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..geometry import Geometry
from ..result import Result
from ..scan import Scan
from ..scan.stray_light import without_stray_light
from .options import BEAM_OPTIONS, Options

_PREFIX = "found_"


@dataclass(frozen=True)
class Findings:
    options: dict[str, Any] = field(default_factory=dict)
    """Keywords of `reconstruct`, with plain values, that take the place of the user's."""
    positions_m: np.ndarray | None = None
    """(N, 2) in place of the scan's."""
    geometry: Geometry | None = None
    probe: np.ndarray | None = None
    """(modes, H, W) to start from."""
    stray_light: np.ndarray | None = None
    """(N,) to take off each frame."""
    sentences: list[str] = field(default_factory=list)
    """What was found, in physical terms."""
    flags: list[str] = field(default_factory=list)
    """Those that repeat the result without a search."""
    asked: dict[str, int | None] = field(default_factory=dict)
    """What the user gave for the search itself, and in the place of `options`."""
    stated_positions_m: np.ndarray | None = None
    stated_geometry: Geometry | None = None
    """The scan's own, where they were replaced."""
    may_grow: bool = False
    """Whether the part that the run fits worst is still to be searched."""

    def answering(self, scan: Scan, options: Options) -> Self:
        """With a record of the question."""
        given = {name: getattr(options, name) for name in ("auto", "find_geometry", *self.options)}
        return replace(
            self,
            asked={name: None if value is None else int(value) for name, value in given.items()},
            stated_positions_m=None if self.positions_m is None else scan.positions_m,
            stated_geometry=self.geometry and scan.geometry,
        )

    def compared_with(self, scan: Scan, options: Options) -> dict[str, bool]:
        """Whether each part of that question is the same. These findings would silently overrule a change."""
        stated_m = scan.positions_m if self.stated_positions_m is None else self.stated_positions_m
        return {
            "geometry": self.stated_geometry in (None, scan.geometry),
            "set of positions": len(stated_m) == len(scan) and np.allclose(stated_m, scan.positions_m),
            **{
                f"--{name.replace('_', '-')}": getattr(options, name) == was
                for name, was in self.asked.items()
            },
        }

    def applied_to(self, scan: Scan, options: Options) -> tuple[Scan, Options]:
        positions_m = scan.positions_m if self.positions_m is None else self.positions_m
        start = {} if self.probe is None else {"probe": self.probe, **dict.fromkeys(BEAM_OPTIONS)}
        scan = replace(scan, positions_m=positions_m, geometry=self.geometry or scan.geometry)
        scan = scan if self.stray_light is None else without_stray_light(scan, self.stray_light)
        return scan, replace(options, **self.options | start)

    def as_progress(self) -> dict[str, Any]:
        """For `Result.progress`."""
        return {_PREFIX + name: value for name, value in asdict(self).items()}

    @classmethod
    def of(cls, result: Result) -> Self | None:
        found = {
            key.removeprefix(_PREFIX): value
            for key, value in result.progress.items()
            if key.startswith(_PREFIX)
        }
        if not found:
            return None
        optics = {
            name: Geometry(**found[name]) for name in ("geometry", "stated_geometry") if found.get(name)
        }
        return cls(**found | optics)
