"""The setup, state and scratch arrays of the Convoy and Freeway kernels.

A vehicle's *place* is its index in its road's arrays. They hold lane after lane, each from its
leader to its last follower. So the vehicle ahead is at place - 1, and one loop serves all lanes.
"""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, inlined, kernel
from traffic_gym.engine.compiler.simd import bits, load, trailing_zeros
from traffic_gym.storage.drives import checks

CAR, TRUCK = 5.0, 15.0  # Metres.
TOP_SPEED = checks.TOP_SPEED  # The drivers' desired speed, which no leader may reach.
NO_AGENT = -1

# Rows of `vehicles`. ACCELERATION is the last step's realised one, and STEP_SPEED its mean speed.
# FOLLOWS is 1 for a follower. ACCEL and TAU are the IDM's, and BRAKING 1 / (2 sqrt(accel decel)).
VEHICLE_ROWS = range(10)
SPEED, ACCELERATION, STEP_SPEED, GAP, LENGTH, FOLLOWS, ACCEL, TAU, BRAKING, MIN_GAP = VEHICLE_ROWS
# Rows of `tags`. FREE_AT is the first step in which the vehicle may change lanes again.
ID, AGENT, FREE_AT = TAG_ROWS = range(3)
# Rows of `Scratch.links`, which are 0 between steps. DUE: the vehicle may want to change lanes.
# LEFT_BEHIND: if it has left its lane, 1 + the place of the nearest vehicle ahead that has not.
# FOLLOWED_BY: the place of the car that has cut in right behind it. TOUCHED: either link is set.
DUE, LEFT_BEHIND, FOLLOWED_BY, TOUCHED = LINK_ROWS = range(4)
# Columns of `totals`, summed over the episode, except that OVERRIDDEN is the last step's count.
GRAMS, METRES, LANE_CHANGES, EMERGENCY_STOPS, OVERRIDDEN = range(5)
# The sums of the accelerations and of their squares, a count of hard braking, and SUMO's own fuel.
ACCELERATIONS, SQUARES, HARD, SUMO_GRAMS = range(5, 9)
TOTALS = range(9)


def places_for(vehicles: int) -> int:
    """Return the arrays' length: whole SIMD vectors, and a spare one to load past the end."""
    return vehicles + -vehicles % VECTOR + VECTOR


@inlined
def loop_length(row: Array) -> int:
    """Return how many places a SIMD loop covers: all but the spare vector."""
    return len(row) - VECTOR


class Setup(NamedTuple):
    step_seconds: float
    seconds: float
    lanes: int
    has_lanes: bool | None  # Given None, numba leaves the code for lanes out of a kernel.
    cars: int
    trucks: int
    all_controlled: bool
    driver_ranges: Array  # (parameter, 2): the ranges of accel, decel, tau and minGap.
    fitted_drivers: Array  # (driver, parameter). If there are any, each human draws one instead.
    decel: float  # This and `min_gap` are for trucks, and for the controlled cars' safety limit.
    min_gap: float
    politeness: float
    lane_change_gain: float
    spread: float  # Each human's accel and tau are scaled by a draw from 1 +- this.
    delay_price: float
    space_price: float
    lane_lag: float  # Seconds between neighbouring lanes' leaders, in their shared speed profile.
    waiting_steps: int  # Between a vehicle's lane changes.
    humans_steer: bool  # Whether humans change lanes by MOBIL. False where SUMO drives them.
    lows: Array  # (agent * feature,): with `scales`, it maps observations to [-1, 1].
    scales: Array
    # The leaders' recorded speed profiles, as in `Drives`. With none, `drive_first` is [0].
    drive_times: Array
    drive_speeds: Array
    drive_first: Array
    is_v1: bool = False  # v1 adds rougher leaders, the trucks' power limit and three costs.
    margin_price: float = 0.0
    jerk_price: float = 0.0
    preview: float = 0.0  # For how many seconds the controlled cars get a forecast of the leader.
    v2x: bool = False  # Whether they observe the traffic ahead. It is True with any preview.
    max_braking: float = 0.0  # m/s^2, or 0 for no limit.
    # exp(-step / actuator lag): the share of its last acceleration that a controlled car keeps.
    lag_share: float = 0.0
    calm: bool = False  # Whether synthetic drives are free of stop-and-go waves.
    obeys: bool = True  # If False, actions are ignored and humans drive the controlled cars.


class Convoys(NamedTuple):
    """A batch's state. The first axis is the road. Places past the last vehicle are padding."""

    key: Array  # The seed of all of the episode's random numbers.
    step: Array
    position: Array  # (place,): the front's, in metres. It needs float64, unlike `vehicles`.
    vehicles: Array  # (row, place)
    tags: Array  # (row, place)
    first: Array  # (lane + 1,): the place of each lane's leader, and the end.
    driven: Array  # (agent,): the controlled cars' places, in ascending order.
    tails: Array  # (lane,): the places of the followers that started rearmost.
    leaders: Array  # (lane, column): each leader's progress through its drive.
    forecasts: Array  # (lane, forecast, column): copies of the leaders, which run ahead of them.
    notes: Array  # (agent, column): saved before a move, for v1's margin and jerk costs.
    waves: Array  # (lane, leader or tail, 2): sums of the speed and of its square.
    totals: Array


class Scratch(NamedTuple):
    """Work arrays, indexed by place unless a comment says otherwise."""

    new_speed: Array
    interaction: Array  # The IDM's interaction term: the braking due to the vehicle ahead.
    draws: Array  # Random numbers that choose the trucks.
    fronts: Array  # The controlled cars' positions, in the order of `driven`.
    first_driven: Array  # (lane + 1,): the index in `driven` of each lane's first car.
    mean_speeds: Array  # (forecast,)
    # For lane changes:
    as_follower: Array  # (row, place): how each vehicle would react to a car that cuts in.
    safe: Array  # (2, place): whether a move to the right may be safe, and one to the left.
    links: Array
    cursors: Array  # (row, lane)
    runs: Array  # (row, run): stretches of places that stay together when lanes are changed.
    old_position: Array
    old_vehicles: Array
    old_tags: Array


@kernel
def find_places(setup: Setup, roads: Convoys, road: int) -> None:
    """Update `driven` and `tails` after vehicles have changed places."""
    tags, agents = roads.tags[road], 0
    for at in range(0, loop_length(tags[ID]), VECTOR):
        found = bits((load(tags[AGENT], at) != NO_AGENT) | (load(tags[ID], at) >= setup.cars))
        while found:
            car, found = at + trailing_zeros(found), found & (found - 1)
            if tags[AGENT, car] != NO_AGENT:
                roads.driven[road, agents], agents = car, agents + 1
            if tags[ID, car] >= setup.cars:
                roads.tails[road, tags[ID, car] - setup.cars] = car
