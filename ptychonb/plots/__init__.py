"""Pictures of results and scans."""

from .summary import draw_summary

__all__ = ["draw_summary"]
