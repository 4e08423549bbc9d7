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
        result = given if isinstance(given, Result) else None
        obj = np.asarray(
            given if result is None else result.object if result.slices is None else result.slices
        )
        if (
            obj.ndim not in (2, 3)
            or obj.dtype.kind not in "uifc"
            or not np.isfinite(obj).all()
            or not obj.any()
        ):
            raise InputError(
                "the object must be a result, or a finite transmission of shape (rows, cols) or "
                f"(slices, rows, cols) that is not all zero, but this is {obj.dtype} {obj.shape}"
            )
        if result and (len(result.positions_px), result.geometry.propagation) != (
            len(scan),
            scan.geometry.propagation,
        ):
            raise InputError(
                f"the object is from a {result.geometry.propagation}-field scan of "
                f"{len(result.positions_px)} frames, and this is a {scan.geometry.propagation}-field one of "
                f"{len(scan)}: give it as an array instead"
            )
        if not result and (obj.shape[-2:] < np.ptp(scan.positions_m, axis=0) / scan.pixel_size_m).any():
            raise InputError(f"the object has shape {obj.shape} but the scan covers {scan.layout()[1]}")
        return cls(as_slices(obj).astype(options.dtype), result)

    def known(self, known: Knowledge, operator: Operator) -> Knowledge:
        """With the axes and the probe that the object was found with, unless the options describe others."""
        if (result := self.result) is None:
            return known
        known = replace(known, axes=np.array(result.progress["axes"]) if not known.find_geometry else None)
        if known.probe is not None or replace(known.beam, semi_angle_rad=None) != Beam():
            return known
        probe = resampled_probe(
            result.probe if result.wide_probe is None else result.wide_probe,
            result.pixel_size_m,
            operator.scan,
        )
        if operator.slab and result.slices is None:  # a thin model has the beam as it is halfway through
            probe = downstream(operator, probe, -operator.slab.thickness_m * (1 - 1 / known.slices) / 2)
        return replace(
            known, probe=probe, beam=Beam(), is_resampled=probe.shape[1:] != result.probe.shape[1:]
        )

    def put_into(self, estimate: Estimate, scan: Scan) -> None:
        """The middle of its scan, or of an array, goes to the middle of this one."""
        shape = estimate.field_shape
        if self.result is None:
            pixel_m, middle_px, to_px = (
                scan.pixel_size_m,
                np.array(self.slices.shape[1:]) // 2,
                np.array(shape) // 2,
            )
        else:
            pixel_m = self.result.pixel_size_m
            middle_px, to_px = (
                positions_px.mean(axis=0) + np.array(probe.shape[1:]) // 2
                for positions_px, probe in (
                    (self.result.positions_px, self.result.probe),
                    (estimate.positions_px, estimate.probe),
                )
            )
        spread(resampled_object(self.slices, pixel_m, middle_px, scan, shape, to_px), estimate.slices)
