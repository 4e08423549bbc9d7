"""Flyback, padding, arrays named inside files, and the message that asks for what is missing."""

import re

import numpy as np
import pytest
import scipy.io
from format_files import (
    CXI,
    FRAMES,
    MATLAB,
    OPTICS,
    PIXEL,
    POSITIONS,
    RASTER,
    STEP,
    TRANSLATION,
    WRITERS,
    X,
    Y,
    write_hdf5,
)
from numpy.testing import assert_allclose, assert_array_equal

from ptychonb import InputError, load
from ptychonb.cli import main

WIDE = np.arange(3 * 7 * 16, dtype="u2").reshape(3, 7, 4, 4)
"""Lines of five frames and two of flyback."""
KEPT, STACK = WIDE[:, :5].reshape(15, 4, 4), WIDE.reshape(21, 4, 4)
MASK = np.triu(np.ones((4, 4)), 2)
GRID = POSITIONS.reshape(3, 5, 2)


def saved(folder, frames):
    np.save(folder / "a.npy", frames)
    return folder / "a.npy"


@pytest.mark.parametrize(
    ("frames", "options"),
    [
        (STACK, RASTER),
        (STACK[:-2], RASTER),
        (WIDE, {"step": STEP}),
        (WIDE, RASTER),
        (STACK, {"positions": POSITIONS, "scan_shape": (3, 5)}),
        (WIDE, {"positions": np.pad(GRID, [(0, 0), (0, 2), (0, 0)])}),
    ],
)
def test_flyback_frames_are_skipped(tmp_path, frames, options):
    scan = load(saved(tmp_path, frames), **OPTICS | options, flyback=2)
    assert_array_equal(scan.frames.read(), KEPT)
    assert_allclose(scan.positions_m, POSITIONS)


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (STACK, RASTER, "21 frames but 3 x 5 = 15 positions.*give --flyback 2"),
        (STACK[:17], RASTER, "give --flyback 1"),
        (WIDE, {"positions": POSITIONS}, "give --scan-shape 3,5 --flyback 2"),
        (np.ones((72, 4, 4)), {"step": STEP}, "8,8 --flyback 1"),
        (STACK, RASTER | {"flyback": 1}, "3 lines of 5 and --flyback 1 make 18"),
        (STACK, {"positions": POSITIONS, "flyback": 2}, "give --scan-shape"),
        (WIDE, {"step": STEP, "flyback": 7}, "leaves nothing"),
    ],
)
def test_a_count_that_suggests_flyback_says_so(tmp_path, frames, options, message):
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, frames), **OPTICS | options)


@pytest.mark.parametrize("flyback", [None, 0])
def test_a_raster_of_one_column_too_many_is_pointed_out(tmp_path, caplog, flyback):
    assert len(load(saved(tmp_path, np.ones((8, 9, 4, 4))), **OPTICS, step=STEP, flyback=flyback)) == 72
    assert ("--flyback 1" in caplog.text) == (flyback is None)


