"""Lists of positions or directions, as people and spreadsheets save them."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..units import NUMBER, plain, unit_size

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
_BRACKETED = r"[(\[]([^)\]]*)[)\]]"
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "-")


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    """(N, 2) y and x."""
    units: tuple[str, str] = ("", "")
    """What the header gives as the unit of each."""
    named: bool = False
    """Whether a header said which column is which. Otherwise x is taken to come first."""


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


def parse_table(text: str) -> Table:
    """Two columns of numbers, among titles, comments, a header and other columns."""
    lines = [(n, line.strip(" \x1a\ufeff")) for n, line in enumerate(plain(text).splitlines(), 1)]
    lines = [(n, line) for n, line in lines if line.strip(" \t,;|\"'")]
    data = [(n, line) for n, line in lines if not line.startswith(("#", "%", "//"))]
    separator = _separator([line for _, line in data[-20:]])
    rows = [(n, _cells(line.partition(" #")[0], separator)) for n, line in data]
    if (first := next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)) is None:
        raise InputError("no line holds two numbers")
    rows = rows[first:]
    above = [line.lstrip("#%/ ") for n, line in lines if n < rows[0][0]]
    columns, units = _columns(above, separator, rows[0][1])
    named = columns is not None
    columns = columns or _unnamed_columns(rows)
    width = len(_trimmed(rows[0][1]))
    values = np.empty((len(rows), 2))
    for k, (n, cells) in enumerate(rows):
        pair = [_number(cells[c]) if c < len(cells) else None for c in columns]
        if None in pair or (separator in ", " and len(_trimmed(cells)) > width and not named):
            raise InputError(f"line {n} does not have numbers in the same columns as the rest: {cells!r:.80}")
        values[k] = pair
    _refuse_thousands([cells[c] for _, cells in rows for c in columns])
    return Table(values, units, named)


def _separator(lines: list[str]) -> str:
    """Commas separate columns only where nothing else does: otherwise they are decimal commas."""
    for separator in ";|\t":
        if 2 * sum(separator in line.strip() for line in lines) > len(lines):
            return separator
    spaced = sum(
        bool(re.search(r"[\d.] +[-+.]?\d", line)) and not re.search(r", |\..*,", line) for line in lines
    )
    return "," if 2 * spaced <= len(lines) and any("," in line for line in lines) else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.findall(rf'"[^"]*"|\S+(?:\s+{_BRACKETED.replace("([^", "(?:[^")})?', line)
    else:
        cells = re.split(rf'[{separator}](?=(?:[^"]*"[^"]*")*[^"]*$)', line)
    return [cell.strip(" \t\"'") for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _number(cell: str) -> float | None:
    cell = cell.replace(",", ".")
    return float(cell) if re.fullmatch(NUMBER, cell) else None


def _is_data(cells: list[str]) -> bool:
    """A first row with a gap in it is data too, and must not pass for a title."""
    count = sum(_number(cell) is not None for cell in cells)
    words = sum(cell.lower() not in _MISSING for cell in cells) - count
    return count > words or (count > 1 and _number(_trimmed(cells)[-1]) is not None and words == 1)


def _columns(above: list[str], separator: str, row: list[str]) -> tuple[list[int] | None, tuple[str, str]]:
    """Where y and x are and their units, by the last line above the data that names both."""
    for k in reversed(range(len(above))):
        for split in dict.fromkeys((separator, ",", " ")):
            labels = _cells(above[k], split)
            axes = [_axis(label) for label in labels]
            if (
                0 not in axes
                or 1 not in axes
                or abs(len(_trimmed(labels)) - len(_trimmed(row))) > (split != " ")
            ):
                continue
            if axes.count(0) > 1 or axes.count(1) > 1 or len(_trimmed(labels)) < len(_trimmed(row)):
                raise InputError(f"the header {above[k]!r:.80} does not pick out one x and one y column")
            y, x = axes.index(0), axes.index(1)
            if len(below := _cells(above[-1], split)) == len(labels) and k < len(above) - 1:
                labels = [f"{label} {unit}" for label, unit in zip(labels, below, strict=True)]
            return [y, x], (_unit(labels[y]), _unit(labels[x]))
    return None, ("", "")


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[XY])", " ", label))


def _axis(label: str) -> int | None:
    axes = {_AXES[word.lower()] for word in _words(label) if word.lower() in _AXES}
    return axes.pop() if len(axes) == 1 else None


def _unit(label: str) -> str:
    if match := re.search(_BRACKETED, label):
        return match[1].strip()
    last = _words(label)[-1]
    last = last.lower() if label.isupper() and last != "A" else last
    return last if unit_size(last, "length") or last.lower() in ("px", "pixel", "pixels") else ""


def _unnamed_columns(rows: list[tuple[int, list[str]]]) -> list[int]:
    """Of x, y or x, y, z with z constant, perhaps after a running number."""
    columns = [c for c, cell in enumerate(rows[0][1]) if cell]
    values = np.array(
        [[_number(cells[c]) if c < len(cells) else None for c in columns] for _, cells in rows], float
    )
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
