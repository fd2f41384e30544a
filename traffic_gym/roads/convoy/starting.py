"""Lining the vehicles up behind their leaders."""

import math

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import inlined, kernel
from traffic_gym.engine.compiling.noise import between, salt
from traffic_gym.roads.convoy.following import LEAST_GAP, measure_gaps
from traffic_gym.roads.convoy.leader import drive_at, start_drive
from traffic_gym.roads.convoy.reordering import find_places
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
)

TRUCK_ACCEL, TRUCK_TAU = 0.6, 1.5
_TRUCK_NOISE, _DRIVER_NOISE, _EPISODE_NOISE = -1, -2, -4


@kernel
def start(setup: Setup, roads: Convoys, scratch: Scratch, first: int, last: int) -> None:
    """The leaders have the ids from 0, and the followers the next ones, rank by rank."""
    lanes, in_lane = setup.lanes, setup.cars // setup.lanes + 1
    for road in range(first, last):
        position, vehicles, tags = roads.position[road], roads.vehicles[road], roads.tags[road]
        roads.step[road] = 0
        position[:], vehicles[:], tags[:] = 0.0, 0.0, 0
        roads.totals[road], roads.waves[road], tags[AGENT] = 0.0, 0.0, NO_AGENT
        for lane in range(lanes + 1):
            roads.first[road, lane] = lane * in_lane
        for place in range(lanes * in_lane):
            tags[ID, place], vehicles[LENGTH, place] = (
                place % in_lane * lanes + place // in_lane,
                CAR,
            )
        _assign_roles(setup, roads, road, scratch.draws)
        # On v1, a controlled car starts at the gap of the human that would be in its place.
        draw_drivers(setup, roads, road, setup.is_v1)
        min_gap = episode_driver(setup.driver_ranges, roads.key[road])[3]
        for lane in range(lanes):
            leader = roads.leaders[road, lane]
            start_drive(setup, roads.key[road], lane, leader)
            speed = drive_at(setup, roads.key[road], leader, 0.0)[0]
            for forecast in roads.forecasts[road, lane]:
                for column in range(len(leader)):
                    forecast[column] = leader[column]
            for car in range(lane * in_lane, (lane + 1) * in_lane):
                vehicles[SPEED, car] = vehicles[STEP_SPEED, car] = speed
                if vehicles[FOLLOWS, car]:
                    least = setup.min_gap if vehicles[LENGTH, car] > CAR else min_gap
                    gap = (least + speed * vehicles[TAU, car]) / math.sqrt(
                        1 - (speed / TOP_SPEED) ** 4
                    )
                    position[car] = (
                        position[car - 1] - vehicles[LENGTH, car - 1] - max(gap, LEAST_GAP)
                    )
        draw_drivers(setup, roads, road, np.False_)
        measure_gaps(position, vehicles)
        find_places(setup, roads, road)


@inlined
def _assign_roles(setup: Setup, roads: Convoys, road: int, draws: Array) -> None:
    """The uncontrolled followers with the lowest draws are the trucks."""
    tags, lanes, agents = roads.tags[road], setup.lanes, roads.driven.shape[1]
    in_lane, noise = setup.cars // lanes + 1, salt(roads.key[road], _TRUCK_NOISE)
    for agent in range(0 if setup.all_controlled else agents):
        tags[AGENT, agent % lanes * in_lane + 1 + agent * setup.cars // (agents * lanes)] = agent
    for place in range(len(draws)):
        is_human = place % in_lane > 0 and tags[AGENT, place] == NO_AGENT
        draws[place] = between(noise, tags[ID, place], 0.0, 1.0) if is_human else 1.0
    cut, agent = _above_the_lowest(draws, setup.trucks), 0
    for vehicle in range(lanes, lanes + setup.cars):
        place = vehicle % lanes * in_lane + vehicle // lanes
        if draws[place] < cut:
            roads.vehicles[road, LENGTH, place] = TRUCK
        elif setup.all_controlled:
            tags[AGENT, place], agent = agent, agent + 1


@inlined
def _above_the_lowest(draws: Array, count: int) -> float:
    """A number below which `count` of the draws lie, by bisection."""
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
def episode_driver(ranges: Array, key: int) -> tuple[float, float, float, float]:
    """The cars' `accel`, `decel`, `tau` and `minGap`, before `spread` acts."""
    noise = salt(key, _EPISODE_NOISE)
    return (
        between(noise, 0, ranges[0, 0], ranges[0, 1]),
        between(noise, 1, ranges[1, 0], ranges[1, 1]),
        between(noise, 2, ranges[2, 0], ranges[2, 1]),
        between(noise, 3, ranges[3, 0], ranges[3, 1]),
    )


@kernel
def draw_drivers(setup: Setup, roads: Convoys, road: int, all_human: bool | np.bool_) -> None:
    """Each vehicle's IDM, from its id, its length and whether it is controlled."""
    vehicles, tags, key = roads.vehicles[road], roads.tags[road], roads.key[road]
    noise, of_cars = salt(key, _DRIVER_NOISE), episode_driver(setup.driver_ranges, key)
    of_trucks = TRUCK_ACCEL, setup.decel, TRUCK_TAU, setup.min_gap
    for car in range(roads.first[road, -1]):
        is_human = all_human or tags[AGENT, car] == NO_AGENT or not setup.obeys
        spread, draw = setup.spread if is_human else 0.0, 2 * tags[ID, car]
        accel, decel, tau, min_gap = of_trucks if vehicles[LENGTH, car] > CAR else of_cars
        accel *= between(noise, draw, 1 - spread, 1 + spread)
        vehicles[TAU, car] = tau * between(noise, draw + 1, 1 - spread, 1 + spread)
        vehicles[ACCEL, car], vehicles[BRAKING, car] = accel, 0.5 / math.sqrt(accel * decel)
        vehicles[MIN_GAP, car], vehicles[FOLLOWS, car] = min_gap, tags[ID, car] >= setup.lanes
