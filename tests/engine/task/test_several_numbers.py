"""A continuous action of several numbers for each car."""

import numpy as np
import pytest
from gymnasium.spaces import Box

from tests.helpers import TINY, make, make_vec
from traffic_gym import evaluate, register
from traffic_gym.kit import check_task
from traffic_gym.train import train

SMALL = {"cars": 12, "controlled": 2, "horizon": 20}


@pytest.mark.parametrize("algorithm", ["cem", "es", "batch-ppo", "ppo", "a2c", "sac"])
@pytest.mark.slow
def test_every_learner_of_continuous_actions_takes_it(algorithm, tmp_path):
    run = train("Freeway", tmp_path, recipe={**TINY[algorithm], "practice": {}}, **SMALL)
    with np.load(run / "policy.npz") as weights:
        assert weights["format"] == 4 and weights["biases_1"].shape == (2,)
    assert np.isfinite(evaluate("Freeway", run, 2, **SMALL)["return"].mean)


def test_a_variant_can_take_it():
    def difference(traffic, actions):
        return np.rint(2.5 + 1.25 * (actions[..., 0] - actions[..., 1])).astype(int)

    register("TwoPedals", base="PaceCar", action=difference, action_space=Box(-1, 1, (2,)))
    check_task("TwoPedals")
    assert make("TwoPedals", controlled=3).action_space.shape == (3, 2)
    pedals, plain = make_vec("TwoPedals", 2), make_vec("PaceCar", 2)
    for env in (pedals, plain):
        env.reset(seed=0)
    for _ in range(20):
        found = pedals.step(np.float32([[1, -1], [-1, 1]]))[1]
        np.testing.assert_array_equal(found, plain.step([5, 0])[1])


def test_convoys_weights_keep_their_lane_on_freeway():
    fields = {"cars": 30, "controlled": 3, "trucks": 0, "horizon": 100}
    on_convoy = evaluate("Convoy", "pretrained", 2, **fields)
    assert evaluate("Freeway", "one-lane", 2, lanes=1, **fields)["fuel"] == pytest.approx(
        on_convoy["fuel"], rel=1e-3
    )
