"""Frames added one at a time, by a program that must neither stall nor crash."""

import errno
import gc
import logging
import os
import queue
import re
import sys
import tempfile
import threading
import time
import tracemalloc
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from reference import letter_scan, misfit

from ptychonb import Geometry, InputError, LiveReconstruction, Scan, reconstruct
from ptychonb.live import preview, session
from ptychonb.live.store import FrameStore
from ptychonb.metrics import error_against_truth
from ptychonb.model.estimate import Estimate
from ptychonb.run.options import Options

SCAN, OBJECT, PROBE, POSITIONS_PX = letter_scan()
FRAMES = SCAN.frames.read()


def started(scan=SCAN, when_full="block", **options):
    return LiveReconstruction(scan.geometry, scan.frame_shape, when_full=when_full, **options)


def feed(live, scan=SCAN, frames=slice(None)):
    return list(map(live.add, scan.frames.read()[frames], scan.positions_m[frames]))


def snapshot_when(live, is_ready):
    deadline = time.monotonic() + 30
    while (state := live.snapshot()) is None or not is_ready(state):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return state


def converged(live, scan, positions_px):
    """A snapshot that predicts all of the frames, by the NumPy model, and shows the true object."""
    snapshot_when(live, lambda s: len(s.positions_px) == len(scan))
    return snapshot_when(
        live, lambda s: misfit(s, scan) < 2e-3 and error_against_truth(s, OBJECT, positions_px) < 0.02
    )


@pytest.fixture
def stalled_disk(monkeypatch):
    """Nothing is spilled until the event is set."""
    resumed, make_file = threading.Event(), tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **kw: resumed.wait(60) and make_file(**kw))
    return resumed


@pytest.mark.parametrize(("propagation", "probe"), [("far", PROBE), ("far", None), ("near", PROBE)])
def test_the_preview_finds_an_object_that_grows_in_every_direction(propagation, probe):
    scan = letter_scan(propagation)[0]
    outwards = np.argsort(np.linalg.norm(POSITIONS_PX - POSITIONS_PX.mean(axis=0), axis=1))
    scan = scan.select(outwards)
    with started(scan, probe=probe, memory="100kB") as live:
        assert live.snapshot() is None
        feed(live, scan, slice(1))
        first = snapshot_when(live, lambda _: True)
        kept = first.object.copy()
        feed(live, scan, slice(1, None))
        last = converged(live, scan, POSITIONS_PX[outwards])
    assert first.object.shape == (32, 32)
    assert np.array_equal(first.object, kept)
    assert (last.positions_px[0] > 10).all()


def test_reversed_axes_are_noticed_during_the_scan():
    scan = Scan(FRAMES, -SCAN.positions_m, SCAN.geometry)
    with started(probe=PROBE, fix_probe=True) as live:
        feed(live, scan)
        assert np.ptp(converged(live, scan, POSITIONS_PX).positions_px - POSITIONS_PX, axis=0).max() < 0.01


def test_finishing_finds_swapped_axes_if_asked():
    with started(probe=PROBE, find_geometry=True) as live:
        feed(live, Scan(FRAMES, SCAN.positions_m[:, ::-1], SCAN.geometry))
        assert live.finish().misfit[-1] < 2e-3


def test_new_regions_get_the_spectral_start_before_any_refinement(monkeypatch):
    def measure_only(problem, estimate, step):
        return problem.operator.sweep(estimate)

    monkeypatch.setattr(preview, "rpie", measure_only)
    with started(probe=PROBE) as live:
        feed(live)
        state = snapshot_when(live, lambda s: len(s.positions_px) == 70)
    spectral_misfit = misfit(state, SCAN)
    state.object[...] = np.abs(state.object).mean()
    assert spectral_misfit < 0.8 * misfit(state, SCAN)


@pytest.mark.parametrize("at_once", [1, 3, 10, 35])
def test_the_start_is_as_good_from_a_few_frames_at_a_time(monkeypatch, at_once):
    monkeypatch.setattr(preview, "rpie", lambda problem, estimate, step: problem.operator.sweep(estimate))
    store, flat = FrameStore((32, 32), 1e6), Estimate(OBJECT, PROBE.astype(np.complex64), POSITIONS_PX)
    rounds = preview.Preview(store, SCAN, Options(), flat, np.eye(2))
    for count, (frame, position_m) in enumerate(zip(FRAMES, SCAN.positions_m, strict=True), 1):
        store.append(frame, position_m, wait=True)
        if count % at_once == 0 or count == len(FRAMES):
            rounds.take_new()
            rounds.revisit()
    spectral_misfit = misfit(state := rounds.snapshot(), SCAN)
    state.object[...] = np.abs(state.object).mean()
    assert spectral_misfit < 0.8 * misfit(state, SCAN)


