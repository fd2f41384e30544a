"""Costs that training and planning add to the reward's. Each is a mean over the controlled cars."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import inlined, kernel
from traffic_gym.engine.task.readings import GAP_AHEAD, OWN_SPEED, SPEED_AHEAD
from traffic_gym.roads.convoy.following import FAR, FAR_SECONDS, far_gap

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
