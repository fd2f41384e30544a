"""Prints the speed tables as Markdown. The exit status is 1 if a target is missed."""

import argparse
import os
import platform
import sys
from importlib import metadata

from perf import peers, scaling, targets
from traffic_gym.storage.tables import markdown_table

_MEASUREMENTS = (
    targets.throughput,
    targets.single_env,
    targets.two_threads,
    targets.share_of_training,
    targets.start_up,
    targets.memory,
)
_VERDICTS = {True: "yes", False: "NO", None: ""}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m perf", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="repeats behind each median")
    rounds = max(parser.parse_args().rounds, 1)
    versions = ", ".join(f"{n} {metadata.version(n)}" for n in ("gymnasium", "numba", "numpy"))
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, {versions}\n")
    rows = [row for measure in _MEASUREMENTS for row in measure(rounds)]
    lines = [(*row[:3], _VERDICTS[row[3]]) for row in rows]
    print(markdown_table(("What", "Measured", "Target", "Met"), lines), flush=True)
    print("Factor on time / on memory:\n")
    print(markdown_table(scaling.HEADER, scaling.rows(rounds)))
    print(f"One ring of a million cells and 150,000 cars: {scaling.million_cells(rounds)}\n")
    print(markdown_table(("Peer, with richer physics", "Steps/s"), peers.rows(rounds)))
    return int(any(row[3] is False for row in rows))


sys.exit(main())
