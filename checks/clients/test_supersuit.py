import numpy as np
import pytest
import supersuit
from stable_baselines3 import PPO

from traffic_gym import Agent, InputError, evaluate, parallel_env
from traffic_gym.train import make_sb3_env


def random_actions(env):
    return {agent: env.action_space(agent).sample() for agent in env.agents}


def test_frame_skip(task):
    env, steps = supersuit.frame_skip_v0(parallel_env(task, horizon=12), 4), 0
    env.reset(seed=0)
    while env.agents:
        env.step(random_actions(env))
        steps += 1
    assert steps == 3


def test_black_death_goes_on_past_the_horizon(task):
    env = supersuit.black_death_v3(parallel_env(task, horizon=3))
    env.reset(seed=0)
    ended = [all(env.step(random_actions(env))[2].values()) for _ in range(4)]
    assert ended == [False, False, False, True]


def test_the_sb3_tutorial(task):
    env = supersuit.frame_stack_v1(supersuit.black_death_v3(parallel_env(task, horizon=10)), 3)
    rows = supersuit.pettingzoo_env_to_vec_env_v1(env)
    rows = supersuit.concat_vec_envs_v1(rows, 2, num_cpus=1, base_class="stable_baselines3")
    model = PPO("MlpPolicy", rows, n_steps=32, batch_size=64, n_epochs=1).learn(64)
    stacked = supersuit.frame_stack_v1(parallel_env(task, horizon=10), 3)
    assert np.isfinite(evaluate(stacked, Agent(model), 2)["return"].mean)


def test_unseeded_copies_play_different_episodes():
    rows = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env("Motorway"))
    observations, _ = supersuit.concat_vec_envs_v1(rows, 8).reset()
    assert len(np.unique(observations.reshape(8, -1), axis=0)) == 8


def test_changed_actions_are_played_or_refused():
    env = parallel_env("Cooperative", horizon=50)
    env = supersuit.action_lambda_v1(env, lambda action, space: 5 - action, lambda space: space)
    assert evaluate(env, "expert", 4)["return"].mean < 0.5  # The bare expert has 17.8.
    with pytest.raises(InputError, match="would be ignored"):
        make_sb3_env(env)
