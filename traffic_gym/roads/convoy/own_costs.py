"""What v1 charges a controlled car for its own driving: for riding its bounds, and for jerk."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, inlined
from traffic_gym.roads.convoy.state import Setup

_BOLDEST, _IS_FAR, _LAST_ACCELERATION = NOTES = range(3)
MARGIN = 0.5  # m/s^2 below the bold IDM's acceleration, within which a car pays.


@inlined
def note(notes: Array, boldest: float, is_far: bool, acceleration: float) -> None:
    """Keep a car's bounds and its acceleration, before it moves."""
    notes[_BOLDEST], notes[_IS_FAR], notes[_LAST_ACCELERATION] = boldest, is_far, acceleration


@inlined
def own_costs(setup: Setup, notes: Array, acceleration: float) -> tuple[float, float]:
    """Its margin cost and its jerk cost in the last step. A human pays no margin cost."""
    within = min(max(acceleration - notes[_BOLDEST] + f32(MARGIN), f32(0)), f32(MARGIN))
    margin = setup.obeys * (within * within + f32(MARGIN * MARGIN) * notes[_IS_FAR])
    change, seconds = acceleration - notes[_LAST_ACCELERATION], setup.step_seconds
    return setup.margin_price * seconds * margin, setup.jerk_price / seconds * change * change
