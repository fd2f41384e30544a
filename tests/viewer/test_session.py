import json

import numpy as np
import pytest
from gymnasium.spaces import Discrete

from tests.helpers import ROOT
from traffic_gym import record, register
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.viewer.session import Session

POLICIES = """
import numpy as np
from gymnasium.wrappers import FrameStackObservation
from traffic_gym import Agent

class Counter:
    calls = 0
    def __call__(self, observation):
        self.calls += 1
        return np.full(len(observation), self.calls % 6)

counter = Agent(Counter())
stacked = Agent(lambda seen: np.full(len(seen), 3), wrap=lambda env: FrameStackObservation(env, 2))

def reader(env):
    return lambda observation: np.array([env.unwrapped.cars().speed.max() // 2 + 1])
"""


class Tab(Session):
    def __init__(self, task, sources=None, **fields):
        super().__init__(make_task(task, {"horizon": 30} | fields), sources or {}, seed=2)

    def ask(self, type, **request):
        return self.answer(json.dumps({"type": type, **request}))

    def do(self, type, **request):
        reply = self.ask(type, **request)
        assert "error" not in reply, reply["error"]
        return reply

    def trace(self, road=0):
        return self._roads[road].recorder.trace()


@pytest.fixture
def own_policies(tmp_path, monkeypatch):
    (tmp_path / "live_policies.py").write_text(POLICIES)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.each_kernel
def test_left_alone_it_plays_the_recorded_episodes(task):
    tab = Tab(task, {"pretrained": "pretrained"})
    for steps in (1, 9, 64):
        status = tab.do("advance", steps=steps)["status"]
    for road, name in enumerate([status["policy"], status["rival"]]):
        expected = record(task, name, seed=2, horizon=30)
        assert np.array_equal(tab.trace(road).position, expected.position)
        assert np.array_equal(tab.trace(road).reward, expected.reward)


@pytest.mark.each_kernel
def test_a_braked_car_slows_on_both_roads_and_hits_nobody(task):
    calm, tab = Tab(task), Tab(task)
    calm.do("advance", steps=30)
    cars = calm.trace().row(0)
    stays = np.isin(cars.id, calm.trace().id[-1]) & ~cars.controlled & (cars.id > 2)
    car = int(cars.id[stays][np.argmax(cars.speed[stays])])
    tab.do("brake", car=car)
    tab.do("advance", steps=30)
    for road in (0, 1):
        braked, free = (one.trace(road) for one in (tab, calm))
        steps = round(3 / braked.scenery.step_seconds)
        speeds = [trace.speed[steps, trace.id[steps] == car].item() for trace in (braked, free)]
        assert speeds[0] < 0.7 * speeds[1]
        assert np.nanmin(braked.table()["gap"]) >= 0
        assert not braked.controlled[braked.id == car].any()


@pytest.mark.parametrize(
    ("task", "controls", "action"),
    [("Motorway", [1, 2], 10), ("Freeway", [-0.5, 1], [-0.5, 1]), ("Platoon", [0.25], 0.25)],
)
def test_the_user_drives_one_car_on_one_road(task, controls, action):
    tab = Tab(task)
    cars = tab.trace().row(0)
    car, agent = int(cars.id[cars.controlled][-1]), cars.agent[cars.controlled][-1]
    assert (
        "not a controlled car" in tab.ask("drive", car=int(cars.id[~cars.controlled][0]))["error"]
    )
    tab.do("drive", car=car)
    assert "does not fit" in tab.ask("advance", steps=1, action=[99] * len(controls))["error"]
    tab.do("advance", steps=5, action=controls)
    assert (tab.trace().action[:, agent] == action).all()
    assert np.array_equal(tab.trace(1).action, record(task, "published", 2, horizon=30).action[:5])


def test_on_an_open_road_the_user_gets_a_new_car_when_one_leaves():
    tab = Tab("Merge", horizon=64)
    cars = tab.trace().row(0)
    first = tab.do("drive", car=int(cars.id[cars.controlled][0]))["status"]["driven"]
    later = tab.do("advance", steps=64, action=[5])["status"]["driven"]
    cars = tab.trace().row(64)
    assert first not in cars.id and later in cars.id[cars.controlled]


