"""A controlled car's observation: its own lane, the adjacent lanes, and two parts sent by V2X.

One part tells of the traffic ahead, and with a *preview* also of the leader's future. The other,
the *broadcast*, tells of other lanes' controlled cars.
`driven` holds the controlled cars' indices in the road's arrays.
"""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import where
from traffic_gym.engine.task.features import Feature
from traffic_gym.roads.convoy.lanes.changes import is_safe_behind
from traffic_gym.roads.convoy.lanes.neighbours import last_ahead
from traffic_gym.roads.convoy.leader import drive_at
from traffic_gym.roads.convoy.state import (
    ACCELERATION,
    AGENT,
    FOLLOWS,
    FREE_AT,
    GAP,
    LENGTH,
    SPEED,
    TOP_SPEED,
    Convoys,
    Scratch,
    Setup,
)

GAP_VIEW, V2X_RANGE = 250.0, 500.0  # Metres: the longest gap that is seen, and the radio's range.
_MAX_SPEED_DIFF, _MAX_PREVIEW_DIFF = 15.0, 30.0  # m/s: speed differences are clipped to these.
IN_LANE = (
    Feature("speed", TOP_SPEED),
    Feature("gap", GAP_VIEW),
    Feature("acceleration", 3, -6),
    Feature("ahead_speed", TOP_SPEED),
    Feature("speed_difference", _MAX_SPEED_DIFF, -_MAX_SPEED_DIFF),
    Feature("time_gap", 8),
    Feature("behind_speed", TOP_SPEED),
    Feature("behind_gap", GAP_VIEW),
)
COL_SPEED, COL_GAP, COL_ACCELERATION, COL_AHEAD_SPEED = range(4)
COL_DIFFERENCE, COL_TIME_GAP, COL_BEHIND_SPEED, COL_BEHIND_GAP = range(4, 8)
FORECASTS = 5  # The leader's mean speeds over the next 1/16, 1/8, 1/4, 1/2 and all of `preview`.
NEAR_AHEAD, FAR_AHEAD = 12, 24  # V2X gives the speeds of the vehicles this many cars ahead.
_AHEAD = f"ahead{NEAR_AHEAD}", f"ahead{FAR_AHEAD}"
_SPEEDS = "leader", *(f"forecast{k + 1}" for k in range(FORECASTS)), *_AHEAD
PREVIEW = (
    *(Feature(f"{name}_difference", _MAX_PREVIEW_DIFF, -_MAX_PREVIEW_DIFF) for name in _SPEEDS),
    Feature("vehicles_ahead", 100),
)
V2X = tuple(feature for feature in PREVIEW if not feature.name.startswith("forecast"))
# The columns of PREVIEW or V2X. The last three are counted from the end, past any forecasts.
_COL_LEADER, _COL_FORECAST = range(2)
COL_NEAR, COL_FAR, _COL_COUNT = range(-3, 0)
_SIDE_HIGHS = {
    "free": 1,
    "gap_ahead": GAP_VIEW,
    "speed_ahead": TOP_SPEED,
    "gap_behind": GAP_VIEW,
    "speed_behind": TOP_SPEED,
}
BESIDE = tuple(
    Feature(f"{side}_{name}", high)
    for side in ("left", "right")
    for name, high in _SIDE_HIGHS.items()
)
BROADCAST = (
    Feature("others_distance", V2X_RANGE, -V2X_RANGE),
    Feature("others_speed_difference", _MAX_SPEED_DIFF, -_MAX_SPEED_DIFF),
)
_COL_FREE, _COL_GAP_AHEAD, _COL_SPEED_AHEAD, _COL_GAP_BEHIND, _COL_SPEED_BEHIND = range(5)
_IN_LANE_WIDTH, _V2X_WIDTH = len(IN_LANE), len(V2X)
_FIRST_RIGHT, _FIRST_BROADCAST = 1 + len(_SIDE_HIGHS), 1 + len(BESIDE)  # Counted from `lane`.


