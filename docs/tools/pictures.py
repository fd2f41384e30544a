"""Draws the moving picture of each task: `python -m docs.tools.pictures [PAGE]...`."""

import sys
from typing import Any, NamedTuple

import numpy as np

import traffic_gym
from docs.tools import DOCS, task_pages
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.render.animation import Pace, episode_title, gif_bytes

_EPISODES = 41  # The pictured episode is the most typical of this many.
_USUAL_LABELS = {"published": "published rule", "pretrained": "pretrained agent"}
_LABELS = {
    "Convoy": {"none": "no control", "pretrained": "pretrained agent"},
    "Freeway": {
        "none": "no control",
        "connected": "connected agent, which knows the leader's next 160 s exactly",
    },
}
_FIELDS = {"Freeway": {"preview": 160}}


class Clip(NamedTuple):
    """Which part of an episode a picture shows, and how fast. Each frame costs kilobytes."""

    first_step: int
    last_step: int
    pace: Pace


_USUAL_CLIP = Clip(0, 60, Pace(1, 5))
_CLIPS = {
    "PaceCar": Clip(0, 170, Pace(1, 8)),
    "Bottleneck": Clip(0, 130, Pace(1, 6)),
    "Cooperative": Clip(0, 70, Pace(1, 5)),
    "Motorway": Clip(270, 300, Pace(1, 3)),
    "Platoon": Clip(0, 400, Pace(4, 3)),
    "OpenRoad": Clip(970, 1000, Pace(1, 3)),
    "Merge": Clip(0, 1000, Pace(10, 40)),  # Its jams take hundreds of steps to grow and to clear.
    "RingRoad": Clip(0, 300, Pace(5, 20)),
    "SmallRing": Clip(0, 100, Pace(2, 8)),
    "Convoy": Clip(0, 1200, Pace(10, 25)),
    "Freeway": Clip(0, 1200, Pace(20, 30)),
}


def typical_seed(task: str, policies: list[str], fields: dict[str, Any]) -> int:
    """Return the seed of the episode whose scores are all nearest to their medians.

    The scores are the first policy's headline metric, and the second's gains in it and in flow.
    """
    headline = make_task(task, fields).headline.replace("reward", "return")
    base, agent = (traffic_gym.evaluate(task, one, _EPISODES, **fields) for one in policies)
    gain = (agent - base).samples
    shown = np.array([base.samples[headline], gain[headline], gain["flow"]])
    ranks = shown.argsort(axis=1).argsort(axis=1)
    seed = int(abs(ranks - _EPISODES // 2).max(axis=0).argmin())
    own, median = gain[headline][seed], np.median(gain[headline])
    print(f"{task}: seed {seed} changes {headline} by {own:.3g}, and the median by {median:.3g}.")
    return seed


def draw(road: str) -> None:
    task, clip = task_pages()[road], _CLIPS.get(road, _USUAL_CLIP)
    labels, fields = _LABELS.get(road, _USUAL_LABELS), _FIELDS.get(road, {})
    seed = typical_seed(task, list(labels), fields)
    traces = {
        label: traffic_gym.record(task, policy, seed, horizon=clip.last_step, **fields)
        for policy, label in labels.items()
    }
    title = (
        f"{episode_title(make_task(task, fields), seed)}: the most typical of {_EPISODES} episodes"
    )
    (DOCS / f"pictures/{road}.gif").write_bytes(
        gif_bytes(traces, clip.pace, title, clip.first_step)
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or task_pages():
        draw(name)
