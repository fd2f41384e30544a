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

from perf.commands import THIS_CHECKOUT, environment
from perf.report import Row, at_least, at_most
from perf.stepper import Evaluator, Stepper, register_gentle
from perf.timing import ENVS, EPISODES, SHIPPED, in_turns, mean_cars, side_by_side, vector
from traffic_gym.core.job_pool import JobPool
from traffic_gym.engine.task.registry import TASKS, env_id

# In CartPole's steps per second, and whether a step counts once for each car.
THROUGHPUT = {
    "PaceCar": (2, False),
    "Bottleneck": (1, False),
    "Cooperative": (3, True),
    "Motorway": (2, True),
    "Platoon": (5, True),
    "OpenRoad": (4, True),
    "Merge": (2, True),
    "Gentle": (0.5, False),
}
DISTURBED: dict[str, Any] = {"sensor_noise": 0.1, "sensor_delay": 2, "compliance": 0.9}
_EVALUATIONS, _MOST_FOR_EVALUATE = 3, {"Convoy": 2, "Freeway": 2}


def throughput(rounds: int) -> Iterator[Row]:
    register_gentle()
    cartpole = Stepper(gym.make_vec("CartPole-v1", ENVS))
    for task, (target, per_car) in THROUGHPUT.items():
        ours = vector(task)
        episode = ours.env.config.horizon + 1  # With its autoreset and warm-up.
        rate, yardstick = side_by_side(ours, cartpole, episode, rounds)
        rate *= mean_cars(task) if per_car else 1
        what = f"{task}, {'car updates' if per_car else 'steps'} over CartPole's steps"
        yield at_least(what, rate / yardstick, target)


def evaluation(rounds: int) -> Iterator[Row]:
    for task in ("PaceCar", "RingRoad", "Motorway", "Convoy", "Freeway"):
        envs, evaluator = vector(task, EPISODES), Evaluator(task, EPISODES)
        steps = envs.env.config.horizon + 1
        stepped, evaluated = in_turns({envs: _EVALUATIONS * steps, evaluator: _EVALUATIONS}, rounds)
        factor, most = stepped / steps / evaluated, _MOST_FOR_EVALUATE.get(task)
        what = f"{task}, the time of `evaluate` over that of stepping its envs"
        yield at_most(what, factor, most) if most else (what, f"{factor:.1f}", "", None)


def disturbed(rounds: int) -> Iterator[Row]:
    ours = vector("PaceCar", **DISTURBED)
    rate, clean = side_by_side(ours, vector("PaceCar"), ours.env.config.horizon + 1, rounds)
    what = "PaceCar with noise, delay and partial compliance, over PaceCar"
    yield at_least(what, rate / clean, 0.25)


def single_env(rounds: int) -> Iterator[Row]:
    ours, theirs = (Stepper(gym.make(name)) for name in (env_id("PaceCar"), "CartPole-v1"))
    rate, other = side_by_side(ours, theirs, 50_000, rounds)
    yield at_least("One PaceCar env, steps over one CartPole's", rate / other, 1)


def share_of_training(rounds: int) -> Iterator[Row]:
    if find_spec("stable_baselines3") is None:
        return
    from traffic_gym.train.runs.loop import make_learner
    from traffic_gym.train.runs.plan import make_plan

    inside: list[float] = []
    plan = make_plan("PaceCar", {}, {"algorithm": "ppo", "steps": 500_000}, 0)
    with tempfile.TemporaryDirectory() as logs:
        learner: Any = make_learner(plan, {}, Path(logs), JobPool())
        rows: Any = learner._env.venv
        for name in ("step_async", "step_wait"):
            setattr(rows, name, _timed(getattr(rows, name), inside))
        started = time.perf_counter()
        learner.learn(lambda steps: None)
        share = sum(inside) / (time.perf_counter() - started)
    yield (
        "The share of the env and its adapter in the time of SB3's PPO on PaceCar",
        f"{share:.1%}",
        "under 10%",
        share < 0.1,
    )


def _timed(method: Any, seconds: list[float]) -> Any:
    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        result = method(*arguments)
        seconds.append(time.perf_counter() - started)
        return result

    return timed


def _in_new_process(code: str, **settings: str) -> tuple[float, str]:
    command = [sys.executable, "-P", "-c", f"import gymnasium as gym, traffic_gym\n{code}"]
    started = time.perf_counter()
    printed = subprocess.check_output(command, env={**os.environ, **settings}, text=True)
    return time.perf_counter() - started, printed


def first_steps(task: str, checkout: Path, runs: int) -> list[float]:
    """The seconds to a new process's first step. The first run has an empty cache."""
    code = f"env = gym.make('{env_id(task)}'); env.reset(); env.step(env.action_space.sample())"
    with tempfile.TemporaryDirectory() as cache:
        settings = environment(checkout) | {"NUMBA_CACHE_DIR": cache}
        return [_in_new_process(code, **settings)[0] for _ in range(runs)]


def start_up(rounds: int) -> Iterator[Row]:
    cold, warm = {}, {}
    roads = {TASKS[name].task_class.step_kernel: name for name in reversed(SHIPPED)}
    for task in (*roads.values(), "Freeway"):  # It has Convoy's kernel, with more code.
        cold[task], *later = first_steps(task, THIS_CHECKOUT, 4)
        warm[task] = sorted(later)[1]
    for name, times, limit in (("warm", warm, 2), ("cold", cold, 15)):
        slowest = max(times, key=times.__getitem__)
        what = f"Seconds to the first step with a {name} cache, on"
        yield f"{what} PaceCar", f"{times['PaceCar']:.1f}", "", None
        seconds, what_road = times[slowest], f"{what} the slowest road ({slowest})"
        yield what_road, f"{seconds:.1f}", f"under {limit}", seconds < limit
    yield f"{what} Convoy, which is Freeway without its lanes", f"{cold['Convoy']:.1f}", "", None


def memory(rounds: int) -> Iterator[Row]:
    if sys.platform != "linux":
        return
    peak = "int(next(l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l))"
    added = {}
    for task in SHIPPED:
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
    what = f"Megabytes that {ENVS} envs add, on the largest road ({most})"
    yield what, f"{added[most]:.0f}", "under 300", added[most] < 300
