"""Imports run one way, and only what users need is public."""

import ast

import pytest

import traffic_gym
from tests.helpers import ROOT
from traffic_gym import baselines, benchmark, plots, train

# A module may import from its own layer and from those before it.
LAYERS = [
    {"core"},
    {"storage", "configs"},
    {"roads"},
    {"tasks"},
    {"render"},
    {"kit"},
    {"envs"},
    {"agents"},
    {"analysis"},
    {"plots"},
    {"baselines"},
    {"shipped"},
    {"train"},
    {"api"},
    {"benchmark"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
SOURCES = [p for top in ("traffic_gym", "baselines", "train") for p in (ROOT / top).rglob("*.py")]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_run_one_way():
    assert len(SOURCES) > 50
    for path in SOURCES:
        parts = path.relative_to(ROOT).with_suffix("").parts
        own = RANK[parts[1] if parts[0] == "traffic_gym" else parts[0]]
        for imported in imports_of(path):
            if imported[0] == "traffic_gym":
                assert RANK[imported[1]] <= own, (path, imported)
            if own <= RANK["tasks"]:
                assert imported[0] != "gymnasium", path


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (
            traffic_gym,
            "Agent InputError Traffic density_sweep evaluate load_policy parallel_env read_config "
            "record register",
        ),
        (baselines, "make names"),
        (train, "make_sb3_env sweep train"),
        (benchmark, "Results load run"),
        (plots, "fundamental_diagram space_time speeds"),
    ],
)
def test_the_public_names(module, names):
    assert module.__all__ == names.split()
    assert all(callable(getattr(module, name)) for name in module.__all__)
