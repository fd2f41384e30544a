"""Penalties that training and planning add to the reward's costs, as means over the agents."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import inlined, kernel
from traffic_gym.engine.task.readings import GAP_AHEAD, OWN_SPEED, SPEED_AHEAD
from traffic_gym.roads.convoy.rules import FAR, FAR_SECONDS, far_gap

_FAR_MARGIN = 10.0  # Metres short of `far_gap`, the gap at which the road makes a car close up.
_SAFE_TTC = 8.0  # Seconds to collision.
_STANDING_GAP = 8.0  # Metres: a gap into which no car can cut.


class Penalties(NamedTuple):
    """Quadratic penalties, per second. The first three fields are weights."""

    overridden: float = 0.0  # On the requested acceleration minus the one that the road allows.
    far: float = 0.0  # On the metres by which a gap exceeds `far_gap` - _FAR_MARGIN.
    closing: float = 0.0  # On the inverse time to collision, in excess of 1 / _SAFE_TTC.
    # Seconds, or 0 for no limit. A longer gap is penalised by the square of its relative excess.
    longest_time_gap: float = 0.0


# An action that the road overrides has no gradient, so these penalties lead a car back in bounds.
BOUND_PENALTIES = Penalties(overridden=0.25, far=0.008)


@kernel
def subtract_penalties(
    penalties: Penalties, seconds: float, readings: Array, returns: Array
) -> None:
    """Subtract one step's penalties, except `overridden`, from each env's return."""
    agents = readings.shape[2]
    for env in range(len(returns)):
        for agent in range(agents):
            own = readings[:, env, agent]
            far, closing, too_long = _excesses(
                penalties, own[OWN_SPEED], own[SPEED_AHEAD], own[GAP_AHEAD]
            )
            cost = penalties.far * far**2 + penalties.closing * closing**2 + too_long**2
            returns[env] -= seconds * cost / agents


@inlined
def penalty_gradient(
    penalties: Penalties, speed: float, ahead: float, gap: float
) -> tuple[float, float, float]:
    """Return the derivatives of a car's penalties by the speed, the speed ahead and the gap."""
    far, closing, too_long = _excesses(penalties, speed, ahead, gap)
    inverse_gap, inverse_longest = 1 / max(gap, 1.0), 1 / _longest_gap(penalties, speed)
    far, closing = 2 * penalties.far * far, 2 * penalties.closing * closing * inverse_gap
    too_long *= 2 * inverse_longest
    d_speed = too_long * gap * inverse_longest * penalties.longest_time_gap
    return (
        closing - far * FAR_SECONDS * (far_gap(speed) > FAR) - d_speed,
        -closing,
        far - closing * (speed - ahead) * inverse_gap * (gap > 1) + too_long,
    )


@inlined
def _longest_gap(penalties: Penalties, speed: float) -> float:
    return _STANDING_GAP + penalties.longest_time_gap * speed


@inlined
def _excesses(
    penalties: Penalties, speed: float, ahead: float, gap: float
) -> tuple[float, float, float]:
    return (
        max(gap - far_gap(speed) + _FAR_MARGIN, 0.0),
        max((speed - ahead) / max(gap, 1.0) - 1 / _SAFE_TTC, 0.0),
        max(gap / _longest_gap(penalties, speed) - 1, 0.0) * (penalties.longest_time_gap > 0),
    )
