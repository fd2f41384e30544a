"""A kernel never answers from machine code that an edit has outdated."""

import os
import shutil

import pytest

from tests.helpers import ROOT, run_python

CALLEE = """
from traffic_gym.kit import inlined
from limits.values import FACTOR

@inlined
def scaled(x):
    return FACTOR * x + 1
"""
CALLER = """
from traffic_gym.kit import kernel
from parts import callee

@kernel
def answer(x):
    return callee.scaled(x)
"""
ASK = "from road.caller import answer; print(answer(10), sum(answer.stats.cache_hits.values()))"


@pytest.fixture
def project(tmp_path):
    files = {"limits/values.py": "FACTOR = 2", "parts/callee.py": CALLEE, "road/caller.py": CALLER}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    return tmp_path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
def test_an_edit_in_another_folder_is_noticed(project):
    def ask():
        return run_python(ASK, cwd=project, PYTHONDONTWRITEBYTECODE="1").split()

    assert [ask(), ask()] == [["21", "0"], ["21", "1"]]
    edit(project / "parts/callee.py", "+ 1", "+ 5")
    assert ask() == ["25", "0"]
    edit(project / "limits/values.py", "2", "3")
    assert ask() == ["35", "0"]


@pytest.mark.slow
def test_the_key_does_not_depend_on_the_link_through_which_a_road_is_imported(project):
    (library := project / "library").mkdir()
    (project / "limits").rename(library / "limits")
    code = "from road.caller import answer; print(answer.py_func.__qualname__)"
    names = set()
    for link in (project / "a", project / "z"):  # They sort before and after the library.
        link.symlink_to(project)
        path = os.pathsep.join(map(str, (link, library, ROOT)))
        names.add(run_python(code, cwd=library, PYTHONPATH=path))
    assert len(names) == 1


def test_a_missing_file_is_told_and_nothing_is_cached(project):
    code = f"""
import os, warnings, parts.callee
os.remove("limits/values.py")
with warnings.catch_warnings(record=True) as caught:
    {ASK}
print(caught[0].message)"""
    output = run_python(code, cwd=project)
    assert output.startswith("21 0") and "values.py" in output and "compiled anew" in output
    assert not list(project.glob("road/**/*.nbi"))


def test_a_shipped_roads_key_covers_what_it_imports_and_no_other_road(tmp_path):
    for folder in ("traffic_gym", "baselines", "train", "configs"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, tmp_path / folder, symlinks=True, ignore=ignore)

    def key_after_editing(name):
        with (tmp_path / "traffic_gym" / name).open("a") as file:
            file.write("# An edit.\n")
        code = "from traffic_gym.roads.merge import kernel; print(kernel.step._cache_key)"
        return run_python(code, cwd=tmp_path)

    first = key_after_editing("roads/platoon/rules.py")
    assert key_after_editing("roads/platoon/rules.py") == first
    assert key_after_editing("roads/parts/travel_times.py") != first
