"""The backward pass: `forward.py` in reverse. An emergency stop counts as an ordinary move.

It differentiates the cost, which is minus the return. `d_x` is the derivative by x of all the cost
that is still to come. The functions stand in the order of the forward pass. A *place* is a
vehicle's index in the road's arrays, and `driven` holds the places of the controlled cars.
"""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import filled, load, shifted, store, where
from traffic_gym.roads.convoy import observer, rules
from traffic_gym.roads.convoy.gradient.forward import GAPS, SPEEDS, Actor, Tape
from traffic_gym.roads.convoy.gradient.penalties import Penalties, penalty_gradient
from traffic_gym.roads.convoy.rules import BRAKE, LEAST_GAP, MARGIN, OVER_TOP, THROTTLE
from traffic_gym.roads.convoy.state import (
    ACCEL,
    BRAKING,
    CAR,
    FOLLOWS,
    LENGTH,
    MIN_GAP,
    TAU,
    Setup,
    loop_length,
)
from traffic_gym.roads.parts.fuel import inertia, khoudari_gradient, truck_limit, truck_limit_grad
from traffic_gym.roads.parts.idm import idm_share

# Rows of `Gradients.state`. D_SPEED_AHEAD is what a vehicle adds to the D_SPEED of the one ahead.
# D_APPLIED is the derivative by the acceleration after any lag, before the speed is clipped at 0.
D_SPEED, D_GAP, D_ACCELERATION, D_SPEED_AHEAD, D_APPLIED = STATE_ROWS = range(5)
# Rows of `Gradients.agents`: derivatives by a car's highest allowed and its previous acceleration.
D_BOUND, D_PREVIOUS = AGENT_ROWS = range(2)
_FIRST_V2X = len(observer.IN_LANE)  # The first column that tells of the traffic ahead.


class Gradients(NamedTuple):
    """Accumulators that start at 0. The first two are the result."""

    weights: Array
    action_offsets: Array
    state: Array  # (row, place)
    agents: Array  # (row, agent)
    observations: Array  # (step, agent, column), indexed by the step that acted on them.
    means: Array  # (agent, mean)
    units: Array  # (layer, input)


@kernel
def backward(
    setup: Setup,
    vehicles: Array,
    driven: Array,
    actor: Actor,
    tape: Tape,
    penalties: Penalties,
    d_tape: Array,
    grads: Gradients,
) -> None:
    """Fill `grads`. `vehicles` has the IDM parameters, with ACCEL = 0 where no IDM drives.

    `d_tape` is (step + 1, row, agent), or has no steps. It holds the derivatives of a further cost
    by the controlled cars' speeds and gaps in `tape.road`.
    """
    # Convoy-v1 refunds fuel that became kinetic energy, which in sum depends on the final speeds.
    for car in range(1, setup.cars + 1 if setup.is_v1 else 0):
        stored = inertia(tape.road[-1, SPEEDS, car], vehicles[LENGTH, car] > CAR)
        grads.state[D_SPEED, car] = -stored / setup.cars
    for step in range(len(tape.actions) - 1, -1, -1):
        for agent in range(len(driven) if len(d_tape) else 0):
            grads.state[D_SPEED, driven[agent]] += d_tape[step + 1, SPEEDS, agent]
            grads.state[D_GAP, driven[agent]] += d_tape[step + 1, GAPS, agent]
        if setup.is_v1:
            _margin_and_jerk_backward(setup, tape, driven, step, grads)
        _move_backward(setup, vehicles, tape.road[step], tape.road[step + 1], grads.state)
        _command_backward(setup, tape, driven, step, penalties, grads)
        _act_backward(actor, tape, step, grads)
        _observe_backward(setup, tape, driven, step, actor.delay, grads)


