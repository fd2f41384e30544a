import json

import numpy as np
import pytest

from tests.helpers import brief_evaluation
from traffic_gym import InputError, baselines, benchmark, evaluate, tune
from traffic_gym.catalog import CATALOG, TUNED

QUICK = {"effort": 0.02, "horizon": 150}


def steady(view, level):
    return np.rint(level).astype(int)


def test_a_search_finds_what_trying_every_value_finds():
    best = tune("SmallRing", steady, {"level": (0, 15)}, **QUICK)
    returns = [
        evaluate("SmallRing", lambda seen, k=k: np.full(len(seen), k), 20, horizon=150)["return"]
        for k in range(16)
    ]
    found = evaluate("SmallRing", best, 20, horizon=150)["return"]
    assert found.mean == max(one.mean for one in returns)
    assert tune("SmallRing", steady, {"level": (0, 15)}, **QUICK).constants == best.constants


def test_its_file_works_wherever_a_policy_does(cli, tmp_path):
    few = "--set horizon=40 --episodes 4"
    status, out, _ = cli(f"tune PaceCar --rule expert --effort 0.01 {few} --out e.json")
    assert status == 0 and "e.json" in out
    assert json.loads((tmp_path / "e.json").read_text())["format"] == 1
    assert cli(f"evaluate PaceCar --policy e.json --vary cars=10,12 {few}")[0] == 0
    assert cli("render PaceCar --policy e.json --set horizon=5 --out e.png")[0] == 0
    results = benchmark.run({"mine": "e.json"}, ["PaceCar"], transfer=False, episodes=2)
    assert "mine" in results.data["cases"]["PaceCar"]["policies"] and not results.failures


def test_a_users_rule_is_stored_by_name(tmp_path):
    best = tune("SmallRing", steady, {"level": (0, 15)}, effort=0.01, horizon=20)
    best.save(tmp_path / "steady.json")
    kept, again = (
        evaluate("SmallRing", p, 2, horizon=20) for p in (best, tmp_path / "steady.json")
    )
    assert kept["return"] == again["return"]


@pytest.mark.parametrize(
    ("rule", "ranges", "words"),
    [
        (steady, {}, "at least one constant"),
        (steady, {"level": (3, 3)}, "at least one constant"),
        (steady, {"level": (5, 1)}, "is no range"),
        (steady, {"speed": (0, 1)}, "takes the constants level"),
        ("pi-saturation", {"gain": (0, 1)}, "takes the constants seconds"),
        ("published", None, "has no constants"),
        (lambda view, a: a.astype(int)[:3], {"a": (0, 1)}, "returned a wrong action.*shape"),
        (lambda view, a: a * np.nan, {"a": (0, 1)}, "returned a wrong action"),
        (lambda view, a: view.mean("speed", 0 * a), {"a": (0, 1)}, "more than 0"),
        (lambda view, a: view["sped"], {"a": (0, 1)}, "sped"),
    ],
)
def test_bad_input_is_refused(rule, ranges, words):
    with pytest.raises(InputError, match=words):
        tune("SmallRing", rule, ranges, **QUICK)


@pytest.mark.parametrize("row", CATALOG, ids=lambda row: row.name)
def test_every_task_has_tuned_with_the_command_that_made_it(row):
    assert "tuned" in baselines.names(row.name)
    stored = json.loads((TUNED / f"{row.name}.json").read_text())
    assert stored["command"].startswith(f"traffic-gym tune {row.name} ")


@pytest.mark.slow
def test_tuned_beats_the_hand_set_rules(task):
    episodes = 200 if task == "Motorway" else 60
    tuned = brief_evaluation(task, "tuned", episodes)
    for name in {"published", "expert"} & set(baselines.names(task)):
        assert (tuned - brief_evaluation(task, name, episodes))["return"].low > 0


def near(view, gain, aim=0.037):
    return -np.minimum(np.abs(np.log((gain + 1e-9) / aim)), 50) / 50


def tuned(ranges):
    """The return rises with the action, up to 0."""
    from traffic_gym import register

    register("Echo", base="Platoon", reward=lambda traffic: traffic.action[:, 0], horizon=1)
    return tune("Echo", near, ranges, effort=0.3).constants


@pytest.mark.filterwarnings("error:ranges")
@pytest.mark.parametrize("span", [(0.001, 1000), (0.01, 1, "log")])
def test_a_wide_range_is_searched_on_a_log_scale(span):
    assert tuned({"gain": span})["gain"] == pytest.approx(0.037, rel=0.02)


@pytest.mark.parametrize("span", [(0, 1000), (0.05, 0.1)])
def test_a_constant_at_an_edge_is_warned_of(span):
    with pytest.warns(UserWarning, match="gain ended at .* the edge"):
        tuned({"gain": span})


def test_a_constant_can_be_held_fixed():
    assert tuned({"gain": (0, 1), "aim": 0.5}) == pytest.approx({"gain": 0.5, "aim": 0.5}, rel=0.01)


@pytest.mark.parametrize(
    ("task", "ranges", "fields", "words"),
    [
        ("Convoy", {"steers": (0, 1)}, {}, "steers has no effect"),
        ("Freeway", {"steers": (0, 1)}, {"lanes": 1}, "steers has no effect"),
        ("Convoy", {"k1": (-1e308, 1e308)}, {}, "is no range"),
        ("Convoy", {"k1": (0, 1e-320)}, {}, "is no range"),
        ("Convoy", {"k1": (0, 1, "log")}, {}, "above 0"),
    ],
)
def test_a_range_that_cannot_be_searched_is_refused(task, ranges, fields, words):
    with pytest.raises(InputError, match=words):
        tune(task, "acc", ranges, effort=0.001, seconds=1, **fields)
