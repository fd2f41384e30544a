"""The first exploration of the policy-gradient learners."""

import json

import numpy as np
import pytest

from traffic_gym import InputError
from traffic_gym.train import train

BRIEF = {"steps": 1, "envs": 4, "n_steps": 8, "checkpoints": 1, "validation_episodes": 2}
ROAD = {"horizon": 20, "cars": 8}


def run(folder, algorithm, start_from=None, **settings):
    recipe = {**BRIEF, "algorithm": algorithm, "learning_rate": 1e-9, **settings}
    train("Convoy", folder, recipe=recipe, start_from=start_from, episodes=2, **ROAD)
    return json.loads((folder / "run.json").read_text())["recipe"]


@pytest.mark.parametrize(
    ("algorithm", "start"),
    [("batch-ppo", None), ("batch-ppo", "pretrained"), ("ppo", "pretrained"), ("a2c", None)],
)
def test_training_starts_with_that_standard_deviation(tmp_path, algorithm, start):
    sb3 = pytest.importorskip("stable_baselines3")
    more = {"batch_size": 64} if algorithm != "a2c" else {}
    assert run(tmp_path, algorithm, start, log_std_init=-2.5, **more)["log_std_init"] == -2.5
    model = (sb3.A2C if algorithm == "a2c" else sb3.PPO).load(tmp_path / "model.zip")
    np.testing.assert_allclose(model.policy.log_std.detach(), -2.5, atol=1e-4)


def test_it_is_stored_only_when_given(tmp_path):
    assert "log_std_init" not in run(tmp_path, "batch-ppo")


@pytest.mark.parametrize(
    ("task", "algorithm", "words"),
    [("PaceCar", "batch-ppo", "are discrete"), ("Convoy", "es", "batch-ppo, mappo, ppo, a2c do")],
)
def test_it_is_refused_where_it_would_do_nothing(tmp_path, task, algorithm, words):
    with pytest.raises(InputError, match=words):
        train(task, tmp_path, recipe={"algorithm": algorithm, "log_std_init": -1})