@inlined
def _observe_backward(
    setup: Setup, tape: Tape, driven: Array, step: int, delay: int, grads: Gradients
) -> None:
    """Propagate from the observations measured before a step to the road's state."""
    d_speed, d_gap = grads.state[D_SPEED], grads.state[D_GAP]
    for agent in range(len(driven)):
        car, d_obs = u64(driven[agent]), grads.observations[step + delay, agent]
        for col in range(len(d_obs)):  # A clipped column has no gradient.
            d_obs[col] *= setup.scales[col] * (abs(tape.observations[step, agent, col]) < 1)
        behind = min(car + u64(1), u64(setup.cars))  # With no follower, a car sees its own speed.
        inverse_speed = f32(1) / (tape.road[step, SPEEDS, car] + f32(2))
        gap, d_difference = tape.road[step, GAPS, car], d_obs[observer.COL_DIFFERENCE]
        d_ratio = d_obs[observer.COL_TIME_GAP] * inverse_speed
        d_speed[car] += d_obs[observer.COL_SPEED] - d_difference - d_ratio * gap * inverse_speed
        d_gap[car] += d_obs[observer.COL_GAP] + d_ratio
        grads.state[D_ACCELERATION, car] += d_obs[observer.COL_ACCELERATION]
        d_speed[car - u64(1)] += d_obs[observer.COL_AHEAD_SPEED] + d_difference
        d_speed[behind] += d_obs[observer.COL_BEHIND_SPEED]
        d_gap[behind] += d_obs[observer.COL_BEHIND_GAP] * (behind != car)
        if setup.v2x:
            for col in range(_FIRST_V2X, len(d_obs) + observer.COL_FAR + 1):
                d_speed[car] -= d_obs[col]
            # Place 0 is the leader, which no car affects, so its gradient is never read.
            d_speed[max(driven[agent] - observer.NEAR_AHEAD, 0)] += d_obs[observer.COL_NEAR]
            d_speed[max(driven[agent] - observer.FAR_AHEAD, 0)] += d_obs[observer.COL_FAR]


@inlined
def _act_backward(actor: Actor, tape: Tape, step: int, grads: Gradients) -> None:
    """Propagate from a step's actions to the weights, running means and observations."""
    columns, d_inputs = tape.observations.shape[2], grads.units[0]
    for agent in range(tape.actions.shape[1]):
        units, d_obs = tape.units[step, agent], grads.observations[step, agent]
        _network_backward(actor, units, grads.action_offsets[step, agent], grads)
        for mean in range(len(actor.mean_columns)):
            grad = grads.means[agent, mean] + d_inputs[columns + mean]
            d_inputs[u64(actor.mean_columns[mean])] += actor.mean_rates[mean] * grad
            grads.means[agent, mean] = grad - actor.mean_rates[mean] * grad
        for column in range(columns):
            d_obs[column] = d_inputs[column] * (abs(units[0, column]) < 1)


@inlined
def _network_backward(actor: Actor, units: Array, d_output: float, grads: Gradients) -> None:
    last, d_units = len(actor.widths) - 1, grads.units
    # The last layer's gradient is stored transposed, so that its one unit fills a row.
    d_last = grads.weights[last, 0]
    grads.weights[last, -1, 0] += d_output
    for at in range(0, actor.widths[last], VECTOR):
        store(d_last, at, load(d_last, at) + load(units[last], at) * d_output)
        store(d_units[last], at, load(actor.transposed[last, 0], at) * d_output)
    for layer in range(last - 1, -1, -1):
        d_weights, after = grads.weights[layer], d_units[layer + 1]
        for at in range(0, actor.widths[layer + 1], VECTOR):
            grad = where(load(units[layer + 1], at) > 0, load(after, at), f32(0))
            store(after, at, grad)
            store(d_weights[-1], at, load(d_weights[-1], at) + grad)
            for source in range(u64(actor.widths[layer])):
                row = d_weights[source]
                store(row, at, load(row, at) + grad * units[layer, source])
        for at in range(0, actor.widths[layer], VECTOR):
            total = filled(f32(0))
            for unit in range(u64(actor.widths[layer + 1])):
                total += load(actor.transposed[layer, unit], at) * after[unit]
            store(d_units[layer], at, total)


