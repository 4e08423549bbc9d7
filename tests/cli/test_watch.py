"""`ptychonb watch`, on files that grow and on writers that die."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from reference import letter_scan, misfit

from ptychonb import InputError, Result, load, warm_up
from ptychonb.cli import main, model_arguments, watch
from ptychonb.formats import growing, growing_cxi, growing_folder
from ptychonb.formats.cxi import write_cxi
from ptychonb.formats.growing import GrowingScan
from ptychonb.formats.options import Options
from ptychonb.live import session

SCAN = letter_scan()[0]
SCAN = replace(SCAN, frames=(SCAN.frames.read() + 0.5).astype(np.uint16) + 1)
FRAMES = SCAN.frames.read()
OPTICS = {"wavelength": 1e-10, "distance": 2, "detector_pixel": 75e-6}

# Copies a CXI file under SWMR, and runs each line of its input.
WRITER = """
import os, sys, h5py
source, file = h5py.File(sys.argv[1]), h5py.File(sys.argv[2], "w", libver="latest")
source.copy("entry_1", file)
names = "entry_1/instrument_1/detector_1/data", "entry_1/sample_1/geometry_1/translation"
for name in names:
    del file[name]
    shape = source[name].shape[1:]
    file.create_dataset(name, (0, *shape), source[name].dtype, maxshape=(None, *shape), chunks=(1, *shape))
file["entry_1/instrument_1/detector_1/data_dark"] = [[1] * 32] * 32
file.swmr_mode = True
datasets = [file[name] for name in names]
DATA, POSITION = 0, 1

def append(which, rows=None):
    dataset = datasets[which]
    dataset.resize(len(dataset) + 1, axis=0)
    if rows != 0:
        dataset[-1, :rows] = source[names[which]][len(dataset) - 1, :rows]
    dataset.flush()

def frames(count):
    for _ in range(count):
        append(DATA), append(POSITION)

for line in sys.stdin:
    exec(line)
