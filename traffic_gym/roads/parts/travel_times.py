"""An open road's counters: moves, travel times, and slots (agent indices for entering cars)."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import inlined
from traffic_gym.engine.compiler.outputs import FIRST_OWN_METRIC, FLOW, MEAN_SPEED, STOPPED
from traffic_gym.engine.task.cars import ABSENT, columns_by_agent, gather_columns

NO_SLOT = -1
UNTIMED = -1  # The `entered_at` of a car that started on the road, and has no travel time.
# The first columns of a road's `tally`. In the last step: the cars that left, the cells driven,
# the cars that were on the road, and those of them that stood still.
JUST_LEFT, CELLS_MOVED, MOVERS, STOOD = range(4)
TIMED, TRAVELLED = 4, 5  # How many cars have a travel time, and the sum of those times.
SLOTS_WANTED, SLOTS_REFUSED = 6, 7  # How many cars wanted a slot, and how many found none.
FIRST_OWN_TALLY = 8
DENSITY, TRAVEL_TIME = FIRST_OWN_METRIC, FIRST_OWN_METRIC + 1


@inlined
def take_slot(taken: Array, tally: Array) -> int:
    """Take the lowest free slot and return it, or return NO_SLOT."""
    tally[SLOTS_WANTED] += 1
    for slot in range(len(taken)):
        if not taken[slot]:
            taken[slot] = True
            return slot
    tally[SLOTS_REFUSED] += 1
    return NO_SLOT


def share_refused(tallies: Array) -> float:
    """Return the share of the cars that wanted a slot and found none, over all these roads."""
    return tallies[:, SLOTS_REFUSED].sum() / max(tallies[:, SLOTS_WANTED].sum(), 1)


@inlined
def time_trip(tally: Array, entered_at: int, step: int) -> None:
    if entered_at != UNTIMED:
        tally[TRAVELLED] += step - entered_at
        tally[TIMED] += 1


@inlined
def measure_passing(tally: Array, density: float, measures: Array, road: int) -> None:
    """Write the common metrics, `density` and `travel_time` from a road's tally."""
    movers = max(tally[MOVERS], 1)
    measures[FLOW, road] = tally[JUST_LEFT]
    measures[MEAN_SPEED, road] = tally[CELLS_MOVED] / movers
    measures[STOPPED, road] = tally[STOOD] / movers
    measures[DENSITY, road] = density
    measures[TRAVEL_TIME, road] = tally[TRAVELLED] / max(tally[TIMED], 1)


def values_by_slot(values: Array, slot: Array, present: Array, slots: int) -> Array:
    """Return the (road, slot) entries of (road, car) `values`, with -1 for an empty slot.

    `slot` has each car's slot, and `present` says which of its entries are cars.
    """
    return gather_columns(values, columns_by_agent(np.where(present, slot, ABSENT), slots), ABSENT)
