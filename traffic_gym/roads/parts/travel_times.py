"""What an open road counts of the cars that pass: their moves, travel times and slots."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import inlined
from traffic_gym.engine.compiler.outputs import FIRST_OWN_METRIC, FLOW, MEAN_SPEED, STOPPED

NO_SLOT = -1
UNTIMED = -1  # As `entered_at`: a car that was put on the road has no travel time.
# The first columns of a road's `tally`. Four describe the last step.
JUST_LEFT, CELLS_MOVED, MOVERS, STOOD = range(4)
TIMED, TRAVELLED = 4, 5  # How many cars have a travel time, and the sum of those times.
SLOTS_WANTED, SLOTS_REFUSED = 6, 7  # The cars that were to get a slot, and those that found none.
FIRST_OWN_TALLY = 8
DENSITY, TRAVEL_TIME = FIRST_OWN_METRIC, FIRST_OWN_METRIC + 1


@inlined
def take_slot(taken: Array, tally: Array) -> int:
    """The lowest free slot, which is then taken; or NO_SLOT."""
    tally[SLOTS_WANTED] += 1
    for slot in range(len(taken)):
        if not taken[slot]:
            taken[slot] = True
            return slot
    tally[SLOTS_REFUSED] += 1
    return NO_SLOT


def share_refused(tallies: Array) -> float:
    """Of the cars that were to get a slot on these roads, those that found none."""
    return tallies[:, SLOTS_REFUSED].sum() / max(tallies[:, SLOTS_WANTED].sum(), 1)


@inlined
def time_trip(tally: Array, entered_at: int, step: int) -> None:
    if entered_at != UNTIMED:
        tally[TRAVELLED] += step - entered_at
        tally[TIMED] += 1


@inlined
def measure_passing(tally: Array, density: float, measures: Array, road: int) -> None:
    """The common metrics, and then `density` and `travel_time`."""
    movers = max(tally[MOVERS], 1)
    measures[FLOW, road] = tally[JUST_LEFT]
    measures[MEAN_SPEED, road] = tally[CELLS_MOVED] / movers
    measures[STOPPED, road] = tally[STOOD] / movers
    measures[DENSITY, road] = density
    measures[TRAVEL_TIME, road] = tally[TRAVELLED] / max(tally[TIMED], 1)
