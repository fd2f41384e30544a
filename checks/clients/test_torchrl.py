import pytest
from torchrl.envs import GymEnv, PettingZooWrapper, check_env_specs

import traffic_gym


@pytest.mark.parametrize("keywords", [{}, {"num_envs": 2}])
def test_gym_env(task, keywords):
    env = GymEnv(
        f"traffic_gym:traffic_gym/{task}-v0",
        horizon=10,
        categorical_action_encoding=True,
        **keywords,
    )
    check_env_specs(env)
    rollout = env.rollout(50)
    assert rollout.shape[-1] == 10
    assert rollout["next", "truncated"][..., -1, :].all()
    env.close()


def test_its_defaults(task):
    assert GymEnv(f"traffic_gym/{task}-v0").rollout(5)["next", "reward"].isfinite().all()


def test_pettingzoo_wrapper(task):
    env = PettingZooWrapper(traffic_gym.parallel_env(task, horizon=10), categorical_actions=True)
    check_env_specs(env)
    assert env.rollout(50).shape == (10,)
