"""Draws the moving picture of each task: `python -m docs.tools.pictures [PAGE]...`."""

import sys

import numpy as np

import traffic_gym
from docs.tools import DOCS, task_pages
from traffic_gym.render.animation import gif_bytes

_LABELS = {"published": "published rule", "pretrained": "pretrained agent"}
_OWN_LABELS = {
    "Convoy": {"none": "no control", "pretrained": "pretrained agent"},
    "Freeway": {"none": "no control", "connected": "connected agent"},
}
# Frames, and the steps from one to the next. They are few, as each costs kilobytes.
_USUAL = (80, 1)
_OWN = {
    "PaceCar": (220, 1),
    "Cooperative": (40, 1),
    "Motorway": (20, 1),
    "Platoon": (80, 4),
    "OpenRoad": (30, 1),
    "Merge": (50, 1),
    "RingRoad": (60, 8),
    "SmallRing": (60, 3),
    "Convoy": (50, 6),
    "Freeway": (90, 3),
}
# Few enough cars to make out, behind waves that come soon.
_TIMES = np.arange(200.0)
_WAVES = _TIMES, 11 + 7 * np.cos(_TIMES / 6)
_FIELDS = {
    "Convoy": {"cars": 50, "controlled": 2, "drive": _WAVES},
    "Freeway": {"cars": 90, "controlled": 6, "drive": _WAVES, "preview": 160},
}


def draw(road: str) -> None:
    task = task_pages()[road]
    frames, every = _OWN.get(road, _USUAL)
    fields = {"horizon": frames * every, **_FIELDS.get(road, {})}
    traces = {
        label: traffic_gym.record(task, policy, seed=2, **fields)
        for policy, label in _OWN_LABELS.get(road, _LABELS).items()
    }
    (DOCS / f"pictures/{road}.gif").write_bytes(gif_bytes(traces, every))


if __name__ == "__main__":
    for name in sys.argv[1:] or task_pages():
        draw(name)
