import json
import pickle
import shlex

import pytest

from traffic_gym import InputError, baselines, evaluate, record
from traffic_gym.baselines.tuned_here import TunedHere
from traffic_gym.catalog import TUNED
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.registry import short_name

FILES = sorted((TUNED / "teams").glob("*.json"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_each_stored_rule_is_found_by_its_fields_and_names_its_command(file):
    stored = json.loads(file.read_text())
    name = short_name(stored["env"])
    policy = pickle.loads(pickle.dumps(TunedHere(make_task(name, stored["config"]))))
    assert policy.constants == stored["constants"]
    assert shlex.split(stored["command"])[:5] == [
        "traffic-gym",
        "tune",
        name,
        "--rule",
        stored["rule"],
    ]


def test_the_name_plays_as_the_file_does_on_any_horizon():
    short = {"horizon": 20, "episodes": 2}
    by_file = evaluate("Motorway", TUNED / "teams/Motorway-all.json", controlled="all", **short)
    assert evaluate("Motorway", "tuned-here", controlled=96, **short) == by_file


@pytest.mark.parametrize("fields", [{"controlled": 30}, {"sensor_noise": 0.1}, {"cars": 90}])
def test_other_fields_are_refused(fields):
    with pytest.raises(InputError, match=r"no constants for these fields.*controlled=64"):
        evaluate("Motorway", "tuned-here", 2, **fields)


def test_a_loop_over_the_names_of_baselines_works_with_any_fields():
    assert "tuned-here" not in baselines.names("Motorway")


@pytest.mark.parametrize(("controlled", "slow_lane"), [(64, 0), ("all", 1)])
def test_the_rule_sorts_the_cars_into_lanes(controlled, slow_lane):
    trace = record("Motorway", "tuned-here", controlled=controlled)
    lane, speed = trace.lane[-50:], trace.speed[-50:]
    assert speed[lane != slow_lane].mean() > speed[lane == slow_lane].mean() + 1
