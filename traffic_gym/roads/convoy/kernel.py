"""The compiled step of Convoy and Freeway, with its reward and metrics."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, i32, inlined, kernel, u64
from traffic_gym.engine.compiling.measures import (
    FIRST_OWN_METRIC,
    FLOW,
    LOW_TTC_SECONDS,
    MEAN_SPEED,
    REWARD,
    STOPPED,
)
from traffic_gym.engine.compiling.vectors import total
from traffic_gym.roads.convoy import state
from traffic_gym.roads.convoy.following import BRAKE, THROTTLE, bounded, follow, move
from traffic_gym.roads.convoy.lane_changes import change_lanes
from traffic_gym.roads.convoy.leader import speed_at
from traffic_gym.roads.convoy.observer import observe
from traffic_gym.roads.convoy.state import (
    ACCELERATION,
    AGENT,
    CAR,
    FOLLOWS,
    GAP,
    LENGTH,
    SPEED,
    STEP_SPEED,
    Convoys,
    Scratch,
    Setup,
    looped,
)
from traffic_gym.roads.parts.fuel import khoudari, per_km

HALTED, HARD_BRAKING = 0.1, 3.0
LOCAL_FOLLOWERS = 12
FUEL, LOW_TTC, OVERRIDDEN, LANE_CHANGES, EMERGENCY_STOPS = range(
    FIRST_OWN_METRIC, FIRST_OWN_METRIC + 5
)
FUEL_COST, DELAY_COST, SPACE_COST = range(EMERGENCY_STOPS + 1, EMERGENCY_STOPS + 4)


@kernel
def step(
    setup: Setup,
    roads: Convoys,
    scratch: Scratch,
    first: int,
    last: int,
    moving: bool,
    actions: Array,
    observations: Array,
    measures: Array,
) -> None:
    for index in range(first, last):
        # If LLVM saw the road rise, it would ask once for all roads whether their rows overlap.
        # As they interleave, it would find that they do, and run no loop in vectors.
        road = min(index, len(actions) - 1)
        if moving:
            own = actions[road]
            decide(setup, roads, road, scratch, own.reshape(own.size))
            moved = roads.position[road], roads.vehicles[road], scratch.new_speed
            roads.totals[road, state.EMERGENCY_STOPS] += move(setup.step_seconds, *moved)
            roads.step[road] += 1
        observe(setup, roads, road, observations[road])
        measure(setup, roads, road, scratch, moving, measures)


@inlined
def decide(setup: Setup, roads: Convoys, road: int, scratch: Scratch, actions: Array) -> None:
    """Change lanes, and leave every vehicle's new speed in the scratch. `actions` is flat."""
    vehicles, totals, driven = roads.vehicles[road], roads.totals[road], roads.driven[road]
    follow(setup, vehicles, scratch)
    changes = change_lanes(setup, roads, road, scratch, actions) if setup.lanes > 1 else 0
    if changes:
        totals[state.LANE_CHANGES] += changes
        follow(setup, vehicles, scratch)
    numbers, overridden = 1 + (len(actions) > len(driven)), 0
    for car in driven[: len(driven) * setup.obeys]:
        action = f32(actions[numbers * roads.tags[road, AGENT, car]])
        asked = action * f32(THROTTLE if action > 0 else BRAKE)
        acceleration = bounded(setup, vehicles, car, asked)
        scratch.new_speed[car] = max(
            vehicles[SPEED, car] + acceleration * f32(setup.step_seconds), f32(0)
        )
        overridden += acceleration != asked
    totals[state.OVERRIDDEN] = overridden
    time = (roads.step[road] + 1) * setup.step_seconds
    for lane in range(setup.lanes):
        speed = speed_at(setup, roads.key[road], roads.leaders[road, lane], time)
        scratch.new_speed[roads.first[road, lane]] = speed


