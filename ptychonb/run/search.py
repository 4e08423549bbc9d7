"""The searches before and after a run, where the options ask for them."""

from dataclasses import replace

from ..errors import InputError
from ..scan import Scan
from .auto import choose_model, grown, trial_frames
from .checkpoint import check_same, checkpoint_to_resume
from .findings import Findings
from .options import Options
from .stages import Run
from .worst_part import WorstPart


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
    findings = replace(findings, may_grow=len(scan) > trial_frames(scan))
    return options.comm.broadcast(findings)  # trials on threads differ a little


def search_again(scan: Scan, options: Options, run: Run) -> Findings | None:
    """The findings for another run, if this one shows a flaw that its search could not see."""
    if not (run.findings and (worst := WorstPart.of(run.operator, run.state))):
        return None
    with options.comm.collective():
        findings = grown(run.findings, scan, options, worst, run.state.axes)
    return options.comm.broadcast(findings and findings.answering(scan, options))
