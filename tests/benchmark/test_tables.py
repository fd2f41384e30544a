"""The tables say no more than was measured."""

from functools import cache

import pytest

from tests.helpers import ROOT
from traffic_gym import benchmark, evaluate
from traffic_gym.benchmark.leaderboard import leaderboard, room_rows

FUTURE = "knows the leader's next 160 s exactly"


@cache
def stored(suite):
    return benchmark.load(ROOT / f"docs/results/{suite}.json")


def test_the_shown_room_stands_apart_from_the_room_under_a_ceiling():
    results = [stored("waves-v2").data, stored("v2").data]
    rooms = {row[0]: row[1:4] for row in room_rows(results)}
    rows = results[0]["cases"]["Convoy-v1"]["policies"]
    agent, rule = (rows[name]["metrics"]["return"]["mean"] for name in ("pretrained", "tuned"))
    shown = f"{(agent - rule) / abs(rule):.1%}"
    assert rooms["Convoy-v1"] == [shown, "pretrained", "33% below an estimate"]
    assert rooms["Freeway-v1"][2] == "Unknown"
    assert rooms["Merge"] == ["None", "", "At most 57%"]
    assert rooms["Platoon"][2] == "All but solved: at most 6%"
    sizes = [float(room[0].replace("None", "0").rstrip("%")) for room in rooms.values()]
    assert sizes == sorted(sizes, reverse=True)


def test_every_table_with_connected_says_that_it_knows_the_future():
    results = stored("waves-v2")
    *tables, notes = (table for table in results.tables(True) if table.title != "Left out")
    cells = {cell for _, header, rows in tables for line in (header, *rows) for cell in line}
    assert "connected *" in cells and "connected" not in cells
    assert any(policy == "connected" and FUTURE in note for policy, _, note in notes.rows)
    assert FUTURE in leaderboard([results], {})


@pytest.mark.parametrize(("policy", "knows"), [("connected", True), ("tuned", False)])
def test_an_evaluation_says_whether_its_agent_reads_the_forecast(policy, knows):
    assert (FUTURE in repr(evaluate("Convoy-v1", policy, 2, preview=160, seconds=10))) == knows


def test_the_least_time_to_collision_comes_with_the_worst_episodes(cli, tmp_path):
    own, none = (evaluate("Convoy-v1", name, 4, seconds=100) for name in ("tuned", "none"))
    worst, mean = own.samples["controlled_min_ttc"].min(), own["controlled_min_ttc"].mean
    assert worst < 0.9 * mean
    assert f"The worst episode has {worst:.2f} s" in repr(own)
    assert "worst" not in repr(own - none)
    _, printed, _ = cli("evaluate Convoy-v1 --policy tuned --episodes 4 --set seconds=100")
    assert f"{worst:.2f} s for tuned" in printed
    (tmp_path / "suite.toml").write_text(
        'episodes = 4\nseed = 0\nreference = "none"\nmetrics = ["controlled_min_ttc"]\n'
        'baselines = [{ tasks = ["Convoy-v1"], names = ["tuned"] }]\n'
        "[short]\nConvoy-v1 = [{ seconds = 100 }]"
    )
    page = benchmark.run(suite="suite.toml", workers=1).markdown()
    assert "the mean over episodes (the worst episode)" in page
    assert f"{mean:#.3g} ({worst:#.3g})" in page
