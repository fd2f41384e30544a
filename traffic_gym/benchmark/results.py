"""A benchmark's results, and the files made of them."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from traffic_gym.benchmark.lookups import other_groups, reference_of, scores_gain
from traffic_gym.benchmark.scores import middle_half
from traffic_gym.benchmark.suite import MAIN, OWN
from traffic_gym.benchmark.tables import Table, all_tables, interquartile_means, once_each
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.registry import short_name
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.evaluation.scores import UNDISTURBED
from traffic_gym.storage import files
from traffic_gym.storage.tables import markdown_table, markdown_text

FORMAT = 4  # It has the reference `none`. Other results are still written as formats 1 to 3.
_KEYS = ("suite", "episodes", "seed", "iqm", "cases", "failures")


class Results:
    """What `benchmark.run` returns.

    Attributes:
        data: The content of results.json, which docs/formats.md describes.

    Example:
        print(benchmark.load("results").markdown())
    """

    def __init__(self, data: dict[str, Any]) -> None:
        self.data = data

    @property
    def failures(self) -> list[dict[str, str]]:
        """The policy, run, task and error of everything that did not finish."""
        return self.data["failures"]

    def tables(self, detailed: bool = False) -> Iterator[Table]:
        """The scores; if `detailed`, also every metric and its paired difference."""
        return all_tables(self.data, detailed)

    def markdown(self, detailed: bool = False) -> str:
        """`tables`, as a page."""
        zero = reference_of(self.data).split()[-1]
        meaning = f"`{zero}` scores 0 and `expert` 1."
        if scores_gain(self.data):
            meaning = f"A score is the gain in return over `{zero}`."
        if reference_of(self.data) == UNDISTURBED:
            meaning += " It is undisturbed `published` that scores and harm are measured against."
        parts = [
            f"# Benchmark {markdown_text(self.data['suite'])}\n\n"
            f"{self.data['episodes']} episodes per case; mean [95% interval]. {meaning}\n"
        ]
        for title, header, rows in self.tables(detailed):
            parts.append(f"## {markdown_text(title)}\n\n{markdown_table(header, rows)}")
        return "\n".join(parts)

    def save(self, folder: files.PathLike) -> None:
        """Write results.json, results.md and scores.png; where a score is a gain, profiles.png."""
        # The numbers first, so that no trouble in drawing can lose them.
        texts = {"results.json": files.json_text(self.data), "results.md": self.markdown(True)}
        files.write_in_turn(
            [
                lambda: {Path(folder, name): text for name, text in texts.items()},
                lambda: self._pictures(Path(folder)),
            ]
        )

    def _pictures(self, folder: Path) -> dict[Path, bytes]:
        with suppress(OSError):  # An earlier result's would pass for this one's.
            (folder / "profiles.png").unlink()
        pictures = {folder / "scores.png": self._scores_png()}
        if scores_gain(self.data):
            pictures[folder / "profiles.png"] = profiles_png(self.data)
        return pictures

    def _scores_png(self) -> bytes:
        from traffic_gym.plots.canvas import png_bytes
        from traffic_gym.plots.scores import score_figure

        scores = {
            name: {who: Interval.read(row["score"]) for who, row in once_each(case).items()}
            for name, case in self.data["cases"].items()
            if case["group"] in (MAIN, OWN)
        }
        for group, means in interquartile_means(self.data).items():
            scores[f"Interquartile mean, {group}"] = {w: Interval.read(m) for w, m in means.items()}
        return png_bytes(score_figure(scores, scores_gain(self.data), reference_of(self.data)))


def profiles_png(data: dict[str, Any]) -> bytes:
    """A panel for each task's wide cases and each other group; with none, for the main cases."""
    from traffic_gym.plots.canvas import png_bytes
    from traffic_gym.plots.scores import profile_figure

    groups = ("wide", "hard", *other_groups(data))
    cases = [case for case in data["cases"].values() if case["group"] in groups]
    gains: dict[str, dict[str, list[float]]] = {}
    for case in cases or data["cases"].values():
        task = short_name(case["env"])
        panel = gains.setdefault(f"wide, {task}" if case["group"] == "wide" else case["group"], {})
        for who, row in case["policies"].items():
            if who not in (case.get("reference", "published"), "random"):
                panel.setdefault(who, []).append(Interval.read(row["score"]).mean)
    return png_bytes(profile_figure(gains, reference_of(data)))


def load(path: files.PathLike) -> Results:
    """Results saved earlier, from their folder or their results.json.

    Example:
        benchmark.load("results").data["iqm"]["main"]
    """
    file = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    results = Results(files.read_json(file, FORMAT, _KEYS))
    try:
        results.markdown(detailed=True)
        _warn_of_cut_means(file, results.data)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{file}: a part is missing or of the wrong kind ({error}).") from None
    return results


def _warn_of_cut_means(file: Path, data: dict[str, Any]) -> None:
    """Version 0.1.0 cut off whole scores, where a quartile fell within one."""
    for group, means in data["iqm"].items():
        for policy, stored in means.items():
            cases = (case for case in data["cases"].values() if case["group"] == group)
            runs = [np.array(case["policies"][policy]["run_scores"], float) for case in cases]
            weights = np.concatenate([np.full(len(own), 1 / len(own)) for own in runs])
            exact, found = (
                float(middle_half(np.concatenate(runs), weights)),
                Interval.read(stored).mean,
            )
            if abs(exact - found) > 1e-4 * max(abs(exact), 1):
                warnings.warn(
                    f"{file}: the interquartile mean of {policy} ({group}) is stored as "
                    f"{found:.3f}, but is {exact:.3f}. Run the benchmark again for its interval.",
                    stacklevel=3,
                )
