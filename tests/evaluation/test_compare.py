import csv
import io
import json

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.helpers import TINY, make
from traffic_gym import InputError, compare, density_sweep, evaluate, plots, register
from traffic_gym.evaluation.intervals import crossed_interval
from traffic_gym.roads.cell_ring.config import PaceCarConfig
from traffic_gym.roads.cell_ring.task import PaceCar
from traffic_gym.train import train

SHORT = {"episodes": 4, "horizon": 60}


def slow(seen):
    return np.full(seen.shape[:-1], 1)


def test_each_point_is_what_evaluate_gives():
    vary = {"cars": np.array([12, 16]), "controlled": range(3)}
    found = compare("PaceCar", {"a": "expert", "b": slow}, vary, seed=3, **SHORT)
    table = found.table()
    assert list(table) == ["policy", "cars", "controlled", "metric", "mean", "low", "high"]
    for name, policy in (("a", "expert"), ("b", slow)):
        for cars, controlled in ((12, 0), (16, 2)):
            alone = evaluate("PaceCar", policy, seed=3, cars=cars, controlled=controlled, **SHORT)
            rows = (table["policy"] == name) & (table["cars"] == cars)
            rows &= table["controlled"] == controlled
            assert list(table["metric"][rows]) == list(alone)
            ends = np.transpose([table[end][rows] for end in ("mean", "low", "high")])
            np.testing.assert_array_equal(ends, list(alone.values()))


def test_a_list_or_a_sweeps_folder_is_the_runs_of_one_agent(tmp_path):
    runs = [
        train("PaceCar", tmp_path / str(s), TINY["cem"], s, horizon=5, episodes=2) for s in (0, 1)
    ]
    agents = {"two": ["expert", slow], "listed": runs, "folder": tmp_path}
    found = compare("PaceCar", agents, {"cars": [16]}, **SHORT)
    flows = [evaluate("PaceCar", p, cars=16, **SHORT).samples["flow"] for p in agents["two"]]
    mean, low, high = crossed_interval(np.array(flows))
    assert found.intervals("two", "flow") == [(mean, max(low, 0), high)]
    assert found.intervals("folder") == found.intervals("listed")
    assert "folder (2 runs)" in found.markdown()


def test_a_policy_is_left_out_where_it_cannot_drive_and_refused_if_it_drives_nowhere():
    with pytest.warns(UserWarning, match="expert is left out at broadcast=false: expert needs"):
        found = compare("PaceCar", ["published", "expert"], {"broadcast": [True, False]}, **SHORT)
    assert list(np.isnan(found.table("flow")["mean"])) == [False, False, False, True]
    last = list(csv.DictReader(io.StringIO(found.csv("flow"))))[-1]
    assert (last["format"], last["broadcast"], last["mean"]) == ("1", "false", "")
    assert "needs broadcast" in last["note"]
    with pytest.raises(InputError, match="Did you mean 'expert'"):
        compare("PaceCar", ["exprt"], {"cars": [12, 14]})
    with pytest.raises(InputError, match="action: shape"):
        compare("PaceCar", {"odd": lambda seen: seen}, {"controlled": [0, 1]}, **SHORT)


@pytest.mark.parametrize(
    ("policies", "vary", "cause"),
    [
        (None, {"cars": 12}, "give cars a list"),
        (None, {"rule": "gns"}, "give rule a list"),
        (None, {"carz": [12]}, "Did you mean 'cars'"),
        (None, {"cars": [12, 500]}, "cars: 500"),
        (None, {"density": [0.1], "cars": [12]}, "the densities decide"),
        (None, ["cars"], "Use a dict"),
        (slow, {}, "use a dict from each agent's name"),
        ({"mine": []}, {}, "mine has no runs"),
    ],
)
def test_bad_input_is_refused(policies, vary, cause):
    with pytest.raises(InputError, match=cause):
        compare("PaceCar", policies, vary)


def test_the_density_sweep_is_a_case_of_it():
    found = compare("PaceCar", "expert", {"density": [0.1, 0.204]}, **SHORT).table("flow")
    sweep = density_sweep("PaceCar", "expert", [0.1, 0.204], **SHORT)
    assert list(found["density"]) == list(sweep.density) == [0.1, 0.2]
    assert (list(found["mean"]), list(found["low"])) == (list(sweep.flow), list(sweep.low))


