import csv
import json

import pytest

from tests.cluster import cluster
from tests.helpers import TINY, wait_until
from traffic_gym import InputError
from traffic_gym.train import sweep

SETTINGS = {"recipe": TINY["cem"], "fields": {"horizon": 10}, "episodes": 4}


@pytest.mark.slow
def test_a_rerun_skips_finished_jobs(tmp_path):
    vary = {"controlled": [1, 2], "train.spread": [0.3]}
    first = sweep(["PaceCar", "Platoon"], tmp_path, [0], vary, workers=2, **SETTINGS)
    stamps = {job.name: (tmp_path / job.name / "policy.npz").stat().st_mtime_ns for job in first}
    second = sweep(["PaceCar", "Platoon"], tmp_path, [0, 1], vary, workers=1, **SETTINGS)
    assert (len(first), len(second)) == (4, 8)
    assert [job for job in second if job.seed == 0] == first
    assert stamps == {name: (tmp_path / name / "policy.npz").stat().st_mtime_ns for name in stamps}
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [float(row["return_mean"]) for row in rows] == [
        job.metrics["return"]["mean"] for job in second
    ]
    run = json.loads((tmp_path / second[-1].name / "run.json").read_text())
    assert (run["config"]["controlled"], run["recipe"]["spread"]) == (2, 0.3)

    (tmp_path / first[0].name / "evaluation.json").write_text('{"format": 1, "pol')
    with pytest.raises(InputError, match=r"evaluation\.json: truncated"):
        sweep(["PaceCar"], tmp_path, [0], vary, **SETTINGS)


@pytest.mark.filterwarnings("ignore:train.episodes is varied")
@pytest.mark.slow
def test_a_failed_job_is_reported_and_the_others_are_kept(tmp_path):
    good, bad = sweep(
        "PaceCar",
        tmp_path,
        vary={"train.episodes": [1, 10**6]},
        workers=1,
        **{**SETTINGS, "recipe": {**TINY["cem"], "population": 100}},
    )
    assert good.metrics
    assert "the limit is" in bad.error
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == [good.name]


def test_bad_settings_stop_a_sweep_before_any_job(tmp_path):
    with pytest.raises(InputError, match="cars: 500"):
        sweep(["PaceCar"], tmp_path / "out", vary={"cars": [14, 500]})
    assert not (tmp_path / "out").exists()


PAID = (
    "import traffic_gym as t; t.register('Paid', base='PaceCar', reward=lambda x: x.reward * 0 + 2)"
)


@pytest.mark.slow
def test_a_cluster_gives_the_local_numbers_even_if_a_worker_is_killed(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    pytest.importorskip("stable_baselines3")
    common = {"seeds": range(2), "vary": {"train.algorithm": ["ppo", "cem"]}, "episodes": 4}
    recipe = {"steps": 2000, "checkpoints": 1, "validation_episodes": 4}
    common |= {"fields": {"horizon": 20}, "recipe": recipe}
    local = sweep(["PaceCar"], tmp_path / "local", workers=1, **common)
    with cluster(tmp_path) as (address, victim), distributed.Client(address) as watcher:
        watcher.wait_for_workers(2, timeout=120)
        workers = watcher.scheduler_info()["workers"]
        assert all(worker.startswith("tcp://127.0.0.1:") for worker in workers)
        (doomed,) = (worker for worker, info in workers.items() if info["name"] == "first")

        def kill_while_busy(done, total):
            if done == 1:
                wait_until(lambda: watcher.processing()[doomed])
                victim.kill()

        remote = sweep(
            ["PaceCar"],
            tmp_path / "remote",
            scheduler=address,
            on_progress=kill_while_busy,
            **common,
        )
        assert victim.poll() is not None
        (tmp_path / "second" / "paid.py").write_text(PAID)
        monkeypatch.syspath_prepend(tmp_path / "second")
        (own,) = sweep("paid:Paid", tmp_path / "own", scheduler=address, **SETTINGS)
        assert own.metrics["return"]["mean"] == 20
    assert all(job.error is None for job in local)
    assert remote == local
    assert len({job.metrics["return"]["mean"] for job in local}) > 1
