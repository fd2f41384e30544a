"""The backward pass, against finite differences of a literal road and of the road's own kernel."""

from dataclasses import replace

import numpy as np
import pytest

from tests.reference.convoy_cost import episode_cost
from traffic_gym.baselines.networks.network import NetworkPolicy
from traffic_gym.core.job_pool import JobPool
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.evaluation.episodes import roll_out_batch
from traffic_gym.roads.convoy.gradient.penalties import BOUND_PENALTIES, Penalties
from traffic_gym.roads.convoy.gradient.rollout import DifferentiableRollout, linear_rule
from traffic_gym.train import steady_following
from traffic_gym.train.gradient import Episodes
from traffic_gym.train.runs.loop import make_learner
from traffic_gym.train.runs.plan import make_plan
from traffic_gym.train.search.generations import Contest, play_contests

MEANS = np.array([0, 3, 1]), np.array([2, 8, 4], np.float32)
RULE = {"gap": (0.004, 40.0), "speed_difference": (0.1, 0.0)}
TRAINING = BOUND_PENALTIES._replace(closing=30.0)  # Those of Convoy-v1's recipe.


def wave(mean, size, seconds=20):
    times = np.arange(seconds + 1.0)
    return times, np.maximum(mean + size * np.sin(times / 3), 0)


# Each has fields, penalties, and the mean and amplitude of the offsets to the actions. Between
# them, they reach every branch of the backward pass, and make every term count.
SITUATIONS = {
    "calm": ({"drive": wave(15, 3)}, TRAINING, 0, 0.05),
    "v0": ({"drive": wave(28, 3), "name": "Convoy"}, BOUND_PENALTIES, 0, 0.1),
    "near bound": ({"drive": wave(14, 7), "margin_price": 5}, TRAINING, 0.4, 0.3),
    "far bound": ({"drive": wave(26, 2), "drivers": {"tau": 5.5}}, TRAINING, -0.55, 0.1),
    "beyond the actions": ({"drive": wave(20, 2), "drivers": {"tau": 3}}, TRAINING, 0, 1.4),
    "stops": ({"drive": wave(3, 5)}, TRAINING, 0.1, 0.1),
    "trucks": ({"drive": wave(24, 5), "trucks": 0.5, "jerk_price": 0}, TRAINING, 0, 0.05),
    "time gap": ({"drive": wave(15, 3)}, TRAINING._replace(longest_time_gap=0.8), 0, 0.05),
    "sensors": ({"drive": wave(15, 3), "sensor_noise": 0.005, "sensor_delay": 2}, TRAINING, 0, 0),
    "preview": (
        {"drive": wave(15, 3, 5), "preview": 8, "cars": 28, "controlled": 7},
        TRAINING,
        0,
        0,
    ),
    "v2x": ({"drive": wave(15, 3, 5), "v2x": True, "cars": 28, "controlled": 7}, TRAINING, 0, 0),
    "lag": ({"drive": wave(14, 7), "margin_price": 5, "actuator_lag": 0.6}, TRAINING, 0.4, 0.3),
    "lag at a stop": ({"drive": wave(3, 5), "actuator_lag": 0.4}, TRAINING, 0, 0.1),
    "weak brakes": ({"drive": wave(20, 4), "max_braking": 0.7, "trucks": 0.3}, TRAINING, 0, 0.4),
    "lag and weak brakes": (
        {"drive": wave(20, 4), "max_braking": 0.9, "actuator_lag": 0.4, "margin_price": 5},
        TRAINING,
        0.1,
        0.3,
    ),
}


def differences(cost, arrays, random):
    """Yield a random direction for each array in turn, and the derivative of `cost` along it."""
    for at, array in enumerate(arrays):
        direction = random.standard_normal(array.shape)
        ends = [[*arrays[:at], array + e * direction, *arrays[at + 1 :]] for e in (1e-7, -1e-7)]
        yield direction, (cost(*ends[0]) - cost(*ends[1])) / 2e-7


