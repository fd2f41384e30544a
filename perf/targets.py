"""The measurements that have a target. Each yields (what, measured, target, met)."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym

from perf.timing import ENVS, Stepper, median_of, side_by_side, vector
from traffic_gym.tasks.registry import TASKS, env_id

Row = tuple[str, str, str, bool | None]

# In CartPole's steps a second, and whether a step counts once for each car.
_THROUGHPUT = {
    "PaceCar": (2, False),
    "Bottleneck": (1, False),
    "Cooperative": (3, True),
    "Motorway": (2, True),
    "Platoon": (5, True),
    "OpenRoad": (4, True),
}


def throughput(rounds: int) -> Iterator[Row]:
    cartpole = Stepper(gym.make_vec("CartPole-v1", ENVS))
    rate = median_of(lambda: 1000 * ENVS / cartpole.seconds(1000), rounds)
    yield "C: CartPole-v1, 4096 envs", f"{rate / 1e6:.1f} M steps/s", "", None
    for task, (target, per_car) in _THROUGHPUT.items():
        ours = vector(task)
        episode = ours.env.config.horizon + 1  # With its autoreset and warm-up.
        rate, ratio = side_by_side(ours, cartpole, episode, rounds)
        cars = _mean_cars(task) if per_car else 1
        measured = f"{rate * cars / 1e6:.1f} M {'car updates' if per_car else 'steps'}/s"
        yield task, f"{measured} = {ratio * cars:.2f} C", f"{target} C", ratio * cars >= target


def _mean_cars(task: str) -> float:
    """Cars on the road over an episode of random actions. Warm-up steps are not counted."""
    small, counts = vector(task, 32), []
    for _ in range(small.env.config.horizon - 1):
        small.seconds(1)
        counts.append((small.env.cars().id >= 0).sum() / small.envs)
    return sum(counts) / len(counts)


def single_env(rounds: int) -> Iterator[Row]:
    ours, theirs = (Stepper(gym.make(name)) for name in (env_id("PaceCar"), "CartPole-v1"))
    rate, ratio = side_by_side(ours, theirs, 50_000, rounds)
    yield "One PaceCar env", f"{rate / 1e3:.0f} k steps/s = {ratio:.2f} CartPoles", "1", ratio >= 1


def two_threads(rounds: int) -> Iterator[Row]:
    _, ratio = side_by_side(vector("Motorway", threads=2), vector("Motorway"), 301, rounds)
    yield "Motorway, two threads over one", f"{ratio:.2f}", "1.6", ratio >= 1.6


def share_of_training(rounds: int) -> Iterator[Row]:
    if find_spec("stable_baselines3") is None:
        return
    from traffic_gym.tasks.registry import make_task
    from traffic_gym.train.recipe import resolve_recipe
    from traffic_gym.train.sb3_learner import Sb3Learner

    task = make_task("PaceCar", {})
    inside: list[float] = []
    recipe: Any = resolve_recipe(task, {"steps": 1_000_000})
    with tempfile.TemporaryDirectory() as logs:
        learner = Sb3Learner(task, recipe, 0, {}, Path(logs))
        rows: Any = learner._env.venv
        for name in ("step_async", "step_wait"):
            setattr(rows, name, _timed(getattr(rows, name), inside))
        started = time.perf_counter()
        learner.learn(lambda steps: None)
        share = sum(inside) / (time.perf_counter() - started)
    yield "Env and adapter in PPO on PaceCar", f"{share:.1%} of the time", "under 10%", share < 0.1


def _timed(method: Any, seconds: list[float]) -> Any:
    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        result = method(*arguments)
        seconds.append(time.perf_counter() - started)
        return result

    return timed


def _in_new_process(code: str, **environment: str) -> tuple[float, str]:
    command = [sys.executable, "-c", f"import gymnasium as gym, traffic_gym\n{code}"]
    started = time.perf_counter()
    printed = subprocess.check_output(command, env={**os.environ, **environment}, text=True)
    return time.perf_counter() - started, printed


def start_up(rounds: int) -> Iterator[Row]:
    cold, warm = {}, {}
    for task in {
        entry.task_class.step_kernel: name for name, entry in reversed(TASKS.items())
    }.values():
        code = f"env = gym.make('{env_id(task)}'); env.reset(); env.step(env.action_space.sample())"
        with tempfile.TemporaryDirectory() as cache:
            cold[task], *later = (_in_new_process(code, NUMBA_CACHE_DIR=cache)[0] for _ in range(4))
        warm[task] = sorted(later)[1]
    for name, times, limit in (("warm", warm, 2), ("cold", cold, 15)):
        measured = f"{min(times.values()):.1f} to {max(times.values()):.1f} s, by road"
        yield f"First step, {name} cache", measured, f"under {limit} s", max(times.values()) < limit


def memory(rounds: int) -> Iterator[Row]:
    if sys.platform != "linux":
        return
    peak = "int(next(l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l))"
    added = {}
    for task in TASKS:
        code = f"""
def play(envs):
    env = gym.make_vec('{env_id(task)}', envs, horizon=5)
    env.reset()
    for _ in range(12):
        kept = env.step(env.action_space.sample())
    return {peak}
print(-play(1) + play({ENVS}))"""
        added[task] = int(_in_new_process(code)[1]) * 1024 / 1e6
    most = max(added, key=added.__getitem__)
    measured = f"at most {added[most]:.0f} MB ({most})"
    yield "Peak memory added by 4096 envs", measured, "under 300 MB", added[most] < 300
