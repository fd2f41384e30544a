"""The speed of what multi-agent learners use: the vector env's four methods, and TorchRL."""

import time
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import gymnasium as gym

import traffic_gym
from perf.report import Row, at_least
from perf.stepper import Stepper
from perf.timing import median_of, side_by_side, vector

_ROADS, _STEPS, _ROLLOUT = 256, 600, 50
_CONTROLLED = (29, "all")


class _ReadingAll(gym.vector.VectorWrapper):
    def step(self, actions: Any) -> Any:
        envs: Any = self.env
        result = envs.step(actions)
        envs.state(), envs.action_masks(), envs.local_rewards(), envs.car_ids()
        return result


def four_methods(rounds: int) -> Iterator[Row]:
    for controlled in _CONTROLLED:
        plain, other = (vector("Motorway", _ROADS, controlled=controlled) for _ in range(2))
        reading, stepping = side_by_side(Stepper(_ReadingAll(other.env)), plain, _STEPS, rounds)
        what = (
            f"Motorway with {controlled} cars controlled, steps with the four multi-agent methods"
        )
        yield at_least(f"{what} over plain steps", reading / stepping, 0.5)


def torchrl_rollout(rounds: int) -> Iterator[Row]:
    if not find_spec("torchrl"):
        return
    import torch

    torch.set_num_threads(1)
    for controlled in _CONTROLLED:
        env = traffic_gym.torchrl_env("Motorway", _ROADS, 0, reward="local", controlled=controlled)

        def rate(env: Any = env) -> float:
            started = time.process_time()
            env.rollout(_ROLLOUT)
            return _ROADS * _ROLLOUT / (time.process_time() - started)

        rate()
        what = f"Motorway with {controlled} cars controlled, steps a second in a TorchRL rollout"
        found = median_of(rate, rounds)
        if controlled == "all":  # The target is for the default. Here a rollout is twice as large.
            yield what, f"{found:,.0f}", "", None
        else:
            yield at_least(what, found, 100_000, ",.0f")
