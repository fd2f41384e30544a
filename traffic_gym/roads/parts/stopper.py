"""FollowerStopper (Stern et al., 2018), in m and m/s. The gap lies between bumpers."""

from traffic_gym.engine.compiler.jit import inlined


@inlined
def follower_stopper(gap: float, speed: float, ahead: float, desired: float) -> float:
    """Return the commanded speed: 0, then the speed `ahead`, then `desired`, as the gap grows."""
    closing, following = min(ahead - speed, 0.0) ** 2, min(ahead, desired)
    stop, follow, free = 4.5 + closing / 3, 5.25 + closing / 2, 6 + closing
    near = min(max((gap - stop) / (follow - stop), 0.0), 1.0)
    far = min(max((gap - follow) / (free - follow), 0.0), 1.0)
    return following * near + (desired - following) * far
