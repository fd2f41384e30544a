"""batch-ppo's numbers against SB3's, on the same rollout."""

import io

import numpy as np
import pytest

from tests.helpers import TINY, make
from traffic_gym import evaluate
from traffic_gym.engine.batch.rows import CarRows
from traffic_gym.train import make_sb3_env, train
from traffic_gym.train.common.learner import episode_seed, input_moments
from traffic_gym.train.ppo.actor_critic import ActorCritic, Samples
from traffic_gym.train.ppo.batch_ppo import BatchPpo, gae_advantages
from traffic_gym.train.ppo.ppo_zip import ppo_zip
from traffic_gym.train.ppo.training_rows import TrainingRows
from traffic_gym.train.runs.plan import make_plan

sb3 = pytest.importorskip("stable_baselines3")
import torch  # noqa: E402
from stable_baselines3.common.logger import configure  # noqa: E402
from stable_baselines3.common.utils import set_random_seed  # noqa: E402
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator  # noqa: E402

from traffic_gym.train.sb3_networks import policy_settings  # noqa: E402


def learner_and_fleet(task, **recipe):
    plan = make_plan(task, {}, {"algorithm": "batch-ppo", **recipe}, 0)
    unscaled = input_moments(plan.roads, 0, standardize=False)
    network = plan.roads.inputs, plan.recipe.hidden, plan.task.action_count, plan.recipe.shared
    ppo = BatchPpo(plan.recipe, ActorCritic(*network, np.random.default_rng(0)), *unscaled)
    roads = TrainingRows(plan.roads, plan.recipe.envs, CarRows())
    roads.restart(0, 0)
    return ppo, roads


def weights_of(policy):
    return torch.nn.utils.parameters_to_vector(policy.parameters()).detach().numpy().copy()


class SameOrder:
    """Shuffles as SB3 does after the same `set_random_seed`."""

    permutation = staticmethod(np.random.permutation)


# The last minibatch is whole; short; a single row; and of several pieces.
@pytest.mark.filterwarnings("ignore:You have specified a mini-batch")
@pytest.mark.parametrize(
    ("envs", "batch_size", "hidden"),
    [(8, 128, [8, 8]), (8, 50, [8]), (8, 127, []), (70, 700, [64, 64])],
)
@pytest.mark.parametrize(
    ("name", "activation"), [("PaceCar", "relu"), ("Platoon", "relu"), ("PaceCar", "tanh")]
)
def test_advantages_losses_and_updates_equal_sb3s(name, activation, envs, batch_size, hidden):
    settings = {
        "n_steps": 16,
        "batch_size": batch_size,
        "n_epochs": 2,
        "gamma": 0.9,
        "ent_coef": 0.05,
    }
    plan = make_plan(
        name, {}, {"algorithm": "batch-ppo", "hidden": hidden, "shared": False, **settings}, 0
    )
    unscaled, random = input_moments(plan.roads, 0, False), np.random.default_rng(0)
    shape = plan.roads.inputs, hidden, plan.task.action_count
    ours = BatchPpo(plan.recipe, ActorCritic(*shape, False, random, 0, activation), *unscaled)
    network = policy_settings(hidden, *unscaled, activation)
    theirs = sb3.PPO(
        "MlpPolicy", make_sb3_env(name, envs), 0.003, policy_kwargs=network, seed=0, **settings
    )

    def copy_to_sb3():
        zipped = ppo_zip(ours.model, *unscaled, plan.roads, plan.recipe, 0)
        theirs.policy.load_state_dict(sb3.PPO.load(io.BytesIO(zipped)).policy.state_dict())

    copy_to_sb3()
    _, callback = theirs._setup_learn(128)
    theirs.set_logger(configure(None, []))
    theirs.collect_rollouts(theirs.env, callback, buffer := theirs.rollout_buffer, 16)

    values = np.vstack([buffer.values, ours.model.act(theirs._last_obs, random)[2]])
    advantages = gae_advantages(buffer.rewards, values, np.ones((16, envs), bool), 0.9, 0.95)
    np.testing.assert_allclose(advantages, buffer.advantages, atol=1e-4)

    actions = buffer.actions.astype(np.int64 if ours.model.choices else np.float32)
    columns = actions, buffer.log_probs, advantages, advantages + buffer.values
    rows = buffer.swap_and_flatten(buffer.observations)
    samples = Samples(rows, *(buffer.swap_and_flatten(column).ravel() for column in columns))
    # Far enough from the policy that acted for the clip to hold on some rows.
    ours.model.weights += random.normal(0, 0.5 / max([4, *hidden]) ** 0.5, len(ours.model.weights))
    copy_to_sb3()
    for seed in range(2):
        set_random_seed(seed)
        losses = ours.update(samples, 0.003, False, SameOrder)
        set_random_seed(seed)
        theirs.train()
        for part, value in losses._asdict().items():
            logged = theirs.logger.name_to_value[f"train/{part}"]
            assert value == pytest.approx(logged, rel=1e-3, abs=1e-4), part
    assert 0 < theirs.logger.name_to_value["train/clip_fraction"] < 1
    expected = weights_of(theirs.policy)
    copy_to_sb3()
    np.testing.assert_allclose(weights_of(theirs.policy), expected, atol=2e-4)


