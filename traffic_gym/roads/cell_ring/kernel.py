"""The ring tasks' compiled start and step."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import i16, kernel
from traffic_gym.engine.compiler.noise import pick_sorted, salt
from traffic_gym.roads.cell_ring.observer import add_up, measure, observe
from traffic_gym.roads.cell_ring.rules import (
    EVEN,
    QUEUE,
    RANDOM,
    SPREAD,
    Rings,
    RingScratch,
    RingSetup,
    accelerate,
    advance,
    measure_gaps,
)


@kernel
def cruise(
    setup: RingSetup, rings: Rings, scratch: RingScratch, block: int, steps: int, distance: Array
) -> None:
    """Let all cars drive the road's own rule, adding the cells they cover to `distance`."""
    for _ in range(steps):
        accelerate(setup.rules, rings, block, scratch)
        advance(setup.rules, rings, block, scratch, setup.background_depth)
        for car in range(rings.speed.shape[1]):
            for ring in range(len(distance)):
                distance[ring] += rings.speed[block, car, ring]


@kernel
def start(setup: RingSetup, rings: Rings, scratch: RingScratch, first: int, last: int) -> None:
    _, cars, width = rings.position.shape
    agents, length = rings.agent_car.shape[1], setup.rules.length
    for block in range(first, last):
        for ring in range(width):
            key = rings.key[block, ring]
            position, agent_car = rings.position[block, :, ring], rings.agent_car[block, :, ring]
            rings.step[block, ring] = 0
            for car in range(cars):
                spaced = car * length // cars if setup.start == EVEN else 0
                position[car] = car * (setup.start_gap + 1) if setup.start == QUEUE else spaced
                rings.speed[block, car, ring] = setup.start_speed
                rings.connected[block, car, ring] = setup.all_connected
            if setup.start == RANDOM:
                pick_sorted(salt(key, -2), length, position)
            for agent in range(agents):
                agent_car[agent] = agent * cars // agents if setup.placement == SPREAD else agent
            if setup.placement == RANDOM:
                pick_sorted(salt(key, -3), cars, agent_car)
            for agent in range(agents):
                rings.connected[block, agent_car[agent], ring] = 1
        measure_gaps(setup.rules, rings, block)
        cruise(setup, rings, scratch, block, setup.warmup, rings.step[block, :0])


@kernel
def _obey(actions: Array, agent_car: Array, alike: bool, desired: Array) -> None:
    """Lower the controlled cars' desired speeds to their actions."""
    for agent in range(actions.shape[1]):
        if alike:
            row = desired[agent_car[agent, 0]]
            for ring in range(len(actions)):
                row[ring] = min(row[ring], i16(actions[ring, agent]))
        else:
            for ring in range(len(actions)):
                car = agent_car[agent, ring]
                desired[car, ring] = min(desired[car, ring], i16(actions[ring, agent]))


@kernel
def step(
    setup: RingSetup,
    rings: Rings,
    scratch: RingScratch,
    first: int,
    last: int,
    moving: bool,
    actions: Array,
    observations: Array,
    measures: Array,
) -> None:
    _, cars, width = rings.position.shape
    for block in range(first, last):
        low = block * width
        high = min(low + width, len(actions))  # The last block may end in spare rings.
        if moving:
            accelerate(setup.rules, rings, block, scratch)
            if setup.obeys:
                alike = setup.placement != RANDOM
                _obey(actions[low:high], rings.agent_car[block], alike, scratch.desired)
            depth = setup.depth if setup.obeys else setup.background_depth
            advance(setup.rules, rings, block, scratch, depth)
        add_up(setup, rings, block, scratch)
        observe(setup, rings, block, scratch, observations[low:high])
        measure(setup, cars, scratch.tally, measures, low, high)
