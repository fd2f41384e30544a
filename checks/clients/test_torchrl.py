import copy
import re

import numpy as np
import pytest
import torch
from tensordict import unravel_key_list
from tensordict.nn import TensorDictModule, TensorDictModuleBase, TensorDictSequential
from torchrl.envs import (
    ExplorationType,
    GymEnv,
    GymWrapper,
    InitTracker,
    PettingZooWrapper,
    TransformedEnv,
    check_env_specs,
    set_exploration_type,
)
from torchrl.modules import (
    LSTMModule,
    MaskedCategorical,
    MultiAgentMLP,
    ProbabilisticActor,
    QValueModule,
)

import traffic_gym
from tests.helpers import ROOT, SHIPPED, make_vec
from traffic_gym import evaluate
from traffic_gym.train import make_sb3_env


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


@pytest.mark.parametrize("name", SHIPPED)
def test_the_native_env_meets_its_specs(name):
    check_env_specs(traffic_gym.torchrl_env(name, 3, reward="local", horizon=2))


def test_a_variant_with_an_image_and_reward_terms_meets_its_specs():
    traffic_gym.register(
        "Pictured",
        base="Motorway",
        observation=lambda traffic: traffic.grid(4, 2),
        reward=lambda traffic: {"base": traffic.reward},
    )
    env = traffic_gym.torchrl_env("Pictured", 2)
    check_env_specs(env)
    assert env.observation_spec.is_in(env.set_state(env.get_state()))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Motorway", {"controlled": "all"}),
        ("Merge", {"p_controlled": 0.3}),
        ("PaceCar", {"hold": 3}),
        ("Freeway-v1", {"hold": 2}),
    ],
)
@pytest.mark.parametrize("reward", ["team", "local"])
def test_a_rollout_is_the_vector_envs_across_an_episodes_end(name, settings, reward):
    env = traffic_gym.torchrl_env(name, 3, 5, reward=reward, horizon=12, **settings)
    envs = make_vec(name, 3, autoreset_mode="SameStep", horizon=12, **settings)
    seen, before = envs.reset(seed=5)[0], -1
    rollout = env.rollout(30, break_when_any_done=False)

    def same(tensor, array):
        return np.array_equal(
            tensor.numpy().ravel(), np.asarray(array, tensor.numpy().dtype).ravel()
        )

    for step in rollout.unbind(1):
        cars, after, ids = step["agents"], step["next"], envs.car_ids()
        assert same(cars["observation"], seen)
        assert same(step["state"], envs.state())
        assert ("action_mask" in cars) == (name != "Freeway-v1")
        assert name == "Freeway-v1" or same(cars["action_mask"], envs.action_masks())
        if name == "Merge":
            assert same(cars["filled"], ids >= 0)
            assert same(cars["new_car"], (ids >= 0) & (ids != before))
        seen, team, _, truncated, info = envs.step(cars["action"].numpy())
        paid = envs.local_rewards() if reward == "local" else team.repeat(ids.shape[1])
        assert same(after["agents", "reward"], paid)
        assert same(after["agents", "observation"], np.stack(info.get("final_obs", seen)))
        assert same(after["truncated"], truncated) and same(after["done"], truncated)
        before = -1 if truncated.any() else ids
    assert rollout["next", "done"].sum() >= 6
    assert not rollout["next", "terminated"].any()


def test_some_roads_can_be_reset_and_all_seeded_copied_and_drawn():
    env = traffic_gym.torchrl_env("Cooperative", 2, horizon=3, render_mode="rgb_array")
    env.set_seed(4)
    first = env.reset()["state"]
    now = env.step_mdp(env.rand_step())
    mixed = env.reset(now.clone().set("_reset", torch.tensor([[True], [False]])))
    assert (mixed["state"] != now["state"]).any(dim=1).tolist() == [True, False]
    for one in (copy.deepcopy(env), env):
        done = one.rollout(2, auto_reset=False, tensordict=mixed.clone())["next", "done"]
        assert done[:, -1, 0].tolist() == [False, True]
    assert (env.reset(seed=4)["state"] == first).all()
    assert env.render().ndim == 3
    env.close()


def masked_actor(features, actions, cars, **settings):
    torch.manual_seed(0)
    settings = {"centralized": False, "share_params": True, **settings}
    network = MultiAgentMLP(features, actions, cars, depth=1, num_cells=8, **settings)
    return ProbabilisticActor(
        TensorDictModule(network, [("agents", "observation")], [("agents", "logits")]),
        in_keys={"logits": ("agents", "logits"), "mask": ("agents", "action_mask")},
        out_keys=[("agents", "action")],
        distribution_class=MaskedCategorical,
    )