@pytest.mark.parametrize(("pad", "crop"), [((8, 8), None), ((7, 10), None), ((8, 9), 3)])
def test_padding_is_masked_and_keeps_the_middle(tmp_path, pad, crop):
    options = OPTICS | RASTER | {"mask": MASK, "gain": 2 + MASK, "crop": crop, "center": crop and (2, 2)}
    plain, scan = (load(saved(tmp_path, KEPT), **options, pad=size) for size in (None, pad))
    inner = tuple(
        slice(p // 2 - n // 2, p // 2 - n // 2 + n) for p, n in zip(pad, plain.frame_shape, strict=True)
    )
    assert_array_equal(scan.frames.read()[:, *inner], plain.frames.read())
    assert_array_equal(scan.gain[inner], plain.gain)
    assert_array_equal(scan.mask[inner], plain.mask)
    assert (~scan.mask).sum() == (~plain.mask).sum()
    assert_allclose(scan.pixel_size_m * pad, plain.pixel_size_m * plain.frame_shape)


def test_padding_cannot_crop_and_is_no_cause_for_a_warning(tmp_path, capsys):
    with pytest.raises(InputError, match="--pad is the size to widen to"):
        load(path := write_hdf5(tmp_path / "a.cxi", CXI), pad=64)
    assert main(["convert", str(path), "--pad", "256", "-o", str(tmp_path / "b.cxi")]) == 0
    assert main(["convert", str(tmp_path / "b.cxi"), "-o", str(tmp_path / "c.cxi")]) == 0
    assert "warning" not in capsys.readouterr().err
    assert_allclose(load(tmp_path / "c.cxi").pixel_size_m, PIXEL / 2)


@pytest.mark.parametrize(
    ("items", "name"),
    [
        ({"scan/at": (1e6 * POSITIONS, {"units": "um"})}, ":/scan/at"),
        ({"at_nm": 1e9 * POSITIONS.T}, ":at_nm"),
        ({"at_m": GRID}, ""),
        ({"at_m": np.c_[X, Y, 0 * X]}, ":at_m"),
        ({"at_m": (POSITIONS.T, MATLAB)}, ":at_m"),
        ({"2id:m1_m": X, "2id:m2_m": Y}, ":2id:m1_m,2id:m2_m"),
        ({"x_m": X, "y_m": Y}, ":y_m,x_m"),
        ({"stage/x/value": (X, {"units": "m"}), "stage/y/value": (Y, {"units": "m"}), "x": Y}, ":stage"),
        ({"samx_m": X, "samy_m": Y}, ""),
        ({"at": np.rec.fromarrays([X, 0 * X, Y], names="x_m,t,y_m")}, ":at"),
    ],
)
def test_positions_inside_the_scan_s_own_file(tmp_path, items, name):
    path = write_hdf5(tmp_path / "a.h5", items | {"frames": KEPT})
    assert_allclose(load(path, **OPTICS, positions=f"{path}{name}").positions_m, POSITIONS)


@pytest.mark.parametrize("name", ["", f":{TRANSLATION}"])
def test_positions_from_a_cxi_file_keep_its_axes(tmp_path, name):
    other = WRITERS["turned_detector"](tmp_path)[0]
    assert_allclose(load(saved(tmp_path, KEPT), **OPTICS, positions=f"{other}{name}").positions_m, POSITIONS)


@pytest.mark.parametrize("kind", ["h5", "mat", "npz"])
def test_everything_from_one_file_with_no_dataset(tmp_path, kind):
    path, darks = tmp_path / f"a.{kind}", np.ones((6, 4, 4)) * MASK.T
    items = {"frames": KEPT, "darks": darks, "good": 1 - MASK, "at": POSITIONS}
    if kind == "mat":
        stacks = {name: items[name].transpose(1, 2, 0) for name in ("frames", "darks")}
        scipy.io.savemat(path, stacks | {"p": {"good": items["good"], "at": POSITIONS}})
    else:
        write_hdf5(path, items) if kind == "h5" else np.savez(path, **items)
    inside = f"{path}:p." if kind == "mat" else f"{path}:"
    options = {"dark": f"{path}:darks", "mask": f"{inside}good", "positions": f"{inside}at"}
    scan = load(path, **OPTICS | options, invert_mask=True, position_unit="m")
    assert_array_equal(scan.frames.read(), KEPT - MASK.T)
    assert_array_equal(scan.mask, MASK)
    assert_array_equal(scan.positions_m, POSITIONS)


def test_the_one_fitting_array_is_found(tmp_path):
    items = {"entry_1/frames": KEPT, "grid": GRID, "two_darks": KEPT[:2], "overview": FRAMES[0]}
    masks = write_hdf5(tmp_path / "m.h5", {"overview": FRAMES[0], "bad": MASK})
    scan = load(write_hdf5(tmp_path / "a.h5", items), **OPTICS | RASTER, mask=masks)
    assert_array_equal(scan.frames.read(), KEPT)
    assert_array_equal(scan.mask, MASK)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (":absent", "no array absent: name one of .*x"),
        (":x", "lacks a column"),
        (":x,short", "two arrays of one size"),
        (":xyz", "three columns that vary"),
        ("", "several arrays could be the positions"),
        (":at", "no unit: give --position-unit"),
    ],
)
def test_doubtful_positions_inside_a_file_are_refused(tmp_path, name, message):
    path = write_hdf5(tmp_path / "p.h5", {"x": X, "short": Y[1:], "xyz": np.c_[X, Y, X], "at": POSITIONS})
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, KEPT), **OPTICS, positions=f"{path}{name}")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("npy", "--wavelength --detector-pixel --distance --step"),
        ("merlin", "--voltage --angular-pixel --step"),
        ("edf_folder", "--positions"),
        ("emd", "--voltage"),
    ],
)
def test_one_message_asks_for_all_that_is_missing(tmp_path, capsys, name, flags):
    path = WRITERS[name](tmp_path)[0]
    np.savetxt(table := tmp_path / "at.txt", np.c_[X, Y], header="x_m y_m")
    assert main(["info", str(path)]) == 2
    asked = re.search(r": give (.*?)( \(|$)", capsys.readouterr().err)[1].split()
    assert asked[::2] == flags.split()
    values = {"LENGTH": "1um", "VOLTAGE": "200kV", "ANGLE": "1urad", "FILE": str(table)}
    assert main(["info", str(path), *(values.get(word, word) for word in asked)]) == 0
