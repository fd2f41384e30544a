from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import traffic_gym
from tests.reference.jams import jams_of
from traffic_gym.analysis.jams import find_jams


@settings(max_examples=80)
@given(
    st.sampled_from(["PaceCar", "Motorway"]),
    st.integers(4, 30),
    st.floats(0.2, 1),
    st.integers(0, 999),
)
def test_tracking_equals_the_reference(name, length, density, seed):
    cars = max(int(density * length * (2 if name == "Motorway" else 1)), 1)
    trace = traffic_gym.record(
        name, "random", seed, length=length, cars=cars, controlled=1, horizon=60
    )
    assert list(zip(*find_jams(trace)[1:], strict=True)) == jams_of(trace)


def test_evaluate_pools_the_jams_of_all_episodes():
    traces = [traffic_gym.record("Motorway", "published", seed) for seed in range(4)]
    jams = np.array([jam for trace in traces for jam in jams_of(trace)])
    result = traffic_gym.evaluate("Motorway", "published", 4)
    assert result["jam_count"].mean == len(jams) / 4
    found = [result[f"jam_{name}"].mean for name in ("origin", "duration", "width")]
    assert found == pytest.approx(jams.mean(axis=0))
    own = [np.mean(jams_of(trace), axis=0)[1] for trace in traces]
    assert result.samples["jam_duration"].tolist() == pytest.approx(own)


@pytest.mark.parametrize("seed", range(4))
def test_jams_are_followed_while_cars_come_and_go(seed):
    fields = {"length": 40, "ramp_start": 20, "ramp_cells": 10, "p_entrance": 0.8, "horizon": 200}
    trace = traffic_gym.record("Merge", "random", seed, **fields)
    # To the reference, a longer ring has ends that never touch.
    expected = jams_of(replace(trace, scenery=replace(trace.scenery, length=50)))
    assert list(zip(*find_jams(trace)[1:], strict=True)) == expected
    assert (
        traffic_gym.evaluate("Merge", "random", 1, seed, **fields)["jam_count"].mean
        == len(expected)
        > 0
    )


def test_longer_cars_are_in_a_jam_when_they_touch():
    trace = traffic_gym.record("PaceCar", "published", horizon=100)
    scenery = replace(trace.scenery, length=500, car_cells=5)
    longer = replace(trace, position=5 * trace.position, length=5 * trace.length, scenery=scenery)
    assert list(zip(*find_jams(longer)[1:], strict=True)) == jams_of(trace) != []
