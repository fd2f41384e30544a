"""Draws the moving picture of each task: `python -m docs.tools.pictures [TASK]...`."""

import sys

import traffic_gym
from docs.tools import DOCS
from traffic_gym.catalog import CATALOG
from traffic_gym.render.animation import gif_bytes

_LABELS = {"published": "published rule", "pretrained": "pretrained agent"}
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
    "Convoy": (50, 8),
    "Freeway": (70, 2),
}


def draw(task: str) -> None:
    frames, every = _OWN.get(task, _USUAL)
    traces = {
        label: traffic_gym.record(task, policy, seed=2, horizon=frames * every)
        for policy, label in _LABELS.items()
    }
    (DOCS / f"pictures/{task}.gif").write_bytes(gif_bytes(traces, every))


if __name__ == "__main__":
    for name in sys.argv[1:] or [row.name for row in CATALOG]:
        draw(name)
