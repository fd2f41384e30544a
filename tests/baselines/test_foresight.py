"""The planner that knows the future."""

import numpy as np
import pytest

from traffic_gym import InputError, baselines, compare, evaluate, load_policy, record, register
from traffic_gym.baselines import foresight

pytestmark = pytest.mark.filterwarnings("ignore:foresight knows the future")
SMALL = {"cars": 25, "controlled": 1, "seconds": 150}
TIMES = np.arange(151.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "fields"),
    [
        ("Convoy", {}),
        ("Convoy-v1", {}),
        ("Convoy-v1", {"drive": (TIMES, 15 + 6 * np.sin(TIMES / 8)), "trucks": 0.2}),
        ("Convoy-v1", {"controlled": "all", "cars": 12}),
    ],
)
def test_it_beats_every_other_baseline_in_every_episode(task, fields):
    planned = evaluate(task, "foresight", 3, **SMALL | fields)
    assert "knows the future, and is no bound" in repr(planned)
    for name in ("none", "tuned", "pretrained"):
        other = evaluate(task, name, 3, **SMALL | fields)
        assert (planned.samples["return"] > other.samples["return"]).all(), name


@pytest.mark.slow
def test_its_score_is_what_its_actions_earn_on_the_real_road():
    trace = record("Convoy-v1", "foresight", 7, **SMALL)
    actions = iter(trace.action)
    replayed = evaluate("Convoy-v1", lambda seen: next(actions)[None], 1, 7, **SMALL)
    with pytest.warns(UserWarning, match="foresight knows the future"):
        planned = evaluate("Convoy-v1", "foresight", 2, 6, sensor_noise=0.2, **SMALL)
    assert planned.samples["return"][1] == replayed["return"].mean


@pytest.mark.slow
def test_it_plans_for_an_exact_start_and_for_each_point_of_a_comparison():
    start = {"position": -60.0 * np.arange(26), "speed": [10.0] * 26}
    pair = (
        evaluate("Convoy-v1", p, 1, options=start, **SMALL) for p in ("foresight", "pretrained")
    )
    assert next(pair)["return"].mean > next(pair)["return"].mean
    found = compare("Convoy-v1", ["foresight"], {"seconds": [20, 30]}, 2, workers=1, cars=10)
    assert "knows the future" in found.markdown()


@pytest.mark.filterwarnings("ignore:drivers. a step of")
def test_where_the_gradient_overflows_it_plays_its_best_finite_plan(monkeypatch):
    fields = {"drivers": {"accel": 6, "decel": 1, "tau": 0.3}, "seconds": 60, "cars": 60}
    monkeypatch.setattr(foresight, "_UPDATES", 30)
    with pytest.warns(UserWarning, match="gradient explodes"):
        planned = evaluate("Convoy-v1", "foresight", 1, **fields)
    assert "best finite plan" in repr(planned)
    monkeypatch.setattr(foresight, "_RATE", 0)  # Every plan is then the first one.
    with pytest.warns(UserWarning, match="gradient explodes"):
        first = evaluate("Convoy-v1", "foresight", 1, **fields)
    assert planned["return"].mean > first["return"].mean
    assert len(evaluate("Convoy-v1", "foresight", 1, **SMALL).notes) == 1


def test_it_is_no_function_of_the_observation():
    assert "foresight" not in baselines.names("Convoy-v1")
    for make in (baselines.make, load_policy):
        with pytest.raises(InputError, match="plans each episode in advance"):
            make("foresight", "Convoy-v1")


@pytest.mark.parametrize(
    ("task", "fields", "cause"),
    [
        ("Freeway-v1", {}, "lane changes"),
        ("Convoy", {"compliance": 0.5}, "comply"),
        ("Paid", {}, "own reward"),
        ("PaceCar", {}, "Unknown PaceCar baseline.*Allowed: published.* none"),
    ],
)
def test_where_it_cannot_plan_it_says_why(task, fields, cause):
    register("Paid", base="Convoy", reward=lambda traffic: traffic.speed.mean(axis=1))
    with pytest.raises(InputError, match=cause):
        evaluate(task, "foresight", 1, **fields)
