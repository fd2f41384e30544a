"""The evolution strategy, and drawing the kinds of road that it trains on."""

from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import TINY
from traffic_gym import InputError, evaluate, register
from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.job_pool import JobPool
from traffic_gym.core.settings import plain
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.random_fields import FieldSampler
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.train import train
from traffic_gym.train.common.recipe import resolve_recipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.runs.plan import make_plan
from traffic_gym.train.search.evolution import EvolutionLearner
from traffic_gym.train.search.population import Population
from traffic_gym.train.search.search_space import SearchSpace
from traffic_gym.train.search.specialists import join_networks

KINDS = {
    "controlled": [1, 2],
    "choice": [
        {"drivers": "kkw", "length": [1500, 2000], "density": [0.02, 0.04]},
        {"drivers": {"accel": [0.4, 0.8], "tau": 1.2}, "length": 600, "cars": [20, 30]},
    ],
}


@pytest.mark.parametrize("envs", [1, 7], ids=["by env", "by network"])
@pytest.mark.parametrize(
    ("head", "activation", "widths"),
    [("argmax", "relu", (7, 5, 4, 6)), ("clip", "relu", (7, 1)), ("clip", "tanh", (7, 9, 1))],
)
def test_a_population_acts_as_its_networks_do(head, activation, widths, envs):
    random = np.random.default_rng(0)
    layers = tuple(
        (np.float32(random.normal(size=(20, a, b))), np.float32(random.normal(size=(20, 1, b))))
        for a, b in pairwise(widths)
    )
    networks = Network(layers, activation, head)
    seen = np.float32(random.normal(size=(20, envs * 3, 7)))
    task = make_task("SmallRing" if head == "argmax" else "Platoon", {"controlled": 3})
    population = Population(networks, Batch(task, 20 * envs))
    found = population.act(seen.reshape(-1, 3, 7), RunningMeans(1))
    np.testing.assert_allclose(found.reshape(20, -1), networks(seen), atol=1e-5)


@pytest.mark.parametrize("widths", [(7, 5, 6), (7, 5, 4, 6)])
def test_joined_networks_act_as_the_one_for_the_last_input(widths):
    random, places = np.random.default_rng(0), [-1, 0.2, 1]

    def network():
        shapes = pairwise(widths)
        layers = ((random.normal(size=(a, b)), random.normal(size=b)) for a, b in shapes)
        return Network(tuple(layers), "relu", "argmax")

    networks, seen = [network() for _ in places], random.uniform(-1, 1, (300, 7))
    for place, own in zip(places, networks, strict=True):
        seen[:, -1] = place
        np.testing.assert_array_equal(join_networks(networks, places)(seen), own(seen))


def test_fields_of_one_kind_are_drawn_together():
    draws, random = FieldSampler(make_task("RingRoad", {}), plain(KINDS)), np.random.default_rng(0)
    drawn = [draws.draw(random) for _ in range(200)]
    lattice, idm = ([d for d in drawn if (d["drivers"] == "kkw") == side] for side in (True, False))
    assert 70 < len(lattice) < 130
    assert all(1500 <= d["length"] <= 2000 and 30 <= d["cars"] <= 80 for d in lattice)
    assert all(d["length"] == 600 and d["drivers"]["tau"] == 1.2 for d in idm)
    assert np.ptp([d["drivers"]["accel"] for d in idm]) == pytest.approx(0.4, abs=0.03)
    assert {d["controlled"] for d in drawn} == {1, 2}
    assert (draws.span("length"), draws.span("drivers")) == ((600, 2000), (0, 1))


