"""Calibrating a Fourier ptychography microscope from its own frames."""

from ...errors import InputError
from ...scan import Scan
from ..findings import Findings
from ..options import Options


def needs_calibration(options: Options) -> bool:
    return bool(options.auto or options.refine_positions or options.find_geometry)


def calibrate(scan: Scan, options: Options) -> Findings:
    raise InputError("auto, refine_positions and find_geometry are not available in Fourier ptychography")
