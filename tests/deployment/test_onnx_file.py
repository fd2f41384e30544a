import json
import re
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from gymnasium import spaces

import traffic_gym
from tests.deployment.episodes import by_step, networks, played
from tests.helpers import IN_METRES, ROOT, SHIPPED, TINY, make, run_python
from traffic_gym import Agent, InputError, controller, export, load_policy, register
from traffic_gym.baselines.privileged import privileged_baselines
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.train import make_sb3_env, train

IN_SI = (*IN_METRES, "PaceCar")
SMALL = {"cars": 6, "controlled": 2, "horizon": 20}


class Exported:
    """A file in ONNX Runtime, driven as the manual says."""

    def __init__(self, path):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session, self.state = onnxruntime.InferenceSession(path, options), None
        self.shapes = {one.name: one.shape for one in self.session.get_inputs()}
        self.about = self.session.get_modelmeta().custom_metadata_map

    def step(self, **given):
        given = {name: np.float32(values) for name, values in given.items()}
        if "state" not in self.shapes:
            return self.session.run(None, given)
        if self.state is None:
            cars = len(next(iter(given.values())))
            self.state = np.zeros((cars, self.shapes["state"][1]), np.float32)
        *found, self.state = self.session.run(None, given | {"state": self.state})
        return found


@pytest.fixture
def exported(tmp_path):
    def load(task, policy, **fields):
        export(task, policy, tmp_path / "agent.onnx", **fields)
        return Exported(tmp_path / "agent.onnx")

    return load


def check_against_controller(file, task, policy, **fields):
    car = controller(task, policy, **fields)
    fields.pop("top_speed", None)  # On PaceCar, it is the controller's and not the road's.
    readings = played(task, policy, **fields)[0]
    assert [name for name in file.shapes if name != "state"] == list(car.inputs)
    assert float(file.about["step_seconds"]) == car.step_seconds
    for given in by_step(readings, car.inputs):
        np.testing.assert_allclose(
            np.ravel(file.step(**given)), np.ravel(car.step(**given)), atol=2e-4
        )


def check_against_policy(file, task, policy, steps=40, **fields):
    env = make(task, **fields)
    loaded, (observation, _) = load_policy(policy, env), env.reset(seed=0)
    for _ in range(steps):
        action = (
            loaded.predict(observation)[0] if "state" not in file.shapes else loaded(observation)
        )
        (found,) = file.step(observation=observation.reshape(-1, *file.shapes["observation"][1:]))
        np.testing.assert_allclose(found.ravel(), np.ravel(action), atol=1e-5)
        observation = env.step(action)[0]


@pytest.mark.slow_except("Convoy", "PaceCar", "Merge")
@pytest.mark.parametrize("task", SHIPPED)
def test_each_shipped_network_acts_as_it_does_here(task, exported):
    for name, needs in networks(task).items():
        if task in IN_SI:
            fields = {"horizon": 30, **needs} | ({"top_speed": 37.5} if task == "PaceCar" else {})
            check_against_controller(exported(task, name, **fields), task, name, **fields)
        else:
            check_against_policy(exported(task, name, **needs), task, name, **needs)


def test_bounds_and_lane_changes_hold_far_from_usual_traffic(exported):
    file, car = exported("Freeway", "pretrained"), controller("Freeway", "pretrained")
    random, changes = np.random.default_rng(0), set()
    for _ in range(5):
        given = {name: random.uniform(0, 40, 500) for name in car.inputs}
        given |= {
            name: random.choice([0.05, 9, 60, 200, np.inf], 500) for name in given if "gap" in name
        }
        given |= {
            name: random.integers(2, size=500) for name in ("lane", "left_free", "right_free")
        }
        (acceleration, change), expected = file.step(**given), car.step(**given)
        np.testing.assert_allclose(acceleration, expected[0], atol=1e-3, rtol=1e-4)
        assert change.tolist() == expected[1].tolist()
        changes |= set(change)
    assert len(changes) > 1


