"""The summary that ends `train` and `evaluate`, and `--brief`."""

import re
from dataclasses import replace

import numpy as np
import pytest

import traffic_gym
from tests.cli.test_commands import TINY
from tests.helpers import ROOT
from traffic_gym import evaluate, kit
from traffic_gym.cli.summary import Summary
from traffic_gym.engine.factory.tasks import make_task

SHORT = "evaluate PaceCar --episodes 20 --set horizon=200"
NOISE = np.array([-1.0, 1.0, -1.0, 1.0])  # Its 95% interval is 0 ± 1.8.


def row_of(output, policy):
    [line] = (line for line in output.splitlines() if line.startswith(f"{policy}  "))
    return re.split(r" {2,}", line.strip())


def summary_with(task, **changes):
    """Summarise an agent whose metrics are those of `published`, plus these changes."""
    played = evaluate(task, "published", 4, horizon=2)
    base = replace(played, samples=played.samples | dict.fromkeys(changes, np.full(4, 50.0)))
    agent = replace(base, samples=base.samples | {m: 50 + by for m, by in changes.items()})
    return Summary.of_results({"published": base, "agent": agent}, make_task(task, {}), "cells")


@pytest.mark.parametrize("options", ["", "--units si", "--minus expert", "--set sensor_delay=1"])
def test_the_full_output_ends_with_the_brief_one(cli, options):
    full, brief = (cli(f"{SHORT} {options} {flag}")[1] for flag in ("", "--brief"))
    assert brief.startswith("Summary of traffic_gym/PaceCar-v0, 20 episodes")
    assert full.endswith(brief)
    assert "mean [95% interval]" in full.removesuffix(brief)
    difference = row_of(brief, "tuned")[2].partition("]")[0]
    assert difference in full.removesuffix(brief)


def test_a_row_has_the_paired_difference_and_its_verdict(cli):
    policies = "--policy random --policy published --policy tuned --policy nasch"
    output = cli(f"{SHORT} {policies} --brief")[1]
    base = evaluate("PaceCar", "published", 20, horizon=200)
    for policy, verdict in (("random", "worse"), ("tuned", "better"), ("nasch", "the same")):
        result = evaluate("PaceCar", policy, 20, horizon=200)
        _, mean, difference, *others = row_of(output, policy)
        assert mean == str(result["flow"]).split()[0]
        assert difference.startswith(f"{(result - base)['flow']} {verdict}")
        assert len(others) == 2


def test_a_lone_policy_shows_its_own_interval(cli):
    output = cli(f"{SHORT} --policy tuned --brief")[1]
    assert str(evaluate("PaceCar", "tuned", 20, horizon=200)["flow"]) in row_of(output, "tuned")[1]
    assert "minus" not in output


@pytest.mark.parametrize(
    ("change", "word", "sentence"),
    [
        (NOISE - 5, "better", "better: -5.000 [-6.837, -3.163] g/km, or -10.0%."),
        (NOISE + 5, "worse", "worse: 5.000 [3.163, 6.837] g/km, or +10.0%."),
        (NOISE - 1.8377, "better", "better: -1.8377 [-3.6751, -0.0003] g/km"),
        (NOISE - 1, "unclear", "not clearly different: -1.000 [-2.837, 0.837] g/km."),
        (NOISE + np.inf, "worse", "worse: inf g/km"),
    ],
)
def test_less_fuel_is_a_gain_only_beyond_its_interval(capsys, change, word, sentence):
    summary = summary_with("Convoy-v1", fuel=change, flow=NOISE - 5, controlled_min_ttc=NOISE + 1)
    summary.print(after_table=False)
    output = capsys.readouterr().out
    assert re.search("fuel .* flow .* controlled_min_ttc .* emergency_stops", output)
    _, _, fuel, flow, ttc, _ = row_of(output, "agent")
    assert (fuel.split()[-1], flow, ttc) == (word, "45.00 worse", "51.00")
    [gain] = summary.gains_of("agent")
    assert gain.startswith(f"Against published, the agent's fuel is {sentence}")
    assert gain.endswith("It is worse in flow.")


