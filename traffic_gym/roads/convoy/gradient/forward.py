"""A whole episode in one call, by the parts of the road's own step. It measures nothing."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import VECTOR, inlined, kernel
from traffic_gym.engine.compiling.simd import load, store
from traffic_gym.roads.convoy.commanding import command
from traffic_gym.roads.convoy.following import follow, move
from traffic_gym.roads.convoy.gradient.acting import act
from traffic_gym.roads.convoy.gradient.state import GAPS, SPEEDS, Actor, Tape
from traffic_gym.roads.convoy.observer import observe_own_lane, scale
from traffic_gym.roads.convoy.state import GAP, SPEED, Convoys, Scratch, Setup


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
