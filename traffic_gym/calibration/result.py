"""The result of `calibrate`, with its report and caveats."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from traffic_gym.calibration.replay import RANGES, Replay
from traffic_gym.core.arrays import Array
from traffic_gym.core.notebook import data_frame, html_table
from traffic_gym.roads.convoy.state import TOP_SPEED
from traffic_gym.roads.parts.idm import CIRCLES
from traffic_gym.storage.drivers_file import write_drivers
from traffic_gym.storage.files import PathLike, user_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNITS = {"accel": "m/s^2", "decel": "m/s^2", "tau": "s", "minGap": "m"}
ERRORS = "gap_error", "default_gap_error", "held_out_error", "default_held_out_error"
_EDGE_TOLERANCE = 0.01  # Relative to the edge's value.
_SHORT_PAIR = 30  # Seconds. A shorter pair gets a note in the report.
_Table = list[list[str]]  # With its heading first.


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A fitted IDM driver for each pair. `print` gives the report.

    Each array has one value for each pair. A gap error is the RMSE of the gap divided by the
    recorded gap's root mean square, and the default driver is `drivers="circles"`.

    Attributes:
        pairs: The names of the pairs that were fitted.
        drivers: Their `accel`, `decel`, `tau` and `minGap`, in SI units.
        gap_error: The fitted driver's gap error over the whole pair.
        default_gap_error: The default driver's gap error over the whole pair.
        held_out_error: The gap error in the second half, of a driver fitted to the first alone.
        default_held_out_error: The default driver's gap error in the second half.
        left_out: Why each of the other pairs, or a whole file, could not be fitted.
    """

    pairs: list[str]
    drivers: dict[str, Array]
    gap_error: Array
    default_gap_error: Array
    held_out_error: Array
    default_held_out_error: Array
    left_out: dict[str, str]
    _replays: list[Replay]
    _doubts: tuple[str, ...] = ()  # Notes on the data, for the report.

    @property
    def at_edge(self) -> dict[str, Array]:
        """By parameter, whether each pair's value ended within 1% of an edge of its range."""
        return {name: np.logical_or(*self._at_ends(name)) for name in RANGES}

    @property
    def speed_range(self) -> tuple[float, float]:
        """The 1st and the 99th percentile of the followers' speeds, in m/s."""
        low, high = np.percentile(np.concatenate([one.speed for one in self._replays]), [1, 99])
        return float(low), float(high)

    def save(self, path: PathLike) -> None:
        """Write the JSON file that the field `drivers` of Convoy-v1 and Freeway-v1 takes."""
        drivers = [
            {name: row.pop(name) for name in ("pair", *RANGES)} | {"fit": row}
            for row in self._rows()
        ]
        step = round(max(one.step for one in self._replays), 6)
        write_drivers(user_path(path), drivers, step, self.left_out)

    def to_frame(self) -> Any:
        """A pandas frame, with a row for each pair."""
        return data_frame(self._columns())

    def figure(self) -> "Figure":
        """The gaps of the best, the median and the worst fit, and the parameters' spread."""
        from traffic_gym.plots.fitted_gaps import Gaps, Spread, fit_figure

        order = self.gap_error.argsort()
        shown: dict[int, str] = {}
        for rank, at in (("Best", 0), ("Worst", -1), ("Median", len(order) // 2)):
            shown.setdefault(int(order[at]), f"{rank} fit" if len(order) > 1 else "Fit")
        gaps = []
        for at in sorted(shown, key=self.gap_error.__getitem__):
            replay, own = self._replays[at], [values[at] for values in self.drivers.values()]
            fitted, default = (replay.gaps(np.array(one)) for one in (own, [*CIRCLES.values()]))
            title = f"{shown[at]}: a gap error of {self.gap_error[at]:.1%}"
            gaps.append(Gaps(title, self.pairs[at], replay.times, replay.gap, fitted, default))
        spreads = [
            Spread(f"{name} ({_UNITS[name]})", values, RANGES[name], CIRCLES[name])
            for name, values in self.drivers.items()
        ]
        return fit_figure(gaps, spreads)

    def __repr__(self) -> str:
        fitted, default = np.median([self.gap_error, self.default_gap_error], axis=1)
        errors = f"median gap error {fitted:.1%} (default driver {default:.1%})"
        return f"<Calibration of {_pair_count(len(self.pairs))}, {errors}>"

    def __str__(self) -> str:
        tables = map(_as_text, self._tables())
        return "\n\n".join([self._title(), *tables, "\n".join(self._notes())])

    def _repr_html_(self) -> str:
        (errors, *error_rows), (values, *value_rows) = self._tables()
        first = html_table(self._title(), errors, error_rows)
        return first + html_table("The fitted parameters", values, value_rows, self._notes())

    def _at_ends(self, name: str) -> list[Array]:
        return [np.abs(self.drivers[name] / end - 1) <= _EDGE_TOLERANCE for end in RANGES[name]]

    def _columns(self) -> dict[str, Any]:
        return {
            "pair": self.pairs,
            **self.drivers,
            **{name: getattr(self, name) for name in ERRORS},
            **{f"{name}_at_edge": flags for name, flags in self.at_edge.items()},
            "seconds": [round(one.times[-1], 6) for one in self._replays],
            "step_seconds": [round(one.step, 6) for one in self._replays],
            "min_speed": [one.speed.min() for one in self._replays],
            "max_speed": [one.speed.max() for one in self._replays],
        }

    def _rows(self) -> list[dict[str, Any]]:
        columns = self._columns()
        rows = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def _title(self) -> str:
        seconds = _span([one.times[-1] for one in self._replays], ".0f")
        steps = _span([one.step for one in self._replays], ".3g")
        title = f"The IDM was fitted to {_pair_count(len(self.pairs))} of {seconds} s"
        left_out = f" Left out: {len(self.left_out)}." * bool(self.left_out)
        return f"{title}, at steps of {steps} s.{left_out}"

    def _tables(self) -> tuple[_Table, _Table]:
        def count_of(flags: Array) -> str:
            return f"{flags.sum()} of {len(flags)}"

        errors = [["Median gap error", "Fitted", "Default driver", "The fit is better in"]]
        for part, fitted, default in (
            ("Whole pair", self.gap_error, self.default_gap_error),
            ("Held-out second half", self.held_out_error, self.default_held_out_error),
        ):
            medians = (f"{np.median(one):.1%}" for one in (fitted, default))
            errors.append([part, *medians, count_of(fitted < default)])
        values = [["Parameter", "Median", "Quartiles", "Default", "Range", "Low edge", "High edge"]]
        for name, own in self.drivers.items():
            low, median, high = np.percentile(own, [25, 50, 75])
            spread = f"{median:.2f}", f"{low:.2f} to {high:.2f}"
            given = f"{CIRCLES[name]:g}", _span(RANGES[name], "g")
            edges = map(count_of, self._at_ends(name))
            values.append([f"{name}, {_UNITS[name]}", *spread, *given, *edges])
        return errors, values

    def _notes(self) -> list[str]:
        notes = [
            *self._doubts,
            "The held-out row is for a second fit, which saw only each pair's first half.",
            f"98% of the followers' speeds lie from {_span(self.speed_range, '.1f')} m/s. The data "
            "say nothing of other speeds.",
            f"The desired speed is not fitted, and stays {TOP_SPEED:g} m/s.",
        ]
        if any(flags.any() for flags in self.at_edge.values()):
            notes.append("A value at an edge of its range was set by that range, not by the data.")
        if brief := sum(one.times[-1] < _SHORT_PAIR for one in self._replays):
            notes.append(f"Pairs under {_SHORT_PAIR} s, which say little of a driver: {brief}.")
        return notes


def _pair_count(pairs: int) -> str:
    return f"{pairs} pair" + "s" * (pairs != 1)


def _span(values: Any, form: str) -> str:
    return " to ".join(dict.fromkeys(format(end(values), form) for end in (min, max)))


def _as_text(table: _Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
