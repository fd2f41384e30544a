"""What only shows in another process."""

import json
import multiprocessing
import shutil

import pytest

from tests.helpers import ROOT, digest, make, run_python
from traffic_gym.engine.task.registry import TASKS, env_id


def test_v0_episodes_never_change(task):
    """If this fails, dynamics, observation or reward changed: that needs a new version."""
    stored = [json.loads(path.read_text()) for path in ROOT.glob("tests/stored/episodes*.json")]
    assert [digests[task] for digests in stored if task in digests] == [digest(task)]


@pytest.mark.slow
def test_another_process_plays_the_same_episodes_and_stays_light():
    output = run_python(
        "import sys; from tests.helpers import digest\n"
        f"print(*map(digest, {list(TASKS)}))\n"
        # numba itself imports scipy's empty top level, to check its version.
        "heavy = {'torch', 'matplotlib', 'PIL', 'scipy.stats', 'scipy.special'}\n"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)",
        PYTHONHASHSEED="1",
    )
    assert output.split() == [digest(task) for task in TASKS]


def test_only_the_road_in_use_is_loaded():
    output = run_python(
        "import sys, gymnasium; gymnasium.make('traffic_gym:traffic_gym/PaceCar-v0').reset()\n"
        "print([name for name in sys.modules if name.endswith('.kernel')])"
    )
    assert output.strip() == "['traffic_gym.roads.cell_ring.kernel']"


@pytest.mark.slow
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_subprocess_workers(method):
    # A fork inherits the pool of threads, which all roads share. The other methods start afresh.
    tasks = ("PaceCar", "Freeway-v1") if method == "fork" else ("PaceCar",)
    output = run_python(f"""
import gymnasium as gym
for id in {list(map(env_id, tasks))}:
    name = f"traffic_gym:{{id}}"
    make = lambda name=name: gym.make(name)
    threaded = gym.make_vec(name, 300, threads=2)
    expected = threaded.reset(seed=0)[0][:1]
    workers = gym.vector.AsyncVectorEnv([make], context="{method}")
    print((workers.reset(seed=0)[0] == expected).all())
    workers.step(workers.action_space.sample())
    workers.close()
""")
    assert output.split() == ["True"] * len(tasks)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_can_use_its_parents_threaded_env():
    run_python("""
import multiprocessing, threading, gymnasium as gym
from traffic_gym.engine.runtime import threads
threads.LEAST_SECONDS, threads.cores = 1e-12, lambda: 2
env = gym.make_vec("traffic_gym:traffic_gym/Motorway-v0", 8, threads=2)
env.reset(seed=0)
assert threading.active_count() == 2
def reset():
    env.reset()
    assert threading.active_count() == 2
child = multiprocessing.get_context("fork").Process(target=reset, daemon=True)
child.start()
child.join(60)
assert child.exitcode == 0
""")


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # A file where a folder is needed stops even root, which permissions would not.
    package = tmp_path / "traffic_gym"
    shutil.copytree(ROOT / "traffic_gym", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    output = run_python(
        f"import gymnasium as gym, traffic_gym\n"
        f"assert traffic_gym.__file__.startswith({str(package)!r})\n"
        f"print(gym.make('traffic_gym/Motorway-v0').reset(seed=0)[0].sum())",
        cwd=tmp_path,
        HOME=blocked,
        XDG_CACHE_HOME=blocked,
        NUMBA_CACHE_DIR="",
    )
    assert output.split() == [str(make("Motorway").reset(seed=0)[0].sum())]
    assert not list(tmp_path.rglob("*.nbi"))
