"""Linear stability of a platoon that follows several leaders (Shimizu et al., eqs. 12-24).

Gains are in 1/s, nearest leader first; delays in seconds; wavenumbers in radians per car.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, choose

__all__ = ["critical_delay", "limit_curve", "long_wave_limit"]

Method = Literal["exact", "taylor"]


def critical_delay(gains: ArrayLike, wavenumbers: ArrayLike, method: Method = "exact") -> Array:
    """Return the delay past which each wave grows: "exact" from eq. 7, or "taylor" by eq. 12."""
    weights = _checked_gains(gains)
    leaders = np.arange(1, len(weights) + 1)
    angles = np.multiply.outer(np.asarray(wavenumbers, float), leaders)
    cosines, sines = 2 * np.sin(angles / 2) ** 2 @ weights, np.sin(angles) @ weights  # Eq. 10.
    with np.errstate(divide="ignore", invalid="ignore"):
        if choose("method", method, ("exact", "taylor")) == "exact":
            delay = np.arctan2(cosines, np.abs(sines)) / np.hypot(cosines, sines)
        else:
            delay = cosines / sines**2
    long_wave = (leaders**2 @ weights) / (2 * (leaders @ weights) ** 2)  # Eqs. 15, 17, 20 and 23.
    return np.where(angles[..., 0] == 0, long_wave, delay)


def limit_curve(
    gains: ArrayLike, wavenumbers: ArrayLike, delay: float = 1.0, method: Method = "exact"
) -> Array:
    """Return the largest first gain that damps each wave, with all gains in proportion (Fig. 1)."""
    return _checked_gains(gains)[0] * critical_delay(gains, wavenumbers, method) / _checked(delay)


def long_wave_limit(gains: ArrayLike, delay: float = 1.0) -> Array:
    """Return `gains`, scaled to the point where the longest waves stop being damped."""
    return _checked_gains(gains) * critical_delay(gains, 0.0) / _checked(delay)


def _checked_gains(gains: ArrayLike) -> Array:
    weights = np.atleast_1d(np.asarray(gains, float))
    valid = weights.ndim == 1 and weights.size and np.isfinite(weights).all()
    if not valid or weights[0] <= 0 or (weights < 0).any():
        raise InputError(f"gains: {gains!r} is not allowed. Use a positive one, then any from 0.")
    return weights


def _checked(delay: float) -> float:
    if not 0 < delay < np.inf:
        raise InputError(f"delay: {delay!r} is not allowed. Use seconds above 0.")
    return delay
