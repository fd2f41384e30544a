import gymnasium as gym
import pytest
import torch
from skrl.agents.torch.ppo import PPO, PPO_CFG
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from skrl.utils.model_instantiators import torch as models

import traffic_gym  # noqa: F401

NETWORK = [
    {
        "name": "net",
        "input": "OBSERVATIONS",
        "layers": ["flatten", {"linear": 16}],
        "activations": "tanh",
    }
]
POLICIES = {
    gym.spaces.Discrete: models.categorical_model,
    gym.spaces.MultiDiscrete: models.multicategorical_model,
    gym.spaces.Box: models.gaussian_model,
}


@pytest.mark.parametrize("envs", [1, 4])
def test_default_ppo(task, envs):
    set_seed(0)
    name = f"traffic_gym/{task}-v0"
    env = wrap_env(
        gym.make(name, horizon=20) if envs == 1 else gym.make_vec(name, envs, horizon=20)
    )
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    policy = POLICIES[type(env.action_space)](**spaces, network=NETWORK, output="ACTIONS")
    value = models.deterministic_model(**spaces, network=NETWORK, output="ONE")
    for role, model in (("policy", policy), ("value", value)):
        model.init_state_dict(role=role)
    before = torch.nn.utils.parameters_to_vector(policy.parameters()).clone()
    settings = PPO_CFG()
    memory = RandomMemory(memory_size=settings.rollouts, num_envs=envs)
    agent = PPO(models={"policy": policy, "value": value}, memory=memory, cfg=settings, **spaces)
    run = {"timesteps": 64, "headless": True, "close_environment_at_exit": False}
    SequentialTrainer(env=env, agents=agent, cfg=run).train()
    after = torch.nn.utils.parameters_to_vector(policy.parameters())
    assert after.isfinite().all()
    assert (after != before).any()
