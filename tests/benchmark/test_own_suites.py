"""Suites of the user's own: what is left out, and scores from few episodes."""

import numpy as np
import pytest

from traffic_gym import benchmark


def suite(tmp_path, text):
    (tmp_path / "suite.toml").write_text(text)
    return benchmark.run(suite=tmp_path / "suite.toml")


def test_weights_for_other_actions_are_left_out(tmp_path):
    results = suite(tmp_path, "episodes = 2\n[g]\nSmallRing = [{levels = 5, horizon = 9}]")
    assert not results.failures
    assert "pretrained" in [one["policy"] for one in results.data["left_out"]]


def test_a_case_without_a_score_is_left_out_of_the_summary(tmp_path):
    cases = "RingRoad = [{cars = 300, horizon = 20}, {cars = 90, horizon = 20}]"
    with pytest.warns(UserWarning, match="has no scores"):
        summary = suite(tmp_path, f"episodes = 4\n[g]\n{cases}").data["summary"]["g"]["expert"]
    assert (summary["cases"], summary["of"]) == (1, 2) and np.isfinite(summary["iqm"]["mean"])


def test_a_score_from_few_episodes_agrees_with_the_paired_interval(tmp_path):
    cases = ", ".join(f"{{cars = {cars}, horizon = 100}}" for cars in range(10, 30, 2))
    for case in suite(tmp_path, f"episodes = 3\n[g]\nPaceCar = [{cases}]").data["cases"].values():
        for row in case["policies"].values():
            score, paired = row["score"], row["minus_published"]["return"]
            assert (score["high"] < 0, score["low"] > 0) == (paired["high"] < 0, paired["low"] > 0)
