"""batch-ppo's numbers against SB3's, on the same rollout."""

import numpy as np
import pytest

from tests.helpers import TINY, make
from traffic_gym import evaluate
from traffic_gym.engine.rows import CarRows
from traffic_gym.train import make_sb3_env, train
from traffic_gym.train.batch_ppo import BatchPpo, Samples, advantages_of
from traffic_gym.train.fleet import Fleet
from traffic_gym.train.learner import episode_seed, input_moments
from traffic_gym.train.plan import make_plan

sb3 = pytest.importorskip("stable_baselines3")
import torch  # noqa: E402
from stable_baselines3.common.logger import configure  # noqa: E402

from traffic_gym.train.batch_learner import copy_to_sb3  # noqa: E402


def learner_and_fleet(task, **recipe):
    plan = make_plan(task, {}, {"algorithm": "batch-ppo", **recipe}, 0)
    unscaled = input_moments(plan.practice, 0, standardize=False)
    ppo = BatchPpo(plan.recipe, plan.task.action_count, *unscaled, np.random.default_rng(0))
    fleet = Fleet(plan.practice, plan.recipe.envs, CarRows())
    fleet.restart(0, 0)
    return ppo, fleet


def weights_of(policy):
    return torch.nn.utils.parameters_to_vector(policy.parameters()).detach().numpy().copy()


@pytest.mark.parametrize("name", ["PaceCar", "Platoon"])
def test_advantages_loss_and_update_equal_sb3s(name):
    settings = {"n_steps": 16, "batch_size": 128, "n_epochs": 1, "gamma": 0.9, "ent_coef": 0.05}
    ours, _ = learner_and_fleet(name, hidden=[8, 8], shared=False, **settings)
    random = np.random.default_rng(0)
    network = {"net_arch": [8, 8], "activation_fn": torch.nn.ReLU}
    theirs = sb3.PPO(
        "MlpPolicy", make_sb3_env(name, 8), 0.01, policy_kwargs=network, seed=0, **settings
    )
    copy_to_sb3(ours.model, theirs.policy)
    _, callback = theirs._setup_learn(128)
    theirs.set_logger(configure(None, []))
    theirs.collect_rollouts(theirs.env, callback, buffer := theirs.rollout_buffer, 16)

    values = np.vstack([buffer.values, ours.model.forward(theirs._last_obs)[1]])
    advantages = advantages_of(buffer.rewards, values, np.ones((16, 8), bool), 0.9, 0.95)
    np.testing.assert_allclose(advantages, buffer.advantages, atol=1e-4)

    actions = buffer.actions.ravel().astype(np.int64 if ours.model.choices else np.float32)
    columns = buffer.log_probs, advantages, advantages + buffer.values
    samples = Samples(buffer.observations.reshape(128, -1), actions, *(c.ravel() for c in columns))
    # Far enough from the policy that acted for the clip to hold on some rows.
    ours.model.weights += random.normal(0, 0.2, len(ours.model.weights))
    copy_to_sb3(ours.model, theirs.policy)
    for _ in range(3):
        losses = ours.update(samples, 0.01, False, random)
        theirs.train()
        for part, value in losses._asdict().items():
            assert value == pytest.approx(theirs.logger.name_to_value[f"train/{part}"], abs=1e-4)
    assert 0 < theirs.logger.name_to_value["train/clip_fraction"] < 1
    expected = weights_of(theirs.policy)
    copy_to_sb3(ours.model, theirs.policy)
    np.testing.assert_allclose(weights_of(theirs.policy), expected, atol=2e-4)


def test_the_gradient_through_shared_layers_is_the_losss():
    ppo, fleet = learner_and_fleet("PaceCar", hidden=[6], shared=True, envs=16)
    model, samples = ppo.model, ppo.collect(fleet, 8, np.random.default_rng(0))
    model.differentiate(samples, 0.1)
    step = 1e-3 * model.gradient / np.linalg.norm(model.gradient)
    predicted, losses = model.gradient @ step, []
    for move in (step, -2 * step):
        model.weights += move
        losses.append(model.differentiate(samples, 0.1).loss)
    assert (losses[0] - losses[1]) / 2 == pytest.approx(predicted, rel=0.02)


def test_empty_slots_are_left_out():
    ppo, fleet = learner_and_fleet("OpenRoad", envs=4)
    samples = ppo.collect(fleet, 10, np.random.default_rng(0))
    assert 100 < len(samples.rows) < 4 * 48 * 10
    assert (samples.rows[:, 0] == 1).all()


def test_a_slot_that_is_refilled_at_once_holds_another_car():
    (_, fleet), twin, refilled = learner_and_fleet("Merge", envs=1), make("Merge"), 0
    twin.reset(seed=episode_seed(0, 1))

    def ids_by_slot():
        cars = twin.cars()
        return {slot: car for slot, car in zip(cars.agent, cars.id, strict=True) if slot >= 0}

    while fleet.steps_left:
        before = ids_by_slot()
        fleet.step(np.full(len(fleet.rows), 5))
        twin.step([5] * 32)
        after = ids_by_slot()
        assert set(np.flatnonzero(fleet.stayed)) == dict(before.items() & after.items()).keys()
        refilled += sum(before.get(slot, car) != car for slot, car in after.items())
    assert refilled


def test_a_car_that_leaves_takes_no_later_reward():
    rewards, goes_on = np.float32([[1], [1], [100]]), np.array([[True], [False], [True]])
    assert advantages_of(rewards, np.zeros((4, 1), np.float32), goes_on, 1, 1)[:2, 0].tolist() == [
        2,
        1,
    ]


@pytest.mark.slow
def test_it_learns_to_dissolve_the_jam_and_sb3_goes_on_from_its_zip(tmp_path):
    train("PaceCar", tmp_path, {"steps": 2_000_000, "checkpoints": 2}, episodes=2)
    assert evaluate("PaceCar", tmp_path, 50)["flow"].low > 0.4
    model = sb3.PPO.load(tmp_path / "model.zip", make_sb3_env("PaceCar", 1), seed=0)
    assert evaluate("PaceCar", model.learn(6000), 50)["flow"].low > 0.4


def test_it_learns_a_continuous_action(tmp_path):
    recipe = {**TINY["batch-ppo"], "steps": 150_000, "envs": 128, "batch_size": 512, "gamma": 0.9}
    train(
        "Platoon", tmp_path, {**recipe, "hold": 5, "learning_rate": 0.01}, horizon=200, episodes=2
    )
    gain = evaluate("Platoon", tmp_path, 20, horizon=200) - evaluate(
        "Platoon", "random", 20, horizon=200
    )
    assert gain["return"].low > 0
