"""What Convoy-v1 and Freeway-v1 add. `test_convoy` holds them equal to their reference."""

import json

import numpy as np
import pytest

from tests.helpers import make, make_vec, run_python
from tests.reference.convoy_v1 import rough_drive
from tests.reference.noise import Noise
from traffic_gym import InputError, evaluate, record
from traffic_gym.engine.factory.tasks import make_task, stored_fields

FORECASTS = slice(9, 14)


def test_synthetic_drives_have_their_ripples_and_dips():
    hardest = []
    for seed in range(6):
        speeds = record("Convoy-v1", "none", seed=seed, cars=1, controlled=1, seconds=900).speed
        np.testing.assert_allclose(speeds[:, 0], rough_drive(Noise(seed), 900)[1][:1801], atol=1e-4)
        hardest.append(np.diff(speeds[:, 0]).min() / 0.5)
    assert min(hardest) < -3


def test_a_recorded_drives_last_speed_goes_on_in_the_forecast():
    env = make("Convoy-v1", drive=([0, 4, 8], [10, 10, 18]), controlled=1, preview=16)
    means = 10 + 30 * env.reset(seed=0)[0][FORECASTS]
    assert means == pytest.approx([10, 10, 10, 12, 15], abs=1e-4)


def test_the_forecast_is_exact_after_a_state_gets_new_noise():
    env = make_vec("Convoy-v1", 1, cars=2, controlled=1, preview=160)
    env.reset(seed=0)
    seen = env.set_state(env.get_state(), seed=5)[0]
    start, speed = env.cars().position[0, 0], env.cars().speed[0, 1]
    for _ in range(320):
        env.step(np.zeros(env.action_space.shape))
    mean = (env.cars().position[0, 0] - start) / 160
    assert speed + 30 * seen.ravel()[13] == pytest.approx(mean, abs=1e-3)


def test_no_control_keeps_the_start_and_pays_for_jerk_but_not_for_margins():
    fields = {"horizon": 200, "drivers": {"tau": 0.5}}
    none, rule = (record("Freeway-v1", name, **fields) for name in ("none", "acc"))
    np.testing.assert_array_equal(none.position[0], rule.position[0])
    none, rule = (evaluate("Convoy-v1", name, 8, **fields) for name in ("none", "published"))
    assert none["margin_cost"].mean == 0 < none["jerk_cost"].mean
    assert rule["margin_cost"].mean > 0.001
    costs = sum(none[name].mean for name in none if name.endswith("_cost"))
    assert none["return"].mean == pytest.approx(-200 * costs, rel=1e-5)


STOP = {"drive": ([0, 4, 7, 11, 15], [24, 24, 0, 0, 0]), "cars": 8, "step_seconds": 0.1}


@pytest.mark.parametrize("task", ["Convoy-v1", "Freeway-v1"])
def test_no_follower_passes_the_braking_limit_but_the_leader_does(task):
    fields = STOP | ({"lanes": 2, "lane_lag": 1} if task == "Freeway-v1" else {})
    fields |= {"controlled": 2, "drivers": {"tau": 1.5, "decel": 9, "accel": 1}, "trucks": 0}
    for limit in (None, 7):
        trace = record(task, "none", max_braking=limit, **fields)
        braking, lanes = -np.diff(trace.speed, axis=0).min(axis=0) / 0.1, trace.scenery.lanes
        assert braking[:lanes] == pytest.approx(8, abs=1e-3)
        assert (braking[lanes:].max() < 7.001) == bool(limit)


def test_emergency_stops_count_what_weak_brakes_would_make_collisions():
    strong, weak = (evaluate("Convoy-v1", "acc", 2, max_braking=m, **STOP) for m in (8, 3))
    assert strong["emergency_stops"].mean == 0 < weak["emergency_stops"].mean
    assert 3 < strong["controlled_peak_braking"].mean < 8.001
    assert "would have been collisions" in repr(weak)


def test_no_car_lags_without_control():
    plain, lagged = (evaluate("Convoy-v1", "none", 2, actuator_lag=s, **STOP) for s in (0, 2))
    assert plain == lagged


@pytest.mark.parametrize("task", ["Convoy-v1", "Freeway-v1"])
def test_v2x_is_the_part_of_the_preview_that_tells_of_the_present(task):
    def seen(**fields):
        env = make(task, **fields)
        env.reset(seed=0)
        columns = [env.step(0.1 + 0 * env.action_space.low)[0] for _ in range(20)][-1].T.tolist()
        return dict(zip(make_task(task, fields).feature_names, columns, strict=True))

    whole = seen(preview=160)
    assert seen(preview=160, v2x=True) == whole
    assert seen(v2x=True) == {name: own for name, own in whole.items() if "forecast" not in name}


@pytest.mark.parametrize("task", ["Convoy-v1", "Freeway-v1"])
def test_later_fields_stay_out_of_files_unless_they_are_used(task):
    later = {"v2x": True, "max_braking": 8, "actuator_lag": 0.4, "calm": True}
    assert not stored_fields(make_task(task, {})).keys() & later.keys()
    assert stored_fields(make_task(task, later)).items() >= later.items()


def test_a_recorded_drive_cannot_be_made_calm():
    with pytest.raises(InputError, match="calm: it shapes synthetic drives"):
        make_task("Convoy-v1", STOP | {"calm": True})


def test_a_dotted_field_fixes_one_value_and_leaves_the_others():
    def ranges(**fields):
        return make_task("Convoy-v1", fields).config.driver_ranges

    assert ranges(**{"drivers.tau": 2}) == [(0.8, 2.4), (1, 4.5), (2, 2), (1, 3)]
    assert ranges(drivers="circles", **{"drivers.tau": 2}) == [(1.3, 1.3), (2, 2), (2, 2), (2, 2)]


def test_an_infinite_gain_stops_the_humans_lane_changes_and_survives_a_file():
    fields = {"lane_change_gain": np.inf, "horizon": 200}
    stored = json.dumps(stored_fields(make_task("Freeway-v1", fields)), allow_nan=False)
    assert evaluate("Freeway-v1", "published", 2, **json.loads(stored))["lane_changes"].mean == 0
    assert evaluate("Freeway-v1", "published", 2, horizon=200)["lane_changes"].mean > 0


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("drivers", value) for value in ("calm", {"tau": 0}, {"speed": 1})),
        *(("lane_change_gain", value) for value in (-1, np.nan, "never")),
        ("preview", -1),
        *(("max_braking", value) for value in (0, -8, np.inf)),
        ("actuator_lag", -0.1),
        ("v2x", 160),
    ],
)
def test_bad_fields_are_refused(name, value):
    with pytest.raises(InputError, match=name):
        make_task("Freeway-v1", {name: value})


def test_a_bare_name_is_v0_without_a_warning_and_a_users_v1_keeps_its_meaning():
    code = """
import warnings, traffic_gym as tg
warnings.simplefilter("error")
print(tg.evaluate("Convoy", tg.Agent("acc", wrap=lambda env: env), 1, horizon=2).env)
warnings.simplefilter("ignore")
tg.register("Convoy-v1", base="Convoy", cars=7)
own = tg.evaluate("Convoy-v1", "pretrained", 1, horizon=2)
print(own.config.cars, "jerk_cost" in own)
"""
    assert run_python(code).split() == ["traffic_gym/Convoy-v0", "7", "False"]
