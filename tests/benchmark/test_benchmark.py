import hashlib
import json

import numpy as np
import pytest

from tests.helpers import ROOT, SHIPPED, TINY
from traffic_gym import InputError, baselines, benchmark, configs, evaluate
from traffic_gym.benchmark import scores
from traffic_gym.benchmark.suite import load_suite
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.evaluation.scores import score
from traffic_gym.train import train
from traffic_gym.train.common.learner import episode_seed

QUICK = {"episodes": 6, "transfer": False}


def copy_of(name):
    return lambda env: baselines.make(name, env)


def test_the_suite_is_frozen():
    text = (configs.FOLDER / "benchmark-v1.toml").read_text()
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "96ed8d324911bf17"


def test_the_suite_covers_six_tasks_with_seeds_that_training_never_uses():
    suite = load_suite()
    assert [case.name for case in suite.cases if case.group == "main"] == SHIPPED[:6]
    assert 2**33 < suite.seed < suite.seed + 10_000 < episode_seed(0, 0)
    for case in suite.cases:
        assert case.task.observation_names == make_task(case.task.name, {}).observation_names


def test_scores_differences_and_the_mean_across_tasks_and_runs():
    entries = {"mine": [copy_of("published"), copy_of("expert"), copy_of("expert")]}
    data = benchmark.run(entries, ["pacecar", "Platoon"], **QUICK).data
    for name, case in data["cases"].items():
        rows = case["policies"]
        newer = {"robust", "tuned", "constant"}
        assert set(rows) == {"mine", *baselines.names(name)} - newer
        assert list(rows["published"]["score"].values()) == [0, 0, 0]
        assert list(rows["expert"]["score"].values()) == pytest.approx([1, 1, 1])
        assert rows["mine"]["run_scores"] == pytest.approx([0, 1, 1])
        expert, published = (
            evaluate(name, who, 6, data["seed"]) for who in ("expert", "published")
        )
        assert rows["expert"]["metrics"]["flow"] == expert["flow"]._asdict()
        assert (
            rows["expert"]["minus_published"]["return"] == (expert - published)["return"]._asdict()
        )
    overall = data["iqm"]["main"]["mine"]
    assert overall["mean"] == pytest.approx(np.sort([0, 1, 1] * 4)[3:9].mean())
    assert overall["low"] < overall["mean"] < overall["high"]
    assert "changed episodes" in data["suite"]


def test_the_bootstrap_interval_has_the_width_that_theory_gives():
    random = np.random.default_rng(0)
    returns = random.normal(0.5, 1, (1, 400))
    low, high = scores.mean_score(scores.resampled_scores(returns, np.zeros(400), np.ones(400), 0))[
        1:
    ]
    assert high - low == pytest.approx(2 * 1.96 / 20, rel=0.15)


@pytest.mark.usefixtures("short_episodes")
def test_a_failing_policy_is_reported_and_the_rest_is_kept(tmp_path):
    def picky(env):
        if env.spec.name == "Platoon":
            raise RuntimeError("no platoons")
        return baselines.make("expert", env)

    entries = {"picky": picky, "misshapen": lambda env: lambda observation: observation}
    with pytest.warns(UserWarning, match="misshapen failed on PaceCar"):
        results = benchmark.run(entries, ["PaceCar", "Platoon"], **QUICK)
    failures = {(f["policy"], f["task"]): f["error"] for f in results.failures}
    assert failures.keys() == {
        ("picky", "Platoon"),
        ("misshapen", "PaceCar"),
        ("misshapen", "Platoon"),
    }
    assert failures["picky", "Platoon"] == "RuntimeError: no platoons"
    assert "action: shape" in failures["misshapen", "PaceCar"]
    assert "picky" in results.data["cases"]["PaceCar"]["policies"]
    assert "picky" not in results.data["iqm"]["main"]
    results.save(tmp_path)
    assert "no platoons" in (tmp_path / "results.md").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("short_episodes")
def test_a_folder_of_runs_is_matched_to_its_tasks(tmp_path):
    for name, seed in (("PaceCar", 0), ("PaceCar", 1), ("Platoon", 0)):
        train(name, tmp_path / f"{name}{seed}", TINY["cem"], seed, horizon=10)
    results = benchmark.run({"mine": tmp_path}, ["PaceCar", "Platoon"], episodes=4)
    assert {case["policies"]["mine"]["runs"] for case in results.data["cases"].values()} == {1, 2}
    assert all("mine" in results.data["iqm"][group] for group in ("main", "transfer"))
    assert not results.failures
    with pytest.raises(InputError, match="none of the chosen tasks"):
        benchmark.run({"mine": tmp_path}, ["Motorway"])
    train("Platoon", tmp_path / "unlike", TINY["cem"], 1, horizon=11)
    with pytest.raises(InputError, match="differ in horizon"):
        benchmark.run({"mine": tmp_path})


@pytest.mark.slow
@pytest.mark.usefixtures("short_episodes")
def test_a_tasks_cases_are_resampled_together():
    runs = [baselines.make("published", "PaceCar"), copy_of("expert")]
    overall = benchmark.run({"mine": runs}, "PaceCar", episodes=6).data["iqm"]
    # Three cases with the same two runs know no more about training than one does.
    assert overall["transfer"]["mine"] == pytest.approx(overall["main"]["mine"], abs=0.05)


@pytest.mark.usefixtures("short_episodes")
def test_saved_results_load_and_names_stay_text(tmp_path):
    name = "<script>a|b</script> [x](y) $\\bad$"
    results = benchmark.run({name: copy_of("expert")}, "Platoon", **QUICK)
    results.save(tmp_path)
    page = (tmp_path / "results.md").read_text(encoding="utf-8")
    assert "&lt;script&gt;a\\|b" in page
    assert "[x](y)" not in page
    assert benchmark.load(tmp_path).markdown(detailed=True) == page
    stored = json.loads((tmp_path / "results.json").read_text())
    for damage, cause in (
        (json.dumps(stored)[:200], "truncated"),
        (json.dumps({**stored, "cases": 3}), "wrong kind"),
    ):
        (tmp_path / "results.json").write_text(damage)
        with pytest.raises(InputError, match=cause):
            benchmark.load(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("case", load_suite().cases, ids=lambda case: case.name)
def test_the_expert_beats_published_so_that_the_score_has_a_scale(case):
    episodes = 600 if case.task.name == "Motorway" else 20
    names = "expert", "published"
    expert, published = (score(case.task, name, episodes, 0, detailed=False) for name in names)
    assert (expert - published)["return"].low > 0


@pytest.mark.parametrize("folder", ["format-1", "format-3", "format-4/against-none"])
def test_results_become_a_frame(folder):
    pytest.importorskip("pandas")
    results = benchmark.load(ROOT / "tests/stored" / folder)
    frame = results.to_frame().set_index(["case", "policy", "metric"])
    assert frame.index.is_unique
    for name, case in results.data["cases"].items():
        for policy, row in case["policies"].items():
            assert frame.loc[(name, policy, "score"), "mean"] == row["score"]["mean"]
            flow = frame.loc[name, policy, "flow"]
            assert flow["low"] == row["metrics"]["flow"]["low"]
            assert flow["difference_high"] == row["minus_published"]["flow"]["high"]
