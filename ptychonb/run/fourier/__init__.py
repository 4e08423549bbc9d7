"""Fourier ptychography beyond the plain run: calibrating the microscope, judging the image, and tiles.

The verdict is part of a run, and the calibration makes runs, so this imports none of them until it is asked.
"""

from ...scan import Scan
from ..findings import Findings
from ..options import Options


def needs_calibration(options: Options) -> bool:
    return bool(options.auto or options.refine_positions or options.find_geometry)


def asks_for(options: Options, name: str) -> bool:
    """Whether the option of this name is on. `auto` turns on each part of the model that no flag pins."""
    given = getattr(options, name)
    return bool(options.auto if given is None else given)


def calibrate(scan: Scan, options: Options) -> Findings:
    """What `find_microscope` finds. Every rank must call it, and one does the work, on a small patch."""
    from .calibration import find_microscope

    with options.comm.collective():
        findings = find_microscope(scan, options) if options.comm.rank == 0 else Findings()
    return options.comm.broadcast(findings)
