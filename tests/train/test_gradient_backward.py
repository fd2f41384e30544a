"""The backward pass, against finite differences of the road's own kernel."""

from dataclasses import replace

import numpy as np
import pytest

from traffic_gym.baselines.networks.network import NetworkPolicy
from traffic_gym.core.job_pool import JobPool
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.evaluation.episodes import roll_out_batch
from traffic_gym.roads.convoy.gradient.penalties import Penalties
from traffic_gym.roads.convoy.gradient.rollout import DifferentiableRollout
from traffic_gym.train.gradient import Episodes
from traffic_gym.train.runs.loop import make_learner
from traffic_gym.train.runs.plan import make_plan
from traffic_gym.train.search.generations import Contest, play_contests

pytestmark = pytest.mark.slow  # The two passes take seconds to compile.
EPISODES, TIMES = 24, np.arange(81.0)
CASES = {
    "v0": ("Convoy", {}, {}),
    "v1": ("Convoy-v1", {}, {}),
    "trucks": ("Convoy-v1", {"trucks": 0.4}, {}),
    "preview": ("Convoy-v1", {"preview": 40, "cars": 45}, {}),
    "all cars": ("Convoy-v1", {"controlled": "all", "cars": 4}, {}),
    "short steps": ("Convoy-v1", {"step_seconds": 0.1, "seconds": 20}, {}),
    "sensors": ("Convoy-v1", {"sensor_noise": 0.005, "sensor_delay": 2}, {}),
    "stops": ("Convoy-v1", {"drive": (TIMES, np.maximum(3 + 5 * np.sin(TIMES / 6), 0))}, {}),
    "bounds": (
        "Convoy-v1",
        {"drive": (TIMES, 20 + 14 * np.sin(TIMES / 12)), "margin_price": 5},
        {},
    ),
    "two layers": ("Convoy-v1", {}, {"hidden": [20, 6]}),
    "linear": ("Convoy-v1", {}, {"hidden": []}),
    "ignored": ("Convoy-v1", {}, {"ignored": ["gap", "acceleration"]}),
    "told": ("Convoy-v1", {}, {"randomize": {"delay_price": [0.05, 0.2]}, "told": True}),
    "penalties": ("Convoy-v1", {}, {"ttc_weight": 300, "longest_time_gap": 1.5}),
}


def learner_of(case):
    """With weights on every input."""
    name, fields, settings = CASES[case]
    recipe = {"algorithm": "gradient", "running_means": [2, 16], "running_means_of": []}
    recipe |= {"ttc_weight": 0, **settings}
    plan = make_plan(name, {"seconds": 60, "cars": 20, "controlled": 3, **fields}, recipe, 0)
    learner = make_learner(plan, {}, None, JobPool())
    learner._penalties = Penalties(**plan.roads.penalties)
    weights = learner._model.weights
    weights += 0.03 * np.random.default_rng(0).standard_normal(len(weights))
    return plan, learner


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_the_real_return(case):
    plan, learner = learner_of(case)
    road, weights = plan.task, learner._model.weights
    gradients = road.config.seconds * np.array(
        learner.gradients([Episodes(road, road, 0, EPISODES)])
    )
    first, errors = weights.copy(), []

    def costs(change):
        weights[:] = first + change
        network = learner.network()
        layers = tuple((w[None], b[None, None]) for w, b in network.layers)
        contest = Contest(road, replace(network, layers=layers), range(EPISODES))
        return -play_contests(plan.roads, [contest], JobPool())[0][0]

    size = 5e-5 if case == "stops" else 2e-4  # The fuel rate jumps wherever a car comes to stand.
    for direction in size * np.random.default_rng(1).standard_normal((4, len(weights))):
        measured = (costs(direction) - costs(-direction)) / 2
        errors += list(np.abs(gradients @ direction - measured) / np.abs(measured))
    # The fuel model and the far bound have jumps, which some of the differences straddle.
    assert np.median(errors) < 0.01


@pytest.mark.parametrize("case", ["v0", "trucks", "preview", "sensors", "two layers"])
def test_the_forward_pass_plays_the_roads_own_episode(case):
    plan, learner = learner_of(case)
    network, batch = replace(learner.network(), means=plan.roads.means), Batch(plan.task, 2)
    columns, seconds = network.means.flat
    rollout = DifferentiableRollout(plan.task, network.layers, (columns, seconds[0]))
    batch.reset(5)
    rollout.run(batch.roads.state, 1)
    played = roll_out_batch(batch, NetworkPolicy(network, plan.task), 5)
    speeds = np.array([batch.cars().speed[1] for _ in played])
    np.testing.assert_allclose(rollout.tape.road[:, 0, : speeds.shape[1]], speeds, atol=2e-3)
