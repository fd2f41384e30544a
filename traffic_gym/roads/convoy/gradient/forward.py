"""The forward pass: one episode under a network, with the tape that the backward pass reads."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import filled, load, store, summed, where
from traffic_gym.engine.task.readings import GAP_AHEAD, OWN_SPEED, SPEED_AHEAD
from traffic_gym.roads.convoy.observer import observe_own_lane, scale
from traffic_gym.roads.convoy.rules import FAR, FAR_SECONDS, command, far_gap, follow, move
from traffic_gym.roads.convoy.state import GAP, SPEED, Convoys, Scratch, Setup

SPEEDS, GAPS = TAPE_ROWS = range(2)
# Rows of the slopes, by place. THROUGH_FOLLOWER is what a vehicle adds to the speed's slope of the
# one ahead. BY_REQUEST is that of the acceleration before a standstill limits it.
BY_SPEED, BY_GAP, BY_ACCELERATION, THROUGH_FOLLOWER, BY_REQUEST = SLOPE_ROWS = range(5)
# Rows of a controlled car's own slopes: of its upper bound, and of its last acceleration.
BY_BOUND, BY_LAST = OWN_ROWS = range(2)


class Actor(NamedTuple):
    """A network of ReLU layers with one output, to which a push is added in each step."""

    widths: Array  # (layer,): how many inputs each has.
    weights: Array  # (layer, input, unit), and 0 past the widths. The biases are the last input.
    transposed: Array  # (layer, unit, input)
    pushes: Array  # (step, agent)
    mean_columns: Array  # The first layer's inputs are the observation, and then these means.
    mean_shares: Array  # By which each moves toward its column in a step.
    noise: Array  # (step, agent, column): of the sensors. Without any, it has no steps.
    delay: int


class Tape(NamedTuple):
    """One episode, as it was played."""

    road: Array  # (step + 1, row, place): at the start, and after each step.
    observations: Array  # (step, agent, column): the true ones.
    units: Array  # (step, agent, layer, input)
    actions: Array  # (step, agent): before their clip.


class Slopes(NamedTuple):
    """All start at 0. The first two are the result."""

    of_weights: Array
    of_pushes: Array
    of_places: Array  # (row, place)
    of_own: Array  # (row, agent)
    of_observations: Array  # (step + delay, agent, column): as they were shown.
    of_means: Array  # (agent, mean)
    of_units: Array  # (layer, input)


_NEARING, _CALM_TTC = 10.0, 8.0  # Metres before the far bound, and seconds.
_STANDING = 8.0  # Metres: a gap into which no car can cut.


class Penalties(NamedTuple):
    """The first three weigh a square, per second."""

    overridden: float = 0.0  # Of what the bounds take off a request.
    far: float = 0.0  # Of the metres by which a gap nears the bound on falling behind.
    closing: float = 0.0  # Of the closing speed over the gap, past that of a calm approach.
    longest_time_gap: float = 0.0  # If above 0, a gap's share past `_longest` costs its square.


# No derivative passes a bound, so these lead a car back from one.
OFF_THE_BOUNDS = Penalties(overridden=0.25, far=0.008)


@inlined
def _longest(penalties: Penalties, speed: float) -> float:
    return _STANDING + penalties.longest_time_gap * speed


@inlined
def _excesses(
    penalties: Penalties, speed: float, ahead: float, gap: float
) -> tuple[float, float, float]:
    return (
        max(gap - far_gap(speed) + _NEARING, 0.0),
        max((speed - ahead) / max(gap, 1.0) - 1 / _CALM_TTC, 0.0),
        max(gap / _longest(penalties, speed) - 1, 0.0) * (penalties.longest_time_gap > 0),
    )


@kernel
def charge(penalties: Penalties, seconds: float, readings: Array, returns: Array) -> None:
    """Take all but `overridden` off each env's return, for a step that has these `readings`."""
    agents = readings.shape[2]
    for env in range(len(returns)):
        for agent in range(agents):
            own = readings[:, env, agent]
            far, closing, lag = _excesses(
                penalties, own[OWN_SPEED], own[SPEED_AHEAD], own[GAP_AHEAD]
            )
            cost = penalties.far * far**2 + penalties.closing * closing**2 + lag**2
            returns[env] -= seconds * cost / agents


@inlined
def penalty_slopes(
    penalties: Penalties, speed: float, ahead: float, gap: float
) -> tuple[float, float, float]:
    """The derivatives of one car's cost in `charge` by its speed, the speed ahead and its gap."""
    far, closing, lag = _excesses(penalties, speed, ahead, gap)
    over_gap, over_longest = 1 / max(gap, 1.0), 1 / _longest(penalties, speed)
    far, closing = 2 * penalties.far * far, 2 * penalties.closing * closing * over_gap
    lag *= 2 * over_longest
    by_speed = lag * gap * over_longest * penalties.longest_time_gap
    return (
        closing - far * FAR_SECONDS * (far_gap(speed) > FAR) - by_speed,
        -closing,
        far - closing * (speed - ahead) * over_gap * (gap > 1) + lag,
    )