"""


@pytest.fixture
def writer(tmp_path):
    write_cxi(tmp_path / "whole.cxi", SCAN)
    command = [sys.executable, "-c", WRITER, tmp_path / "whole.cxi", tmp_path / "scan.cxi"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True, bufsize=1) as process:
        yield process
        process.kill()


def watched(path, **options):
    return GrowingScan(path, Options.parse(options), idle_timeout_s=0.1)


def assert_gives(arrivals, numbers, frames=FRAMES, positions_m=SCAN.positions_m):
    got = list(zip(*filter(None, arrivals), strict=True))
    assert list(got[0]) == list(numbers)
    assert np.array_equal(got[1], frames[numbers])
    assert np.allclose(got[2], positions_m[numbers], rtol=1e-9, atol=0)


def write_folder(folder, count=6):
    for k in range(count):
        tifffile.imwrite(folder / f"frame_{k + 7}.tif", FRAMES[k])
    lines = [f"{x * 1e6},{y * 1e6}\n" for y, x in SCAN.positions_m[:count]]
    (folder / "positions.csv").write_text("x (um),y (um)\n" + "".join(lines))
    return {"positions": folder / "positions.csv", **OPTICS}


def test_the_result_is_current_while_the_file_grows_and_final_after_its_writer_dies(writer, tmp_path, capsys):
    output = tmp_path / "r.h5"
    warm_up(SCAN.frame_shape)  # or the scan could end while the kernels compile
    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(
            main, ["watch", str(tmp_path / "scan.cxi"), "-o", str(output), "--idle-timeout=3"]
        )
        for _ in range(69):
            print("frames(1)", file=writer.stdin)
            if not output.with_suffix(".png").exists():
                time.sleep(0.2)
        assert len(Result.load(output).positions_px) < 69
        print("append(DATA, rows=10); os._exit(1)", file=writer.stdin)
        assert watching.result(120) == 0
    kept = replace(SCAN, frames=FRAMES - 1).select(slice(69))
    assert misfit(Result.load(output), kept) < 0.005
    assert "only 69 frames are whole" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("ending", "whole"),
    [
        ("append(DATA, 0)", 5),
        ("append(DATA), append(POSITION, 0)", 5),
        ("append(POSITION), append(DATA, 0)", 5),
        ("append(POSITION), append(DATA, 20)", 5),
        ("datasets[DATA].resize(50, 0), datasets[POSITION].resize(50, 0), file.flush()", 5),
        ("frames(1)", 6),
    ],
)
@pytest.mark.parametrize("death", ["os._exit(1)", "file.close(); sys.exit(1)"], ids=["killed", "closing"])
def test_a_writer_that_dies_in_mid_frame_costs_only_that_frame(writer, tmp_path, ending, whole, death):
    writer.communicate(f"frames(5); {ending}; {death}")
    assert_gives(watched(tmp_path / "scan.cxi"), range(whole), FRAMES - 1)


def test_no_look_takes_a_lock_that_windows_would_hold_against_the_writer(writer, tmp_path, monkeypatch):
    writer.communicate("frames(5)")
    locking, initialise = [], h5py.File.__init__

    def noting(file, name, *args, **options):
        if isinstance(name, str | os.PathLike):  # and no handle, which is open already
            locking.append(options.get("locking"))
        initialise(file, name, *args, **options)

    monkeypatch.setattr(h5py.File, "__init__", noting)
    assert_gives(watched(tmp_path / "scan.cxi"), range(5), FRAMES - 1)
    assert set(locking) == {False}


def test_dark_frames_and_sparse_ones_are_whole_if_another_follows(tmp_path, monkeypatch):
    monkeypatch.setattr(growing_cxi, "BLOCK_BYTES", 3 * FRAMES[0].nbytes)
    frames = FRAMES.copy()
    frames[10:30] = frames[39, 5:] = frames[60:] = 0  # the last were allocated, and never written
    write_cxi(path := tmp_path / "scan.cxi", replace(SCAN, frames=frames))
    with h5py.File(path, "r+") as file:
        file["entry_1/data_1/translation"][60:] = 0
    assert_gives(watched(path), range(60), frames)


@pytest.mark.parametrize("is_allocated", [False, True])
def test_a_scan_that_grows_behind_a_closed_shutter_is_not_idle(tmp_path, monkeypatch, is_allocated):
    frames, path, clock = FRAMES[:20].copy(), tmp_path / "scan.cxi", SimpleNamespace(count=5)
    frames[5:15] = 0

    def write_next(_=0):
        clock.count += 1
        length, is_written = 20 if is_allocated else clock.count, np.arange(20) < clock.count
        so_far = (frames * is_written[:, None, None])[:length]
        positions_m = (SCAN.positions_m[:20] * is_written[:, None])[:length]
        write_cxi(path, replace(SCAN, frames=so_far, positions_m=positions_m))

    write_next()
    monkeypatch.setattr(growing, "time", SimpleNamespace(monotonic=lambda: clock.count, sleep=write_next))
    assert_gives(GrowingScan(path, Options.parse({}), idle_timeout_s=3), range(20), frames)


def test_a_closed_file_may_end_at_the_origin_and_gets_the_corrections_of_load(tmp_path):
    write_cxi(
        path := tmp_path / "scan.cxi", replace(SCAN, positions_m=SCAN.positions_m - SCAN.positions_m[-1])
    )
    options = {"dark": 2, "crop": 24, "center": (16, 15), "bin": 2, "orientation": 5, "scan_axes": "x,-y"}
    source, expected = watched(path, **options), load(path, **options)
    assert_gives(source, range(70), expected.frames.read(), expected.positions_m)
    assert source.blank.geometry == expected.geometry


def test_a_file_and_a_line_are_taken_only_when_they_are_whole(tmp_path):
    options = write_folder(tmp_path, 3)
    last, table = tmp_path / "frame_9.tif", options["positions"]
    image, text = last.read_bytes(), table.read_text()
    last.unlink(), table.write_text(text[:-5])
    arrivals = iter(GrowingScan(tmp_path, Options.parse(options), idle_timeout_s=60))
    assert_gives(iter(arrivals.__next__, None), range(2))
    last.write_bytes(image)
    assert next(arrivals) is None
    for size in (0, 6, 30, 200, len(image) - 1):
        last.write_bytes(image[:size]), table.write_text(text)
        assert next(arrivals) is None
    last.write_bytes(image)
    assert_gives([next(arrivals)], [2])


@pytest.mark.parametrize("broken", [0, 2, 5])
def test_a_broken_file_costs_only_its_frame(tmp_path, broken, caplog):
    options, path = write_folder(tmp_path), tmp_path / f"frame_{broken + 7}.tif"
    path.write_bytes(path.read_bytes()[:1000])
    assert_gives(watched(tmp_path, **options), [k for k in range(6) if k != broken])
    assert ("only 5 frames" if broken == 5 else path.name) in caplog.text


def test_a_dark_or_mask_in_the_folder_is_no_frame(tmp_path):
    options = write_folder(tmp_path) | {"dark": tmp_path / "dark.tif", "mask": tmp_path / "mask.tif"}
    tifffile.imwrite(options["dark"], np.ones_like(FRAMES[0]))
    tifffile.imwrite(options["mask"], np.eye(32, dtype=np.uint8))
    assert_gives(watched(tmp_path, **options), range(6), FRAMES - 1)
    for frame in tmp_path.glob("frame_*"):
        frame.unlink()
    with pytest.raises(InputError, match="holds no frame"):
        watched(tmp_path, **options)


@pytest.mark.parametrize("line", ["{x} {y} 0\n", "{number} {x} {y}\n"])
def test_a_table_with_no_header_waits_until_its_columns_are_clear(tmp_path, monkeypatch, line):
    """Along a raster's first line, an x in steps of one looks like a running number, and y like z."""
    options, raster = write_folder(tmp_path, 20) | {"position_unit": "um"}, np.argwhere(np.ones((2, 10)))
    lines, clock = [line.format(number=k, x=x, y=y) for k, (y, x) in enumerate(raster)], SimpleNamespace(s=0)

    def write_next(_=0):
        clock.s += 1
        options["positions"].write_text("".join(lines[: clock.s]))

    write_next()
    monkeypatch.setattr(growing, "time", SimpleNamespace(monotonic=lambda: clock.s, sleep=write_next))
    source = GrowingScan(tmp_path, Options.parse(options), idle_timeout_s=3)
    assert_gives(source, range(20), positions_m=1e-6 * raster)