@inlined
def _command_backward(
    setup: Setup, tape: Tape, driven: Array, step: int, penalties: Penalties, grads: Gradients
) -> None:
    """Propagate through the lag and the bounds to the actions, and add the penalties."""
    d_state, weight = grads.state, f32(setup.step_seconds / len(driven))
    for agent in range(len(driven)):
        car, action = u64(driven[agent]), tape.actions[step, agent]
        (speed, ahead, gap), unit = _speeds_and_gap(tape, step, car), f32(rules.action_unit(action))
        request, most = action * unit, rules.upper_bound(setup, speed, ahead, gap)
        clipped, far = max(min(request, f32(THROTTLE)), f32(-BRAKE)), f32(rules.far_gap(speed))
        bounded = min(rules.close_up(clipped, gap > far, speed, ahead), most)
        command, d_command = rules.within_braking(setup, bounded), d_state[D_APPLIED, car]
        d_limit, d_previous = grads.agents[D_BOUND, agent], grads.agents[D_PREVIOUS, agent]
        if setup.lag_share:  # The margin cost is then the command's.
            d_kept = f32(setup.lag_share) * d_command
            margin = _margin_gradient(setup, command - most, len(driven))
            d_command, d_limit = d_command - d_kept + margin, d_limit - margin
            d_previous += d_kept
        d_override = weight * f32(2 * penalties.overridden) * (request - command)
        d_command -= d_override
        grads.action_offsets[step, agent] = unit * (d_command if command == request else d_override)
        d_limit += d_command * (command == most)
        d_share = f32(rules.BOLD_ACCEL) * d_limit
        bold = _idm_gradient(speed, ahead, gap, *rules.bold_driver(setup))
        penalty = penalty_gradient(penalties, speed, ahead, gap)
        d_state[D_SPEED, car] += d_share * bold[0] + weight * penalty[0]
        d_state[D_SPEED, car - u64(1)] += d_share * bold[1] + weight * penalty[1]
        d_state[D_GAP, car] += d_share * bold[2] + weight * penalty[2]
        d_state[D_ACCELERATION, car] = d_previous


@inlined
def _move_backward(
    setup: Setup, vehicles: Array, before: Array, after: Array, d_state: Array
) -> None:
    """Propagate through the moves and the humans' IDM, and add the fuel, delay and space costs."""
    seconds, per_second = f32(setup.step_seconds), f32(1 / setup.step_seconds)
    weight = f32(setup.step_seconds / setup.cars)
    space_weight, delay_price = weight * f32(setup.space_price), f32(setup.delay_price)
    speed = filled(f32(0))
    for at in range(0, loop_length(before[SPEEDS]), VECTOR):
        earlier, speed, new = speed, load(before[SPEEDS], at), load(after[SPEEDS], at)
        follows, is_truck = load(vehicles[FOLLOWS], at), load(vehicles[LENGTH], at) > CAR
        fuel = khoudari_gradient(0.5 * (speed + new), (new - speed) * per_second, is_truck)
        d_gap = load(d_state[D_GAP], at) + space_weight * follows
        d_gap_behind = load(d_state[D_GAP], at + 1) + space_weight * load(vehicles[FOLLOWS], at + 1)
        d_mean = 0.5 * (weight * (fuel[0] - delay_price) + seconds * (d_gap_behind - d_gap))
        d_change = per_second * (weight * fuel[1] + load(d_state[D_ACCELERATION], at))
        d_new = load(d_state[D_SPEED], at) + load(d_state[D_SPEED_AHEAD], at + 1)
        d_new = where(new > 0, (d_new + d_mean + d_change) * follows, f32(0))

        ahead, gap = shifted(earlier, speed), load(before[GAPS], at)
        driver = load(vehicles[MIN_GAP], at), load(vehicles[TAU], at), load(vehicles[BRAKING], at)
        accel, d_applied = load(vehicles[ACCEL], at), d_new * seconds
        idm, d_share = _idm_gradient(speed, ahead, gap, *driver), accel * d_applied
        d_speed = d_mean - d_change + d_new
        if setup.is_v1 and (setup.trucks or setup.max_braking):
            wanted = accel * idm_share(speed, ahead, max(gap, LEAST_GAP), f32(OVER_TOP), *driver)
            limited = is_truck & (wanted > truck_limit(speed))
            d_power = where(limited, d_applied * truck_limit_grad(speed), f32(0))
            d_share = where(limited, f32(0), d_share)
            if setup.max_braking:
                skids = where(limited, truck_limit(speed), wanted) < -setup.max_braking
                d_power, d_share = where(skids, f32(0), d_power), where(skids, f32(0), d_share)
            d_speed += d_power
        store(d_state[D_SPEED], at, d_speed + d_share * idm[0])
        store(d_state[D_SPEED_AHEAD], at, d_share * idm[1])
        store(d_state[D_GAP], at, d_gap + d_share * idm[2])
        store(d_state[D_APPLIED], at, d_applied)


