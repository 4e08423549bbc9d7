"""Starting from the object of an earlier result, or from an array."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from ..errors import InputError
from ..formats.stacks import reading
from ..model.estimate import Estimate, as_slices
from ..model.operator import Operator
from ..result import Result
from ..scan import Scan
from ..start.first_estimate import Knowledge
from ..start.given import resampled_object, resampled_probe, spread
from ..start.probe_guess import Beam
from ..start.thick import downstream
from .options import Options


@dataclass(frozen=True)
class Earlier:
    """The object that a run is given to start from, and the result that it came in, if any."""

    slices: np.ndarray
    """(S, rows, cols)."""
    result: Result | None = None

    @classmethod
    def given_in(cls, options: Options, scan: Scan) -> Self | None:
        if (given := options.object) is None:
            return None
        if isinstance(given, str | os.PathLike):
            with reading(path := Path(given)):
                given = Result.load(path) if h5py.is_hdf5(path) else np.load(path)
        if isinstance(given, Result):
            obj = _checked_object(given.object if given.slices is None else given.slices)
            _check_same_scan(given, scan)
            return cls(as_slices(obj).astype(options.dtype), given)
        obj = _checked_object(np.asarray(given))
        if (obj.shape[-2:] < np.ptp(scan.positions_m, axis=0) / scan.pixel_size_m).any():
            raise InputError(f"the object has shape {obj.shape} but the scan covers {scan.layout()[1]}")
        return cls(as_slices(obj).astype(options.dtype))

    def known(self, known: Knowledge, operator: Operator) -> Knowledge:
        """With the axes and the probe that the object was found with, unless the options describe others."""
        if (result := self.result) is None:
            return known
        known = replace(known, axes=np.array(result.progress["axes"]) if not known.find_geometry else None)
        if known.probe is not None or replace(known.beam, semi_angle_rad=None) != Beam():
            return known
        widest = result.probe if result.wide_probe is None else result.wide_probe
        probe = resampled_probe(widest, result.pixel_size_m, operator.scan)
        if operator.slab and result.slices is None:  # a thin model has the beam as it is halfway through
            probe = downstream(operator, probe, -operator.slab.thickness_m * (1 - 1 / known.slices) / 2)
        is_resampled = probe.shape[1:] != result.probe.shape[1:]
        return replace(known, probe=probe, beam=Beam(), is_resampled=is_resampled)

    def put_into(self, estimate: Estimate, scan: Scan) -> None:
        """Resample it into the estimate, with the middle of its scan, or of an array, on that of `scan`."""
        shape = estimate.field_shape
        if self.result is None:
            pixel_m = scan.pixel_size_m
            middle_px, to_px = np.array(self.slices.shape[1:]) // 2, np.array(shape) // 2
        else:
            pixel_m = self.result.pixel_size_m
            middle_px, to_px = _middle_px(self.result), _middle_px(estimate)
        spread(resampled_object(self.slices, pixel_m, middle_px, scan, shape, to_px), estimate.slices)


def _middle_px(solution: Result | Estimate) -> np.ndarray:
    """The mean row and column of the windows' centres."""
    return solution.positions_px.mean(axis=0) + np.array(solution.probe.shape[1:]) // 2


def _checked_object(obj: np.ndarray) -> np.ndarray:
    is_numeric = obj.ndim in (2, 3) and obj.dtype.kind in "uifc"
    if not (is_numeric and np.isfinite(obj).all() and obj.any()):
        raise InputError(
            "the object must be a result, or a finite transmission of shape (rows, cols) or "
            f"(slices, rows, cols) that is not all zero, but this is {obj.dtype} {obj.shape}"
        )
    return obj


def _check_same_scan(result: Result, scan: Scan) -> None:
    count, propagation = len(result.positions_px), result.geometry.propagation
    if count != len(scan) or propagation != scan.geometry.propagation:
        raise InputError(
            f"the object is from a {propagation}-field scan of {count} frames, and this is a "
            f"{scan.geometry.propagation}-field one of {len(scan)}: give it as an array instead"
        )
