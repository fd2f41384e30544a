import hashlib
import json
from collections import Counter

import numpy as np
import pytest

from docs.tools.results import SUITES
from tests.helpers import ROOT, SHIPPED, TINY
from traffic_gym import InputError, baselines, benchmark, catalog, configs, evaluate, register
from traffic_gym.benchmark.entries import stored_learners
from traffic_gym.benchmark.lineup import OPPONENT, Lineup
from traffic_gym.benchmark.lookups import entries_of
from traffic_gym.benchmark.suite import load_suite
from traffic_gym.train import train

OWN_SUITE = """
episodes = 6
seed = 5
main = ["PaceCar"]
[late]
Cooperative = [{ sensor_delay = 5, horizon = 200 }, { compliance = 0, horizon = 200, p0 = "none" }]
"""


def test_it_is_frozen_and_has_every_task_under_every_disturbance():
    text = (configs.FOLDER / "benchmark-robust.toml").read_text()
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "820827a99ffc47c8"
    cases = load_suite(suite="robust").cases
    for task in SHIPPED[:9]:
        groups = Counter(case.group for case in cases if case.task.name == task)
        assert [groups[g] for g in ("main", "noise", "delay", "compliance", "combined")] == [
            1,
            2,
            2,
            2,
            1,
        ]
    models = {case.task.config.model for case in cases if case.group == "drivers"}
    assert models == {"kkw", "brake-light", "idm"}


@pytest.mark.slow
def test_scores_and_harm_are_measured_against_undisturbed_published(cli, tmp_path):
    (tmp_path / "mine.toml").write_text(OWN_SUITE)
    status, output, _ = cli("benchmark --suite mine.toml")
    assert status == 0
    assert "Late: gain over undisturbed published" in output
    data = benchmark.load(tmp_path / "results").data
    assert (data["format"], data["suite"]) == (3, "mine")
    _, late, ignored = data["cases"].values()
    clean, disturbed = (
        evaluate("Cooperative", "published", 6, 5, horizon=200, sensor_delay=delay)["return"].mean
        for delay in (0, 5)
    )
    assert late["policies"]["published"]["score"]["mean"] == pytest.approx(disturbed / clean - 1)
    assert {row["score"]["mean"] for row in ignored["policies"].values()} == {0}
    assert data["summary"]["late"]["published"]["harmed"] == 1
    assert cli("leaderboard results results")[0] == 0
    assert "against undisturbed `published`" in (tmp_path / "leaderboard.md").read_text()
    assert (tmp_path / "leaderboard-2.png").exists()


def test_evaluate_measures_against_undisturbed_published(cli):
    line = "evaluate Cooperative --episodes 3 --set horizon=50 --set sensor_delay=3"
    assert "minus undisturbed published, paired" in cli(line)[1]
    found = json.loads(cli(line, "--json")[1])["policies"]
    clean = evaluate("Cooperative", "published", 3, horizon=50)["flow"]._asdict()
    assert found["undisturbed published"]["flow"] == clean != found["published"]["flow"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no case is left"),
        ('name = "Straße"', "Save the file as UTF-8"),
        ("format = 2", "newer than 1"),
        ("episode = 5", "Did you mean 'episodes'"),
        ("episodes = 1", "episodes: 1 is not allowed"),
        ('score = "best"', "Unknown score"),
        ('main = "PaceCar"', "Use a list"),
        ('main = ["PaceKar"]', "Did you mean 'PaceCar'"),
        ('main = ["this:Mine"]', "Import this first"),
        ("[a]\nPaceCar = { cars = 3 }", "use a list of tables"),
        ("[a]\nseed = 3", "above the first table"),
        ("[a]\nPaceCar = [{ cars = 300 }]", "PaceCar cars=300: cars"),
        ("[a]\nPaceCar = [{ cars = 3 }]\n[b]\nPaceCar = [{ cars = 3 }]", "listed twice"),
        ("[own]\nPaceCar = [{}]", "Rename it"),
        ('main = ["PaceCar"]\nmetrics = ["flo"]', "Did you mean 'flow'"),
        ('main = ["PaceCar"]\nmetrics = "flow"', "Use a list of names"),
        ('main = ["PaceCar"]\nreference = "expert"', "Unknown reference"),
        ('main = ["PaceCar"]\nbaselines = ["tuned"]', "baselines: use"),
        ('main = ["PaceCar"]\nbaselines = [{ tasks = ["PaceCar"], names = ["x"] }]', "baseline"),
        ('main = ["PaceCar"]\nbaselines = [{ tasks = ["Pace"], names = [] }]', "Unknown task"),
    ],
)
def test_a_bad_suite_file_is_refused(text, cause, tmp_path):
    (tmp_path / "bad.toml").write_text(text, encoding="cp1252")
    with pytest.raises(InputError, match=f"bad.toml: .*{cause}"):
        benchmark.run(suite=tmp_path / "bad.toml")


