"""The options of a reconstruction. The command line's flags have the same names."""

import difflib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..files import PathLike
from ..formats.probes import is_of_other_kind, load_probe, stored_pixel_m
from ..geometry import Geometry, Propagation
from ..model.aberrations import DEFOCUS, parsed
from ..parallel.communicator import SERIAL, Communicator, MpiCommunicator
from ..result import Result
from ..scan import Scan
from ..scan.cache import DEFAULT_MEMORY_BYTES
from ..scan.scan import checked_probe
from ..solvers.annealing import FEWEST_TO_ANNEAL
from ..solvers.engines import ENGINES
from ..solvers.state import LAST_STEP, Schedule
from ..solvers.textbook import STEP_RULES
from ..start.first_estimate import BEAM_OR_PROBE, Knowledge
from ..start.given import is_on_grid, resampled_probe
from ..start.probe_guess import Beam
from ..start.spectral import PREPROCESSING, Spectral
from ..units import Kind, quantity

CHOICES = {
    "init": ("spectral", "published", "flat", "random"),
    "spectral_from": ("flat", "random"),
    "preprocessing": tuple(PREPROCESSING),
    "engine": tuple(ENGINES),
    "step_rule": ("auto", *STEP_RULES),
    "noise": ("auto", "amplitude", "poisson"),
    "precision": ("single", "double"),
}
# After two of ours, a pass of refinement gains more than a third would.
MOST_POWER_ITERATIONS = {"spectral": 2, "published": 50}
MOST_MODES = 32
MOST_SLICES = 1000
THICK_LAST_STEP = 1 / 4
"""Smoothing along the beam averages the noise that smaller steps would."""

_COUNT = (Integral, lambda n: n >= 1, "a whole number of at least 1")
_FRACTION = (Real, lambda x: 0 < x < 1, "between 0 and 1")
_RANGES: dict[str, tuple[type, Callable[[Any], bool], str]] = {
    "passes": _COUNT,
    "power_iterations": _COUNT,
    "power_batch": _COUNT,
    "beta": _FRACTION,
    "quantile": _FRACTION,
    "modes": (Integral, lambda n: 1 <= n <= MOST_MODES, f"a whole number from 1 to {MOST_MODES}"),
    "slices": (Integral, lambda n: 1 <= n <= MOST_SLICES, f"a whole number from 1 to {MOST_SLICES}"),
    "threads": (Integral, lambda n: 1 <= n <= 1024, "a whole number from 1 to 1024"),
    "seed": (Integral, lambda n: n >= 0, "a whole number of at least 0"),
    "shift": (Real, lambda x: 0 <= x < 1e6, "from 0 to a million"),
    "regularise": (Real, lambda x: 0 <= x <= 1e6, "from 0 to a million"),
    "step_size": (Real, lambda x: 0 < x < np.inf, "positive"),
    "step_decay": (Real, lambda x: 0 < x <= 1, "above 0 and at most 1"),
}
BEAM_OPTIONS = ("defocus", "aberrations", "aperture", "semi_angle")
_NOT_FOURIER = (
    "vary_probe",
    "fit_gain",
    "amplitude_correction",
    "aperture",
    "semi_angle",
    "aberrations",
    "thickness",
    "pure_phase",
    "object",
)
_ITERATING = (
    "preprocessing",
    "spectral_from",
    "shift",
    "power_iterations",
    "power_batch",
    "amplitude_correction",
    "self_calibrate",
)
_SPECTRAL_ONLY = ("beta", "quantile", *_ITERATING)


