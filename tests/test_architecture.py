"""Imports run one way, and only what users need is public."""

import ast
import inspect
import pydoc
import shutil
from typing import Any

import pytest

import traffic_gym
from tests.helpers import ROOT, make, run_python
from traffic_gym import baselines, benchmark, plots, train

# A module may import from its own layer and from those before it.
LAYERS = [
    {"core"},
    {"storage", "configs"},
    {"roads"},
    {"tasks"},
    {"render"},
    {"kit"},
    {"merge"},
    {"envs"},
    {"agents"},
    {"analysis"},
    {"plots"},
    {"baselines"},
    {"shipped"},
    {"train"},
    {"api"},
    {"benchmark", "sumo"},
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
            if imported == ["traffic_gym"]:  # For its version, which only the top layers need.
                assert own >= RANK["benchmark"], path
            elif imported[0] == "traffic_gym":
                assert RANK[imported[1]] <= own, (path, imported)
            if own <= RANK["tasks"]:
                assert imported[0] != "gymnasium", path


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (
            traffic_gym,
            "Agent Evaluation InputError Traffic density_sweep evaluate load_policy parallel_env "
            "read_config record register",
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


def test_dir_and_help_are_complete():
    assert {*traffic_gym.__all__, "kit", "train"} <= set(dir(traffic_gym))
    assert all(hasattr(traffic_gym, name) for name in dir(traffic_gym))
    env = make("Bottleneck", cars=20)
    assert "cars = 20: Cars on the ring." in pydoc.render_doc(env)
    assert "cars = 18: Cars on the ring." in pydoc.render_doc(env.config)


def test_public_functions_have_types_and_an_example():
    for module in (traffic_gym, baselines, train, benchmark, plots):
        for function in filter(inspect.isfunction, (getattr(module, n) for n in module.__all__)):
            assert "Example:" in function.__doc__, function
            assert Any not in [
                p.annotation for p in inspect.signature(function).parameters.values()
            ]


def test_an_editor_can_follow_the_top_level_folders():
    jedi = pytest.importorskip("jedi")
    for line in ("from traffic_gym.baselines import make", "from traffic_gym.train import sweep"):
        script = jedi.Script(
            line, project=jedi.Project(ROOT), environment=jedi.InterpreterEnvironment()
        )
        assert [found.type for found in script.infer()] == ["function"]


def test_the_checkout_lends_users_nothing_but_the_package(tmp_path):
    for name in ("configs", "train"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "mine.py").touch()
    code = """
import traffic_gym.train, configs.mine, train.mine
from importlib.util import find_spec
print(find_spec("traffic_gym.tests"), find_spec("perf"))
"""
    assert run_python(code, cwd=tmp_path).split() == ["None", "None"]


def test_a_checkout_without_links_imports(tmp_path):
    for folder in ("traffic_gym", "baselines", "train", "configs", ".editable"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, tmp_path / folder, symlinks=True, ignore=ignore)
    for link in [path for path in tmp_path.glob("*/*") if path.is_symlink()]:
        target = str(link.readlink())
        link.unlink()
        link.write_text(target)  # As git does on Windows.
    code = "import traffic_gym.train as t, traffic_gym.shipped.ring; print(t.__file__)"
    found = run_python(code, cwd=tmp_path / "configs", PYTHONPATH=str(tmp_path / ".editable"))
    assert found.strip() == str(tmp_path / "train" / "__init__.py")