def test_a_unit_that_overrules_the_table_s_is_pointed_out(tmp_path, caplog):
    source = watched(tmp_path, **write_folder(tmp_path), position_unit="nm")
    assert_gives(source, range(6), positions_m=SCAN.positions_m / 1000)
    assert "gives positions in um, but they are read in nm" in caplog.text


def test_so_is_a_unit_with_no_table(tmp_path, caplog):
    options = write_folder(tmp_path) | {"positions": None, "scan_shape": (2, 3), "step": "1um"}
    assert len(list(filter(None, watched(tmp_path, **options, position_unit="nm")))) == 6
    assert "--position-unit is ignored" in caplog.text


def test_a_late_file_is_waited_for_and_never_given_another_position(tmp_path, monkeypatch):
    options, late = write_folder(tmp_path), tmp_path / "frame_9.tif"
    hidden = late.rename(tmp_path / "hidden")
    monkeypatch.setattr(growing_folder, "GRACE_S", 60)
    patient, hasty = (iter(GrowingScan(tmp_path, Options.parse(options), 1)) for _ in range(2))
    assert_gives(iter(patient.__next__, None), range(2))
    monkeypatch.setattr(growing_folder, "GRACE_S", 0)
    assert len(list(iter(hasty.__next__, None))) == 5
    hidden.rename(late)
    assert_gives(iter(patient.__next__, None), range(2, 6))
    with pytest.raises(InputError, match=r"frame_9\.tif came after"):
        list(hasty)


def test_a_failed_run_is_not_blamed_on_its_frames(tmp_path, caplog):
    def arrivals():
        for number in range(3000):
            yield number, FRAMES[0] * 1e-30, (0, 0)
            time.sleep(0.01)

    live = session.LiveReconstruction(SCAN.geometry, SCAN.frame_shape, when_full="block")
    with live, pytest.raises(InputError, match="mean reading"):
        watch._follow(arrivals(), live, watch.Output(tmp_path / "r.h5"))
    assert "left out" not in caplog.text


def test_every_model_flag_is_available():
    assert set(model_arguments._FLAGS) <= {*session.LIVE_OPTIONS, *session.FINISH_OPTIONS}


def test_stacks_on_a_raster(tmp_path):
    for k in range(2):
        tifffile.imwrite(tmp_path / f"row_{k}.tif", FRAMES[5 * k : 5 * k + 5])
    source = watched(tmp_path, scan_shape="2,5", step="1um", **OPTICS)
    assert_gives(source, range(10), positions_m=1e-6 * np.argwhere(np.ones((2, 5))))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.cxi", "no such file (waited 0.1 s)"),
        ("scan.cxi --idle-timeout 0", "positive number of seconds"),
        ("scan.cxi --frames 0:5", "--frames is not available"),
        ("scan.cxi --crop 16", "needs --center"),
        ("scan.cxi -o scan.cxi", "it is an input"),
        ("scan.cxi --modes 0", "modes must be"),
        ("scan.cxi --positions absent.csv", "absent.csv: no such file"),
        (".", "give --wavelength LENGTH --detector-pixel LENGTH --distance LENGTH --positions FILE"),
        ("scan.cxi --flyback 1", "--flyback is not available"),
        ("scan.cxi --led-layout grid", "--led-layout is not available"),
        ("scan.cxi --raw-header 8", "--raw-header is not available"),
        (". --wavelength 1nm --angular-pixel 1mrad", "give --positions"),
    ],
)
def test_bad_input_gives_one_line(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    write_cxi("scan.cxi", SCAN), write_folder(tmp_path, 1)
    assert main(["watch", "-o", "r.h5", "--idle-timeout", "0.1", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "r.h5").exists()
