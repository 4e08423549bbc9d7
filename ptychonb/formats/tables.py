"""Lists of positions or directions, as people and spreadsheets save them."""

import codecs
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..units import NUMBER, plain, unit_size

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_AXES = {
    "y": 0,
    "row": 0,
    "rows": 0,
    "vertical": 0,
    "x": 1,
    "col": 1,
    "cols": 1,
    "column": 1,
    "horizontal": 1,
}
_AXES |= {
    prefix + a: k for prefix in ("pos", "position", "pp", "sam", "sample", "sin") for k, a in enumerate("yx")
}
_SPREADSHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]"  # such as #DIV/0!
_COMMENT = rf"%|//|(?!{_SPREADSHEET_ERROR})#"
_MISSING = rf"(?i)|nan|n/?a|null|none|-?inf|{_SPREADSHEET_ERROR}"


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    """(N, 2) y and x."""
    units: tuple[str, str] = ("", "")
    """What the header gives as the unit of each."""
    named: bool = False
    """Whether a header said which column is which."""
    first: str = "x"
    """Otherwise, which was taken to come first."""
    is_tentative: bool = False
    """Whether more lines could show that other columns are meant."""


def read_text(path: Path) -> str:
    """UTF-8 or UTF-16. Anything else is read as Windows-1252, which can only spoil labels, not digits."""
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_settings(path: Path, separator: str) -> dict[str, str]:
    """An instrument's lines of key and value."""
    lines = (line.partition(separator) for line in read_text(path).splitlines())
    return {key.strip(): value.strip() for key, found, value in lines if found}


def parse_table(text: str) -> Table:
    """Two columns of numbers, among titles, comments, a header and other columns."""
    lines = [(n, line.strip(" \x1a\ufeff")) for n, line in enumerate(plain(text).splitlines(), 1)]
    lines = [(n, line) for n, line in lines if line.strip(" \t,;|\"'")]
    data = [(n, line) for n, line in lines if not re.match(_COMMENT, line)]
    separator = _separator([line for _, line in data[-20:]])
    rows = [(n, _cells(line.partition(" #")[0], separator)) for n, line in data]
    rows = rows[_first_data_row(rows) :]
    above = [line.lstrip("#%/ ") for n, line in lines if n < rows[0][0]]
    columns, units = _columns(above, separator, rows[0][1])
    named = columns is not None
    if columns is None:
        columns = _unnamed_columns(rows)
        labels = _cells(above[-1], separator) if above else []
        labelled = axis_of(labels[columns[0]]) if len(labels) == len(rows[0][1]) else None
        if labelled == _AXES["x"]:
            raise InputError(f"the header {above[-1]!r:.80} names x but no y column")
        if labelled == _AXES["y"] and _counts_up(rows):
            raise InputError(f"the header {above[-1]!r:.80} names y but no x column")
    values = _values(rows, columns)
    for (n, cells), has_gap in zip(rows, np.isnan(values).any(axis=1), strict=True):
        if has_gap or _has_slipped(cells, rows[0][1], separator):
            raise InputError(f"line {n} does not have numbers in the same columns as the rest: {cells!r:.80}")
    _refuse_thousands([cells[c] for _, cells in rows for c in columns])
    return Table(values, units, named, is_tentative=not named and _may_be_other_columns(rows))


def _may_be_other_columns(rows: list[Row]) -> bool:
    """Whether there are few rows, or three columns fit both number, x, y and x, y, z with z constant."""
    columns = [c for c, cell in enumerate(rows[0][1]) if cell]
    fits_both = len(columns) == 3 and np.ptp(_values(rows, columns[2:])) == 0 and _counts_up(rows, columns[0])
    return len(rows) < 3 or bool(fits_both)


def _counts_up(rows: list[Row], column: int = 0) -> bool:
    """Whether the column is a running number."""
    return len(rows) > 1 and bool((np.diff(_values(rows, [column])[:, 0]) == 1).all())


def _values(rows: list[Row], columns: list[int]) -> np.ndarray:
    """(rows, columns) numbers, and NaN where a cell is absent or holds none."""
    numbers = [[_number(cells[c]) if c < len(cells) else None for c in columns] for _, cells in rows]
    return np.array(numbers, float)


def _has_slipped(cells: list[str], first: list[str], separator: str) -> bool:
    """A comma or space within a number adds a cell, and between spaces an empty cell vanishes."""
    if separator == ",":
        return len(_trimmed(cells)) > len(first)
    return separator == " " and len(cells) != len(first) and _value_count(cells) != _value_count(first)


def _value_count(cells: list[str]) -> int:
    return sum(_number(cell) is not None or bool(re.fullmatch(_MISSING, cell)) for cell in cells)