@pytest.mark.slow
def test_an_envs_wrappers_are_played_through():
    env = gym.wrappers.TransformAction(make("PaceCar", horizon=60), lambda action: 1, None)
    found = compare(
        env, {"fast": lambda seen: np.full(len(seen), 5)}, {"cars": [12, 16]}, 2, workers=2
    )
    bare = compare("PaceCar", {"slow": slow}, {"cars": [12, 16]}, 2, horizon=60)
    assert found.intervals("fast") == bare.intervals("slow")


def test_notes_mark_a_policy():
    register("Blind", base="PaceCar", observation=lambda traffic: 0 * traffic.observation)
    with pytest.warns(UserWarning, match="own observation"):
        found = compare("Blind", ["expert", "random"], {"cars": [12]}, **SHORT)
    assert list(found.notes) == ["expert"]
    assert "expert reads PaceCar's own observation" in found.markdown()


def test_a_roads_own_fields_keep_their_names():
    class Config(PaceCarConfig):
        vary: int = 0
        workers: int = 0
        scheduler: str = ""
        mean: int = 0

    register("Works", task=type("Works", (PaceCar,), {"config_class": Config}))
    own = {"workers": 2000, "scheduler": "fifo"}
    config = compare("Works", "random", vary=3, **own, **SHORT).evaluations["random"][0][0].config
    assert (config.vary, config.workers, config.scheduler) == (3, 2000, "fifo")
    table = compare("Works", "random", {"vary": [1, 2], "mean": [7]}, **SHORT).table("flow")
    assert (list(table["vary"]), list(table["field_mean"])) == ([1, 2], [7, 7])


def test_the_plot_has_a_line_for_each_policy_and_value_of_the_other_fields():
    found = compare("PaceCar", None, {"cars": [16, 12], "p0": [0.5, None]}, **SHORT)
    ax = plots.comparison(found, "flow", Figure().subplots())
    assert [line.get_label() for line in ax.lines][2:4] == ["expert, p0=0.5", "expert, p0=none"]
    flows = [flow.mean for flow in found.intervals("expert")]
    assert ax.lines[2].get_xydata().tolist() == [[12, flows[2]], [16, flows[0]]]
    ax = plots.comparison(found, ax=Figure().subplots(), x="p0")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.5", "none"]


def test_a_count_of_controlled_cars_is_also_drawn_as_a_penetration_rate():
    found = compare("PaceCar", ["expert"], {"controlled": [0, 8]}, cars=16, **SHORT)
    ax = plots.comparison(found, "flow", Figure().subplots())
    ax.set_xlim(0, 8)
    ax.figure.draw_without_rendering()
    assert ax.child_axes[0].get_xlim() == (0, 50)


def test_one_command_draws_a_run_beside_the_baselines(cli, tmp_path):
    train("PaceCar", "run", TINY["cem"], horizon=20, episodes=2)
    line = "evaluate run --episodes 3 --vary cars=12,16 --out a.csv --out a.png --out b/a.md"
    status, output, errors = cli(line)
    assert (status, errors) == (0, "")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    flows = {(r["policy"], r["cars"]): float(r["mean"]) for r in rows if r["metric"] == "flow"}
    assert {name for name, _ in flows} == {"published", "expert", "tuned", "agent"}
    assert flows["agent", "16"] == evaluate("PaceCar", "run", 3, cars=16, horizon=20)["flow"].mean
    assert f"{flows['agent', '16']:.3f}" in output
    assert "| cars | published | expert | tuned | agent |" in (tmp_path / "b/a.md").read_text()
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert "Unknown --out ending" in cli("evaluate run --out a.xls")[2]
    assert "Did you mean 'flow'" in cli("evaluate run --vary cars=12 --metric flw")[2]


def test_values_may_be_words_and_tables(cli):
    line = "evaluate SmallRing --episodes 2 --set seconds=20 --json --vary"
    status, output, _ = cli(line, "drivers=late,{accel=1, tau=1.2}")
    assert status == 0
    drivers = [row["drivers"] for row in json.loads(output)["rows"] if row["metric"] == "flow"]
    assert drivers[:2] == ["late", {"accel": 1, "tau": 1.2}]


def test_too_many_points_are_refused_before_they_are_listed():
    class Endless:
        def __iter__(self):
            yield from range(300, 10**6)
            raise AssertionError("The whole range was read.")

    with pytest.raises(InputError, match="vary"):
        compare("RingRoad", ["published"], {"length": Endless()})
