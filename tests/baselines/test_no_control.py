"""The baseline `none`."""

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from gymnasium.wrappers import FrameStackObservation

from tests.helpers import make
from traffic_gym import (
    InputError,
    baselines,
    benchmark,
    compare,
    evaluate,
    load_policy,
    record,
    register,
)

CLOSE = {"drivers.tau": 0.5, "spread": 0}


def test_it_is_the_all_human_road_in_the_warm_up_too(task):
    fields = {"horizon": 150} | (
        {"trucks": 0} if "trucks" in dict(make(task).unwrapped.config) else {}
    )
    none, humans = record(task, "none", **fields), record(task, None, controlled=0, **fields)
    np.testing.assert_array_equal(none.position, humans.position)
    assert none.controlled.any() and np.isnan(none.table()["action"]).all()
    disturbed = {"sensor_noise": 0.5, "compliance": 0.5}
    assert evaluate(task, "None", 2, **fields) == evaluate(task, "none", 2, **fields, **disturbed)


def test_connected_cars_do_not_share_under_it():
    fields = {"rule": "exns", "share": 2, "controlled": 9, "placement": "platoon", "horizon": 200}
    none = record("Bottleneck", "none", **fields)
    humans = record("Bottleneck", None, **fields | {"controlled": 0})
    np.testing.assert_array_equal(none.position, humans.position)


def test_it_keeps_the_episodes_trucks_and_scored_cars():
    none, tuned = (record("Freeway", policy, seconds=5) for policy in ("none", "tuned"))
    assert (none.length == tuned.length).all() and (none.controlled == tuned.controlled).all()
    first, all_cars = (evaluate("Platoon", "none", 4, controlled=c) for c in (1, "all"))
    assert first["flow"] == all_cars["flow"] and first["return"] != all_cars["return"]


def test_among_close_followers_published_is_marked_and_none_is_no_control():
    fuels = {evaluate("Convoy", "none", 4, controlled=c, **CLOSE)["fuel"] for c in (0, 4, "all")}
    published = evaluate("Convoy", "published", 4, controlled="all", **CLOSE)
    assert len(fuels) == 1 and published["fuel"].mean < 0.9 * fuels.pop().mean
    assert "For no control, use none" in published.notes[0]
    assert not evaluate("Convoy", "published", 50).notes


def test_it_is_taken_by_name_wherever_episodes_are_played(cli, tmp_path):
    short = "--policy none --policy published --set horizon=20"
    assert "minus none, paired" in cli(f"evaluate Motorway {short} --episodes 2")[1]
    assert cli(f"render OpenRoad {short} --out a.png")[0] == 0
    assert cli("record Freeway --policy none --set horizon=5")[0] == 0
    found = compare("Motorway", ["none"], {"controlled": [0, 9]}, 2, horizon=20)
    assert len(set(found.intervals("none"))) == 1
    register("Pedal", base="PaceCar", action=lambda _, a: a, action_space=Discrete(2), horizon=50)
    assert (
        evaluate("Pedal", "none", 2)["flow"] == evaluate("PaceCar", "none", 2, horizon=50)["flow"]
    )
    (tmp_path / "s.toml").write_text("episodes = 2\n[a]\nMotorway = [{ horizon = 20 }]")
    for entries, listed in (({}, False), ({"nobody": "none"}, True)):
        (case,) = benchmark.run(entries, suite=tmp_path / "s.toml").data["cases"].values()
        assert ("nobody" in case["policies"], "none" in case["policies"]) == (listed, False)


def test_it_is_no_policy_to_hand_out_and_takes_no_users_name(cli, tmp_path):
    assert "none" not in baselines.names("Convoy")
    for making in (baselines.make, load_policy):
        with pytest.raises(InputError, match="no function of the observation"):
            making("none", "Convoy")
    with pytest.raises(InputError, match="cannot act through wrappers"):
        evaluate(FrameStackObservation(make("PaceCar"), 2), "none", 2)
    line = "evaluate PaceCar --policy none=expert --policy published --episodes 2"
    assert "minus published, paired" in cli(line)[1]
    (tmp_path / "none").mkdir()
    with pytest.raises(InputError, match="run"):
        evaluate("PaceCar", "none", 2)
