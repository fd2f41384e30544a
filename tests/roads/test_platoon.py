import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import local_rewards, make_vec, random_actions, shares
from tests.reference.platoon import Platoon


@st.composite
def platoons(draw):
    cars = draw(st.integers(2, 9))
    gains = st.lists(st.sampled_from([0.0, 0.05, 0.15]), min_size=1, max_size=6)
    return {
        "cars": cars,
        "controlled": draw(st.lists(st.integers(1, cars - 1), min_size=1, max_size=3, unique=True)),
        "gap": draw(st.sampled_from([0, 2, 30, 195, 230])),
        "leader": draw(st.sampled_from(["random", "paper"])),
        "delay": draw(st.sampled_from([0.0, 0.1, 0.7, 1.0])),
        "cell_speed": draw(st.sampled_from([80.0, 108.0])),
        **draw(
            st.fixed_dictionaries({"leaders": st.integers(1, 4)})
            | st.fixed_dictionaries({"gains": gains})
        ),
    }


@settings(max_examples=60)
@given(platoons(), st.integers(0, 2**32), st.sampled_from([1, 20]))
def test_kernel_equals_the_reference(fields, seed, envs):
    env = make_vec("Platoon", envs, **fields)
    env.reset(seed=seed)
    platoon = Platoon(env.config, seed + envs - 1, fields["controlled"])
    slowest, random = 80, np.random.default_rng(seed)
    for actions in random.uniform(-0.6, 1, (600, *env.action_space.shape)):
        observations, rewards, _, _, info = env.step(actions)
        assert rewards[-1] == pytest.approx(platoon.step(actions[-1].tolist()), abs=1e-6)
        slowest = min(slowest, platoon.v[-1])
        assert info["speed_drop"][-1] == pytest.approx(80 - slowest, abs=1e-6)
        assert info["blocked"][-1] == sum(platoon.blocked)
        cars = env.cars().row(-1)
        assert cars.position.tolist() == platoon.x
        assert np.abs(cars.speed - platoon.v).max() < 1e-6
        expected = [platoon.observe(car) for car in platoon.controlled]
        assert np.abs(shares(observations[-1]) - expected).max() < 1e-6
    paid = local_rewards(env, actions)[-1]
    platoon.step(actions[-1].tolist())
    local = [platoon.reward([car]) for car in platoon.controlled]
    np.testing.assert_allclose(paid, local, atol=1e-6)


def test_no_actions_make_cars_overlap():
    env = make_vec("Platoon", 64, gap=1, controlled="all")
    env.reset(seed=0)
    blocked = 0
    for actions in random_actions(env, 500):
        blocked += env.step(np.clip(actions + 0.4, -1, 1))[4]["blocked"].sum()
        assert (-np.diff(env.cars().position) >= 2).all()
    assert blocked > 1000


@pytest.mark.parametrize(("count", "cars"), [(1, [4]), (3, [4, 8, 12]), ("all", [*range(1, 16)])])
def test_a_count_spreads_from_car_4(count, cars):
    env = make_vec("Platoon", 1, controlled=count)
    env.reset()
    assert env.cars().controlled[0].nonzero()[0].tolist() == cars
