"""Recognising a column's quantity (speed, time or length) and its unit from its name."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from traffic_gym.core.errors import InputError

SPEED_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "ft/s": 0.3048}
TIME_UNITS = {"s": 1.0, "ds": 0.1, "cs": 0.01, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
TIME_UNITS |= {"min": 60.0, "h": 3600.0, "d": 86400.0}
LENGTH_UNITS = {"m": 1.0, "ft": 0.3048, "km": 1000.0, "mi": 1609.344, "cm": 0.01, "mm": 0.001}
FRAMES = "frames"
_QUALIFIER = r"(?:\d|vehicle|veh|car|ego|leader|lead|follower|gps|gnss|obd|can|ground|device|cyc)*"
_FACTOR = r"(?P<over>1\s*/\s*)?(?P<factor>(?:\d*[.,])?\d+(?:e[-+]?\d+)?)"
# Other ways to write a scale, which may mean times or divided by: x10, *100, /10, 10^-1, 0.01.
_AMBIGUOUS_SCALE = (
    r"(?<![a-z])x\s*10|\d0\s*x(?![a-z])|[*/\N{MULTIPLICATION SIGN}]\s*(?:10|0[.,])"
    r"|10\s*(?:\^|[-\N{MINUS SIGN}]\d)|\de-\d|0[.,]0*1(?!\d)|tenth|hundredth|thousandth"
)
# Spellings that are a unit even at the start of a name, unlike the m of m_speed or the s of s_lead.
_UNMISTAKABLE = (
    r"km?ph|kmhr?|mph|mps|ft?ps|fts|knots?|ft|feet|km|miles?|(?:kilo)?met(?:er|re)s"
    "|ms|msecs?|(?:milli|micro|nano)s(?:econds)?|minutes|hours"
)
_JOINED_UNIT = r"^(?:km?ph|kmh|mph)|(?:km?ph|kmh|(?<!triu)mph)$"  # As in wheelmph.
_TIME_GAP = (
    r"(?:time|temporal) ?(?:gap|headway)|(?:gap|headway) ?time$|^t(?:hw|gap|tc)\b"
    r"|(?:gap|headway|spacing)(?: in)?(?: m?s| ?secs?| ?seconds?)$"
)
_OTHER_LENGTHS = "yds?|yards?|in|inch(?:es)?|(?:car|vehicle)lengths?"


class Unit(NamedTuple):
    """The unit that a header states. A value of 1 in the column means `factor` of `unit`."""

    unit: str
    factor: float = 1.0


class Quantity(NamedTuple):
    """Patterns for a quantity's column names. They match only a name's letters and digits."""

    words: str  # The usual names, in lower case.
    units: Mapping[str, str]  # The spellings of each unit.
    qualifier: str = _QUALIFIER  # Qualifiers that may stand before or after a name.

    def __hash__(self) -> int:
        return hash(self.words)

    @lru_cache(1024)  # noqa: B019  (Quantities are constants, and column names recur.)
    def is_usual_name(self, name: str) -> bool:
        """Whether `name` is a usual name for this quantity, with or without a unit."""
        unit = "|".join(self.units.values())
        word = f"{self.qualifier}(?:(?:{self.words}){self.qualifier}(?:in)?(?:{unit})?)"
        return bool(re.fullmatch(word, _compact(self._split_factor(name)[0])))

    def parse_unit(self, text: str) -> str | None:
        compact = _compact(text)
        return next(
            (unit for unit, form in self.units.items() if re.fullmatch(form, compact)), None
        )

    @lru_cache(1024)  # noqa: B019
    def header_unit(self, name: str) -> Unit | None:
        """Return the unit in a column's name, as in `Speed (km/h)`, `cycMps` or `Time (0.1 s)`."""
        bare, factor = self._split_factor(name)
        if re.search(_AMBIGUOUS_SCALE, bare.lower()) or not factor:
            raise InputError(
                f"{name!r} seems to have a scale that cannot be read. Write it before the unit, as "
                "in `speed (0.1 km/h)`, or take it out of the name."
            )
        unit = self._unit_in(bare)
        return Unit(unit, factor) if unit else None

    @lru_cache(1024)  # noqa: B019
    def foreign_unit(self, name: str) -> str | None:
        """Return the unit in a name, such as `gap (s)`, if this quantity cannot be read in it."""
        stem, bracketed = re.split(r"[(\[]", name)[0], re.findall(r"[(\[]([^)\]]*)", name)
        if self.units is TIME.units or self._unit_in(stem) or any(map(self.parse_unit, bracketed)):
            return None
        if self.units is SPEED.units and any(map(SPEED.is_usual_name, _words(stem))):
            return None  # The brackets of `Speed (S)` hold a remark.
        for text in bracketed:
            is_known = any(other.parse_unit(text) for other in (SPEED, TIME, LENGTH))
            if is_known or re.fullmatch(_OTHER_LENGTHS, _compact(text)):
                return text.strip("([ ")
        is_time_gap = re.search(_TIME_GAP, " ".join(_words(name)).lower())
        return "s" if is_time_gap and not self._unit_in(name) else None

    def _split_factor(self, name: str) -> tuple[str, float]:
        """Split off the factor before a unit. In `v_10_mph`, the 10 may be a car's, and stays."""
        name = _normalize(name)
        for found in re.finditer(rf"(?<![\d.,^/-]){_FACTOR}[\s_]*(?P<unit>[^\d\s_][^)\]]*)", name):
            before, number = name[: found.start()].rstrip(), found["factor"].replace(",", ".")
            is_factor = not before or before[-1] in "([" or found["over"] or not number.isdecimal()
            is_factor = is_factor or (self.units is TIME.units and re.fullmatch("10+", number))
            if is_factor and self.parse_unit(found["unit"]):
                factor = 1 / float(number) if found["over"] and float(number) else float(number)
                return f"{before} {name[found.start('unit') :]}", factor
        return name, 1.0

    def _unit_in(self, name: str) -> str | None:
        """Return the unit that ends `name`, or else the last unit within it."""
        compact = _compact(name)
        for unit, form in self.units.items():
            if re.fullmatch(f"{_QUALIFIER}(?:{self.words})?{_QUALIFIER}(?:in)?(?:{form})", compact):
                return unit
        words = _words(name)
        ends = range(len(words), 1, -1)
        runs = ("".join(words[start:end]) for end in ends for start in range(1, end))
        leading = ("".join(words[:end]) for end in ends)
        first = (word for word in words[:1] if re.fullmatch(_UNMISTAKABLE, word.lower()))
        joined = (unit for word in words for unit in re.findall(_JOINED_UNIT, word.lower()))
        return next(filter(None, map(self.parse_unit, chain(runs, leading, first, joined))), None)


