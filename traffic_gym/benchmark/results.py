"""A benchmark's results: loading them, and saving them as JSON, tables and figures."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from traffic_gym.benchmark import figures
from traffic_gym.benchmark.differences import Differences
from traffic_gym.benchmark.latex import latex_table
from traffic_gym.benchmark.lookups import reference_of, scores_gain
from traffic_gym.benchmark.measures import case_units
from traffic_gym.benchmark.scores import weighted_iqm
from traffic_gym.benchmark.tables import Table, all_tables
from traffic_gym.core.errors import InputError
from traffic_gym.core.notebook import data_frame
from traffic_gym.evaluation.intervals import UNDEFINED, Interval
from traffic_gym.evaluation.scores import UNDISTURBED
from traffic_gym.storage import files
from traffic_gym.storage.tables import markdown_table, markdown_text

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT = 4  # For results scored against no control. Others are still written as formats 1 to 3.
_KEYS = ("suite", "episodes", "seed", "iqm", "cases", "failures")
_COLUMNS = (
    *("case", "group", "policy", "runs", "metric", "mean", "low", "high"),
    *("reference", "difference", "difference_low", "difference_high", "unit"),
)


class Results:
    """The scores and metrics of a benchmark, as `benchmark.run` returns them.

    Attributes:
        data: The content of results.json, which docs/formats.md describes.

    Example:
        print(benchmark.load("results").markdown())
    """

    def __init__(self, data: dict[str, Any]) -> None:
        self.data = data

    @property
    def failures(self) -> list[dict[str, str]]:
        """The policy, run, task and error of each evaluation that did not finish."""
        return self.data["failures"]

    def tables(self, detailed: bool = False) -> Iterator[Table]:
        """Yield the tables of scores and, if `detailed`, of every metric and paired difference."""
        return all_tables(self.data, detailed)

    def markdown(self, detailed: bool = False) -> str:
        """Return the tables as one Markdown page."""
        reference = reference_of(self.data).split()[-1]
        meaning = f"`{reference}` scores 0 and `expert` 1."
        if scores_gain(self.data):
            meaning = f"A score is the gain in return over `{reference}`."
        if reference_of(self.data) == UNDISTURBED:
            meaning += " It is undisturbed `published` that scores and harm are measured against."
        parts = [
            f"# Benchmark {markdown_text(self.data['suite'])}\n\n"
            f"{self.data['episodes']} episodes per case; mean [95% interval]. {meaning}\n"
        ]
        for title, header, rows in self.tables(detailed):
            parts.append(f"## {markdown_text(title)}\n\n{markdown_table(header, rows)}")
        return "\n".join(parts)

    def to_frame(self) -> "DataFrame":
        """Return a pandas DataFrame with a row for each case, policy and metric.

        The columns are `case`, `group`, `policy`, `runs`, `metric`, `mean`, `low` and `high`, and
        the paired difference from the case's `reference`: `difference`, `difference_low` and
        `difference_high`. The last is the metric's `unit`. A policy's first metric is its `score`.
        It needs the `pandas` extra.

        Example:
            benchmark.load("results").to_frame().query("metric == 'score'")
        """
        return data_frame(dict(zip(_COLUMNS, zip(*self._rows(), strict=True), strict=True)))

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        for name, case in self.data["cases"].items():
            reference, units = case.get("reference", "published"), case_units(case)
            for policy, row in case["policies"].items():
                about = name, case["group"], policy, row["runs"]
                # A user's task may have a metric of its own that is called "score".
                score = "benchmark_score" if "score" in row["metrics"] else "score"
                yield *about, score, *Interval.read(row["score"]), reference, *UNDEFINED, ""
                for metric, own in row["metrics"].items():
                    difference = Interval.read(row["minus_published"][metric])
                    unit = units.get(metric, "")
                    yield *about, metric, *Interval.read(own), reference, *difference, unit

    def minus(self, first: str, second: str) -> Differences:
        """Return the paired differences between any two entries or baselines, by case and metric.

        The intervals cover the episodes and both sides' training runs. Two baselines are compared
        only in return and the task's headline metric.

        Example:
            print(benchmark.load("results").minus("mine", "ablation"))
        """
        return Differences(self.data, first, second)

    def latex(self, metric: str | None = None, group: str | None = None) -> str:
        """Return a LaTeX table of means and 95% intervals. It needs the package `booktabs`.

        It shows the cases that your policies played, or all if there are none. It ends with your
        first policy's paired difference from each of your others, and from each stored learner.

        Args:
            metric: The metric to show. By default it is each task's headline, the best in bold.
            group: The group of cases to show. By default they are the main ones.

        Example:
            Path("braking.tex").write_text(benchmark.load("results").latex("hard_braking"))
        """
        return latex_table(self.data, metric, group)

    def save(self, folder: files.PathLike) -> None:
        """Write results.json, results.md and results.tex, and each figure as PNG and PDF.

        The figures are `scores`, `profiles` if scores are gains, and `curves` for run folders.
        """
        path = files.user_path(folder)
        # Write the numbers first, so that an error in drawing cannot lose them.
        texts = {"results.json": files.json_text(self.data), "results.md": self.markdown(True)}
        numbers = {path / name: text for name, text in texts.items()}
        table = path / "results.tex"
        files.write_each(
            [lambda: numbers, lambda: {table: self.latex()}, partial(self._pictures, path)]
        )

    def _pictures(self, folder: Path) -> dict[Path, bytes]:
        for name, ending in product(figures.NAMES[1:], figures.ENDINGS):
            with suppress(OSError):  # A stale picture would pass for part of these results.
                (folder / f"{name}{ending}").unlink()
        return {folder / name: content for name, content in figures.figure_files(self.data)}


def load(path: files.PathLike) -> Results:
    """Load saved results from their folder or their results.json.

    Example:
        benchmark.load("results").data["iqm"]["main"]
    """
    path = files.user_path(path)
    file = path / "results.json" if path.is_dir() else path
    results = Results(files.read_json(file, FORMAT, _KEYS))
    try:
        results.markdown(detailed=True)
        _warn_of_inexact_iqm(file, results.data)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{file}: a part is missing or of the wrong kind ({error}).") from None
    return results


def _warn_of_inexact_iqm(file: Path, data: dict[str, Any]) -> None:
    """Warn of interquartile means from version 0.1.0, which trimmed only whole scores."""
    for group, means in data["iqm"].items():
        for policy, stored in means.items():
            cases = (case for case in data["cases"].values() if case["group"] == group)
            runs = [np.array(case["policies"][policy]["run_scores"], float) for case in cases]
            weights = np.concatenate([np.full(len(own), 1 / len(own)) for own in runs])
            exact = float(weighted_iqm(np.concatenate(runs), weights))
            found = Interval.read(stored).mean
            if abs(exact - found) > 1e-4 * max(abs(exact), 1):
                warnings.warn(
                    f"{file}: the interquartile mean of {policy} ({group}) is stored as "
                    f"{found:.3f}, but is {exact:.3f}. Run the benchmark again for its interval.",
                    stacklevel=3,
                )