@inlined
def _margin_and_jerk_backward(
    setup: Setup, tape: Tape, driven: Array, step: int, grads: Gradients
) -> None:
    """Add the gradients of a step's costs for nearing the acceleration limit, and for jerk."""
    per_second = f32(1 / setup.step_seconds)
    jerk_weight = f32(2 * setup.jerk_price / len(driven)) * per_second
    for agent in range(len(driven)):
        car = u64(driven[agent])
        speed, ahead, gap = _speeds_and_gap(tape, step, car)
        acceleration = (tape.road[step + 1, SPEEDS, car] - speed) * per_second
        last = (speed - tape.road[max(step - 1, 0), SPEEDS, car]) * per_second
        excess = acceleration - rules.upper_bound(setup, speed, ahead, gap)
        margin = f32(0) if setup.lag_share else _margin_gradient(setup, excess, len(driven))
        jerk = jerk_weight * (acceleration - last)
        grads.state[D_ACCELERATION, car] += margin + jerk
        grads.agents[D_BOUND, agent], grads.agents[D_PREVIOUS, agent] = -margin, -jerk


@inlined
def _margin_gradient(setup: Setup, excess: float, agents: int) -> float:
    """Return the margin cost's derivative by `excess`, the acceleration minus its upper bound."""
    weight, within = f32(2 * setup.margin_price * setup.step_seconds / agents), excess + f32(MARGIN)
    return weight * within * (0 < within < MARGIN)


@inlined
def _idm_gradient(
    speed: float, ahead: float, gap: float, min_gap: float, tau: float, braking: float
) -> tuple[float, float, float]:
    """Return the derivatives of `idm_share` by the speed, the speed ahead and the gap."""
    headway, inverse_gap = tau + (speed - ahead) * braking, f32(1) / max(gap, f32(LEAST_GAP))
    gap_ratio = (min_gap + max(speed * headway, f32(0))) * inverse_gap
    d_desired = where(headway > 0, f32(-2) * gap_ratio * inverse_gap, f32(0))
    d_free = f32(-4 * OVER_TOP**4) * speed * speed * speed
    return (
        d_free + d_desired * (headway + speed * braking),
        -d_desired * speed * braking,
        where(gap > f32(LEAST_GAP), f32(2) * gap_ratio * gap_ratio * inverse_gap, f32(0)),
    )


@inlined
def _speeds_and_gap(tape: Tape, step: int, car: int) -> tuple[float, float, float]:
    now = tape.road[step]
    return now[SPEEDS, car], now[SPEEDS, car - u64(1)], now[GAPS, car]
