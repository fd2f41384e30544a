"""The derivatives of the IDM. Those of the fuel model stand beside it."""

from traffic_gym.engine.compiling.jit import f32, inlined
from traffic_gym.engine.compiling.simd import where
from traffic_gym.roads.convoy.following import LEAST_GAP, OVER_TOP


@inlined
def idm_slopes(
    speed: float, ahead: float, gap: float, min_gap: float, tau: float, braking: float
) -> tuple[float, float, float]:
    """The derivatives of `idm_share` by the speed, the speed ahead and the gap."""
    headway, over_gap = tau + (speed - ahead) * braking, f32(1) / max(gap, f32(LEAST_GAP))
    crowded = (min_gap + max(speed * headway, f32(0))) * over_gap
    by_need = where(headway > 0, f32(-2) * crowded * over_gap, f32(0))
    by_free = f32(-4 * OVER_TOP**4) * speed * speed * speed
    return (
        by_free + by_need * (headway + speed * braking),
        -by_need * speed * braking,
        where(gap > f32(LEAST_GAP), f32(2) * crowded * crowded * over_gap, f32(0)),
    )
