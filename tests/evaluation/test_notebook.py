"""Results print briefly, show as tables in Jupyter, and become pandas frames."""

import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.helpers import ROOT
from traffic_gym import compare, evaluate, load_policy, record


def cells_of(result):
    table = ElementTree.fromstring(result._repr_html_())
    return [[cell.text for cell in row] for row in table.iter("tr")]


def test_a_trace():
    trace = record("PaceCar", "expert", horizon=40)
    assert "40 steps of 1 s, 14 vehicles, 1 controlled" in repr(trace) and len(repr(trace)) < 120
    flow = next(row for row in cells_of(trace) if row[0] == "flow")
    assert float(flow[3]) == pytest.approx(trace.info["flow"].max())
    np.testing.assert_equal(
        trace.to_frame("si").to_dict("series")["gap"].values, trace.table("si")["gap"]
    )


def test_an_evaluation():
    result = evaluate("PaceCar", "expert", 4, horizon=40)
    assert cells_of(result)[1:] == [[metric, result.marked(metric)] for metric in result]
    assert "so few episodes" in result._repr_html_()
    frame = result.to_frame()
    assert list(frame) == ["metric", "mean", "low", "high"] and list(frame.metric) == list(result)
    assert tuple(frame.set_index("metric").loc["flow"]) == result["flow"]


def test_a_comparison_keeps_its_names_as_text():
    found = compare("PaceCar", {"<b>&": "expert", "none": "none"}, {"cars": [9, 12]}, 2, horizon=9)
    assert cells_of(found)[0] == ["cars", "<b>&", "none"]
    frame = found.to_frame("flow", "si", minus="none")
    assert list(frame["mean"]) == [
        one.mean for one in found.intervals("<b>&", "flow", "si", "none")
    ]


def test_a_tuned_rule():
    rule = load_policy(ROOT / "baselines/tuned/Convoy-v1.acc.json", "Convoy-v1")
    assert {name: float(value) for name, value in cells_of(rule)[1:]} == rule.constants
    assert dict(rule.to_frame().values) == rule.constants


def test_without_pandas_the_extra_is_named(cli, monkeypatch):
    for module in ("pandas", "pyarrow"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="'pandas' extra"):
        record("PaceCar", "expert", horizon=2).to_frame()
    assert "'pandas' extra" in cli("record PaceCar --out cars.parquet")[2]