@inlined
def measure(
    setup: Setup, roads: Convoys, road: int, scratch: Scratch, moved: bool, measures: Array
) -> None:
    """Of the followers in the last step. If they have just `moved`, it is added to the totals."""
    position, vehicles, totals = roads.position[road], roads.vehicles[road], roads.totals[road]
    first, seconds, cars = roads.first[road], setup.step_seconds, setup.cars
    grams = seconds * _burn(vehicles, scratch.spare)
    speeds = max(_of_followers(vehicles[SPEED], first), 0.0)
    metres, spanned, led = seconds * max(_of_followers(vehicles[STEP_SPEED], first), 0.0), 0.0, 0.0
    for lane in range(setup.lanes):
        spanned += position[first[lane]] - position[first[lane + 1] - 1]
        led += seconds * vehicles[STEP_SPEED, first[lane]] / setup.lanes
    stopped, closing, hard = _count(vehicles)
    if moved:
        totals[state.GRAMS] += grams
        totals[state.METRES] += metres
        totals[state.HARD] += hard
        _add_up_accelerations(roads, road, scratch.spare)
    costs = (
        grams / cars,
        setup.delay_price * (led - metres / cars),
        setup.space_price * seconds * spanned / cars,
    )
    measures[FUEL_COST, road], measures[DELAY_COST, road], measures[SPACE_COST, road] = costs
    measures[REWARD, road] = -(costs[0] + costs[1] + costs[2])
    measures[FLOW, road], measures[MEAN_SPEED, road] = 3600 * speeds / spanned, speeds / cars
    measures[STOPPED, road], measures[LOW_TTC, road] = stopped / cars, closing / cars
    driven = totals[state.METRES]
    measures[FUEL, road] = per_km(totals[state.GRAMS], driven)
    measures[OVERRIDDEN, road] = totals[state.OVERRIDDEN] / max(roads.driven.shape[1], 1)
    measures[LANE_CHANGES, road] = per_km(totals[state.LANE_CHANGES], driven)
    measures[EMERGENCY_STOPS, road] = totals[state.EMERGENCY_STOPS]


@inlined
def _burn(vehicles: Array, rates: Array) -> float:
    for car in range(len(rates)):
        rate = khoudari(
            vehicles[STEP_SPEED, car], vehicles[ACCELERATION, car], vehicles[LENGTH, car] > f32(CAR)
        )
        rates[car] = rate * vehicles[FOLLOWS, car]
    return total(rates)


@inlined
def _of_followers(row: Array, first: Array) -> float:
    found = 1.0 * total(row)
    for lane in range(len(first) - 1):
        found -= row[u64(first[lane])]
    return found


@inlined
def _count(vehicles: Array) -> tuple[int, int, int]:
    """The followers that stand, that would soon reach the vehicle ahead, and that brake hard."""
    stopped = closing = hard = i32(0)
    for ahead in range(looped(vehicles[SPEED])):
        speed, follows = vehicles[SPEED, ahead + 1], vehicles[FOLLOWS, ahead + 1] > 0
        reach = f32(LOW_TTC_SECONDS) * (speed - vehicles[SPEED, ahead])
        stopped = i32(stopped + (follows & (speed < f32(HALTED))))
        closing = i32(closing + (follows & (vehicles[GAP, ahead + 1] < reach)))
        hard = i32(
            hard + (follows & (vehicles[ACCELERATION, ahead + 1] < f32(1e-3 - HARD_BRAKING)))
        )
    return stopped, closing, hard


@inlined
def _add_up_accelerations(roads: Convoys, road: int, spare: Array) -> None:
    """What an evaluation needs for `acceleration_sd` and `wave_gain`."""
    vehicles, waves = roads.vehicles[road], roads.waves[road]
    roads.totals[road, state.ACCELERATIONS] += _of_followers(
        vehicles[ACCELERATION], roads.first[road]
    )
    for car in range(len(spare)):
        spare[car] = (
            vehicles[ACCELERATION, car] * vehicles[ACCELERATION, car] * vehicles[FOLLOWS, car]
        )
    roads.totals[road, state.SQUARES] += total(spare)
    for lane in range(len(waves)):
        for end, car in ((0, roads.first[road, lane]), (1, roads.tails[road, lane])):
            speed = 1.0 * vehicles[SPEED, car]
            waves[lane, end, 0] += speed
            waves[lane, end, 1] += speed * speed


@kernel
def local_rewards(setup: Setup, roads: Convoys, out: Array) -> None:
    """The reward, as a mean over a car and the next few behind it in its lane."""
    for road in range(len(out)):
        vehicles, led = roads.vehicles[road], 0.0
        for lane in range(setup.lanes):
            led += vehicles[STEP_SPEED, roads.first[road, lane]] / setup.lanes
        for own in roads.driven[road]:
            car, cost = own, 0.0
            while car <= own + LOCAL_FOLLOWERS and vehicles[FOLLOWS, car]:
                speed, room = (
                    vehicles[STEP_SPEED, car],
                    vehicles[GAP, car] + vehicles[LENGTH, car - 1],
                )
                cost += khoudari(speed, vehicles[ACCELERATION, car], vehicles[LENGTH, car] > CAR)
                cost += setup.delay_price * (led - speed) + setup.space_price * room
                car += 1
            out[road, roads.tags[road, AGENT, own]] = -setup.step_seconds * cost / (car - own)
