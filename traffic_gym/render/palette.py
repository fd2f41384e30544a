"""Colours that colour-blind readers can tell apart."""

from collections.abc import Iterable

import numpy as np

from traffic_gym.configs.records import records
from traffic_gym.core.arrays import Array

# Viridis, from slow to fast: lightness alone carries the speed.
SPEED_RAMP = ((68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (194, 223, 35))
# Okabe and Ito's set.
SERIES = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
POLICIES = {
    **{name: record.colour for name, record in records().items() if record.colour},
    "undisturbed published": "#777777",
    "agent": "#D55E00",
}
# Most are from Tol's muted set. None is close to a baseline's colour.
OTHER_POLICIES = (
    "#882255",
    "#332288",
    "#999933",
    "#AA4499",
    "#8A7FD6",
    "#55707F",
    "#117733",
    "#8C510A",
)
CONTROLLED = "#D55E00"
NOISY = "#FBE0B3"  # The section of a road in which drivers brake at random.
ROAD = "#E4E6EA"
RAMP = "#CFDDF0"  # An entrance or on-ramp.
WAITING = "#440154"  # Queued cars: SPEED_RAMP's colour for standing.
INK = "#22252A"


def speed_range(speeds: Iterable[Array], top_speed: float) -> tuple[float, float]:
    """Return the speeds at the two ends of the colour scale: the least and the greatest shown.

    The scale spans at least a tenth of its upper end, so that steady traffic does not look like
    waves. If no car moves, it runs up to `top_speed`.
    """
    shown = [one for one in speeds if one.size]
    high = max((float(one.max()) for one in shown), default=0) or top_speed
    return min(min((float(one.min()) for one in shown), default=0), 0.9 * high), high


def speed_colours(share_of_scale: Array) -> list[tuple[int, ...]]:
    stops = np.linspace(0, 1, len(SPEED_RAMP))
    channels = [np.interp(share_of_scale, stops, ramp) for ramp in np.transpose(SPEED_RAMP)]
    return [tuple(colour) for colour in np.stack(channels, axis=-1).astype(int).tolist()]
