"""What the ring's kernels are told of the config."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.roads.cell_ring.rules import RingRules

SPREAD, PLATOON, RANDOM, EVEN, QUEUE = range(5)


class RingSetup(NamedTuple):
    rules: RingRules
    scales: Array
    depth: int  # Of sharing, among connected cars.
    background_depth: int
    all_connected: bool
    cars_seen: int
    broadcast: bool
    section: bool
    placement: int
    start: int
    start_gap: int
    start_speed: int
    warmup: int
    obeys: bool = True
