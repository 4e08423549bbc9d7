"""The search that comes before a run, where the options ask for one."""

from ..errors import InputError
from ..scan import Scan
from .auto import choose_model
from .checkpoint import check_same, checkpoint_to_resume
from .findings import Findings
from .options import Options


def search(scan: Scan, options: Options) -> Findings | None:
    """`scan` has its propagation already. A checkpoint's findings are not searched for again."""
    is_fourier = scan.geometry.propagation == "fourier"
    if is_fourier:
        from .fourier import calibrate, needs_calibration

    if not (needs_calibration(options) if is_fourier else options.auto):
        return None
    with options.comm.collective():
        saved = checkpoint_to_resume(options)
    if saved:
        if not (findings := Findings.of(saved)):
            raise InputError(f"cannot resume: {options.output} was made without a search. Leave out --resume")
        check_same(findings.compared_with(scan, options), options)
        return findings
    if is_fourier:
        return calibrate(scan, options).answering(scan, options)
    with options.comm.collective():
        findings = choose_model(scan, options).answering(scan, options)
    return options.comm.broadcast(findings)  # trials on threads differ a little
