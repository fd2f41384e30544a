import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import make, make_vec, random_actions, shares
from tests.reference.convoy import Freeway, fuel
from tests.reference.convoy_v1 import FreewayV1
from traffic_gym import InputError, evaluate, record

TIMES = np.arange(0, 200.0)
WAVES = TIMES, 12 + 8 * np.sin(TIMES / 8)


@st.composite
def roads(draw):
    lanes, in_lane = draw(st.integers(1, 4)), draw(st.integers(3, 9))
    fields = {
        "cars": lanes * in_lane,
        "controlled": draw(st.integers(1, lanes * in_lane // 2)),
        "trucks": draw(st.sampled_from([0, 0.3])),
        "step_seconds": draw(st.sampled_from([0.5, 0.5, 0.2])),
        "seconds": 40,
    }
    if lanes == 1 and draw(st.booleans()):
        return "Convoy", fields
    return "Freeway", {**fields, "lanes": lanes, "lane_lag": draw(st.sampled_from([3, 10, 25]))}


@settings(max_examples=40)
@given(roads(), st.integers(0, 2**32))
def test_kernel_equals_the_reference(chosen, seed):
    check_against_the_reference(chosen, seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lanes", "cars", "controlled"), [(3, 300, 12), (4, 400, 150), (2, 260, 30)]
)
def test_kernel_equals_the_reference_over_many_blocks_of_vectors(lanes, cars, controlled):
    fields = {"lanes": lanes, "cars": cars, "controlled": controlled, "trucks": 0.2, "seconds": 40}
    assert check_against_the_reference(("Freeway", fields), 3).changes > 20


@settings(max_examples=25)
@given(roads(), st.integers(0, 2**32), st.data())
def test_v1_equals_its_reference(chosen, seed, data):
    options = {
        "drivers": ["varied", "circles", {"tau": 0.9, "minGap": 3.5}],
        "preview": [0, 7, 160],
        "v2x": [False, True],
        "max_braking": [None, 2.5, 8],
        "actuator_lag": [0, 0.1, 0.4],
        "calm": [False, True],
        "margin_price": [0.2, 1],
        "jerk_price": [0.2, 0.01],
    }
    if chosen[0] == "Freeway":
        options |= {"politeness": [0.2, 0, 1], "lane_change_gain": [0.2, 0, np.inf]}
    more = {name: data.draw(st.sampled_from(values)) for name, values in options.items()}
    check_against_the_reference((f"{chosen[0]}-v1", chosen[1] | more), seed)


def check_against_the_reference(chosen, seed):
    env = make_vec(chosen[0], 2, **chosen[1])
    env.reset(seed=seed)
    road = (FreewayV1 if chosen[0].endswith("v1") else Freeway)(env.config, seed + 1)
    features = env.unwrapped._batch.task.features
    driven = sorted((car for car in road.all if car.agent is not None), key=lambda car: car.agent)
    for actions in random_actions(env, 14, seed):
        pedals, *steering = actions[-1].reshape(len(driven), -1).T
        for _ in range(5):
            cars = env.cars().row(-1)
            expected = [(car.x, car.v, car.lane, car.length) for car in road.all]
            found = np.transpose([cars.position, cars.speed, cars.lane, cars.length])
            np.testing.assert_allclose(found, expected, atol=2e-3)
            for car in road.all:  # The kernel's float32 would drift away.
                car.x, car.v = found[car.id, :2]
            observations, rewards, _, _, info = env.step(actions)
            reward = road.step(pedals, steering[0] if steering else 0 * pedals)
            assert rewards[-1] == pytest.approx(reward, rel=1e-4, abs=1e-4)
        seen = [road.observe(car) for car in driven]
        expected = [[(row[f.name] - f.low) / (f.high - f.low) for f in features] for row in seen]
        np.testing.assert_allclose(shares(observations[-1]), np.clip(expected, 0, 1), atol=1e-4)
    if isinstance(road, FreewayV1):
        roads = env.unwrapped._batch.roads
        local = roads.task.local_rewards(roads.state, None)[-1]
        assert local == pytest.approx([road.local_reward(car) for car in driven], 1e-3, 1e-3)
    speeds = sum(car.v for car in road.followers)
    assert info["flow"][-1] == pytest.approx(3600 * speeds / road.road, rel=1e-4)
    assert info["fuel"][-1] == pytest.approx(1000 * road.grams / road.metres, rel=1e-4)
    assert info["lane_changes"][-1] == pytest.approx(1000 * road.changes / road.metres, rel=1e-4)
    return road


def test_the_references_fuel_is_the_papers():
    cases = (20, 0, False), (10, 1, False), (20, -1, False), (20, 0, True), (20, -1, True)
    expected = 0.9521, 1.9557, 0, 4.4289, 0.9941
    assert [fuel(*case) for case in cases] == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("ignore:drive.*which no car can do")
@pytest.mark.parametrize("lanes", [1, 3])
@pytest.mark.parametrize("drive", [None, (TIMES, 44 * (TIMES % 20 < 12))], ids=["usual", "wild"])
def test_no_action_and_no_drive_makes_vehicles_overlap(lanes, drive):
    fields = {"lanes": lanes, "cars": 30, "controlled": 15, "trucks": 0.2, "seconds": 150}
    env = make_vec("Freeway", 16, drive=drive, **fields)
    env.reset(seed=0)
    for actions in random_actions(env, 50):
        for _ in range(5):
            info, cars = env.step(np.sign(actions))[-1], env.cars()
            order = np.lexsort((cars.position, cars.lane))
            position, lane, length = (
                np.take_along_axis(a, order, 1) for a in (cars.position, cars.lane, cars.length)
            )
            gaps = np.diff(position) - length[:, 1:]
            assert gaps[np.diff(lane) == 0].min() > 0.099
    assert not info["emergency_stops"].any()


def test_a_car_that_cannot_brake_in_time_stops_short():
    env = make("Convoy", drive=(TIMES, 0 * TIMES), cars=1, controlled=1)
    env.reset(seed=0, options={"position": [0, -6], "speed": [0, 30]})
    assert env.step([1])[-1]["emergency_stops"] == 1
    assert env.unwrapped.cars().position.tolist() == pytest.approx([0, -5.1])


def test_one_lane_without_trucks_is_convoy():
    fields = {"cars": 30, "controlled": 3, "seconds": 100}
    convoy = record("Convoy", "acc", **fields)
    freeway = record("Freeway", "acc", lanes=1, trucks=0, **fields)
    np.testing.assert_array_equal(convoy.position, freeway.position)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "expected"), [("Convoy", (60.7, 17.3, 2313)), ("Freeway", (90.2, 17.1, 2128))]
)
def test_traffic_without_control_stays_as_released(task, expected):
    """The figures only guard against change. SUMO's tests are the independent check."""
    none, published = evaluate(task, None, 200, controlled=0), evaluate(task, "published", 200)
    for metric, value in zip(("fuel", "mean_speed", "flow"), expected, strict=True):
        assert none[metric].mean == pytest.approx(value, rel=0.04)
        assert published[metric].mean == pytest.approx(none[metric].mean, rel=0.005)


