import hashlib
import os
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

from traffic_gym import baselines
from traffic_gym.catalog import CATALOG
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.registry import TASKS, env_id
from traffic_gym.evaluation.scores import score

ROOT = Path(__file__).parent.parent
SHIPPED = list(TASKS)
BEHIND_A_DRIVE = tuple(row.name for row in CATALOG if row.road == "convoy")
IN_METRES = tuple(name for name in SHIPPED if make_task(name, {}).scenery.in_metres)
# For a feature that does not depend on the road. A road's last task is its newest.
ONE_PER_KERNEL = tuple(
    ({row.road: row.name for row in CATALOG} | {"cell_ring": "PaceCar"}).values()
)
# For one that sees only the spaces: discrete, continuous, slots, and several numbers a car.
ONE_PER_SPACE = ("PaceCar", "Platoon", "Merge", "Freeway-v1")

# Recipes that finish in a moment.
_TINY = {"checkpoints": 2, "validation_episodes": 2, "hidden": [8]}
TINY = {
    "cem": {
        **_TINY,
        "algorithm": "cem",
        "steps": 640,
        "population": 8,
        "imitation": 0,
        "episodes": 1,
    },
    "es": {**_TINY, "algorithm": "es", "steps": 320, "population": 8, "episodes": 2},
    "ppo": {**_TINY, "algorithm": "ppo", "steps": 256, "envs": 2, "n_steps": 16, "batch_size": 32},
    "batch-ppo": {
        **_TINY,
        "algorithm": "batch-ppo",
        "steps": 256,
        "envs": 2,
        "n_steps": 16,
        "batch_size": 32,
    },
    "a2c": {**_TINY, "algorithm": "a2c", "steps": 256, "envs": 2},
    "dqn": {**_TINY, "algorithm": "dqn", "steps": 128, "envs": 2, "learning_starts": 32},
    "sac": {**_TINY, "algorithm": "sac", "steps": 64, "envs": 2, "learning_starts": 32},
}


def make(task, **fields):
    return gym.make(env_id(task), **fields)


def make_vec(task, envs, **fields):
    return gym.make_vec(env_id(task), envs, **fields)


def controller(task):
    """A baseline that acts on what it sees. Without the broadcast there is no expert."""
    return next(name for name in ("expert", "acc", "pretrained") if name in baselines.names(task))


def best_baseline(task):
    return "pretrained" if "pretrained" in baselines.names(task) else "tuned"


def brief_evaluation(task, policy, episodes, seed=0, **fields):
    """As `evaluate`, without the metrics of trajectories and jams, which take much of its time."""
    return score(make_task(task, fields), policy, episodes, seed, detailed=False)


def one_action(task, value):
    """One car's action, with this value for each of its numbers."""
    numbers = make_task(task, {}).action_numbers
    return [value] * numbers if numbers > 1 else value


def config_class(task):
    return TASKS[task].task_class.config_class


def local_rewards(env, actions):
    """(road, car): what the next step of a vector env would pay each car."""
    fields = env.config.model_dump()
    rows = gym.make_vec(env.spec.id, env.num_envs, rows=True, reward="local", **fields)
    rows.set_state(env.get_state())
    return rows.step(np.ravel(actions))[1].reshape(env.num_envs, -1)


def random_actions(env, steps, seed=0):
    env.action_space.seed(seed)
    return [env.action_space.sample() for _ in range(steps)]


def rollout(env, steps=30, seed=0):
    return [env.reset(seed=seed), *(env.step(action) for action in random_actions(env, steps))]


def digest(task):
    """Names a short episode, with actions that depend on no library's generator."""
    env, fingerprint = make(task), hashlib.sha256()
    env.reset(seed=7)
    space = env.action_space
    for step in range(60):
        ramp = step + np.arange(int(np.prod(space.shape))).reshape(space.shape)
        if isinstance(space, gym.spaces.Box):
            action = ramp % 5 / 2 - 1
        else:
            action = ramp % (space.n if isinstance(space, gym.spaces.Discrete) else space.nvec)
        observation, reward, *_ = env.step(action)
        fingerprint.update(observation.tobytes() + f"{reward:.9f}".encode())
        fingerprint.update(env.unwrapped.cars().position.astype("<i8").tobytes())
    return fingerprint.hexdigest()[:16]


def shares(observation):
    """An observation as rows of numbers from 0 to 1, as the references give them."""
    return (np.atleast_2d(observation).astype(float) + 1) / 2


# Collecting garbage frees nothing during imports or at exit, and slows a short process.
_LESS_COLLECTING = "import atexit, gc; gc.set_threshold(100_000); atexit.register(gc.freeze)\n"


def run_python(code, cwd=ROOT, **environment):
    done = subprocess.run(
        [sys.executable, "-c", _LESS_COLLECTING + code],
        capture_output=True,
        text=True,
        timeout=400,
        cwd=cwd,
        env={**os.environ, **environment},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_job_without_pictures(*job):
    """For a sweep's worker, which no `monkeypatch` reaches."""
    from traffic_gym.train.runs import assessment, jobs

    assessment.draw_pictures = lambda *_: None
    return jobs.run_job(*job)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
