import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import local_rewards, make, make_vec, random_actions, shares
from tests.reference.ring_road import RingRoad
from traffic_gym import InputError, density_sweep, evaluate, record

DRIVERS = ["kkw", "brake-light", "sluggish", "late", {"accel": 1.5, "minGap": 1, "startupDelay": 1}]
RECKLESS = {"accel": 10, "decel": 10, "tau": 0.05, "minGap": 0.05}


@st.composite
def rings(draw):
    cars, drivers = draw(st.integers(1, 14)), draw(st.sampled_from(DRIVERS))
    return {
        "drivers": drivers,
        "cars": cars,
        "length": max(cars * draw(st.floats(7.7, 60)), 75) + 1,
        "controlled": draw(st.integers(1, cars)),
        "top_speed": draw(st.sampled_from([None, 4.5, 21])),
        "levels": draw(st.integers(1, 15)),
        "warmup": draw(st.integers(0, 40)),
        "broadcast": draw(st.booleans()),
    }


@settings(max_examples=150)
@given(rings(), st.integers(0, 2**32), st.sampled_from([1, 17]))
def test_kernel_equals_the_reference(fields, seed, envs):
    env = make_vec("RingRoad", envs, **fields)
    env.reset(seed=seed)
    road = RingRoad(env.config, seed + envs - 1)
    for actions in random_actions(env, 8, seed):
        for _ in range(5):  # Long enough for a car to stop, and to start again.
            observations, rewards, _, _, info = env.step(actions)
            assert rewards[-1] == pytest.approx(road.step(np.ravel(actions[-1]).tolist()))
        cars = env.cars().row(-1)
        np.testing.assert_allclose([cars.position, cars.speed], [road.x, road.v], atol=1e-6)
        expected = [road.observe(car) for car in road.controlled]
        np.testing.assert_allclose(shares(observations[-1]), expected, atol=1e-6)
        assert info["flow"][-1] == pytest.approx(3600 * sum(road.v) / road.length)
        assert info["stopped"][-1] == np.mean(np.less(road.v, 0.1))
        if road.metres:
            assert info["fuel"][-1] == pytest.approx(1000 * road.grams / road.metres)


@pytest.mark.parametrize("drivers", [*DRIVERS, RECKLESS], ids=str)
@pytest.mark.parametrize("cars", [8, 30, 78])
def test_no_actions_cause_a_collision(drivers, cars):
    env = make_vec("RingRoad", 32, drivers=drivers, length=600, cars=cars, controlled=cars // 3)
    env.reset(seed=cars)
    body = 7.5 if drivers in DRIVERS[:2] else 5
    for actions in random_actions(env, 25):
        for _ in range(12):
            env.step(np.where(actions < 4, 0, 15))
            position = env.cars().position
            distance = (np.roll(position, -1, axis=1) - position) % 600
            assert distance.min() >= body
            np.testing.assert_allclose(distance.sum(axis=1), 600)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "fields", "flow"),
    [
        ("RingRoad", {}, 1450),
        ("RingRoad", {"cars": 45}, 2066),
        ("RingRoad", {"drivers": "brake-light", "cars": 68}, 1254),
        ("RingRoad", {"drivers": "sluggish", "length": 750, "cars": 36}, 928),
        ("RingRoad", {"drivers": "late", "length": 750, "cars": 44, "top_speed": 12.5}, 683),
        ("SmallRing", {}, 1077),
    ],
)
def test_expected_flows_without_control(task, fields, flow):
    published = evaluate(task, "published", 16, **fields)
    assert published["flow"].mean == pytest.approx(flow, rel=0.02)
    assert published == evaluate(task, None, 16, controlled=0, **fields)


def test_the_top_speed_follows_the_drivers_unless_it_is_given():
    own, given = make("RingRoad"), make("RingRoad", top_speed=21)
    assert own.config.top_speed == 30
    for env, expected in ((own, 15), (given, 21)):
        env.reset(options={"fields": {"drivers": "late"}})
        assert env.config.top_speed == expected


def test_seconds_is_the_horizon():
    assert make("RingRoad", seconds=20).config == make("RingRoad", horizon=20).config
    assert make("SmallRing", seconds=20.0, horizon=20, warmup=3.0).config.seconds == 20


def test_an_exact_start_and_the_local_reward():
    env = make_vec("RingRoad", 1, drivers="late", cars=6, top_speed=10)
    env.reset(
        options={"position": [0.25 + 300 * car for car in range(6)], "speed": [10, 0, 0, 0, 0, 0]}
    )
    assert env.cars().position[0, 1] == 300.25
    paid = local_rewards(env, [15])
    env.step([15])
    assert paid[0, 0] == pytest.approx(env.cars().speed[0, [0, 5, 4, 3, 2]].mean() / 10)


def test_jams_detectors_and_sweeps_are_in_metres_and_seconds():
    ring = {"drivers": "late", "length": 750, "cars": 44, "top_speed": 12.5, "seconds": 900}
    result, trace = (
        evaluate("RingRoad", "published", 2, **ring),
        record("RingRoad", "published", **ring),
    )
    assert result["jam_duration"].mean == 900
    assert result["jam_width"].mean > 25
    loop = trace.detector(100, 900, units="si")
    assert loop["flow"][0] == pytest.approx(result["flow"].mean, rel=0.1)
    assert loop["occupancy"][0] == pytest.approx(44 * 5 / 750, rel=0.15)
    assert trace.table("si")["speed"].max() == trace.speed.max() < 12.5
    sweep = density_sweep("RingRoad", "published", [0.01], 2, seconds=50)
    assert sweep.flow[0] == pytest.approx(sweep.density[0] * 30 * 3600, rel=0.03)
    with pytest.raises(InputError, match="cars per metre"):
        density_sweep("RingRoad", "published", [40])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"cars": 301}, "cars: 301 do not fit on 2250 m. Use at most 300"),
        ({"cars": 297, "drivers": "late"}, "Use at most 296"),
        ({"top_speed": 20, "drivers": "brake-light"}, "steps of 1.5 m/s.*Use 19.5"),
        ({"top_speed": 12.3}, "steps of 0.5 m/s"),
        ({"drivers": {"sigma": 0.5}}, "drivers: Unknown IDM parameter 'sigma'"),
        ({"drivers": {"tau": "1"}}, "tau is '1'"),
        ({"drivers": {"minGap": float("nan")}}, "minGap is nan"),
        ({"drivers": "krauss"}, "drivers: 'krauss'"),
        ({"seconds": 10, "horizon": 20}, "horizon is 20"),
        ({"seconds": 10.5}, "whole seconds"),
    ],
)
def test_bad_fields_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        make("RingRoad", **fields)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"position": [0, 7, 50]}, "at least 7.5 m apart"),
        ({"position": [0, 50, 20]}, "rise once round"),
        ({"position": [0, 20.2, 50]}, "multiples of 0.5"),
        ({"position": [0, 20, 50], "speed": [0, 0, 31]}, "speed: use a list"),
    ],
)
def test_bad_starts_are_refused(start, message):
    with pytest.raises(InputError, match=message):
        make("RingRoad", cars=3).reset(options=start)


def test_a_hint_names_a_top_speed_that_is_allowed():
    with pytest.raises(InputError, match="Use 69"):
        make("RingRoad", drivers="brake-light", top_speed=70)
