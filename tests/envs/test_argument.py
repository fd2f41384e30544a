"""What a user hands in is honoured or refused."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import traffic_gym
from tests.helpers import TINY, make, make_vec
from traffic_gym import InputError, baselines
from traffic_gym.envs.single import TrafficEnv
from traffic_gym.train import make_sb3_env, sweep, train

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.vec_env import VecNormalize  # noqa: E402

P = "traffic_gym/PaceCar-v0"


class Parked(TrafficEnv):
    def step(self, action):
        return super().step(0)


class Monitor(gym.RewardWrapper):  # Named like a wrapper that changes nothing.
    def reward(self, reward):
        return -reward


def patched():
    env = make("PaceCar")
    env.step = lambda action: TrafficEnv.step(env, 0)
    return env


CHANGED = {
    "TransformReward": lambda: wrappers.TransformReward(make("PaceCar"), lambda r: -r),
    "Parked": lambda: Parked("PaceCar"),
    "Monitor": lambda: Monitor(make("PaceCar")),
    "TrafficEnv": patched,
    "NormalizeReward": lambda: wrappers.vector.NormalizeReward(make_vec("PaceCar", 2)),
    "VecNormalize": lambda: VecNormalize(make_sb3_env("PaceCar", 2)),
    "Autoreset": lambda: gym.vector.SyncVectorEnv([lambda: wrappers.Autoreset(make("PaceCar"))]),
}
BUILDERS = {
    "make_sb3_env": lambda env, out: make_sb3_env(env, seed=0),
    "parallel_env": lambda env, out: traffic_gym.parallel_env(env),
    "train": lambda env, out: train(env, out, TINY["cem"], horizon=5),
    "sweep": lambda env, out: sweep([env], out, recipe=TINY["cem"]),
    "TrafficEnv": lambda env, out: TrafficEnv(env),
}


@pytest.mark.parametrize("builder", BUILDERS)
@pytest.mark.parametrize("layer", CHANGED)
def test_what_builds_roads_of_its_own_refuses_a_changed_env(builder, layer, tmp_path):
    with pytest.raises(InputError, match=f"{layer} would be ignored.*register"):
        BUILDERS[builder](CHANGED[layer](), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_time_limit_is_taken_over(tmp_path):
    env = make("PaceCar", max_episode_steps=20)
    run = json.loads((train(env, tmp_path, TINY["cem"]) / "run.json").read_text())
    assert run["config"]["horizon"] == 20
    assert make_sb3_env(env).config.horizon == traffic_gym.parallel_env(env).config.horizon == 20


def test_a_time_limit_past_the_horizon_is_told():
    with pytest.warns(UserWarning, match="Pass horizon=2000"):
        make_vec("PaceCar", 2, max_episode_steps=2000)
    with pytest.warns(UserWarning, match="Pass horizon=2000"):
        traffic_gym.record(make("PaceCar", max_episode_steps=2000), "expert")


def test_an_adapters_reward_and_hold_are_taken_over(tmp_path):
    env = make_sb3_env("PaceCar", reward="local", hold=3, horizon=30)
    recipe = json.loads((train(env, tmp_path, TINY["ppo"]) / "run.json").read_text())["recipe"]
    assert (recipe["reward"], recipe["hold"]) == ("local", 3)
    actions = traffic_gym.record(env, "random").action.reshape(10, 3)
    assert (actions == actions[:, :1]).all()
    through_pettingzoo = traffic_gym.record(traffic_gym.parallel_env(env), "random")
    assert (through_pettingzoo.action.reshape(10, 3) == actions).all()


def test_envs_that_differ_are_not_taken_for_the_first():
    envs = gym.vector.SyncVectorEnv([lambda n=n: make("PaceCar", cars=n) for n in (10, 20)])
    with pytest.raises(InputError, match="differ"):
        traffic_gym.evaluate(envs, "expert")


def test_a_subclass_is_played():
    parked = traffic_gym.evaluate(Parked("PaceCar", horizon=40), "expert", 3)
    assert parked == traffic_gym.evaluate("PaceCar", lambda o: np.zeros(len(o)), 3, horizon=40)


def test_a_baseline_refuses_an_env_that_it_would_misread():
    with pytest.raises(InputError, match="NormalizeObservation comes between"):
        baselines.make("expert", wrappers.NormalizeObservation(make("PaceCar")))

    class Shaped(gym.Wrapper):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 1, *rest

    env = Shaped(make("PaceCar"))
    assert baselines.make("expert", env)(env.reset(seed=0)[0]) in env.action_space


def test_a_baseline_follows_the_fields_that_it_is_played_under():
    made_for_another = baselines.make("expert", make("Bottleneck", length=20))
    scores = [
        traffic_gym.evaluate("Bottleneck", p, 4, length=300) for p in (made_for_another, "expert")
    ]
    assert scores[0]["flow"] == scores[1]["flow"]


@pytest.mark.parametrize("wrapper", [None, Monitor])
def test_a_field_set_as_an_attribute_is_refused(wrapper):
    envs = make_vec_env(P, 1, wrapper_class=wrapper)
    envs.set_attr("cars", 20)
    with pytest.raises(InputError, match="cars: setting it as an attribute"):
        envs.reset()
    envs.set_options({"fields": {"cars": 20}})
    envs.reset()
    assert len(envs.envs[0].unwrapped.cars().id) == 20


def test_other_ways_to_set_a_field_are_refused():
    counted = wrappers.RecordEpisodeStatistics(make("PaceCar"))
    for attempt in (
        lambda: counted.set_wrapper_attr("p", 0.5),
        lambda: setattr(counted.unwrapped, "length", 50),
        lambda: setattr(make_vec("PaceCar", 2), "cars", 20),
        lambda: make_vec("PaceCar", 2, vectorization_mode="sync").set_attr("horizon", 5),
    ):
        with pytest.raises(InputError, match="setting it as an attribute"):
            attempt()
    wrappers.DelayObservation(make("Platoon"), 2).reset()  # Its `delay` is its own.


def test_listed_cars_act_in_the_order_given():
    env = make("Platoon", controlled=[9, 2])
    env.reset(seed=0)
    observation = env.step([-1, 0])[0]
    assert env.unwrapped.cars().speed.argmin() == 9
    assert observation[0, -1] < observation[1, -1]
