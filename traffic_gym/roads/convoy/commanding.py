"""The new speeds that the IDM does not decide: those of the controlled cars and the leaders."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, inlined, u64
from traffic_gym.roads.convoy.following import (
    BRAKE,
    THROTTLE,
    boldest,
    closing_up,
    far_gap,
    limit_trucks,
)
from traffic_gym.roads.convoy.leader import drive_at
from traffic_gym.roads.convoy.own_costs import note
from traffic_gym.roads.convoy.state import (
    ACCELERATION,
    AGENT,
    GAP,
    OVERRIDDEN,
    SPEED,
    Convoys,
    Setup,
)


@inlined
def command(setup: Setup, roads: Convoys, road: int, new_speeds: Array, actions: Array) -> None:
    """`new_speeds` holds those of human drivers. `actions` is flat."""
    vehicles, driven = roads.vehicles[road], roads.driven[road]
    if setup.is_v1 and setup.trucks:
        limit_trucks(setup.step_seconds, vehicles, new_speeds)
    numbers, overridden = 1 + (len(actions) > len(driven)), 0
    for index in range(len(driven)):
        car = u64(driven[index])
        agent, gap = u64(roads.tags[road, AGENT, car]), vehicles[GAP, car]
        speed, ahead = vehicles[SPEED, car], vehicles[SPEED, car - u64(1)]
        most, is_far = boldest(setup, speed, ahead, gap), gap > far_gap(speed)
        if setup.is_v1:
            note(roads.notes[road, agent], most, is_far, vehicles[ACCELERATION, car])
        if setup.obeys:
            action = f32(actions[u64(numbers) * agent])
            asked = action * f32(THROTTLE if action > 0 else BRAKE)
            acceleration = min(max(asked, closing_up(speed, ahead)) if is_far else asked, most)
            new_speeds[car] = max(speed + acceleration * f32(setup.step_seconds), f32(0))
            overridden += acceleration != asked
    roads.totals[road, OVERRIDDEN] = overridden
    time = (roads.step[road] + 1) * setup.step_seconds
    for lane in range(setup.lanes):
        leads_at = drive_at(setup, roads.key[road], roads.leaders[road, lane], time)[0]
        new_speeds[roads.first[road, lane]] = leads_at
