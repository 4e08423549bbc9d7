"""Inputs that broke other ptychography packages' solvers. Those about files are with the formats' tests."""

import multiprocessing
import os
import sys
from dataclasses import replace

import numpy as np
import pytest
from reference import assert_close, letter_scan

from ptychonb import InputError, Reconstruction, Result, reconstruct


@pytest.fixture(scope="module")
def letter():
    return letter_scan()


@pytest.mark.parametrize("masked", [False, True])
def test_a_stripe_of_minus_one_through_two_engines(letter, tmp_path, masked, caplog):
    frames = letter[0].frames.read().astype(np.int32)
    frames[:, :, 14] = -1
    scan = replace(letter[0], frames=frames, mask=frames[0] < 0 if masked else None)
    first = reconstruct(scan, passes=10, output=tmp_path / "r.h5")
    assert ("2240 readings" in caplog.text) != masked
    second = reconstruct(scan, passes=25, engine="gd", output=tmp_path / "r.h5", resume=True)
    assert np.isfinite(second.object).all()
    assert second.misfit[-1] < first.misfit[-1]


def test_a_hot_masked_pixel_does_not_change_the_start(letter):
    frames, mask = letter[0].frames.read(), np.zeros((32, 32), bool)
    mask[15, 17] = True
    hot = np.where(mask, np.float32(1e9), frames)
    clean, dirty = (
        reconstruct(replace(letter[0], frames=f, mask=mask), passes=2, threads=1) for f in (frames, hot)
    )
    assert np.array_equal(clean.object, dirty.object)
    assert np.array_equal(clean.probe, dirty.probe)


def test_nearly_empty_modes_do_not_change_the_object(letter):
    scan, _, probe, _ = letter
    more = np.array([probe[0], 1e-4 * np.roll(probe[0], 3), 1e-4 * probe[0].conj()])
    one, three = (
        reconstruct(scan, probe=p, fix_probe=True, passes=8, threads=1).object for p in (probe, more)
    )
    assert_close(three, one, 1e-3)


def test_both_sets_of_positions_are_saved_and_lie_on_the_object(tmp_path):
    reconstruct(letter_scan(errors_px=1)[0], refine_positions=True, passes=15, output=tmp_path / "r.h5")
    result = Result.load(tmp_path / "r.h5")
    assert (result.positions_px - result.initial_positions_px).std() > 0.3
    for corners in (result.positions_px.round(), result.initial_positions_px.round()):
        assert (corners >= 0).all()
        assert (corners + 32 <= result.object.shape).all()


def test_a_saved_object_is_not_resumed_with_a_stretched_scan(letter, tmp_path):
    scan = letter[0]
    reconstruct(scan, passes=2, output=tmp_path / "r.h5")
    with pytest.raises(InputError, match="another set of positions"):
        Reconstruction(
            replace(scan, positions_m=1.2 * scan.positions_m), output=tmp_path / "r.h5", resume=True
        )


@pytest.mark.parametrize("given_probe", [False, True])
@pytest.mark.parametrize("init", ["spectral", "published", "flat", "random"])
@pytest.mark.parametrize("count", [1, 16])
def test_every_pair_of_starts_on_a_few_frames(letter, given_probe, init, count):
    result = reconstruct(
        letter[0].select(slice(count)), probe=letter[2] if given_probe else None, init=init, passes=3
    )
    assert all(np.isfinite(array).all() for array in (result.object, result.probe, result.misfit))


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
def test_a_forked_child_reconstructs_after_its_parent(letter):
    def child():
        os._exit(int(not reconstruct(letter[0], passes=20, threads=2).misfit[-1] < 0.01))

    reconstruct(letter[0], passes=2, threads=2)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0
