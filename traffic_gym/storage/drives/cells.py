"""From a file's bytes to rows of cells, and the numbers and times in them."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from traffic_gym.core.errors import InputError

Rows = Iterator[tuple[int, list[str]]]  # Each with the number of its first line.
_MARKS = "\ufeff\x1a"  # Of a file's start and end, which joined files have within them.
_AS_ARRAYS = "Load it in Python, and hand over its arrays, or save those as CSV."
_BINARY = {
    (b"\x93NUMPY",): f"a NumPy file. {_AS_ARRAYS}",
    (
        b"\x89HDF",
        b"MATLAB",
        b"\x80\x04",
        b"\x80\x05",
    ): f"an HDF5, MATLAB or pickle file. {_AS_ARRAYS}",
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"): "a workbook or an archive. Save it as CSV.",
    (b"PAR1", b"SQLite"): "a Parquet file or a database. Save its table as CSV.",
}
_MARKED_UP = {
    r"(?=<).*<gpx\b": "a GPX track. Convert it to CSV with speeds, as GPSBabel does.",
    r"(?=<).*<(?:fcd-export|timestep|netstate|emission-export)\b": (
        "SUMO's XML. Convert it with SUMO's tools/xml/xml2csv.py, and select one vehicle_id."
    ),
    r"<(?:\?xml|!doctype|\w+[\s>].*</)": "XML or HTML. Save its table as CSV.",
    r'[\[\s]*\{\s*"|\[\s*\[': f"JSON. {_AS_ARRAYS}",
}


def decoded(data: bytes) -> str:
    """The text of a table. Any other kind of file is named."""
    for starts, kind in _BINARY.items():
        if data.startswith(starts):
            raise InputError(f"it is {kind}")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    start = text[:4000].strip()
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError("it is a binary file. Export its table as CSV.")
    for pattern, kind in _MARKED_UP.items():
        if re.match(pattern, start, re.DOTALL | re.IGNORECASE):
            raise InputError(f"it is {kind}")
    return text


def rows_of(text: str, separator: str) -> Rows:
    """Without empty rows. A `#` before the first cell is kept, as a header may have one."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line, has_marks = 1, any(mark in text for mark in _MARKS)
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells := [cell.strip(_MARKS) for cell in cells] if has_marks else cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"line {line}: this is not CSV, or a quote is left open ({error})."
        ) from None


_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"))
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_PLAIN = re.compile(r"[-+.0-9eE]*")
_GROUPED = re.compile(r"[-+]?\d{1,3}([ ,.'])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
_CLOCK = re.compile(
    r"(?:(?P<date>.*\S)[ T]+)?(?P<h>\d{1,3}):(?P<m>[0-5]\d):(?P<s>[0-5]\d(?:[.,]\d+)?)"
    r" ?(?P<half>[ap]m)?",
    re.IGNORECASE,
)
_MINUTES = re.compile(r"(\d+):([0-5]\d[.,]\d+)")  # Without the fraction it could be hours.
_DAY = 86_400


def number_in(cell: str) -> float:
    """NaN if the value is missing. A lone comma or point is the decimal mark."""
    if _NUMBER.fullmatch(cell):
        return float(cell)
    if cell.lower() in _MISSING:
        return math.nan
    text = re.sub(r"\s", " ", cell).replace("\N{MINUS SIGN}", "-")
    if (grouped := _GROUPED.fullmatch(text)) and (grouped[1] in " '" or grouped[2] or grouped[3]):
        text = text.replace(grouped[1], "")
    if not _NUMBER.fullmatch(text := text.replace(",", ".")):
        raise ValueError(cell)
    return float(text)


def plain_numbers(cells: Sequence[str]) -> list[float] | None:
    """A whole column at once, which is far faster. None if any cell needs a closer look."""
    try:
        numbers = list(map(float, cells)) if _PLAIN.fullmatch("".join(cells)) else None
    except ValueError:
        return None
    return numbers if numbers and math.isfinite(sum(numbers)) else None


def is_value(cell: str) -> bool:
    """Whether it holds a number or a time."""
    try:
        return not math.isnan(Clock().time_in(cell))
    except ValueError:
        return False


class Clock:
    """Reads a column's times in turn. They are all numbers, or all timestamps of one kind."""

    def __init__(self) -> None:
        self._days = 0
        self._kind: str | None = None
        self._date: str | None = None

    @property
    def is_stamped(self) -> bool:
        return self._kind not in (None, "number")

    def time_in(self, cell: str) -> float:
        """A number as it stands, or a timestamp in seconds."""
        kind, seconds = self._read(cell)
        if not math.isnan(seconds) and self._kind not in (None, kind):
            raise ValueError(cell)
        self._kind = self._kind if math.isnan(seconds) else kind
        return seconds

    def _read(self, cell: str) -> tuple[str, float]:
        if ":" not in cell:
            return "number", number_in(cell)
        if minutes := _MINUTES.fullmatch(cell):
            return "clock", 60 * int(minutes[1]) + number_in(minutes[2])
        try:
            stamp = datetime.fromisoformat(cell.removesuffix(" UTC"))
        except ValueError:
            return "clock", self._on_the_clock(cell)
        zoned = stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)
        return f"stamp {stamp.tzinfo is None}", zoned.timestamp()

    def _on_the_clock(self, cell: str) -> float:
        """01/02/2024 can be read in two ways, so a date only shows that midnight has passed."""
        if not (found := _CLOCK.fullmatch(cell)):
            raise ValueError(cell)
        self._days += self._date is not None and found["date"] != self._date
        self._date, hours = found["date"], int(found["h"])
        if found["half"]:
            hours = hours % 12 + 12 * (found["half"].lower() == "pm")
        return self._days * _DAY + 3600 * hours + 60 * int(found["m"]) + number_in(found["s"])
