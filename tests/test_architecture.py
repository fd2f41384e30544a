"""Imports run one way, and only what users need is public."""

import ast
import graphlib
import inspect
import pydoc
import re
import shutil
from typing import Any

import pytest

import traffic_gym
from tests.helpers import ROOT, make, run_python
from traffic_gym import baselines, benchmark, plots, train

# A module may import from its own place and from those before it. It lies in the longest that fits.
LAYERS = """core storage storage.drives configs
engine.compiler engine.task engine.runtime engine.variants engine.factory engine.batch
engine render kit analysis roads.parts roads guards envs
baselines catalog policies evaluation plots viewer calibration
train.common train.sb3_env train.sb3_networks train.sb3_learner
train.ppo train.search train.steady_following train.gradient train.runs train
benchmark sumo.session sumo.ring sumo.convoy
sumo deployment reproduce cli __main__""".split()  # noqa: SIM905
# They only hand on names from other layers.
FORWARDERS = {"traffic_gym", "traffic_gym.baselines.papers"}


def module_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    name = ".".join(parts if parts[0] == "traffic_gym" else ("traffic_gym", *parts))
    return name.removesuffix(".__init__")


SOURCES = {
    module_of(path): path.read_text(encoding="utf-8")
    for top in ("traffic_gym", "baselines", "train", "configs")
    for path in (ROOT / top).rglob("*.py")
}


def imports_of(module):
    """Those inside functions, and those for types alone, too."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in SOURCES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {module: set(imports_of(module)) for module in SOURCES}


def layer_of(module):
    places = (place for place in LAYERS if f"{module}.".startswith(f"traffic_gym.{place}."))
    return LAYERS.index(max(places, key=len))


def test_every_folder_has_its_place_among_the_layers():
    folders = {name.rpartition(".")[0].removeprefix("traffic_gym.") for name in SOURCES}
    unplaced = folders - {"", "traffic_gym", *LAYERS}
    assert all(name.startswith(("roads.", "baselines.", "evaluation.")) for name in unplaced)


def test_imports_run_one_way():
    assert len(SOURCES) > 100
    for module in SOURCES.keys() - FORWARDERS:
        assert not IMPORTS[module] & FORWARDERS, module
        for imported in IMPORTS[module]:
            if imported.startswith("traffic_gym."):
                assert layer_of(imported) <= layer_of(module), (module, imported)
            elif imported.partition(".")[0] == "gymnasium":
                assert layer_of(module) > LAYERS.index("roads"), module


def test_no_imports_run_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) >= len(SOURCES)


def test_no_road_knows_another():
    for module in (name for name in SOURCES if name.startswith("traffic_gym.roads.")):
        roads = {name.split(".")[2] for name in IMPORTS[module] if ".roads." in name}
        assert roads <= {module.split(".")[2], "parts"}, module


def test_what_guesses_stays_behind_the_guards_interface():
    for module in (name for name in SOURCES if not name.startswith("traffic_gym.guards")):
        assert not [name for name in IMPORTS[module] if ".guards." in name], module
        assert not re.search(r"_getframe|recursionlimit|\(BaseException\)", SOURCES[module]), module


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (
            traffic_gym,
            "Agent Calibration Comparison Controller Evaluation InputError Traffic benchmarl_task "
            "calibrate compare controller density_sweep evaluate export load_policy parallel_env "
            "read_config read_drive record register replay string_gain torchrl_env tune",
        ),
        (baselines, "make names"),
        (train, "make_sb3_env sweep told_observation train"),
        (benchmark, "Differences Results load run"),
        (plots, "comparison fundamental_diagram space_time speeds"),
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
    code = "import traffic_gym.train as t, traffic_gym.baselines.roads.cell_ring; print(t.__file__)"
    found = run_python(code, cwd=tmp_path / "configs", PYTHONPATH=str(tmp_path / ".editable"))
    assert found.strip() == str(tmp_path / "train" / "__init__.py")
