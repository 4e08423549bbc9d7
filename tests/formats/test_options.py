"""Units, position lists and settings, as people write them."""

import contextlib

import numpy as np
import pytest
from format_files import OPTICS, RASTER, write_npy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ptychonb import InputError
from ptychonb.formats import load
from ptychonb.formats.options import Options
from ptychonb.formats.tables import parse_table, read_text
from ptychonb.units import quantity

NUMBERS = st.floats(-1e6, 1e6)
LENGTHS = {"": 1, "m": 1, "mm": 1e-3, "µm": 1e-6, "μm": 1e-6, "microns": 1e-6, "nanometres": 1e-9, "Å": 1e-10}
NAMES = list(Options.__dataclass_fields__)


@given(NUMBERS, st.sampled_from(list(LENGTHS)), st.sampled_from(["", " ", "\N{NO-BREAK SPACE}"]))
def test_lengths(value, unit, gap):
    assert quantity(f"{value}{gap}{unit}", "length", "x") == value * LENGTHS[unit]


@pytest.mark.parametrize("text", ["", "mm", "3,65mm", "1e999", "nan", "2 keV", "1 Mm", "5ms", True])
def test_what_is_no_length_is_refused(text):
    with pytest.raises(InputError, match="--distance"):
        quantity(text, "length", "--distance")


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=6),
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    st.booleans(),
    st.sampled_from(["", "Scan 12 of 2024\n", "# saved by the stage\n\n"]),
    st.sampled_from([None, ("x", "y"), ("X (µm)", "Y (µm)"), ("pos_x_nm", "pos_y_nm"), ('"samX"', '"samY"')]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)
def test_position_lists(tmp_path_factory, points, separator, decimal_comma, title, header, newline, encoding):
    mark = "," if decimal_comma and "," not in separator else "."
    rows = [[str(value).replace(".", mark) for value in point] for point in points]
    text = title + newline.join(separator.join(row) for row in ([header] if header else []) + rows)
    path = tmp_path_factory.getbasetemp() / "positions.txt"
    path.write_bytes(text.encode(encoding))
    table = parse_table(read_text(path))
    assert_array_equal(table.values, np.array(points)[:, ::-1])
    assert table.named == bool(header)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("y [mm];x [mm]\n2;1\n4;3", "mm"),
        ("X (UM),Y (UM)\n1,2\n3,4", "um"),
        ("file,time,x,y\na.tif,12:00,1,2\nb.tif,12:01,3,4", ""),
        ("# x_um y_um\n1 2\n3 4", "um"),
        ("frame,time,x,y\n0,12:00,1,2\n1,12:01,3,4", ""),
        ("x,y\nnm,nm\n1,2\n3,4", "nm"),
        (",x,y\n0,1,2\n1,3,4", ""),
        ("0 1 2\n1 3 4", ""),
        ("1,2,0\n3,4,0", ""),
        ("x y\n1,0 2,0\n3,0 4,0", ""),
        ('"1,0","2,0"\n"3,0","4,0"\n,\n', ""),
    ],
)
def test_columns_and_units_are_found(text, unit):
    table = parse_table(text)
    assert table.values.tolist() == [[2, 1], [4, 3]]
    assert table.units == (unit, unit)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3,\n5,6", "line 3"),
        ("x,y\n1,nan\n5,6", "line 2"),
        ("x,y\nnan,nan\n5,6", "line 2"),
        ("x,y\n1,5,2,5\n3,5,4,5", "header"),
        ("x,y\n1,2\n3,500,4", "line 3"),
        ("1,5,2,5\n3,5,4,5", "4 columns"),
        ("1,250;0.5\n2;3", "decimal marks"),
        ("x,y\n#DIV/0!,2\n3,4", "line 2"),
        ("x,y\nabout 1,2\n3,4", "line 2"),
        ("x,x,y\n1,2,3", "one x and one y"),
        ("nothing here", "no line"),
        ("x (um)\n1\n2", "lacks the y column"),
        ("x,y\n1,\n2,", "lacks a column"),
        ("1.5\n2.5", "lacks a column"),
        ("frame,y\n0,1.5\n1,2.5", "names y but no x"),
    ],
)
def test_doubtful_lists_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text)


@given(st.text('xy01.,; \t\n"#(-e', max_size=40))
def test_any_text_gives_finite_positions_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(parse_table(text).values).all()


def test_positions_need_a_unit(tmp_path):
    path, table = write_npy(tmp_path)[0], tmp_path / "scan.txt"
    np.savetxt(table, np.arange(30).reshape(15, 2))
    with pytest.raises(InputError, match="no unit: give --position-unit"):
        load(path, **OPTICS, positions=table)
    scan = load(path, **OPTICS, positions=table, position_unit="nm", scan_axes="-x,y")
    assert_allclose(scan.positions_m[1], [-2e-9, 3e-9])


def test_a_no_break_space_in_settings_is_a_space(tmp_path):
    text = 'distance = "2 m" \n scan-shape = [3, 5]'.replace(" ", "\N{NO-BREAK SPACE}")
    (tmp_path / "scan.toml").write_text(text, encoding="utf-8")
    options = Options.parse({}, tmp_path / "scan.toml")
    assert (options.distance, options.scan_shape.tolist()) == (2, [3, 5])


def test_settings_give_way_to_keywords(tmp_path):
    path = write_npy(tmp_path)[0]
    np.save(tmp_path / "mask.npy", np.eye(128))
    text = (
        'energy = "8keV"\ndistance = 2\ndetector-pixel = ["75um", 5e-5]\nstep = "0.2 µm"\nmask = "mask.npy"'
    )
    (tmp_path / "scan.toml").write_text(text, encoding="utf-16")
    scan = load(path, settings=tmp_path / "scan.toml", wavelength="1A", distance="3m")
    assert (scan.geometry.wavelength_m, scan.geometry.distance_m) == (1e-10, 3)
    assert_allclose(scan.geometry.detector_pixel_m, (75e-6, 50e-6))
    assert scan.mask.sum() == 128


@given(
    st.sampled_from(NAMES),
    st.recursive(st.text(max_size=6) | st.floats() | st.integers() | st.booleans(), st.lists),
)
def test_any_setting_is_taken_or_refused_by_name(name, value):
    try:
        assert getattr(Options.parse({name: value}), name) is not None
    except InputError as error:
        assert name.replace("_", "-") in str(error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distanse": 1}, "did you mean distance"),
        ({"energy": "8keV"}, "only one of --wavelength and --energy"),
        ({"wavelength": None, "energy": 8900}, "eV or keV"),
        ({"wavelength": None, "voltage": 300}, "as in 300kV"),
        ({"detector_pixel": "7,5um"}, "decimal point"),
        ({"scan_rotation": "3"}, "as in 30deg"),
        ({"scan_shape": "2x7"}, "15 frames but 2 x 7 = 14 positions"),
        ({"step": None}, "give --step"),
        ({"frames": "15"}, "does not fit a scan of 15"),
        ({"frames": "9:3"}, "selects none"),
        ({"crop": 200}, "past the detector's edge"),
        ({"numerical_aperture": 0.1}, "without --directions"),
        ({"focus_distance": "1mm"}, "--near-field"),
        ({"dark": np.ones((2, 2))}, "dark frame has shape"),
        ({"mask": "absent.npy"}, "absent.npy: no such file"),
    ],
)
def test_bad_options_name_the_cause(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(write_npy(tmp_path)[0], **OPTICS | RASTER | options)
