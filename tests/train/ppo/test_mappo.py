"""mappo's parts against plain loops, and short runs on every kind of task."""

import json

import numpy as np
import pytest

from tests.helpers import TINY
from traffic_gym import InputError, evaluate, register
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train import train
from traffic_gym.train.ppo.actor_critic import Samples
from traffic_gym.train.ppo.central_critic import Critic, advantages_of
from traffic_gym.train.ppo.mappo import Actor, TeamRows
from traffic_gym.train.ppo.surroundings import credit, surroundings_of
from traffic_gym.train.runs.loop import make_learner
from traffic_gym.train.runs.plan import make_plan

RECIPE = {**TINY["batch-ppo"], "algorithm": "mappo"}
ROADS = [
    ("Motorway", {}),
    ("Motorway", {"length": 30, "cars": 12, "controlled": 5}),  # Shorter than the view.
    ("Merge", {"p_controlled": 0.5}),
    ("Freeway-v1", {}),
]


def stepped(task, fields, steps=20):
    batch, random = Batch(make_task(task, fields), 2), np.random.default_rng(0)
    batch.reset(0)
    for _ in range(steps):
        actions = batch.no_actions + random.integers(batch.task.action_count or 1)
        _, measures = batch.step(actions.astype(batch.no_actions.dtype))
    return batch, measures[0]


def cars_ahead(batch, found, road, car):
    """The other cars in the order of their rows from this car's on, and their distances."""
    cars, rows = batch.cars(), found.rows[road]
    others = [o for o in np.flatnonzero(rows >= 0) if o != car]
    others = [o for o in others if found.ring or rows[o] > rows[car]]
    others.sort(key=lambda o: (rows[o] < rows[car], rows[o]))
    cells = cars.position[road] * (batch.task.scenery.cell_metres / 7.5)
    return [(o, cells[o] - cells[car] + found.ring * (rows[o] < rows[car])) for o in others]


@pytest.mark.parametrize(("task", "fields"), ROADS)
def test_the_critic_sees_each_cars_leader_and_the_stretches_ahead(task, fields):
    batch, _ = stepped(task, fields)
    cars = batch.cars()
    found, speed = surroundings_of(batch, cars), cars.speed[1] / batch.task.scenery.top_speed
    assert len(found.features) == (cars.id >= 0).sum()
    for car in np.flatnonzero(cars.id[1] >= 0):
        row, ahead = found.features[found.rows[1, car]], cars_ahead(batch, found, 1, car)
        lane, controlled = cars.lane[1], cars.controlled[1]
        np.testing.assert_allclose(row[[0, 2, 3]], [speed[car], lane[car], controlled[car]], 1e-6)
        for column, fits in ((5, lane == lane[car]), (9, controlled)):
            first = next(((1 / (1 + d / 5), speed[o]) for o, d in ahead if fits[o]), (0, 0))
            np.testing.assert_allclose(row[column : column + 2], first, atol=1e-5)
        totals = []
        for end in (5, 10, 20, 40, 80):
            for same in (True, False):
                near = speed[[o for o, d in ahead if d <= end and (lane[o] == lane[car]) == same]]
                totals += [2 / end**0.5 * n for n in (len(near), (near < 0.05).sum(), near.sum())]
        np.testing.assert_allclose(row[13:], totals, atol=1e-4)


@pytest.mark.parametrize(("task", "fields"), ROADS[:3])
def test_an_action_is_credited_with_each_car_near_it_once(task, fields):
    batch, _ = stepped(task, fields)
    cars = batch.cars()
    found = surroundings_of(batch, cars)
    advantages = np.random.default_rng(0).normal(size=len(found.features)).astype(np.float32)
    expected = np.zeros((2, batch.task.agents))
    for road, car in np.argwhere(cars.controlled):
        offsets = cars.position[road] - cars.position[road, car]
        laps = [offsets + lap * found.ring for lap in (-1, 0, 1)]
        near = np.any([(o >= -40) & (o <= 8) for o in laps], axis=0) & (cars.id[road] >= 0)
        expected[road, cars.agent[road, car]] = advantages[found.rows[road, near]].sum()
    np.testing.assert_allclose(credit(found, advantages, 8, 40), expected, atol=1e-4)


