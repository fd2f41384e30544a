"""Policies of the tasks in metres, in SUMO."""

import json

import gymnasium as gym
import numpy as np
import pytest

import traffic_gym
from tests.helpers import make
from traffic_gym import Agent, InputError, baselines, catalog, sumo

pytest.importorskip("libsumo")
SHORT = {"seconds": 30, "warmup": 60}
LATE = {"drivers": "late", "length": 750, "cars": 44, "top_speed": 12.5}
BLOCKED = {"controlled": "all", "warmup": 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "ring",
    [
        LATE,
        {**LATE, "drivers": "sluggish", "controlled": 2},
        {**LATE, "cars": 50, "drivers": {"accel": 0.9, "tau": 1.1, "startupDelay": 1.3}},
        {**LATE, "length": 660, "drivers": {"accel": 0.97, "tau": 0.91, "startupDelay": 1.19}},
        {"length": 260, "cars": 22, "drivers": {"accel": 1, "minGap": 2}},
    ],
)
def test_ring_roads_idm_drives_as_sumos_does(ring):
    def both(policy, **times):
        fields = {**ring, "spread": 0, **times}
        theirs = sumo.record(policy, task="RingRoad", **fields)
        return traffic_gym.record("RingRoad", policy, **fields), theirs

    # Single cars part later, from small differences behind the queue's first, distant leader.
    ours, theirs = both(lambda seen: np.full(seen.shape[:-1], 2), warmup=0, seconds=25)
    assert ours.speed.max() > 3
    assert np.abs(ours.speed - theirs.speed).mean() < 0.02
    ours, theirs = both("published", seconds=400)
    for metric in ("flow", "stopped"):
        assert ours.info[metric].mean() == pytest.approx(theirs.info[metric].mean(), rel=0.02)


@pytest.mark.parametrize("task", ["RingRoad", "SmallRing"])
def test_the_observation_is_the_tasks_own_unrounded_once_a_second(task):
    fields = {**LATE, "levels": 7, "controlled": 2}
    env = gym.make("traffic_gym/SumoRing-v0", task=task, **fields, **SHORT)
    road = make(task, **fields)
    assert (env.observation_space, env.action_space) == (road.observation_space, road.action_space)
    env.reset(seed=0)
    for second in range(1, 31):
        seen, _, _, truncated, _ = env.step(env.action_space.sample())
        cars = env.cars()
        start = {"position": cars.position, "speed": cars.speed}
        assert (seen == road.reset(options=start)[0]).all()
        assert truncated == (second == 30)
    assert len(set(cars.speed)) > 8
    env.close()


def test_an_action_is_a_share_of_the_top_speed():
    free = {**LATE, "cars": 2, "length": 20_000, "levels": 10, **SHORT}
    trace = sumo.record(lambda seen: [3], task="RingRoad", **free)
    assert trace.speed[-1, 0] == pytest.approx(3.75, abs=0.01)
    assert trace.table("si")["time"][-1] == 30


def test_the_ring_is_the_tasks_if_its_drivers_are_the_idms():
    small = sumo.evaluate("none", 1, task="smallring", horizon=5)
    assert (small.config.length, small.config.cars, small.config.seconds) == (260, 22, 5)
    assert not small.notes
    assert sumo.evaluate("none", 1, task="RingRoad", drivers="late", **SHORT).config.cars == 90
    other = sumo.evaluate("expert", 1, task="RingRoad", **SHORT)
    assert (other.config.length, other.config.cars, other.config.drivers) == (750, 36, "sluggish")
    assert "default ring, as SUMO has no kkw drivers" in repr(other)
    with pytest.warns(UserWarning, match="default ring"):
        sumo.record("none", task="RingRoad", **SHORT)


def test_any_kind_of_policy_and_any_drivers():
    ring = {"task": "RingRoad", **LATE, **SHORT}
    rule = baselines.make("expert", make("RingRoad", **LATE))
    stacked = Agent(lambda f: rule(f[:, -1]), lambda e: gym.wrappers.FrameStackObservation(e, 2))
    none, expert = (sumo.evaluate(policy, 1, **ring) for policy in ("none", "expert"))
    assert sumo.evaluate(rule, 1, **ring) == sumo.evaluate(stacked, 1, **ring) == expert != none
    assert sumo.evaluate("published", 1, **ring) == none
    assert (sumo.evaluate(sumo.FollowerStopper(1), 1, **ring) - none)["flow"].mean < 0
    krauss = sumo.evaluate("published", 1, task="SmallRing", drivers="krauss", **SHORT)
    assert (krauss.config.cars, krauss["stopped"].mean) == (22, 0)


