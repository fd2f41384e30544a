"""The merge's own drivers, and an expert that eases off before a jam."""

import numpy as np

from traffic_gym import kit


def rules(task: object) -> dict[str, kit.Rule]:
    return {"published": _published, "expert": _expert}


def _published(view: kit.View) -> kit.Array:
    return np.full(view.shape, view.task.config.v_max)


def _expert(view: kit.View) -> kit.Array:
    stopped, v_max = view["stopped_ahead"], view.task.config.v_max
    approach = view["stopped_distance"] // (4 * np.maximum(stopped, 1))
    return np.where(stopped > 0, np.clip(approach, 1, v_max), v_max)
