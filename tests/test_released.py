"""What a release stored opens whole, for good. The files in released/ are never written again."""

import importlib
import inspect
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from reference import letter_scan

from ptychonb import Result, reconstruct


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "released").glob("*.h5")), ids=lambda p: p.stem
)
def test_a_released_result_opens_and_resumes(path, tmp_path):
    result = Result.load(path)
    with h5py.File(path) as file:
        for name, stored in file.items():
            if isinstance(stored, h5py.Dataset) and stored.dtype.kind != "O":
                np.testing.assert_array_equal(getattr(result, name), stored)
    assert result.settings["passes"] == 6

    copy = shutil.copy(path, tmp_path)
    slab = {name: result.settings.get(name) for name in ("slices", "thickness")}
    later = reconstruct(letter_scan()[0], output=copy, resume=True, passes=16, threads=1, **slab)
    np.testing.assert_array_equal(later.misfit[:6], result.misfit)
    assert later.misfit[-1] < result.misfit[-1] and later.frame_scale is not None


RELEASED_CALLS = {
    "metrics.error_against_truth": "result object positions_px",
    "metrics.lit_object": "result",
    "metrics.normalised_error": "reference estimate region",
    "plots.draw_summary": "result path title",
    "optics.disc": "shape pixel_size_m diameter_m",
    "optics.airy": "shape pixel_size_m diameter_m wavelength_m distance_m",
    "optics.zone_plate": "shape pixel_size_m diameter_m finest_zone_m",
    "optics.gaussian": "shape pixel_size_m diameter_m",
    "optics.speckle": "shape pixel_size_m diameter_m grain_m rng",
    "simulation.simulate": "object phase_rad absorption probe probe_diameter_px frame_shape geometry "
    "pattern frames step_px position_error_px photons poisson read_noise bias seed",
}


@pytest.mark.parametrize(("name", "arguments"), RELEASED_CALLS.items())
def test_a_released_function_keeps_its_place_and_its_arguments(name, arguments):
    module, function = name.split(".")
    parameters = inspect.signature(
        getattr(importlib.import_module(f"ptychonb.{module}"), function)
    ).parameters
    assert list(parameters)[: len(arguments.split())] == arguments.split()