def own_rollout(policy, env):
    with set_exploration_type(ExplorationType.DETERMINISTIC), torch.no_grad():
        return env.rollout(1000, policy)


@pytest.mark.parametrize("hold", [1, 2])
def test_a_tensordict_policy_is_scored_as_torchrl_plays_it(hold):
    policy = masked_actor(16, 24, 29)
    env = traffic_gym.torchrl_env("Motorway", 3, 0, horizon=8, hold=hold)
    rollout = own_rollout(policy, env)
    returns = hold * rollout["next", "agents", "reward"][:, :, 0, 0].sum(dim=1).numpy()
    for given in (env, make_sb3_env(env, 3, interleave=True)):
        assert evaluate(given, policy, 3).samples["return"] == pytest.approx(returns)
    actions = traffic_gym.record(env, policy).action[-8::hold]
    assert np.array_equal(actions, rollout["agents", "action"][0])
    sampled = evaluate(env, traffic_gym.Agent(policy, deterministic=False), 3)
    assert sampled.samples["return"] != pytest.approx(returns)


def test_only_a_shared_network_drives_another_number_of_cars():
    policy = masked_actor(16, 24, 96)
    made_for_ten = evaluate("Motorway", masked_actor(16, 24, 10), 2, horizon=8, controlled=10)
    assert evaluate("Motorway", policy, 2, horizon=8, controlled=10) == made_for_ten
    own_rollout(policy, traffic_gym.torchrl_env("Motorway", horizon=2, controlled="all"))
    for settings in ({"centralized": True}, {"share_params": False}):
        with pytest.raises(traffic_gym.InputError, match="made for 5 cars, and here 29"):
            evaluate("Motorway", masked_actor(16, 24, 5, **settings), 1)
    reader = TensorDictModule(torch.nn.Identity(), ["step_count"], [("agents", "action")])
    with pytest.raises(traffic_gym.InputError, match="reads 'step_count'"):
        evaluate("Motorway", reader, 1)


@pytest.mark.parametrize("group", [(), ("agents",), ("car",)])
def test_a_tensordict_policys_memory_restarts_with_each_new_car(group):
    class Ageing(TensorDictModuleBase):
        in_keys = unravel_key_list([(*group, "observation"), (*group, "age")])
        out_keys = unravel_key_list([(*group, "action"), ("next", *group, "age")])

        def forward(self, data):
            age = data.get((*group, "age"), torch.zeros_like(data[self.in_keys[0]][..., 0]).long())
            return data.set(self.out_keys[0], 5 - age % 3).set(self.out_keys[1], age + 1)

    class Reference:
        def predict(self, observation, state, episode_start, deterministic):
            age = np.where(episode_start, 0, 0 if state is None else state + 1)
            return 5 - age % 3, age

    policies = Ageing(), traffic_gym.Agent(Reference(), rows=True)
    found, expected = (traffic_gym.record("Merge", p, horizon=60).action for p in policies)
    assert np.array_equal(found, expected)


def test_a_single_agents_recurrent_policy_is_scored_as_torchrl_plays_it():
    torch.manual_seed(0)
    memory = LSTMModule(10, 6, in_key="observation", out_key="action_value")
    env = TransformedEnv(GymEnv("traffic_gym/PaceCar-v0", horizon=20), InitTracker())
    env.append_transform(memory.make_tensordict_primer())
    policy = TensorDictSequential(memory, QValueModule(spec=env.action_spec))
    rollout = env.rollout(20, policy, auto_reset=False, tensordict=env.reset(seed=0))
    expected = rollout["action"].argmax(dim=-1)
    assert (
        traffic_gym.record("PaceCar", policy, horizon=20).action[-20:, 0].tolist()
        == expected.tolist()
    )


def test_the_gym_wrapper_takes_a_vector_env_in_same_step_mode():
    envs = make_vec("Motorway", 2, horizon=3, autoreset_mode="SameStep")
    env = GymWrapper(envs, categorical_action_encoding=True)
    assert env.rollout(5, break_when_any_done=False)["next", "truncated"].sum() == 2


def test_the_manuals_example_runs():
    page = (ROOT / "docs/multi-agent.md").read_text(encoding="utf-8")
    exec(re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0], {"traffic_gym": traffic_gym})
