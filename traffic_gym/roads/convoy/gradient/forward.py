"""The forward pass: one episode under a network, recorded on a tape for the backward pass."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import filled, load, store, summed
from traffic_gym.roads.convoy.observer import observe_own_lane, scale
from traffic_gym.roads.convoy.rules import command, follow, move
from traffic_gym.roads.convoy.state import GAP, SPEED, Convoys, Scratch, Setup

SPEEDS, GAPS = TAPE_ROWS = range(2)


class Actor(NamedTuple):
    """A ReLU network with one output, and the sensors and running means that feed it."""

    widths: Array  # (layer,): each layer's number of inputs.
    weights: Array  # (layer, input, unit), and 0 past the widths. The biases are the last input.
    transposed: Array  # (layer, unit, input)
    action_offsets: Array  # (step, agent): added to the network's output.
    mean_columns: Array  # The observation columns whose running means are further inputs.
    mean_rates: Array  # The fraction by which each mean moves toward its column in a step.
    noise: Array  # (step, agent, column): sensor noise. Without any, it has no steps.
    delay: int  # The sensors' delay, in steps.


class Tape(NamedTuple):
    """The record of one episode."""

    road: Array  # (step + 1, row, vehicle): speeds and gaps at the start, and after each step.
    observations: Array  # (step, agent, column): without noise or delay.
    units: Array  # (step, agent, layer, input): the network's activations.
    actions: Array  # (step, agent): before clipping.


@kernel
def forward(
    setup: Setup, roads: Convoys, scratch: Scratch, actor: Actor, tape: Tape, actions: Array
) -> None:
    """Run road 0 with the real step's rules but no metrics. `actions` is a work array."""
    position, vehicles = roads.position[0], roads.vehicles[0]
    for step in range(len(tape.actions)):
        _record(vehicles, tape.road[step])
        observe_own_lane(setup, roads, 0, scratch, tape.observations[step])
        scale(setup, tape.observations[step])
        _act(actor, tape, step, actions)
        follow(setup.step_seconds, vehicles, scratch.new_speed, scratch.interaction)
        command(setup, roads, 0, scratch.new_speed, actions)
        move(setup.step_seconds, position, vehicles, scratch.new_speed)
        roads.step[0] += 1
    _record(vehicles, tape.road[-1])


@inlined
def _act(actor: Actor, tape: Tape, step: int, actions: Array) -> None:
    """Apply sensor delay and noise, update the running means, and write the clipped actions."""
    measured, columns = max(step - actor.delay, 0), tape.observations.shape[2]
    for agent in range(len(actions)):
        units, observation = tape.units[step, agent], tape.observations[measured, agent]
        for column in range(columns):
            units[0, column] = observation[column]
        for column in range(columns if len(actor.noise) else 0):
            noisy = observation[column] + actor.noise[measured, agent, column]
            units[0, column] = min(max(noisy, f32(-1)), f32(1))
        for mean in range(len(actor.mean_columns)):
            value = units[0, u64(actor.mean_columns[mean])]
            last = tape.units[step - 1, agent, 0, columns + mean] if step else value
            units[0, columns + mean] = last + (value - last) * actor.mean_rates[mean]
    for agent in range(len(actions)):
        action = _network(actor, tape.units[step, agent]) + actor.action_offsets[step, agent]
        tape.actions[step, agent], actions[agent] = action, min(max(action, -1), 1)


@inlined
def _network(actor: Actor, units: Array) -> float:
    """Return the network's output for the inputs in `units[0]`, and fill the later layers."""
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
def _record(vehicles: Array, rows: Array) -> None:
    for at in range(0, rows.shape[1], VECTOR):
        store(rows[SPEEDS], at, load(vehicles[SPEED], at))
        store(rows[GAPS], at, load(vehicles[GAP], at))
