"""sensor_noise, sensor_delay and compliance, against values worked out by hand."""

import copy
import json
import pickle

import numpy as np
import pytest

from tests.helpers import ROOT, TINY, make, make_vec, random_actions, rollout
from traffic_gym import InputError, baselines, evaluate, kit, record, register
from traffic_gym.train import train

ALL = {"sensor_noise": 0.1, "sensor_delay": 2, "compliance": 0.9}


def seen(env, steps=30):
    return np.array([step[0] for step in rollout(env, steps)])


def slot_ids(env):
    cars, ids = env.cars(), np.full(env.action_space.shape[:1], -1)
    ids[cars.agent[cars.controlled]] = cars.id[cars.controlled]
    return ids


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.each_kernel
def test_a_delay_is_a_shift_that_starts_at_each_cars_first_observation(task, noise):
    now, late = (make(task, controlled=3, sensor_noise=noise, sensor_delay=d) for d in (0, 3))
    history = [(now.reset(seed=1)[0], slot_ids(now))]
    assert (late.reset(seed=1)[0] == history[0][0]).all()
    for action in random_actions(now, 150):
        history.append((now.step(action)[0], slot_ids(now)))
        shown, ids = late.step(action)[0], history[-1][1]
        for slot, car in enumerate(ids):
            own = [rows[slot] for rows, then in history[-4:] if then[slot] == car]
            assert (shown[slot] == (own[0] if car >= 0 else 0)).all()


@pytest.mark.each_kernel
def test_noise_has_its_spread_and_leaves_the_traffic_alone(task):
    clean, noisy = (make_vec(task, 64, controlled=2, sensor_noise=sd) for sd in (0, 0.05))
    true, blurred = (rollout(env, 40) for env in (clean, noisy))
    assert (clean.cars().position == noisy.cars().position).all()
    assert all((a[1] == b[1]).all() for a, b in zip(true[1:], blurred[1:], strict=True))
    true, blurred = (np.array([step[0] for step in steps]) for steps in (true, blurred))
    unclipped = (np.abs(true) < 0.8) & true.any(axis=-1, keepdims=True)
    errors = (blurred - true)[unclipped]
    assert errors.std() == pytest.approx(0.05, rel=0.04)
    assert abs(errors.mean()) < 0.002
    assert np.mean(np.abs(errors) > 0.1) == pytest.approx(0.0455, abs=0.01)
    assert abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 0.04
    assert np.abs(blurred).max() == 1
    if clean.observation_names[0] == "filled":
        assert (blurred[..., 0] == true[..., 0]).all()
        assert not blurred[true[..., 0] == 0].any()


def test_without_compliance_any_policy_drives_publisheds_episode(task):
    fields = {"horizon": 120, "sensor_noise": 0.3, "sensor_delay": 2, "compliance": 0}
    ignored = evaluate(task, "random", 12, **fields)
    published = evaluate(task, "published", 12, horizon=120)
    if task == "OpenRoad":  # Its rule draws.
        assert ignored["return"].mean == pytest.approx(published["return"].mean, rel=0.05)
        assert ignored == evaluate(task, "expert", 12, **fields)
    else:
        assert ignored == published


def test_compliance_is_the_share_of_actions_that_are_taken():
    trace = record("PaceCar", lambda seen: [0], cars=1, p=0, p0=0, compliance=0.7, horizon=4000)
    assert (trace.speed[1:, 0] == 0).mean() == pytest.approx(0.7, abs=0.02)


@pytest.mark.each_kernel
def test_the_draws_follow_the_episodes_seed_through_partial_resets(task):
    envs, alone = make_vec(task, 3, controlled=2, **ALL), make(task, controlled=2, **ALL)
    envs.reset(seed=5)
    alone.reset(seed=7)
    for step, actions in enumerate(random_actions(envs, 20)):
        shown, expected = envs.step(actions)[0], alone.step(actions[2])[0]
        if step == 5:
            shown = envs.reset(options={"reset_mask": np.array([True, True, False])})[0]
        if step == 11:
            shown = envs.reset(options={"reset_mask": np.array([False, False, True])})[0]
            expected = alone.reset()[0]
        assert (shown[2] == expected).all()


