import json

import numpy as np
import pytest

from traffic_gym import evaluate, sumo

pytest.importorskip("libsumo")
TIMES = np.arange(0, 120.0)
WAVES = {"drive": (TIMES, 12 + 8 * np.sin(TIMES / 8)), "cars": 24, "controlled": 3}


@pytest.mark.parametrize("policy", ["published", "tuned"])
def test_one_lane_is_the_same_road_in_sumo(policy):
    there = sumo.evaluate(policy, 1, task="Convoy", **WAVES)
    here = evaluate("Convoy", policy, 1, **WAVES)
    for metric in ("fuel", "flow"):
        assert there[metric].mean == pytest.approx(here[metric].mean, rel=1e-3)
    assert there["sumo_fuel"].mean > 0


def test_sumos_drivers_change_lanes_without_collisions():
    found = sumo.evaluate("acc-mobil", 2, task="Freeway", **WAVES)
    assert found["lane_changes"].mean > 0 == found["collisions"].mean


def test_the_command_takes_a_drive(cli, tmp_path):
    rows = "".join(f"{t},{v}\n" for t, v in zip(*WAVES["drive"], strict=True))
    (tmp_path / "d.csv").write_text(f"time,speed\n{rows}")
    fields = "--set drive=d.csv --set drive_units=m/s --set cars=12 --set controlled=3"
    status, out, errors = cli(f"sumo --task Freeway --policy tuned {fields} --episodes 2 --json")
    assert status == 0, errors
    assert {"fuel", "sumo_fuel", "lane_changes"} < set(json.loads(out)["policies"]["tuned"])
