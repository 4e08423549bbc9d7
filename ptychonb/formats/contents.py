"""What a file says about its scan. Readers fill this in, and `assemble` makes a `Scan` of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..scan.frames import FrameSource


@dataclass
class Contents:
    """None stands for what the file does not say. Pairs are (row, column)."""

    format: str
    frames: FrameSource
    positions_m: np.ndarray | None = None
    scan_shape: tuple[int, ...] | None = None
    step_m: np.ndarray | None = None
    wavelength_m: float | None = None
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
    files: list[Path] = field(default_factory=list)
    """Every file that the scan is read from."""
    doubts: dict[str, str] = field(default_factory=dict)
    """Why a value that the file does hold cannot be used."""

    @contextmanager
    def stating(self, name: str) -> Iterator[None]:
        """Put off an error about one value, which the user may be about to override."""
        try:
            yield
        except InputError as error:
            self.doubts[name] = str(error)