@dataclass(frozen=True, kw_only=True)
class Options:
    """docs/reconstruct.md and docs/spectral.md describe each. A length is in metres, or text with a unit."""

    auto: bool = False
    passes: int | None = None
    init: str = "spectral"
    spectral_from: str = "flat"
    preprocessing: str | Callable[[np.ndarray], np.ndarray] = "optimal"
    beta: float = Spectral.beta
    quantile: float = Spectral.quantile
    shift: float | None = None
    power_iterations: int | None = None
    power_batch: int | None = None
    amplitude_correction: bool = False
    self_calibrate: bool = False
    engine: str = "rpie"
    step_rule: str = "auto"
    step_size: float = 1.0
    step_decay: float = 0.98
    noise: str = "auto"
    regularise: float | None = None
    frame_scale: bool | None = None
    background: bool | None = None
    probe: ArrayLike | PathLike | None = None
    defocus: float | str | None = None
    aperture: float | str | None = None
    semi_angle: float | str | None = None
    aberrations: str | Mapping[str, float | str] | None = None
    object: ArrayLike | PathLike | Result | None = None
    slices: int | None = None
    thickness: float | str | None = None
    pure_phase: bool | None = None
    fix_probe: bool = False
    modes: int | None = None
    vary_probe: bool | None = None
    descan: bool | None = None
    fit_gain: bool | None = None
    refine_positions: bool | None = None
    find_geometry: bool | None = None
    screen: bool | None = None
    frc: bool = False
    near_field: bool | None = None
    focus_distance: float | str | None = None
    precision: str = "single"
    threads: int | None = None
    communicator: Any = None
    memory: float | str = f"{DEFAULT_MEMORY_BYTES / 1e6:g}MB"
    seed: int = 0
    output: PathLike | None = None
    resume: bool = False

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        """None stands for the default."""
        names = [field.name for field in fields(cls)]
        for name in keywords.keys() - names:
            is_passes = name in ("iterations", "epochs")
            close = ["passes"] if is_passes else difflib.get_close_matches(name, names, 1)
            hint = f": did you mean {close[0]}?" if close else ""
            raise InputError(f"there is no option {name!r}{hint}")
        given = {name: value for name, value in keywords.items() if value is not None}
        return cls(**{name: v.item() if isinstance(v, np.generic) else v for name, v in given.items()})

    def __post_init__(self) -> None:
        self._check_values()
        self._check_start()
        self._check_engine()
        self._check_beam()
        self._check_slices()

    def _check_values(self) -> None:
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if value not in choices and not (name == "preprocessing" and callable(value)):
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        for name, (kind, is_allowed, wanted) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, kind) and is_allowed(value)):
                raise InputError(f"{name} must be {wanted}, not {value!r}")
        if not self.memory_bytes > 0:
            raise InputError(f"memory must be positive, not {self.memory!r}")
        if self.resume and self.output is None:
            raise InputError("resume needs the output to continue from")

    def _check_start(self) -> None:
        if self.spectral is None:
            for name in filter(self._is_given, _SPECTRAL_ONLY):
                raise InputError(f"{name} belongs to the spectral start, but init is {self.init}")
        elif self.passes:
            needed = (self.power_iterations or 1) * self.spectral.passes_per_iteration
            if needed > self.passes:
                raise InputError(f"the power_iterations take {needed} passes, but passes is {self.passes}")
        if self.auto and self.is_as_published:
            raise InputError("auto does not combine with the published start or the textbook's step rules")
        if self.self_calibrate and self.fix_probe:
            raise InputError("self_calibrate refines the probe, which fix_probe forbids")
        if self.object is not None and (self.frc or self.auto or not self.deconvolves):
            raise InputError(
                "object is a start of its own: it combines with no other, and not with auto or frc"
            )

    def _check_engine(self) -> None:
        if self.engine == "wirtinger" and self.step_rule != "auto":
            raise InputError("step_rule does not apply to Wirtinger flow, which has its own")
        if self._is_given("step_decay") and self.step_rule != "decay":
            raise InputError("step_decay needs the step rule decay")
        if self.regularise and self.is_textbook:
            raise InputError(
                "regularise does not combine with the textbook's step rules, which stay as printed"
            )
        if self.noise == "poisson" and self.engine == "wirtinger":
            raise InputError("noise does not apply to Wirtinger flow, which has its own loss")

    def _check_beam(self) -> None:
        probe = self.probe
        has_phase = isinstance(probe, np.ndarray) and probe.dtype.kind == "c" and probe.imag.any()
        if self.beam != Beam() and has_phase:
            raise InputError(BEAM_OR_PROBE)
        if self.descan and self.vary_probe:
            raise InputError("descan holds the beam's tilts, which vary_probe would refine: give only one")
        if self.aperture is not None and self.aberrations is not None:
            raise InputError("aberrations belong to a focused beam, and aperture to a pinhole: give only one")
        if self.aperture is not None and self.semi_angle is not None:
            raise InputError("give the aperture of a pinhole or the semi_angle of a focused beam, not both")

    def _check_slices(self) -> None:
        if self.thickness_m is None:
            if self.is_thick:
                raise InputError("slices need the thickness that they fill, as in --thickness 15nm")
            return
        if not self.thickness_m > 0:
            raise InputError(f"thickness must be positive, not {self.thickness!r}")
        for name, is_refused in {
            "auto": self.auto,
            f"the engine {self.engine}": self.engine != "rpie",
            "the textbook's step rules": self.is_textbook,
            "a spectral or random start": not (self.init == "flat" or self.deconvolves),
        }.items():
            if is_refused and self.slices != 1:
                raise InputError(f"a thick object does not combine with {name}")

    def _is_given(self, name: str) -> bool:
        """Whether an option differs from its default."""
        return getattr(self, name) != getattr(Options, name)

    @property
    def thickness_m(self) -> float | None:
        return None if self.thickness is None else quantity(self.thickness, "length", "thickness")

    @property
    def is_thick(self) -> bool:
        return (self.slices or 1) > 1

    @property
    def spectral(self) -> Spectral | None:
        if self.init not in ("spectral", "published"):
            return None
        published = self.init == "published"
        # Without a shift, a mini-batch would wipe out the pixels that it does not light.
        shift = 0 if published and not self.power_batch else Spectral.shift
        return Spectral(
            published,
            self.preprocessing,
            self.beta,
            self.quantile,
            shift if self.shift is None else float(self.shift),
            self.power_batch,
            bool(self.amplitude_correction),
            bool(self.self_calibrate),
        )

    @property
    def deconvolves(self) -> bool:
        """Whether the default start applies. Any option of the power iterations asks for those instead."""
        return self.init == "spectral" and not any(map(self._is_given, _ITERATING))

    @property
    def deconvolves_twice(self) -> bool:
        """A pass of PIE gains more than a second iteration, and so does one that refines the probe."""
        is_batch = self.engine == "gd" and not self.is_textbook
        return is_batch and self.fix_probe and (self.passes or np.inf) > 2

    @property
    def most_power_iterations(self) -> int:
        """Unless their number is given, they leave half of the passes to refinement."""
        if self.power_iterations or self.spectral is None:
            return self.power_iterations or 0
        most = MOST_POWER_ITERATIONS[self.init]
        return int(np.clip((self.passes or np.inf) / (2 * self.spectral.passes_per_iteration), 1, most))

    @property
    def memory_bytes(self) -> float:
        return quantity(self.memory, "bytes", "memory")

    @property
    def comm(self) -> Communicator:
        return SERIAL if self.communicator is None else MpiCommunicator(self.communicator)

    @property
    def beam(self) -> Beam:
        def si(name: str, kind: Kind) -> float | None:
            return None if (value := getattr(self, name)) is None else quantity(value, kind, name)

        defocus_m = si("defocus", "length")
        aberrations = {} if self.aberrations is None else parsed(self.aberrations)
        if DEFOCUS in aberrations:
            if defocus_m is not None:
                raise InputError("C10 is the defocus: give it only once")
            defocus_m = aberrations.pop(DEFOCUS).real
        return Beam(defocus_m, si("aperture", "length"), si("semi_angle", "angle"), aberrations or None)

    @property
    def first_schedule(self) -> Schedule:
        last_step = THICK_LAST_STEP if self.is_thick else LAST_STEP
        return Schedule(float(self.step_size), last_step=last_step * min(self.step_size, 1))

    @property
    def may_go_on(self) -> bool:
        """Once it is done, a run too short to anneal can be resumed as if it had never stopped."""
        return (self.passes or np.inf) < FEWEST_TO_ANNEAL

    @property
    def is_textbook(self) -> bool:
        return self.step_rule != "auto" or self.engine == "wirtinger"

    @property
    def is_as_published(self) -> bool:
        """Whether a published method is asked for, which gets no screening, bias or prior by default."""
        return self.is_textbook or self.init == "published"

    @property
    def screens(self) -> bool:
        return not self.is_as_published if self.screen is None else self.screen

    @property
    def may_have_background(self) -> bool:
        return not self.is_as_published if self.background is None else self.background

    @property
    def may_regularise(self) -> bool:
        return not self.is_as_published if self.regularise is None else self.regularise > 0

    @property
    def dtype(self) -> type:
        return np.complex64 if self.precision == "single" else np.complex128

    def starting_probe(self, scan: Scan, shape: tuple[int, int] | None = None) -> np.ndarray | None:
        """A checked copy of the given one, as (modes, H, W), for the scan's frames or for tiles of a `shape`.

        That of a result is brought to the scan's pixels.
        """
        probe = self.probe
        if isinstance(path := probe, str | os.PathLike):
            probe = load_probe(path)
            if is_of_other_kind(path, scan.geometry):
                raise InputError(
                    f"{path} holds the probe of a scanned beam, but Fourier ptychography needs a pupil"
                    if scan.geometry.propagation == "fourier"
                    else f"{path} holds a pupil from Fourier ptychography, but this scan needs a beam's probe"
                )
            if (pixel_m := stored_pixel_m(path)) is not None and scan.geometry.propagation != "fourier":
                probe = resampled_probe(probe, pixel_m, scan)
        return None if probe is None else checked_probe(np.asarray(probe), shape or scan.frame_shape)

    def resamples_probe(self, scan: Scan) -> bool:
        if not isinstance(self.probe, str | os.PathLike) or (pixel_m := stored_pixel_m(self.probe)) is None:
            return False
        return not is_on_grid(load_probe(self.probe), pixel_m, scan)

    def knowledge(self, probe: np.ndarray | None) -> Knowledge:
        """What the start is told. Its trials use rPIE only if the engine is of that family."""
        engine = "rpie" if "pie" in self.engine else "gd"
        is_pinned = bool(self.fix_probe) or self.is_as_published
        return Knowledge(
            self.beam,
            probe,
            self.find_geometry,
            self.may_have_background,
            engine,
            self.slices or 1,
            pure_phase=bool(self.pure_phase),
            is_pinned=is_pinned,
            # That start gives any ramp to the probe anyway. A given object has the one that suits its probe.
            may_aim=self.deconvolves and not is_pinned and self.object is None,
        )

    def is_thin_and_far(self, scan: Scan) -> bool:
        return not self.is_thick and scan.geometry.propagation == "far"

    def applied_to(self, scan: Scan) -> Scan:
        """The scan with the propagation that the options ask for."""
        if not isinstance(scan, Scan):
            raise InputError(f"expected a Scan, as ptychonb.load gives, not {type(scan).__name__}")
        geometry = scan.geometry
        if self.near_field is not None and self.near_field != (geometry.propagation == "near"):
            propagation: Propagation = "near" if self.near_field else "far"
            geometry = replace(geometry, propagation=propagation, focus_distance_m=None)
        if self.focus_distance is not None:
            focus_m = quantity(self.focus_distance, "length", "focus distance")
            geometry = replace(geometry, focus_distance_m=focus_m)
        self._check_geometry(geometry)
        return scan if geometry is scan.geometry else replace(scan, geometry=geometry)

    def _check_geometry(self, geometry: Geometry) -> None:
        if geometry.propagation == "near" and self.aperture is None:
            for name in ("defocus", "semi_angle"):
                if getattr(self, name) is not None:
                    raise InputError(
                        f"{name} does not apply to the near field: did you mean the focus distance?"
                    )
        if geometry.propagation == "near" and self.aberrations is not None:
            raise InputError("aberrations do not apply to the near field")
        if geometry.propagation != "far" and self.descan:
            raise InputError("descan applies only to the far field")
        if geometry.focus_distance_m and self.aperture is not None:
            raise InputError("aperture describes a plane wave through a pinhole, but this is a cone beam")
        for name in _NOT_FOURIER if geometry.propagation == "fourier" else ():
            if (value := getattr(self, name)) is not None and (not np.isscalar(value) or value):
                raise InputError(f"{name} is not available in Fourier ptychography")

    def as_settings(self) -> dict[str, Any]:
        """Plain values, for the result file."""
        return {name: _plain(value) for name, value in vars(self).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if value is None or isinstance(value, str | int | float) else f"({type(value).__name__})"