@pytest.mark.each_kernel
def test_states_and_copies_hold_the_readings_on_their_way(task):
    env, futures = make(task, controlled=2, **ALL), make_vec(task, 2, controlled=2, **ALL)
    last, state = rollout(env, 7)[-1][0], env.get_state()
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert (futures.set_state(state) == last).all()
    for action in random_actions(env, 6):
        expected = env.step(action)[0]
        assert (futures.step([action] * 2)[0] == expected).all()
        assert all((twin.step(action)[0] == expected).all() for twin in twins)
    with pytest.raises(InputError, match=r"saved with sensor_noise=0\.1"):
        make(task, controlled=2).set_state(state)


def test_sensors_act_after_a_variants_function_and_on_its_baselines():
    rewards = []

    def halved(traffic):
        rewards.append(traffic.observation)
        return traffic.observation / 2

    register("Halved", base="PaceCar", observation=halved, sensor_noise=0.05)
    true = seen(make("PaceCar"), 300)
    assert (seen(make("Halved"), 300) - true / 2).std() == pytest.approx(0.05, rel=0.05)
    assert (rewards[-1] == true[-1]).all()
    with pytest.warns(UserWarning, match="own observation"):
        on_variant = evaluate("Halved", "expert", 4, **ALL)
    assert on_variant["flow"] == evaluate("PaceCar", "expert", 4, **ALL)["flow"]
    env = make("Halved", sensor_delay=1)
    assert baselines.make("expert", env)(env.reset(seed=0)[0]) in env.action_space


def test_reading_the_true_cars_is_told():
    env = make("PaceCar", horizon=3, sensor_delay=1)
    with pytest.warns(UserWarning, match=r"reads cars\(\), and so sees the true road"):
        evaluate(env, lambda observations: env.cars().speed[:1], 1)


def test_those_that_are_off_stay_out_of_files_and_can_be_turned_off(tmp_path):
    register("Late", base="PaceCar", sensor_delay=3)
    for name, fields, stored in (
        ("PaceCar", {"sensor_delay": 0, "compliance": 0.5}, {"compliance": 0.5}),
        ("Late", {"sensor_delay": 0}, {"sensor_delay": 0}),
    ):
        run = train(name, tmp_path / name, TINY["cem"], horizon=5, episodes=2, **fields)
        config = json.loads((run / "run.json").read_text())["config"]
        assert {key: config[key] for key in config.keys() & ALL} == stored
    env = make("Late", sensor_delay=0)
    assert pickle.loads(pickle.dumps(env)).config.sensor_delay == 0
    env.reset(options={"fields": {"cars": 9}})
    assert env.config.sensor_delay == 0


@pytest.mark.parametrize("algorithm", ["es", "ppo", "batch-ppo"])
@pytest.mark.slow
def test_training_can_draw_them(algorithm, tmp_path):
    pytest.importorskip("stable_baselines3")
    drawn = {"sensor_noise": [0.0, 0.1], "sensor_delay": [0, 2], "compliance": [0.9, 1.0]}
    recipe = {**TINY[algorithm], "randomize": drawn, "told": True}
    run = train("PaceCar", tmp_path, recipe, horizon=8, episodes=2)
    assert evaluate("PaceCar", run, 2, horizon=8, **ALL)["flow"].mean > 0


@pytest.fixture
def fukui(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return __import__("fukui")


def test_a_road_of_ones_own_has_them_unless_it_uses_their_names(fukui):
    assert evaluate("Fukui", "random", 2, compliance=0) == evaluate("Fukui", "published", 2)

    class Config(fukui.FukuiTask.config_class):
        compliance: float = 0.5

        @property
        def sensor_delay(self):
            return 7

    class Own(fukui.FukuiTask):
        config_class = Config

    register("Own", task=Own)
    assert make("Own").config.model_dump()["compliance"] == 0.5
    assert (seen(make("Own", compliance=0.0)) == seen(make("Fukui"))).all()


def test_a_road_without_published_refuses_compliance(fukui):
    class Lawless(fukui.FukuiTask):
        baselines = kit.Road.baselines

    register("Lawless", task=Lawless)
    with pytest.raises(InputError, match=r"compliance: .*which Lawless lacks"):
        make("Lawless", compliance=0.9)
    with pytest.raises(InputError, match="sensor_delay: 1001 is not allowed"):
        make("Lawless", sensor_delay=1001)
