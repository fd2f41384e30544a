"""Decoding a file's bytes into rows of text cells, and parsing the cells' numbers and times."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from traffic_gym.core.errors import InputError

Rows = Iterator[tuple[int, list[str]]]  # (number of the first line, cells) for each row.
_FILE_MARKS = "\ufeff\x1a"  # Byte order and end-of-file marks, as in concatenated files.
_ARRAYS_ADVICE = "Load it in Python, and hand over its arrays, or save those as CSV."
_PICKLE = b"\x80\x04", b"\x80\x05"
_BINARY_SIGNATURES = {
    (b"\x93NUMPY",): f"a NumPy file. {_ARRAYS_ADVICE}",
    (b"\x89HDF", b"MATLAB", *_PICKLE): f"an HDF5, MATLAB or pickle file. {_ARRAYS_ADVICE}",
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"): "a workbook or an archive. Save it as CSV.",
    (b"SQLite",): "a database. Save its table as CSV.",
}
_MARKUP_PATTERNS = {
    r"(?=<).*<gpx\b": "a GPX track. Convert it to CSV with speeds, as GPSBabel does.",
    r"(?=<).*<(?:fcd-export|timestep|netstate|emission-export)\b": (
        "SUMO's XML. Convert it with SUMO's tools/xml/xml2csv.py, and select one vehicle_id."
    ),
    r"<(?:\?xml|!doctype|\w+[\s>].*</)": "XML or HTML. Save its table as CSV.",
    r'[\[\s]*\{\s*"|\[\s*\[': f"JSON. {_ARRAYS_ADVICE}",
}
_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"))
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NUMBER_CHARACTERS = re.compile(r"[-+.0-9eE]*")
# A number with thousands separators, such as 1,234.5.
_GROUPED = re.compile(r"[-+]?\d{1,3}([ ,.'])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
_CLOCK = re.compile(
    r"(?:(?P<date>.*\S)[ T]+)?(?P<h>\d{1,3}):(?P<m>[0-5]\d):(?P<s>[0-5]\d(?:[.,]\d+)?)"
    r" ?(?P<half>[ap]m)?",
    re.IGNORECASE,
)
_MINUTES_SECONDS = re.compile(r"(\d+):([0-5]\d[.,]\d+)")  # Without a fraction, it could be h:mm.
_DAY = 86_400  # Seconds.


def decode_table(data: bytes) -> str:
    """Decode a table's bytes. If they are another kind of file, raise an error that names it."""
    for starts, kind in _BINARY_SIGNATURES.items():
        if data.startswith(starts):
            raise InputError(f"it is {kind}")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    start = text[:4000].strip()
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError("it is a binary file. Export its table as CSV.")
    for pattern, kind in _MARKUP_PATTERNS.items():
        if re.match(pattern, start, re.DOTALL | re.IGNORECASE):
            raise InputError(f"it is {kind}")
    return text


def split_rows(text: str, separator: str) -> Rows:
    """Yield the non-empty rows. Rows that start with `#` are kept: one may be the header."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line, has_marks = 1, any(mark in text for mark in _FILE_MARKS)
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells := [cell.strip(_FILE_MARKS) for cell in cells] if has_marks else cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"line {line}: this is not CSV, or a quote is left open ({error})."
        ) from None


def parse_number(cell: str) -> float:
    """Parse a number, or return NaN if it is missing. A lone comma or point is the decimal mark."""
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


def parse_plain_column(cells: Sequence[str]) -> list[float] | None:
    """Parse a column quickly. Return None unless every cell is a finite number like -1.5e3."""
    try:
        numbers = list(map(float, cells)) if _NUMBER_CHARACTERS.fullmatch("".join(cells)) else None
    except ValueError:
        return None
    return numbers if numbers and math.isfinite(sum(numbers)) else None


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time."""
    try:
        return not math.isnan(TimeParser().parse(cell))
    except ValueError:
        return False


class TimeParser:
    """Parses a column's times in order. All must be numbers, or timestamps of one kind."""

    def __init__(self) -> None:
        self._days = 0
        self._kind: str | None = None
        self._date: str | None = None

    @property
    def is_stamped(self) -> bool:
        return self._kind not in (None, "number")

    def parse(self, cell: str) -> float:
        """Parse a cell: a number is returned unchanged, and a timestamp in seconds."""
        kind, seconds = self._kind_and_seconds(cell)
        if not math.isnan(seconds) and self._kind not in (None, kind):
            raise ValueError(cell)
        self._kind = self._kind if math.isnan(seconds) else kind
        return seconds

    def _kind_and_seconds(self, cell: str) -> tuple[str, float]:
        if ":" not in cell:
            return "number", parse_number(cell)
        if minutes := _MINUTES_SECONDS.fullmatch(cell):
            return "clock", 60 * int(minutes[1]) + parse_number(minutes[2])
        try:
            stamp = datetime.fromisoformat(cell.removesuffix(" UTC"))
        except ValueError:
            return "clock", self._parse_clock(cell)
        zoned = stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)
        return f"stamp {stamp.tzinfo is None}", zoned.timestamp()

    def _parse_clock(self, cell: str) -> float:
        """Parse h:mm:ss. Dates such as 01/02/2024 are ambiguous, so a new date only adds a day."""
        if not (found := _CLOCK.fullmatch(cell)):
            raise ValueError(cell)
        self._days += self._date is not None and found["date"] != self._date
        self._date, hours = found["date"], int(found["h"])
        if found["half"]:
            hours = hours % 12 + 12 * (found["half"].lower() == "pm")
        return self._days * _DAY + 3600 * hours + 60 * int(found["m"]) + parse_number(found["s"])
