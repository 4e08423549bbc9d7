"""The search that comes before a run, where the options ask for one."""

from ..scan import Scan
from .checkpoint import checkpoint_to_resume
from .findings import Findings
from .options import Options


def search(scan: Scan, options: Options) -> Findings | None:
    """`scan` has its propagation already."""
    if scan.geometry.propagation == "fourier":
        from .fourier import calibrate, needs_calibration

        if not needs_calibration(options):
            return None
        with options.comm.collective():
            saved = checkpoint_to_resume(options)
        return (saved and Findings.of(saved)) or calibrate(scan, options)
    return None
