import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import traffic_gym
from tests.helpers import make, make_vec, random_actions, shares
from tests.reference.cell_ring import Ring

probabilities = st.sampled_from([0.0, 0.1, 0.5, 0.75, 1.0])


@st.composite
def rings(draw):
    length, v_max = draw(st.integers(1, 60)), draw(st.integers(1, 8))
    cars = draw(st.integers(1, length))
    return {
        "length": length,
        "cars": cars,
        "controlled": draw(st.integers(1, cars)),
        "placement": draw(st.sampled_from(["spread", "platoon", "random"])),
        "v_max": v_max,
        "rule": draw(st.sampled_from(["nasch", "exns", "gns"])),
        "share": draw(st.integers(0, 6)),
        "p": draw(probabilities),
        "p0": draw(st.none() | probabilities),
        "noisy_cells": draw(st.none() | st.integers(0, length)),
        "start": draw(st.sampled_from(["random", "even", "queue"])),
        "start_speed": draw(st.integers(0, v_max)),
        "broadcast": draw(st.booleans()),
        "warmup": 0,
    }


@settings(max_examples=300)
@given(rings(), st.integers(0, 2**32), st.sampled_from([1, 3, 21, 300]), st.sampled_from([0, 0.8]))
def test_kernel_equals_the_reference(fields, seed, envs, eagerness):
    env, random = make_vec("PaceCar", envs, **fields), np.random.default_rng(seed)
    env.reset(seed=seed)
    watched = int(random.integers(envs))
    ring = Ring(env.config, seed + watched, env.cars().row(watched))
    for actions in random_actions(env, 20, seed):
        actions[random.random(actions.shape) < eagerness] = fields["v_max"]
        observations, rewards, *_ = env.step(actions)
        assert rewards[watched] == pytest.approx(ring.step(np.ravel(actions[watched]).tolist()))
        cars = env.cars().row(watched)
        assert (cars.position.tolist(), cars.speed.tolist()) == (ring.x, ring.v)
        expected = [ring.observe(car) for car in ring.controlled]
        np.testing.assert_allclose(shares(observations[watched]), expected, atol=1e-6)


@settings(max_examples=200)
@given(rings(), st.integers(0, 2**32))
def test_cars_never_collide_overtake_or_vanish(fields, seed):
    env = make_vec("PaceCar", 16, **fields)
    env.reset(seed=seed)
    travelled = env.cars().position.astype(int)
    for actions in random_actions(env, 40, seed):
        env.step(actions)
        cars = env.cars()
        travelled += cars.speed
        assert (travelled % fields["length"] == cars.position).all()
        with_next_lap = np.hstack([travelled, travelled[:, :1] + fields["length"]])
        assert (np.diff(with_next_lap) > 0).all()


@pytest.mark.slow
def test_a_million_cells_with_150000_cars():
    env = make("Cooperative", length=10**6, cars=150_000, controlled=2, warmup=0, noisy_cells=None)
    env.reset(seed=0)
    ring = Ring(env.unwrapped.config, 0, env.unwrapped.cars())
    for _ in range(3):
        observation, *_ = env.step([5, 1])
        ring.step([5, 1])
    assert env.unwrapped.cars().position.tolist() == ring.x
    np.testing.assert_allclose(shares(observation)[1], ring.observe(75_000), atol=1e-6)


def test_nothing_overflows_on_the_longest_and_fastest_ring():
    env = make("Bottleneck", length=10**8, cars=2, v_max=100, start="even", warmup=0, p=0.0)
    env.reset(options={"position": [10**8 - 50, 5 * 10**7], "speed": [100, 100]})
    observation, reward, *_ = env.step(100)
    assert env.unwrapped.cars().position.tolist() == [50, 5 * 10**7 + 100]
    assert reward == 1
    assert observation in env.observation_space


def test_warmup_is_the_published_rule():
    fields = {"share": 2, "controlled": 6, "placement": "platoon"}
    warm = traffic_gym.record("Bottleneck", "published", warmup=40, horizon=10, **fields)
    cold = traffic_gym.record("Bottleneck", "published", warmup=0, horizon=50, **fields)
    assert (warm.position == cold.position[40:]).all()


@pytest.mark.parametrize(("placement", "cars"), [("spread", [0, 4, 9]), ("platoon", [0, 1, 2])])
def test_placement(placement, cars):
    trace = traffic_gym.record("PaceCar", "random", controlled=3, placement=placement, horizon=1)
    assert trace.controlled[0].nonzero()[0].tolist() == cars


def test_random_starts_use_every_cell_alike():
    env = make_vec("PaceCar", 4000, warmup=0)
    env.reset(seed=0)
    occupancy = np.bincount(env.cars().position.ravel(), minlength=100) / 4000
    assert np.abs(occupancy - 0.14).max() < 0.025


@pytest.mark.parametrize("length", [10_000, pytest.param(10_001, marks=pytest.mark.slow)])
def test_the_longest_ring_in_16_bits_and_the_next_equal_the_reference(length):
    fields = {"length": length, "cars": 3, "v_max": 100, "noisy_cells": 5000, "warmup": 0}
    env = make_vec("Bottleneck", 1, **fields)
    env.reset(seed=0)
    ring = Ring(env.config, 0, env.cars().row(0))
    for _ in range(300):
        observations = env.step([100])[0]
        ring.step([100])
        assert env.cars().row(0).position.tolist() == ring.x
        expected = [ring.observe(car) for car in ring.controlled]
        np.testing.assert_allclose(shares(observations[0]), expected, atol=1e-6)
    assert env.cars().position.dtype == np.int32


def test_users_get_cells_and_gaps_in_32_bits():
    seen = set()

    def noting(traffic):
        seen.update({traffic.position.dtype, traffic.gap.dtype})
        return traffic.reward

    traffic_gym.register("Noting", base="PaceCar", reward=noting)
    env = make_vec("Noting", 2)
    env.reset(seed=0)
    env.step([5, 5])
    assert seen | {env.get_state().arrays["position"].dtype} == {np.dtype(np.int32)}
