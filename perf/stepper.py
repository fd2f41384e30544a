"""Timing an env's public `step`, or `evaluate`. It uses nothing that an earlier release lacks."""

import json
import sys
import time
from typing import Any

import gymnasium as gym
import numpy as np

import traffic_gym

_DRAWN = 8


class Stepper:
    """An env with actions drawn beforehand. Autoresets happen inside the timed steps."""

    def __init__(self, env: Any) -> None:
        self.env, self.envs = env, getattr(env, "num_envs", 1)
        self._single = not hasattr(env, "num_envs")
        env.reset(seed=0)
        env.action_space.seed(0)
        self.actions = [env.action_space.sample() for _ in range(997 if self._single else _DRAWN)]
        self._done = 0
        self.seconds(1)

    def seconds(self, steps: int) -> float:
        env, single, drawn = self.env, self._single, self.actions
        actions = [drawn[(self._done + step) % len(drawn)] for step in range(steps)]
        self._done += steps
        started = time.perf_counter()
        for action in actions:
            result = env.step(action)
            if single and (result[2] or result[3]):
                env.reset()
        return time.perf_counter() - started


class Evaluator(Stepper):
    """Its step is a whole `evaluate` of the task's `pretrained`."""

    def __init__(self, env_id: str, episodes: int) -> None:
        self.envs, self._env_id = episodes, env_id
        self.seconds(1)

    def seconds(self, steps: int) -> float:
        started = time.perf_counter()
        for _ in range(steps):
            traffic_gym.evaluate(self._env_id, "pretrained", self.envs)
        return time.perf_counter() - started


def _gentle(traffic: traffic_gym.Traffic) -> Any:
    braking = np.maximum(traffic.last_speed - traffic.speed, 0)
    return traffic.reward - 0.1 * (braking**2).mean(axis=1)


def register_gentle() -> None:
    traffic_gym.register("Gentle", base="PaceCar", reward=_gentle)


def _serve(env_id: str, envs: int, fields: dict[str, Any] | None) -> None:
    """Read counts of steps, and answer with their seconds.

    With no `envs`, it is a single env. With None for `fields`, it is an `Evaluator`.
    """
    register_gentle()
    if fields is None:
        stepper: Stepper = Evaluator(env_id, envs)
    else:
        env = gym.make_vec(env_id, envs, **fields) if envs else gym.make(env_id, **fields)
        stepper = Stepper(env)
    for line in sys.stdin:
        print(stepper.seconds(int(line)), flush=True)


if __name__ == "__main__":
    _serve(*json.loads(sys.argv[1]))
