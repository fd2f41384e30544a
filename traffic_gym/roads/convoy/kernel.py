"""The compiled step of Convoy and Freeway, with its reward and metrics."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, inlined, kernel, u64
from traffic_gym.engine.compiler.outputs import (
    FIRST_OWN_METRIC,
    FLOW,
    LOW_TTC_SECONDS,
    MEAN_SPEED,
    REWARD,
    STOPPED,
)
from traffic_gym.engine.compiler.simd import bits, filled, load, ones, prefetch, shifted, summed
from traffic_gym.roads.convoy import state
from traffic_gym.roads.convoy.lanes.changes import change_lanes
from traffic_gym.roads.convoy.observer import observe
from traffic_gym.roads.convoy.rules import command, follow, margin_and_jerk_costs, move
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
    loop_length,
)
from traffic_gym.roads.parts.fuel import khoudari, per_km, stored_rate

_STOPPED_SPEED, HARD_BRAKING = 0.1, 3.0  # m/s and m/s^2.
_LOCAL_FOLLOWERS = 12  # How many cars behind an agent's count toward its local reward.
_METRICS = range(FIRST_OWN_METRIC, FIRST_OWN_METRIC + 11)  # In the order of `ConvoyV1.metrics`.
FUEL, LOW_TTC, OVERRIDDEN, LANE_CHANGES, EMERGENCY_STOPS = _METRICS[:5]
FUEL_COST, DELAY_COST, SPACE_COST, MOTION_COST, MARGIN_COST, JERK_COST = _METRICS[5:]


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
    for road in range(first, last):
        if moving:
            own = actions[road]
            decide(setup, roads, road, scratch, own.reshape(own.size))
            moved = roads.position[road], roads.vehicles[road], scratch.new_speed
            roads.totals[road, state.EMERGENCY_STOPS] += move(setup.step_seconds, *moved)
            roads.step[road] += 1
            _prefetch_next(roads, road, observations[road])
        observe(setup, roads, road, scratch, observations[road])
        measure(setup, roads, road, scratch, moving, measures)


@inlined
def _prefetch_next(roads: Convoys, road: int, observations: Array) -> None:
    """Prefetch the next road's tags and observations. `move` prefetches its vehicles."""
    tags = roads.tags[road]
    for car in roads.driven[road]:
        prefetch(tags[AGENT], tags.size + car)
    for at in range(0, tags.size * (roads.first.shape[1] > 2), VECTOR):
        prefetch(tags, tags.size + at)
    for at in range(0, observations.size, VECTOR):
        prefetch(observations, observations.size + at)


@inlined
def decide(setup: Setup, roads: Convoys, road: int, scratch: Scratch, actions: Array) -> None:
    """Change lanes, and write all new speeds to `scratch.new_speed`. `actions` is flat."""
    follow(setup.step_seconds, roads.vehicles[road], scratch.new_speed, scratch.interaction)
    _steer(setup, roads, road, scratch, actions, setup.has_lanes)
    command(setup, roads, road, scratch.new_speed, actions)


@inlined
def _steer(
    setup: Setup,
    roads: Convoys,
    road: int,
    scratch: Scratch,
    actions: Array,
    has_lanes: bool | None,
) -> None:
    if has_lanes is None or setup.lanes == 1:  # Given None, numba leaves out the code below.
        return
    changes = change_lanes(setup, roads, road, scratch, actions)
    if changes:
        roads.totals[road, state.LANE_CHANGES] += changes
        follow(setup.step_seconds, roads.vehicles[road], scratch.new_speed, scratch.interaction)


@inlined
def measure(
    setup: Setup, roads: Convoys, road: int, scratch: Scratch, moved: bool, measures: Array
) -> None:
    """Write the last step's reward and metrics, and if `moved`, add that step to the totals."""
    position, vehicles, totals = roads.position[road], roads.vehicles[road], roads.totals[road]
    first, seconds, cars = roads.first[road], setup.step_seconds, setup.cars
    sums = _sum_vehicles(setup, vehicles)
    grams, speeds, step_speeds, accelerations, squares, stopped, closing, hard = sums
    grams, speeds = seconds * grams, max(_minus_leaders(speeds, vehicles[SPEED], first), 0.0)
    metres = seconds * max(_minus_leaders(step_speeds, vehicles[STEP_SPEED], first), 0.0)
    span = leader_move = 0.0
    for lane in range(setup.lanes):
        span += position[first[lane]] - position[first[lane + 1] - 1]
        leader_move += seconds * vehicles[STEP_SPEED, first[lane]] / setup.lanes
    if moved:
        totals[state.GRAMS] += grams
        totals[state.METRES] += metres
        totals[state.HARD] += hard
        totals[state.ACCELERATIONS] += _minus_leaders(accelerations, vehicles[ACCELERATION], first)
        totals[state.SQUARES] += squares
        _sum_waves(roads, road)
    costs = (
        grams / cars,
        setup.delay_price * (leader_move - metres / cars),
        setup.space_price * seconds * span / cars,
    )
    measures[FUEL_COST, road], measures[DELAY_COST, road], measures[SPACE_COST, road] = costs
    measures[REWARD, road] = -(costs[0] + costs[1] + costs[2])
    if setup.is_v1:
        _measure_v1(setup, roads, road, measures)
    measures[FLOW, road], measures[MEAN_SPEED, road] = 3600 * speeds / span, speeds / cars
    measures[STOPPED, road], measures[LOW_TTC, road] = stopped / cars, closing / cars
    distance = totals[state.METRES]
    measures[FUEL, road] = per_km(totals[state.GRAMS], distance)
    measures[OVERRIDDEN, road] = totals[state.OVERRIDDEN] / max(roads.driven.shape[1], 1)
    measures[LANE_CHANGES, road] = per_km(totals[state.LANE_CHANGES], distance)
    measures[EMERGENCY_STOPS, road] = totals[state.EMERGENCY_STOPS]