@inlined
def observe(setup: Setup, roads: Convoys, road: int, scratch: Scratch, out: Array) -> None:
    """Fill `out`, which is (agent, feature). Its width says whether the broadcast is included."""
    observe_own_lane(setup, roads, road, scratch, out)
    _observe_lanes(setup, roads, road, scratch, out, setup.has_lanes)
    scale(setup, out)


@inlined
def observe_own_lane(setup: Setup, roads: Convoys, road: int, scratch: Scratch, out: Array) -> None:
    """Write the IN_LANE columns and any of the traffic ahead, in SI units."""
    vehicles, agents, driven = roads.vehicles[road], roads.tags[road, AGENT], roads.driven[road]
    for index in range(len(driven)):
        car = u64(driven[index])
        row, speed, gap = out[u64(agents[car])], vehicles[SPEED, car], vehicles[GAP, car]
        ahead, behind = vehicles[SPEED, car - u64(1)], car + u64(1)
        followed = vehicles[FOLLOWS, behind] > 0
        row[COL_SPEED], row[COL_GAP] = speed, gap
        row[COL_ACCELERATION], row[COL_AHEAD_SPEED] = vehicles[ACCELERATION, car], ahead
        row[COL_DIFFERENCE], row[COL_TIME_GAP] = ahead - speed, gap / (speed + f32(2))
        row[COL_BEHIND_SPEED] = where(followed, vehicles[SPEED, behind], speed)
        row[COL_BEHIND_GAP] = where(followed, vehicles[GAP, behind], f32(GAP_VIEW))
    if setup.v2x:
        columns = out[:, _IN_LANE_WIDTH : _own_lane_width(setup)]
        _observe_ahead(setup, roads, road, scratch.mean_speeds, columns)


@inlined
def _own_lane_width(setup: Setup) -> int:
    return _IN_LANE_WIDTH + _V2X_WIDTH * setup.v2x + FORECASTS * (setup.preview > 0)


@kernel
def _observe_ahead(setup: Setup, roads: Convoys, road: int, means: Array, out: Array) -> None:
    """Fill `out` with the PREVIEW columns, whose forecasts are exact, or else with those of V2X."""
    speed, first, driven = roads.vehicles[road, SPEED], roads.first[road], roads.driven[road]
    key, now, index = roads.key[road], roads.step[road] * setup.step_seconds, 0
    forecasts = FORECASTS * (setup.preview > 0)
    for lane in range(setup.lanes):
        here, leader = drive_at(setup, key, roads.leaders[road, lane], now)[1], first[lane]
        for forecast in range(forecasts):
            seconds = setup.preview / (1 << FORECASTS - 1 - forecast)
            there = drive_at(setup, key, roads.forecasts[road, lane, forecast], now + seconds)[1]
            means[forecast] = (there - here) / seconds
        while index < len(driven) and driven[index] < first[lane + 1]:
            car, index = driven[index], index + 1
            row = out[roads.tags[road, AGENT, car]]
            row[_COL_LEADER] = speed[leader] - speed[car]
            for forecast in range(forecasts):
                row[_COL_FORECAST + forecast] = means[forecast] - speed[car]
            row[COL_NEAR] = speed[max(car - NEAR_AHEAD, leader)] - speed[car]
            row[COL_FAR] = speed[max(car - FAR_AHEAD, leader)] - speed[car]
            row[_COL_COUNT] = car - leader


@inlined
def scale(setup: Setup, out: Array) -> None:
    """Map observations from SI units to [-1, 1], in place."""
    numbers = out.reshape(out.size)
    for at in range(len(numbers)):
        share = (numbers[at] - setup.lows[at]) * setup.scales[at]
        numbers[at] = min(max(share - f32(1), f32(-1)), f32(1))


