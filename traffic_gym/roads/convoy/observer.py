"""What a controlled car observes."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, inlined, u64
from traffic_gym.engine.task.features import Feature
from traffic_gym.roads.convoy.beside import ahead_beside
from traffic_gym.roads.convoy.lane_changes import UNSAFE, gain_behind
from traffic_gym.roads.convoy.state import (
    ACCELERATION,
    AGENT,
    FOLLOWS,
    FREE_AT,
    GAP,
    LENGTH,
    SPEED,
    TO_THE_LEFT,
    TO_THE_RIGHT,
    TOP_SPEED,
    Convoys,
    Setup,
)

GAP_VIEW, V2X_RANGE, _DIFFERENCE = 250.0, 500.0, 15.0
IN_LANE = (
    Feature("speed", TOP_SPEED),
    Feature("gap", GAP_VIEW),
    Feature("acceleration", 3, -6),
    Feature("ahead_speed", TOP_SPEED),
    Feature("speed_difference", _DIFFERENCE, -_DIFFERENCE),
    Feature("time_gap", 8),
    Feature("behind_speed", TOP_SPEED),
    Feature("behind_gap", GAP_VIEW),
)
_OF_A_SIDE = {
    "free": 1,
    "gap_ahead": GAP_VIEW,
    "speed_ahead": TOP_SPEED,
    "gap_behind": GAP_VIEW,
    "speed_behind": TOP_SPEED,
}
BESIDE = tuple(
    Feature(f"{side}_{name}", high)
    for side in ("left", "right")
    for name, high in _OF_A_SIDE.items()
)
BROADCAST = (
    Feature("others_distance", V2X_RANGE, -V2X_RANGE),
    Feature("others_speed_difference", _DIFFERENCE, -_DIFFERENCE),
)
_LANE = len(IN_LANE)
_FIRST_BROADCAST = _LANE + 1 + len(BESIDE)


@inlined
def observe(setup: Setup, roads: Convoys, road: int, out: Array) -> None:
    """`out` is (agent, feature). Its width says which of Freeway's columns it has."""
    vehicles, first, lane = roads.vehicles[road], roads.first[road], 0
    for car in roads.driven[road]:
        row, speed, gap = (
            out[roads.tags[road, AGENT, car]],
            vehicles[SPEED, car],
            vehicles[GAP, car],
        )
        ahead, followed = vehicles[SPEED, car - 1], vehicles[FOLLOWS, car + 1] > 0
        row[0], row[1], row[2], row[3] = speed, gap, vehicles[ACCELERATION, car], ahead
        row[4], row[5] = ahead - speed, gap / (speed + f32(2))
        row[6] = vehicles[SPEED, car + 1] if followed else speed
        row[7] = vehicles[GAP, car + 1] if followed else GAP_VIEW
        if len(row) > _LANE:
            while car >= first[lane + 1]:
                lane += 1
            row[_LANE] = lane
            _look_beside(setup, roads, road, car, lane + 1, TO_THE_LEFT, row[_LANE + 1 :])
            _look_beside(setup, roads, road, car, lane - 1, TO_THE_RIGHT, row[_LANE + 6 :])
        if len(row) > _FIRST_BROADCAST:
            row[_FIRST_BROADCAST], row[_FIRST_BROADCAST + 1] = _broadcast(roads, road, car, lane)
    numbers = out.reshape(out.size)
    for at in range(len(numbers)):
        share = (numbers[at] - setup.lows[at]) * setup.scales[at]
        numbers[at] = min(max(share - f32(1), f32(-1)), f32(1))


@inlined
def _look_beside(
    setup: Setup, roads: Convoys, road: int, car: int, lane: int, side: int, row: Array
) -> None:
    position, vehicles = roads.position[road], roads.vehicles[road]
    speed, front = vehicles[SPEED, car], position[car]
    row[0], row[1], row[2], row[3], row[4] = 0, GAP_VIEW, speed, GAP_VIEW, speed
    if not 0 <= lane < setup.lanes:
        return
    first, end = roads.first[road, lane], roads.first[road, lane + 1]
    ahead = ahead_beside(position, roads.tags[road, side], car, first, end)
    if ahead >= first:
        row[1], row[2] = position[ahead] - front - vehicles[LENGTH, ahead], vehicles[SPEED, ahead]
        waits = roads.tags[road, FREE_AT, car] > roads.step[road]
        gain = gain_behind(f32(setup.min_gap), position, vehicles, car, ahead, end)
        row[0] = not waits and gain > UNSAFE
    if ahead + 1 < end:
        row[3] = front - position[ahead + 1] - vehicles[LENGTH, car]
        row[4] = vehicles[SPEED, ahead + 1]


@inlined
def _broadcast(roads: Convoys, road: int, car: int, lane: int) -> tuple[float, float]:
    """Of each other lane's nearest controlled car: the mean distance and speed difference."""
    position, speed, driven = roads.position[road], roads.vehicles[road, SPEED], roads.driven[road]
    first, distance, difference, heard = roads.first[road], 0.0, 0.0, 0
    for other in range(len(first) - 1):
        if other == lane:
            continue
        nearest, apart = -1, V2X_RANGE
        low = _first_behind(position, driven, first[other], first[other + 1], position[car])
        for index in range(max(low - 1, 0), min(low + 1, len(driven))):
            place = driven[u64(index)]
            away = abs(position[u64(place)] - position[car])
            nearer = (first[other] <= place) & (place < first[other + 1]) & (away < apart)
            nearest, apart = place if nearer else nearest, away if nearer else apart
        if nearest >= 0:
            distance += position[nearest] - position[car]
            difference += speed[nearest] - speed[car]
            heard += 1
    return distance / max(heard, 1), difference / max(heard, 1)


@inlined
def _first_behind(position: Array, driven: Array, first: int, end: int, front: float) -> int:
    """Of `driven`, the first that is behind `front` in the places up to `end`, or lies later."""
    low, count = 0, len(driven) + 1
    while count > 1:
        half = count >> 1
        place = driven[u64(low + half - 1)]
        earlier = (place < first) | ((place < end) & (position[u64(place)] > front))
        low, count = low + half * earlier, count - half
    return low
