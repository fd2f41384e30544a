from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from tests.helpers import local_rewards, make_vec, random_actions, shares
from tests.reference.cell_motorway import Motorway


@st.composite
def motorways(draw):
    length = draw(st.integers(1, 140) | st.sampled_from([63, 64, 65, 128, 1000]))
    cars = draw(st.integers(1, min(2 * length, 70)))
    return {
        "length": length,
        "cars": cars,
        "controlled": draw(st.integers(1, cars) | st.just(1)),
        "v_max_range": draw(st.sampled_from([(3, 7), (1, 2), (7, 7)])),
        "p0_range": draw(st.sampled_from([(0.6, 0.9), (1.0, 1.0)])),
    }


@settings(max_examples=200)
@given(motorways(), st.integers(0, 2**32))
def test_kernel_equals_the_reference(fields, seed):
    env = make_vec("Motorway", 2, **fields)
    env.reset(seed=seed)
    drawn = env.get_state().arrays
    traits = [drawn[trait][1].tolist() for trait in ("v_max", "p", "p0", "p_change")]
    road = Motorway(env.config, seed + 1, env.cars().row(1), traits)
    for actions in random_actions(env, 20, seed):
        observations, rewards, _, _, info = env.step(actions)
        assert rewards[1] == pytest.approx(road.step(np.ravel(actions[1]).tolist()))
        cars = env.cars().row(1)
        assert [a.tolist() for a in (cars.position, cars.lane, cars.speed)] == [
            road.x,
            road.lane,
            road.v,
        ]
        assert info["speed_ratio"][1] == pytest.approx(np.mean(np.divide(road.v, road.v_max)))
        expected = [road.observe(car) for car in road.controlled]
        np.testing.assert_allclose(shares(observations[1]), expected, atol=1e-6)
    paid = local_rewards(env, actions)[1]
    road.step(np.ravel(actions[1]).tolist())
    local = [road.local_reward(car) for car in road.controlled]
    np.testing.assert_allclose(paid, local)


@pytest.mark.parametrize("cars", range(1, 41))
def test_no_two_cars_share_a_cell_from_one_car_to_full(cars):
    env = make_vec("Motorway", 16, length=20, cars=cars, controlled=(cars + 1) // 2, horizon=20)
    env.reset(seed=cars)
    for actions in random_actions(env, 50):
        env.step(actions)
        now = env.cars()
        assert ((now.position >= 0) & (now.position < 20)).all()
        assert (np.diff(np.sort(now.lane * 20 + now.position)) > 0).all()


def test_the_start_is_as_the_paper_describes():
    env = make_vec("Motorway", 500)
    env.reset(seed=0)
    cars, state = env.cars(), SimpleNamespace(**env.get_state().arrays)
    assert (cars.lane.sum(axis=1) == 48).all()
    assert (cars.controlled.sum(axis=1) == 29).all()
    assert np.abs(cars.controlled.mean(axis=0) - 29 / 96).max() < 0.08
    assert (cars.speed == state.v_max).all()
    lanes = cars.position.reshape(-1, 48)
    assert ((np.roll(lanes, -1, axis=1) - lanes - 1) % 400 >= cars.speed.reshape(-1, 48)).all()
    chances = np.diff(norm(5, 2).cdf(np.arange(2.5, 8)))
    found = np.bincount(state.v_max.ravel())[3:] / state.v_max.size
    np.testing.assert_allclose(found, chances / chances.sum(), atol=0.008)
    for trait, (low, high) in (
        (state.p, (0.1, 0.3)),
        (state.p0, (0.6, 0.9)),
        (state.p_change, (0.6, 1)),
    ):
        np.testing.assert_allclose(
            np.quantile(trait, [0, 0.5, 1]), np.linspace(low, high, 3), atol=0.005
        )