def _separator(lines: list[str]) -> str:
    """The one that yields even rows of many numbers and few words, so that decimal commas stay whole."""

    def score(separator: str) -> tuple[int, int, int]:
        rows = [_cells(line, separator) for line in lines]
        numbers = sum(len(_numeric_columns(cells)) for cells in rows)
        words = sum(bool(cell) for cells in rows if _numeric_columns(cells) for cell in cells) - numbers
        widths = [len(cells) for cells in rows if len(_numeric_columns(cells)) > 1]
        return len(widths), numbers - words, -len(set(widths))

    return max(";|\t, ", key=score)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.findall(r'"[^"]*"|\S+(?:\s+[(\[]\S*[)\]])?', line)  # "x (um)" is one label
    else:
        cells = re.split(rf'[{separator}](?=(?:[^"]*"[^"]*")*[^"]*$)', line)
    return [cell.strip(" \t\"'") for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _number(cell: str) -> float | None:
    cell = cell.replace(",", ".")
    return float(cell) if re.fullmatch(NUMBER, cell) and math.isfinite(float(cell)) else None


def _numeric_columns(cells: list[str]) -> list[int]:
    return [c for c, cell in enumerate(cells) if _number(cell) is not None]


def _first_data_row(rows: list[Row]) -> int:
    """The first that looks like the last. One with a gap or a flaw in it must not pass for a title."""
    columns = next((found for _, cells in reversed(rows) if len(found := _numeric_columns(cells)) > 1), [])
    below_header = False
    for k, (_, cells) in enumerate(rows):
        numeric = set(_numeric_columns(cells)).intersection(columns)
        gaps = {c for c in columns if c >= len(cells) or re.fullmatch(_MISSING, cells[c])}
        looks_whole = len(numeric | gaps) == len(columns) > 0 and len(_trimmed(cells)) > 1
        if looks_whole or (below_header and numeric):
            return k
        below_header |= {0, 1} <= set(map(axis_of, cells))
    raise InputError(_what_is_lacking(rows))


def _what_is_lacking(rows: list[Row]) -> str:
    if not any(_numeric_columns(cells) for _, cells in rows):
        return "no line holds any numbers"
    named = [axis for axis in (0, 1) if any(axis_of(cell) == axis for _, cells in rows for cell in cells)]
    lacking = f"the {'xy'[named[0]]} column" if len(named) == 1 else "a column"
    return f"the table lacks {lacking}: each line has only one number, but needs both x and y"


def _columns(above: list[str], separator: str, row: list[str]) -> tuple[list[int] | None, tuple[str, str]]:
    """Where y and x are and their units, by the last line above the data that names both."""
    for k in reversed(range(len(above))):
        for split in dict.fromkeys((separator, ",", " ")):
            labels = _cells(above[k], split)
            axes = [axis_of(label) for label in labels]
            surplus = len(_trimmed(labels)) - len(_trimmed(row))
            if 0 not in axes or 1 not in axes or abs(surplus) > (0 if split == " " else 1):
                continue
            if axes.count(0) > 1 or axes.count(1) > 1 or surplus < 0:
                raise InputError(f"the header {above[k]!r:.80} does not pick out one x and one y column")
            y, x = axes.index(0), axes.index(1)
            if len(below := _cells(above[-1], split)) == len(labels) and k < len(above) - 1:
                labels = [f"{label} {unit}" for label, unit in zip(labels, below, strict=True)]
            return [y, x], (unit_of(labels[y]), unit_of(labels[x]))
    return None, ("", "")


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[XY])", " ", label))


def axis_of(label: str) -> int | None:
    """0 if the label names y, and 1 if x."""
    axes = {_AXES[word.lower()] for word in _words(label) if word.lower() in _AXES}
    return axes.pop() if len(axes) == 1 else None


def unit_of(label: str) -> str:
    """What a label such as x (um) or x_um gives as its unit, which may be nothing."""
    label = label.lower() if label.isupper() and "A" not in _words(label) else label
    if match := re.search(r"[(\[]([^)\]]*)[)\]]", label):
        return match[1].strip()
    last = "".join(_words(label)[-1:])
    return last if unit_size(last, "length") or last.lower() in ("px", "pixel", "pixels") else ""


def _unnamed_columns(rows: list[Row]) -> list[int]:
    """Of x, y or x, y, z with z constant, perhaps after a running number."""
    columns = [c for c, cell in enumerate(rows[0][1]) if cell]
    values = _values(rows, columns)
    if len(columns) > 2 and (np.diff(values[:, 0]) == 1).all():
        columns, values = columns[1:], values[:, 1:]
    if len(columns) == 2 or (len(columns) == 3 and np.ptp(values[:, 2]) == 0):
        return columns[1::-1]
    raise InputError(f"line {rows[0][0]} has {len(columns)} columns: add a header line that names x and y")


def _refuse_thousands(cells: list[str]) -> None:
    """Beside 0.5, the comma of 1,250 is no decimal comma."""
    comma, point = (next((cell for cell in cells if mark in cell), None) for mark in ",.")
    if comma and point:
        raise InputError(f"{comma} and {point} have different decimal marks: remove any thousands separators")
