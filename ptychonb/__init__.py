"""Fast, constant-memory ptychography on a CPU, with a spectral start."""

import logging

from .errors import InputError
from .formats import load
from .geometry import Geometry
from .live import LiveReconstruction
from .result import Result
from .run.linear import ScanOperator
from .run.reconstruction import Reconstruction, reconstruct
from .run.warmup import warm_up
from .scan import Scan

__all__ = [
    "Geometry",
    "InputError",
    "LiveReconstruction",
    "Reconstruction",
    "Result",
    "Scan",
    "ScanOperator",
    "load",
    "reconstruct",
    "warm_up",
]

# Without a handler, Python would print warnings on the standard error of a program that asked for none.
logging.getLogger(__name__).addHandler(logging.NullHandler())
