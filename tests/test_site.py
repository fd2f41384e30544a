"""The API reference defines what is public, so nothing that was offered may be missing from it."""

import io
from importlib import import_module

import pytest

from tests.helpers import ROOT

# Sphinx warns of its own Napoleon.
pytestmark = pytest.mark.filterwarnings("ignore:The mapping interface for autodoc")
PUBLIC_MODULES = ["", ".baselines", ".benchmark", ".kit", ".plots", ".reproduce", ".sumo", ".train"]


@pytest.fixture(scope="module")
def documented(tmp_path_factory):
    """The names that Sphinx finds in the reference."""
    sphinx = pytest.importorskip("sphinx.application")
    docs, out = ROOT / "docs", tmp_path_factory.mktemp("site")
    only = {"root_doc": "api", "include_patterns": ["api.md"]}
    app = sphinx.Sphinx(docs, docs, out, out, "dummy", only, status=None, warning=io.StringIO())
    app.build()
    return set(app.env.domains["py"].objects)


@pytest.mark.slow
def test_the_reference_has_every_released_name_and_all_of_todays(documented):
    lines = (ROOT / "tests/stored/public-names.txt").read_text(encoding="utf-8").splitlines()
    names = [line for line in lines if not line.startswith("#")]
    for module in (f"traffic_gym{ending}" for ending in PUBLIC_MODULES):
        names += [f"{module}.{name}" for name in import_module(module).__all__]
    members = {".".join(name.split(".")[-2:]) for name in documented}
    known = documented | members
    assert [name for name in names if name not in known] == []
