import json
import re

import numpy as np
import pytest
from gymnasium.spaces import Box
from gymnasium.wrappers import FrameStackObservation

from tests.helpers import TINY
from traffic_gym import Agent, InputError, register, replay
from traffic_gym.train import train
from traffic_gym.viewer import replays


def data_of(page):
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["replay"]


def columns_of(episode):
    return {column["name"]: column for column in episode["clip"]["columns"]}


def test_every_task_has_one_with_its_action_in_words(task):
    data = data_of(replay(task, horizon=3).html)
    assert len(data["episodes"]) == 2
    last = data["episodes"][-1]
    assert {"observation", "action", "localReward"} <= set(columns_of(last))
    assert not any(control["label"].startswith("Action") for control in last["clip"]["controls"])


def test_two_motorway_episodes_take_under_2_mb(cli, tmp_path):
    assert cli("render Motorway --policy published --policy pretrained --out replay.html")[0] == 0
    page = tmp_path / "replay.html"
    assert data_of(page.read_text(encoding="utf-8"))["scene"]["steps"] == 300
    assert page.stat().st_size < 2_000_000


def test_one_that_is_too_large_is_refused_before_it_is_played(cli, tmp_path):
    with pytest.raises(InputError, match=r"limit is 256 MiB\. Set horizon=(\d+) or less") as error:
        replay("Freeway", lambda observation: 1 / 0, horizon=100_000)
    most = int(re.search(r"horizon=(\d+)", str(error.value))[1])
    with pytest.raises(ZeroDivisionError):
        replay("Freeway", lambda observation: 1 / 0, horizon=most)
    status, _, errors = cli("render PaceCar --steps 5000000 --out replay.html")
    assert status == 2 and "Set horizon=" in errors and not list(tmp_path.iterdir())


def test_policies_of_any_kind_get_names():
    def stop(observation):
        return np.zeros(len(observation), int)

    stacked = Agent(stop, wrap=lambda env: FrameStackObservation(env, 2))
    episodes = data_of(replay("PaceCar", ["none", stop, stacked], horizon=3).html)["episodes"]
    assert [episode["name"] for episode in episodes] == ["none", "policy 2", "policy 3"]
    assert ["action" in columns_of(episode) for episode in episodes] == [False, True, True]
    for policies, message in (([], "there are none"), (["expert"] * 2, "given twice")):
        with pytest.raises(InputError, match=message):
            replay("PaceCar", policies)
    with pytest.raises(InputError, match="ending"):
        replay("PaceCar", controlled=0, horizon=3).save("replay.gif")


def test_a_variant_shows_its_own_observation_and_actions():
    register(
        "Own",
        base="PaceCar",
        observation=lambda traffic: traffic.observation[..., :2],
        action=lambda traffic, actions: (actions > 0) * 5,
        action_space=Box(-1, 1, (1,)),
    )
    policies = {"mine": lambda seen: np.ones((len(seen), 1)), "rule": "expert"}
    with pytest.warns(UserWarning, match="expert"):
        data = data_of(replay("Own", policies, horizon=3).html)
    assert [one["name"] for one in data["scene"]["features"]] == [
        "observation[0]",
        "observation[1]",
    ]
    mine, rule = data["episodes"]
    assert [one["clip"]["controls"][0]["label"] for one in (mine, rule)] == ["Action", "Speed"]
    assert not mine["notes"] and "own observation" in rule["notes"][0]


@pytest.mark.pictures
def test_a_run_leaves_one_or_says_why_not(tmp_path, monkeypatch):
    monkeypatch.setattr("traffic_gym.plots.canvas.png_bytes", lambda figure: b"")  # They are slow.

    def steps_in_replay():
        train("PaceCar", tmp_path, TINY["cem"], episodes=2, overwrite=True, horizon=20)
        assert json.loads((tmp_path / "run.json").read_text())["finished"]
        page = tmp_path / "replay.html"
        return page.exists() and data_of(page.read_text(encoding="utf-8"))["scene"]["steps"]

    assert steps_in_replay() == 20
    monkeypatch.setattr(replays, "_RUN_STEPS", 7)
    with pytest.warns(UserWarning, match="shortened to 7 of 20 steps"):
        assert steps_in_replay() == 7
    monkeypatch.setattr(replays, "page_html", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="replay.html is left out: division by zero"):
        assert not steps_in_replay()
