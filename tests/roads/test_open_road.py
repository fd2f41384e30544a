import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import make, make_vec, random_actions, shares
from tests.reference.open_road import OpenRoad

roads = st.fixed_dictionaries(
    {
        "length": st.integers(1, 70),
        "controlled": st.integers(1, 20),
        "p_controlled": st.sampled_from([0.0, 0.25, 1.0]),
        "rule": st.sampled_from(["nb-nf", "nb-f", "b-nf", "b-f", "b-nf-a", "b-f-a"]),
        "fluctuation": st.sampled_from([None, 0, 2.5, 6]),
        "warmup": st.sampled_from([0, 1, 60]),
    }
)


@settings(max_examples=150)
@given(roads, st.integers(0, 2**32))
def test_kernel_equals_the_reference(fields, seed):
    env = make_vec("OpenRoad", 2, **fields)
    env.reset(seed=seed)
    road = OpenRoad(env.config, seed + 1)
    for actions in random_actions(env, 80, seed):
        observations, rewards, _, _, info = env.step(actions)
        assert rewards[1] == pytest.approx(road.step(np.ravel(actions[1]).tolist()))
        cars = env.cars().row(1)
        found = list(zip(cars.id, cars.position, cars.speed, cars.controlled, strict=True))
        assert found == [(car.id, car.x, car.last, car.slot is not None) for car in road.cars]
        assert info["travel_time"][1] == pytest.approx(np.mean(road.travel_times or [0]))
        expected = [road.observe(slot) for slot in range(fields["controlled"])]
        assert np.abs(shares(observations[1]) - expected).max() < 1e-6


@given(roads, st.integers(0, 2**32))
def test_cars_entered_equal_cars_left_plus_cars_present(fields, seed):
    env = make("OpenRoad", **{**fields, "warmup": 0})
    env.reset(seed=seed)
    entered, left = set(), 0
    for action in random_actions(env, 150, seed):
        left += env.step(action)[4]["flow"]
        cars = env.unwrapped.cars()
        entered.update(cars.id.tolist())
        assert len(entered) == left + len(cars.id)
        assert (np.diff(cars.position) < 0).all()


def test_a_parked_road_fills_up_and_drains():
    env = make("OpenRoad", length=40, controlled=40, p_controlled=1.0, warmup=100)
    env.reset(seed=0)
    front = env.unwrapped.cars().id[0]
    for _ in range(200):
        observation, *_ = env.step(np.zeros(40, int))
    assert env.unwrapped.cars().id[0] == front
    for _ in range(200):  # Only the cars short of the last cells move.
        observation, *_ = env.step(np.where(observation[:, 5] < 0.92, 1, 0))
    assert len(env.unwrapped.cars().id) >= 39
    assert sum(env.step(np.full(40, 4))[4]["flow"] for _ in range(20)) >= 39


def test_memory_does_not_grow_with_the_cars_that_passed():
    sizes = []
    for warmup in (500, 50_000):
        env = make("OpenRoad", warmup=warmup)
        env.reset(seed=0)
        sizes.append(len(pickle.dumps(env)))
    assert env.unwrapped.cars().id[0] > 20_000
    assert sizes[1] - sizes[0] < 50
