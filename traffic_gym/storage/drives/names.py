"""Which column a header's name stands for, and in which units."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

SPEED_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "ft/s": 0.3048}
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_WHOSE = r"(?:\d|vehicle|veh|car|ego|leader|lead|follower|gps|gnss|obd|can|ground|device|cyc)*"


class Quantity(NamedTuple):
    """Patterns for names in lower case, without anything but their letters and digits."""

    words: str
    units: Mapping[str, str]

    def fits(self, name: str) -> bool:
        """Whether it is one of the usual names, with or without a unit."""
        unit = "|".join(self.units.values())
        word = f"{_WHOSE}(?:(?:{self.words}){_WHOSE}(?:in)?(?:{unit})?)"
        return bool(re.fullmatch(word, _compact(name)))

    def unit_named(self, text: str) -> str | None:
        spelt = _compact(text)
        return next((unit for unit, form in self.units.items() if re.fullmatch(form, spelt)), None)

    def unit_in(self, name: str) -> str | None:
        """The unit that ends a column's name, as in `Speed (km/h)`, `v_mph` or `cycMps`."""
        spelt = _compact(name)
        for unit, form in self.units.items():
            if re.fullmatch(f"{_WHOSE}(?:{self.words})?{_WHOSE}(?:in)?(?:{form})", spelt):
                return unit
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", _plain(name))
        endings = ("".join(words[start:]) for start in range(len(words)))
        return next(filter(None, map(self.unit_named, endings)), None)


SPEED = Quantity(
    "speed|velocity|veloc|vel|spd|v|(?=mps|mph|kph|kmh|kmph)",
    {
        "m/s": "ms|mps|ms1|msec|mpers|met(?:er|re)s?(?:per)?s(?:ec(?:ond)?)?",
        "km/h": "kmh|kph|kmph|kmhr|kmh1|kmperh|kilomet(?:er|re)s?(?:per)?h(?:our)?",
        "mph": "mph|mih|mihr|miles?(?:per)?h(?:our|r)?",
        "ft/s": "fts|fps|ftps|ftsec|ftpers|f(?:ee|oo)t(?:per)?s(?:ec(?:ond)?)?",
        # These are known only to be refused, in place of being read in the units given.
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
        "ms": "ms|msecs?|millis|milliseconds?",
        "us": "us|usecs?|micros|microseconds?",
        "ns": "ns|nanos|nanoseconds?",
        "min": "mins?|minutes?",
        "h": "h|hrs?|hours?",
        "d": "days",
    },
)


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).replace("\N{GREEK SMALL LETTER MU}", "u")


def _compact(name: str) -> str:
    return re.sub(r"[\W_]", "", _plain(name).lower())
