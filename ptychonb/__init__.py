"""Fast, constant-memory ptychography on a CPU, with a spectral start."""

from .errors import InputError
from .geometry import Geometry
from .result import Result
from .scan import Scan

__all__ = ["Geometry", "InputError", "Result", "Scan"]
