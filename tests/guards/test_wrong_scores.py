"""A score is the agent's own, or there is none."""

import copy

import gymnasium as gym
import numpy as np
import pytest

import traffic_gym
from tests.helpers import make, make_vec
from traffic_gym import InputError, benchmark, evaluate
from traffic_gym.train import make_sb3_env

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402
from stable_baselines3.common.vec_env import VecNormalize  # noqa: E402

READER = """
def make(env):
    env.reset()
    return lambda seen: [2 if (env.unwrapped.cars().speed == 0).any() else 5] * len(seen)
"""


def trained(env):
    return sb3.PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(16)


def test_a_policy_that_reads_the_cars_sees_the_live_road(tmp_path, monkeypatch):
    (tmp_path / "reader.py").write_text(READER)
    monkeypatch.syspath_prepend(tmp_path)
    expert, env = evaluate("PaceCar", "expert", 4, horizon=300), make("PaceCar", horizon=300)
    assert evaluate("PaceCar", "reader:make", 4, horizon=300) == expert
    assert evaluate(env, lambda o: 2 if 0 in env.unwrapped.cars().speed else 5, 4) == expert


def test_a_policy_that_reads_another_road_is_refused():
    other = make_vec("PaceCar", 2)
    other.reset()
    with pytest.raises(InputError, match="not the one being played"):
        evaluate("PaceCar", lambda o: other.cars().speed[:, 0], 2)


@pytest.mark.parametrize("name", ["PaceCar", "Platoon"])
def test_a_zip_without_its_normalisation_is_refused(name, tmp_path):
    for normalised in (True, False):
        model = trained(VecNormalize(make_sb3_env(name), norm_obs=normalised))
        model.save(tmp_path / f"{normalised}.zip")
    for policy in (tmp_path / "True.zip", sb3.PPO.load(tmp_path / "True.zip")):
        with pytest.raises(InputError, match="trained on normalised"):
            evaluate(name, policy, 2)
    assert evaluate(name, tmp_path / "False.zip", 2, horizon=9) == evaluate(
        name, model, 2, horizon=9
    )


class Mirrored(gym.Wrapper):
    def step(self, action):
        return super().step(5 - action)


@pytest.mark.parametrize("wrapper", [gym.wrappers.NormalizeObservation, Mirrored])
def test_a_live_model_without_its_wrappers_is_refused(wrapper):
    with pytest.raises(InputError, match=f"trained under {wrapper.__name__}"):
        evaluate("PaceCar", trained(wrapper(make("PaceCar"))), 2)
    paid_otherwise = trained(gym.wrappers.NormalizeReward(make("PaceCar")))
    scores = [evaluate("PaceCar", p, 2, horizon=9) for p in (paid_otherwise, paid_otherwise.policy)]
    assert scores[0]["return"] == scores[1]["return"]


def test_sb3s_evaluation_counts_roads_or_warns():
    policy = traffic_gym.load_policy("published", "Cooperative")
    with pytest.warns(UserWarning, match="cars of one road"):
        assert evaluate_policy(policy, make_sb3_env("Cooperative", 8, seed=0), 10)[1] < 1e-6
    rows = make_sb3_env("Cooperative", 8, seed=0, interleave=True)
    returns, _ = evaluate_policy(policy, rows, 8, return_episode_rewards=True)
    assert returns == pytest.approx(evaluate("Cooperative", policy, 8).samples["return"])


def test_one_episode_with_a_jam_gives_no_interval():
    result = evaluate("PaceCar", "published", episodes=20, cars=7, horizon=300)
    assert (result.samples["jam_count"] > 0).sum() == 1
    for metric in ("jam_duration", "jam_width", "jam_origin"):
        assert np.isnan([result[metric], (result - result)[metric]]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("short_episodes")
def test_copies_of_a_run_leave_the_interquartile_mean_alone():
    entries, tasks = (
        {"once": "pretrained", "four": ["pretrained"] * 4},
        ["PaceCar", "Bottleneck", "Platoon"],
    )
    data = benchmark.run(entries, tasks, transfer=False, episodes=4).data
    low, middle, high = sorted(
        c["policies"]["once"]["score"]["mean"] for c in data["cases"].values()
    )
    for name in entries:
        assert data["iqm"]["main"][name]["mean"] == pytest.approx((low + 4 * middle + high) / 6)


@pytest.mark.parametrize(
    "build",
    [traffic_gym.parallel_env, lambda task: make_vec(task, 2), lambda task: make_sb3_env(task, 2)],
)
def test_copies_of_an_unseeded_env_differ(build):
    env, roads = build("Motorway"), set()
    for twin in (copy.deepcopy(env) for _ in range(8)):
        twin.reset()
        roads.add(twin.cars().position.tobytes())
    assert len(roads) == 8
