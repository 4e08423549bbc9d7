"""Scans with a known truth."""

from .scans import FAR_FIELD, NEAR_FIELD, Simulation, simulate

__all__ = ["FAR_FIELD", "NEAR_FIELD", "Simulation", "simulate"]
