"""The PNGs by which results and scans show themselves in a notebook."""

import io

from ..result import Result
from ..scan import Scan
from ..scan.inspection import Inspection
from .scan import draw_scan
from .summary import draw_summary

MOST_BYTES = 128e6
"""The most bytes of frames to read, so that naming a large scan in a cell does not stall the notebook."""


def result_png(result: Result) -> bytes:
    draw_summary(result, picture := io.BytesIO())
    return picture.getvalue()


def scan_png(scan: Scan) -> bytes:
    title = "{} frames of {} x {} pixels".format(*scan.frames.shape)
    if (step := 1 + int(len(scan) * scan.frames.frame_bytes / MOST_BYTES)) > 1:
        scan, title = scan.select(slice(None, None, step)), f"{title}, of which one in {step} is shown"
    draw_scan(Inspection.of(scan), title, picture := io.BytesIO())
    return picture.getvalue()
