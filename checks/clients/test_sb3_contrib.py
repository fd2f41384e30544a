import numpy as np
import pytest
import sb3_contrib
from gymnasium import make
from sb3_contrib.common.wrappers import ActionMasker

from traffic_gym import evaluate, load_policy
from traffic_gym.train import make_sb3_env

ON_POLICY = {"n_steps": 16, "batch_size": 16}
OFF_POLICY = {"buffer_size": 500, "learning_starts": 16}
SETTINGS = {"RecurrentPPO": ON_POLICY, "TRPO": ON_POLICY, "QRDQN": OFF_POLICY, "TQC": OFF_POLICY}


def same_from_its_zip(model, task):
    model.save("model.zip")
    assert type(load_policy("model.zip", task)) is type(model)
    live, stored = (evaluate(task, policy, 2, horizon=20) for policy in (model, "model.zip"))
    assert live["return"] == stored["return"]


@pytest.mark.parametrize("name", ["RecurrentPPO", "TRPO", "off-policy"])
def test_it_learns_and_its_zip_is_scored(task, name):
    if name == "off-policy":
        name = "TQC" if task == "Platoon" else "QRDQN"
    policy = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    model = getattr(sb3_contrib, name)(policy, make_sb3_env(task, 2, horizon=20), **SETTINGS[name])
    same_from_its_zip(model.learn(100), task)


@pytest.mark.parametrize("task", ["PaceCar", "Cooperative"])
def test_masked_actions(task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = make(f"traffic_gym/{task}-v0", horizon=20)
    moving = np.tile(np.arange(6) > 0, env.action_space.shape)
    model = sb3_contrib.MaskablePPO("MlpPolicy", ActionMasker(env, lambda env: moving), **ON_POLICY)
    model.learn(64)
    assert model.rollout_buffer.actions.min() > 0
    with pytest.warns(UserWarning, match="gets none"):
        same_from_its_zip(model, task)
