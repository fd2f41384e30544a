import json
import re
import tempfile

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from tests.helpers import ROOT, make, run_python
from traffic_gym import Agent, InputError, baselines, sumo
from traffic_gym.roads.parts.stopper import follower_stopper

pytest.importorskip("libsumo")
SHORT = {"seconds": 20, "warmup": 60}
LATE = {"drivers": "late", "cars": 44, "top_speed": 12.5}


def ring(**fields):
    return gym.make("traffic_gym/SumoRing-v0", **{**SHORT, **fields})


@pytest.mark.slow
def test_the_pace_car_dissolves_a_jam_that_lasts_without_it():
    none, agent = (sumo.evaluate(p, 1, spread=0, **LATE) for p in ("none", "pretrained"))
    assert (none["flow"].mean, none["fuel"].mean) == pytest.approx((683, 165), rel=0.03)
    assert none["co2"].mean / none["fuel"].mean == pytest.approx(3.1, abs=0.1)
    assert agent["flow"].mean > 1.2 * none["flow"].mean
    assert agent["fuel"].mean < none["fuel"].mean
    assert agent["collisions"].mean == 0


def test_wishing_top_speed_is_the_all_human_ring_on_the_same_drivers():
    none, eager = (sumo.evaluate(p, 2, **SHORT) for p in ("none", lambda seen: [5]))
    assert none == eager
    assert none.samples["flow"][0] != none.samples["flow"][1]


