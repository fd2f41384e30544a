"""The commands' times, or their shares of another checkout's: `python -m perf.waits [CHECKOUT]`.

The two take turns. Wall time decides, since the benchmark uses every core: run it on an idle
machine. The first turn of each command only warms the caches.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from perf.commands import THIS_CHECKOUT, environment, other_checkout
from perf.report import STORE_HELP, Report, Row

# Each command's target, and its turns in a round.
_COMMANDS = {"--help": (0.4, 7), "list": (0.7, 7), "benchmark --suite v2": (0.4, 1)}
_WARMING = {"benchmark --suite v2": "benchmark --suite v2 --no-transfer --episodes 2"}


def _seconds(line: str, checkout: Path, folder: Path) -> tuple[float, float]:
    """Wall time, and the CPU time of the command with its workers."""
    folder.mkdir(exist_ok=True)
    settings = environment(checkout)
    # Both get compiled bytecode, as an installed package has.
    settings |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder.parent / "pyc")}
    command = [sys.executable, "-m", "traffic_gym", *line.split()]
    started, used = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run(command, check=True, capture_output=True, cwd=folder, env=settings)
    return time.perf_counter() - started, sum(os.times()[2:4]) - used


def _returns(folder: Path) -> dict[tuple[str, str], Any]:
    cases = json.loads((folder / "results" / "results.json").read_text())["cases"]
    return {
        (name, who): (row["score"], row["metrics"]["return"])
        for name, case in cases.items()
        for who, row in case["policies"].items()
    }


def rows(other: Path, lines: list[str], rounds: int, scratch: Path) -> Iterator[Row]:
    sides = {scratch / "ours": THIS_CHECKOUT, scratch / "theirs": other}
    for line in lines:
        most, turns = _COMMANDS[line]
        for folder, checkout in sides.items():
            _seconds(_WARMING.get(line, line), checkout, folder)
        times = [
            [
                part
                for folder, checkout in sides.items()
                for part in _seconds(line, checkout, folder)
            ]
            for _ in range(rounds * turns)
        ]
        wall, cpu, their_wall, their_cpu = map(median, zip(*times, strict=True))
        measured = (
            f"{wall:.2f} s = {wall / their_wall:.2f} of {their_wall:.2f} s; "
            f"in CPU time {cpu:.2f} s = {cpu / their_cpu:.2f}"
        )
        yield f"traffic-gym {line}", measured, str(most), wall <= most * their_wall
        if line in _WARMING:
            ours, theirs = map(_returns, sides)
            same = sum(ours.get(key) == row for key, row in theirs.items())
            yield "Its scores that are identical", f"{same} of {len(ours)}", "all", ours == theirs


def alone(lines: list[str], scratch: Path) -> Iterator[list[str]]:
    folder = scratch / "ours"
    for line in lines:
        _seconds(_WARMING.get(line, line), THIS_CHECKOUT, folder)
        turns = (_seconds(line, THIS_CHECKOUT, folder)[0] for _ in range(_COMMANDS[line][1]))
        yield [f"`traffic-gym {line}`", f"{median(turns):.2g}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "other", type=other_checkout, nargs="?", help="the checkout to compare with"
    )
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="leave the benchmark out")
    parser.add_argument("--store", action="store_true", help=STORE_HELP)
    arguments = parser.parse_args()
    if arguments.other and arguments.store:
        parser.error("a comparison with another checkout is not stored. Leave out --store.")
    lines = [line for line in _COMMANDS if not (arguments.quick and line in _WARMING)]
    report = Report("python -m perf.waits --store" if arguments.store else None)
    with TemporaryDirectory() as scratch:
        if arguments.other:
            report.targets(rows(arguments.other, lines, arguments.rounds, Path(scratch)))
        else:
            report.table("speed-commands", ("Command", "Seconds"), alone(lines, Path(scratch)))
    return report.missed


if __name__ == "__main__":
    sys.exit(main())
