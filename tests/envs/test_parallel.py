import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import make, make_vec, random_actions
from traffic_gym import InputError, baselines, evaluate, parallel_env

pettingzoo_test = pytest.importorskip("pettingzoo.test")


@pytest.mark.parametrize("reward", ["team", "local"])
@pytest.mark.each_kernel
def test_pettingzoo_checks(task, reward):
    with pytest.warns(UserWarning, match="Ignoring unknown reset options") as caught:
        pettingzoo_test.parallel_api_test(parallel_env(task, reward, horizon=20), 25)
    assert sum(one.category is UserWarning for one in caught) == 1
    pettingzoo_test.parallel_seed_test(lambda: parallel_env(task, reward, horizon=20))


@pytest.mark.each_kernel
def test_it_is_the_gymnasium_env_split_by_car(task):
    multi, single = parallel_env(task, controlled=3, horizon=9), make(task, controlled=3, horizon=9)
    multi.reset(seed=4)
    single.reset(seed=4)
    agents, states = multi.possible_agents, set()
    for action in random_actions(single, 9):
        seen, rewards, terminated, truncated, infos = multi.step(
            dict(zip(agents, action, strict=True))
        )
        expected = single.step(action)
        assert (np.array([seen[agent] for agent in agents]) == expected[0]).all()
        for agent in agents:
            infos[agent].pop("action_mask", None)
            assert (rewards[agent], terminated[agent], truncated[agent], infos[agent]) == expected[
                1:
            ]
        assert multi.state() in multi.state_space
        states.add(multi.state().tobytes())
    assert multi.agents == []
    assert len(states) > 1
    assert multi.step({}) == ({}, {}, {}, {}, {})
    with pytest.raises(gym.error.ResetNeeded):
        multi.step(dict.fromkeys(agents, 0))


def test_local_rewards_differ_between_cars(task):
    env = parallel_env(task, "local", controlled=3)
    seen, _ = env.reset(seed=0)
    policy, spreads = baselines.make("random", env), []
    for _ in range(40):
        seen, rewards, *_ = env.step({agent: policy(row) for agent, row in seen.items()})
        spreads.append(np.ptp(list(rewards.values())))
    assert max(spreads) > 0


def test_the_local_reward_on_the_ring_is_a_car_and_four_behind():
    env = parallel_env("PaceCar", "local", cars=7, p=0, p0=0)
    env.reset(options={"position": range(0, 70, 10), "speed": [0, 4, 4, 0, 1, 2, 3]})
    assert env.step({"car_0": 5})[1]["car_0"] == pytest.approx((1 + 4 + 3 + 2 + 1) / 5 / 5)


@pytest.mark.each_space
def test_a_missing_agent_is_named(task):
    env = parallel_env(task, controlled=2)
    env.reset()
    with pytest.raises(InputError, match="car_1"):
        env.step({"car_0": 0})


@pytest.mark.parametrize("reward", ["team", "local"])
def test_held_actions_are_those_of_the_vector_env(reward):
    settings = {"controlled": 3, "horizon": 5, "reward": reward, "hold": 2}
    rows = make_vec("Cooperative", 1, rows=True, **settings)
    for env in (parallel_env("Cooperative", **settings), parallel_env(rows)):
        env.reset(seed=0), rows.reset(seed=0)
        for actions in random_actions(rows, 3):
            seen, rewards, *_ = env.step(dict(zip(env.agents, actions, strict=True)))
            expected = rows.step(actions)
            assert (np.array([*seen.values()]) == expected[0]).all()
            assert [*rewards.values()] == expected[1].tolist()
        assert env.agents == []
        assert evaluate(env, "expert", 1) == evaluate(rows, "expert", 1)


@pytest.mark.parametrize("hold", [1, 2])
def test_the_infos_hold_the_vector_envs_masks(hold):
    env, envs = parallel_env("Motorway", hold=hold), make_vec("Motorway", 1, hold=hold)
    infos, _ = env.reset(seed=0)[1], envs.reset(seed=0)
    for _ in range(3):
        masks = [info["action_mask"] for info in infos.values()]
        assert (masks == envs.action_masks()[0]).all()
        assert (env.state() == envs.state()[0]).all()
        actions = [env.action_space("car_0").sample(mask) for mask in masks]
        infos, _ = env.step(dict(zip(env.agents, actions, strict=True)))[4], envs.step([actions])
    assert "action_mask" not in parallel_env("Platoon").reset()[1]["car_0"]
