import csv
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.helpers import ONE_PER_KERNEL, ONE_PER_SPACE, TINY, make, make_vec, rollout
from traffic_gym import InputError, configs, evaluate, load_policy, read_config, record
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.train import train
from traffic_gym.train.runs.plan import make_plan


def tiny(algorithm, **changes):
    if algorithm != "cem":
        pytest.importorskip("stable_baselines3")
    return {**TINY[algorithm], **changes}


def curve_of(folder):
    return list(csv.DictReader((folder / "curve.csv").read_text().splitlines()))


class Stop(Exception):
    pass


def stop_halfway(done, total, best):
    if best is not None:
        raise Stop


@pytest.mark.slow_except("PaceCar", "Platoon")
@pytest.mark.parametrize(
    ("task", "algorithm"),
    [
        (task, algorithm)
        for algorithm in TINY
        # Stable-Baselines3's learners share one adapter, which `ppo` tries on each kernel.
        for task in (ONE_PER_SPACE if algorithm in ("a2c", "dqn", "sac") else ONE_PER_KERNEL)
    ],
)
def test_every_algorithm_trains_where_the_action_space_fits(task, algorithm, tmp_path):
    recipe, fields = tiny(algorithm), {"horizon": 10, "controlled": 2}
    if algorithm == ("sac" if make_task(task, {}).action_count else "dqn"):
        with pytest.raises(InputError, match=f"{algorithm} cannot take"):
            train(task, tmp_path, recipe, **fields)
        return
    train(task, tmp_path, recipe, 3, episodes=2, **fields)
    run = json.loads((tmp_path / "run.json").read_text())
    assert (run["seed"], run["config"]["horizon"], run["finished"]) == (3, 10, True)
    assert run["recipe"]["algorithm"] == algorithm
    assert run["versions"]["numba"]
    assert int(curve_of(tmp_path)[-1]["steps"]) >= recipe["steps"]
    # Trained with two controlled cars, it drives five, each as it would drive one.
    trace = record(task, tmp_path, horizon=1, controlled=5)
    rows, alone = (
        make(task, controlled=5).reset(seed=0)[0],
        load_policy(tmp_path, make(task, controlled=1)),
    )
    one_by_one = np.ravel([alone.predict(row)[0] for row in rows])
    np.testing.assert_allclose(trace.action[0].ravel(), one_by_one, atol=1e-5)
    assert (tmp_path / "evaluation.json").exists()
    if algorithm not in ("cem", "es"):
        assert list(tmp_path.glob("tensorboard/events.*"))
        rows = np.vstack([step[0] for step in rollout(make_vec(task, 4, controlled=1))])
        arrays, model = (load_policy(path, task) for path in (tmp_path, tmp_path / "model.zip"))
        agree = np.isclose(
            arrays(rows).ravel(), model.predict(rows, deterministic=True)[0].ravel(), atol=1e-3
        )
        assert agree.mean() > 0.98  # An untrained network has near ties.


@pytest.mark.slow
def test_the_search_learns(tmp_path):
    train(
        "Platoon",
        tmp_path,
        {"algorithm": "cem", "steps": 6_000_000, "hidden": [], "population": 64, "episodes": 4}
        | {"checkpoints": 2, "validation_episodes": 16},
        episodes=2,
    )
    assert (evaluate("Platoon", tmp_path) - evaluate("Platoon", "published"))["return"].low > 0


@pytest.mark.slow
def test_ppo_learns(tmp_path):
    recipe = tiny(
        "ppo",
        steps=30_000,
        envs=64,
        batch_size=256,
        gamma=0.5,
        learning_rate=0.005,
        start_fast=False,
    )
    road = {"cars": 1, "horizon": 50, "p0": None}  # Alone on the ring, the answer is top speed.
    train("PaceCar", tmp_path, recipe, **road)
    assert evaluate("PaceCar", tmp_path, **road)["mean_speed"].low > 4.8


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["cem", "ppo", "batch-ppo"])
def test_an_imitation_starts_near_the_expert(algorithm, tmp_path):
    pytest.importorskip("torch")
    recipe = tiny(algorithm, imitation=1000, steps=1, start_fast=False, checkpoints=1)
    train(
        "PaceCar", tmp_path, recipe | ({"spread": 0.01} if algorithm == "cem" else {}), episodes=2
    )
    assert evaluate("PaceCar", tmp_path)["flow"].low > 0.5


