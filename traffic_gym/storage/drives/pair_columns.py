"""Finding the columns of a table that hold a follower, its leader and the gap between them."""

import re
from numbers import Real
from typing import NamedTuple

from traffic_gym.core.errors import InputError, refused
from traffic_gym.storage.drives.cells import decode_table
from traffic_gym.storage.drives.drive import canonical_unit
from traffic_gym.storage.drives.headers import LENGTH, SPEED, TIME, Quantity
from traffic_gym.storage.drives.samples import Timing, check_timing
from traffic_gym.storage.drives.table import Column, ColumnSpec, Table, find_table

_FOLLOWER = "(?:follower|following|follow|subject|ego|fav|fv|f)(?:vehicle|veh|car)?"
_LEADER = "(?:leader|leading|lead|preceding|ahead|lv|l)(?:vehicle|veh|car)?"
_LONGEST_CAR = 60  # Metres.


def _quantity(words: str, like: Quantity, whose: str = "") -> Quantity:
    """Return a quantity in `like`'s units, named by `words` with `whose` before or after."""
    return Quantity(f"(?:{whose})(?:{words})|(?:{words})(?:{whose})", like.units, "")


_SPEED, _LEADER_SPEED = (_quantity(SPEED.words, SPEED, who) for who in (f"{_FOLLOWER}|", _LEADER))
_POSITION, _LEADER_POSITION = (
    _quantity("position|pos|x", LENGTH, who) for who in (f"{_FOLLOWER}|", _LEADER)
)
_LEADER_LENGTH = _quantity("length|len", LENGTH, _LEADER)
_GAP = _quantity("(?:spatial|space|net|bumper|distance)?gap|netspacing|clearance|ivs", LENGTH)
_SPACING = _quantity("spacing", LENGTH)  # Ambiguous: bumper to bumper, or front to front.
_PAIR = Quantity("pair(?:id|no|number)?|traj(?:ectory)?id", {}, "")
_TIME = TIME._replace(words=f"{TIME.words}|timeindex")


class Layout(NamedTuple):
    """How to read pairs: the arguments of `calibrate`."""

    speed: Column | None = None
    leader_speed: Column | None = None
    gap: Column | None = None
    position: Column | None = None
    leader_position: Column | None = None
    leader_length: Column | None = None
    car_length: float | None = None
    time: Column | None = None
    rate: float | None = None
    units: str | None = None
    pair: Column | None = None

    @property
    def timing(self) -> Timing:
        group = ColumnSpec("pairs' ids", _PAIR, self.pair, "pair", needed=False)
        return Timing(self.time, self.rate, names=_TIME, group=group)

    def given(self, *options: str) -> list[str]:
        return [option for option in options if getattr(self, option) is not None]

    @property
    def position_options(self) -> list[str]:
        return self.given("position", "leader_position", "leader_length", "car_length")

    def check(self) -> None:
        """Raise for arguments that are wrong whatever the files hold."""
        check_timing(self.timing)
        canonical_unit(self.units, "units")
        if self.gap is not None and self.position_options:
            raise InputError(
                f"gap takes the place of {', '.join(self.position_options)}. Give a gap between "
                "bumpers, or the fronts' positions and a length."
            )
        if (length := self.car_length) is None:
            return
        if self.leader_length is not None:
            raise InputError("car_length takes the place of leader_length. Give one of them.")
        if isinstance(length, bool) or not (
            isinstance(length, Real) and 0 <= length <= _LONGEST_CAR
        ):
            raise refused("car_length", f"{length!r} is not allowed. Use 0 to {_LONGEST_CAR} m.")


class PairColumns(NamedTuple):
    """The columns to read. Distances are a gap, or two positions and maybe the leader's length."""

    wanted: list[ColumnSpec]
    # For each follower, the indices in `wanted` of its speed, its leader's speed and the distances.
    cars: dict[str, list[int]]
    caveats: list[str]  # Warnings for the caller to issue.


def pair_columns(data: bytes | Table, layout: Layout) -> PairColumns:
    is_named = layout.given("speed", "leader_speed", "gap") or layout.position_options
    if not is_named and _is_a_platoon(data):
        return _platoon_columns(data)
    speeds = [
        ColumnSpec("follower's speed", _SPEED, layout.speed, "speed"),
        ColumnSpec("leader's speed", _LEADER_SPEED, layout.leader_speed, "leader_speed"),
    ]
    gap, caveats = _distance_columns(data, layout, speeds)
    return PairColumns([*speeds, *gap], {"": list(range(2 + len(gap)))}, caveats)


def _distance_columns(
    data: bytes | Table, layout: Layout, speeds: list[ColumnSpec]
) -> tuple[list[ColumnSpec], list[str]]:
    advice = " Or give position, leader_position and leader_length. A time gap is not read."
    gap = ColumnSpec("gap between bumpers", _GAP, layout.gap, "gap", advice=advice)
    fronts = [
        ColumnSpec("follower's position", _POSITION, layout.position, "position"),
        ColumnSpec(
            "leader's position", _LEADER_POSITION, layout.leader_position, "leader_position"
        ),
    ]
    advice = " Or give car_length, in metres."
    length = ColumnSpec("leader's length", _LEADER_LENGTH, layout.leader_length, "leader_length")
    parts = fronts + [length._replace(advice=advice)] * (layout.car_length is None)
    if layout.gap is not None or layout.position_options:
        return parts if layout.position_options else [gap], []
    header, spacing = find_table(data, speeds).header, gap._replace(quantity=_SPACING)
    for choice in ([gap], parts):
        if all(column.matches(header) for column in choice):
            return choice, []
    if spacing.matches(header):
        return [spacing], [
            "the spacing is read as the gap between bumpers. If it is, give its column as gap. If "
            "it runs from front to front, take the leader's length off first."
        ]
    return parts if all(column.matches(header) for column in fronts) else [gap], []


def _is_a_platoon(data: bytes | Table) -> bool:
    """Whether the table has OpenACC's layout: car N has `SpeedN`, and `IVSN` is the gap behind."""
    text = " ".join(data.header) if isinstance(data, Table) else decode_table(data)
    return all(name in text[:100_000].lower() for name in ("ivs1", "speed1"))


def _platoon_columns(data: bytes | Table) -> PairColumns:
    def speed(car: int) -> ColumnSpec:
        return ColumnSpec(f"speed of car {car}", SPEED, f"Speed{car}", "speed")

    def gap(car: int) -> ColumnSpec:
        return ColumnSpec(f"gap of car {car}", LENGTH, f"IVS{car - 1}", "gap")

    header = find_table(data, [speed(1), gap(2)]).header
    numbered = (re.fullmatch(r"(speed|ivs)(\d{1,3})", name.lower()) for name in header)
    cars = range(2, 1 + max(int(m[2]) + (m[1] == "ivs") for m in numbered if m))
    wanted = [speed(1), *(column(car) for car in cars for column in (gap, speed))]
    indices = {f"car {car}": [2 * car - 2, 2 * car - 4, 2 * car - 3] for car in cars}
    return PairColumns(wanted, indices, [])