@inlined
def act(actor: Actor, tape: Tape, step: int, actions: Array) -> None:
    measured, columns = max(step - actor.delay, 0), tape.observations.shape[2]
    for agent in range(len(actions)):
        units, seen = tape.units[step, agent], tape.observations[measured, agent]
        for column in range(columns):
            units[0, column] = seen[column]
        for column in range(columns if len(actor.noise) else 0):
            blurred = seen[column] + actor.noise[measured, agent, column]
            units[0, column] = min(max(blurred, f32(-1)), f32(1))
        for mean in range(len(actor.mean_columns)):
            value = units[0, u64(actor.mean_columns[mean])]
            last = tape.units[step - 1, agent, 0, columns + mean] if step else value
            units[0, columns + mean] = last + (value - last) * actor.mean_shares[mean]
    for agent in range(len(actions)):
        action = _output(actor, tape.units[step, agent]) + actor.pushes[step, agent]
        tape.actions[step, agent], actions[agent] = action, min(max(action, -1), 1)


@inlined
def _output(actor: Actor, units: Array) -> float:
    last = len(actor.widths) - 1
    for layer in range(last):
        weights = actor.weights[layer]
        for at in range(0, actor.widths[layer + 1], VECTOR):
            total = load(weights[-1], at)
            for source in range(u64(actor.widths[layer])):
                total += load(weights[source], at) * units[layer, source]
            store(units[layer + 1], at, max(total, f32(0)))
    total = filled(f32(0))
    for at in range(0, actor.widths[last], VECTOR):
        total += load(actor.transposed[last, 0], at) * load(units[last], at)
    return summed(total) + actor.weights[last, -1, 0]


@inlined
def through_actor(actor: Actor, tape: Tape, step: int, slopes: Slopes) -> None:
    """From the slopes of a step's actions to those of the weights, and of what was shown."""
    columns, of_inputs = tape.observations.shape[2], slopes.of_units[0]
    for agent in range(tape.actions.shape[1]):
        units, shown = tape.units[step, agent], slopes.of_observations[step, agent]
        _through_network(actor, units, slopes.of_pushes[step, agent], slopes)
        for mean in range(len(actor.mean_columns)):
            slope = slopes.of_means[agent, mean] + of_inputs[columns + mean]
            of_inputs[u64(actor.mean_columns[mean])] += actor.mean_shares[mean] * slope
            slopes.of_means[agent, mean] = slope - actor.mean_shares[mean] * slope
        for column in range(columns):
            shown[column] = of_inputs[column] * (abs(units[0, column]) < 1)


@inlined
def _through_network(actor: Actor, units: Array, by_output: float, slopes: Slopes) -> None:
    last, of_units = len(actor.widths) - 1, slopes.of_units
    # The last layer's slopes lie along its inputs, as its one unit's weights do in `transposed`.
    of_last = slopes.of_weights[last, 0]
    slopes.of_weights[last, -1, 0] += by_output
    for at in range(0, actor.widths[last], VECTOR):
        store(of_last, at, load(of_last, at) + load(units[last], at) * by_output)
        store(of_units[last], at, load(actor.transposed[last, 0], at) * by_output)
    for layer in range(last - 1, -1, -1):
        of_weights, after = slopes.of_weights[layer], of_units[layer + 1]
        for at in range(0, actor.widths[layer + 1], VECTOR):
            slope = where(load(units[layer + 1], at) > 0, load(after, at), f32(0))
            store(after, at, slope)
            store(of_weights[-1], at, load(of_weights[-1], at) + slope)
            for source in range(u64(actor.widths[layer])):
                row = of_weights[source]
                store(row, at, load(row, at) + slope * units[layer, source])
        for at in range(0, actor.widths[layer], VECTOR):
            total = filled(f32(0))
            for unit in range(u64(actor.widths[layer + 1])):
                total += load(actor.transposed[layer, unit], at) * after[unit]
            store(of_units[layer], at, total)


@kernel
def forward(
    setup: Setup, roads: Convoys, scratch: Scratch, actor: Actor, tape: Tape, actions: Array
) -> None:
    """Play the first road from where it is, and fill the tape. `actions` is room for a step's."""
    position, vehicles = roads.position[0], roads.vehicles[0]
    for step in range(len(tape.actions)):
        _record(vehicles, tape.road[step])
        observe_own_lane(setup, roads, 0, scratch, tape.observations[step])
        scale(setup, tape.observations[step])
        act(actor, tape, step, actions)
        follow(setup.step_seconds, vehicles, scratch.new_speed, scratch.crowding)
        command(setup, roads, 0, scratch.new_speed, actions)
        move(setup.step_seconds, position, vehicles, scratch.new_speed)
        roads.step[0] += 1
    _record(vehicles, tape.road[-1])


@inlined
def _record(vehicles: Array, rows: Array) -> None:
    for at in range(0, rows.shape[1], VECTOR):
        store(rows[SPEEDS], at, load(vehicles[SPEED], at))
        store(rows[GAPS], at, load(vehicles[GAP], at))
