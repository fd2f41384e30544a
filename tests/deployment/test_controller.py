import pickle
import warnings

import numpy as np
import pytest
from gymnasium import spaces

from tests.deployment.episodes import by_step, played, shipped
from tests.helpers import BEHIND_A_DRIVE, IN_METRES, ROOT, SHIPPED, TINY
from traffic_gym import Agent, InputError, baselines, controller, register, tune
from traffic_gym.baselines.privileged import privileged_baselines
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.train import train

FOLLOWING = {"speed": 20.0, "gap": 35.0, "ahead_speed": 18.0}
BOTH_WAYS = {**FOLLOWING, "behind_speed": 20.0, "behind_gap": 25.0}
SHORT = {"horizon": 25}
pytestmark = [
    pytest.mark.filterwarnings("ignore:ranges"),  # Of `tune`, which only makes rules here.
    pytest.mark.filterwarnings("error:.*taken as real"),  # No reading of a real episode draws it.
]


def commands(car, readings):
    return np.array([car.step(**one) for one in by_step(readings, {"speed", *car.inputs})])


def check_behind_a_drive(task, policy, seed=0, **fields):
    readings, after = played(task, policy, seed, **fields)
    found, alone = commands(controller(task, policy, **fields), readings), after["is_alone"]
    if task.startswith("Freeway"):
        found, changes = found[:, 0], found[:, 1]
        np.testing.assert_array_equal(changes[alone], after["lane_change"][alone], str(policy))
    assert alone.mean() > 0.2
    expected = np.maximum(after["acceleration"], -9)  # The road lets a car brake harder.
    np.testing.assert_allclose(found[alone], expected[alone], atol=1e-3, err_msg=str(policy))
    return after


@pytest.mark.slow_except("Convoy-v1")
@pytest.mark.parametrize("task", BEHIND_A_DRIVE)
def test_each_baseline_repeats_its_episodes_accelerations(task):
    for name, fields in shipped(task).items():
        check_behind_a_drive(task, name, cars=30, controlled=3, **SHORT, **fields)


@pytest.mark.slow_except("PaceCar")
@pytest.mark.parametrize("task", ["PaceCar", "RingRoad", "SmallRing"])
def test_each_baseline_repeats_its_episodes_desired_speeds(task):
    scale, level = ({"top_speed": 37.5}, 7.5) if task == "PaceCar" else ({}, None)
    level = level or make_task(task, {}).scenery.top_speed / 15
    for name, fields in shipped(task).items():
        readings, after = played(task, name, controlled=2, **SHORT, **fields)
        found = commands(controller(task, name, controlled=2, **fields, **scale), readings)
        np.testing.assert_allclose(found, level * after["action"], err_msg=name)


def test_a_rings_drivers_decide_its_gaps_and_its_context():
    fields = {"drivers": "late", "length": 750, "cars": 44, "top_speed": 12.5}
    readings, after = played("RingRoad", "pretrained", horizon=200, **fields)
    found = commands(controller("RingRoad", "pretrained", **fields), readings)
    assert len(np.unique(found)) > 2
    np.testing.assert_allclose(found, after["action"] * 12.5 / 15)


def test_it_meets_every_bound_and_changes_lanes_as_the_road_does():
    def wild(view, pedal):
        wave = np.sin(view.mean("speed", 3))
        return np.stack([pedal + 0 * wave, wave], axis=-1)

    small = {"cars": 12, "controlled": 1, "lane_change_gain": np.inf, "step_seconds": 0.2}
    rule = tune("Freeway-v1", wild, {"pedal": (0, 1)}, effort=0.01, horizon=2, **small)
    found = {}
    for pedal in (-1, 1):
        rule.constants["pedal"] = pedal
        found[pedal] = check_behind_a_drive("Freeway-v1", rule, horizon=400, **small)
    assert {-3, 0, 0.5} <= set(found[-1]["acceleration"].round(3).ravel())
    assert found[1]["acceleration"].min() < 0
    assert {-1, 1} <= {change for one in found.values() for change in one["lane_change"].ravel()}


@pytest.mark.parametrize("limit", [7, 12])
def test_a_car_with_a_lag_of_its_own_repeats_the_roads_stop(limit):
    fields = {"drive": ([0, 4, 6, 10, 14], [20, 20, 0, 0, 0]), "cars": 1, "controlled": 1}
    fields |= {"step_seconds": 0.1, "max_braking": limit, "actuator_lag": 0.3, "drivers.tau": 1.5}
    readings, after = played("Convoy-v1", "constant", **fields)
    found = commands(controller("Convoy-v1", "constant", **fields), readings).ravel()
    realised, speeds = after["acceleration"].ravel(), readings["speed"].ravel()
    last = np.append(0, realised[:-1])
    lagged = last + (1 - np.exp(-0.1 / 0.3)) * (found - last)
    np.testing.assert_allclose(np.maximum(lagged, -speeds / 0.1), realised, atol=1e-3)
    car = controller("Convoy-v1", "acc", max_braking=limit, actuator_lag=0.3)
    assert car.step(speed=30.0, gap=5.0, ahead_speed=0.0) == -limit


