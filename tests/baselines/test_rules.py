import pickle

import numpy as np
import pytest

from tests.helpers import brief_evaluation, make, make_vec
from traffic_gym import InputError, baselines, evaluate, record


@pytest.mark.parametrize("controlled", [1, 3])
def test_every_baseline_takes_any_leading_axes(task, controlled):
    single, vector = make(task, controlled=controlled), make_vec(task, 4, controlled=controlled)
    row, rows = single.reset(seed=0)[0], vector.reset(seed=0)[0]
    for name in baselines.names(task):
        policy = pickle.loads(pickle.dumps(baselines.make(name.upper(), single)))
        assert policy(row) in single.action_space
        assert policy.predict(rows)[0] in vector.action_space
        policy.reset()
        assert policy(np.stack([rows] * 2)).shape == (2, *vector.action_space.shape)


@pytest.mark.parametrize("name", ["PaceCar", "Bottleneck", "Cooperative"])
@pytest.mark.parametrize("fields", [{}, {"controlled": 7, "placement": "random", "share": 2}])
def test_published_gives_the_trajectory_of_background_cars(name, fields):
    human = record(name, seed=3, **{**fields, "controlled": 0})
    assert (record(name, "published", 3, **fields).position == human.position).all()


@pytest.mark.parametrize("name", ["PaceCar", "Bottleneck", "Cooperative"])
def test_wishing_top_speed_equals_published(name):
    eager = record(name, lambda observation: np.full(observation.shape[:-1], 5))
    assert (eager.position == record(name, "published").position).all()


@pytest.mark.parametrize(
    ("baseline", "road"),
    [
        ("nasch", {"rule": "nasch"}),
        ("exns", {"rule": "exns"}),
        ("gns-1", {"share": 1}),
        ("gns-2", {"share": 2}),
    ],
)
def test_a_shallower_rule_gives_the_trajectory_of_its_road(baseline, road):
    human = record("Cooperative", controlled=0, warmup=0, **road)
    assert (record("Cooperative", baseline, warmup=0).position == human.position).all()


def test_gns_stops_sharing_at_a_car_that_is_not_connected():
    fields = {"share": 3, "controlled": 9, "placement": "random", "cars": 30}
    eager = record("Bottleneck", lambda observation: np.full(observation.shape[:-1], 5), **fields)
    shared = record("Bottleneck", "gns-3", p=0, start="even", **fields)
    assert (record("Bottleneck", "gns-3", **fields).position == eager.position).all()
    assert (shared.action == shared.speed[1:][:, shared.controlled[0]]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "metric", "expected", "tolerance"),
    [
        ("PaceCar", "flow", {"published": 0.225, "expert": 0.576}, 0.015),
        ("Bottleneck", "flow", {"published": 0.241, "expert": 0.558}, 0.01),
        ("Cooperative", "flow", {"published": 0.335, "expert": 0.684}, 0.015),
        ("Motorway", "mean_speed", {"published": 3.20, "expert": 3.32}, 0.025),
    ],
)
def test_expected_flows_and_speeds(name, metric, expected, tolerance):
    found = {policy: brief_evaluation(name, policy, 500)[metric].mean for policy in expected}
    assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_expected_platoon_costs():
    costs = {
        "chandler-1": 0.3,
        "chandler-2": 0.269,
        "chandler-3": 0.228,
        "chandler-4": 0.187,
        "expert": 0.068,
    }
    found = {name: -brief_evaluation("Platoon", name, 2000)["return"].mean / 1200 for name in costs}
    assert found == pytest.approx(costs, rel=0.05)


@pytest.mark.slow
def test_expected_open_road_rewards_once_the_warmup_has_worn_off():
    rewards = {"b-f": 0.139, "nb-nf": 0.227, "expert": 0.268}
    found = {
        name: brief_evaluation("OpenRoad", name, 32, horizon=8000)["return"].mean / 8000
        for name in rewards
    }
    assert found == pytest.approx(rewards, abs=0.004)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controlled", "count", "duration", "width", "speed", "ratio"),
    [
        (0, 0, 51, 6.6, 2.65, 55.4),
        (5, 5.7, 44, 6.3, 2.73, 57.4),
        (10, 6.9, 39, 6.1, 2.84, 59.5),
        (19, -0.7, 30, 5.7, 3.01, 63.2),
        (29, -20.9, 22, 5.3, 3.21, 67.2),
        (38, -42.5, 17, 5.1, 3.32, 69.4),
        (48, -60.3, 14, 4.9, 3.35, 70.3),
    ],
)
def test_expected_motorway_table(controlled, count, duration, width, speed, ratio):
    result = evaluate("Motorway", "autonomous", 500, controlled=controlled)
    assert 100 * (result["jam_count"].mean / 23.8 - 1) == pytest.approx(count, abs=6)
    assert result["jam_duration"].mean == pytest.approx(duration, abs=2)
    assert result["jam_width"].mean == pytest.approx(width, abs=0.2)
    assert result["mean_speed"].mean == pytest.approx(speed, abs=0.03)
    assert 100 * result["speed_ratio"].mean == pytest.approx(ratio, abs=0.7)


@pytest.mark.slow
def test_an_all_autonomous_motorway_has_no_jam():
    assert evaluate("Motorway", "autonomous", 500, controlled="all")["jam_count"].high == 0


@pytest.mark.parametrize(("m", "drop"), [(1, 6.76), (2, 5.62), (3, 5.23), (4, 4.95)])
def test_chandler_through_the_action_gives_the_papers_example(m, drop):
    road = {"cars": 30, "leader": "paper", "horizon": 2000}
    driven = record("Platoon", f"chandler-{m}", controlled="all", **road)
    assert 80 - driven.speed[:, -1].min() == pytest.approx(drop, abs=0.005)
    human = record("Platoon", controlled=0, leaders=m, **road)
    np.testing.assert_allclose(driven.speed, human.speed, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["nb-nf", "nb-f", "b-nf", "b-f", "b-nf-a", "b-f-a"])
def test_running_types_through_the_action_behave_as_background_cars(rule):
    road = {"length": 50, "warmup": 0, "horizon": 2000}
    driven = brief_evaluation("OpenRoad", rule, 20, controlled=50, p_controlled=1, **road)
    human = brief_evaluation("OpenRoad", None, 20, controlled=0, rule=rule, **road)
    for metric in ("flow", "density"):
        assert driven[metric].mean == pytest.approx(human[metric].mean, abs=0.01)


def test_errors_say_what_is_missing():
    with pytest.raises(InputError, match="gns-4 needs share of at least 4"):
        baselines.make("gns-4", "Cooperative")
    with pytest.raises(InputError, match="expert needs broadcast"):
        baselines.make("expert", make("PaceCar", broadcast=False))
    with pytest.raises(InputError, match="Did you mean 'expert'"):
        baselines.make("exprt", "PaceCar")
    with pytest.raises(InputError, match="observation: shape"):
        evaluate("Cooperative", baselines.make("expert", "PaceCar"))


@pytest.mark.parametrize("name", ["Motorway", "Cooperative", "Merge", "OpenRoad"])
def test_constant_asks_for_top_speed_and_keeps_its_lane(name):
    env = make(name)
    top_speed = {"Motorway": 7, "OpenRoad": 4}.get(name, 5)
    assert (baselines.make("constant", env)(env.reset(seed=0)[0]) == top_speed).all()