SPEED = Quantity(
    "speed|velocity|veloc|vel|spd|v|(?=mps|mph|kph|kmh|kmph)",
    {
        "m/s": "ms|mps|ms1|msec|mpers|met(?:er|re)s?(?:per)?s(?:ec(?:ond)?)?",
        "km/h": "kmh|kph|kmph|kmhr|kmh1|kmperh|kilomet(?:er|re)s?(?:per)?h(?:our)?",
        "mph": "mph|mih|mihr|miles?(?:per)?h(?:our|r)?",
        "ft/s": "fts|fps|ftps|ftsec|ftpers|f(?:ee|oo)t(?:per)?s(?:ec(?:ond)?)?",
        # Recognised only to be refused, so that such a column is not read in some other unit.
        "knots": "kn|kts?|knots?",
        "cm/s": "cms|cmps",
        "mm/s": "mms|mmps",
        "km/s": "kms",
        "m/min": "mmin",
        "m/s^2": "ms2|mps2|mss",
        "rpm": "rpm|1min",
    },
)
TIME = Quantity(
    "(?:elapsed|unix|epoch|utc|local|sim|test|date)?time(?:stamp|elapsed)?(?:utc|hh?mmss)?"
    "|elapsed|epoch|ts|t|(?=sec)",
    {
        "s": "s|secs?|seconds?",
        "ds": "ds|deciseconds?",
        "cs": "cs|centiseconds?",
        "ms": "ms|msecs?|millis|milliseconds?",
        "us": "us|usecs?|micros|microseconds?",
        "ns": "ns|nanos|nanoseconds?",
        "min": "mins?|minutes?",
        "h": "h|hrs?|hours?",
        "d": "days",
        FRAMES: "frames?|ticks?|steps?|samples?",
    },
)
LENGTH = Quantity(
    "position|pos|x|distance|dist",
    {
        "m": "m|met(?:er|re)s?",
        "ft": "ft|f(?:ee|oo)t",
        "km": "km|kilomet(?:er|re)s?",
        "mi": "mi|miles?",
        "cm": "cm",
        "mm": "mm",
        # Recognised only to be refused.
        "degrees": "deg(?:rees?)?",
        "pixels": "px|pixels?",
    },
)


def _normalize(name: str) -> str:
    return unicodedata.normalize("NFKC", name).replace("\N{GREEK SMALL LETTER MU}", "u")


def _words(name: str) -> list[str]:
    return re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)


def _compact(name: str) -> str:
    return re.sub(r"[\W_]", "", _normalize(name).lower())
