"""The algorithm `gradient`, and the training costs that it shares with the searches."""

import json
import re

import numpy as np
import pytest

from tests.helpers import TINY
from traffic_gym import InputError, evaluate, load_policy, register
from traffic_gym.core.job_pool import JobPool
from traffic_gym.train import sweep, train
from traffic_gym.train.runs.loop import make_learner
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
    with pytest.raises(InputError, match=r"steady_time_gaps: .* is no range"):
        make_plan("Convoy-v1", {}, {"steady_time_gaps": [3, 1]}, 0)
    with pytest.raises(InputError, match="ignored: Unknown column 'gaps'"):
        make_plan("Convoy-v1", {}, {"ignored": ["gaps"]}, 0)
    with pytest.raises(InputError, match="ignored: the weights to start from read gap"):
        make_plan("Convoy-v1", {}, {"ignored": ["gap"]}, 0, "pretrained")


@pytest.mark.parametrize(
    ("fields", "recipe"),
    [
        ({"seconds": 10_000_000}, {}),
        ({"seconds": 100_000}, {"hidden": [4096]}),
        ({"seconds": 100_000}, {"randomize": {"cars": [9000, 10_000]}}),
    ],
)
def test_an_episode_too_long_to_differentiate_is_refused_in_the_plan(fields, recipe):
    with pytest.raises(InputError, match=r"backward pass.*Use a shorter episode"):
        make_plan("Convoy-v1", fields, recipe, 0)


@pytest.mark.parametrize("task", ["Convoy", "PaceCar"])
def test_other_algorithms_warn_of_such_an_episode(task):
    with pytest.warns(UserWarning, match="episodes of 20,000,000 steps"):
        make_plan(task, {"horizon": 20_000_000}, {}, 0)


@pytest.mark.filterwarnings("ignore:drivers. a step of")
def test_overflows_are_reported_and_leave_the_weights_finite():
    drivers = {"accel": 4, "decel": 5, "tau": 0.3, "minGap": 0.5}
    plan = make_plan("Convoy-v1", {"drivers": drivers}, {"steps": 60_000}, 0)
    learner = make_learner(plan, {}, None, JobPool())
    with pytest.warns(UserWarning, match="overflowed") as caught:
        learner.learn(lambda steps: None)
    assert re.search(r"overflowed in \d+ of 20 episodes", str(caught[-1].message))
    assert learner._norms.min() > 1 and np.isfinite(learner._adam.moments).all()
    with pytest.warns(UserWarning, match=re.escape(str(caught[-1].message))):
        make_learner(plan, learner.snapshot(), None, JobPool()).learn(lambda steps: None)


@pytest.mark.filterwarnings("ignore:An episode's gradient overflowed")
@pytest.mark.parametrize("stored", [0, 1e-30])  # Of a new run, and of one that an overflow spoilt.
def test_the_clipping_length_comes_from_the_finite_gradients(stored):
    learner = make_learner(make_plan("Convoy-v1", SMALL, {}, 0), {}, None, JobPool())
    learner._norms[:] = stored
    assert not learner._clipped_mean([[np.nan, 1], [np.inf, 1]], 0).any()
    mean = learner._clipped_mean([[np.nan, 1], [3, 0], [0, 1e30]], 0)
    assert mean == pytest.approx([3 / 3, 4 * 3 / 3])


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
