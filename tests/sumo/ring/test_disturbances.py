import gymnasium as gym
import numpy as np
import pytest

import traffic_gym
from traffic_gym import sumo
from traffic_gym.sumo.ring import stopper

pytest.importorskip("libsumo")
SHORT = {"seconds": 40, "warmup": 20, "drivers": "sluggish"}
TASKS = ["PaceCar", "RingRoad"]
STOPPER = sumo.FollowerStopper(2)


def flow(policy, **fields):
    return sumo.evaluate(policy, 1, **SHORT, **fields)["flow"].mean


def observations(steps, **fields):
    with gym.make("traffic_gym/SumoRing-v0", **SHORT, **fields) as env:
        first = env.reset(seed=1)[0]
        return np.array([first, *(env.step(3)[0] for _ in range(steps))])


@pytest.mark.parametrize("task", TASKS)
def test_a_delay_shifts_the_observations(task):
    true, late = observations(30, task=task), observations(30, task=task, sensor_delay=3)
    assert np.ptp(true, axis=0).any()
    np.testing.assert_array_equal(late, true[np.maximum(np.arange(31) - 3, 0)])


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("policy", ["pretrained", STOPPER], ids=["agent", "stopper"])
def test_a_car_that_never_complies_has_no_cap(task, policy):
    assert flow(policy, task=task, compliance=0) == flow("none", task=task)
    assert flow(policy, task=task, compliance=0.5) != flow(policy, task=task)


@pytest.fixture
def readings(monkeypatch):
    """What the rule is handed, while its car drives as if uncontrolled."""

    def of(**fields):
        seen = []
        monkeypatch.setattr(stopper, "follower_stopper", lambda *read: seen.append(read[:3]) or 15)
        sumo.evaluate(STOPPER, 2, **SHORT | {"seconds": 200, "warmup": 200, "cars": 12}, **fields)
        return np.reshape(seen, (2, -1, 3))

    return of


@pytest.mark.parametrize(("task", "half_steps"), [("PaceCar", 2), ("RingRoad", 4)])
def test_follower_stoppers_readings_are_as_old_as_a_policys(readings, task, half_steps):
    true, late = readings(task=task), readings(task=task, sensor_delay=2)
    np.testing.assert_allclose(late, true[:, np.maximum(np.arange(400) - half_steps, 0)], atol=1e-4)


@pytest.mark.parametrize("task", TASKS)
def test_follower_stoppers_noise_is_in_the_observations_units(readings, task):
    error = readings(task=task, sensor_noise=0.02) - readings(task=task)
    assert error.std(axis=(0, 1)) == pytest.approx([0.02 * 75, 0.02 * 7.5, 0.02 * 7.5], rel=0.1)


@pytest.mark.slow
def test_follower_stopper_is_tuned_under_the_disturbance_that_it_meets(short_searches):
    assert (
        "in SUMO"
        in sumo.tune_schedule(**SHORT | {"seconds": 5, "warmup": 0}, compliance=0.5).found_by
    )


def test_a_variant_keeps_its_actions_terms_and_sensors():
    def halt_or_go(traffic, actions):
        return actions * 15

    def terms(traffic):
        return {"speed": traffic.reward, "room": traffic.gap.min(axis=1)}

    own = {"action": halt_or_go, "action_space": gym.spaces.Discrete(2), "reward": terms}
    traffic_gym.register("HaltOrGo", base="SmallRing", sensor_delay=1, **own)
    found = sumo.evaluate(lambda seen: np.ones(1, int), 1, task="HaltOrGo", seconds=20)
    assert found.config.sensor_delay == 1
    assert found["flow"].mean == sumo.evaluate("none", 1, task="SmallRing", seconds=20)["flow"].mean
    assert found["return"].mean / 20 == pytest.approx(
        found["reward_speed"].mean + found["reward_room"].mean
    )


def test_pace_cars_generalist_is_told_cells_on_a_ring_in_metres():
    ring = {
        "cars": 30,
        "levels": 5,
        "drivers": "sluggish",
        "length": 750,
        "warmup": 0,
        "seconds": 1,
    }
    policy = traffic_gym.catalog.weights_file("PaceCar", "generalist")
    seen = np.random.default_rng(0).uniform(-1, 1, (500, 10)).astype(np.float32)
    with gym.make("traffic_gym/SumoRing-v0", task="RingRoad", **ring) as env:
        in_sumo = traffic_gym.load_policy(policy, env)(seen)
    on_the_road = traffic_gym.load_policy(policy, gym.make("traffic_gym/RingRoad-v0", **ring))(seen)
    np.testing.assert_array_equal(in_sumo, on_the_road)