def test_the_file_brakes_no_harder_than_a_car_can(exported):
    close = {"speed": [25, 25, 3e38], "gap": [5, 10, np.inf], "ahead_speed": [10, 20, -3e38]}
    behind = {"behind_speed": [25] * 3, "behind_gap": [30] * 3}
    (found,) = exported("Convoy-v1", "pretrained", step_seconds=0.1).step(**close, **behind)
    assert found.tolist() == [-9] * 3
    limits = {"step_seconds": 0.1, "max_braking": 8, "actuator_lag": 0.4}
    (found,) = exported("Convoy-v1", "pretrained", **limits).step(**close, **behind)
    assert found.tolist() == [-8] * 3


def check_skips_an_undefined_reading(file, readings):
    """Car 0 has one bad reading, and must go on like car 1, which sits that step out."""
    for name, values in readings.items():
        for bad in (np.nan, -np.inf, *[np.inf] * ("speed" in name)):
            file.state = None
            file.step(**readings)
            before, spoilt = file.state, np.array(values, float) / 2
            spoilt.flat[0] = bad
            for found in file.step(**readings | {name: spoilt}):
                assert np.isfinite(found[1]).all()
                assert np.isnan(found[0]).all() if found.dtype == np.float32 else found[0] == 0
            if before is not None:
                np.testing.assert_array_equal(file.state[0], before[0])
                file.state[1] = before[1]
            for found in file.step(**readings):
                assert np.isfinite(found).all()
                np.testing.assert_allclose(found[0], found[1], atol=1e-6)


@pytest.mark.parametrize("task", ["Convoy-v1", "Freeway-v1", "RingRoad", "PaceCar"])
def test_an_undefined_reading_gives_no_command_and_leaves_the_memory(task, exported):
    file = exported(task, "pretrained")
    units = json.loads(file.about["inputs"])
    readings = {name: [1 if unit == "1" else 12] * 2 for name, unit in units.items()}
    check_skips_an_undefined_reading(file, {n: readings[n] for n in readings.keys() - {"state"}})


@pytest.mark.parametrize("task", ["Merge", "Mine"])
def test_an_undefined_observation_leaves_the_memory(task, exported, tmp_path):
    two_numbers = spaces.Box(-1, 1, (2,))
    register(
        "Mine", base="Merge", action=lambda _, a: 5 * (a[..., 0] > 0), action_space=two_numbers
    )
    recipe = TINY["cem"] | {"running_means": [4], "running_means_of": ["speed"]}
    file = exported(task, train(task, tmp_path / "run", recipe, episodes=2, horizon=5))
    rows = np.full((2, file.shapes["observation"][1]), 0.5)
    check_skips_an_undefined_reading(file, {"observation": rows})


@pytest.mark.parametrize("task", ["Freeway-v1", "PaceCar", "Merge"])
def test_the_opset_is_one_that_tensorrt_8_opens(task, tmp_path):
    export(task, "pretrained", tmp_path / "agent.onnx")
    assert [one.version for one in onnx.load(tmp_path / "agent.onnx").opset_import] == [13]


def test_the_file_describes_itself(exported):
    about = exported("Convoy", "pretrained", step_seconds=0.1).about
    assert (about["format"], about["env"]) == ("1", "traffic_gym/Convoy-v0")
    assert about["step_seconds"] == "0.1"
    assert json.loads(about["inputs"]).items() >= {"speed": "m/s", "behind_gap": "m"}.items()
    assert json.loads(about["outputs"])["acceleration"] == "m/s^2"
    assert json.loads(about["ranges"]).items() >= {"speed": [-3, 48], "gap": [-2, None]}.items()
    assert (
        json.loads(exported("PaceCar", "pretrained", top_speed=20).about["config"])["top_speed"]
        == 20
    )


def test_a_slot_that_empties_forgets_its_car(exported, tmp_path):
    recipe = TINY["cem"] | {"running_means": [4], "running_means_of": ["speed"]}
    run = train("Merge", tmp_path / "run", recipe, episodes=2, horizon=10)
    file = exported("Merge", run)
    check_against_policy(file, "Merge", run, steps=5)
    observation = np.zeros((len(file.state), file.shapes["observation"][1]))
    observation[0] = 1
    file.step(observation=observation)
    assert file.state[:, 0].nonzero()[0].tolist() == [0]


