"""Clips: runs of recorded steps, packed tightly for the page. `static/episode.js` unpacks them."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.task.cars import ABSENT, Cars, ahead_in_lane
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.traces import Recorder
from traffic_gym.viewer.controls import controls_of
from traffic_gym.viewer.scene import shipped_road

_EXACT_DIGITS = 14  # JavaScript's numbers hold integers of this length, and their differences.


class Column(NamedTuple):
    """An array whose first axis is the step, and how it is stored."""

    values: Array
    decimals: int = 0
    order: int = 1  # How often it is differenced along the steps, which makes smooth values small.


class ClipRecorder(Recorder):
    """Records all that the page shows of a batch's first env."""

    def __init__(self, batch: Batch, first_step: int = 0) -> None:
        super().__init__(batch, observations=True, local_rewards=batch.task.has_local_reward)
        self.first_step = first_step
        self._top_speeds: list[int] | None = None

    def on_step(self, batch: Batch, actions: Array, measures: Array) -> None:
        if not self.rows and shipped_road(self.task) == "cell_motorway":
            self._top_speeds = batch.roads.state.v_max[0].tolist()
        super().on_step(batch, actions, measures)

    def clip(self, first: int, last: int) -> dict[str, Any]:
        """Return the road at the steps `first` to `last`, and the actions between them."""
        task, trace = self.task, self.trace(first - self.first_step, last - self.first_step)
        used = np.flatnonzero((trace.id != ABSENT).any(axis=0)).max(initial=0) + 1
        cars = trace.rows(np.s_[:, :used])  # Most columns of an open road are padding.
        columns = _car_columns(cars, task) | {"reward": _significant(trace.reward)}
        if task.headline != "reward":
            columns["headline"] = _significant(trace.info[task.headline])
        for index, entrance in enumerate(task.scenery.entrances):
            columns[f"queue{index}"] = Column(trace.info[entrance.queue])
        acts = bool(task.agents) and not task.entry.without_control
        if acts:
            columns["action"] = Column(trace.action, 0 if task.action_count else 5)
        if task.agents and trace.observation is not None:
            columns["observation"] = _in_road_units(trace.observation, task)
        if task.agents and trace.local_reward is not None:
            columns["localReward"] = _significant(trace.local_reward, digits=5)
        return {
            "first": first,
            "last": last,
            "controls": controls_of(task) if acts else None,
            "actionHelp": "" if task.entry.actor else task.action_help,
            "topSpeeds": self._top_speeds,
            "setting": trace.setting,
            **pack(columns),
        }


def _car_columns(cars: Cars, task: Task[Any]) -> dict[str, Column]:
    gap, _ = ahead_in_lane(cars, task.scenery)
    return {
        "id": Column(cars.id),
        "lane": Column(cars.lane),
        "agent": Column(cars.agent),
        "position": Column(cars.position, 2, order=2),
        "speed": Column(cars.speed, 2),
        "gap": Column(gap, 2),
        "length": Column(cars.length, 2),
    }


def _in_road_units(observation: Array, task: Task[Any]) -> Column:
    """Undo the scaling to [-1, 1]. A variant's own observation is shown as it is."""
    if task.entry.observer:
        return _significant(observation.reshape(*observation.shape[:2], -1))
    low, high = np.array([(feature.low, feature.high) for feature in task.features]).T
    values = low + (observation.astype(float) + 1) * (high - low) / 2
    # These are the decimals that the page shows, so that no number is rounded twice.
    decimals = np.where(high - low > 1, 2, 3 - np.floor(np.log10(high - low)))
    return Column(np.rint(values * 10**decimals) / 10**decimals, int(decimals.max()))


def _significant(values: Array, digits: int = 7) -> Column:
    """Store values of an unknown scale, with `digits` digits for the largest."""
    return Column(values, max(digits - _digits_before_point(values), 3))


def _digits_before_point(values: Array) -> int:
    largest = float(np.abs(values[np.isfinite(values)].astype(float)).max(initial=0))
    return math.floor(math.log10(largest)) + 1 if largest > 1e-30 else 0


def pack(columns: Mapping[str, Column]) -> dict[str, Any]:
    """Round and difference each column, split it into planes of bytes, and deflate them all.

    A column with values that are not finite is followed by one more plane, which marks those.
    """
    layouts, planes = [], []
    for name, (given, decimals, order) in columns.items():
        finite = np.isfinite(given)
        values = np.where(finite, given, 0).astype(float)
        decimals = 0 if (values == np.rint(values)).all() else decimals
        decimals = min(decimals, _EXACT_DIGITS - _digits_before_point(values))
        whole = np.rint(values * 10.0**decimals).astype(np.int64)
        for _ in range(order):
            whole = np.diff(whole, axis=0, prepend=0)
        zigzag = (whole << 1) ^ (whole >> 63)  # 0, -1, 1, -2 become 0, 1, 2, 3.
        count = -(-int(zigzag.max(initial=0)).bit_length() // 8)
        planes += [(zigzag >> 8 * plane).astype(np.uint8).tobytes() for plane in range(count)]
        if has_gaps := not finite.all():
            planes.append((~finite).tobytes())
        layout = {"name": name, "rows": len(values), "width": math.prod(values.shape[1:])}
        coding = {"decimals": decimals, "order": order, "planes": count, "hasGaps": has_gaps}
        layouts.append(layout | coding)
    # Run-length matching alone is several times faster here than the default, and no larger.
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = deflate.compress(b"".join(planes)) + deflate.flush()
    return {"columns": layouts, "bytes": base64.b64encode(packed).decode()}
