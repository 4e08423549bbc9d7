"""Reconstructing while the scan is measured.

`store` keeps the frames, `canvas` is the growing object, `preview` improves it a few frames at a time,
`shutter` tells it which to leave out, `starts` gives it its probe, `workers` holds the threads,
and `session` is what a program calls.
"""

from .session import LiveReconstruction

__all__ = ["LiveReconstruction"]