@pytest.mark.parametrize("algorithm", ["es", "batch-ppo"])
def test_a_policy_is_told_only_what_is_listed(algorithm, tmp_path):
    pytest.importorskip("stable_baselines3")
    recipe = {**TINY[algorithm], "randomize": KINDS, "told": ["drivers"]}
    recipe |= {"separate": True} if algorithm == "es" else {}
    run = train("RingRoad", tmp_path, recipe, horizon=8, warmup=5, episodes=2)
    assert np.load(run / "policy.npz")["told_names"].tolist() == ["drivers"]
    assert evaluate("RingRoad", run, 2, horizon=8, drivers="late")["flow"].mean > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"told": ["tau"], "randomize": KINDS}, "Unknown drawn field 'tau'"),
        ({"randomize": {**KINDS, "length": [700, 800]}}, "both inside and outside"),
        ({"randomize": {"choice": [1, 2]}}, "a list of tables"),
        ({"randomize": {"drivers": {"tau": [2, 1]}}}, "drivers.tau: .* no range"),
        ({"randomize": {"drivers": {"sigma": [0, 1]}}}, "Unknown IDM parameter"),
        ({"separate": True, "told": False}, "separate: .* one context input"),
        ({"separate": True, "told": ["length"], "randomize": KINDS}, "from 2 to 8 values"),
        ({"population": 7}, "population: 7 is not allowed. Use an even"),
    ],
)
def test_bad_settings_are_refused(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train("RingRoad", tmp_path, {**TINY["es"], **settings})


def learner(saved=None, **settings):
    task = make_task("PaceCar", {"horizon": 10})
    recipe = resolve_recipe(task, {**TINY["es"], "steps": 640, **settings})
    return EvolutionLearner(TrainingRoads(task, recipe), recipe, 0, saved or {}, JobPool(), None)


def first_layers(learner):
    """Before the first generation, and after each."""
    found = [learner.network().layers[0][0]]
    learner.learn(lambda _: found.append(learner.network().layers[0][0]))
    return found


def test_the_averaged_policy_trails_the_same_search():
    searched, averaged = first_layers(learner()), first_layers(learner(averaged=0.5))
    assert not np.allclose(searched[-1], averaged[-1], atol=1e-4)
    # Half of the run is two generations, so each moves the average half of the way.
    for before, after, ahead in zip(averaged, averaged[1:], searched[1:], strict=False):
        np.testing.assert_allclose(after, (before + ahead) / 2, atol=1e-5)


@pytest.mark.parametrize("averaged", [0, 1])
def test_a_snapshot_continues_to_the_same_policy(averaged):
    whole, snapshots = learner(averaged=averaged), []
    whole.learn(lambda _: snapshots.append(whole.snapshot()))
    continued = first_layers(learner(snapshots[1], averaged=averaged))
    assert len(continued) == 3
    np.testing.assert_array_equal(continued[-1], whole.network().layers[0][0])


def test_a_stopped_run_ends_as_it_would_have(tmp_path):
    def stop(done, total, best):
        if best is not None:
            raise KeyboardInterrupt

    whole = train("PaceCar", tmp_path / "whole", TINY["es"], horizon=10, episodes=2)
    with pytest.raises(KeyboardInterrupt):
        train("PaceCar", tmp_path / "parts", TINY["es"], horizon=10, on_progress=stop)
    parts = train("PaceCar", tmp_path / "parts", resume=True, episodes=2)
    returns = [
        np.loadtxt(run / "curve.csv", delimiter=",", skiprows=1)[:, 3] for run in (whole, parts)
    ]
    assert returns[0].tolist() == returns[1].tolist()


@pytest.mark.slow
def test_it_learns_to_calm_the_small_ring(tmp_path):
    recipe = {"algorithm": "es", "steps": 3_000_000, "first_speed": 0.25, "checkpoints": 2}
    run = train("SmallRing", tmp_path, recipe, episodes=2)
    assert evaluate("SmallRing", run, 20)["flow"].low > 1200


def test_ring_roads_default_recipe_never_replaces_a_ring_that_was_given():
    def recipe(settings=None, **fields):
        return resolve_recipe(make_task("RingRoad", fields), settings or {})

    assert recipe(horizon=9).separate
    assert not recipe(drivers="late").randomize
    assert not recipe(cars=60).randomize
    assert recipe({"randomize": {"cars": [50, 60]}}).told is False


@pytest.mark.slow
def test_es_searches_a_continuous_action_over_its_range(tmp_path):
    def level(traffic, actions):
        return np.rint((actions + 1) * 7.5).astype(int)

    register("Dial", base="SmallRing", action=level, action_space=gym.spaces.Box(-1, 1, (1,)))
    recipe = {"algorithm": "es", "steps": 3_000_000, "checkpoints": 2, "validation_episodes": 8}
    run = train("Dial", tmp_path, recipe, seed=1, episodes=2, horizon=300)
    assert evaluate("Dial", run, 20, horizon=300)["flow"].mean > 1250


def test_speed_decay_shrinks_only_the_desired_speed_and_is_stored_only_if_set():
    moved = []
    for decay in (0, 1):
        recipe = TINY["es"] | {"steps": 1, "learning_rate": 0.5, "speed_decay": decay}
        plan = make_plan("Motorway", {"horizon": 5}, recipe, 0)
        learner = EvolutionLearner(plan.roads, plan.recipe, 0, {}, JobPool(), None)
        learner._mean += 1
        learner.learn(lambda steps: None)
        moved.append(learner.network().layers)
        assert ("speed_decay" in plan.as_dict()["recipe"]) == bool(decay)
    (hidden, last), (hidden_decayed, last_decayed) = moved
    np.testing.assert_array_equal(hidden[0], hidden_decayed[0])
    by_steering = (last[0] - last_decayed[0]).reshape(-1, 3, 8)
    np.testing.assert_allclose(by_steering[..., 0], 0, atol=1e-6)  # Speed 0 scores steering alone.
    assert (by_steering[..., 7] > 0).mean() > 0.5


def test_speed_decay_is_refused_for_continuous_actions():
    with pytest.raises(InputError, match="speed_decay: Platoon's actions are continuous"):
        make_plan("Platoon", {}, {"algorithm": "es", "speed_decay": 0.1}, 0)


def test_heads_choose_each_part_of_an_action_on_their_own():
    plan = make_plan(
        "Motorway", {"horizon": 5}, TINY["es"] | {"heads": True, "start_fast": True}, 0
    )
    space, random = SearchSpace(plan.roads, plan.recipe, 0, None), np.random.default_rng(0)
    seen = np.float32(random.uniform(-1, 1, (200, 16)))
    assert set(space.networks(space.first_vector())(seen)) == {7}  # Its own lane, at top speed.
    vector = space.first_vector()
    biases = vector[space.last_layer][-11:]
    biases[[2, 3 + 4]] = 1
    assert set(space.networks(vector)(seen)) == {2 * 8 + 4}
    assert "heads" not in make_plan("Motorway", {}, TINY["es"], 0).as_dict()["recipe"]
    with pytest.raises(InputError, match="heads: Platoon's actions are continuous"):
        make_plan("Platoon", {}, TINY["es"] | {"heads": True}, 0)
