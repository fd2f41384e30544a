"""The manual's examples run, its tables match the code, and its links lead somewhere."""

import re
import shlex

import pytest
from typer.main import get_command

from perf import targets
from tests.doc_tables import limit_of, recipe_rows, table_of
from tests.helpers import ROOT, SHIPPED, config_class, make, run_python
from traffic_gym import baselines, benchmark, evaluate
from traffic_gym.cli import app
from traffic_gym.core import limits
from traffic_gym.sumo import SumoConfig

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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
def test_python_examples_run(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    for module in ("stable_baselines3", "pettingzoo", "libsumo"):
        pytest.importorskip(module)
    run_python(code, cwd=tmp_path)


def test_the_benchmark_example_is_short_and_drives_every_task(task):
    example, names = blocks("docs/benchmark.md", "python")[0], {}
    assert len(example.splitlines()) < 20
    exec(example.partition("results =")[0], names)
    env = make(task, horizon=300, **{"broadcast": True} if task == "SmallRing" else {})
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


def test_toml_examples_are_valid(cli, tmp_path):
    pytest.importorskip("stable_baselines3")
    for number, example in enumerate(blocks("docs/training.md", "toml")):
        (tmp_path / f"{number}.toml").write_text(example)
        line = f"train PaceCar --config {number}.toml --steps 1 --episodes 2 --set horizon=20"
        assert cli(line)[0] == 0


def test_field_tables_match_the_configs(task):
    page = text_of("docs/environments.md")
    section = next(part for part in page.split("\n## ")[1:] if task in part.splitlines()[0])
    tasks = re.findall(r"[A-Z]\w+", section.splitlines()[0])
    references = [config_class(name).reference()[:-3] for name in tasks]
    assert table_of(config_class(task).reference()[-3:]) in page  # Sensors and compliance.
    table = []
    for rows in zip(*references, strict=True):
        defaults = [row[1] for row in rows]
        default = defaults[0] if len(set(defaults)) == 1 else " / ".join(defaults)
        table.append([rows[0][0], default, *rows[0][2:]])
    assert table_of(table) + "\n" in section
    env = make(task).unwrapped
    for name in [*env.observation_names, *env.reset()[1], *baselines.names(task)]:
        general = re.sub(r"(?<=ahead)\d|(?<=gns-)\d", "K", re.sub(r"^(own|other)_", "", name))
        assert f"`{general}`" in page, name


def test_the_recipe_table_matches_the_recipes():
    assert f"--- |\n{table_of(recipe_rows())}\n" in text_of("docs/training.md")


def test_the_sumo_table_matches_its_config():
    assert f"--- |\n{table_of(SumoConfig.reference())}\n" in text_of("docs/sumo.md")


def test_each_limit_stands_in_its_own_row():
    rows = {
        "MAX_LENGTH": "Road length",
        "MAX_CARS": "Cars",
        "MAX_STEPS": "Horizon",
        "MAX_ENVS": "Envs in a batch",
        "MAX_THREADS": "Threads",
        "MAX_DELAY": "`sensor_delay`",
        "MAX_BATCH_BYTES": "Memory of a batch",
        "MAX_TRACE_BYTES": "A recorded episode",
        "MAX_ANIMATION_BYTES": "An animation",
        "MAX_CONFIG_BYTES": "A config file",
        "MAX_FILE_BYTES": "A weights",
    }
    assert set(rows) == {name for name in vars(limits) if name.startswith("MAX_")}
    for name, row in rows.items():
        assert re.search(
            rf"^\| {row}[^|]* \| {limit_of(name)}(?![\d,])", text_of("docs/formats.md"), re.M
        ), name


def test_the_speed_page_has_each_row_that_its_command_prints():
    rows = re.findall(r"^\| ([^|]+) \| [\d.]+ M [^|]* C of ", text_of("docs/speed.md"), re.M)
    assert rows == list(targets.THROUGHPUT)
    assert all(any(row.startswith(task) for row in rows) for task in SHIPPED)


def test_the_readmes_results_are_the_leaderboards(task):
    case = benchmark.load(ROOT / "docs/results/v2.json").data["cases"][task]
    cells = re.search(rf"^\| {task} \|(.*)\|$", text_of("README.md"), re.M)[1].split("|")[-3:]
    for cell, policy in zip(cells, ("published", "expert", "pretrained"), strict=True):
        metrics = case["policies"][policy]["metrics"]
        a_step = metrics["return"]["mean"] / case["config"]["horizon"]
        assert float(cell) == round(metrics.get(case["headline"], {"mean": a_step})["mean"], 3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors_of(linked), (target, anchor)
    assert page.name == "README.md" or f"{page.name})" in text_of("README.md")
