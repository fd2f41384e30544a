"""What the two passes through an episode are given, and what they keep.

They differentiate the cost, which is minus the return. A slope is the derivative of all the cost
that is still to come.
"""

from typing import NamedTuple

from traffic_gym.core.arrays import Array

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
