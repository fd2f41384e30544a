"""The manual's examples run, its tables match the code, and its links lead somewhere."""

import re
import shlex

import pytest
from typer.main import get_command

from tests.helpers import ROOT, make, run_python
from traffic_gym import baselines
from traffic_gym.cli import app
from traffic_gym.core import limits
from traffic_gym.tasks.registry import config_class
from traffic_gym.train.recipe import RECIPES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    for module in ("stable_baselines3", "pettingzoo"):
        pytest.importorskip(module)
    run_python(code, cwd=tmp_path)


def test_the_benchmark_example_is_short():
    assert len(blocks("docs/benchmark.md", "python")[0].splitlines()) < 20


def test_commands_parse():
    commands = get_command(app).commands
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [shlex.split(line, comments=True) for line in lines if line.startswith("traffic-gym ")]
    assert {call[1] for call in calls} == set(commands)
    for _, name, *arguments in calls:
        commands[name].make_context(name, arguments)


def test_toml_examples_are_valid(cli, tmp_path):
    pytest.importorskip("stable_baselines3")
    (example,) = blocks("docs/training.md", "toml")
    (tmp_path / "example.toml").write_text(example)
    assert cli("train PaceCar --config example.toml --steps 1 --episodes 2")[0] == 0


def rows_of(table):
    return [f"| {' | '.join(row)} |" for row in table]


def test_field_tables_match_the_configs(task):
    page = text_of("docs/environments.md")
    section = next(part for part in page.split("\n## ")[1:] if task in part.splitlines()[0])
    tasks = re.findall(r"[A-Z]\w+", section.splitlines()[0])
    references = [config_class(name).reference() for name in tasks]
    table = []
    for rows in zip(*references, strict=True):
        defaults = [row[1] for row in rows]
        default = defaults[0] if len(set(defaults)) == 1 else " / ".join(defaults)
        table.append([rows[0][0], default, *rows[0][2:]])
    assert "\n".join(rows_of(table)) + "\n\n" in section
    env = make(task).unwrapped
    for name in [*env.observation_names, *env.reset()[1], *baselines.names(task)]:
        general = re.sub(r"(?<=ahead)\d|(?<=gns-)\d", "K", re.sub(r"^(own|other)_", "", name))
        assert f"`{general}`" in page, name


def test_the_recipe_table_matches_the_recipes():
    page = text_of("docs/training.md")
    for recipe in RECIPES.values():
        for name, _, _, meaning in recipe.reference():
            assert re.search(rf"\| {name} \|.*{re.escape(meaning)} \|", page), name


def test_the_limits_are_stated():
    page = text_of("docs/formats.md")
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            assert (
                f"{value // 2**20:,} MiB" if name.endswith("BYTES") else f"{value:,}"
            ) in page, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^)#]+)", text_of(page)):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"{page.name})" in text_of("README.md")