def test_another_policy_takes_over_the_road_as_it_is_and_a_restart_repeats_it():
    tab = Tab("PaceCar", {"none": "none"})
    tab.do("advance", steps=10)
    assert "no car takes actions" in tab.ask("drive", car=0)["error"]
    before = tab.trace().position
    assert "scene" not in tab.do("policy", name="expert")
    assert tab.do("advance", steps=5)["clips"][0]["first"] == 10
    assert np.array_equal(tab.trace().position[0], before[10])
    assert np.isfinite(tab.trace().action).all()
    tab.do("policy", name="none")
    tab.do("restart")
    tab.do("advance", steps=10)
    assert np.array_equal(tab.trace().position, before)


def test_a_policy_with_a_variants_own_actions_starts_afresh_with_its_own_controls():
    register("Stop", base="PaceCar", action=lambda _, go: 5 * go, action_space=Discrete(2))
    tab = Tab("Stop")
    assert tab.do("drive", car=0)["status"]["controls"][0]["label"] == "Speed"
    tab.do("advance", steps=3, action=[4])
    reply = tab.do("policy", name="random")
    assert "scene" in reply and reply["status"]["controls"][0]["words"] == [
        "Action: 0",
        "Action: 1",
    ]
    tab.do("advance", steps=3, action=[0])
    assert not tab.trace().speed[1:, 0].any()


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"type": "restart", "fields": {"controlled": 20}}, "20 is more than the 14 cars"),
        ({"type": "restart", "fields": {"cars": 10**6}}, "Use 1 to 80"),
        ({"type": "restart", "fields": {"length": 50}}, "Unknown slider"),
        ({"type": "restart", "fields": {"cars": "drive.csv"}}, "valid integer"),
        ({"type": "restart", "seed": -1}, "greater than"),
        ({"type": "policy", "name": "live_policies:reader"}, "Unknown policy"),
        (
            {"type": "rival", "name": str(ROOT / "baselines/pretrained/PaceCar.npz")},
            "Unknown policy",
        ),
        ({"type": "advance", "steps": 65}, "less than or equal to 64"),
        ({"type": "brake", "car": 14}, "not on the road"),
        ({"type": "other"}, "does not match"),
    ],
)
def test_a_refused_request_changes_nothing(request_, message, own_policies):
    tab = Tab("PaceCar")
    status = tab.do("advance", steps=4)["status"]
    reply = tab.ask(**request_)
    assert message in reply["error"] and reply["status"] == status
    assert tab.do("advance", steps=1)["clips"][0]["first"] == 4


def test_a_slider_cannot_make_the_road_too_large_or_lose_the_policy():
    assert (
        "limit is 256 MiB"
        in Tab("PaceCar", horizon=50_000).ask("restart", fields={"cars": 80})["error"]
    )
    tab = Tab("PaceCar", {"mine": str(ROOT / "baselines/pretrained/PaceCar.npz")})
    for controlled in (0, 3):
        assert tab.do("restart", fields={"controlled": controlled})["status"]["policy"] == "mine"
        tab.do("advance", steps=2)
        assert tab.trace().action.shape == (2, controlled)
    tab.do("policy", name="expert")
    tab.do("restart", fields={"controlled": 0})
    assert tab.do("restart", fields={"controlled": 1})["status"]["policy"] == "expert"


@pytest.mark.parametrize("name", ["counter", "stacked", "reader"])
def test_users_policies_play_as_in_record_and_share_nothing_between_tabs(name, own_policies):
    tabs = [Tab("PaceCar", {"mine": f"live_policies:{name}"}) for _ in range(2)]
    for tab in tabs * 3:
        tab.do("advance", steps=5)
    expected = record("PaceCar", f"live_policies:{name}", seed=2, horizon=15)
    assert all(np.array_equal(tab.trace().action, expected.action) for tab in tabs)
    tabs[0].do("drive", car=0)
    tabs[0].do("advance", steps=2, action=[0])
    assert not tabs[0].trace().action[15:].any()


def test_a_users_road_has_sliders_and_brakes_its_controlled_cars(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    tab = Tab("fukui:Fukui")
    sliders = {one["name"]: (one["low"], one["high"]) for one in tab.status()["sliders"]}
    assert sliders == {"length": (1, 400), "cars": (1, 56), "controlled": (0, 10), "p": (0, 1)}
    assert "only a controlled car" in tab.ask("brake", car=1)["error"]
    tab.do("brake", car=0)
    tab.do("advance", steps=4)
    assert (tab.trace().speed[1:, 0] > 0).tolist() == [False, False, False, True]