@pytest.mark.parametrize("task", ["Motorway", "Cooperative", "RingRoad", "Merge", "OpenRoad"])
def test_the_cars_rewards_add_up_to_a_multiple_of_the_teams(task):
    batch, ratios = stepped(task, {}, 1)[0], []
    actions = batch.no_actions + (batch.task.action_parts[-1] - 1)
    for _ in range(60):
        before, reward = batch.cars(), batch.step(actions)[1][0]
        cars = batch.cars()
        parts = batch.task._rewards_by_car(batch.roads.state, cars)
        for road in range(2):
            if set(before.id[road]) == set(cars.id[road]):  # Else a car moved that is not listed.
                ratios.append(reward[road] / parts[road][cars.id[road] >= 0].sum())
    assert len(ratios) > 5 and np.allclose(ratios, ratios[0], rtol=1e-4)


def test_advantages_follow_each_car_through_held_steps_until_it_leaves():
    plan = make_plan("Merge", {"length": 60, "ramp_start": 30}, RECIPE | {"hold": 2}, 0)
    envs = TeamRows(plan.roads, plan.recipe)
    envs.restart(0, 0)
    ((batch, record),) = envs.records.items()
    ids, paid, add_up = [batch.cars().id[0]], [], record.after_road_step

    def also_note():
        add_up()
        cars = batch.cars()
        rewards = batch.task._rewards_by_car(batch.roads.state, cars)
        paid.append(dict(zip(cars.id[0], rewards[0], strict=True)))

    record.after_road_step = also_note
    for _ in range(12):
        envs.step(np.full(len(envs.rows), 5))
        ids.append(batch.cars().id[0])
    random, moments = np.random.default_rng(0), record.moments
    values = [random.normal(size=len(moment.inputs)).astype(np.float32) for moment in moments]
    rows = [dict(zip(i, m.cars.rows[0], strict=True)) for i, m in zip(ids, moments, strict=True)]

    def advantage(step, car):
        value = values[step][rows[step][car]]
        if car not in rows[step + 1]:
            return -value
        reward = (paid[2 * step][car] + paid[2 * step + 1][car]) / 2
        later = advantage(step + 1, car) if step < 11 else 0
        return reward + 0.9 * (values[step + 1][rows[step + 1][car]] + 0.8 * later) - value

    assert set(ids[0]) - set(ids[-1]) and set(ids[-1]) - set(ids[0])
    for step, found in enumerate(advantages_of(moments, values, 0.9, 0.8)):
        for car in set(ids[step]) - {-1}:
            assert found[rows[step][car]] == pytest.approx(advantage(step, car), abs=1e-5)


def assert_gradient(model, loss):
    loss()
    gradient, start = model.gradient.copy(), model.weights.copy()
    for seed in range(3):
        direction = np.random.default_rng(seed).normal(size=len(start)) * 1e-3
        ends = []
        for sign in (1, -1):
            model.weights[:] = start + sign * direction
            ends.append(loss())
        assert (ends[0] - ends[1]) / 2 == pytest.approx(gradient @ direction, rel=0.03, abs=2e-6)


@pytest.mark.parametrize("outputs", [(3, 8), 2])
def test_the_actors_gradient_is_that_of_its_loss(outputs):
    random = np.random.default_rng(0)
    actor, rows = Actor(4, [8], outputs, "tanh", random), random.normal(size=(900, 4))
    actor.weights += random.normal(0, 0.2, len(actor.weights))
    rows, advantages = rows.astype(np.float32), random.normal(size=900).astype(np.float32)
    actions, log_probs, values = actor.act(rows, random)
    samples = Samples(rows, actions, log_probs, advantages, values)
    assert_gradient(actor, lambda: actor.differentiate(samples, 0.1).loss)


def test_the_critics_gradient_is_that_of_its_loss():
    random = np.random.default_rng(0)
    critic, rows = Critic(5, random), random.normal(3, 2, (900, 5)).astype(np.float32)
    returns = critic.values(rows) + rows[:, 0] / 3
    assert_gradient(critic, lambda: critic.differentiate(rows, returns))


