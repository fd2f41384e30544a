"""What users hand in as a policy, and what is said about it."""

import json
import sys
import warnings

import numpy as np
import pytest

from tests.helpers import TINY
from traffic_gym import Agent, baselines, benchmark, evaluate, record, register
from traffic_gym.engine.task.registry import TASKS
from traffic_gym.train import train

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MY_TASKS = """
import traffic_gym
traffic_gym.register("Mine", base="PaceCar", reward=lambda traffic: -traffic.reward, horizon=20)
"""


@pytest.fixture
def blind():
    register("Blind", base="PaceCar", observation=lambda t: 0 * t.observation, horizon=20)


def test_a_policy_that_reads_the_base_observation_is_told_and_marked(blind):
    for policy in ("expert", "pretrained", Agent("expert"), baselines.make("expert", "PaceCar")):
        with pytest.warns(UserWarning, match="reads PaceCar's own observation"):
            result = evaluate("Blind", policy, 2)
        assert "* The policy reads PaceCar's" in repr(result - evaluate("Blind", "random", 2))
    with pytest.warns(UserWarning, match="reads PaceCar's"):
        record("Blind", "expert")
    assert evaluate("Blind", "published", 2).notes
    assert not evaluate("Blind", "random", 2).notes
    assert not evaluate("PaceCar", "expert", 2).notes


def test_the_commands_mark_such_rows(blind, cli, tmp_path):
    run = train("Blind", tmp_path / "run", TINY["cem"], episodes=2)
    assert list(json.loads((run / "evaluation.json").read_text())["notes"]) == [
        "published",
        "expert",
        "tuned",
    ]
    warnings.simplefilter("default")
    _, output, errors = cli("evaluate Blind --policy expert --policy run --episodes 2")
    assert "expert *" in output
    assert "run *" not in output
    assert "Warning: expert reads PaceCar's" in errors
    with pytest.warns(UserWarning, match="reads PaceCar's"):
        page = benchmark.run({"mine": "pretrained"}, ["Blind"], episodes=2).markdown()
    assert "| mine \\* |" in page
    assert "| random |" in page


@pytest.mark.parametrize(
    "function",
    [lambda seen: np.full(len(seen), 5), lambda seen: seen[:, 0] > 0, lambda seen: 5, np.argmax],
)
@pytest.mark.usefixtures("short_episodes")
def test_a_function_of_the_observations_is_told_from_a_factory(function):
    entries = {"mine": function, "right": Agent(lambda seen: np.full(len(seen), 5))}
    with pytest.warns(UserWarning, match="mine failed"):
        (failure,) = benchmark.run(entries, ["PaceCar"], transfer=False, episodes=2).failures
    assert failure["error"].startswith("InputError")
    assert "Agent(function)" in failure["error"]


@pytest.mark.slow
@pytest.mark.usefixtures("short_episodes")
def test_a_policy_may_name_the_module_of_its_task(cli, tmp_path):
    (tmp_path / "my_tasks.py").write_text(MY_TASKS)
    train("my_tasks:Mine", tmp_path / "runs/mine", TINY["cem"], episodes=2)
    for line in (
        "evaluate my_tasks:Mine --policy my_tasks:runs/mine --episodes 2",
        "evaluate PaceCar --policy a=my_tasks:runs/mine/policy.npz --episodes 2",
        "record my_tasks:Mine --policy my_tasks:runs/mine",
        "benchmark --task PaceCar --no-transfer --policy my_tasks:runs/mine --episodes 2",
    ):
        status, _, errors = cli(line)
        assert status == 0, errors
        assert "Mine" in TASKS
        assert "my_tasks" in sys.modules
