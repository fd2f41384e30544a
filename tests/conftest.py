import gc
import math
import os
import sys

import gymnasium
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.helpers import (
    IN_METRES,
    ONE_PER_KERNEL,
    ONE_PER_SPACE,
    SHIPPED,
    run_job_without_pictures,
)
from traffic_gym.cli import main
from traffic_gym.engine.task.registry import TASKS, env_id
from traffic_gym.envs.ids import register_entry

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A worker runs on each core, so more threads would only wait. torch and subprocesses read these.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
threadpool_limits(1)
gc.set_threshold(100_000)  # At the usual 700, collecting garbage takes a twelfth of the time.


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("slow_except")
        if quick and item.callspec.params["task"] not in quick.args:
            item.add_marker("slow")


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # Or every full collection walks torch, pandas and all the tests again.


def pytest_generate_tests(metafunc):
    """Runs a test that takes `task` on every shipped task, unless a mark chooses fewer."""
    marks = {mark.name for mark in metafunc.definition.iter_markers()}
    listed = (mark.args[0] for mark in metafunc.definition.iter_markers("parametrize"))
    if "task" in metafunc.fixturenames and not any(
        names == "task" or (not isinstance(names, str) and "task" in names) for names in listed
    ):
        fewer = {"each_kernel": ONE_PER_KERNEL, "each_space": ONE_PER_SPACE}
        metafunc.parametrize("task", next((fewer[m] for m in fewer if m in marks), SHIPPED))


@pytest.fixture(autouse=True)
def forget_registered_tasks():
    shipped = dict(TASKS)
    yield
    if shipped != TASKS:
        for name, entry in TASKS.items():
            sys.modules.pop(entry.module, None)
            del gymnasium.registry[env_id(name)]
        TASKS.clear()
        for entry in shipped.values():
            register_entry(entry)


@pytest.fixture(autouse=True)
def draw_runs_only_if_asked(request, monkeypatch):
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr("traffic_gym.train.runs.assessment.draw_pictures", lambda *_: None)
        monkeypatch.setattr("traffic_gym.train.runs.jobs.run_job", run_job_without_pictures)


@pytest.fixture(autouse=True)
def start_workers_only_if_asked(request, monkeypatch):
    """pytest's own workers fill the cores, so a long job gains nothing from starting more."""
    if not request.node.get_closest_marker("default_workers"):
        monkeypatch.setattr("traffic_gym.core.job_pool._SECONDS_ALONE", math.inf)
        monkeypatch.setattr("traffic_gym.evaluation.grid.trials._SECONDS_PER_WORKER", math.inf)


@pytest.fixture
def short_episodes(monkeypatch):
    """Sets the default horizon to 300 on the roads of cells, for calls that take no fields."""
    for task in set(SHIPPED) - set(IN_METRES):
        monkeypatch.setitem(TASKS[task].defaults, "horizon", 300)


@pytest.fixture
def all_threads(monkeypatch):
    """Makes a batch use every thread that it is given, however small it is and few the cores."""
    monkeypatch.setattr("traffic_gym.engine.runtime.threads.LEAST_SECONDS", 1e-12)
    monkeypatch.setattr("traffic_gym.engine.runtime.threads.cores", lambda: 256)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder; returns its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return stop.value.code, *capsys.readouterr()

    return run
