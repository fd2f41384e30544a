"""The algorithm `gradient`, and the training costs that it shares with the searches."""

import json

import numpy as np
import pytest

from tests.helpers import TINY
from traffic_gym import InputError, evaluate, load_policy, register
from traffic_gym.train import sweep, train
from traffic_gym.train.runs.plan import make_plan

SMALL = {"cars": 20, "controlled": 2, "seconds": 50}
SHORT = {"steps": 4000, "checkpoints": 5, "validation_episodes": 2}


def algorithm_of(task, **fields):
    return make_plan(task, fields, {}, 0).recipe.algorithm


def test_it_is_the_default_wherever_it_applies():
    register("Paid", base="Convoy-v1", reward=lambda traffic: traffic.speed.mean(axis=1))
    register("Dense", base="Convoy-v1", cars=50)
    assert algorithm_of("Convoy-v1") == algorithm_of("Dense", sensor_delay=2) == "gradient"
    assert algorithm_of("Paid") == algorithm_of("Convoy-v1", compliance=0.9) == "es"
    assert algorithm_of("Convoy") == algorithm_of("Freeway-v1") == "es"


@pytest.mark.parametrize(
    ("task", "fields", "settings", "cause"),
    [
        ("Freeway-v1", {}, {}, "lane changes"),
        ("PaceCar", {}, {}, "only Convoy"),
        ("Paid", {}, {}, "own reward"),
        ("Blind", {}, {}, "own observation"),
        ("Convoy-v1", {"compliance": 0.9}, {}, "comply"),
        ("Convoy-v1", {}, {"randomize": {"compliance": [0.5, 1.0]}}, "compliance"),
    ],
)
def test_elsewhere_it_is_refused_with_the_cause(task, fields, settings, cause):
    register("Paid", base="Convoy-v1", reward=lambda traffic: traffic.speed.mean(axis=1))
    register("Blind", base="Convoy-v1", observation=lambda traffic: traffic.observation[..., :2])
    with pytest.raises(InputError, match=f"{cause}.* Use es"):
        make_plan(task, fields, {"algorithm": "gradient", **settings}, 0)


def test_settings_that_cannot_act_are_refused():
    with pytest.raises(InputError, match="ttc_weight: it is for the roads behind a drive"):
        make_plan("SmallRing", {}, {"ttc_weight": 1}, 0)
    with pytest.raises(InputError, match="ignored: Unknown column 'gaps'"):
        make_plan("Convoy-v1", {}, {"ignored": ["gaps"]}, 0)
    with pytest.raises(InputError, match="ignored: the weights to start from read gap"):
        make_plan("Convoy-v1", {}, {"ignored": ["gap"]}, 0, "pretrained")


@pytest.mark.slow
def test_a_few_seconds_of_it_beat_the_tuned_rule(tmp_path):
    run = train("Convoy-v1", tmp_path, {"steps": 4_000_000, "validation_episodes": 2}, episodes=2)
    mine, tuned = (evaluate("Convoy-v1", policy, 100) for policy in (run, "tuned"))
    assert (mine - tuned)["return"].low > 0


@pytest.mark.slow
def test_a_resumed_run_ends_as_it_would_have(tmp_path):
    def stop(done, total, best):
        if done > total / 2:
            raise KeyboardInterrupt

    recipe = SHORT | {"randomize": {"trucks": [0.0, 0.3], "controlled": [1, 3]}, "told": True}
    fields = {"cars": 20, "seconds": 50, "episodes": 2}
    whole = train("Convoy-v1", tmp_path / "whole", recipe, **fields)
    with pytest.raises(KeyboardInterrupt):
        train("Convoy-v1", tmp_path / "parts", recipe, on_progress=stop, **fields)
    parts = train("Convoy-v1", tmp_path / "parts", resume=True, episodes=2)
    for ours, theirs in zip(*(layers_of(run) for run in (whole, parts)), strict=True):
        np.testing.assert_array_equal(ours[0], theirs[0])


def layers_of(run):
    return load_policy(run, "Convoy-v1").network.layers


@pytest.mark.slow
def test_it_goes_on_from_weights_and_runs_in_a_sweep(tmp_path):
    run = train("Convoy-v1", tmp_path / "on", SHORT, start_from="pretrained", episodes=2, **SMALL)
    moved = layers_of(run)[1][0] - layers_of("pretrained")[1][0]
    assert 0 < np.abs(moved).max() < 0.01
    (job,) = sweep(
        "Convoy-v1", tmp_path / "sweep", recipe=SHORT, fields=SMALL, episodes=2, workers=1
    )
    stored = json.loads((tmp_path / "sweep" / job.name / "run.json").read_text())
    assert stored["finished"] and stored["recipe"]["algorithm"] == "gradient"


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [SHORT, TINY["es"] | {"steps": 20_000, "linear_first": 0.3}])
def test_an_ignored_column_gets_no_weight(recipe, tmp_path):
    run = train("Convoy-v1", tmp_path, recipe | {"ignored": ["speed", "gap"]}, episodes=2, **SMALL)
    read = layers_of(run)[0][0].any(axis=1)
    assert not read[:2].any() and read[2:].all()


@pytest.mark.slow
def test_a_longest_time_gap_keeps_the_road_dense_even_at_a_cost_in_return(tmp_path):
    recipe = {"steps": 600_000, "validation_episodes": 8, "longest_time_gap": 1.5}
    run = train("Convoy-v1", tmp_path, recipe, start_from="pretrained", episodes=2)
    change = evaluate("Convoy-v1", run, 40) - evaluate("Convoy-v1", "pretrained", 40)
    assert change["flow"].low > 0 > change["return"].high
