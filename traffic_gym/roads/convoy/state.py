"""What the kernels of Convoy and Freeway are given, and what they keep.

All vehicles of a road lie in one row of places: lane by lane, and in each from its leader to its
last follower. So the vehicle ahead is always one place back, and one vector loop serves all lanes.
"""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, inlined
from traffic_gym.storage.drives import checks

CAR, TRUCK = 5.0, 15.0  # Metres.
TOP_SPEED = checks.TOP_SPEED  # The drivers' desired speed, which no drive may reach.
NO_AGENT = -1

# Rows of `vehicles`. ACCELERATION is the last step's realised one, and STEP_SPEED its mean speed.
# FOLLOWS is 1 for a follower. ACCEL and TAU are the IDM's, and BRAKING 1 / (2 sqrt(accel decel)).
VEHICLE_ROWS = range(10)
SPEED, ACCELERATION, STEP_SPEED, GAP, LENGTH, FOLLOWS, ACCEL, TAU, BRAKING, MIN_GAP = VEHICLE_ROWS
# Rows of `tags`. FREE_AT is the first step in which it may change lanes again.
ID, AGENT, FREE_AT = TAG_ROWS = range(3)
# Rows of the scratch's `links`, which are 0 between steps. DUE: it may want to change lanes.
# LEFT_BEHIND: it has changed, and this is 1 + the place of the nearest that stayed ahead of it.
# FOLLOWED_BY: the place of the car that has moved in right behind it. TOUCHED: either of those.
DUE, LEFT_BEHIND, FOLLOWED_BY, TOUCHED = LINK_ROWS = range(4)
# Rows of its `cursors`, by lane: the next car that is due, the next that has not had its turn, the
# last that has come in, and the cars that the lane has gained.
NEXT_DUE, NEXT_NEAR, LAST_IN, GROWTH = CURSOR_ROWS = range(4)
# Columns of `totals`, which count from the start. OVERRIDDEN is of the last step.
GRAMS, METRES, LANE_CHANGES, EMERGENCY_STOPS, OVERRIDDEN = range(5)
ACCELERATIONS, SQUARES, HARD, SUMO_GRAMS = range(5, 9)
TOTALS = range(9)


def places_for(vehicles: int) -> int:
    return vehicles + -vehicles % VECTOR + VECTOR


@inlined
def looped(row: Array) -> int:
    """How many places a vector loop covers. One more vector is spare."""
    return len(row) - VECTOR


class Setup(NamedTuple):
    step_seconds: float
    seconds: float
    lanes: int
    has_lanes: bool | None  # Given None, numba leaves the code for lanes out of a kernel.
    cars: int
    trucks: int
    all_controlled: bool
    driver_ranges: Array  # (parameter, 2): of an episode's accel, decel, tau and minGap.
    fitted_drivers: Array  # (driver, parameter). If there are any, each human draws one instead.
    decel: float  # This and the next are the trucks' and the bold IDM's.
    min_gap: float
    politeness: float
    lane_change_gain: float
    spread: float
    delay_price: float
    space_price: float
    lane_lag: float
    waiting_steps: int
    humans_steer: bool  # They do not where SUMO drives them.
    lows: Array  # Of each agent's each feature, and what scales it.
    scales: Array
    # The recorded drives, as in `Drives`. With none, `drive_first` is [0].
    drive_times: Array
    drive_speeds: Array
    drive_first: Array
    is_v1: bool = False  # It has rough drives, the trucks' limit, and three more costs.
    margin_price: float = 0.0
    jerk_price: float = 0.0
    preview: float = 0.0
    obeys: bool = True


class Convoys(NamedTuple):
    """The first axis is the road. Places past the last vehicle are spare, and stand still."""

    key: Array
    step: Array
    position: Array  # (place,): of the front. Only this needs 64 bits.
    vehicles: Array  # (row, place)
    tags: Array  # (row, place)
    first: Array  # (lane + 1,): the place of each lane's leader, and the end.
    driven: Array  # (agent,): the controlled cars' places, rising.
    tails: Array  # (lane,): the places of the followers that started last.
    leaders: Array  # (lane, column): where each is in its drive.
    forecasts: Array  # (lane, forecast, column): copies of the leaders, which run ahead of them.
    notes: Array  # (agent, note): see `own_costs`. v0 has none.
    waves: Array  # (lane, 2, 2): sums of the speed and its square, of the leader and of the tail.
    totals: Array


class Scratch(NamedTuple):
    """One number for each place, or rows of those. `cursors` has one for each lane."""

    new_speed: Array
    crowding: Array  # What the vehicle ahead takes off a driver's acceleration.
    draws: Array
    fronts: Array  # Of the controlled cars, in the order of `driven`.
    first_driven: Array  # (lane + 1,): where each lane's begin there.
    mean_speeds: Array  # (forecast,)
    # For lane changes:
    as_follower: Array
    safe: Array  # (2, place): whether a move to the right may be safe, and one to the left.
    links: Array
    cursors: Array
    runs: Array
    old_position: Array
    old_vehicles: Array
    old_tags: Array
