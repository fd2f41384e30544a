"""The SUMO ring as a Gymnasium env."""

from typing import Any

from traffic_gym.core.errors import refused
from traffic_gym.envs.single import TrafficEnv
from traffic_gym.sumo.resolve import choose_road
from traffic_gym.sumo.ring.stopper_tuner import is_ring
from traffic_gym.sumo.session import Session, libsumo


class SumoEnv(TrafficEnv):
    """The SUMO ring, with its task's spaces. Each process can run one episode at a time.

    Args:
        render_mode: None, "rgb_array", "ansi" or "human".
        task: As in `sumo.evaluate`.
        **fields: The fields of `SumoConfig`.

    Example:
        env = gymnasium.make("traffic_gym/SumoRing-v0", drivers="late", cars=44)
    """

    def __init__(
        self, render_mode: str | None = None, task: str | None = None, **fields: Any
    ) -> None:
        libsumo()
        ring = choose_road(task, fields).road_after_warning()
        if not is_ring(ring):
            raise refused("task", f"this env is a ring. Score {task} with sumo.evaluate.")
        super().__init__(ring, render_mode)

    def close(self) -> None:
        if Session.of(self._batch.roads.state.key):
            Session.close()
        super().close()
