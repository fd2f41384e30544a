import hashlib
import re
from collections import Counter

import numpy as np
import pytest

from docs.tools.results import SUITES
from tests.helpers import ROOT, SHIPPED, TINY
from traffic_gym import InputError, baselines, benchmark, configs, evaluate, register
from traffic_gym.benchmark.ceilings import ceiling_of, gain_of
from traffic_gym.benchmark.suite import load_suite
from traffic_gym.benchmark.tables import interquartile_means
from traffic_gym.train import train


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    run = train("PaceCar", tmp_path_factory.mktemp("run"), TINY["cem"], horizon=5, episodes=2)
    return benchmark.run({"mine": run}, ["PaceCar"], suite="v2", episodes=12)


def test_it_is_frozen_and_v1_stays_the_default():
    text = (configs.FOLDER / "benchmark-v2.toml").read_text()
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "e0afa4b8fbd835ef"
    cases = load_suite(suite="V2").cases
    assert [case.name for case in cases if case.group == "main"] == SHIPPED[:7]
    assert set(Counter(c.task.name for c in cases if c.group == "wide").values()) == {12}
    assert sum(case.group == "hard" for case in cases) == 5
    assert len({case.name for case in cases}) == len(cases)
    assert load_suite().name == "traffic_gym-v1"
    with pytest.raises(InputError, match="Unknown suite 'v3'"):
        benchmark.run(suite="v3")


@pytest.mark.usefixtures("short_episodes")
def test_a_score_is_the_gain_over_published_even_where_returns_are_negative():
    data = benchmark.run(tasks="Platoon", suite="v2", transfer=False, episodes=4).data
    published, expert = (
        evaluate("Platoon", p, 4, data["seed"])["return"].mean for p in ("published", "expert")
    )
    score = data["cases"]["Platoon"]["policies"]["expert"]["score"]["mean"]
    assert score == pytest.approx((expert - published) / -published)
    assert score > 0


@pytest.mark.slow
def test_the_generalist_ranks_above_pretrained_whose_harm_shows(ring):
    wide = ring.data["summary"]["wide"]
    assert wide["generalist"]["iqm"]["mean"] > wide["pretrained"]["iqm"]["mean"]
    assert wide["pretrained"]["harmed"] > wide["generalist"]["harmed"]
    scores = [
        c["policies"]["pretrained"]["score"]["mean"]
        for c in ring.data["cases"].values()
        if c["group"] == "wide"
    ]
    assert wide["pretrained"]["worst"]["mean"] == min(scores) < -0.1


@pytest.mark.slow
def test_what_cannot_run_on_a_case_is_left_out(ring):
    assert list(ring.data["cases"]["PaceCar broadcast=False"]["policies"]) == [
        "published",
        "random",
    ]
    assert {one["policy"] for one in ring.data["left_out"]} == {"mine", "pretrained", "generalist"}
    assert ring.data["summary"]["hard"]["mine"]["cases"] == 1
    assert not ring.failures


@pytest.mark.slow
def test_results_are_saved_and_loaded(ring, tmp_path):
    ring.save(tmp_path)
    assert (tmp_path / "profiles.png").stat().st_size > 10_000
    assert benchmark.load(tmp_path).markdown(True) == ring.markdown(True)
    assert "published = nasch" in ring.markdown()


