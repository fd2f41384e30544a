"""The Intelligent Driver Model, in metres and seconds. It keeps its arguments' precision."""

from traffic_gym.engine.compiling.jit import f32, inlined


@inlined
def idm_share(
    speed: float,
    ahead: float,
    gap: float,
    over_top: float,
    min_gap: float,
    tau: float,
    braking: float,
) -> float:
    """A driver's acceleration as a share of its `accel`, behind a vehicle at the speed `ahead`.

    `gap` must be above 0. `over_top` is 1 over the desired speed, and `braking` is
    1 / (2 sqrt(accel decel)).
    """
    need = min_gap + max(speed * (tau + (speed - ahead) * braking), f32(0))
    free, crowded = (speed * over_top) * (speed * over_top), need / gap
    return f32(1) - free * free - crowded * crowded
