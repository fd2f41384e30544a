"""Results that a released version gave wrongly, without a word."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

import traffic_gym
from tests.helpers import ROOT, TINY, make, make_vec
from traffic_gym import benchmark, evaluate, kit, plots, record, register, sumo
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.train import train

BLOCKED = {"controlled": "all", "warmup": 0}


def standing(seen):
    return np.zeros(seen.shape[:-1], int)


def two_terms(traffic):
    return {"speed": traffic.speed.mean(axis=1), "stops": -(traffic.speed == 0).mean(axis=1)}


def test_fuel_is_infinite_where_nothing_moves(cli):
    assert evaluate("RingRoad", "published", 2, cars=300, horizon=20)["fuel"].mean == np.inf
    still = evaluate("SmallRing", standing, 2, horizon=20, **BLOCKED)
    assert (
        not (still - evaluate("SmallRing", "published", 2, horizon=20, **BLOCKED))["fuel"].mean < 0
    )
    table = cli("evaluate RingRoad --policy published --set cars=300 --set horizon=9 --episodes 2")
    assert "inf" in table[1]


def test_fuel_is_infinite_in_sumo_too():
    pytest.importorskip("libsumo")
    found = sumo.evaluate(standing, 1, task="SmallRing", seconds=5, **BLOCKED)
    assert found["fuel"].mean == np.inf


def test_a_cap_slows_a_users_driver_by_two_metres_a_second():
    register("Eager", base="RingRoad", driver=lambda traffic: traffic.speed + 1)
    env, speeds = make("Eager", cars=3), []
    env.reset(seed=0, options={"position": [0, 700, 1400], "speed": [30, 30, 30]})
    for _ in range(3):
        speeds.append(env.unwrapped.cars().speed[0])
        env.step(0)
    assert speeds == [30, 28, 26]


def test_held_terms_add_up_to_the_reward():
    register("Terms", base="PaceCar", reward=two_terms)
    env = make_vec("Terms", 1, hold=4)
    env.reset(seed=0)
    for _ in range(10):
        _, reward, _, _, info = env.step([2])
        assert info["reward_speed"] + info["reward_stops"] == pytest.approx(reward)


def test_held_info_is_combined_as_evaluation_combines_it():
    def flows(hold):
        env = make_vec("Merge", 1, hold=hold)
        env.reset(seed=0)
        action = np.full(env.action_space.shape, 5)
        return sum(env.step(action)[-1]["flow"] for _ in range(400 // hold))

    assert flows(4) == pytest.approx(flows(1) / 4)


def test_an_autoreset_keeps_the_other_envs_terms():
    register("Terms", base="PaceCar", reward=two_terms)
    env = make_vec("Terms", 2, horizon=4)
    env.reset(seed=0)
    env.step([5, 5])
    env.reset(options={"reset_mask": np.array([False, True])})
    for _ in range(4):
        _, rewards, _, _, info = env.step([5, 5])
    assert rewards[0] == 0 != rewards[1]
    assert info["reward_speed"][1] + info["reward_stops"][1] == pytest.approx(rewards[1])


def test_bumper_gap_is_the_true_one():
    register("Gaps", base="SmallRing", reward=lambda t: t.bumper_gap.sum(axis=1))
    assert evaluate("Gaps", "published", 2, horizon=10)["return"].mean == pytest.approx(1500)


def test_a_policy_in_sumo_sees_the_gap_behind_long_cars():
    libsumo = pytest.importorskip("libsumo")
    fields = {"task": "RingRoad", "drivers": {"length": 12}, "cars": 20, "warmup": 0}
    with gym.make("traffic_gym/SumoRing-v0", **fields) as env:
        seen = env.reset(seed=0)[0]
        gap = libsumo.vehicle.getLeader(libsumo.vehicle.getIDList()[0])[1]
    assert 75 * (seen[1] + 1) == pytest.approx(gap, abs=0.01)


@pytest.mark.slow
def test_es_searches_a_continuous_action_over_its_range(tmp_path):
    def level(traffic, actions):
        return np.rint((actions + 1) * 7.5).astype(int)

    register("Dial", base="SmallRing", action=level, action_space=gym.spaces.Box(-1, 1, (1,)))
    run = train(
        "Dial", tmp_path, recipe={"algorithm": "es", "steps": 3_000_000}, seed=1, horizon=300
    )
    assert evaluate("Dial", run, 20, horizon=300)["flow"].mean > 1250


def test_an_interval_stays_within_what_is_possible():
    found = evaluate("SmallRing", "published", 20)
    assert found["jam_duration"].mean == found["jam_duration"].high == 600
    assert found["jam_alive"].mean == 1


def test_a_small_metric_has_the_digits_to_show_its_interval():
    assert "0.0052" in str(Interval(0.0052, 0.0050, 0.0054))


def test_a_thinned_diagram_has_every_controlled_car_and_says_so():
    trace = record("Platoon", "published", cars=101, controlled=[1, 26, 51, 76], horizon=6000)
    ax = plots.space_time(trace, Figure().subplots())
    assert len(ax.collections[1].get_segments()) == 4 * 6000
    assert any("other" in text.get_text() for text in ax.get_legend().texts)


def test_one_name_cannot_stand_for_a_run_and_a_baseline(cli, tmp_path):
    train("PaceCar", tmp_path / "run", recipe=TINY["cem"], horizon=20)
    status, _, errors = cli("evaluate run --policy agent=random --vary cars=20")
    assert status == 2 and "agent" in errors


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


def suite(tmp_path, text):
    (tmp_path / "suite.toml").write_text(text)
    return benchmark.run(suite=tmp_path / "suite.toml")


def test_weights_for_other_actions_are_left_out(tmp_path):
    results = suite(tmp_path, "episodes = 2\n[g]\nSmallRing = [{levels = 5, horizon = 9}]")
    assert not results.failures
    assert "pretrained" in [one["policy"] for one in results.data["left_out"]]


def test_a_case_without_a_score_is_left_out_of_the_summary(tmp_path):
    cases = "RingRoad = [{cars = 300, horizon = 20}, {cars = 90, horizon = 20}]"
    with pytest.warns(UserWarning, match="has no scores"):
        summary = suite(tmp_path, f"episodes = 4\n[g]\n{cases}").data["summary"]["g"]["expert"]
    assert (summary["cases"], summary["of"]) == (1, 2) and np.isfinite(summary["iqm"]["mean"])


def test_a_score_from_few_episodes_agrees_with_the_paired_interval(tmp_path):
    cases = ", ".join(f"{{cars = {cars}, horizon = 100}}" for cars in range(10, 30, 2))
    for case in suite(tmp_path, f"episodes = 3\n[g]\nPaceCar = [{cases}]").data["cases"].values():
        for row in case["policies"].values():
            score, paired = row["score"], row["minus_published"]["return"]
            assert (score["high"] < 0, score["low"] > 0) == (paired["high"] < 0, paired["low"] > 0)


def test_a_file_that_cannot_be_written_costs_no_other(cli, tmp_path):
    line = "evaluate PaceCar --policy expert --vary cars=9,10 --set horizon=9 --episodes 2"
    with pytest.MonkeyPatch.context() as patch:
        real = traffic_gym.storage.files.os.replace

        def full_disk(source, target):
            if str(target).endswith("a.csv"):
                raise OSError(28, "No space left on device")
            real(source, target)

        patch.setattr(traffic_gym.storage.files.os, "replace", full_disk)
        status, _, errors = cli(f"{line} --out a.csv --out b.json")
    assert status != 0 and "a.csv" in errors
    assert json.loads((tmp_path / "b.json").read_text())["rows"]
