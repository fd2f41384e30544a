"""What a connected car is told of the road ahead, with an exact forecast of its leader."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import kernel
from traffic_gym.engine.task.features import Feature
from traffic_gym.roads.convoy.leader import drive_at
from traffic_gym.roads.convoy.state import AGENT, SPEED, Convoys, Setup

FORECASTS = 5  # Over the whole preview, and over each half of the one before.
NEAR_AHEAD, FAR_AHEAD, _MOST_COUNTED, _DIFFERENCE = 12, 24, 100, 30.0
_AHEAD = f"ahead{NEAR_AHEAD}", f"ahead{FAR_AHEAD}"
_SPEEDS = "leader", *(f"forecast{k + 1}" for k in range(FORECASTS)), *_AHEAD
PREVIEW = (
    *(Feature(f"{name}_difference", _DIFFERENCE, -_DIFFERENCE) for name in _SPEEDS),
    Feature("vehicles_ahead", _MOST_COUNTED),
)


@kernel
def observe_preview(setup: Setup, roads: Convoys, road: int, means: Array, out: Array) -> None:
    """`out` is (agent, feature), from the preview's first column on."""
    speed, first, driven = roads.vehicles[road, SPEED], roads.first[road], roads.driven[road]
    key, now, index = roads.key[road], roads.step[road] * setup.step_seconds, 0
    for lane in range(setup.lanes):
        here, leader = drive_at(setup, key, roads.leaders[road, lane], now)[1], first[lane]
        for forecast in range(FORECASTS):
            seconds = setup.preview / (1 << FORECASTS - 1 - forecast)
            there = drive_at(setup, key, roads.forecasts[road, lane, forecast], now + seconds)[1]
            means[forecast] = (there - here) / seconds
        while index < len(driven) and driven[index] < first[lane + 1]:
            car, index = driven[index], index + 1
            row = out[roads.tags[road, AGENT, car]]
            row[0] = speed[leader] - speed[car]
            for forecast in range(FORECASTS):
                row[1 + forecast] = means[forecast] - speed[car]
            row[FORECASTS + 1] = speed[max(car - NEAR_AHEAD, leader)] - speed[car]
            row[FORECASTS + 2] = speed[max(car - FAR_AHEAD, leader)] - speed[car]
            row[FORECASTS + 3] = car - leader
