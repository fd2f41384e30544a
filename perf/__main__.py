"""Prints the speed tables as Markdown. The exit status is 1 if a target is missed."""

import argparse
import sys

from perf import against, convoy, many_cars, overview, peers, ring_road, scaling, targets
from perf.commands import other_checkout
from perf.report import STORE_HELP, Report

_MEASUREMENTS = (
    targets.throughput,
    targets.disturbed,
    ring_road.lattices,
    ring_road.beside_sumo,
    convoy.beside_sumo,
    convoy.costs_of_a_road,
    convoy.versions,
    convoy.growth,
    convoy.drive_memory,
    targets.evaluation,
    targets.single_env,
    many_cars.four_methods,
    many_cars.torchrl_rollout,
    targets.share_of_training,
    targets.start_up,
    targets.memory,
    scaling.million_cells,
)
_PARTS = ("tasks", "targets", "scaling")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m perf", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="repeats behind each median")
    parser.add_argument(
        "--against", type=other_checkout, metavar="CHECKOUT", help="only compare with it"
    )
    parser.add_argument("--only", choices=_PARTS, nargs="+", action="extend")
    parser.add_argument("--store", action="store_true", help=STORE_HELP)
    arguments = parser.parse_args()
    if arguments.against and (arguments.store or arguments.only):
        parser.error("--against only compares, so it cannot go with --store or --only.")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1.")
    rounds, parts = arguments.rounds, arguments.only or _PARTS
    report = Report("python -m perf --store" if arguments.store else None)
    if arguments.against:
        report.targets(against.rows(arguments.against, rounds))
        return report.missed
    if "tasks" in parts:
        rates = peers.rates(rounds)
        report.table("speed-peers", peers.HEADER, ((n, f"{r:,.0f}") for n, r in rates.items()))
        fastest = max(rates, key=rates.__getitem__, default=None)
        report.table("speed-tasks", overview.HEADER, overview.rows(fastest, min(rounds, 3)))
    if "targets" in parts:
        report.targets((row for measure in _MEASUREMENTS for row in measure(rounds)), "speed-more")
    if "scaling" in parts:
        times, memory = zip(*scaling.rows(rounds), strict=True)
        print("The factor on time, and then on memory:\n")
        report.table("speed-scaling-time", scaling.HEADER, times)
        report.table("speed-scaling-memory", scaling.HEADER, memory)
    return report.missed


if __name__ == "__main__":
    sys.exit(main())
