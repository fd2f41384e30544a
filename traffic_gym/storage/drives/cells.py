"""The numbers and times in a file's cells."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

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