@kernel
def _observe_lanes(
    setup: Setup, roads: Convoys, road: int, scratch: Scratch, out: Array, has_lanes: bool | None
) -> None:
    if has_lanes is None:  # None, unlike False, lets numba leave out the code below.
        return
    column = _own_lane_width(setup)
    driven, starts = roads.driven[road], scratch.first_driven
    for lane in range(setup.lanes + 1):
        starts[lane] = 0
        for car in driven:
            starts[lane] += car < roads.first[road, lane]
    for index in range(len(driven)):
        scratch.fronts[index] = roads.position[road, u64(driven[index])]
    for lane in range(setup.lanes):
        left, right = roads.first[road, lane + 1], roads.first[road, max(lane - 1, 0)]
        for index in range(u64(starts[lane]), u64(starts[lane + 1])):
            car = u64(driven[index])
            row = out[u64(roads.tags[road, AGENT, car])][column:]
            row[0] = lane
            left = _observe_side(roads, road, car, lane + 1, left, row[1:])
            right = _observe_side(roads, road, car, lane - 1, right, row[_FIRST_RIGHT:])
            if len(row) > _FIRST_BROADCAST:
                means = _broadcast(roads.vehicles[road, SPEED], driven, scratch, index, lane)
                row[_FIRST_BROADCAST], row[_FIRST_BROADCAST + 1] = means


@inlined
def _observe_side(roads: Convoys, road: int, car: int, lane: int, start: int, row: Array) -> int:
    """Write the columns about the car's neighbours in `lane`, searching from the index `start`.

    Return the index from which to search for the neighbours of the next controlled car behind.
    """
    position, vehicles = roads.position[road], roads.vehicles[road]
    speed, front = vehicles[SPEED, car], position[car]
    row[_COL_FREE], row[_COL_GAP_AHEAD], row[_COL_SPEED_AHEAD] = 0, GAP_VIEW, speed
    row[_COL_GAP_BEHIND], row[_COL_SPEED_BEHIND] = GAP_VIEW, speed
    if not 0 <= lane < roads.tails.shape[1]:
        return start
    first, end = roads.first[road, lane], roads.first[road, lane + 1]
    ahead = last_ahead(position, start, end, front)
    free = (ahead >= first) & (roads.tags[road, FREE_AT, car] <= roads.step[road])
    if ahead >= first:
        other = u64(ahead)
        row[_COL_GAP_AHEAD] = position[other] - front - vehicles[LENGTH, other]
        row[_COL_SPEED_AHEAD] = vehicles[SPEED, other]
        free &= is_safe_behind(position, vehicles, car, other)
    if ahead + 1 < end:
        other = u64(ahead + 1)
        row[_COL_GAP_BEHIND] = front - position[other] - vehicles[LENGTH, car]
        row[_COL_SPEED_BEHIND] = vehicles[SPEED, other]
        free &= is_safe_behind(position, vehicles, other, car)
    row[_COL_FREE] = free
    return ahead + 1


@inlined
def _broadcast(
    speed: Array, driven: Array, scratch: Scratch, own: int, lane: int
) -> tuple[float, float]:
    """Return the mean distance and speed difference to the other lanes' nearest agents."""
    fronts, starts = scratch.fronts, scratch.first_driven
    distance, difference, count = 0.0, 0.0, 0
    for other in range(len(starts) - 1):
        first, end = starts[other], starts[other + 1]
        if other == lane or first == end:
            continue
        ahead = last_ahead(fronts, first, end, fronts[own])
        one, two = u64(max(ahead, first)), u64(min(ahead + 1, end - 1))
        nearest = where(abs(fronts[two] - fronts[own]) < abs(fronts[one] - fronts[own]), two, one)
        away = fronts[nearest] - fronts[own]
        in_range = abs(away) < V2X_RANGE
        distance += away * in_range
        difference += (speed[u64(driven[nearest])] - speed[u64(driven[own])]) * in_range
        count += in_range
    return distance / max(count, 1), difference / max(count, 1)
