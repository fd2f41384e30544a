"""No crash, and no message that hides its cause."""

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import TINY, make, make_vec, run_python
from traffic_gym import InputError, evaluate, load_policy, parallel_env
from traffic_gym.train import train

KERNEL = """
from traffic_gym.engine.compiler.noise import salt
print(salt(1, 2))
"""


@pytest.mark.slow
def test_a_copy_owns_its_arrays(tmp_path):
    pytest.importorskip("joblib")
    code = """
import gymnasium as gym, joblib, traffic_gym
def play(env):
    env.reset(seed=0)
    return env.step(env.action_space.sample() * 0)[0].sum()
envs = [gym.make_vec("traffic_gym/PaceCar-v0", 32768), gym.make("traffic_gym/PaceCar-v0")]
print(joblib.Parallel(2, max_nbytes=0)(map(joblib.delayed(play), envs)) == [*map(play, envs)])
"""
    assert run_python(code, cwd=tmp_path).strip() == "True"


@pytest.mark.slow
def test_a_damaged_or_full_cache_only_costs_time(tmp_path):
    expected = run_python(KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert run_python(KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) == expected
    assert index.stat().st_size > 0
    resource = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (0, 0))"
    assert run_python(resource + KERNEL, NUMBA_CACHE_DIR=str(tmp_path / "full")) == expected


def test_an_eof_error_is_named(cli, tmp_path):
    (tmp_path / "cut_short.py").write_text("import pickle\ndef make(env): pickle.loads(b'')")
    status, _, errors = cli("evaluate PaceCar --policy cut_short:make")
    assert status == 2
    assert "EOFError: Ran out of input" in errors
    assert "cut_short.py" in errors


def test_without_the_jit_it_says_so():
    code = """
import gymnasium as gym, traffic_gym
try: gym.make("traffic_gym/PaceCar-v0").reset()
except traffic_gym.InputError as error: print(error)
"""
    assert "NUMBA_DISABLE_JIT is set" in run_python(code, NUMBA_DISABLE_JIT="1")


def test_numpy_values_work_at_any_depth(tmp_path):
    practice = {"horizon": np.int64(5), "p_range": np.array([0.1, 0.2])}
    train("Motorway", tmp_path, {**TINY["cem"], "practice": practice}, np.int64(1), horizon=6)
    assert '"horizon": 5' in (tmp_path / "run.json").read_text()


def test_choices_ignore_letter_case():
    config = make("PaceCar", rule="NASCH", controlled="All", start=np.str_("Even")).config
    assert (config.rule, config.controlled, config.start) == ("nasch", "all", "even")
    assert make_vec("PaceCar", 1, autoreset_mode="samestep").autoreset_mode.value == "SameStep"


def test_a_td3_zip_is_loaded(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.TD3("MlpPolicy", make("Platoon"), buffer_size=10)
    model.save(tmp_path / "td3.zip")
    assert isinstance(load_policy(tmp_path / "td3.zip", "Platoon"), sb3.TD3)
    assert evaluate("Platoon", tmp_path / "td3.zip", 2, horizon=5) == evaluate(
        "Platoon", model, 2, horizon=5
    )


@pytest.mark.parametrize("build", [make, lambda task, **fields: make_vec(task, 2, **fields)])
def test_an_unknown_keyword_is_also_a_type_error(build):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as error:
        build("PaceCar", frameskip=1)
    assert isinstance(error.value, InputError)


def test_a_continuous_action_is_clipped():
    results = []
    for action in (-1.0, -1.001, -1e9):
        env = make("Platoon")
        env.reset(seed=0)
        results.append(env.step([action])[1])
    assert results[0] == results[1] == results[2] < 0


def test_the_parallel_env_serves_supersuit():
    pytest.importorskip("pettingzoo")
    env, draws = parallel_env("PaceCar", horizon=1), []
    for _ in range(2):
        env.reset(seed=3)
        draws.append(env.np_random.random())
    env.step({"car_0": 0})
    assert draws[0] == draws[1]
    assert env.step({}) == ({},) * 5


def test_the_manuals_way_to_a_longer_episode_that_knows_its_time():
    env = gym.wrappers.TimeAwareObservation(make("PaceCar", horizon=2000, max_episode_steps=2000))
    env.reset(seed=0)
    steps = [env.step(5) for _ in range(2000)]
    assert [step[3] for step in steps].index(True) == 1999 == steps[-1][0][-1] - 1


def test_errors_name_the_cause():
    with pytest.raises(InputError, match=r"Bottleneck needs one.* none, published, expert"):
        evaluate("Bottleneck")
    with pytest.raises(InputError, match="the limit of 1,000,000,000 steps"):
        make("Convoy", seconds=1e9)
    with pytest.raises(InputError, match=r"'lanes'\. Allowed"):
        make("Bottleneck", lanes=4)