def test_a_scan_may_begin_with_the_shutter_closed():
    dark = np.zeros((20, 32, 32))
    dark[10:, 3, 4] = 1  # stray counts
    scan = Scan(np.r_[dark, FRAMES], np.r_[SCAN.positions_m[[0] * 20], SCAN.positions_m], SCAN.geometry)
    with started(probe=PROBE) as live:
        feed(live, scan, slice(20))
        snapshot_when(live, lambda s: len(s.positions_px) == 20)
        feed(live, scan, slice(20, None))
        snapshot_when(live, lambda s: (np.abs(s.probe) ** 2).sum() > 0.3 * FRAMES[0].sum())


@pytest.mark.parametrize("memory", ["128MB", "50kB"])
def test_finishing_gives_what_reconstruct_gives(memory):
    options = {"probe": PROBE, "passes": 6, "threads": 1, "memory": memory, "refine_positions": True}
    buffer, live = np.empty((32, 32), np.float32), started(**options)
    for buffer[...], position_m in zip(FRAMES, SCAN.positions_m, strict=True):
        live.add(buffer, position_m)
    result, streamed = live.finish(), SCAN.select(slice(None))
    assert np.array_equal(result.object, reconstruct(streamed, **options).object)
    assert live.finish() is live.snapshot() is result
    with pytest.raises(CancelledError):
        live.add(buffer, (0, 0))


def test_many_threads_feed_two_runs_at_once():
    with (
        started(probe=PROBE, memory="20kB") as one,
        started(probe=PROBE) as other,
        ThreadPoolExecutor(6) as pool,
    ):
        list(pool.map(lambda k: feed((one, other)[k % 2], frames=slice(k // 2, None, 3)), range(6)))
        for result in pool.map(LiveReconstruction.finish, (one, other)):
            assert len(result.positions_px) == 70
            assert result.misfit[-1] < 1e-3  # so every frame kept its own position


def test_the_store_gives_back_every_frame_while_it_is_overwritten():
    store = FrameStore((3, 5), budget_bytes=7 * 30)
    frames = np.arange(3000 * 15, dtype=np.uint16).reshape(-1, 3, 5)
    with ThreadPoolExecutor(2) as pool:
        pool.submit(store.spill)
        adding = pool.submit(
            lambda: [store.append(f.astype(">u2"), (k, 0), wait=True) for k, f in enumerate(frames)]
        )
        try:
            while not adding.done():
                start = max((stop := len(store)) - 9, 0)
                assert np.array_equal(store.read(start, stop), frames[start:stop])
        finally:
            store.seal()
    assert np.array_equal(store.settled().read(), frames)
    assert np.array_equal(store.positions_m[:, 0], range(3000))
    store.close()


def test_a_bad_frame_raises_to_its_caller_and_the_run_goes_on():
    counts = FRAMES.astype(np.uint32)
    with started(probe=PROBE, passes=3) as live:
        live.add(counts[0], SCAN.positions_m[0])
        for frame, position_m, cause in [
            (counts[0, 1:], (0, 0), "shape"),
            (None, (0, 0), "shape"),
            ([[1], [1, 2]], (0, 0), "not an array"),
            (counts[0] * 1j, (0, 0), "real intensities"),
            (FRAMES[0], (0, 0), "began with uint32"),
            (FRAMES[0] * np.nan, (0, 0), "no finite reading"),
            (FRAMES[0] * 1e20, (0, 0), "nearer to counts"),
            (counts[0], (np.nan, 0), "two finite numbers"),
            (counts[0], (0, 0, 0), "two finite numbers"),
            (counts[0], (3.0, 0), "in metres"),
            (counts[0], 10_000 * SCAN.pixel_size_m, "max_object_pixels"),
        ]:
            with pytest.raises(InputError, match=cause):
                live.add(frame, position_m)
        live.add(counts[1], SCAN.positions_m[1])
        assert len(live.finish().positions_px) == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"when_full": "wait"}, "when_full"),
        ({"resume": True, "output": "r.h5"}, "not available"),
        ({"fix_prob": True}, "did you mean fix_probe"),
        ({"probe": PROBE[:, 1:]}, "probe has shape"),
        ({"mask": np.zeros((3, 3))}, "mask has shape"),
        ({"slices": 2, "thickness": 1e-12}, "too small for slices"),
        ({"object": np.ones(5)}, "the object must be"),
        ({"object": "absent.h5"}, "no such file"),
        ({"memory": 5000}, "two float32 frames"),
        ({"max_object_pixels": None}, "max_object_pixels"),
        ({"scan": Scan(FRAMES[:1], [(0, 0)], Geometry(5e-7, 1, 1e-6, "fourier", None, 0.1))}, "Fourier"),
    ],
)
def test_a_bad_option_is_refused_at_once(options, cause):
    with pytest.raises(InputError, match=cause):
        started(**options)


def test_a_given_probe_gets_the_modes_that_are_asked_for():
    options = {"probe": PROBE, "modes": 2, "passes": 2, "threads": 1}
    with started(**options) as live:
        feed(live)
        assert np.array_equal(live.finish().probe, reconstruct(SCAN, **options).probe)


