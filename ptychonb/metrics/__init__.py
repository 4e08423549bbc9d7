"""How good an image is: its error against a truth, and its resolution."""

from .images import error_against_truth, lit_object, normalised_error

__all__ = ["error_against_truth", "lit_object", "normalised_error"]
