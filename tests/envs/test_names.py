"""Who may take a task's name."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import TINY, make
from traffic_gym import Agent, InputError, benchmark, evaluate, parallel_env, register
from traffic_gym.engine.task.registry import TASKS, stored_task_name
from traffic_gym.envs.ids import register_entry
from traffic_gym.train import train

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_task_registered_again_replaces_the_old():
    register("Mine", base="PaceCar", cars=10, observation=lambda t: t.observation[..., :2])
    earlier = make("Mine", horizon=3)
    for name in ("Mine", "MINE"):
        with pytest.warns(UserWarning, match="replaces the old"):
            register(name, base="Bottleneck", cars=12)
        assert make(name).config.cars == evaluate("mine", "expert", 2).config.cars == 12
    assert "traffic_gym/Mine-v0" not in gym.registry
    with pytest.raises(InputError, match="cars"):
        register("MINE", base="PaceCar", cars=-1)
    assert make("MINE").config.cars == 12
    agent = Agent(lambda seen: np.full(len(seen), 5), lambda env: env, rows=True)
    assert evaluate(earlier, agent, 1, controlled=2).config.cars == 10


@pytest.mark.parametrize("name", ["PaceCar", "merge", "SumoRing"])
def test_the_first_releases_names_are_refused(name):
    with pytest.raises(InputError, match="is taken"):
        register(name, base="PaceCar")


def test_a_task_that_is_shipped_later_takes_no_name_from_a_user():
    register_entry(replace(TASKS["Motorway"], name="Later"))
    with pytest.raises(InputError, match="Import my_tasks"):
        stored_task_name("traffic_gym/Later-v0", "my_tasks")
    register("Later", base="PaceCar")
    assert make("Later").config.cars == 14
    assert stored_task_name("traffic_gym/Later-v0", "my_tasks") == "Later"


@pytest.mark.filterwarnings("ignore:.*is out of date")
def test_versions_stand_side_by_side_and_a_bare_name_is_the_first(cli, tmp_path):
    register("Mine-v0", base="PaceCar", cars=10, horizon=20)
    register("Mine-V1", base="Mine", cars=12)
    for name, cars in [("Mine", 10), ("mine-v0", 10), ("Mine-v1", 12), ("traffic_gym/Mine-v1", 12)]:
        assert evaluate(name, "expert", 2).config.cars == cars
    assert [gym.make(f"traffic_gym/Mine-v{v}").config.cars for v in (0, 1)] == [10, 12]
    assert gym.make_vec("traffic_gym/Mine-v1", 2).config.cars == 12
    assert parallel_env("Mine-v1").metadata["name"] == "Mine_v1"
    with pytest.raises(InputError, match="Did you mean 'Mine-v1'"):
        evaluate("Mine-v2", "expert")

    run = train("Mine-v1", tmp_path / "run", TINY["cem"], episodes=2)
    assert "traffic_gym/Mine-v1, 2 episodes" in cli(f"evaluate {run} --episodes 2")[1]
    with pytest.raises(InputError, match="trains Mine-v1, not Mine"):
        train("Mine", run, resume=True)
    (tmp_path / "suite.toml").write_text('main = ["Mine", "Mine-v1"]')
    cases = benchmark.run({"a": run}, suite=tmp_path / "suite.toml", episodes=2).data["cases"]
    assert [case["env"] for case in cases.values()] == [f"traffic_gym/Mine-v{v}" for v in (0, 1)]