def test_one_episode_proves_no_gain(cli):
    output = cli("evaluate PaceCar --episodes 1 --brief")[1]
    assert row_of(output, "tuned")[2].endswith("unclear")
    assert "better" not in output


def test_a_users_own_headline_is_not_judged(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")

    class Tank(__import__("fukui").FukuiTask):
        metrics = (*kit.COMMON_METRICS, kit.Metric("fuel"))
        headline = "fuel"

        def measure(self, state):
            return super().measure(state) | {"fuel": state.speed.sum(axis=1)}

    traffic_gym.register("Tank", task=Tank)
    [gain] = summary_with("Tank", fuel=NOISE + 5).gains_of("agent")
    assert "fuel is higher" in gain


def test_a_variant_shows_the_return_of_its_own_reward():
    traffic_gym.register("Slow", base="PaceCar", reward=lambda traffic: -traffic.reward)
    [gain] = summary_with("Slow", flow=NOISE - 5, **{"return": NOISE + 5}).gains_of("agent")
    assert re.search(r"flow is worse: .* It is better in return\.", gain)


def test_several_runs_and_chosen_metrics(cli, tmp_path):
    policies = "--policy mine=tuned --policy mine=random --policy published"
    output = cli(f"{SHORT} {policies} --metric stopped --out a.csv --brief")[1]
    _, _, difference = row_of(output, "mine (2 runs)")
    assert "unclear" in difference
    assert "flow" not in output
    cli(f"{SHORT} {policies} --metric stopped --out b.csv")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_a_curve_has_a_summary_only_if_asked(cli):
    line = f"{SHORT} --policy published --policy tuned --vary controlled=0,1"
    assert "Summary" not in cli(line)[1]
    assert re.search(r"\n0 +tuned .* the same.*\n.*\n1 +tuned .* better", cli(line, "--brief")[1])


def test_several_drives_get_their_interval_over_drives(cli, tmp_path):
    (tmp_path / "drives").mkdir()
    for speed in (10, 20):
        (tmp_path / f"drives/{speed}.csv").write_text(f"time,speed (m/s)\n0,{speed}\n4,{speed}\n")
    output = cli("evaluate Convoy-v1 --episodes 6 --set drive=drives --brief")[1]
    tuned, none = (evaluate("Convoy-v1", name, 6, drive="drives") for name in ("tuned", "none"))
    assert "these drives alone" in output
    assert f"fuel of tuned minus none: {(tuned - none).over_drives('fuel')}" in output


@pytest.mark.parametrize("columns", [40, 60])
def test_a_narrow_terminal_keeps_every_word_whole(cli, monkeypatch, columns):
    wide = cli(f"{SHORT} --brief")[1]
    for name, value in {"FORCE_COLOR": 1, "COLUMNS": columns, "TERM": "xterm"}.items():
        monkeypatch.setenv(name, str(value))
    narrow = re.sub(r"\x1b\[\d*m", "", cli(f"{SHORT} --brief")[1])
    assert narrow.count("\ntuned ") == 2
    assert {word for word in wide.split() if "─" not in word} <= set(narrow.split())


def test_json_cannot_be_brief(cli):
    status, output, errors = cli(f"{SHORT} --json --brief")
    assert (status, output) == (2, "")
    assert "--json and --brief" in errors


@pytest.mark.pictures
def test_training_ends_with_the_gain_and_the_replay(cli, tmp_path):
    brief = cli(f"train PaceCar {TINY} --out run --brief")[1]
    assert brief.startswith("Summary of")
    assert len(row_of(brief, "agent")) == 5
    gains, replay, _ = brief.rpartition("\n\n")[2].rsplit("\n", 3)[:3]
    assert gains.startswith("Against published, the agent's flow is")
    assert (tmp_path / re.search(r"open (.+) in a browser", replay)[1]).is_file()
    assert cli(f"train PaceCar {TINY} --out run --resume")[1].endswith(brief)
