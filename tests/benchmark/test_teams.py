"""The suite `teams`, with entries that were trained for single cases, and its stored learners."""

import hashlib
import json
import shutil

import pytest

from traffic_gym import InputError, benchmark, configs, evaluate
from traffic_gym.baselines.tuned_here import TunedHere
from traffic_gym.benchmark.leaderboard import leaderboard
from traffic_gym.benchmark.suite import load_suite
from traffic_gym.catalog import TUNED
from traffic_gym.train import train

SHORT = """
episodes = 3
reference = "none"
specialists = true
metrics = ["mean_speed"]
baselines = [{ tasks = ["Motorway"], names = ["published", "constant", "tuned-here"] }]
[main]
Motorway = [{ controlled = 10, horizon = 10 }, { controlled = "all", horizon = 10 }]
"""
FEW, ALL = "Motorway controlled=10 horizon=10", "Motorway controlled=all horizon=10"
PPO = {"algorithm": "batch-ppo", "steps": 1920, "envs": 2, "n_steps": 5, "hold": 2, "hidden": [4]}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, quick = tmp_path_factory.mktemp("runs"), {"checkpoints": 2, "validation_episodes": 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("traffic_gym.train.runs.loop.assess", lambda *_: {})
        for controlled, seed in ((10, 0), (96, 0), (96, 1)):
            out = folder / f"{controlled}-{seed}"
            train("Motorway", out, PPO | quick, seed, controlled=controlled, horizon=10)
    return folder


@pytest.fixture
def short(tmp_path):
    (tmp_path / "short.toml").write_text(SHORT)
    return tmp_path / "short.toml"


def test_the_suite_and_its_rules_are_frozen():
    files = configs.FOLDER / "benchmark-teams.toml", *sorted((TUNED / "teams").glob("*.json"))
    text = "".join(file.read_text() for file in files)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "6135833f760ed1d2"


def test_every_case_has_its_baselines_and_a_rule_tuned_for_it():
    suite = load_suite(suite="teams")
    assert (len(suite.cases), suite.episodes) == (9, 400)
    for case in suite.cases:
        names = suite.baselines_of(case.task)
        assert names[:5] == ["none", "published", "constant", "tuned-here", "pretrained"]
        assert TunedHere(case.task).constants
    defaults = [case.name for case in load_suite(transfer=False, suite="teams").cases]
    assert defaults == ["Motorway controlled=29", "Cooperative"]


def test_a_users_suite_and_policy_keep_their_names(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "teams").write_text(SHORT)
    shutil.copy(runs / "10-0/policy.npz", "constant")
    with pytest.warns(UserWarning, match="is your (file|entry)"):
        data = benchmark.run({"constant": "constant"}, suite="teams", workers=1).data
    own = evaluate("Motorway", runs / "10-0", 3, data["seed"], controlled=10, horizon=10)
    assert data["cases"][FEW]["policies"]["constant"]["metrics"]["flow"] == own["flow"]._asdict()


def test_runs_on_different_fields_each_play_their_own_case(runs, short):
    data = benchmark.run({"mine": runs, "one": runs / "10-0"}, suite=short, workers=1).data
    rows = [data["cases"][case]["policies"] for case in (FEW, ALL)]
    assert [(row["mine"]["runs"], row["one"]["runs"]) for row in rows] == [(1, 1), (2, 1)]
    # Each action is held for two steps: 2,000 of 10 cars take 400 steps, and 1,920 of 96 take 40.
    ends = {p["case"]: [r["road_steps"][-1] for r in p["policies"]["mine"]] for p in data["curves"]}
    assert ends == {FEW: [400], ALL: [40, 40]}
    short.write_text(SHORT.replace("controlled = 10", "controlled = 29"))
    with pytest.raises(InputError, match=r"10-0 fits none of these"):
        benchmark.run({"mine": runs}, suite=short)


def test_stored_learners_stand_beside_the_entries(runs, short, tmp_path, monkeypatch):
    shutil.copytree(runs, tmp_path / "learners/teams/ippo", ignore=shutil.ignore_patterns("10-0"))
    monkeypatch.setattr("traffic_gym.benchmark.entries.STORED", tmp_path / "learners")
    monkeypatch.setattr("traffic_gym.benchmark.suite._suite_file", lambda _: (short, "teams"))
    results = benchmark.run({"mine": runs / "96-0"}, suite="teams", workers=1)
    assert list(results.minus("mine", "stored-ippo")) == [ALL]
    assert [list(panel["policies"]) for panel in results.data["curves"]] == [
        ["mine", "stored-ippo"]
    ]
    assert "stored-ippo (2~runs)" in results.latex()
    assert r"mine $-$ stored-ippo & -- & $" in results.latex()
    page = leaderboard([results], {(0, "curves"): "curves.png"})
    assert "| stored-ippo |" in page and "![Learning curves](curves.png)" in page


@pytest.mark.slow
def test_one_command_takes_two_sets_of_runs_to_a_table_and_figures(runs, short, cli, tmp_path):
    code, printed, _ = cli(
        f"benchmark --suite {short} --policy mine={runs}/96-0 --policy mine={runs}/96-1 "
        f"--policy ablation={runs}/10-0 --workers 1 --out out"
    )
    assert code == 0 and "mine - ablation" in printed and "mean speed (cells/step)" in printed
    for name in ("scores", "profiles", "curves"):
        assert (tmp_path / f"out/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"out/{name}.png").exists()
    assert "mine $-$ ablation" in (tmp_path / "out/results.tex").read_text()
    assert json.loads((tmp_path / "out/results.json").read_text())["curves"]
