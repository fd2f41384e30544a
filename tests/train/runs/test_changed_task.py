"""A run does not pass for one of a task whose code has changed since."""

import csv

import numpy as np
import pytest

from tests.helpers import TINY
from traffic_gym import evaluate, load_policy, register
from traffic_gym.train import sweep, train

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*is registered again")


def define(order=1, bonus=0.0):
    register(
        "Mine",
        base="PaceCar",
        observation=lambda traffic: traffic.observation[..., ::order],
        reward=lambda traffic: traffic.reward + bonus,
        horizon=20,
    )


@pytest.mark.parametrize(
    ("algorithm", "file"), [("cem", ""), pytest.param("ppo", "model.zip", marks=pytest.mark.slow)]
)
def test_a_changed_task_is_told(algorithm, file, tmp_path):
    if file:
        pytest.importorskip("stable_baselines3")
    define()
    run = train("Mine", tmp_path / "run", TINY[algorithm], episodes=2) / file
    define()
    evaluate("Mine", run, 2, cars=20, horizon=9)
    for change, part in (({"order": -1}, "observation"), ({"bonus": 0.01}, "reward")):
        define(**change)
        with pytest.warns(UserWarning, match=f"has changed .* in its {part}\\."):
            evaluate("Mine", run, 2, cars=20)


def test_a_variant_on_top_is_told_only_of_the_observation(tmp_path):
    define()
    run = train("Mine", tmp_path / "run", TINY["cem"], episodes=2)
    register("Above", base="Mine", reward=lambda traffic: -traffic.reward)
    load_policy(run, "Above")
    define(order=-1)
    register("Above", base="Mine")
    with pytest.warns(UserWarning, match="in its observation"):
        load_policy(run, "Above")
    with np.load(run / "policy.npz") as stored:
        np.savez(tmp_path / "older.npz", **{k: v for k, v in stored.items() if k != "fingerprint"})
    load_policy(tmp_path / "older.npz", "Mine")


@pytest.mark.slow
def test_a_sweep_does_a_changed_tasks_jobs_again(tmp_path):
    def returns():
        (job,) = sweep("Mine", tmp_path, recipe=TINY["cem"], episodes=2, workers=1)
        return job.name, job.metrics["return"]["mean"]

    register("Mine", base="PaceCar", horizon=20)
    name, first = returns()
    assert returns() == (name, first)
    register("Mine", base="PaceCar", horizon=20, reward=lambda traffic: traffic.reward + 5)
    with pytest.warns(UserWarning, match="done again"):
        assert returns() == (name, pytest.approx(first + 100))
    assert (tmp_path / "outdated" / f"{name}-1" / "policy.npz").is_file()


def test_a_resumed_run_validates_its_best_anew(tmp_path):
    def stop(steps, total, best):
        if best is not None:
            raise KeyboardInterrupt

    define(bonus=100)
    with pytest.raises(KeyboardInterrupt):
        train("Mine", tmp_path, TINY["cem"], on_progress=stop)
    define()
    bests = []
    with pytest.warns(UserWarning, match="validated anew") as told:
        train("Mine", tmp_path, resume=True, episodes=2, on_progress=lambda *a: bests.append(a[2]))
    assert len(told) == 1
    with (tmp_path / "curve.csv").open() as file:
        returns = [float(row["return"]) for row in csv.DictReader(file)]
    assert len(returns) == 2
    assert bests[-1] == max(returns) <= 20