@pytest.mark.parametrize("algorithm", ["cem", "ppo", "dqn", "batch-ppo"])
def test_a_stopped_run_resumes(algorithm, tmp_path):
    recipe, whole, parts = tiny(algorithm), tmp_path / "whole", tmp_path / "parts"
    train("PaceCar", whole, recipe, horizon=10)
    with pytest.raises(Stop):
        train("PaceCar", parts, recipe, horizon=10, on_progress=stop_halfway)
    untrained, first = curve_of(parts)
    assert (int(untrained["steps"]), first["return"]) == (0, curve_of(whole)[1]["return"])
    load_policy(parts, "PaceCar")
    for changes in ({"seed": 1}, {"cars": 15}, {"recipe": {"steps": 5}}):
        with pytest.raises(InputError, match="a resumed run keeps its"):
            train("PaceCar", parts, resume=True, **changes)
    train("PaceCar", parts, resume=True)
    assert curve_of(parts)[1] == first
    assert [row["steps"] for row in curve_of(parts)] == [row["steps"] for row in curve_of(whole)]
    assert not (parts / "checkpoint.zip").exists()
    if algorithm == "cem":
        assert curve_of(parts)[2]["return"] == curve_of(whole)[2]["return"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_the_command_continues_after_a_signal(name, tmp_path, cli):
    line = "train PaceCar --algorithm cem --steps 800000 --set horizon=100 --episodes 2 --out run"
    more = ["--train", "population=16", "--train", "episodes=1", "--train", "checkpoints=50"]
    more += ["--train", "validation_episodes=2"]
    process = subprocess.Popen(
        [sys.executable, "-m", "traffic_gym", *line.split(), *more],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not (tmp_path / "run/checkpoint.zip").exists():
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(getattr(signal, name))
    errors = process.communicate()[1].decode()
    assert process.returncode != 0
    assert ("--resume" in errors) == (name == "SIGINT")
    assert "Traceback" not in errors
    assert cli("train PaceCar --out run --resume --episodes 2")[0] == 0
    assert len(curve_of(tmp_path / "run")) == 51


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="neither an empty folder nor a run"):
        train("PaceCar", tmp_path, tiny("cem"), overwrite=True)
    run = train("PaceCar", tmp_path / "run", tiny("cem"), horizon=10)
    before = (run / "policy.npz").read_bytes()
    (run / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="already holds a run"):
        train("PaceCar", run, tiny("cem"))
    with pytest.raises(InputError, match="population"):
        train("PaceCar", run, tiny("cem", population=1), overwrite=True)
    assert (run / "policy.npz").read_bytes() == before
    train("PaceCar", run, tiny("cem"), 1, overwrite=True, horizon=10)
    assert (run / "policy.npz").read_bytes() != before
    assert (run / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["run.json", "checkpoint.zip"])
def test_a_truncated_run_is_refused(name, tmp_path):
    with pytest.raises(Stop):
        train("PaceCar", tmp_path, tiny("cem"), horizon=10, on_progress=stop_halfway)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:100])
    with pytest.raises(InputError, match=f"{name}: truncated"):
        train("PaceCar", tmp_path, resume=True)


def test_a_zip_that_is_cut_or_for_another_task_is_refused(tmp_path):
    model = train("PaceCar", tmp_path, tiny("ppo"), horizon=10) / "model.zip"
    with pytest.raises(InputError, match=r"shape \(10,\).*Motorway car"):
        load_policy(model, "Motorway")
    with pytest.raises(InputError, match="other observed columns"):
        evaluate("PaceCar", model, share=1, broadcast=False)
    model.write_bytes(model.read_bytes()[:500])
    with pytest.raises(InputError, match=r"model\.zip: truncated"):
        load_policy(model, "PaceCar")


@pytest.mark.parametrize(
    "path",
    sorted((configs.FOLDER / "recipes").rglob("*.toml")),
    ids=lambda p: f"{p.parent.name}/{p.name}",
)
def test_shipped_recipes_are_valid_and_are_those_used(path):
    stem = path.stem.removesuffix("-connected").removesuffix("-v2x")
    (name, *algorithm), stored = stem.split("."), read_config(path)
    is_given = path.parent.name in ("from-convoy", "for-freeway", "connected")
    settings = (
        {"algorithm": algorithm[0]}
        if algorithm
        else stored.train
        if stored.train.get("randomize") or is_given
        else {}
    )
    fields = {"cars": 60} if path.parent.name == "one-road" else stored.env
    recipe = make_plan(name, fields, settings, 0).recipe.model_dump(mode="json")
    assert recipe == recipe | stored.train


@pytest.mark.parametrize("given", [{"length": 3000}, {"cars": 80}, {"drivers": "late"}])
def test_drawn_roads_never_replace_a_chosen_one(given):
    assert make_plan("RingRoad", {"warmup": 100}, {}, 0).roads.is_random
    assert not make_plan("RingRoad", given, {}, 0).roads.is_random


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gama": 0.9}, "Did you mean 'gamma'"),
        ({"gamma": 0.9, "algorithm": "cem"}, "cem has no such setting; batch-ppo, mappo, ppo"),
        ({"gamma": 1.5}, "gamma: 1.5"),
        ({"algorithm": "pop"}, "Unknown algorithm"),
        ({"practice": {"share": 2}}, "practice: these fields change"),
    ],
)
def test_bad_recipes(settings, message):
    with pytest.raises(InputError, match=message):
        make_plan("PaceCar", {}, settings, 0)


def test_a_checkpoint_of_other_settings_is_refused(tmp_path):
    with pytest.raises(Stop):
        train("PaceCar", tmp_path, tiny("cem"), horizon=10, on_progress=stop_halfway)
    run = json.loads((tmp_path / "run.json").read_text())
    run["recipe"]["hidden"] = [3]
    (tmp_path / "run.json").write_text(json.dumps(run))
    with pytest.raises(InputError, match="belongs to other settings"):
        train("PaceCar", tmp_path, resume=True)


@pytest.mark.parametrize("algorithm", ["ppo", "batch-ppo"])
def test_divergence_is_told(algorithm, tmp_path):
    with pytest.raises(InputError, match="diverged"):
        train("Platoon", tmp_path, tiny(algorithm, learning_rate=1000, steps=5000), horizon=10)


def test_a_folder_named_like_a_baseline_is_still_the_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = train("PaceCar", "expert", tiny("cem"), horizon=10)
    assert evaluate("PaceCar", run, 4) == evaluate("PaceCar", run.resolve(), 4)
    assert evaluate("PaceCar", run, 4) != evaluate("PaceCar", "expert", 4)


@pytest.mark.parametrize("task", ["Convoy", "Freeway"])
@pytest.mark.parametrize("length", [{}, {"seconds": 10}])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_recipes_own_shortening_never_lengthens_an_episode(task, length, tmp_path):
    recipe = {**TINY["es"], "linear_first": 0.0}
    drive = np.arange(50), 15 + 5 * np.sin(np.arange(50) / 8)
    assert (
        train(task, tmp_path, recipe, drive=drive, episodes=2, **length) / "policy.npz"
    ).exists()
