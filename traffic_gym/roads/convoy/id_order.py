"""Conversion between arrays by vehicle id, as users and SUMO have them, and the kernels' order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiler.jit import kernel
from traffic_gym.engine.task.exact_starts import per_car
from traffic_gym.engine.task.readings import CAR_ID, GAP_AHEAD, OWN_SPEED, SPEED_AHEAD
from traffic_gym.roads.convoy.config import ConvoyConfig
from traffic_gym.roads.convoy.rules import LEAST_GAP, measure_gaps
from traffic_gym.roads.convoy.state import (
    AGENT,
    CAR,
    GAP,
    ID,
    LENGTH,
    SPEED,
    TOP_SPEED,
    TRUCK,
    Convoys,
    Setup,
    find_places,
)

_MAX_POSITION = 10**9


class Start(NamedTuple):
    """A start state that the user gave to `reset`, indexed by vehicle id."""

    position: Array
    speed: Array
    lane: Array
    length: Array
    agent: Array


@kernel
def list_by_id(
    roads: Convoys, position: Array, speed: Array, length: Array, lane: Array, agent: Array
) -> None:
    """Fill the five (road, id) arrays from the kernels' state."""
    for road in range(len(position)):
        vehicles, tags, first = roads.vehicles[road], roads.tags[road], roads.first[road]
        for its_lane in range(len(first) - 1):
            for car in range(first[its_lane], first[its_lane + 1]):
                at = road, tags[ID, car]
                position[at], speed[at] = roads.position[road, car], vehicles[SPEED, car]
                length[at], lane[at], agent[at] = vehicles[LENGTH, car], its_lane, tags[AGENT, car]


@kernel
def read_controlled(vehicles: Array, tags: Array, driven: Array, out: Array) -> None:
    for road in range(out.shape[1]):
        for car in driven[road]:
            own, row = vehicles[road], out[:, road, tags[road, AGENT, car]]
            row[CAR_ID], row[OWN_SPEED] = tags[road, ID, car], own[SPEED, car]
            row[GAP_AHEAD], row[SPEED_AHEAD] = own[GAP, car], own[SPEED, car - 1]


def rearrange(setup: Setup, roads: Convoys, road: int, position: Array, lane: Array) -> Array:
    """Give each id this position and lane, sort the state, and return the ids in the new order."""
    count = len(position)
    ids = np.lexsort((-position, np.arange(count) >= setup.lanes, lane))
    old_order = np.argsort(roads.tags[road, ID, :count])[ids]
    for rows in (roads.vehicles[road], roads.tags[road]):
        rows[:, :count] = rows[:, old_order]
    roads.position[road, :count] = position[ids]
    roads.first[road, 1:] = np.bincount(lane, minlength=setup.lanes).cumsum()
    measure_gaps(roads.position[road], roads.vehicles[road])
    find_places(setup, roads, road)
    return ids


def parse_start(options: Mapping[str, Any], config: ConvoyConfig) -> Start:
    lanes, count = config.lane_count, config.lane_count + config.cars
    position = per_car(options, "position", count, float(_MAX_POSITION), least=-_MAX_POSITION)
    speed = per_car(options, "speed", count, TOP_SPEED, default=0)
    lane = np.arange(count) % lanes
    if "lane" in options:
        lane = per_car(options, "lane", count, lanes - 1)
    length = per_car(options, "length", count, TRUCK, default=CAR)
    if (lane[:lanes] != np.arange(lanes)).any():
        raise InputError(f"lane: the first {lanes} vehicles are the leaders, each of its own lane.")
    order = np.lexsort((-position, np.arange(count) >= lanes, lane))
    gaps = (position[order[:-1]] - length[order[:-1]] - position[order[1:]])[order[1:] >= lanes]
    if gaps.min() < LEAST_GAP - 1e-9:
        raise InputError(
            f"position: the {lanes} leaders come first, and each follower must be at least "
            f"{LEAST_GAP:g} m behind the rear of the vehicle ahead."
        )
    return Start(position, speed, lane, length, _agents(config, length))


def _agents(config: ConvoyConfig, length: Array) -> Array:
    """Check the trucks' lengths, and return each id's agent, or -1."""
    lanes, agents = config.lane_count, np.arange(config.agents)
    driven = lanes * (1 + agents * config.cars // max(config.agents * lanes, 1)) + agents % lanes
    if config.controlled == "all":
        driven = lanes + np.flatnonzero(length[lanes:] == CAR)
    trucks = np.flatnonzero(length != CAR)
    invalid = np.isin(trucks, [*range(lanes), *driven]) | (length[trucks] != TRUCK)
    if len(trucks) != config.truck_count or invalid.any():
        raise InputError(
            f"length: give {TRUCK:g} for each of the {config.truck_count} trucks, which are "
            f"neither leaders nor controlled, and {CAR:g} for all other vehicles."
        )
    agent = np.full(len(length), -1)
    agent[driven] = agents
    return agent
