"""What a release stored opens whole, for good. The files in released/ are never written again."""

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
    later = reconstruct(letter_scan()[0], output=copy, resume=True, passes=16, threads=1)
    np.testing.assert_array_equal(later.misfit[:6], result.misfit)
    assert later.misfit[-1] < result.misfit[-1] and later.frame_scale is not None
