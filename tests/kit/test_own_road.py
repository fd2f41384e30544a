"""examples/fukui.py, from a folder of the user's own."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

import traffic_gym
from tests.helpers import ROOT, TINY, run_python
from traffic_gym import InputError, evaluate, kit
from traffic_gym.engine.task.registry import TASKS
from traffic_gym.train import sweep

SMALL = "--set cars=20 --set horizon=20 --episodes 3"
RECIPE = "--steps 400 --train population=4 --train episodes=1 --train validation_episodes=2"


@pytest.fixture
def fukui(cli, tmp_path):
    shutil.copy(ROOT / "examples/fukui.py", tmp_path)
    return __import__("fukui")


@pytest.mark.slow
def test_every_command_takes_it_by_module(cli, tmp_path):
    shutil.copy(ROOT / "examples/fukui.py", tmp_path)
    assert "loses 1" in cli("list fukui:Fukui")[1]
    assert json.loads(cli(f"evaluate fukui:Fukui {SMALL} --json")[1])["config"]["cars"] == 20
    for line in (
        "render fukui:Fukui --set cars=20 --steps 5 --policy random",
        "record fukui:Fukui --set controlled=0",
        f"train fukui:Fukui {SMALL} {RECIPE} --out run",
        f"sweep fukui:Fukui {SMALL} {RECIPE} --vary p=0,0.5 --workers 1 --out runs",
        "benchmark --task fukui:Fukui --policy mine=run --episodes 3",
    ):
        status, _, errors = cli(line)
        assert status == 0, errors
    assert "mine" in (tmp_path / "results/results.md").read_text()
    output = run_python(
        """
import sys, gymnasium as gym, traffic_gym
for attempt in (
    lambda: traffic_gym.benchmark.run({"mine": "run"}),
    lambda: traffic_gym.train.train("PaceCar", "run", resume=True),
    lambda: traffic_gym.load_policy("run", "PaceCar"),
):
    try: attempt()
    except traffic_gym.InputError as error: print("fukui:" in str(error), "fukui" in sys.modules)
