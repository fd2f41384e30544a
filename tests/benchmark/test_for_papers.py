"""Differences between entries, the table for LaTeX, and the figures."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.helpers import ROOT
from traffic_gym import InputError, baselines, benchmark, evaluate
from traffic_gym.benchmark.differences import between
from traffic_gym.benchmark.figures import figure_files
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.plots.learning import Panel, RunCurve, learning_figure, on_one_grid
from traffic_gym.plots.scores import profile_band, score_figure
from traffic_gym.storage.latex_text import latex_text

CASE, SHORT = "PaceCar horizon=100", {"horizon": 100}


def copy_of(name):
    return lambda env: baselines.make(name, env)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    suite = tmp_path_factory.mktemp("suite") / "suite.toml"
    suite.write_text(
        "episodes = 20\nseed = 0\n"
        'baselines = [{ tasks = ["PaceCar"], names = ["expert", "tuned"] }]\n'
        "[main]\nPaceCar = [{ horizon = 100 }]"
    )
    entries = {"a_b": copy_of("tuned"), "two": [copy_of("expert"), copy_of("nasch")]}
    return benchmark.run(entries | {"same": copy_of("expert")}, suite=suite, workers=1)


@pytest.mark.parametrize(
    ("pair", "rules"),
    [
        (("a_b", "same"), ("tuned", "expert")),
        (("same", "a_b"), ("expert", "tuned")),
        (("published", "a_b"), ("published", "tuned")),
        (("tuned", "expert"), ("tuned", "expert")),
    ],
)
def test_minus_is_the_paired_difference_of_evaluations(results, pair, rules):
    first, second = (evaluate("PaceCar", rule, 20, **SHORT) for rule in rules)
    assert results.minus(*pair)[CASE]["flow"] == pytest.approx((first - second)["flow"])


def test_minus_has_units_and_refuses_what_it_cannot_compare(results):
    assert "flow (veh/step)" in repr(results.minus("a_b", "two"))
    with pytest.raises(InputError, match="Did you mean 'same'"):
        results.minus("a_b", "sane")
    older = benchmark.load(ROOT / "docs/results/waves-v2.json")
    assert older.minus("pretrained", "tuned")["Convoy-v1"]["return"].low > 0
    with pytest.raises(InputError, match="earlier release"):
        older.minus("pretrained", "published")


def test_the_differences_become_a_frame(results):
    pytest.importorskip("pandas")
    row = results.minus("a_b", "two").to_frame().set_index("metric").loc["flow"]
    assert (row["low"], row["unit"]) == (results.minus("a_b", "two")[CASE]["flow"].low, "veh/step")
    assert set(results.to_frame().query("metric == 'flow'")["unit"]) == {"veh/step"}


def test_runs_on_both_sides_give_welchs_interval_and_shared_episodes_cancel():
    base, episodes = evaluate("PaceCar", "published", 8, horizon=2), np.arange(8.0) ** 2
    sides = [1.0, 2.0, 4.0], [0.0, 0.5, 0.6, 0.9]
    runs = ([replace(base, samples={"return": episodes + x}) for x in side] for side in sides)
    welch = stats.ttest_ind(*sides, equal_var=False).confidence_interval()
    assert between(*runs, "return")[1:] == pytest.approx(tuple(welch))


def test_the_table_has_intervals_units_and_the_best_in_bold(results):
    table = results.latex()
    cells = dict(line.split(" & ", 1) for line in table.splitlines() if " & " in line)
    mean, _, high = Interval.read(results.data["cases"][CASE]["policies"]["a_b"]["metrics"]["flow"])
    assert cells[r"a\_b"] == rf"$\mathbf{{{mean:.3f}}}{{\scriptstyle\,\pm\,{high - mean:.3f}}}$ \\"
    assert "mathbf" in cells["tuned"] and "mathbf" not in cells["published"]
    assert "flow (veh/step)" in table and r"a\_b $-$ same" in cells
    assert "mathbf" not in results.latex("stopped")
    for wrong in ({"metric": "flwo"}, {"group": "hard"}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            results.latex(**wrong)


def test_an_entry_with_a_failed_run_shows_no_number(results):
    data = copy.deepcopy(results.data)
    data["failures"] = [{"policy": name, "task": CASE} for name in ("two", "broken")]
    table = benchmark.Results(data).latex()
    assert "two (2~runs) & failed" in table and "broken & failed" in table
    assert "$-$ two" not in table


@pytest.mark.parametrize(
    ("name", "escaped"),
    [
        ("50% a_b & #1", r"50\% a\_b \& \#1"),
        (r"\input{x} $^$", r"\textbackslash{}input\{x\} \$\textasciicircum{}\$"),
        ("[a]*\n<b>---", r"{[}a{]}{*} \textless{}b\textgreater{}-{}-{}-"),
        ("é λ", r"\'{e} $\lambda$"),
        ("字", r"\ifdefined\Umathchar 字\else{[}U+5B57{]}\fi{}"),
    ],
)
def test_a_name_stays_text_in_latex(name, escaped):
    assert latex_text(name) == escaped


def test_random_cannot_squash_the_scores():
    rows = {"mine": Interval(0.05, 0.04, 0.06), "random": Interval(-0.4, -0.41, -0.39)}
    (ax,) = score_figure({"case": rows}, True, "published", ()).axes
    assert ax.get_xlim()[0] > -0.03 and ax.texts[0].get_text() == "-40%"


def test_a_profiles_band_runs_between_the_ends_of_the_intervals():
    grid, least, most = profile_band(np.array([0.0, 2.0]), np.array([1.0, 3.0]))
    assert (grid.tolist(), least.tolist()) == ([0, 1, 2, 3], [1, 0.5, 0.5, 0])
    assert most.tolist() == [1, 1, 0.5, 0.5]


def test_curves_meet_on_one_grid_and_the_untrained_policy_cannot_squash_them():
    runs = [
        RunCurve([0, 10, 20], [0, 1, 2], [-90, 2, 4]),
        RunCurve([0, 10, 20], [0, 2, 4], [-90, 3, 5]),
    ]
    grid, values = on_one_grid(runs, "seconds")
    assert (grid.tolist(), values[:, -1].tolist()) == ([0, 1, 2], [4, 3])
    figure = learning_figure([Panel("road", "flow", {"_mine": runs}, {"tuned": 6})])
    assert [1 < ax.get_ylim()[0] < 2 and len(ax.collections) for ax in figure.axes] == [1, 1]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_mine", "tuned"]


def test_stored_differences_and_curves_open():
    stored = benchmark.load(ROOT / "tests/stored/format-4/two-entries")
    rows = stored.data["cases"]["Motorway controlled=64"]["policies"]
    mine, ablation = (rows[name]["metrics"]["flow"]["mean"] for name in ("mine", "ablation"))
    (found,) = stored.minus("mine", "ablation").values()
    assert found["flow"].mean == pytest.approx(mine - ablation)
    assert list(dict(figure_files(stored.data, ("curves",)))) == ["curves.png", "curves.pdf"]
