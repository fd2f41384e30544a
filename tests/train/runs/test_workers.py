import csv
import json

import numpy as np
import pytest

import traffic_gym
from tests.cluster import cluster
from tests.helpers import TINY, run_python, wait_until
from traffic_gym import InputError
from traffic_gym.core.job_pool import JobPool
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train import train
from traffic_gym.train.runs import assessment
from traffic_gym.train.runs.loop import run_plan
from traffic_gym.train.runs.plan import make_plan

pytestmark = pytest.mark.filterwarnings("error:.*worker")
WIDE = {"population": 40, "episodes": 2, "steps": 8000, "validation_episodes": 6}
CASES = {
    "cem": ("Merge", TINY["cem"] | WIDE | {"steps": 100_000}),
    "es": ("PaceCar", TINY["es"] | WIDE | {"randomize": {"cars": [10, 20]}, "linear_first": 0.3}),
    "gradient": ("Convoy-v1", {"steps": 2000, "validation_episodes": 6, "episodes": 5}),
}


def outcome(run):
    with np.load(run / "policy.npz") as weights, (run / "curve.csv").open() as curve:
        points = [{**point, "seconds": 0} for point in csv.DictReader(curve)]
        scores = json.loads((run / "evaluation.json").read_text())
        return {name: array.tobytes() for name, array in weights.items()}, points, scores


@pytest.fixture(scope="module")
def three_workers():
    with JobPool(3) as pool:
        yield pool


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_run_does_not_depend_on_the_workers(case, tmp_path, three_workers, monkeypatch):
    monkeypatch.setattr(assessment, "_BYTES_A_JOB", 1)
    monkeypatch.setattr(JobPool, "__exit__", lambda *_: None)  # The cases share their workers.
    task, recipe = CASES[case]
    alone = train(task, tmp_path / "alone", recipe, episodes=4, workers=1, horizon=25)
    plan = make_plan(task, {"horizon": 25}, recipe, 0)
    run_plan(plan, RunFolder(tmp_path / "shared"), 4, three_workers)
    assert outcome(tmp_path / "shared") == outcome(alone)


def test_validating_in_parts_gives_the_means_of_the_whole(monkeypatch):
    plan = make_plan("OpenRoad", {"horizon": 60}, {"validation_episodes": 7}, 0)
    whole = assessment.validate(plan, [plan.task], JobPool(), lambda _: "tuned")
    monkeypatch.setattr(assessment, "_BYTES_A_JOB", 1)
    assert assessment.validate(plan, [plan.task], JobPool(), lambda _: "tuned") == whole


@pytest.mark.slow
@pytest.mark.parametrize("draws", [False, True])
def test_tuning_does_not_depend_on_the_workers(draws):
    found = set()

    def rule(view, level):
        return np.rint(level - (view.random.random(view.shape) if draws else 0)).astype(int)

    for count in (1, 3):
        best = traffic_gym.tune(
            "PaceCar", rule, {"level": (1, 5)}, effort=0.02, workers=count, horizon=20
        )
        found.add((best.constants["level"], best._about["return"]))
    assert len(found) == 1


def test_an_algorithm_that_cannot_use_workers_refuses_them(tmp_path, cli):
    with pytest.raises(InputError, match="workers: batch-ppo trains on one core"):
        train("PaceCar", tmp_path / "run", workers=2)
    status, _, errors = cli("train PaceCar --scheduler tcp://127.0.0.1:1")
    assert status and "scheduler: batch-ppo" in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("value", [7, None])
def test_a_roads_own_field_keeps_the_keyword(value, tmp_path):
    from examples.fukui import FukuiConfig, FukuiTask  # Importing it registers a task.

    class Config(FukuiConfig):
        workers: int | None = 3

    class Roadworks(FukuiTask):
        config_class = Config

    traffic_gym.register("Roadworks", task=Roadworks)
    run = train("Roadworks", tmp_path, TINY["cem"], episodes=2, workers=value, horizon=10)
    assert json.loads((run / "run.json").read_text())["config"]["workers"] == value


@pytest.mark.slow
def test_a_script_without_a_guard_runs_once_and_a_daemon_starts_workers_only_if_asked(tmp_path):
    (tmp_path / "script.py").write_text(f"""
import multiprocessing, warnings
from traffic_gym.core import job_pool
from traffic_gym.train import train
from traffic_gym.train.runs import assessment

print("script", flush=True)
warnings.filterwarnings("error", ".*worker")
job_pool._SECONDS_ALONE, job_pool.cores, assessment.draw_pictures = 0, lambda: 2, lambda *_: None

def run(name, **asked):
    counts = set()
    count = lambda *_: counts.add(len(multiprocessing.active_children()))
    train("PaceCar", name, {TINY["es"]}, episodes=2, on_progress=count, horizon=10, **asked)
    print(name, max(counts), flush=True)

run("main")
for name, asked in ("unasked", {{}}), ("asked", {{"workers": 2}}):
    daemon = multiprocessing.get_context("fork").Process(None, run, "", [name], asked, daemon=True)
    daemon.start()
    daemon.join()
""")
    printed = run_python("import runpy; runpy.run_path('script.py', {}, '__main__')", tmp_path)
    assert printed.splitlines() == ["script", "main 1", "unasked 0", "asked 1"]


@pytest.mark.slow
def test_a_cluster_gives_the_same_weights_even_if_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    recipe, common = TINY["es"] | WIDE, {"episodes": 4, "horizon": 20}
    alone = train("PaceCar", tmp_path / "alone", recipe, workers=1, **common)

    def stop(steps, *_):
        if steps > 4000:
            raise KeyboardInterrupt

    with cluster(tmp_path) as (address, victim), distributed.Client(address) as watcher:
        watcher.wait_for_workers(2, timeout=120)

        def kill_and_stop(steps, *_):
            if victim.poll() is None:
                victim.kill()  # The scheduler may not know before it hands out the next shares.
            stop(steps)

        with pytest.raises(KeyboardInterrupt):
            out = tmp_path / "remote"
            train("PaceCar", out, recipe, scheduler=address, on_progress=kill_and_stop, **common)
        wait_until(lambda: len(watcher.nthreads()) == 1)
        (done,) = watcher.run(lambda dask_worker: dask_worker.state.executed_count).values()
        assert done > 4
    train("PaceCar", out, resume=True, episodes=4, workers=1)
    assert outcome(out) == outcome(alone)
