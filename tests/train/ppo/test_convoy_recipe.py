"""Convoy-v1's recipe for `batch-ppo`."""

import pytest

from traffic_gym import evaluate
from traffic_gym.train import train
from traffic_gym.train.runs.plan import make_plan

PPO = {"algorithm": "batch-ppo"}


@pytest.mark.parametrize(
    ("fields", "settings", "price"),
    [
        ({}, {}, 2),
        ({"margin_price": 0.5}, {}, 0.5),
        ({}, {"randomize": {"margin_price": [0.1, 0.3]}}, 0.2),
        ({"margin_price": 0.5}, {"practice": {"margin_price": 7}}, 7),
    ],
)
def test_its_price_on_the_margin_yields_to_the_users(fields, settings, price):
    plan = make_plan("Convoy-v1", fields, PPO | settings, 0)
    assert plan.roads.nominal.config.margin_price == price


@pytest.mark.slow
def test_a_part_of_it_gains_half_as_much_as_the_tuned_rule(tmp_path):
    recipe = PPO | {"steps": 1_000_000, "checkpoints": 3, "validation_episodes": 16}
    run = train("Convoy-v1", tmp_path, recipe, seed=11, episodes=2)
    none, tuned, mine = (
        evaluate("Convoy-v1", policy, 48)["return"].mean for policy in ("none", "tuned", run)
    )
    assert mine - none > (tuned - none) / 2