def test_actions_are_drawn_by_their_chances():
    ppo, roads = learner_and_fleet("PaceCar", hidden=[], envs=1)
    (weights, biases), chances = ppo.model.actor_layers()[0], [0.3, 0.05, 0.1, 0.2, 0.15, 0.2]
    weights[:], biases[:] = 0, np.log(chances) + 200
    actions, logs, _ = ppo.model.act(roads.rows.repeat(30_001, axis=0), np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(actions) / len(actions), chances, atol=0.01)
    np.testing.assert_allclose(np.exp(logs), np.take(chances, actions), atol=1e-4)


@pytest.mark.parametrize("name", ["PaceCar", "Platoon"])
def test_sb3_trains_on_from_the_zip_and_tensorboard_reads_the_log(name, tmp_path):
    train(name, tmp_path, {**TINY["batch-ppo"], "gamma": 0.9}, horizon=10, episodes=2)
    model = sb3.PPO.load(tmp_path / "model.zip", make_sb3_env(name, 2), n_steps=8, batch_size=16)
    before = weights_of(model.policy)
    assert (model.gamma, model.num_timesteps > 0) == (0.9, True)
    model.learn(16).save(tmp_path / "later.zip")
    assert (weights_of(sb3.PPO.load(tmp_path / "later.zip").policy) != before).any()
    log = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert {"rollout/ep_rew_mean", "train/approx_kl", "time/fps"} < set(log.Tags()["scalars"])
    assert log.Scalars("rollout/ep_len_mean")[0].value == 10


def test_the_gradient_through_shared_layers_is_the_losss():
    ppo, roads = learner_and_fleet("PaceCar", hidden=[6], shared=True, envs=16)
    model, samples = ppo.model, ppo.collect(roads, 8, np.random.default_rng(0))
    model.differentiate(samples, 0.1)
    step = 1e-3 * model.gradient / np.linalg.norm(model.gradient)
    predicted, losses = model.gradient @ step, []
    for move in (step, -2 * step):
        model.weights += move
        losses.append(model.differentiate(samples, 0.1).loss)
    assert (losses[0] - losses[1]) / 2 == pytest.approx(predicted, rel=0.02)


def test_empty_slots_are_left_out():
    ppo, roads = learner_and_fleet("OpenRoad", envs=4)
    samples = ppo.collect(roads, 10, np.random.default_rng(0))
    assert 100 < len(samples.rows) < 4 * 48 * 10
    assert (samples.rows[:, 0] == 1).all()


def test_a_slot_that_is_refilled_at_once_holds_another_car():
    (_, roads), twin, refilled = learner_and_fleet("Merge", envs=1), make("Merge"), 0
    twin.reset(seed=episode_seed(0, 1))

    def ids_by_slot():
        cars = twin.cars()
        return {slot: car for slot, car in zip(cars.agent, cars.id, strict=True) if slot >= 0}

    while roads.steps_left:
        before = ids_by_slot()
        roads.step(np.full(len(roads.rows), 5))
        twin.step([5] * 32)
        after = ids_by_slot()
        assert set(np.flatnonzero(roads.stayed)) == dict(before.items() & after.items()).keys()
        refilled += sum(before.get(slot, car) != car for slot, car in after.items())
    assert refilled


def test_a_car_that_leaves_takes_no_later_reward():
    rewards, goes_on = np.float32([[1], [1], [100]]), np.array([[True], [False], [True]])
    assert gae_advantages(rewards, np.zeros((4, 1), np.float32), goes_on, 1, 1)[:2, 0].tolist() == [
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
