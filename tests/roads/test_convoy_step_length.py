"""The warning that a step is too long for the drivers."""

import json
import warnings

import pytest

from tests.helpers import ROOT
from traffic_gym import evaluate
from traffic_gym.engine.factory.tasks import make_task

TOO_LONG = r"step of 0\.5 s is too long.*Set step_seconds=0\.1\."


@pytest.mark.parametrize(
    ("task", "fields"),
    [
        ("Convoy-v1", {"drivers": {"tau": 0.3}}),
        ("Convoy", {"drivers": {"accel": 5, "decel": 0.6}}),
        ("Convoy", {"drivers": {"accel": 4, "tau": 0.4}}),
        ("Convoy-v1", {"drivers": {"accel": 0.9, "decel": 4, "tau": 0.3, "minGap": 0.5}}),
    ],
)
def test_it_is_given_where_the_step_distorts_the_traffic(task, fields):
    fields = {"cars": 30, "seconds": 200, **fields}
    with pytest.warns(UserWarning, match=TOO_LONG):
        long = evaluate(task, "none", 4, **fields)
    with warnings.catch_warnings(action="error"):
        short = evaluate(task, "none", 4, step_seconds=0.1, **fields)
    more_stops = long["emergency_stops"].mean - short["emergency_stops"].mean
    assert long["fuel"].mean > 1.1 * short["fuel"].mean or more_stops > 1


def test_it_is_given_on_freeway_for_drivers_that_were_fitted_at_that_step(tmp_path):
    fit = json.loads((ROOT / "tests/stored/format-1/drivers.json").read_text())
    fit |= {"step_seconds": 0.5, "drivers": [one | {"tau": 0.2} for one in fit["drivers"]]}
    (tmp_path / "drivers.json").write_text(json.dumps(fit))
    with pytest.warns(UserWarning, match="step of 0.5 s is too long"):
        make_task("Freeway-v1", {"drivers": tmp_path / "drivers.json"})


@pytest.mark.parametrize("task", ["Convoy", "Freeway-v1"])
@pytest.mark.parametrize(
    "fields",
    [{}, {"spread": 0.4}, {"drivers.tau": 0.8}, {"drivers.accel": 2.6}, {"drivers.decel": 1}],
)
def test_ordinary_drivers_draw_none(task, fields, recwarn):
    make_task(task, fields)
    assert not recwarn