def test_pace_car_sees_sumos_cars_in_cells_and_fifths():
    car = controller("PaceCar", "nasch")  # One more than its speed, but at most its gap.
    assert (car.inputs, car.step_seconds) == (("speed", "gap"), 0.5)
    found = car.step(speed=[0, 4.4, 4.6, 15, 15, 15], gap=[99, 99, 99, 2.5, 13, 14])
    assert found.tolist() == [3, 6, 9, 0, 3, 6]


def test_numbers_give_numbers_and_inputs_are_what_the_policy_reads():
    car = controller("Convoy", "pretrained")
    assert (car.inputs, car.step_seconds) == (tuple(BOTH_WAYS), 0.5)
    assert type(car.step(**BOTH_WAYS)) is float
    assert controller("Freeway", "one-lane").inputs == car.inputs
    keeping, steering = (controller("Freeway", name) for name in ("acc", "acc-mobil"))
    assert keeping.inputs == tuple(FOLLOWING) and "left_free" in steering.inputs
    acceleration, change = keeping.step(**BOTH_WAYS)
    assert (acceleration, change, type(change)) == (pytest.approx(0.3 * 15 - 0.8 - 2.2), 0, int)
    assert "speed, gap, ahead_speed every 0.5 s" in repr(keeping)


def test_each_car_keeps_its_memory_while_others_come_and_go():
    random = np.random.default_rng(0)
    fleet, alone = controller("Convoy", "pretrained"), {}
    for names in ("", "ab", "ba", "cb", "bca", "", "a", "ad"):
        readings = {name: v + random.normal(size=len(names)) for name, v in BOTH_WAYS.items()}
        alone = {name: alone.get(name) or controller("Convoy", "pretrained") for name in names}
        expected = [
            car.step(**{name: values[row] for name, values in readings.items()})
            for row, car in enumerate(alone.values())
        ]
        np.testing.assert_allclose(fleet.step(ids=list(names), **readings), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("task", "name"), [("Freeway", "published"), ("RingRoad", "pretrained"), ("SmallRing", "tuned")]
)
def test_a_road_may_be_empty(task, name):
    car = controller(task, name)
    assert np.size(car.step(ids=[], **{reading: [] for reading in car.inputs})) == 0


def test_reset_forgets_and_a_refused_step_changes_nothing():
    car, faster = controller("Convoy", "pretrained"), BOTH_WAYS | {"ahead_speed": 20.0}
    first, second = car.step(**BOTH_WAYS), car.step(**faster)
    car.reset()
    assert car.step(**faster) != second
    car.reset()
    assert car.step(**BOTH_WAYS) == first
    with pytest.raises(InputError, match="had 1 cars, and now has 2"):
        car.step(**BOTH_WAYS | {"gap": [30, 40]})
    with pytest.raises(InputError, match="in every step or in none"):
        car.step(ids=["a"], **BOTH_WAYS)
    assert pickle.loads(pickle.dumps(car)).step(**faster) == car.step(**faster) == second


def test_a_speed_below_zero_counts_as_standing():
    car = controller("Convoy", "acc")
    assert car.step(speed=-2, gap=1, ahead_speed=0) == car.step(speed=0, gap=1, ahead_speed=0) == 0


@pytest.mark.parametrize("task", ["Convoy", "Convoy-v1", "Freeway-v1"])
@pytest.mark.parametrize("policy", ["pretrained", "tuned"])
def test_no_command_brakes_harder_than_a_car_can(task, policy):
    car = controller(task, policy, step_seconds=0.1)
    usual = {name: 0 if name.endswith(("free", "lane")) else 20 for name in car.inputs}
    usual |= {name: 0 for name in car.inputs if name.startswith("others")}
    close = {"speed": [25, 25, 0.5], "gap": [5, 10, 0.1], "ahead_speed": [10, 20, 0]}
    assert np.atleast_2d(car.step(**usual | close))[0].tolist() == [-9, -9, -5]


@pytest.mark.parametrize(
    ("task", "name", "value", "words"),
    [
        ("Convoy-v1", "gap", -1, "exactly -1.*from 0 to inf; without a neighbour, inf"),
        ("Convoy-v1", "behind_gap", -1, "exactly -1"),
        ("Convoy-v1", "behind_gap", -2, "-2 m or less"),
        ("Convoy-v1", "ahead_speed", -1, "exactly -1.*the car's own speed"),
        ("Convoy-v1", "speed", -28, "-3 m/s or less.*from 0 to 45"),
        ("Convoy-v1", "behind_speed", -(2**30), "from 0 to 45"),
        ("Convoy-v1", "speed", 100, "above 48 m/s.*from 0 to 45"),
        ("Freeway", "left_gap_ahead", -1, "exactly -1"),
        ("Freeway", "right_gap_behind", -999, "from -30 to inf"),
        ("Freeway", "others_speed_difference", -60, "from -45 to 45"),
        ("Freeway", "others_distance", np.inf, "with no car in range, 0"),
        ("RingRoad", "stopped_distance", -1, "exactly -1"),
        ("SmallRing", "ahead1_speed", 36, "from 0 to 15.*top_speed="),
        ("PaceCar", "mean_speed", 36, "from 0 to 15.*top_speed="),
    ],
)
def test_a_reading_outside_its_range_draws_a_warning(task, name, value, words):
    car = controller(task, "tuned")
    with pytest.warns(UserWarning, match=f"^{name}: .*{words}") as caught:
        car.step(**dict.fromkeys(car.inputs, 1) | {name: [5, value]})
    assert [one.filename for one in caught] == [__file__]


