import json

import numpy as np
import pytest

from tests.helpers import TINY
from traffic_gym import InputError, evaluate, register, sumo
from traffic_gym.train import train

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


@pytest.mark.slow
def test_the_command_takes_a_drive(cli, tmp_path):
    rows = "".join(f"{t},{v}\n" for t, v in zip(*WAVES["drive"], strict=True))
    (tmp_path / "d.csv").write_text(f"time,speed\n{rows}")
    fields = "--set drive=d.csv --set drive_units=m/s --set cars=12 --set controlled=3"
    status, out, errors = cli(f"sumo --task Freeway --policy tuned {fields} --episodes 2 --json")
    assert status == 0, errors
    assert {"fuel", "sumo_fuel", "lane_changes"} < set(json.loads(out)["policies"]["tuned"])


@pytest.mark.slow
def test_a_variants_run_takes_its_drive_from_a_new_place(tmp_path):
    register("Doubled", base="Convoy", reward=lambda traffic: 2 * traffic.reward)
    (old := tmp_path / "old.csv").write_text("time,speed (m/s)\n0,20\n4,19\n8,18\n")
    run = train(
        "Doubled", tmp_path / "run", TINY["es"], episodes=2, drive=old, cars=8, controlled=1
    )
    assert sumo.evaluate(run, episodes=1, drive=old.rename(tmp_path / "new.csv"))["fuel"].mean > 0


@pytest.mark.parametrize("policy", ["none", "tuned"])
def test_one_lane_of_v1_is_the_same_road_in_sumo_with_its_trucks(policy):
    fields = {"cars": 24, "controlled": 3, "trucks": 0.2, "seconds": 200}
    there = sumo.evaluate(policy, 3, task="Convoy-v1", **fields)
    here = evaluate("Convoy-v1", policy, 3, **fields)
    for metric in ("return", "fuel", "flow", "controlled_min_ttc", "controlled_jerk"):
        np.testing.assert_allclose(there.samples[metric], here.samples[metric], rtol=0.01)


@pytest.mark.parametrize("policy", ["none", "acc"])
def test_the_braking_limit_and_the_lag_are_the_same_in_sumo(policy):
    stop = {"drive": ([0, 4, 7, 11, 15], [24, 24, 0, 0, 0]), "drivers": {"tau": 1.5, "decel": 5}}
    fields = {"cars": 6, "controlled": 2, "step_seconds": 0.1, "v2x": True, **stop}
    fields |= {"max_braking": 5.5 if policy == "none" else 7, "actuator_lag": 0.2}
    there = sumo.evaluate(policy, 1, task="Convoy-v1", **fields)
    here = evaluate("Convoy-v1", policy, 1, **fields)
    assert there["controlled_peak_braking"].mean == pytest.approx(fields["max_braking"], abs=0.1)
    for metric in ("return", "flow", "controlled_min_ttc", "controlled_jerk"):
        assert there[metric].mean == pytest.approx(here[metric].mean, rel=0.02)


def test_a_braking_limit_that_sumos_drivers_would_pass_is_refused():
    with pytest.raises(InputError, match=r"max_braking: SUMO .* up to 4\.5"):
        sumo.evaluate("none", 1, task="Convoy-v1", max_braking=4)


def test_mobils_fields_are_honoured_or_refused():
    found = sumo.evaluate("none", 1, task="Freeway-v1", lane_change_gain=np.inf, **WAVES)
    assert found["lane_changes"].mean == 0
    with pytest.raises(InputError, match="politeness: SUMO's humans"):
        sumo.evaluate("none", 1, task="Freeway-v1", politeness=0.5, **WAVES)


@pytest.mark.parametrize("task", ["PaceCar", "SmallRing"])
@pytest.mark.slow
def test_rings_report_the_controlled_cars_safety_too(task):
    found = sumo.evaluate("pretrained", 1, task=task)
    assert 0 < found["controlled_min_ttc"].mean <= 100
    assert 0 < found["controlled_jerk"].mean < 10


@pytest.mark.slow
def test_sumos_drivers_pass_on_the_right_as_ours_do():
    libsumo = pytest.importorskip("libsumo")
    from traffic_gym.engine.batch.batch import Batch
    from traffic_gym.sumo.resolve import choose_road
    from traffic_gym.sumo.session import Session

    with Session.scoped():
        batch = Batch(choose_road("Freeway", {"cars": 30}).road, 1)
        batch.reset(0)
        assert libsumo.simulation.getOption("lanechange.overtake-right") == "true"
