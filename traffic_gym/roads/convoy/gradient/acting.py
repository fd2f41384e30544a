"""From an observation to an action, and back: the sensors, the running means and the network."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import VECTOR, f32, inlined, u64
from traffic_gym.engine.compiling.simd import filled, load, store, summed, where
from traffic_gym.roads.convoy.gradient.state import Actor, Slopes, Tape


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