def test_the_leader_replays_the_whole_drive():
    trace = record("Convoy", "published", drive=WAVES, cars=4)
    np.testing.assert_allclose(trace.speed[::2, 0], WAVES[1], atol=1e-5)
    shorter = [record("Convoy", "acc", seed, drive=WAVES, cars=4, seconds=20) for seed in (0, 1)]
    assert shorter[0].speed[0, 0] != shorter[1].speed[0, 0]


def test_control_never_changes_the_number_of_trucks():
    for controlled in (1, 12, "all"):
        env = make_vec("Freeway", 3, controlled=controlled, cars=30, trucks=0.3)
        env.reset(seed=0)
        cars = env.cars()
        assert (cars.length == 15).sum(axis=1).tolist() == [9] * 3
        assert not (cars.controlled & (cars.length == 15)).any()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"cars": 100}, "100 do not divide by the 3 lanes"),
        ({"controlled": 280}, "more than the 270 followers that are not trucks"),
        ({"drive": WAVES, "lane_lag": 100}, "leaves no step"),
        ({"drive": WAVES, "seconds": 190}, "Use at most 179"),
        ({"drive": (TIMES, TIMES)}, "below 45"),
        ({"step_seconds": 1}, "step_seconds"),
    ],
)
def test_bad_fields_are_refused(fields, words):
    with pytest.raises(InputError, match=words):
        make("Freeway", **fields)


@pytest.mark.parametrize("shape", [(12,), (2, 12), (12, 3)])
def test_an_action_of_a_wrong_shape_is_refused(shape):
    env = make("Freeway")
    env.reset(seed=0)
    with pytest.raises(InputError, match="shape"):
        env.step(np.zeros(shape))


def test_a_cost_that_can_be_negative_has_an_interval_below_zero():
    slowing = TIMES, 30 - TIMES / 10  # The followers close up, and so gain on their leader.
    mean, low, high = evaluate("Convoy", "published", 4, drive=slowing, cars=20)["delay_cost"]
    assert low < mean < high < 0


def test_wave_gain_is_undefined_until_the_wave_has_reached_the_last_car():
    def gain(**fields):
        return evaluate("Convoy", "published", 2, drive=WAVES, **fields)["wave_gain"].mean

    assert np.isnan(gain(seconds=76))
    assert gain(seconds=76, cars=10) > 0.01


def test_a_road_of_trucks_alone_runs():
    assert evaluate("Convoy", "published", 2, cars=5, controlled=0, trucks=1.0)["fuel"].mean > 200
