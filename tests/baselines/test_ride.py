"""The v1 agents are ones that a person would ride in. docs/drives.md has them on real drives."""

import numpy as np
import pytest

from traffic_gym import evaluate, string_gain
from traffic_gym.configs.records import records

pytestmark = [
    pytest.mark.parametrize("road", ["Convoy-v1", "Freeway-v1"]),
    pytest.mark.parametrize("agent", ["pretrained", "connected"]),
]


def beside_humans(road, agent, episodes, **fields):
    fields |= records()[agent].needs
    return [evaluate(road, policy, episodes, **fields) for policy in (agent, "none")]


@pytest.mark.parametrize("step", [0.5, pytest.param(0.1, marks=pytest.mark.slow)])
def test_it_saves_fuel_and_its_median_ride_is_no_worse_than_a_humans(road, agent, step):
    own, human = beside_humans(road, agent, 24, drivers="circles", step_seconds=step)
    assert (own - human)["fuel"].high < 0
    for metric, sign in (("controlled_min_ttc", 1), ("controlled_jerk", -1)):
        assert sign * (np.median(own.samples[metric]) - np.median(human.samples[metric])) >= 0


@pytest.mark.slow
def test_it_amplifies_no_wave_by_much(road, agent):
    """checks/drives.py tries more periods, and searches for peaks between them."""
    found = string_gain(road, agent, periods=(10, 40, 160), **records()[agent].needs)
    assert found.gain.max() <= 1.05


def test_a_string_of_them_is_no_worse_than_humans(road, agent):
    own, human = beside_humans(road, agent, 8, controlled="all")
    assert (own - human)["return"].mean >= 0