def situation(name):
    """Return a played rollout, its penalties, and finite differences by its offsets and layers."""
    fields, penalties, mean, size = SITUATIONS[name]
    fields = {"cars": 6, "controlled": 2, **fields}
    task, random = make_task(fields.pop("name", "Convoy-v1"), fields), np.random.default_rng(0)
    rule, bias = linear_rule(task, RULE)
    # Two units carry the rule, and two others give every input a weight.
    first = 0.15 * random.standard_normal((len(rule) + len(MEANS[0]), 4))
    first[: len(rule), :2] += rule * [1, -1]
    first[:, 1] = -first[:, 0]
    centre = np.concatenate([bias, -bias, [0.3, 0.3]])
    layers = [(first, centre), (np.array([[1], [-1], [0.3], [-0.3]]), np.zeros(1))]
    rollout, batch = DifferentiableRollout(task, layers, MEANS), Batch(task, 1)
    phases = np.add.outer(np.arange(task.config.horizon) / 3, np.arange(task.agents))
    rollout.action_offsets[:] = offsets = mean + size * np.sin(phases)
    batch.reset(3)
    rollout.run(batch.roads.state, 0)

    def cost(offsets, *parts):
        layers = [parts[:2], parts[2:]]
        return episode_cost(task, 3, layers, MEANS, penalties, offsets, rollout._actor.noise)

    return rollout, penalties, list(differences(cost, [offsets, *layers[0], *layers[1]], random))


def check_gradient(rollout, penalties, measured):
    (first, last), by_offsets = rollout.differentiate(penalties)
    for gradient, (direction, slope) in zip([by_offsets, *first, *last], measured, strict=True):
        error = np.sum(gradient * direction) - slope
        assert abs(error) < 2e-4 * np.linalg.norm(gradient)


@pytest.mark.parametrize("name", SITUATIONS)
def test_the_gradient_is_that_of_the_literal_cost(name):
    check_gradient(*situation(name))


@pytest.mark.parametrize("time_gaps", [(0.1, 0.5), (5, 6), (0.1, 9)], ids=["long", "short", "gain"])
def test_a_failed_trials_gradient_is_that_of_its_failure(time_gaps, monkeypatch):
    for name in ("_GAIN_TOLERANCE", "_GAP_TOLERANCE"):  # So that no failure is complete.
        monkeypatch.setattr(
            steady_following, name, 10 + 1000 * ("GAIN" in name) * (time_gaps[1] < 9)
        )
    task, random = make_task("Convoy-v1", {"actuator_lag": 0.4}), np.random.default_rng(0)
    trials = (one for _ in range(20) for one in steady_following.draw_trials(task, random, 0))
    rule, bias = linear_rule(task, RULE | {"speed_difference": (0.05, 0.0)})
    means = np.zeros(0, np.int64), np.zeros(0, np.float32)

    def failure(trial, change=0):
        return steady_following.failure_of(trial, [(rule + change, bias)], means, time_gaps)

    trial = next(one for one in trials if 30 < one.period < 100 and failure(one)[0])
    size, ((gradient, _),) = failure(trial)
    steps = 0.003 * np.eye(8)[:, :, None]
    slopes = np.array([failure(trial, step)[0] - failure(trial, -step)[0] for step in steps])
    assert 0 < size < 1
    cosine = slopes @ gradient[:, 0] / np.linalg.norm(slopes) / np.linalg.norm(gradient)
    assert cosine > 0.999


def test_the_shipped_recipe_descends_the_cost_with_all_its_penalties():
    fields = {"cars": 6, "controlled": 2, "drive": wave(20, 9), "drivers": {"tau": 5.5}}
    plan = make_plan("Convoy-v1", fields, {}, 0)
    learner, road, random = (
        make_learner(plan, {}, None, JobPool()),
        plan.task,
        np.random.default_rng(0),
    )
    weights, (columns, seconds) = learner._model.weights, plan.roads.means.flat
    weights += 0.1 * random.standard_normal(len(weights))
    (gradient,) = learner.gradients([Episodes(road, road, 3, 1)])

    def cost(weights):
        learner._model.weights = weights
        layers, offsets = learner.network().layers, np.zeros(road.config.horizon)
        return episode_cost(road, 3, layers, (columns, seconds[0]), TRAINING, offsets, ())

    ((direction, slope),) = differences(cost, [weights.astype(float)], random)
    assert learner._penalties == TRAINING
    assert road.config.seconds * gradient @ direction == pytest.approx(slope, rel=1e-3)


EPISODES, TIMES = 24, np.arange(81.0)
CASES = {
    "v0": ("Convoy", {}, {}),
    "v1": ("Convoy-v1", {}, {}),
    "trucks": ("Convoy-v1", {"trucks": 0.4}, {}),
    "preview": ("Convoy-v1", {"preview": 40, "cars": 45}, {}),
    "real car": ("Convoy-v1", {"v2x": True, "max_braking": 2.5, "actuator_lag": 0.4}, {}),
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


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_the_real_return(case):
    """The searches, whose score this is, do not pay the penalties for the bounds."""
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


@pytest.mark.slow
@pytest.mark.parametrize("case", ["v0", "trucks", "preview", "real car", "sensors", "two layers"])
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
