"""The results of rerunning one paper: claims with computed verdicts, figures and tables."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from traffic_gym.evaluation.intervals import Interval
from traffic_gym.plots.canvas import png_bytes


@dataclass(frozen=True)
class Claim:
    """A comparison of our result with a number from the paper."""

    source: str  # Where the number is from, such as "Fig. 8".
    statement: str
    paper: float
    ours: Interval
    tolerance: float = 0.0
    relation: str = "="  # "=" within `tolerance`, or ">" or "<" if `paper` is a bound on `ours`.
    reason: str = ""  # Why our result may differ. It is shown only if the claim fails.
    beside: tuple[str, Interval] | None = None  # Another interpretation's name and result.

    @property
    def other_reading(self) -> str:
        if not self.beside:
            return ""
        other = replace(self, ours=self.beside[1])
        return f"{other.measured}: {other.verdict}"

    @property
    def holds(self) -> bool:
        """Whether our mean is within the tolerance, or our whole interval is beyond the bound."""
        if self.relation == "=":
            return abs(self.ours.mean - self.paper) <= self.tolerance + 1e-12
        return self.ours.low > self.paper if self.relation == ">" else self.ours.high < self.paper

    @property
    def verdict(self) -> str:
        return "holds" if self.holds else "differs"

    @property
    def expected(self) -> str:
        if self.relation != "=":
            return f"{self.relation} {self.paper:g}"
        return f"{self.paper:g} ± {self.tolerance:g}"

    @property
    def measured(self) -> str:
        spread = self.ours.high - self.ours.low > 1e-9
        return str(self.ours) if spread else f"{round(self.ours.mean, 9) + 0:.4g}"

    @property
    def explanation(self) -> str:
        return "" if self.holds else self.reason or "Not expected to differ; no cause is known."


def exactly(value: Any) -> Interval:
    """Return an interval of no width, for an exact number or one read off a mean curve."""
    return Interval(float(value), float(value), float(value))


class Picture(NamedTuple):
    caption: str
    png: bytes


@dataclass
class Study:
    name: str
    title: str
    reference: str
    paper: dict[str, Any]  # The published numbers.
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    claims: list[Claim] = field(default_factory=list)
    pictures: dict[str, Picture] = field(default_factory=dict)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def claim(self, *arguments: Any, **keywords: Any) -> None:
        self.claims.append(Claim(*arguments, **keywords))

    def show(self, name: str, figure: Figure, caption: str) -> None:
        self.pictures[name] = Picture(caption, png_bytes(figure))

    def note(self, table: str, **row: Any) -> None:
        """Add a row to a table, which becomes a CSV file. An interval fills three columns."""
        flat: dict[str, Any] = {}
        for column, value in row.items():
            if isinstance(value, Interval):
                flat[column], flat[f"{column}_low"], flat[f"{column}_high"] = value
            else:
                flat[column] = value
        self.tables.setdefault(table, []).append(flat)