def test_the_leaderboard_says_what_is_open_and_where_there_is_room(cli, tmp_path):
    assert cli("leaderboard", *(ROOT / f"docs/results/{name}.json" for name in SUITES))[0] == 0
    page = (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    assert re.search(r"^\| Platoon \|.*\| All but solved: ", page, re.M)
    assert re.search(r"^\| Convoy-v1 \|.*knows the future", page, re.M)
    assert "### Open cases" in page and "and `expert`." not in page
    assert "- RingRoad drivers=late length=750 cars=36" not in page  # No control is at its limit.


@pytest.mark.parametrize("suite", ["v2", "robust", "waves", "waves-v2"])
def test_no_stored_result_passes_a_bound(suite):
    for case in benchmark.load(ROOT / f"docs/results/{suite}.json").data["cases"].values():
        if (ceiling := ceiling_of(case)).words.startswith("A bound"):
            for row in case["policies"].values():
                own = row["metrics"]["return"]
                assert gain_of(row) - (own["mean"] - own["low"]) <= ceiling.gain + 1e-3


@pytest.mark.slow
def test_the_stored_results_are_those_of_the_shipped_weights():
    data = benchmark.load(ROOT / "docs/results/v2.json").data
    for name in ("PaceCar", "Bottleneck", "Cooperative", "Motorway", "Platoon"):
        for policy in {"pretrained", "generalist"} & set(baselines.names(name)):
            stored = data["cases"][name]["policies"][policy]["metrics"]["return"]["mean"]
            found = evaluate(name, policy, data["episodes"], data["seed"])["return"].mean
            assert found == pytest.approx(stored, rel=0.02)


@pytest.mark.usefixtures("short_episodes")
def test_runs_that_all_do_harm_count_as_harm_however_they_vary():
    def asking_for(speed):
        return lambda env: lambda seen: np.full(seen.shape[:-1], speed)

    entries = {"all": [*map(asking_for, (3, 1, 0))], "half": [asking_for(0), "published"]}
    results = benchmark.run(entries, "Merge", suite="v2", transfer=False, episodes=8)
    assert [results.data["summary"]["main"][name]["harmed"] for name in entries] == [1, 0.5]


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "factor"), [("v1", -1), ("v2", 0)])
def test_with_no_gain_to_divide_by_there_is_no_score(suite, factor, tmp_path):
    register("Odd", base="PaceCar", reward=lambda traffic: factor * traffic.reward, horizon=300)
    for name in "ABC":
        register(name, base="PaceCar", horizon=300)
    with pytest.warns(UserWarning, match="Odd has no scores"):
        results = benchmark.run(tasks=["Odd", *"ABC"], suite=suite, episodes=8)
    assert np.isnan(results.data["cases"]["Odd"]["policies"]["random"]["score"]["mean"])
    others = results.data["cases"]["A"]["policies"]["expert"]["score"]["mean"]
    assert results.data["iqm"]["own"]["expert"]["mean"] == pytest.approx(others)
    results.save(tmp_path)
    assert "n/a" in benchmark.load(tmp_path).markdown()


@pytest.mark.parametrize("order", ["ab", "ba"])
@pytest.mark.parametrize("odd", ["randomize", "start_from"])
def test_runs_of_different_agents_in_one_folder_are_refused(odd, order, tmp_path):
    recipe = {**TINY["cem"], "hidden": [32, 32], "spread": 0.1, "extra_spread": 0.1}
    recipe["start_fast"] = False
    other = {**recipe, "randomize": {"p": [0, 0.2]}} if odd == "randomize" else recipe
    start = "pretrained" if odd == "start_from" else None
    train("PaceCar", tmp_path / order[0], recipe, horizon=5, episodes=2)
    train("PaceCar", tmp_path / order[1], other, start_from=start, horizon=5, episodes=2)
    with pytest.raises(InputError, match=f"differ in {odd}"):
        benchmark.run({"mine": tmp_path}, "PaceCar")


def test_a_users_own_generalist_keeps_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = train("PaceCar", "generalist", TINY["cem"], horizon=5, episodes=2)
    with pytest.warns(UserWarning, match="not the baseline"):
        assert evaluate("PaceCar", "generalist", 2) == evaluate("PaceCar", run, 2)
    for source in ("generalist", run):
        with pytest.warns(UserWarning, match="not the baseline"):
            results = benchmark.run({"generalist": source}, "PaceCar", transfer=False, episodes=2)
        assert "training" in results.data["cases"]["PaceCar"]["policies"]["generalist"]


@pytest.mark.slow
def test_a_folder_holds_one_results_pictures_and_one_rule_is_summed_up_once(ring, cli, tmp_path):
    ring.save(tmp_path / "r")
    assert "mine (1 of 2)" in interquartile_means(ring.data)["hard"]
    assert "Unknown --out ending" in cli("leaderboard r --out page.png")[2]
    assert cli("leaderboard r")[0] == 0
    assert "the reference and `tuned`." in (tmp_path / "leaderboard.md").read_text()
    _, output, errors = cli("benchmark --task PaceCar --no-transfer --episodes 2 --out r")
    assert "will be replaced" in errors
    assert output.count("nasch") == 1
    assert not (tmp_path / "r/profiles.png").exists()


@pytest.mark.usefixtures("short_episodes")
def test_an_entered_baseline_is_left_out_where_it_cannot_run(tmp_path):
    (tmp_path / "s.toml").write_text("episodes = 2\n[g]\nPaceCar = [{}, {broadcast = false}]")
    results = benchmark.run({"mine": "tuned"}, suite=tmp_path / "s.toml")
    assert not results.failures and "mine" in [one["policy"] for one in results.data["left_out"]]


@pytest.mark.slow
@pytest.mark.usefixtures("short_episodes")
def test_a_zip_is_left_out_where_the_observation_differs(tmp_path):
    pytest.importorskip("stable_baselines3")
    (tmp_path / "s.toml").write_text(
        'episodes = 2\nmain = ["PaceCar"]\n[blind]\nPaceCar = [{ broadcast = false }]'
    )
    entry = {"mine": ROOT / "tests/stored/format-1/run/model.zip"}
    data = benchmark.run(entry, suite=tmp_path / "s.toml").data
    assert not data["failures"] and "mine" in [row["policy"] for row in data["left_out"]]
