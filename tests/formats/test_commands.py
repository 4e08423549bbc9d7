"""`ptychonb info` and `ptychonb convert`, and one reconstruction through every format."""

import os

import numpy as np
import pytest
from format_files import CXI, DET, FRAMES, PHASE, POSITIONS, PROBE, TRANSLATION, WRITERS, write_hdf5
from numpy.testing import assert_allclose, assert_array_equal

from ptychonb import load, reconstruct
from ptychonb.cli import main


def reconstructed(name, folder):
    path, options = WRITERS[name](folder)
    return reconstruct(load(path, **options), passes=30, probe=PROBE, fix_probe=True, threads=1)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return reconstructed("sharp", tmp_path_factory.mktemp("reference"))


def lit_part(result):
    row, col = result.positions_px[0].round().astype(int)
    part = result.object[row + 55 : row + 92, col + 55 : col + 108]
    return part / np.exp(1j * np.angle(part.sum()))


def test_the_letter_is_neither_mirrored_nor_conjugated(reference):
    assert np.corrcoef(np.angle(lit_part(reference)).ravel(), PHASE[55:92, 55:108].ravel())[0, 1] > 0.95


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_reconstruction(name, reference, tmp_path):
    assert_allclose(lit_part(reconstructed(name, tmp_path)), lit_part(reference), atol=1e-3)


def test_info_describes_a_scan(tmp_path, capsys):
    name = "a$^$.cxi" if os.name == "nt" else "a$\\frac$\x1b[31m.cxi"  # Windows forbids the second
    path = write_hdf5(tmp_path / name, CXI)
    assert main(["info", str(path), "--picture", str(tmp_path / "scan.png")]) == 0
    out, err = capsys.readouterr()
    for fact in ("15 of 128 x 128", "20.83 nm", "146 x 164", "9 pixels", "93%", f"{FRAMES.sum() / 15:.3g}"):
        assert fact in out
    assert not err
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (
            {f"{DET}/data": np.r_[FRAMES[1:], ~(0 * FRAMES[:1])]},
            "1 frames hold no valid counts, starting with 14",
        ),
        ({f"{DET}/data": np.r_[FRAMES[1:], ~(0 * FRAMES[:1])]}, "16384 readings"),
        ({f"{DET}/data": np.roll(FRAMES, 12, axis=2)}, "off centre"),
        ({f"{DET}/data": np.fft.fftshift(FRAMES, axes=(1, 2))}, "corners"),
        ({f"{DET}/data": FRAMES + FRAMES.max()}, "--dark"),
        ({TRANSLATION: CXI[TRANSLATION] / 1000}, "within one pixel"),
        ({TRANSLATION: CXI[TRANSLATION] * 10}, "overlap by less than half"),
        ({TRANSLATION: CXI[TRANSLATION] * [1, 0, 0]}, "one line"),
        ({TRANSLATION: CXI[TRANSLATION] * 0}, "14 frames repeat"),
    ],
)
def test_info_warns(changes, warning, tmp_path, capsys):
    assert main(["info", str(write_hdf5(tmp_path / "scan.cxi", CXI | changes))]) == 0
    assert warning in capsys.readouterr().err


def test_text_from_a_file_stays_text(tmp_path, capsys):
    path = write_hdf5(tmp_path / "scan.h5", {"a\x1b[2J\n": FRAMES, "b": FRAMES})
    assert main(["info", str(path)]) == 2
    assert capsys.readouterr().err.removesuffix("\n").isprintable()


def test_convert_writes_the_corrected_scan_and_spares_every_input(tmp_path):
    path, options = WRITERS["eiger"](tmp_path)
    (tmp_path / "scan.toml").write_text('positions = "scan.csv"\nframes = "2:"')
    command = ["convert", str(path), "--settings", str(tmp_path / "scan.toml"), "--crop", "32", "-o"]
    for source in list(tmp_path.iterdir()):
        before = source.read_bytes()
        assert main([*command, str(source)]) == 2
        assert source.read_bytes() == before
    assert main([*command, str(tmp_path / "out.cxi"), "--center", "64,64"]) == 0
    scan = load(tmp_path / "out.cxi")
    assert_array_equal(scan.frames.read(), FRAMES[2:, 48:80, 48:80])
    assert_allclose(scan.positions_m, POSITIONS[2:])
    assert_allclose(scan.pixel_size_m, 4 * load(path, **options).pixel_size_m)
