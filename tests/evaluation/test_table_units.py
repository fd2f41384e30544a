"""Off the cellular roads, each row of a printed table names its unit."""

import json
import re
from dataclasses import replace

import pytest

import traffic_gym
from tests.helpers import ROOT
from traffic_gym import compare, evaluate, kit, record
from traffic_gym.train.runs.sweeps import Job


@pytest.mark.parametrize("task", ["Convoy-v1", "SmallRing"])
def test_every_row_names_its_unit(cli, task):
    result = evaluate(task, "published", 2, horizon=5)
    found = compare(task, ["published"], {"horizon": [5]}, 2)
    printed = cli(f"evaluate {task} --policy published --episodes 2 --set horizon=5")[1]
    for metric in result:
        for table in (printed, str(result), result._repr_html_(), found.markdown(metric)):
            assert re.search(rf"\b{metric}\b \(.+\)", table.replace("\\", "")), metric
    assert "mean_speed (m/s)" in record(task, "published", horizon=2)._repr_html_()


def test_numbers_per_step_say_so_and_keep_their_values(cli):
    line = "evaluate Convoy-v1 --policy none --episodes 2 --set horizon=20"
    own = json.loads(cli(f"{line} --json")[1])["policies"]["none"]
    for options, labels, factor in (
        ("", ("acceleration_sd (m/s per step)", "fuel_cost (g per step)"), 1),
        ("--units si", ("acceleration_sd (m/s²)", "fuel_cost (g/s)"), 2),
    ):
        printed = cli(f"{line} {options}")[1]
        for label in labels:
            shown = float(printed.split(label)[1].split()[1])
            assert shown == pytest.approx(factor * own[label.split()[0]]["mean"], abs=1e-3)


def test_the_table_by_drive_names_its_units(cli, tmp_path):
    (tmp_path / "drives").mkdir()
    for speed in (10, 20):
        (tmp_path / f"drives/{speed}.csv").write_text(f"time,speed (m/s)\n0,{speed}\n2,{speed}\n")
    printed = cli("evaluate Convoy --policy none --episodes 4 --set drive=drives")[1]
    assert "fuel (g/km)" in printed.split("by drive")[1]


def test_a_users_road_in_metres_keeps_the_meaning_of_its_own_metrics(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    fukui = __import__("fukui")

    class InMetres(fukui.FukuiTask):
        metrics = (*kit.COMMON_METRICS, kit.Metric("overridden", "sum"))

        def __init__(self, config):
            super().__init__(config)
            self.scenery = replace(self.scenery, cell_metres=1, speed_unit="m/s")

        def measure(self, state):
            return super().measure(state) | {"overridden": state.speed.sum(axis=1)}

    traffic_gym.register("InMetres", task=InMetres)
    printed = str(evaluate("InMetres", "published", 2, horizon=5))
    for label in ("flow (veh/s)", "mean_speed (m/s)", "acceleration_sd (m/s²)", "overridden  "):
        assert label in printed


def test_a_sweep_gives_each_flow_its_unit(cli, monkeypatch):
    scores = dict.fromkeys(("return", "flow"), {"mean": 2, "low": 1, "high": 3})  # noqa: RUF024
    road = record("SmallRing", "published", horizon=1).scenery
    jobs = [Job("ring", "SmallRing", 0, {}, {}, scores, scenery=road)]
    monkeypatch.setattr("traffic_gym.train.sweep", lambda *_, **__: jobs)
    assert "] veh/h" in cli("sweep SmallRing")[1]
