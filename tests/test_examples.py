"""Each script of examples/, at a small size. fukui.py has tests/kit/test_own_road.py."""

import runpy
import shutil

import nbformat
import pytest

from tests.helpers import ROOT, run_python
from traffic_gym import evaluate

pytest.importorskip("stable_baselines3")


def main_of(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps", "task", "fields"),
    [
        ("sb3_ppo", 25_000, "PaceCar", {}),
        ("curriculum", 25_000, "PaceCar", {"cars": 16}),
        ("recurrent", 10_000, "SmallRing", {}),
        ("shared_policy", 30_000, "Cooperative", {}),
    ],
)
@pytest.mark.usefixtures("short_episodes")
def test_a_short_training_beats_random_driving(name, steps, task, fields, capsys):
    if name == "recurrent":
        pytest.importorskip("sb3_contrib")
    model = main_of(name)(steps, episodes=2)
    assert "minus published" in capsys.readouterr().out
    trained, random = (evaluate(task, p, 20, horizon=300, **fields) for p in (model, "random"))
    assert (trained - random)["flow"].low > 0


@pytest.mark.slow
def test_ppo_on_convoy_starts_with_a_small_deviation(capsys):
    assert main_of("sb3_convoy")(1, episodes=2).policy.log_std.item() < -2
    assert "fuel minus none" in capsys.readouterr().out


@pytest.mark.slow
def test_an_agent_trained_on_gentle_brakes_less_and_keeps_most_of_the_flow():
    change = main_of("gentle")(steps=750_000, episodes=20)
    assert change["hard_braking"].high < -3
    assert change["flow"].low > -0.2


@pytest.mark.slow
def test_the_torch_copy_of_the_expert_scores_near_it():
    rows = main_of("torch_agent")(updates=600, episodes=20).data["cases"]["PaceCar"]["policies"]
    assert rows["best"]["score"]["mean"] > 0.8
    assert rows["sampled"]["score"] != rows["best"]["score"]


@pytest.mark.slow
def test_a_little_mappo_learns_and_enters_the_benchmark(capsys):
    main = main_of("mappo")
    actor = main(rounds=1, episodes=2)
    assert "| mine" in capsys.readouterr().out
    policies = actor, main.__globals__["Actor"]()
    trained, untrained = (evaluate("Motorway", p, 8, controlled="all") for p in policies)
    assert (trained - untrained)["mean_speed"].low > 0


@pytest.mark.slow
def test_the_planner_beats_published():
    planner = main_of("planner")(episodes=6, horizon=200)
    assert (planner - evaluate("PaceCar", "published", 6, horizon=200))["flow"].low > 0


@pytest.mark.slow
def test_the_penetration_curve_starts_at_published_and_rises(tmp_path):
    found = main_of("penetration")(episodes=3, out=tmp_path / "curve.png")
    published, agent = (found.intervals(name, "flow") for name in ("published", "pretrained"))
    assert agent[0] == published[0]
    assert agent[3].mean > published[3].mean + 0.02
    assert (tmp_path / "curve.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_driver_of_ones_own_jams_and_meets_the_shipped_agent():
    published, change = main_of("own_driver")(episodes=4)
    assert published["stopped"].mean + published["jam_count"].mean > 0
    assert change["flow"].mean != 0


@pytest.mark.slow
def test_an_agent_drives_on_a_sumo_network_of_ones_own(tmp_path):
    pytest.importorskip("libsumo")
    script = shutil.copytree(ROOT / "examples", tmp_path / "examples") / "own_sumo.py"
    assert len(script.read_text().splitlines()) < 60
    routes = script.with_name("on_ramp") / "on_ramp.rou.xml"
    routes.write_text(routes.read_text().replace('end="600"', 'end="60"'))
    # In a process of its own, as libsumo holds only one simulation.
    code = "import own_sumo; assert own_sumo.main(seeds=2)[:, :2].all()"
    assert "g of fuel a trip; with the agent" in run_python(code, script.parent)


@pytest.mark.slow
def test_own_sumo_skips_a_parked_car_and_stops_at_the_configs_end(tmp_path):
    pytest.importorskip("libsumo")
    folder = shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (folder / "on_ramp/on_ramp.rou.xml").write_text(
        """<routes><vehicle id="parks" depart="0"><route edges="before merging after"/>
        <stop lane="before_0" endPos="60" duration="20" parking="true"/></vehicle></routes>"""
    )
    config = folder / "on_ramp/on_ramp.sumocfg"
    config.write_text(config.read_text().replace("</input>", '</input><end value="60"/>'))
    code = "import own_sumo; print(*own_sumo.run(own_sumo.ON_RAMP, 1, 0))"
    _, seconds, _, overridden = map(float, run_python(code, folder).splitlines()[-1].split())
    assert seconds == 60
    assert 0 < overridden < 100  # SUMO brakes for the stop, of which the agent knows nothing.


_RUN_THE_TOUR = """
import nbformat
from IPython.core.interactiveshell import InteractiveShell

shell = InteractiveShell.instance()
for cell in nbformat.read({path!r}, 4).cells:
    if cell.cell_type == "code":
        shell.run_cell(cell.source.replace("350_000", "150_000")).raise_error()
none, agent = (shell.user_ns["found"].intervals(name)[1] for name in ("none", "agent"))
assert agent.low > none.high
assert shell.ev("car.step(**readings) == desired_speed.item()")
"""


@pytest.mark.slow
def test_the_tour_runs_and_its_agent_beats_no_control(tmp_path):
    code = _RUN_THE_TOUR.format(path=str(ROOT / "examples/tour.ipynb"))
    run_python(code, tmp_path, IPYTHONDIR=str(tmp_path))


def test_the_tour_is_stored_without_outputs():
    tour = nbformat.read(ROOT / "examples/tour.ipynb", 4)
    nbformat.validate(tour)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in tour.cells)


def test_every_example_is_listed_and_short():
    page = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    for path in (ROOT / "examples").glob("*.py"):
        assert f"examples/{path.name})" in page
        assert len(path.read_text().splitlines()) <= 100