@pytest.mark.parametrize("fields", [{}, {"controlled": 3, "cars": 98}, {"broadcast": False}])
def test_the_observation_is_the_lattices_own(fields):
    env, lattice = ring(**fields), make("PaceCar", **{"cars": 36, **fields})
    assert (env.observation_space, env.action_space) == (
        lattice.observation_space,
        lattice.action_space,
    )
    env.reset(seed=0)
    for _ in range(40):
        seen, cars, state = (
            env.step(env.action_space.sample())[0],
            env.cars(),
            env._batch.roads.state,
        )
        assert (
            seen == lattice.reset(options={"position": cars.position, "speed": cars.speed})[0]
        ).all()
        assert ((cars.position - state.front[0] // 7.5) % 100 <= 1).all()
        assert np.abs(cars.speed * 3 - state.speed[0]).max() <= 1.5
    env.close()


def test_a_cap_slows_a_car_by_2_metres_a_second_squared():
    env = ring(cars=2)
    env.reset(seed=0)
    speeds = [env.step(0) and env._batch.roads.state.speed[0, 0] for _ in range(40)]
    assert speeds[0] > 10
    assert speeds[-1] < 0.1
    assert np.diff(speeds)[:8] == pytest.approx(-1)
    env.close()


def test_any_kind_of_policy(tmp_path, monkeypatch):
    (tmp_path / "looker.py").write_text(
        "def make(env): return lambda o: 2 if 0 in env.cars().speed else 5"
    )
    monkeypatch.syspath_prepend(tmp_path)
    rule, expected = baselines.make("expert", "PaceCar"), sumo.evaluate("expert", 1, **SHORT)
    stacked = Agent(
        lambda frames: rule(frames[:, -1]), lambda env: gym.wrappers.FrameStackObservation(env, 2)
    )
    for policy in (rule, stacked, "looker:make"):
        assert sumo.evaluate(policy, 1, **SHORT) == expected
    assert sumo.evaluate("generalist", 1, **SHORT)["flow"].mean > 0


def test_pace_cars_tuned_rule_gets_the_rings_length_in_cells():
    rule = baselines.make("tuned", make("PaceCar", **sumo.SumoConfig().lattice))
    by_name, in_cells = (sumo.record(policy, seconds=200) for policy in ("tuned", rule.__call__))
    np.testing.assert_array_equal(by_name.position, in_cells.position)


def test_follower_stopper_follows_its_three_bounds():
    speeds = [follower_stopper(gap, 8, 5, 10) for gap in (7.5, 8.625, 9.75, 12.375, 15, 99)]
    assert speeds == pytest.approx([0, 2.5, 5, 7.5, 10, 10])
    assert sumo.record(sumo.FollowerStopper(3), cars=2, **SHORT).speed[-1, 0] == 1
    assert sumo.tune_stopper(cars=2, top_speed=4, **SHORT) == 4


def test_a_table_in_si_units_has_sumos_own_numbers():
    trace = sumo.record("none", seconds=200)
    table = trace.table(units="si")
    assert (np.nanmin(table["acceleration"]), np.nanmax(table["acceleration"])) == pytest.approx(
        (-2.17, 0.47), abs=0.01
    )
    speed, position = (table[name].reshape(-1, 36) for name in ("speed", "position"))
    assert speed.mean(axis=1) == pytest.approx(trace.info["mean_speed"])
    assert (np.diff(position, axis=0) + 1) % 750 - 1 == pytest.approx(speed[1:] / 2, abs=1e-6)
    assert trace.speed.dtype.kind == trace.position.dtype.kind == "i"
    assert (trace.table()["speed"] == trace.speed.ravel()).all()
    passing = trace.detector(50, window=1, units="si")["speed"]
    assert set(passing[passing > 0].round(6)) <= set(speed.ravel().round(6)) - {3, 6, 9, 12}


def test_collisions_are_counted():
    reckless = {
        "carFollowModel": "Krauss",
        "tau": 0.05,
        "minGap": 0.1,
        "sigma": 1,
        "decel": 1,
        "emergencyDecel": 1,
    }
    assert (
        sumo.evaluate("none", 1, drivers=reckless, cars=80, seconds=200, warmup=0)[
            "collisions"
        ].mean
        > 0
    )


def test_a_process_has_one_simulation():
    first, second = ring(), ring()
    first.reset()
    for attempt in (second.reset, lambda: sumo.evaluate("none", 1, **SHORT)):
        with pytest.raises(InputError, match="one simulation per process"):
            attempt()
    first.step(5)
    first.close()
    check_env(second, skip_render_check=True, skip_close_check=True)
    second.close()
    with pytest.raises(InputError, match="action"):
        sumo.evaluate(lambda seen: [9], 1, **SHORT)
    sumo.evaluate("none", 1, **SHORT)


@pytest.mark.slow
def test_an_agent_is_fine_tuned_in_subprocesses(tmp_path):
    pytest.importorskip("stable_baselines3")
    code = f"""
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from traffic_gym import sumo
how = dict(vec_env_cls=SubprocVecEnv, vec_env_kwargs=dict(start_method="fork"))
envs = make_vec_env("traffic_gym/SumoRing-v0", 2, env_kwargs={SHORT}, **how)
model = PPO("MlpPolicy", envs, n_steps=48, batch_size=96).learn(96)
print(len(model.ep_info_buffer), len(sumo.evaluate(model, 1, **{SHORT})))
envs.close()
"""
    assert run_python(code, cwd=tmp_path).split() == ["2", "10"]


@pytest.mark.slow
def test_the_manuals_eval_callback_runs(tmp_path):
    pytest.importorskip("stable_baselines3")
    page = (ROOT / "docs" / "sumo.md").read_text(encoding="utf-8")
    (code,) = [b for b in re.findall(r"```python\n(.*?)```", page, re.S) if "EvalCallback" in b]
    (tmp_path / "tune.py").write_text(code)
    printed = run_python(
        "import runpy; runpy.run_path('tune.py', run_name='__main__')", cwd=tmp_path
    )
    assert printed.count("Eval num_timesteps") == 2


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('drivers={accel="fast"}', "accel. Cannot be parsed"),
        ("drivers={tau='1\"/><vType/>'}", "tau. Cannot be parsed"),
        ("drivers={accel=true}", "accel. Cannot be parsed"),
        ('drivers={tau="1_0"}', "tau. Cannot be parsed"),
        ('drivers={accel="nan"}', "accel is 'nan'"),
        ('drivers={length="inf"}', "length is 'inf'"),
        ("drivers={acel=1}", "Did you mean 'accel'"),
        ('drivers={"a b"=1}', "no attribute that can be set"),
        ("drivers={maxSpeed=3}", "Use top_speed"),
        ("drivers=sleepy", "drivers: 'sleepy'"),
        ("cars=99", "Use at most 98"),
        ("seconds=0.7", "multiple of 0.5"),
        ("controlled=0", "at least 1 car"),
    ],
)
def test_bad_input_gets_its_reason_and_leaves_no_file(cli, tmp_path, monkeypatch, setting, message):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    status, output, errors = cli("sumo --episodes 1 --set seconds=1 --set", setting)
    assert (status, output) == (2, "")
    assert message in errors
    assert not list(tmp_path.iterdir())


def test_the_command(cli, tmp_path, short_searches):
    line = "sumo --policy pretrained --policy follower-stopper --set seconds=10 --set warmup=0"
    status, output, errors = cli(
        f"{line} --set top_speed=3 --set drivers=Krauss --episodes 2 --json"
    )
    printed = json.loads(output)
    assert status == 0
    assert list(printed) == ["format", "env", "config", "policies"]
    assert list(printed["policies"]) == ["none", "pretrained", "follower-stopper"]
    assert {"flow", "stopped", "fuel", "co2", "collisions"} <= set(printed["policies"]["none"])
    assert (printed["config"]["controlled"], printed["config"]["drivers"]) == (1, "krauss")
    assert "tuned to this ring" in errors
    assert (tmp_path / "sumo.png").stat().st_size > 10_000


def test_sumo_runs_with_a_comma_in_the_temporary_folders_path(tmp_path, monkeypatch):
    pytest.importorskip("libsumo")
    from traffic_gym import sumo

    (tmp_path / "a,b").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "a,b"))
    assert sumo.evaluate("none", 1, seconds=5)["flow"].mean > 0