spec = gym.make("fukui:traffic_gym/Fukui-v0").spec
workers = gym.vector.AsyncVectorEnv([lambda: gym.make(spec, cars=5)], context="spawn")
print(workers.reset(seed=0)[0].shape)
workers.close()
""",
        cwd=tmp_path,
    )
    assert output.splitlines() == ["True False"] * 3 + ["(1, 2)"]


@pytest.mark.slow
def test_a_task_with_no_recipe_or_baselines_trains_and_has_random(fukui, tmp_path):
    pytest.importorskip("stable_baselines3")
    bare = type("Bare", (fukui.FukuiTask,), {"recipes": (), "baselines": kit.Task.baselines})
    traffic_gym.register("Bare", task=bare, horizon=8)
    assert traffic_gym.baselines.names("Bare") == ["random"]
    run = traffic_gym.train.train("Bare", tmp_path / "run", {"steps": 1}, episodes=2)
    assert list(json.loads((run / "evaluation.json").read_text())["policies"]) == [
        "random",
        "agent",
    ]
    with pytest.raises(InputError, match="no local one"):
        traffic_gym.parallel_env("Bare", "local")


@pytest.mark.slow
def test_a_sweep_takes_a_task_that_no_module_registers(tmp_path):
    traffic_gym.register("Paid", base="PaceCar", reward=lambda traffic: traffic.reward * 0 + 2)
    (job,) = sweep("Paid", tmp_path, recipe=TINY["cem"], fields={"horizon": 5}, episodes=2)
    assert job.metrics["return"]["mean"] == 10


def test_its_flow_without_noise_is_the_known_one(fukui):
    assert len((ROOT / "examples/fukui.py").read_text().splitlines()) <= 100
    for cars in (10, 16, 17, 60):
        speeds = traffic_gym.record("Fukui", "published", cars=cars, p=0, horizon=200).speed
        assert speeds[-1].sum() / 100 == pytest.approx(min(5 * cars / 100, 1 - cars / 100))
    assert evaluate("Fukui", "published", 8, cars=3)["mean_speed"].mean == pytest.approx(
        4.7, abs=0.02
    )


def test_the_shipped_tasks_pass_the_check(task):
    kit.check_task(task, horizon=40)


def _then(method, change):
    def changed(self, state, *arguments):
        return change(
            self, state, getattr(TASKS["Fukui"].task_class, method)(self, state, *arguments)
        )

    return {method: changed}


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            _then("observe", lambda task, state, seen: {"gap": seen["gap"]}),
            "leaves speed unwritten",
        ),
        (
            _then("observe", lambda task, s, seen: {**seen, "gap": seen["gap"] + 21}),
            "out of its range",
        ),
        (_then("reward", lambda task, s, paid: paid - s.speed.mean()), "depends on the batch"),
        (
            _then("reward", lambda task, s, paid: paid + np.random.default_rng().random()),
            "same seed",
        ),
        (_then("move", lambda task, s, _: setattr(s, "speed", s.speed / 2)), "cannot hold"),
        (
            _then("move", lambda task, s, _: setattr(s, "position", s.position + 1)),
            "allows 0 to 99",
        ),
        ({"gaps": lambda task, state: state.speed * 0 + 5}, "Two cars are in one cell"),
        (_then("measure", lambda task, s, found: {**found, "late": s.step}), "none of its metrics"),
        ({"recipes": {"steps": 5}}, "a list of recipes"),
        ({"baselines": lambda task: {"published": lambda view: view["gap"]}}, "published fails"),
    ],
)
def test_the_check_names_a_fault(fukui, methods, message):
    with pytest.raises(InputError, match=message):
        kit.check_task(type("Faulty", (fukui.FukuiTask,), methods), horizon=30)


def test_without_a_fault_it_passes_the_check(fukui):
    kit.check_task(fukui.FukuiTask, horizon=30)


class Counter(NamedTuple):
    key: kit.Array
    steps: kit.Array


def test_the_check_finds_what_a_kernel_forgets():
    def step(scales, state, scratch, first, last, moving, actions, observations, measures):
        state.steps[first:last] += 1
        observations[first:last, :, 0] = 2
        measures[: kit.STOPPED, first:last] = state.steps[first:last]

    class Forgetful(kit.Task):
        config_class, start_kernel, step_kernel = kit.TaskConfig, lambda *_: None, step
        agents, action_parts, scenery, setup = 1, (2,), kit.Scenery(5, 1), ()
        features = kit.Feature("gap", 10), kit.Feature("speed", 1)

        def new_state(self, envs, zeros):
            return Counter(zeros((envs,), np.uint64), zeros((envs,), np.int64))

        def cars(self, state):
            cells = np.zeros((len(state.key), 1), int)
            return kit.Cars.fixed(cells, cells, cells)

    with pytest.raises(InputError) as error:
        kit.check_task(Forgetful, horizon=3)
    for words in (
        "gap is 15, out of",
        "leaves speed unwritten",
        "stopped is left",
        "before it",
        "Observing",
    ):
        assert words in str(error.value)


@pytest.mark.slow
def test_a_run_is_evaluated_by_its_module_and_folder(fukui, cli):
    assert cli(f"train fukui:Fukui {SMALL} {RECIPE} --out run")[0] == 0
    command = [sys.executable, "-m", "traffic_gym", "evaluate", "--episodes", "2", "--json"]
    refusal = subprocess.run([*command, "run"], capture_output=True, text=True).stderr
    assert refusal.endswith("traffic-gym evaluate fukui:run\n")
    result = json.loads(subprocess.check_output([*command, "fukui:run"]))
    assert (result["config"]["cars"], list(result["policies"])) == (20, ["published", "agent"])


def test_a_rule_sees_a_fraction_unrounded_and_a_whole_number_exactly(fukui):
    seen = []

    def rule(view):
        seen.extend(view["speed"].ravel())
        return np.minimum(view["gap"], 5)

    methods = _then("observe", lambda task, s, o: {"speed": o["speed"] / 4, "gap": o["gap"] * 1.0})
    methods["baselines"] = lambda task: {"published": rule}
    traffic_gym.register("Quarters", task=type("Quarters", (fukui.FukuiTask,), methods))
    trace = traffic_gym.record("Quarters", "published", horizon=30)
    assert seen == pytest.approx(trace.speed[:-1, 0] / 4, abs=1e-6)


def test_the_state_of_three_lanes_stays_in_its_space(fukui):
    class ThreeLanes(fukui.FukuiTask):
        def __init__(self, config):
            super().__init__(config)
            self.scenery = kit.Scenery(config.length, self.v_max, lanes=3)

        def cars(self, state):
            lane = np.arange(self.config.cars) % 3
            return kit.Cars.fixed(state.position, state.speed, self.driven, lane)

    traffic_gym.register("ThreeLanes", task=ThreeLanes)
    env = traffic_gym.parallel_env("ThreeLanes", cars=3)
    env.reset(seed=0)
    assert env.state() in env.state_space
    assert env.state().reshape(3, 5)[:, 3].tolist() == [-1, 0, 1]


def test_a_road_without_jams_counts_none(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")

    class Jamless(__import__("fukui").FukuiTask):
        def __init__(self, config):
            super().__init__(config)
            self.scenery = replace(self.scenery, has_jams=False)

    traffic_gym.register("Jamless", task=Jamless)
    assert np.isnan(evaluate("Jamless", "random", 2, horizon=20)["jam_count"].mean)
    assert evaluate("Fukui", "random", 2, horizon=20)["jam_count"].mean >= 0


def test_check_task_tells_of_two_meanings_of_stopped(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    fukui = __import__("fukui")

    class Creeping(fukui.FukuiTask):
        def cars(self, state):
            return kit.Cars.fixed(state.position, 0.5 * state.speed, self.driven)

    class Declared(Creeping):
        def __init__(self, config):
            super().__init__(config)
            self.scenery = replace(self.scenery, halted_below=1)

    kit.check_task(Declared)
    with pytest.warns(UserWarning, match="halted_below"):
        kit.check_task(Creeping)