def learner_for(task, recipe, folder, saved=None, start=None, **fields):
    plan = make_plan(task, {"horizon": 20, **fields}, RECIPE | recipe, 0, start)
    return make_learner(plan, saved or {}, folder, None)


@pytest.mark.parametrize(
    ("task", "fields", "by_car"),
    [
        ("Cooperative", {}, True),
        ("OpenRoad", {}, True),
        ("Merge", {"warmup": 0, "p_entrance": 0, "p_ramp": 0}, True),  # No car ever comes.
        ("RingRoad", {"controlled": 3}, True),
        ("Platoon", {"controlled": 3}, False),
        ("Freeway-v1", {}, False),
    ],
)
def test_it_trains_every_kind_of_task(task, fields, by_car, tmp_path):
    learner = learner_for(task, {"steps": 4000}, tmp_path, **fields)
    first = learner.network().layers[0][0]
    learner.learn(lambda steps: None)
    assert learner._envs.by_car == by_car
    assert np.array_equal(first, learner.network().layers[0][0]) == ("p_ramp" in fields)


def test_a_users_reward_is_learnt_through_one_central_value(tmp_path):
    register("Crawl", base="Cooperative", reward=lambda traffic: -traffic.speed.mean(axis=1))
    fields = {"cars": 4, "controlled": "all", "length": 40, "horizon": 20}
    recipe = {"steps": 40_000, "envs": 16, "batch_size": 512, "learning_rate": 0.02, "gamma": 0.5}
    run = train("Crawl", tmp_path, RECIPE | recipe | {"start_fast": True}, episodes=2, **fields)
    curve = RunFolder(run).curve()
    assert curve[0]["mean_speed"] > 2 and curve[-1]["mean_speed"] < 0.5
    with pytest.raises(InputError, match="credit: Crawl's reward is valued for the whole road"):
        train("Crawl", tmp_path / "other", RECIPE | {"credit": [0, 10]})


def test_a_resumed_learner_goes_on_as_the_first_does(tmp_path):
    drawn = {"randomize": {"controlled": [5, 20], "length": [300, 400]}, "critic_told": True}
    recipe = drawn | {"told": ["penetration"], "steps": 3000, "n_steps": 20}
    first, saved = learner_for("Motorway", recipe, tmp_path), []
    first.learn(lambda steps: saved.append(first.snapshot()))
    second = learner_for("Motorway", recipe, tmp_path, saved[1])
    second.learn(lambda steps: None)
    assert len(saved) > 3
    np.testing.assert_array_equal(first.network().layers[-1][0], second.network().layers[-1][0])


def test_fine_tuning_starts_from_the_given_policy(tmp_path):
    fields, recipe = {"horizon": 30}, {"algorithm": "mappo", "steps": 1, "envs": 2}
    recipe["validation_episodes"] = 2
    run = train("Motorway", tmp_path, recipe, start_from="pretrained", episodes=2, **fields)
    ours, theirs = (evaluate("Motorway", policy, 2, **fields) for policy in (run, "pretrained"))
    assert ours["return"].mean == theirs["return"].mean
    assert json.loads((run / "run.json").read_text())["recipe"]["algorithm"] == "mappo"


@pytest.mark.parametrize("setting", [{"reward": "local"}, {"shared": True}])
def test_batch_ppos_other_ways_are_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        make_plan("Motorway", {}, RECIPE | setting, 0)


@pytest.mark.slow
def test_a_short_run_beats_the_papers_rule(tmp_path):
    recipe = {"algorithm": "mappo", "steps": 800_000, "checkpoints": 1, "validation_episodes": 1}
    recipe |= {"envs": 8, "batch_size": 1024, "learning_rate": 0.01, "hidden": [32]}
    run = train("Motorway", tmp_path, recipe, episodes=2, controlled="all")
    ours, theirs = (evaluate("Motorway", p, 20, controlled="all") for p in (run, "published"))
    assert ours["mean_speed"].mean > theirs["mean_speed"].mean + 0.3
