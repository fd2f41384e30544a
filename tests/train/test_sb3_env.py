import numpy as np
import pytest

import traffic_gym
from tests.helpers import controller, make, make_vec, random_actions
from traffic_gym import InputError, baselines
from traffic_gym.engine.task.registry import env_id
from traffic_gym.train import make_sb3_env

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.callbacks import EvalCallback  # noqa: E402
from stable_baselines3.common.env_checker import check_env  # noqa: E402
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402
from stable_baselines3.common.vec_env import VecNormalize  # noqa: E402


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*unconventional shape")
def test_sb3_checker(task):
    check_env(make(task))


@pytest.mark.each_kernel
def test_rows_equal_the_vector_env_with_same_step_autoreset(task):
    fields = {"controlled": 3, "horizon": 4}
    rows, vector = (
        make_sb3_env(task, 2, 7, **fields),
        make_vec(task, 2, autoreset_mode="SameStep", **fields),
    )
    assert (rows.reset() == vector.reset(seed=7)[0].reshape(6, -1)).all()
    for step, actions in enumerate(random_actions(vector, 9), start=1):
        seen, rewards, dones, infos = rows.step(actions.reshape(6, *rows.action_space.shape))
        expected, team_rewards, _, _, info = vector.step(actions)
        assert (seen == expected.reshape(6, -1)).all()
        assert rewards.tolist() == pytest.approx(team_rewards.repeat(3))
        assert dones.tolist() == [step % 4 == 0] * 6
        assert ("terminal_observation" in infos[0]) == dones[0]
        if dones[0]:
            assert all(row["TimeLimit.truncated"] is True for row in infos)
            assert (infos[4]["terminal_observation"] == info["final_obs"][1][1]).all()


def test_a_seed_is_used_once():
    env = make_sb3_env("PaceCar", 4, seed=0)
    first = env.reset()
    assert (env.reset() != first).any()
    env.seed(0)
    assert (env.reset() == first).all()


def test_a_held_action_stops_at_the_horizon():
    held, plain = (make_sb3_env("PaceCar", 1, 0, hold=hold, horizon=5) for hold in (3, 1))
    held.reset()
    plain.reset()
    rewards = [plain.step([4])[1][0] for _ in range(5)]
    steps = [held.step([4]) for _ in range(2)]
    assert [step[1][0] for step in steps] == pytest.approx(
        [np.mean(rewards[:3]), np.mean(rewards[3:])]
    )
    assert [step[2][0] for step in steps] == [False, True]


@pytest.mark.filterwarnings("ignore:evaluate_policy and EvalCallback")
@pytest.mark.each_kernel
def test_scores_use_the_team_reward_even_when_training_is_local(task):
    env = make_sb3_env(task, 2, 0, reward="local", controlled=2, horizon=30)
    mean, _ = evaluate_policy(baselines.make(controller(task), env), env, n_eval_episodes=4)
    expected = traffic_gym.evaluate(env, controller(task), 2)["return"].mean
    assert mean == pytest.approx(expected)


def test_attributes_and_bad_actions():
    env = make_sb3_env("PaceCar", 2)
    assert env.get_attr("config")[1].cars == 14
    assert not env.has_attr("nonsense")
    env.reset()
    with pytest.raises(InputError, match="action: 9"):
        env.step([0, 9])


def test_reset_options_reach_the_ring():
    env = make_sb3_env("PaceCar", 2, cars=2)
    env.set_options({"position": [0, 21], "speed": [5, 0]})
    assert (env.reset()[:, :2] == 1).all()


@pytest.mark.slow_except("PaceCar", "Platoon")
@pytest.mark.filterwarnings("ignore:evaluate_policy and EvalCallback")
@pytest.mark.parametrize("native", [True, False])
@pytest.mark.each_space
def test_sb3_tools_need_no_glue(task, native, tmp_path):
    def build():
        fields = {"horizon": 6, "controlled": 2}
        env = (
            make_sb3_env(task, 2, **fields)
            if native
            else make_vec_env(env_id(task), 2, env_kwargs=fields)
        )
        return VecNormalize(env)

    callback = EvalCallback(build(), eval_freq=8, n_eval_episodes=2, verbose=0)
    model = sb3.PPO("MlpPolicy", build(), n_steps=8, batch_size=16, n_epochs=1).learn(32, callback)
    assert np.isfinite(callback.best_mean_reward)
    assert [episode["l"] for episode in model.ep_info_buffer][:2] == [6, 6]
    model.save(tmp_path / "model.zip")
    with pytest.warns(UserWarning, match="trained on changed observations"):
        loaded = traffic_gym.load_policy(tmp_path / "model.zip", make(task, controlled=2))
    normalizer = model.env

    def by_hand(observations):
        rows = observations.reshape(-1, *loaded.observation_space.shape)
        actions = loaded.predict(normalizer.normalize_obs(rows), deterministic=True)[0]
        return actions.reshape(-1, *make(task, controlled=2).action_space.shape)

    results = [traffic_gym.evaluate(task, p, 3, horizon=40, controlled=2) for p in (model, by_hand)]
    assert results[0]["return"] == results[1]["return"]
