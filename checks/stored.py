"""The manual's measured results. `make tables` makes its tables and figures from these files."""

import argparse
import io
import json
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import signature
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

from traffic_gym.core.workers import cores, local_workers
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.plots.canvas import png_bytes
from traffic_gym.storage.files import json_text, write_files

_DOCS = Path(__file__).parents[1] / "docs"
RESULTS, PICTURES = _DOCS / "results" / "checks", _DOCS / "pictures"
FORMAT = 1
Rows = dict[str, dict[str, Any]]  # By row and column, a number, a text or intervals by metric.
Table = list[Sequence[str]]  # As the manual shows it, with the heading first.
Part = Callable[..., Rows | Table | None]  # It may take a `policy` in place of the shipped one.


def intervals(result: Evaluation, *metrics: str) -> dict[str, list[float]]:
    """Each metric's mean and the ends of its interval."""
    return {metric: [float(f"{end:.6g}") for end in result[metric]] for metric in metrics}


def save_picture(name: str, figure: Figure) -> None:
    """In 256 colours, which takes a third of the space."""
    drawn = Image.open(io.BytesIO(png_bytes(figure)))
    drawn.convert("RGB").quantize(256).save(PICTURES / f"{name}.png", optimize=True)


def spread(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    """`function(*job)` for each job, on all cores."""
    with local_workers(function, cores(), run_script=True) as submit:
        return [future.result() for future in [submit(*job) for job in jobs]]


def run_parts(module: str, parts: Mapping[str, Part]) -> None:
    """Measure the parts that the command line names, and store what they return."""
    parser = argparse.ArgumentParser(
        f"python -m {module}", description=sys.modules["__main__"].__doc__
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--policy", help="a run folder, whose results are only printed")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}. Use {', '.join(parts)}.")
    takers = [name for name, part in parts.items() if "policy" in signature(part).parameters]
    chosen = asked.parts or (takers if asked.policy and takers else parts)
    if asked.policy and (others := set(chosen) - set(takers)):
        parser.error(f"{min(others)} measures no agent, so it cannot go with --policy.")
    for name in chosen:
        if (rows := parts[name](*[asked.policy] * (name in takers))) is None:
            continue
        print(json.dumps(rows), flush=True)
        if not asked.policy:
            store(name, f"python -m {module} {name}", rows)


def store(name: str, command: str, rows: Rows | Table) -> None:
    content = json.loads(json_text({"format": FORMAT, "command": command, "rows": rows}))
    write_files({RESULTS / f"{name}.json": json.dumps(content) + "\n"})
