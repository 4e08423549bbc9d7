"""Contiguous HDF5 frames are read as bytes, which must give just what HDF5 gives."""

import h5py
import numpy as np
import pytest

from ptychonb import InputError
from ptychonb.formats.hdf5 import HDF5Frames

FRAMES = np.random.default_rng(0).integers(0, 100, (3, 4, 5, 6))


def frames_of(path):
    with h5py.File(path) as file:
        return HDF5Frames(file["data"]), file["data"][()].reshape(-1, 5, 6)


@pytest.mark.parametrize("userblock", [0, 512])
@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "i8", ">f4", "f8", "f2"])
def test_without_opening_the_file_again(tmp_path, monkeypatch, dtype, userblock):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=userblock) as file:
        file["data"] = FRAMES.astype(dtype)
    frames, expected = frames_of(tmp_path / "a.h5")
    monkeypatch.delattr(h5py, "File")
    assert np.array_equal(frames.read(2, 11), expected[2:11])


def shifted_bits(file):
    (kind := h5py.h5t.STD_U16LE.copy()).set_precision(12)
    kind.set_offset(4)
    h5py.h5d.create(file.id, b"data", kind, h5py.h5s.create_simple(FRAMES.shape))
    file["data"][...] = FRAMES


def never_written(file):
    file.create_dataset("data", FRAMES.shape, "u2", fillvalue=7)


def elsewhere(file):
    file.create_dataset("data", data=FRAMES, external=f"{file.filename}.raw")


def chunked(file):
    file.create_dataset("data", data=FRAMES, chunks=(1, 2, 5, 3))


@pytest.mark.parametrize("userblock", [0, 512])
@pytest.mark.parametrize("write", [shifted_bits, never_written, elsewhere, chunked])
def test_bytes_that_are_not_the_values_are_left_to_hdf5(tmp_path, write, userblock):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=userblock) as file:
        write(file)
    frames, expected = frames_of(tmp_path / "a.h5")
    assert expected.any() and np.array_equal(frames.read(), expected)


def test_a_file_that_is_still_open_for_writing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = FRAMES
        file.flush()
        frames, _ = frames_of(tmp_path / "a.h5")
        file["data"][0, 0] = 9
        assert (frames.read(0, 1) == 9).all()


def test_a_file_that_was_written_anew_or_has_gone(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["data"] = FRAMES
    frames, expected = frames_of(path)
    with h5py.File(path, "w") as file:
        file["first"], file["data"] = np.ones(999), FRAMES
    assert np.array_equal(frames.read(), expected)
    path.unlink()
    with pytest.raises(InputError, match="has gone"):
        frames.read()
