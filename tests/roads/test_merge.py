import ast

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import ROOT, brief_evaluation, local_rewards, make_vec, random_actions, shares
from tests.reference.merge import Merge
from traffic_gym import evaluate

chances = st.sampled_from([0.0, 0.2, 0.75, 1.0])


@st.composite
def merges(draw):
    length, v_max = draw(st.integers(2, 70)), draw(st.integers(1, 7))
    ramp_start = draw(st.integers(0, length - 1))
    return {
        "length": length,
        "v_max": v_max,
        "controlled": draw(st.integers(1, 12)),
        "ramp_start": ramp_start,
        "ramp_cells": draw(st.integers(1, length - ramp_start)),
        "ramp_clearance": draw(st.integers(0, 3)),
        "ramp_speed": draw(st.integers(0, v_max)),
        "warmup": draw(st.sampled_from([0, 1, 40])),
        **{name: draw(chances) for name in ("p", "p0", "p_entrance", "p_ramp", "p_controlled")},
    }


@settings(max_examples=150)
@given(merges(), st.integers(0, 2**32))
def test_kernel_equals_the_reference_and_loses_no_car(fields, seed):
    env = make_vec("Merge", 2, **fields)
    env.reset(seed=seed)
    road = Merge(env.config, seed + 1)
    left = road.departures
    for actions in random_actions(env, 70, seed):
        observations, rewards, _, _, info = env.step(actions)
        assert rewards[1] == pytest.approx(road.step(np.ravel(actions[1]).tolist()), abs=1e-6)
        cars = env.cars().row(1)
        found = list(zip(cars.id, cars.position, cars.speed, cars.agent, strict=True))
        assert found == [(c.id, c.x, c.v, -1 if c.slot is None else c.slot) for c in road.cars]
        assert (np.diff(cars.position) < 0).all()
        queues = info["entrance_queue"][1], info["ramp_queue"][1]
        assert queues == (road.entrance, road.ramp)
        left += info["flow"][1]
        assert road.arrivals == left + len(cars.id) + sum(queues)
        assert info["travel_time"][1] == pytest.approx(np.mean(road.travel_times or [0]))
        expected = [road.observe(slot) for slot in range(fields["controlled"])]
        assert np.abs(shares(observations[1]) - expected).max() < 1e-6


@pytest.mark.slow
def test_expected_rewards():
    found = {
        name: brief_evaluation("Merge", name, 200)["return"].mean / 1000
        for name in ("published", "expert")
    }
    assert found == pytest.approx({"published": 0.378, "expert": 0.419}, abs=0.008)
    assert evaluate("Merge", "published", 20, p_ramp=0)["flow"].mean == pytest.approx(
        0.4, abs=0.015
    )


def test_the_local_reward_is_a_car_and_eight_behind():
    env = make_vec("Merge", 1, p=0, p0=0, p_entrance=0, p_ramp=0)
    env.reset(
        options={"position": range(0, 120, 10), "speed": [4] * 3 + [0] * 9, "controlled": [10]}
    )
    assert local_rewards(env, [5] * 32)[0, :2].tolist() == pytest.approx([(8 * 1 + 5) / 9 / 5, 0])


def test_it_needs_nothing_but_the_kit_the_shared_parts_and_vector_code():
    for path in [*ROOT.glob("traffic_gym/roads/merge/*.py"), ROOT / "baselines/roads/merge.py"]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("traffic_gym"):
                parts = [*node.module.split("."), node.names[0].name]
                place = 3 if parts[1:3] == ["baselines", "roads"] else 2
                shared = "merge", "parts", "tunable", "ceiling"
                is_shared = parts[1] == "kit" or parts[place] in shared
                assert is_shared or node.module.endswith("compiler.simd"), path
