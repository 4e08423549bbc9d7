"""What was measured, read on demand, and what is wrong with it."""

from .scan import Scan

__all__ = ["Scan"]
