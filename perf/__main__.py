"""Prints the speed tables as Markdown. The exit status is 1 if a target is missed."""

import argparse
import sys

from perf import against, convoy, peers, ring_road, scaling, targets
from perf.commands import other_checkout
from perf.report import print_machine, print_rows
from traffic_gym.storage.tables import markdown_table

_MEASUREMENTS = (
    targets.throughput,
    targets.disturbed,
    ring_road.lattices,
    ring_road.beside_sumo,
    convoy.beside_sumo,
    convoy.growth,
    targets.single_env,
    targets.two_threads,
    targets.share_of_training,
    targets.start_up,
    targets.memory,
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m perf", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="repeats behind each median")
    parser.add_argument(
        "--against", type=other_checkout, metavar="CHECKOUT", help="only compare the envs with it"
    )
    arguments = parser.parse_args()
    rounds = max(arguments.rounds, 1)
    print_machine()
    if arguments.against:
        return print_rows(against.rows(arguments.against, rounds))
    status = print_rows(row for measure in _MEASUREMENTS for row in measure(rounds))
    print("Factor on time / on memory:\n")
    print(markdown_table(scaling.HEADER, scaling.rows(rounds)))
    print(f"One ring of a million cells and 150,000 cars: {scaling.million_cells(rounds)}\n")
    print(markdown_table(peers.HEADER, peers.rows(rounds)))
    return status


if __name__ == "__main__":
    sys.exit(main())
