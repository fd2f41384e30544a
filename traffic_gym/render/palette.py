"""Colours that colour-blind readers can tell apart."""

import numpy as np

from traffic_gym.configs.records import records
from traffic_gym.core.arrays import Array

# Viridis, from standing to top speed: lightness alone carries the speed.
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


def speed_colours(share_of_top_speed: Array) -> list[tuple[int, ...]]:
    stops = np.linspace(0, 1, len(SPEED_RAMP))
    channels = [np.interp(share_of_top_speed, stops, ramp) for ramp in np.transpose(SPEED_RAMP)]
    return [tuple(colour) for colour in np.stack(channels, axis=-1).astype(int).tolist()]
