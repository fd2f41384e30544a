"""A dotted field changes one entry of a table, and a whole table says what else it changes."""

import json
import warnings

import pytest

from tests.helpers import TINY, make, make_vec
from traffic_gym import benchmark, compare, evaluate, sumo
from traffic_gym.train import sweep, train

LONGER_TAU = {"drivers.tau": 1.2}


def test_a_dotted_field_keeps_the_other_entries_and_the_trend():
    found = compare("SmallRing", ["published"], {"drivers.tau": [0.8, 1.0, 1.2]}, 20)
    flows = [one.mean for one in found.intervals("published")]
    assert flows == pytest.approx([1051, 1077, 1092], rel=0.01)


def test_a_table_warns_of_the_values_that_it_resets():
    with pytest.warns(UserWarning, match=r"also changes accel .* set drivers\.tau"):
        compare("SmallRing", ["published"], {"drivers": [{"tau": 0.8}]}, 2, horizon=5)


def test_an_ordinary_table_does_not_warn():
    whole = make("SmallRing").unwrapped.config.drivers
    with warnings.catch_warnings(action="error"):
        evaluate("SmallRing", "published", 2, horizon=5, drivers={**whole, "tau": 1.2})
        evaluate("RingRoad", "published", 2, horizon=5, drivers={"tau": 1.2})


@pytest.mark.slow
def test_every_way_in_takes_a_dotted_field(cli, tmp_path):
    wanted = {**make("SmallRing").unwrapped.config.drivers, "tau": 1.2}
    env = make_vec("SmallRing", 1)
    env.reset(options={"fields": LONGER_TAU})
    assert env.unwrapped.config.drivers == wanted
    (tmp_path / "c.toml").write_text('[env]\n"drivers.tau" = 1.2\n')
    for way in ("--set drivers.tau=1.2", "--config c.toml"):
        out = cli(f"evaluate SmallRing --policy published --episodes 2 --json {way}")[1]
        assert json.loads(out)["config"]["drivers"] == wanted
    (tmp_path / "s.toml").write_text('episodes = 2\n[g]\nSmallRing = [{ "drivers.tau" = 1.2 }]\n')
    (case,) = benchmark.run(suite="s.toml").data["cases"].values()
    assert case["config"]["drivers"] == wanted
    recipe = {**TINY["cem"], "randomize": {"drivers.tau": [0.8, 1.2]}}
    assert (train("SmallRing", "run", recipe=recipe, horizon=20) / "policy.npz").exists()
    sweep(
        "SmallRing",
        "runs",
        vary={"drivers.tau": [1.2]},
        recipe=TINY["cem"],
        fields={"horizon": 20},
        workers=1,
    )
    (run,) = tmp_path.glob("runs/*/run.json")
    assert json.loads(run.read_text())["config"]["drivers"] == wanted


@pytest.mark.slow
def test_sumo_takes_it_too():
    pytest.importorskip("libsumo")
    with pytest.warns(UserWarning, match=r"set drivers\.color"):
        sumo.evaluate("none", 1, seconds=5, drivers={"color": "red"})
    flow = sumo.evaluate("none", 2, seconds=300, **{"drivers.color": "red"})["flow"].mean
    assert flow == pytest.approx(921, abs=5)
