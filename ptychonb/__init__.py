"""Fast, constant-memory ptychography on a CPU, with a spectral start."""

from .errors import InputError
from .formats import load
from .geometry import Geometry
from .reconstruction import Reconstruction, reconstruct
from .result import Result
from .scan import Scan

__all__ = ["Geometry", "InputError", "Reconstruction", "Result", "Scan", "load", "reconstruct"]
