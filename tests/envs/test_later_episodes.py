"""Saved states and copies leave each env episodes of its own."""

import copy
import pickle

import numpy as np
import pytest

from tests.helpers import make, make_vec, rollout
from traffic_gym import InputError, parallel_env
from traffic_gym.train import make_sb3_env

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def next_start(env, **how):
    env.reset(**how)
    return env.cars().position.tolist()


def saved(task):
    env = make(task)
    rollout(env, 5, seed=77)
    return env.get_state()


@pytest.mark.each_kernel
def test_envs_keep_their_own_seeds_after_one_roads_state(task):
    envs, untouched = make_vec(task, 8), make_vec(task, 8)
    for each in (envs, untouched):
        each.reset(seed=0)
    envs.set_state(saved(task))
    for _ in range(2):
        assert next_start(envs) == next_start(untouched)


@pytest.mark.parametrize("build", [make_vec, make_sb3_env])
def test_envs_without_seeds_derive_them_from_their_index(build):
    if build is make_sb3_env:
        pytest.importorskip("stable_baselines3")
    twins = build("PaceCar", 8), build("PaceCar", 8)
    for envs in twins:
        envs.set_state(saved("PaceCar"))
    first, second = map(next_start, twins)
    assert first == second
    assert len(np.unique(first, axis=0)) == 8


@pytest.mark.parametrize("build", [make, parallel_env])
def test_a_single_env_does_not_repeat_one_start(build):
    env, untouched, state = build("PaceCar"), build("PaceCar"), saved("PaceCar")
    assert next_start(env, seed=3) == next_start(untouched, seed=3)
    for _ in range(3):
        env.set_state(state, seed=1)  # As a planner does.
        env.set_state(state)
        assert next_start(env) == next_start(untouched)


@pytest.mark.parametrize("size", [1, 3])
def test_a_whole_vector_envs_state_restores_its_seeds(size):
    envs = make_vec("PaceCar", size)
    envs.reset()
    state, expected = envs.get_state(), next_start(envs)
    envs.reset(seed=9)
    envs.set_state(state)
    assert next_start(envs) == expected


@pytest.mark.parametrize("build", [make, parallel_env, lambda task: make_vec(task, 2)])
def test_copies_differ_after_an_unseeded_reset_and_warn_after_a_seeded_one(build):
    env = build("Cooperative")
    env.reset()
    copies = [pickle.loads(pickle.dumps(env)) for _ in range(4)]
    assert len(np.unique([*map(next_start, copies)], axis=0)) == 4
    env.reset(seed=0)
    first, second, third = (copy.deepcopy(env) for _ in range(3))
    assert next_start(first) == next_start(env) != next_start(second, seed=5)
    with pytest.warns(UserWarning, match="same episodes"):
        third.reset()


def test_a_state_from_before_a_field_existed_has_its_default():
    env, lagging = make("Convoy-v1").unwrapped, make("Convoy-v1", actuator_lag=0.4).unwrapped
    seen, _ = env.reset(seed=0)
    state = env.get_state()
    del state.fields["actuator_lag"]
    env.reset(seed=1)
    assert np.array_equal(env.set_state(state), seen)
    with pytest.raises(InputError, match=r"saved with actuator_lag=0\.0"):
        lagging.set_state(state)