def test_a_new_baseline_joins_no_frozen_suite(monkeypatch):
    shipped = catalog.Row.baselines
    monkeypatch.setattr(catalog.Row, "baselines", lambda *both: shipped(*both) | {"new": print})
    for name in SUITES:
        suite = load_suite(suite=name)
        assert all("new" in baselines.names(case.task) for case in suite.cases)
        assert not any("new" in suite.baselines_of(case.task) for case in suite.cases)


@pytest.mark.parametrize("name", SUITES)
def test_a_frozen_suite_holds_what_its_stored_results_do(name):
    suite, stored = load_suite(suite=name), benchmark.load(ROOT / f"docs/results/{name}.json").data
    assert [case.name for case in suite.cases] == list(stored["cases"])
    left_out = {(row["task"], row["policy"]) for row in stored.get("left_out", ())}
    lineup = Lineup(suite, {}, stored_learners(name))
    for case, participants in zip(suite.cases, lineup.participants, strict=True):
        rows = stored["cases"][case.name]["policies"]
        named = dict.fromkeys(one.name for one in participants if one.name != OPPONENT)
        playing = [name for name in named if (case.name, name) not in left_out]
        assert playing == list(rows)[len(entries_of(stored["cases"][case.name])) :]
        assert all(suite.reports(metric, case) for metric in rows["published"]["metrics"])


def test_a_suite_lists_what_it_reports_and_a_table_of_such_a_name_is_a_group(tmp_path):
    def run(text):
        (tmp_path / "mine.toml").write_text(f"episodes = 2\n{text}")
        return benchmark.run(suite=tmp_path / "mine.toml").data["cases"]

    lists = 'metrics = ["stopped"]\nbaselines = [{ tasks = ["PaceCar"], names = ["gns-K"] }]'
    rows = run(f'main = ["PaceCar"]\n{lists}')["PaceCar"]["policies"]
    assert list(rows) == ["published", "gns-0"]
    assert list(rows["gns-0"]["metrics"]) == ["return", "flow", "stopped"]
    groups = ["baselines", "metrics", "reference"]
    cases = run("".join(f"[{g}]\nPaceCar = [{{ horizon = {len(g) + 5} }}]\n" for g in groups[1:]))
    cases |= run("[baselines]\nPaceCar = [{ horizon = 5 }]")
    assert sorted(case["group"] for case in cases.values()) == groups
    assert all("tuned" in case["policies"] for case in cases.values())


def test_a_copy_of_a_frozen_suite_does_not_pass_for_it(tmp_path):
    (tmp_path / "copy.toml").write_text((configs.FOLDER / "benchmark-v1.toml").read_text())
    copy = load_suite(suite=tmp_path / "copy.toml")
    assert (copy.name, copy.scores_gain) == ("traffic_gym-v1 (from copy.toml)", False)
    assert [case.name for case in copy.cases] == [case.name for case in load_suite().cases]


@pytest.mark.slow
@pytest.mark.parametrize("suite", ["v1", "v2"])
def test_the_robust_weights_join_v1_and_v2_only_if_entered(suite, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    register("Short", base="PaceCar", horizon=300)

    def rows(policies, suite=suite):
        data = benchmark.run(policies, "Short", suite=suite, episodes=2).data
        return data["cases"]["Short"]["policies"]

    assert set(baselines.names("Short")) - set(rows({})) == {"robust", "tuned", "constant"}
    assert next(iter(rows({"robust": "robust"}))) == "robust"
    assert "robust" in rows({}, "robust")
    assert rows({"robust": "expert"})["robust"]["score"] == rows({})["expert"]["score"]
    train("PaceCar", "robust", TINY["cem"], horizon=5, episodes=2)
    with pytest.warns(UserWarning, match="your folder"):
        assert "training" in rows({"robust": "robust"})["robust"]


def test_stored_results_of_format_3_open():
    results = benchmark.load(ROOT / "tests/stored/format-3/results.json")
    assert "## Noise: gain over undisturbed published" in results.markdown()
    assert np.isfinite(results.data["summary"]["noise"]["published"]["iqm"]["mean"])
    assert load_suite(suite=ROOT / "tests/stored/format-3/suite.toml").name == "sample"


def test_stored_results_of_format_4_open():
    folder = ROOT / "tests/stored/format-4/against-none"
    results = benchmark.load(folder)
    assert results.data["format"] == 4
    assert "return - none" in results.markdown() and "knows the future" in results.markdown()
    assert load_suite(suite=folder / "suite.toml").name == "sample"