def test_a_variant_of_a_cellular_road_keeps_its_own_spaces(exported, tmp_path):
    register(
        "Mine",
        base="Bottleneck",
        observation=lambda traffic: traffic.observation[..., :4].reshape(-1, 1, 2, 2),
        action=lambda traffic, action: np.rint(2.5 + 2.5 * action),
        action_space=spaces.Box(-1, 1, (1,)),
    )
    run = train("Mine", tmp_path / "run", TINY["cem"], episodes=2, horizon=10)
    check_against_policy(exported("Mine", run), "Mine", run)


def test_the_command_exports_a_run_under_its_own_fields(cli, capsys, tmp_path):
    fields = {**SMALL, "preview": 40, "step_seconds": 0.25}
    recipe = TINY["batch-ppo"] | {"running_means": [0.1, 4], "running_means_of": ["gap"]}
    train("Freeway-v1", "run", recipe, episodes=2, sensor_noise=0.01, **fields)
    capsys.readouterr()  # Without the `train` extra, training says that it writes no logs.
    status, printed, errors = cli("export run")
    assert (status, errors) == (0, "")
    assert "every 0.25 s" in printed and "leader_difference: m/s" in printed
    check_against_controller(Exported("agent.onnx"), "Freeway-v1", tmp_path / "run", **fields)
    assert "is a run" in cli("export run --policy pretrained")[2]
    assert "every 0.1 s" in cli("export Convoy --set step_seconds=0.1")[1]


def test_a_run_is_exported_resumed_and_tested_after_its_files_have_moved(cli):
    drive, drivers = Path("old.csv"), Path("old.json")
    drive.write_text("time,a,b\n" + "".join(f"{time},20,21\n" for time in range(9)))
    drivers.write_bytes((ROOT / "tests/stored/format-1/drivers.json").read_bytes())
    files = {"drive": drive, "drive_column": "b", "drive_units": "m/s", "drivers": drivers}
    train("Convoy-v1", "run", TINY["cem"], episodes=2, cars=4, step_seconds=0.1, **files)
    stored = json.loads(Path("run/run.json").read_text())["config"]
    drive.rename("new.csv")
    drivers.rename("new.json")

    def config_after(line):
        assert cli(line)[::2] == (0, "")
        return json.loads(Exported("agent.onnx").about["config"])

    assert config_after("export run") == stored
    moved = stored["drive"] | {"source": str(Path("new.csv").absolute())}
    assert config_after("export run --set drive=new.csv") == stored | {"drive": moved}
    assert "gone.csv" in cli("export run --set drive=gone.csv")[2]
    resume = "train Convoy-v1 --out run --resume --episodes 2 --set drivers=new.json --set drive="
    assert cli(resume + "new.csv")[0] == 0
    Path("other.csv").write_text(Path("new.csv").read_text().replace("21", "22"))
    assert "a resumed run keeps" in cli(resume + "other.csv")[2]
    stability = "stability run --policy acc --speeds 15 --periods 20"
    assert "old.json" in cli(stability)[2]  # The human behind the car is drawn from that file.
    status, printed, _ = cli(f"{stability} --set drivers=new.json --set step_seconds=0.5")
    assert status == 0 and "agent: String-" in printed


