"""A model that lacks its preprocessing gets no score, or none without a word."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from tests.helpers import ROOT, make
from traffic_gym import Agent, InputError, evaluate, record, register
from traffic_gym.train import make_sb3_env

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
_SETTINGS = {
    "PPO": {"n_steps": 16, "batch_size": 16, "n_epochs": 1},
    "A2C": {},
    "DQN": {"learning_starts": 8, "buffer_size": 2000},
}


def reloaded(name, folder, algorithm="PPO", **normalising):
    """A model, and its zip as loaded with a bare env."""
    env, kind = make_sb3_env(name, 2, seed=0), getattr(sb3, algorithm)
    env = VecNormalize(env, **normalising) if normalising else env
    model = kind("MlpPolicy", env, seed=0, **_SETTINGS[algorithm]).learn(64)
    model.save(folder / "model.zip")
    return model, kind.load(folder / "model.zip", make_sb3_env(name))


@pytest.mark.parametrize("algorithm", _SETTINGS)
@pytest.mark.parametrize("name", ["PaceCar", "Bottleneck"])
def test_normalised_observations_are_refused_and_normalised_rewards_scored(
    name, algorithm, tmp_path
):
    model, loaded = reloaded(name, tmp_path, algorithm, norm_obs=True)
    for policy in (loaded, model.policy, Agent(loaded, lambda env: env)):
        with pytest.raises(InputError, match="trained on normalised"):
            evaluate(name, policy, 2, horizon=9)
    model, loaded = reloaded(name, tmp_path, algorithm, norm_obs=False)
    first, *others = (evaluate(name, p, 2, horizon=9) for p in (model, loaded, model.policy))
    assert others == [first, first]


def test_where_nothing_shows_what_was_normalised_it_warns(tmp_path):
    with pytest.warns(UserWarning, match="no longer holds"):
        evaluate("Motorway", reloaded("Motorway", tmp_path, norm_obs=True)[1], 2, horizon=5)
    for algorithm in ("PPO", "DQN"):
        evaluate("Motorway", reloaded("Motorway", tmp_path, algorithm)[1], 2, horizon=5)


def test_a_runs_own_zip_loads_with_an_env():
    model = sb3.PPO.load(ROOT / "tests/stored/format-1/run/model.zip", make("PaceCar"))
    assert evaluate("PaceCar", model, 2, horizon=9)["flow"].mean > 0


def test_new_statistics_are_told(tmp_path):
    reloaded("PaceCar", tmp_path, norm_obs=True)
    model = sb3.PPO.load(tmp_path / "model.zip", VecNormalize(make_sb3_env("PaceCar")))
    with pytest.warns(UserWarning, match="VecNormalize is new"):
        evaluate("PaceCar", model, 2, horizon=5)


def test_unrounded_observations_are_the_roads_own(tmp_path):
    register("Soft", base="Motorway", observation=lambda traffic: np.tanh(traffic.observation))
    model, _ = reloaded("Soft", tmp_path, norm_obs=True)
    wrapped = record("Soft", Agent(model, lambda env: env), horizon=9)
    assert (wrapped.action == record("Soft", model, horizon=9).action).all()
    model, _ = reloaded("Soft", tmp_path, norm_obs=False)
    assert evaluate("Soft", tmp_path / "model.zip", 2, horizon=9) == evaluate(
        "Soft", model, 2, horizon=9
    )


@pytest.mark.parametrize("controlled", [1, 22])
def test_wrappers_are_checked_for_any_number_of_cars(controlled):
    model = sb3.PPO("MlpPolicy", wrappers.NormalizeObservation(make("Cooperative", controlled=1)))
    fields = {"controlled": controlled, "horizon": 2}
    with pytest.warns(UserWarning, match="update_running_mean = False"):
        evaluate("Cooperative", Agent(model, wrappers.NormalizeObservation), 1, **fields)
    with pytest.raises(InputError, match="trained on normalised"):
        evaluate("Cooperative", model.policy, 1, **fields)
    scaled = Agent("expert", lambda env: VecNormalize(DummyVecEnv([lambda: env])), rows=True)
    with pytest.raises(InputError, match="wrappers change it"):
        evaluate("Cooperative", scaled, 1, **fields)


class Shrunk(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(wrappers.AddRenderObservation(env))
        self.observation_space = gym.spaces.Box(0, 255, (40, 48, 3), np.uint8)

    def observation(self, frame):
        return np.resize(frame[::8, ::8], (40, 48, 3))


@pytest.mark.parametrize("controlled", [1, 2])
def test_a_cnn_on_rendered_frames_is_scored(controlled):
    fields = {"horizon": 4, "controlled": controlled}
    env = Shrunk(make("PaceCar", render_mode="rgb_array", **fields))
    model = sb3.PPO("CnnPolicy", env, n_steps=8, batch_size=8, seed=0)
    seen, total = env.reset(seed=0)[0], 0
    for _ in range(4):
        seen, reward, *_ = env.step(model.predict(seen, deterministic=True)[0])
        total += reward
    bare, agent = make("PaceCar"), Agent(model, Shrunk)
    for on, policy in (("PaceCar", agent), (bare, agent), (env, model)):
        assert evaluate(on, policy, 1, **fields).samples["return"] == pytest.approx([total])
    assert bare.render_mode is None
