"""An episode's start: trucks and drivers are drawn, and line up at the IDM's equilibrium gaps."""

import math

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, inlined, kernel
from traffic_gym.engine.compiler.noise import between, salt
from traffic_gym.roads.convoy.leader import drive_at, start_drive
from traffic_gym.roads.convoy.rules import LEAST_GAP, measure_gaps
from traffic_gym.roads.convoy.state import (
    ACCEL,
    AGENT,
    BRAKING,
    CAR,
    FOLLOWS,
    ID,
    LENGTH,
    MIN_GAP,
    NO_AGENT,
    SPEED,
    STEP_SPEED,
    TAU,
    TOP_SPEED,
    TRUCK,
    Convoys,
    Scratch,
    Setup,
    find_places,
)

TRUCK_ACCEL, TRUCK_TAU = 0.6, 1.5
_TRUCK_NOISE, _DRIVER_NOISE, _EPISODE_NOISE, _FITTED_NOISE = -1, -2, -4, -7  # Random streams' ids.


@kernel
def start(setup: Setup, roads: Convoys, scratch: Scratch, first: int, last: int) -> None:
    """Reset these roads. The leaders get the first ids, then the followers, across the lanes."""
    lanes, per_lane = setup.lanes, setup.cars // setup.lanes + 1
    for road in range(first, last):
        position, vehicles, tags = roads.position[road], roads.vehicles[road], roads.tags[road]
        roads.step[road] = 0
        position[:], vehicles[:], tags[:] = 0.0, 0.0, 0
        roads.totals[road], roads.waves[road], tags[AGENT] = 0.0, 0.0, NO_AGENT
        for lane in range(lanes + 1):
            roads.first[road, lane] = lane * per_lane
        for place in range(lanes * per_lane):
            tags[ID, place] = place % per_lane * lanes + place // per_lane
            vehicles[LENGTH, place] = CAR
        _assign_roles(setup, roads, road, scratch.draws)
        draw_drivers(setup, roads, road)
        for lane in range(lanes):
            leader = roads.leaders[road, lane]
            start_drive(setup, roads.key[road], lane, leader)
            speed = drive_at(setup, roads.key[road], leader, 0.0)[0]
            for forecast in roads.forecasts[road, lane]:
                for column in range(len(leader)):
                    forecast[column] = leader[column]
            for car in range(lane * per_lane, (lane + 1) * per_lane):
                vehicles[SPEED, car] = vehicles[STEP_SPEED, car] = speed
                if vehicles[FOLLOWS, car]:
                    # On v1, a controlled car starts at the gap that a human there would keep.
                    _, _, tau, min_gap = driver_of(setup, roads, road, car, setup.is_v1)
                    gap = (min_gap + speed * f32(tau)) / math.sqrt(1 - (speed / TOP_SPEED) ** 4)
                    rear_ahead = position[car - 1] - vehicles[LENGTH, car - 1]
                    position[car] = rear_ahead - max(gap, LEAST_GAP)
        measure_gaps(position, vehicles)
        find_places(setup, roads, road)


@inlined
def _assign_roles(setup: Setup, roads: Convoys, road: int, draws: Array) -> None:
    """Space the controlled cars evenly, and make trucks of the others with the lowest draws."""
    tags, lanes, agents = roads.tags[road], setup.lanes, roads.driven.shape[1]
    per_lane, noise = setup.cars // lanes + 1, salt(roads.key[road], _TRUCK_NOISE)
    for agent in range(0 if setup.all_controlled else agents):
        tags[AGENT, agent % lanes * per_lane + 1 + agent * setup.cars // (agents * lanes)] = agent
    for place in range(len(draws)):
        is_human = place % per_lane > 0 and tags[AGENT, place] == NO_AGENT
        draws[place] = between(noise, tags[ID, place], 0.0, 1.0) if is_human else 1.0
    truck_below, agent = _threshold(draws, setup.trucks), 0
    for vehicle in range(lanes, lanes + setup.cars):
        place = vehicle % lanes * per_lane + vehicle // lanes
        if draws[place] < truck_below:
            roads.vehicles[road, LENGTH, place] = TRUCK
        elif setup.all_controlled:
            tags[AGENT, place], agent = agent, agent + 1


@inlined
def _threshold(draws: Array, count: int) -> float:
    """Bisect for a threshold below which `count` of the draws lie."""
    low, high = 0.0, 1.0
    for _ in range(60 if count else 0):
        middle, below = (low + high) / 2, 0
        for draw in draws:
            below += draw < middle
        if below == count:
            return middle
        low, high = (middle, high) if below < count else (low, middle)
    return high if count else 0.0


@kernel
def driver_of(
    setup: Setup, roads: Convoys, road: int, car: int, as_human: bool | np.bool_
) -> tuple[float, float, float, float]:
    """Return the `accel`, `decel`, `tau` and `minGap` of `car`, from its id, length and role."""
    key, vehicle, fitted = roads.key[road], roads.tags[road, ID, car], setup.fitted_drivers
    is_human = as_human or roads.tags[road, AGENT, car] == NO_AGENT or not setup.obeys
    if roads.vehicles[road, LENGTH, car] > CAR:
        accel, decel, tau, min_gap = TRUCK_ACCEL, setup.decel, TRUCK_TAU, setup.min_gap
    elif len(fitted) and is_human:  # A fitted tau near 0 would let others cut in on an agent's car.
        row = int(between(salt(key, _FITTED_NOISE), vehicle, 0.0, float(len(fitted))))
        return fitted[row, 0], fitted[row, 1], fitted[row, 2], fitted[row, 3]
    else:
        noise, ranges = salt(key, _EPISODE_NOISE), setup.driver_ranges
        accel = between(noise, 0, ranges[0, 0], ranges[0, 1])
        decel = between(noise, 1, ranges[1, 0], ranges[1, 1])
        tau = between(noise, 2, ranges[2, 0], ranges[2, 1])
        min_gap = between(noise, 3, ranges[3, 0], ranges[3, 1])
    noise, spread = salt(key, _DRIVER_NOISE), setup.spread if is_human else 0.0
    accel *= between(noise, 2 * vehicle, 1 - spread, 1 + spread)
    tau *= between(noise, 2 * vehicle + 1, 1 - spread, 1 + spread)
    return accel, decel, tau, min_gap


@kernel
def draw_drivers(setup: Setup, roads: Convoys, road: int) -> None:
    """Write each vehicle's IDM parameters into `vehicles`."""
    vehicles, tags = roads.vehicles[road], roads.tags[road]
    for car in range(roads.first[road, -1]):
        accel, decel, tau, min_gap = driver_of(setup, roads, road, car, np.False_)
        vehicles[ACCEL, car], vehicles[BRAKING, car] = accel, 0.5 / math.sqrt(accel * decel)
        vehicles[TAU, car], vehicles[MIN_GAP, car] = tau, min_gap
        vehicles[FOLLOWS, car] = tags[ID, car] >= setup.lanes