@pytest.mark.parametrize("memory", ["128MB", "50kB"])
def test_a_failed_finish_keeps_the_frames(memory):
    with (
        pytest.raises(InputError, match="scan covers"),
        started(object=np.ones((9, 9)), memory=memory) as live,
    ):
        feed(live)
        live.finish()
    options = {"probe": PROBE, "passes": 2, "threads": 1}
    assert np.array_equal(reconstruct(live.scan, **options).object, reconstruct(SCAN, **options).object)
    live.close()
    with pytest.raises(CancelledError):
        live.scan.frames.read()


def test_a_full_queue_drops_and_counts(stalled_disk, caplog):
    with started(when_full="drop", memory=10 * 4096, passes=1) as live:
        assert feed(live) == [True] * 10 + [False] * 60
        assert (live.frames_added, live.frames_dropped) == (10, 60)
        stalled_disk.set()
        assert len(live.finish().positions_px) == 10
    assert "60 frames were dropped" in caplog.text


def test_a_full_queue_raises(stalled_disk):
    with started(when_full="raise", memory=10 * 4096) as live:
        with pytest.raises(queue.Full):
            feed(live)
        assert (live.frames_added, live.frames_dropped) == (10, 0)
        stalled_disk.set()


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_full_queue_blocks(stalled_disk, cancelled):
    with ThreadPoolExecutor(2) as pool, started(memory=10 * 4096) as live:
        feeding = pool.submit(feed, live)
        snapshot_when(live, lambda s: len(s.positions_px) == 10)
        assert not feeding.done()
        if cancelled:
            pool.submit(live.close)
            assert isinstance(feeding.exception(60), CancelledError)
        stalled_disk.set()
        assert cancelled or feeding.result(60) == [True] * 70


def test_a_full_disk_surfaces_at_every_later_call(monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with started(memory=10 * 4096) as live:
        for call in (lambda: feed(live), live.snapshot, live.finish):
            with pytest.raises(OSError, match="cannot keep frames"):
                call()


def test_an_error_of_the_solver_surfaces():
    with started() as live:
        live.add(FRAMES[0] * 1e-30, (0, 0))
        with pytest.raises(InputError, match="mean reading"):
            snapshot_when(live, lambda _: False)


def test_closing_cancels_the_finish():
    with ThreadPoolExecutor(1) as pool, started(probe=PROBE, passes=10**9) as live:
        feed(live)
        snapshot_when(live, lambda _: True)
        finishing = pool.submit(live.finish)
        time.sleep(0.2)
        live.close()
        assert isinstance(finishing.exception(60), CancelledError)
        assert live.snapshot() is not None


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="reads /proc")
@pytest.mark.parametrize(
    "ending", [LiveReconstruction.close, LiveReconstruction.finish, lambda forgotten: None]
)
def test_no_thread_or_file_is_left_and_nothing_is_printed(ending, capfd):
    def resources():
        gc.collect()
        return threading.active_count(), len(list(Path("/proc/self/fd").iterdir()))

    before, live = resources(), started(memory="20kB", passes=2, threads=2)
    feed(live)
    assert resources() > before
    ending(live)
    if ending.__name__ == "<lambda>":
        del live
    assert resources() == before
    assert capfd.readouterr() == ("", "")


def test_memory_grows_by_a_few_numbers_per_frame():
    with started(probe=PROBE, memory="1MB") as live:
        feed(live)
        tracemalloc.start()
        try:
            for _ in range(100):
                list(map(live.add, FRAMES, SCAN.positions_m))
            live._workers.stop()
            assert tracemalloc.get_traced_memory()[0] < 0.05 * 100 * FRAMES.nbytes
        finally:
            tracemalloc.stop()


def test_a_snapshot_is_not_taken_for_a_checkpoint(tmp_path):
    with started(probe=PROBE) as live:
        feed(live)
        snapshot_when(live, lambda _: True).save(tmp_path / "r.h5")
    with pytest.raises(InputError, match="cannot resume"):
        reconstruct(SCAN, output=tmp_path / "r.h5", resume=True)


def test_the_manual_lists_every_keyword():
    manual = (Path(__file__).parents[2] / "docs" / "embedding.md").read_text(encoding="utf-8")
    table = manual.partition("| Keyword |")[2].partition("\n\n")[0]
    assert [
        name for name in (*session.LIVE_OPTIONS, *session.FINISH_OPTIONS) if f"`{name}`" not in table
    ] == []


def test_a_program_that_sets_up_no_logging_is_shown_no_warning(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("ptychonb"), "propagate", False)  # pytest has handlers at the root
    logging.getLogger("ptychonb.live").warning("a frame was dropped")
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(
    sys.platform != "linux" or not Path("/sys/kernel/mm/transparent_hugepage").exists(),
    reason="needs huge pages",
)
def test_no_frame_waits_for_a_huge_page():
    store = FrameStore((128, 128), 64e6)
    store.append(np.ones((128, 128), np.uint16), (0, 0), wait=False)
    address = store.settled().array.ctypes.data
    regions = re.findall(
        r"^(\w+)-(\w+) .*?^VmFlags:(.*?)$", Path("/proc/self/smaps").read_text(), re.M | re.S
    )
    assert ["nh" in flags for low, high, flags in regions if int(low, 16) <= address < int(high, 16)] == [
        True
    ]
