"""What a file says about its scan. Readers fill this in, and `assemble` makes a `Scan` of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..scan.frames import FrameSource
from ..units import ELECTRON_VOLT_J, electron_wavelength_m, photon_wavelength_m

HARDEST_PHOTON_J = 59.9e3 * ELECTRON_VOLT_J
"""Electron microscopes start at 60 kV, where ptychography with X-rays is rare."""
_EVEN_MONITOR = 0.01  # rms, of the mean: less changes no image


@dataclass
class Contents:
    """None stands for what the file does not say. Pairs are (row, column)."""

    format: str
    frames: FrameSource
    positions_m: np.ndarray | None = None
    scan_shape: tuple[int, ...] | None = None
    step_m: np.ndarray | None = None
    wavelength_m: float | None = None
    is_electrons: bool = False
    distance_m: float | None = None
    detector_pixel_m: np.ndarray | None = None
    angular_pixel_rad: np.ndarray | None = None
    frequency_pixel_per_m: np.ndarray | None = None
    """A far-field pixel as a spatial frequency, which becomes an angle once the wavelength is known."""
    near_field: bool = False
    focus_distance_m: float | None = None
    directions: np.ndarray | None = None
    """Illumination sines, which make it Fourier ptychography."""
    led_height_m: float | None = None
    """So does this: the positions are then those of LEDs this far from the sample."""
    numerical_aperture: float | None = None
    magnification: float = 1
    mask: np.ndarray | None = None
    dark: np.ndarray | None = None
    gain: np.ndarray | None = None
    saturation: float | None = None
    center_px: np.ndarray | None = None
    orientation: int = 0
    is_transposed: bool = False
    """Whether the file asks for its frames to be transposed, unless the user gives the axes."""
    is_column_major: bool = False
    """Whether frames from MATLAB are still as HDF5 shows them, so that its masks must be too."""
    is_aborted: bool = False
    """Whether the series stopped early, so that the last positions have no frames."""
    heeds: tuple[str, ...] = ()
    """Which of the options `dataset` and `frame_axis` mean anything for this file."""
    files: list[Path] = field(default_factory=list)
    """Every file that the scan is read from."""
    doubts: dict[str, str] = field(default_factory=dict)
    """Why a value that the file does hold cannot be used."""
    cautions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Warnings of what the file says but is not applied, each with the options that answer it."""

    @contextmanager
    def stating(self, name: str) -> Iterator[None]:
        """Keep an `InputError` about the field `name` in `doubts`: the user may yet override that value."""
        try:
            yield
        except InputError as error:
            self.doubts[name] = str(error)

    def caution(self, message: str, *unless: str) -> None:
        """Have this warned of when the scan is opened, `unless` one of these options is given."""
        self.cautions[message] = unless

    def note_rotation(self, name: str, value: float | None) -> None:
        """Caution that it is not applied: no program documents its sense, nor how the detector is mounted."""
        if value:
            self.caution(
                f"the file's {name} of {value:g} is not applied: give --scan-rotation, or --find-geometry",
                "scan_rotation",
            )

    def note_monitor(self, name: str, readings: np.ndarray) -> None:
        """Caution if these readings of the beam's intensity, one for each frame, vary enough to matter."""
        if readings.size > 1 and readings.std() > _EVEN_MONITOR * abs(readings.mean()):
            self.caution(f"the beam's intensity varies by {name}, which is not applied: see --frame-scale")

    def set_voltage(self, voltage_v: float | None) -> None:
        """Mark the beam as electrons, and set their wavelength. An unknown voltage is None, 0 or -1."""
        self.is_electrons = True
        if voltage_v is not None and 0 < voltage_v < np.inf:
            self.wavelength_m = electron_wavelength_m(float(voltage_v))

    def set_energy(self, energy_j: float | None, name: str) -> None:
        """Set the wavelength of photons of this energy, or of electrons if the beam is known to be those."""
        if energy_j is None:
            return
        self.wavelength_m = photon_wavelength_m(energy_j, name)
        if self.is_electrons:
            self.set_voltage(energy_j / ELECTRON_VOLT_J)
        elif energy_j > HARDEST_PHOTON_J:
            self.caution(
                f"{name} of {energy_j / ELECTRON_VOLT_J / 1e3:.4g} keV is taken for a photon's: "
                "for electrons, give --voltage",
                *("wavelength", "energy", "voltage"),
            )
