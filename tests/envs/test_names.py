"""Who may take a task's name."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import make
from traffic_gym import Agent, InputError, evaluate, register
from traffic_gym.engine.task.registry import TASKS, stored_task_name
from traffic_gym.envs.ids import adopt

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
    adopt(replace(TASKS["Motorway"], name="Later"))
    with pytest.raises(InputError, match="Import my_tasks"):
        stored_task_name("traffic_gym/Later-v0", "my_tasks")
    register("Later", base="PaceCar")
    assert make("Later").config.cars == 14
    assert stored_task_name("traffic_gym/Later-v0", "my_tasks") == "Later"
