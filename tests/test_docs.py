"""The manual's examples run, its tables match the code, and its links lead somewhere."""

import ast
import json
import re
import shlex

import pytest
from typer.main import get_command

from docs.tools import task_pages
from docs.tools.tables import PAGES, filled, on_site
from tests.helpers import ROOT, make, run_python
from traffic_gym import evaluate
from traffic_gym.catalog import CATALOG
from traffic_gym.cli import app
from traffic_gym.core import limits


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def anchors_of(page):
    prose = re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.usefixtures("short_episodes")
def test_python_examples_run(page, tmp_path, monkeypatch):
    # tests/sumo/test_sumo.py runs SUMO's example of a callback, and checks what it prints.
    own = (b for b in blocks(page, "python") if page.stem != "sumo" or "EvalCallback" not in b)
    code = "\n".join(own)
    for module in ("stable_baselines3", "pettingzoo", "libsumo"):
        pytest.importorskip(module)
    code = re.sub(r'("steps": |\.learn\()[\d_]+', r"\g<1>1", code)  # The shortest training will do.
    if page.name in ("README.md", "tutorial.md"):  # A newcomer starts with nothing imported.
        run_python(code, cwd=tmp_path)
    else:
        monkeypatch.chdir(tmp_path)
        exec(code, {"__name__": "example"})


def test_the_benchmark_example_is_short_and_drives_every_task(task):
    example, names = blocks("docs/benchmark.md", "python")[0], {}
    assert len(example.splitlines()) < 20
    exec(example.partition("results =")[0], names)
    env = make(task, horizon=300)
    mine, random = (evaluate(env, policy, 8) for policy in (names["make"](env), "random"))
    assert (mine - random)["return"].low > 0


def test_commands_parse():
    commands = get_command(app).commands
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [
        shlex.split(line, comments=True) for line in lines if re.match(r"traffic-gym \w", line)
    ]
    assert {call[1] for call in calls} == set(commands)
    for _, name, *arguments in calls:
        commands[name].make_context(name, arguments)


@pytest.mark.slow
def test_toml_examples_are_valid(cli, tmp_path):
    pytest.importorskip("stable_baselines3")
    for number, example in enumerate(blocks("docs/training.md", "toml")):
        (tmp_path / f"{number}.toml").write_text(example)
        line = f"train PaceCar --config {number}.toml --steps 1 --episodes 2 --set horizon=20"
        assert cli(line)[0] == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_those_that_the_code_makes(page):
    assert filled(text_of(page)) == text_of(page), "Run `make tables`."


@pytest.mark.parametrize(("road", "task"), task_pages().items())
def test_each_road_has_a_page_on_its_newest_version(road, task):
    page = text_of(f"docs/tasks/{road}.md")
    assert page.splitlines()[2].endswith(f"(../pictures/{road}.gif)")
    headings = re.findall(r"^## (.*)", page, re.M)
    order = ["Action", "Observation", "Reward", "Fields", "Baselines", "Version 0"]
    assert headings == [one for one in order if one in headings]
    assert ("Version 0" in headings) == (task != road)
    tables = set(re.findall(rf"(?:table|site): (\w+) {task}[ *]", page))
    assert tables > {"spaces", "observation", "baselines"} and tables & {"fields", "defaults"}
    assert f"[{task}](tasks/{road}.md)" in text_of("docs/choosing.md")


def test_the_site_names_every_field():
    site = "".join(on_site(text_of(page)) for page in PAGES if "papers" not in page.parts)
    fields = {name for row in CATALOG for name in dict(make(row.name).unwrapped.config)}
    assert [name for name in fields if f"`{name}`" not in site] == []


def test_troubleshooting_quotes_real_messages():
    folders = ("traffic_gym", "train", "baselines")
    trees = [ast.parse(text_of(file)) for name in folders for file in (ROOT / name).rglob("*.py")]
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    strings = "\n".join(str(node.value) for node in nodes)
    quotes = re.findall(r"^> (.*)", text_of("docs/troubleshooting.md"), re.M)
    assert quotes
    for quote in quotes:
        assert all(part in strings for part in quote.split("…")), quote


def limit_of(name):
    value = getattr(limits, name)
    return f"{value // 2**20:,} MiB" if name.endswith("BYTES") else f"{value:,}"


def test_each_limit_stands_in_its_own_row():
    rows = {
        "MAX_LENGTH": "Road length",
        "MAX_CARS": "Cars",
        "MAX_STEPS": "Horizon",
        "MAX_ENVS": "Envs in a batch",
        "MAX_THREADS": "Threads",
        "MAX_DELAY": "`sensor_delay`",
        "MAX_POINTS": "Points",
        "MAX_BATCH_BYTES": "Memory of a batch",
        "MAX_TRACE_BYTES": "A recorded episode",
        "MAX_ANIMATION_BYTES": "An animation",
        "MAX_REPLAY_BYTES": "A replay",
        "MAX_CONFIG_BYTES": "A config file",
        "MAX_DRIVE_BYTES": "A drive file",
        "MAX_FILE_BYTES": "A weights",
    }
    assert set(rows) == {name for name in vars(limits) if name.startswith("MAX_")}
    for name, row in rows.items():
        assert re.search(
            rf"^\| {row}[^|]* \| {limit_of(name)}(?![\d,])", text_of("docs/formats.md"), re.M
        ), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors_of(linked), (target, anchor)


def test_every_page_is_two_links_from_the_readme():
    def linked_from(page):
        return {
            (page.parent / to).resolve() for to in re.findall(r"\]\(([^)#]+\.md)", text_of(page))
        }

    first = linked_from(ROOT / "README.md")
    only_on_the_site = {ROOT / "docs/index.md", ROOT / "docs/contributing.md"}
    assert set(PAGES) - first.union(*map(linked_from, first)) == {
        ROOT / "README.md",
        *only_on_the_site,
    }


def test_the_controller_on_the_drives_page_runs_from_the_command_line(cli, tmp_path, monkeypatch):
    (tmp_path / "drives_page.py").write_text(blocks("docs/drives.md", "python")[1])
    monkeypatch.syspath_prepend(tmp_path)
    for task, name in (("Convoy", "one_lane"), ("Freeway", "three_lanes")):
        policies = f"--policy published --policy mine=drives_page:{name}"
        status, printed, _ = cli(f"evaluate {task} {policies} --episodes 2 --set seconds=20 --json")
        assert status == 0
        found = json.loads(printed)["policies"]
        assert found["mine"]["return"] != found["published"]["return"]
