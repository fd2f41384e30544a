"""A benchmark's results, and the tables and files made of them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym.analysis.intervals import Interval
from traffic_gym.core.errors import InputError
from traffic_gym.storage import files
from traffic_gym.storage.tables import markdown_table, markdown_text

FORMAT = 1
_KEYS = ("suite", "episodes", "seed", "iqm", "cases", "failures")


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


class Results:
    """`data` is the content of results.json; docs/formats.md describes it."""

    def __init__(self, data: dict[str, Any]) -> None:
        self.data = data

    @property
    def failures(self) -> list[dict[str, str]]:
        """The policy, run, task and error of everything that did not finish."""
        return self.data["failures"]

    def tables(self, detailed: bool = False) -> Iterator[Table]:
        """The scores; if `detailed`, also every metric and its paired difference."""
        cases = self.data["cases"]
        for name, case in cases.items():
            rows = case["policies"]
            if case["group"] == "main":
                header = ["policy", "runs", "score", "return - published"]
                yield Table(name, header, [_score_line(*row) for row in rows.items()])
            for part in ("metrics", "minus_published") if detailed else ():
                metrics = list(rows["published"][part])
                lines = [
                    [who, *(str(Interval.read(r[part][m])) for m in metrics)]
                    for who, r in rows.items()
                ]
                yield Table(f"{name}: {part.replace('_', ' ')}", ["policy", *metrics], lines)
        transfer = {
            name: case["policies"] for name, case in cases.items() if case["group"] != "main"
        }
        if transfer:
            lines = [
                [name, who, str(Interval.read(row["score"]))]
                for name, rows in transfer.items()
                for who, row in rows.items()
                if who not in ("published", "expert", "random")
            ]
            yield Table("Transfer cases", ["case", "policy", "score"], lines)
        groups = self.data["iqm"]
        names = dict.fromkeys(name for group in groups.values() for name in group)
        lines = [
            [n, *(str(Interval.read(g[n])) if n in g else "n/a" for g in groups.values())]
            for n in names
        ]
        yield Table("Interquartile mean of the scores", ["policy", *groups], lines)
        if self.failures:
            lines = [[f["policy"], f["run"], f["task"], f["error"]] for f in self.failures]
            yield Table("Failures", ["policy", "run", "task", "error"], lines)

    def markdown(self, detailed: bool = False) -> str:
        parts = [
            f"# Benchmark {markdown_text(self.data['suite'])}\n\n"
            f"{self.data['episodes']} episodes a case; mean [95% interval]. "
            "`published` scores 0 and `expert` 1.\n"
        ]
        for title, header, rows in self.tables(detailed):
            parts.append(f"## {markdown_text(title)}\n\n{markdown_table(header, rows)}")
        return "\n".join(parts)

    def save(self, folder: files.PathLike) -> None:
        """Write results.json, results.md and scores.png."""
        from traffic_gym.plots.canvas import png_bytes
        from traffic_gym.plots.scores import score_figure

        main = {name: case for name, case in self.data["cases"].items() if case["group"] == "main"}
        scores = {
            name: {who: Interval.read(row["score"]) for who, row in case["policies"].items()}
            for name, case in main.items()
        }
        for group, means in self.data["iqm"].items():
            scores[f"Interquartile mean, {group}"] = {
                who: Interval.read(m) for who, m in means.items()
            }
        # The numbers first, so that no trouble in drawing can lose them.
        texts = {"results.json": files.json_text(self.data), "results.md": self.markdown(True)}
        files.write_files({Path(folder) / name: text for name, text in texts.items()})
        files.write_files({Path(folder) / "scores.png": png_bytes(score_figure(scores))})


def _score_line(name: str, row: dict[str, Any]) -> list[str]:
    gain = row["minus_published"]["return"]
    return [name, str(row["runs"]), str(Interval.read(row["score"])), str(Interval.read(gain))]


def load(path: files.PathLike) -> Results:
    """Results saved earlier, from their folder or their results.json."""
    file = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    results = Results(files.read_json(file, FORMAT, _KEYS))
    try:
        results.markdown(detailed=True)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file}: a part is missing or of the wrong kind ({error}).") from None
    return results
