"""A file of fitted drivers works wherever a field does."""

import json
import pickle
from hashlib import sha256

import numpy as np
import pytest

from tests.calibration.known import KNOWN, drivers_file
from tests.helpers import TINY, make_vec
from tests.roads.test_convoy import check_against_the_reference
from traffic_gym import InputError, benchmark, compare, evaluate, sumo, tune
from traffic_gym.engine.factory.tasks import make_task, stored_fields, with_fields
from traffic_gym.roads.convoy import state
from traffic_gym.train import train
from traffic_gym.train.runs.jobs import run_job, serialize_plan
from traffic_gym.train.runs.plan import make_plan

SMALL = {"cars": 12, "controlled": 3, "seconds": 10}


@pytest.fixture
def file(tmp_path):
    return drivers_file(tmp_path)


def as_stored(file):
    return {"source": str(file), "sha256": sha256(file.read_bytes()).hexdigest()}


def drivers_on(seed, **fields):
    """Each human's four values, and whether it drives a truck."""
    env = make_vec("Freeway-v1", 1, **fields)
    env.reset(seed=seed)
    roads = env.unwrapped._batch.roads.state
    rows = roads.vehicles[0, :, :303][:, roads.tags[0, state.AGENT, :303] == state.NO_AGENT]
    decel = 0.25 / rows[state.BRAKING] ** 2 / rows[state.ACCEL]
    values = np.transpose([rows[state.ACCEL], decel, rows[state.TAU], rows[state.MIN_GAP]])
    return values.astype(float).round(4), rows[state.LENGTH] > state.CAR


def test_each_human_is_one_whole_driver_and_trucks_stay(file):
    with pytest.warns(UserWarning, match="spread has no effect on fitted drivers"):
        values, is_truck = drivers_on(0, drivers=file, spread=0.3)
    found, counts = np.unique(values[~is_truck], axis=0, return_counts=True)
    np.testing.assert_array_equal(found, sorted(KNOWN))
    assert counts.min() > 70
    np.testing.assert_array_equal(values[is_truck], drivers_on(0, spread=0.3)[0][is_truck])
    same, other = (drivers_on(seed, drivers=file)[0][~is_truck] for seed in (0, 1))
    np.testing.assert_array_equal(same, values[~is_truck])
    assert (same != other).any(axis=1).mean() > 0.5


def test_the_road_equals_its_reference(file):
    fields = {"drivers": file, "cars": 30, "controlled": 4, "trucks": 0.2, "seconds": 40}
    assert check_against_the_reference(("Freeway-v1", fields), 1).changes


@pytest.mark.slow
def test_sumo_has_the_same_drivers(file):
    pytest.importorskip("libsumo")
    fields = {**SMALL, "drivers": file, "trucks": 0.2, "seconds": 100}
    there = sumo.evaluate("none", 2, task="Convoy-v1", **fields)
    here = evaluate("Convoy-v1", "none", 2, **fields)
    for metric in ("fuel", "flow"):
        np.testing.assert_allclose(there.samples[metric], here.samples[metric], rtol=0.005)


@pytest.mark.filterwarnings("error")
def test_stored_fields_have_the_checksum_and_notice_a_change(file):
    task = make_task("Convoy-v1", {"drivers": str(file)})
    stored = stored_fields(task)
    assert stored["drivers"] == as_stored(file)
    circles = make_task("Convoy-v1", {"drivers": "circles"})
    assert with_fields(circles, stored).config == task.config
    drivers_file(file.parent, KNOWN[:1])
    with pytest.warns(UserWarning, match=r"drivers: .*drivers\.json has changed"):
        assert make_task("Convoy-v1", stored).config != task.config


def test_a_worker_needs_no_file(file):
    plan = make_plan("Convoy-v1", {**SMALL, "drivers": file}, TINY["es"], 0)
    job, expected = pickle.dumps(serialize_plan(plan)), as_stored(file)
    file.unlink()
    written = run_job(pickle.loads(job), 2)
    for name in ("run.json", "evaluation.json"):
        assert json.loads(written[name])["config"]["drivers"] == expected


def test_a_comparison_records_the_checksum(file):
    found = compare("Convoy-v1", {"rule": "acc"}, {"drivers": ["circles", file]}, 2, **SMALL)
    assert list(found.as_dict()["drivers"].values()) == [str(file)]


@pytest.mark.slow
def test_tuned_rules_and_suites_record_the_checksum(file, tmp_path):
    rule = tune("Convoy-v1", "constant", effort=0.01, drivers=file, **SMALL)
    rule.save(tmp_path / "rule.json")
    assert json.loads((tmp_path / "rule.json").read_text())["config"]["drivers"] == as_stored(file)
    case = f"{{ drivers = {json.dumps(str(file))}, seconds = 5, cars = 8 }}"
    suite = f'format = 1\nname = "mine"\nepisodes = 2\n[fitted]\nConvoy-v1 = [{case}]\n'
    (tmp_path / "suite.toml").write_text(suite)
    benchmark.run(suite=tmp_path / "suite.toml", workers=1).save(tmp_path / "out")
    assert as_stored(file)["sha256"] in (tmp_path / "out" / "results.json").read_text()


def test_a_dotted_field_over_a_file_is_refused(file):
    for given in (file, str(file), as_stored(file)):
        with pytest.raises(InputError, match="no entry tau"):
            make_task("Convoy-v1", {"drivers": given, "drivers.tau": 1})
    with pytest.raises(InputError, match="no entry tau"):
        with_fields(make_task("Freeway-v1", {"drivers": file}), {"drivers.tau": 1})


def test_a_file_is_no_context_input_and_not_for_version_0(file, tmp_path):
    with pytest.raises(InputError, match="a file is no number"):
        make_task("Convoy-v1", {"drivers": file}).config.number("drivers")
    with pytest.raises(InputError, match="Convoy-v1 or Freeway-v1"):
        train("Convoy", tmp_path / "run", drivers=file)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format": 1', '"format": 2', "format 2 is newer"),
        ('"drivers": [', '"drivers": [], "others": [', "at least one"),
        ('"tau": 0.8', '"tau": NaN', "driver 2: tau is nan"),
        ('"tau": 0.8, ', "", "driver 2 lacks tau"),
        ('"tau": 0.8', '"tau": 0.8, "maxSpeed": 30', "driver 2: Unknown IDM parameter 'maxSpeed'"),
        ('"format": 1', '"format": 1, "step_seconds": "0.1"', "step_seconds is '0.1'"),
        ("]}", "", "truncated"),
    ],
)
def test_a_wrong_file_is_refused(file, old, new, words):
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"^drivers: .*drivers.json: .*{words}"):
        make_task("Convoy-v1", {"drivers": file})