@inlined
def _measure_v1(setup: Setup, roads: Convoys, road: int, measures: Array) -> None:
    """Charge v1's costs: for kinetic energy lost, for nearing the safety limit, and for jerk."""
    vehicles, driven, seconds = roads.vehicles[road], roads.driven[road], f32(setup.step_seconds)
    stored, margin, jerk = filled(f32(0)), 0.0, 0.0
    for at in range(0, loop_length(vehicles[SPEED]), VECTOR):
        moved = load(vehicles[SPEED], at), load(vehicles[ACCELERATION], at), seconds
        rate = stored_rate(*moved, load(vehicles[LENGTH], at) > CAR)
        stored += rate * load(vehicles[FOLLOWS], at)
    for index in range(len(driven) if roads.step[road] else 0):
        car = u64(driven[index])
        notes = roads.notes[road, u64(roads.tags[road, AGENT, car])]
        own = margin_and_jerk_costs(setup, notes, vehicles[ACCELERATION, car])
        margin, jerk = margin + own[0], jerk + own[1]
    share = 1 / max(len(driven), 1)
    costs = -setup.step_seconds * summed(stored) / setup.cars, margin * share, jerk * share
    measures[MOTION_COST, road], measures[MARGIN_COST, road], measures[JERK_COST, road] = costs
    measures[REWARD, road] -= costs[0] + costs[1] + costs[2]


@inlined
def _sum_vehicles(
    setup: Setup, vehicles: Array
) -> tuple[float, float, float, float, float, int, int, int]:
    """Return sums over the followers. The sums of speeds and accelerations include the leaders."""
    speed = grams = speeds = step_speeds = accelerations = squares = filled(f32(0))
    stopped = closing = hard = 0
    for at in range(0, loop_length(vehicles[SPEED]), VECTOR):
        before, speed, follows = speed, load(vehicles[SPEED], at), load(vehicles[FOLLOWS], at)
        step_speed, acceleration = load(vehicles[STEP_SPEED], at), load(vehicles[ACCELERATION], at)
        is_truck = load(vehicles[LENGTH], at) > CAR
        if setup.trucks or bits(is_truck):
            grams += khoudari(step_speed, acceleration, is_truck) * follows
        else:  # With `is_truck` a constant, the fuel model compiles to code twice as fast.
            grams += khoudari(step_speed, acceleration, filled(False)) * follows
        speeds, step_speeds = speeds + speed, step_speeds + step_speed
        accelerations += acceleration
        squares += acceleration * acceleration * follows
        low_ttc_gap = LOW_TTC_SECONDS * (speed - shifted(before, speed))
        stopped += ones(bits((follows > 0) & (speed < _STOPPED_SPEED)))
        closing += ones(bits((follows > 0) & (load(vehicles[GAP], at) < low_ttc_gap)))
        hard += ones(bits((follows > 0) & (acceleration < 1e-3 - HARD_BRAKING)))
    motion = summed(speeds), summed(step_speeds), summed(accelerations), summed(squares)
    return summed(grams), *motion, stopped, closing, hard


@inlined
def _minus_leaders(total: float, row: Array, first: Array) -> float:
    rest = 1.0 * total
    for lane in range(len(first) - 1):
        rest -= row[u64(first[lane])]
    return rest


@inlined
def _sum_waves(roads: Convoys, road: int) -> None:
    """Accumulate the speeds of each lane's leader and last follower, for `wave_gain`."""
    vehicles, waves = roads.vehicles[road], roads.waves[road]
    for lane in range(len(waves)):
        for end, car in ((0, roads.first[road, lane]), (1, roads.tails[road, lane])):
            speed = 1.0 * vehicles[SPEED, car]
            waves[lane, end, 0] += speed
            waves[lane, end, 1] += speed * speed


@kernel
def local_rewards(setup: Setup, roads: Convoys, out: Array) -> None:
    """Write each agent's reward for its car and a few behind, less its margin and jerk costs."""
    for road in range(len(out)):
        vehicles, leader_speed = roads.vehicles[road], 0.0
        for lane in range(setup.lanes):
            leader_speed += vehicles[STEP_SPEED, roads.first[road, lane]] / setup.lanes
        for own in roads.driven[road]:
            car, cost = own, 0.0
            while car <= own + _LOCAL_FOLLOWERS and vehicles[FOLLOWS, car]:
                speed = vehicles[STEP_SPEED, car]
                spacing = vehicles[GAP, car] + vehicles[LENGTH, car - 1]
                acceleration, is_truck = vehicles[ACCELERATION, car], vehicles[LENGTH, car] > CAR
                cost += khoudari(speed, acceleration, is_truck)
                if setup.is_v1:
                    seconds = f32(setup.step_seconds)
                    cost -= stored_rate(vehicles[SPEED, car], acceleration, seconds, is_truck)
                cost += setup.delay_price * (leader_speed - speed) + setup.space_price * spacing
                car += 1
            agent = roads.tags[road, AGENT, own]
            out[road, agent] = -setup.step_seconds * cost / (car - own)
            if setup.is_v1 and roads.step[road]:
                notes = roads.notes[road, agent]
                costs = margin_and_jerk_costs(setup, notes, vehicles[ACCELERATION, own])
                out[road, agent] -= costs[0] + costs[1]
