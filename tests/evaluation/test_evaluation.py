import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import traffic_gym
from tests.helpers import controller, make, one_action
from traffic_gym import InputError, baselines, evaluate
from traffic_gym.evaluation.intervals import Interval

BLOCKED = {"controlled": "all", "warmup": 0}


def test_evaluate_and_record_play_the_envs_episode(task):
    env = make(task, horizon=40)
    policy = baselines.make(controller(task), env)
    observation, _ = env.reset(seed=12)
    rewards, flows = [], []
    for _ in range(40):
        observation, reward, _, _, info = env.step(policy(observation))
        rewards.append(reward)
        flows.append(info["flow"])
    result, trace = traffic_gym.evaluate(env, policy, 3, 10), traffic_gym.record(env, policy, 12)
    assert result.samples["return"][2] == pytest.approx(sum(rewards))
    assert result.samples["flow"][2] == pytest.approx(np.mean(flows))
    assert trace.reward.tolist() == pytest.approx(rewards)
    assert trace.row(40).position.tolist() == env.unwrapped.cars().position.tolist()
    assert trace.action.shape[0] == trace.position.shape[0] - 1 == 40


@pytest.mark.each_kernel
def test_results_repeat_even_for_a_random_policy(task):
    policy = baselines.make("random", task)
    first, second = (traffic_gym.evaluate(task, policy, 3, horizon=20) for _ in range(2))
    assert first["return"] == second["return"]


def test_the_all_human_road_needs_no_policy(task):
    assert traffic_gym.evaluate(task, controlled=0, episodes=2, horizon=50)["flow"].mean > 0
    assert not traffic_gym.record(task, controlled=0, horizon=5).controlled.any()


def test_many_episodes_are_played_in_parts():
    whole = traffic_gym.evaluate("PaceCar", "expert", 1030, horizon=20)
    tail = traffic_gym.evaluate("PaceCar", "expert", 10, 1020, horizon=20)
    assert whole.samples["return"][1020:].tolist() == tail.samples["return"].tolist()


def test_differences_are_paired():
    one, other = (traffic_gym.evaluate("Platoon", f"chandler-{m}", 30) for m in (3, 4))
    expected = stats.ttest_rel(one.samples["return"], other.samples["return"]).confidence_interval()
    gain = (one - other)["return"]
    assert (gain.low, gain.high) == pytest.approx(tuple(expected))
    assert gain.high - gain.low < (one["return"].high - one["return"].low) / 2
    with pytest.raises(InputError, match="same task, seed, episodes and horizon"):
        one - traffic_gym.evaluate("Platoon", "expert", 30, seed=1)


def test_what_is_undefined_is_not_a_number():
    assert np.isnan(traffic_gym.evaluate("PaceCar", "expert", 1, horizon=5)["flow"].low)
    nobody_left = traffic_gym.evaluate("OpenRoad", "expert", 2, warmup=0, horizon=5)
    assert str(nobody_left["travel_time"]) == "n/a"


def test_travel_time_obeys_littles_law():
    result = traffic_gym.evaluate("OpenRoad", "published", 10, horizon=3000)
    expected = result["density"].mean * 200 / result["flow"].mean
    assert result["travel_time"].mean == pytest.approx(expected, rel=0.01)


@pytest.mark.each_kernel
def test_recurrent_policies_start_afresh_with_the_episode(task):
    class Predictor:
        def __init__(self):
            self.calls = []

        def predict(self, observation, state, episode_start, deterministic):
            self.calls.append((state, episode_start.all(), len(episode_start) == len(observation)))
            return np.zeros(observation.shape[:-1] + np.shape(one_action(task, 0))), (
                state or 0
            ) + 1

    class Counter:
        def reset(self):
            self.steps = 0

        def __call__(self, observation):
            self.steps += 1
            return np.zeros(observation.shape[:-1] + np.shape(one_action(task, 0)))

    predictor, counter = Predictor(), Counter()
    for policy in (predictor, counter) * 2:
        traffic_gym.evaluate(task, policy, 2, horizon=3)
    assert predictor.calls == [(None, True, True), (1, False, True), (2, False, True)] * 2
    assert counter.steps == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": None}, "policy: PaceCar needs one"),
        ({"policy": lambda observation: 3}, r"action: shape \(\)"),
        ({"policy": "expert", "episodes": 0}, "episodes: 0"),
        ({"policy": "expert", "seed": -1}, "seed: -1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        traffic_gym.evaluate("PaceCar", **arguments)


def test_a_density_sweep_of_nasch_without_noise_is_exact():
    sweep = traffic_gym.density_sweep("PaceCar", "published", [0.1, 0.5], 2, p=0, p0=0, warmup=500)
    assert sweep.flow.tolist() == pytest.approx([0.5, 0.5])
    with pytest.raises(InputError, match="density cannot be set"):
        traffic_gym.density_sweep("OpenRoad", "published", [0.1])


def test_wrappers_are_honoured_or_refused():
    counted = gym.wrappers.RecordEpisodeStatistics(make("PaceCar", max_episode_steps=7))
    assert traffic_gym.evaluate(counted, "expert", 2).config.horizon == 7
    with pytest.raises(InputError, match="these wrappers change it"):
        traffic_gym.evaluate(gym.wrappers.NormalizeObservation(counted), "expert")


def test_the_all_human_platoon_is_scored_like_the_controlled_one():
    human = traffic_gym.evaluate("Platoon", controlled=0, episodes=10)["return"]
    driven = traffic_gym.evaluate("Platoon", "chandler-1", 10)["return"]
    assert driven.mean == pytest.approx(human.mean, rel=0.01)


def standing(seen):
    return np.zeros(seen.shape[:-1], int)


def test_fuel_is_infinite_where_nothing_moves(cli):
    assert evaluate("RingRoad", "published", 2, cars=300, horizon=20)["fuel"].mean == np.inf
    still = evaluate("SmallRing", standing, 2, horizon=20, **BLOCKED)
    assert (
        not (still - evaluate("SmallRing", "published", 2, horizon=20, **BLOCKED))["fuel"].mean < 0
    )
    table = cli("evaluate RingRoad --policy published --set cars=300 --set horizon=9 --episodes 2")
    assert "inf" in table[1]


def test_an_interval_stays_within_what_is_possible():
    found = evaluate("SmallRing", "published", 20)
    assert found["jam_duration"].mean == found["jam_duration"].high == 600
    assert found["jam_alive"].mean == 1


def test_a_small_metric_has_the_digits_to_show_its_interval():
    assert "0.0052" in str(Interval(0.0052, 0.0050, 0.0054))


def test_a_difference_between_variants_can_be_subtracted_again():
    traffic_gym.register("PaceCarOfTen", base="PaceCar", cars=10)
    tasks = "PaceCar", "PaceCarOfTen"
    usual, variant = (traffic_gym.evaluate(task, "expert", 3, horizon=20) for task in tasks)
    for again, sign in ((usual - variant) - variant, 1), (variant - (usual - variant), -1):
        assert "return" not in again
        assert again["flow"].mean == pytest.approx(
            sign * (usual["flow"].mean - 2 * variant["flow"].mean)
        )