def test_pace_cars_weights_need_five_levels():
    weights, ring = catalog.weights_file("PaceCar"), {"task": "RingRoad", **LATE}
    assert sumo.evaluate(weights, 1, levels=5, seconds=800, **ring)["flow"].mean > 900
    with pytest.raises(InputError, match="16 actions"):
        sumo.evaluate(weights, 1, **ring)


def test_a_variant_keeps_its_fields_observation_and_reward():
    def own_speed(traffic):
        return np.take_along_axis(traffic.speed, traffic.agent_car, axis=1) / 15

    def braking(traffic):
        return np.minimum(traffic.speed - traffic.last_speed, 0).sum(axis=1)

    traffic_gym.register(
        "Blinkered", base="SmallRing", observation=own_speed, reward=braking, cars=24, **SHORT
    )
    seen = []
    trace = sumo.record(lambda rows: seen.append(rows[0, 0]) or [4], task="Blinkered")
    assert trace.speed.shape == (31, 24)
    assert seen == pytest.approx(trace.speed[:-1, 0] / 15)
    assert trace.reward == pytest.approx(np.minimum(np.diff(trace.speed, axis=0), 0).sum(axis=1))
    for policy in ("none", "published", sumo.FollowerStopper(3)):
        assert sumo.evaluate(policy, 1, task="Blinkered")["return"].mean < 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"task": "Merge"}, "cannot stand in for Merge"),
        ({"task": "Ringrod"}, "Did you mean 'RingRoad'"),
        ({"task": "RingRoad", "drivers": "kkw"}, "drivers: 'kkw' is not allowed"),
        ({"task": "SmallRing", "seconds": 2.5}, "multiple of 1"),
        ({"task": "SmallRing", "seconds": 2, "horizon": 3}, "Give one"),
        ({"task": "SmallRing", "cars": 35}, "do not fit"),
        ({"levels": 15}, "Unknown field 'levels'"),
    ],
)
def test_what_sumo_cannot_honour_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        sumo.evaluate("none", 1, **given)


def test_an_env_keeps_its_task():
    env = gym.make("traffic_gym/SumoRing-v0", task="SmallRing")
    with pytest.raises(InputError, match=r"^task: "):
        env.reset(options={"fields": {"task": "RingRoad"}})


@pytest.mark.slow
def test_the_command_with_a_task(short_searches, cli, tmp_path):
    line = "sumo --task SmallRing --policy published --policy follower-stopper --episodes 1"
    status, output, _ = cli(f"{line} --set seconds=40")
    assert status == 0
    assert "then to" in output
    assert "a search on RingRoad's IDM" in output
    assert (tmp_path / "sumo.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_run_brings_its_task_along(cli):
    tiny = "--algorithm cem --steps 1 --episodes 2 --set seconds=20 --set levels=4"
    assert cli(f"train SmallRing --out small --set cars=20 {tiny}")[0] == 0
    assert cli(f"train RingRoad --out ring {tiny}")[0] == 0
    config = json.loads(cli("sumo --policy small --episodes 1 --json")[1])["config"]
    assert [config[name] for name in ("task", "cars", "levels")] == ["SmallRing", 20, 4]
    assert sumo.evaluate("small", 1).config.model_dump() == config
    assert "default ring" in cli("sumo --policy ring --episodes 1 --set seconds=5")[1]
    assert "runs differ" in cli("sumo --policy ring --policy small")[2]


def standing(seen):
    return np.zeros(seen.shape[:-1], int)


def test_fuel_is_infinite_in_sumo_too():
    pytest.importorskip("libsumo")
    found = sumo.evaluate(standing, 1, task="SmallRing", seconds=5, **BLOCKED)
    assert found["fuel"].mean == np.inf


def test_a_policy_in_sumo_sees_the_gap_behind_long_cars():
    libsumo = pytest.importorskip("libsumo")
    fields = {"task": "RingRoad", "drivers": {"length": 12}, "cars": 20, "warmup": 0}
    with gym.make("traffic_gym/SumoRing-v0", **fields) as env:
        seen = env.reset(seed=0)[0]
        gap = libsumo.vehicle.getLeader(libsumo.vehicle.getIDList()[0])[1]
    assert 75 * (seen[1] + 1) == pytest.approx(gap, abs=0.01)
