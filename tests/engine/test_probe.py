"""A user's function must depend on the traffic alone. Finding out must leave no trace."""

import sys
import threading

import numpy as np
import pytest

import traffic_gym
from tests.helpers import ROOT, make, make_vec
from traffic_gym import evaluate, record, register

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STATEFUL = """
import numpy as np
import helper

kept, random = {}, np.random.default_rng(0)

def change(store, traffic):
    now = traffic.speed.sum(axis=1)
    before, store["speed"] = store.get("speed", 0), now
    store["calls"] = store.get("calls", 0) + 1
    return now - before

def in_a_global(traffic):
    return change(kept, traffic)

def in_another_module(traffic):
    return change(helper.kept, traffic)

def by_a_late_import(traffic):
    import late
    return change(late.kept, traffic)

class Keeper:
    shared = {}
    def __call__(self, traffic):
        return change(kept, traffic) + change(self.shared, traffic)

in_a_class = Keeper()

def drawing(traffic):
    return random.random(len(traffic.reward))
"""


@pytest.fixture
def stateful(tmp_path, monkeypatch):
    for name, text in (("stateful", STATEFUL), ("helper", "kept = {}"), ("late", "kept = {}")):
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    __import__("late")
    yield __import__("stateful")
    for name in ("stateful", "helper", "late"):
        del sys.modules[name]


@pytest.mark.parametrize("name", ["in_a_global", "in_another_module", "in_a_class", "drawing"])
def test_state_is_told_and_left_untouched(stateful, name):
    register("Mine", base="PaceCar", reward=getattr(stateful, name))
    with pytest.warns(UserWarning, match="reward function .* other results for the same traffic"):
        env = make("Mine")
    assert stateful.kept == stateful.helper.kept == stateful.Keeper.shared == {}
    assert stateful.random.random() == np.random.default_rng(0).random()
    assert stateful.Keeper.__call__.__globals__ is vars(stateful)
    env.reset()
    env.step(0)


def test_what_cannot_be_copied_is_not_called(stateful):
    lock, calls = threading.Lock(), []
    register("Locked", base="PaceCar", reward=lambda t: calls.append(lock) or t.reward)
    register("Late", base="PaceCar", reward=stateful.by_a_late_import)
    for name in ("Locked", "Late"):
        evaluate(name, "expert", 2, horizon=5)
    assert len(calls) == sys.modules["late"].kept["calls"] == 5


def test_the_global_generator_and_the_screen_are_left_alone(capsys):
    def noisy(traffic):
        print("called")
        return np.random.random(len(traffic.reward))  # noqa: NPY002

    register("Noisy", base="PaceCar", reward=noisy)
    np.random.seed(0)  # noqa: NPY002
    with pytest.warns(UserWarning, match="same traffic"):
        trace = record("Noisy", "expert", horizon=3)
    assert trace.reward.tolist() == np.random.RandomState(0).random(3).tolist()
    assert capsys.readouterr().out.count("called") == 3


@pytest.mark.slow_except("PaceCar")
@pytest.mark.parametrize("use", [make, traffic_gym.parallel_env, lambda name: make_vec(name, 2)])
@pytest.mark.each_kernel
def test_a_mean_without_its_axis_is_told(task, use):
    register("Pays", base=task, reward=lambda t: t.reward - 0.1 * t.speed.mean())
    register("Shows", base=task, observation=lambda t: (t.observation - t.observation.mean()) / 2)
    for name, part in (("Pays", "reward"), ("Shows", "observation")):
        with pytest.warns(UserWarning, match=f"{part} function .* for an env alone"):
            use(name)


@pytest.mark.each_kernel
def test_sound_functions_pass(task):
    log = []

    def gentle(traffic):
        log.append(traffic.reward.mean())
        return traffic.reward - (np.maximum(traffic.last_speed - traffic.speed, 0) ** 2).mean(
            axis=1
        )

    register("Gentle", base=task, reward=gentle, observation=lambda traffic: traffic.grid(5, 2))
    evaluate("Gentle", "random", 2, horizon=7)
    assert len(log) == 7


def test_a_road_of_ones_own_is_probed_too(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    fukui = __import__("fukui")

    class Pooling(fukui.FukuiTask):
        def reward(self, state):
            return super().reward(state) - state.speed.mean()

    register("Pooling", task=Pooling)
    make("Fukui", cars=30)
    with pytest.warns(UserWarning, match="for an env alone"):
        make("Pooling", cars=30)