def test_what_is_no_network_is_refused_with_the_cause(tmp_path):
    by_name = dict.fromkeys(privileged_baselines(make_task("Convoy-v1", {})), "no function of the")
    rules = dict.fromkeys(["tuned", ROOT / "baselines/tuned/Convoy-v1.json"], "only a network")
    for policy, words in (by_name | rules | {np.sign: "your own code"}).items():
        with pytest.raises(InputError, match=words):
            export("Convoy-v1", policy, tmp_path / "agent.onnx")
    with pytest.raises(InputError, match="file ending"):
        export("Convoy", "pretrained", tmp_path / "agent.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_exporting_needs_no_torch(tmp_path):
    code = "import sys, traffic_gym as t; t.export('Convoy', 'pretrained', 'a.onnx')"
    assert run_python(f"{code}; print('torch' in sys.modules)", tmp_path).strip() == "False"


@pytest.mark.slow
def test_an_sb3_model_takes_its_normalisation_along(exported, tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import VecNormalize

    env = VecNormalize(make_sb3_env("Convoy-v1", 2, **SMALL), clip_obs=1.5)
    model = sb3.PPO("MlpPolicy", env, n_steps=16, batch_size=32, seed=0).learn(64)
    model.policy.action_net.weight.data *= 30
    readings, after = played("Convoy-v1", model, **SMALL)
    file = exported("Convoy-v1", model)
    found = [
        file.step(**one)[0] for one in by_step(readings, controller("Convoy-v1", model).inputs)
    ]
    np.testing.assert_allclose(found, after["acceleration"], atol=1e-3)
    check_against_controller(exported("Convoy-v1", model), "Convoy-v1", model, **SMALL)
    model.save(tmp_path / "model.zip")
    with pytest.raises(InputError, match="normalised"):
        exported("Convoy-v1", tmp_path / "model.zip")
    with pytest.raises(InputError, match="for one car"):
        exported("Convoy-v1", sb3.PPO("MlpPolicy", make("Convoy-v1")))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("task", ["Convoy-v1", "Freeway-v1"])
def test_a_lost_normalisation_is_told_with_advice_that_works(task, exported, tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import VecNormalize

    def saved(env):
        small = {"buffer_size": 500, "batch_size": 32, "policy_kwargs": {"net_arch": [16]}}
        model = sb3.SAC("MlpPolicy", env, learning_starts=200, seed=0, **small).learn(280)
        model.save(path)
        return model

    path, bare = tmp_path / "model.zip", make_sb3_env(task, 2, cars=6, controlled=2)
    model = saved(bare)
    for never_had_one in (model, sb3.SAC.load(path)):
        controller(task, never_had_one)
    model = saved(VecNormalize(bare))
    model.get_vec_normalize_env().save(tmp_path / "statistics.pkl")
    for use in (controller, exported):
        with pytest.warns(UserWarning, match="VecNormalize that it no longer holds") as caught:
            use(task, sb3.SAC.load(path, bare))
        assert "Agent" not in str(caught[0].message)
    for policy in (path, sb3.SAC.load(path), Agent(path, wrap=lambda env: env)):
        with pytest.raises(InputError, match="only VecNormalize") as refusal:
            controller(task, policy)
        assert "Agent(" not in str(refusal.value)
    advice = re.search(r"env=(.*\)\))", str(refusal.value))[1]
    names = {"VecNormalize": VecNormalize, "statistics_file": tmp_path / "statistics.pkl"}
    loaded = sb3.SAC.load(path, eval(advice, names | {"traffic_gym": traffic_gym}))
    cars = [controller(task, one) for one in (model, loaded)]
    first, second = (car.step(**dict.fromkeys(car.inputs, 1) | {"gap": 30}) for car in cars)
    assert first == second


@pytest.mark.slow
@pytest.mark.parametrize(("task", "algorithm"), [("Convoy", "sac"), ("SmallRing", "dqn")])
def test_a_runs_zip_acts_as_its_weights_do(task, algorithm, exported, tmp_path):
    pytest.importorskip("stable_baselines3")
    recipe = TINY[algorithm] | {"running_means": [4], "running_means_of": ["gap"]}
    run = train(task, tmp_path / "run", recipe, episodes=2, **SMALL)
    check_against_controller(exported(task, run / "model.zip", **SMALL), task, run, **SMALL)


def test_a_stored_file_is_driven_as_a_new_one_is(exported):
    stored, new = (
        Exported(ROOT / "tests/stored/format-1/agent.onnx"),
        exported("Convoy-v1", "pretrained"),
    )
    assert stored.shapes == new.shapes and stored.about["format"] == "1"
    for gap in (35, 30):
        seen = {"speed": 20, "gap": gap, "ahead_speed": 18, "behind_speed": 20, "behind_gap": 25}
        seen = {name: [value] for name, value in seen.items() if name in stored.shapes}
        np.testing.assert_allclose(stored.step(**seen), new.step(**seen), atol=1e-5)
