import json

import numpy as np
import pytest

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
    tuned = evaluate(task, "tuned", 200)
    for name in {"published", "expert"} & set(baselines.names(task)):
        assert (tuned - evaluate(task, name, 200))["return"].low > 0