def test_a_loop_is_warned_once_and_its_commands_stay_finite():
    car = controller("Convoy", "acc")
    with warnings.catch_warnings(record=True, action="default") as caught:
        found = [car.step(speed=speed, gap=np.inf, ahead_speed=20) for speed in (90, 100, 1e200)]
    assert (len(caught), found) == (1, [-9] * 3)


def test_sensor_noise_and_a_car_alongside_draw_no_warning():
    noise = np.random.default_rng(0).normal(0, 0.5, 1000)
    car = controller("Freeway", "acc")
    beside = {"left_gap_ahead": noise - 15, "others_distance": -1, "others_speed_difference": -1}
    car.step(speed=noise, gap=noise, ahead_speed=45 + noise, behind_gap=np.inf, **beside)
    controller("PaceCar", "nasch", top_speed=37.5).step(speed=37.5 + noise, gap=1000)


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        ({"ahead_sped": 1}, "Did you mean 'ahead_speed'"),
        ({"time_gap": 1}, "works it out"),
        ({"gap": np.nan}, "gap: nan is not allowed"),
        ({"speed": np.inf}, "speed: inf is not allowed"),
        ({"gap": "far"}, "gap: give a number"),
        ({"gap": [[1.0]]}, "gap: give a number"),
        ({"gap": [1], "speed": [1, 2]}, "speed has 2, gap has 1"),
        ({"lane": 3}, "lanes="),
        ({"left_free": -1}, "Use 0 to 1"),
        ({"ids": ["a", "a"]}, "'a' is given twice"),
        ({"ids": "ab"}, "Use a list"),
    ],
)
def test_wrong_readings_are_refused(readings, words):
    with pytest.raises(InputError, match=words):
        controller("Freeway", "acc").step(**FOLLOWING | readings)


def test_a_missing_reading_is_refused_even_if_a_rule_asks_for_it_late():
    with pytest.raises(InputError, match="needs behind_speed, behind_gap too"):
        controller("Convoy", "pretrained").step(**FOLLOWING)

    def late(view, k):
        return k * (view["behind_gap"] / 250 if (view["speed"] > 10).any() else 0)

    car = controller("Convoy", tune("Convoy", late, {"k": (0, 1)}, effort=0.01, horizon=2))
    with pytest.raises(InputError, match="needs behind_gap too"):
        car.step(**FOLLOWING)


@pytest.mark.parametrize("task", [t for t in SHIPPED if t not in (*IN_METRES, "PaceCar")])
def test_other_cellular_roads_are_refused(task):
    with pytest.raises(InputError, match=f"{task} is a cellular road"):
        controller(task, "published")


def test_what_needs_more_than_readings_is_refused():
    for name in privileged_baselines(make_task("Convoy-v1", {})):
        with pytest.raises(InputError, match="no function of the observation"):
            controller("Convoy-v1", name)
    for policy, fields, words in (
        (lambda observations: 0, {}, "your own code"),
        (Agent("acc", wrap=lambda env: env), {}, "wrappers"),
        (baselines.make("pretrained", "RingRoad"), {}, "made for RingRoad"),
        ("acc", {"sensor_noise": 0.1}, "only a simulation"),
    ):
        with pytest.raises(InputError, match=words):
            controller("Convoy", policy, **fields)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"observation": lambda traffic: traffic.observation[..., :2]}, "observation function"),
        ({"action": lambda _, a: a / 2 - 0.5, "action_space": spaces.Discrete(3)}, "action func"),
    ],
)
def test_a_variants_functions_cannot_come_along(change, words, tmp_path):
    register("Mine", base="Convoy", cars=4, controlled=1, horizon=5, **change)
    run = train("Mine", tmp_path, recipe=TINY["cem"], episodes=2)
    with pytest.raises(InputError, match=words):
        controller("Mine", run)


def test_a_run_and_a_rules_file_repeat_their_episodes(tmp_path):
    fields = {"preview": 40, "step_seconds": 0.25, "cars": 8, "controlled": 2, "horizon": 20}
    means = {"running_means": [0.1, 4], "running_means_of": ["gap", "leader_difference"]}
    train("Convoy-v1", tmp_path, recipe=TINY["batch-ppo"] | means, episodes=2, **fields)
    check_behind_a_drive("Convoy-v1", tmp_path, **fields)
    check_behind_a_drive("Convoy-v1", ROOT / "baselines/tuned/Convoy-v1.bilateral.json", **fields)
    with pytest.warns(UserWarning, match="trained with step_seconds=0.25, but"):
        controller("Convoy-v1", tmp_path, preview=80)
