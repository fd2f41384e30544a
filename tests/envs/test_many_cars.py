"""The vector env's state, action masks, local rewards and car ids."""

import runpy

import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from tests.helpers import ROOT, make, make_vec, random_actions
from traffic_gym import InputError, kit, register
from traffic_gym.envs.argument import read_env
from traffic_gym.envs.vector import TrafficVectorEnv

pytestmark = pytest.mark.filterwarnings("ignore:.*slots ran out")
METHODS = ("state", "action_masks", "local_rewards", "car_ids")


def literal_state(envs):
    scenery, rows = envs._batch.task.scenery, []
    for cars in map(envs.cars().row, range(envs.num_envs)):
        position = cars.position - (0 if scenery.length else cars.position.min())
        shares = [
            np.ones(len(cars.id)),
            position / (scenery.length or position.max()),
            cars.speed / scenery.top_speed,
            cars.lane / max(scenery.lanes - 1, 1),
            cars.controlled,
        ]
        row = (2 * np.stack(shares, axis=1) - 1).clip(-1, 1).astype(np.float32).ravel()
        rows.append(np.pad(row, (0, 5 * envs.cars().id.shape[1] - len(row))))
    return np.array(rows)


@pytest.mark.each_kernel
def test_the_state_and_the_ids_are_those_of_the_cars(task):
    envs = make_vec(task, 11, controlled=3, horizon=40, autoreset_mode="SameStep")
    envs.reset(seed=0)
    for step, actions in enumerate(random_actions(envs, 42)):
        envs.step(actions)
        cars, ids = envs.cars(), np.full((11, 3), -1)
        roads, columns = np.nonzero(cars.agent >= 0)
        ids[roads, cars.agent[roads, columns]] = cars.id[roads, columns]
        assert np.array_equal(envs.car_ids(), ids)
        if step % 13 == 0:
            assert np.array_equal(envs.state(), literal_state(envs))
    assert envs.state().dtype == np.float32


def test_every_task_keeps_the_car_axis_with_one_car(task):
    envs = make_vec(task, 2, controlled=1)
    envs.reset(seed=0)
    envs.step(random_actions(envs, 1)[0])
    assert envs.local_rewards().shape == envs.car_ids().shape == (2, 1)
    assert envs.state().shape == (2, 5 * envs.cars().id.shape[1])
    if actions := getattr(envs.single_action_space, "n", 0):
        assert envs.action_masks().shape == (2, 1, actions)
    else:
        with pytest.raises(InputError, match="continuous"):
            envs.action_masks()


def outcomes(trials, actions, car):
    """All that a step returns, and the cars, after each of one car's actions, the others' fixed."""
    actions = np.tile(actions, (trials.num_envs, 1))
    actions[:, car] = np.arange(trials.num_envs)
    seen, rewards, _, _, info = trials.step(actions)
    cars = trials.cars()
    parts = seen, rewards, *info.values(), cars.position, cars.speed, cars.lane
    return np.hstack([part.reshape(trials.num_envs, -1) for part in parts])


@pytest.mark.parametrize(
    ("name", "fields", "masked"),
    [
        ("PaceCar", {"controlled": 3, "cars": 30}, 0.3),
        ("PaceCar", {"controlled": 3, "cars": 30, "hold": 2}, 0.1),
        ("Bottleneck", {"controlled": 4, "cars": 40, "placement": "random"}, 0.3),
        ("Cooperative", {"controlled": 25, "cars": 40, "placement": "random"}, 0.3),
        ("Motorway", {}, 0.55),
        ("Motorway", {"hold": 3}, 0.35),
        ("Motorway", {"sensor_noise": 0.3, "sensor_delay": 2, "compliance": 0.8}, 0.55),
        ("OpenRoad", {"controlled": 8, "p_controlled": 0.1}, 0.3),
        ("OpenRoad", {"p_controlled": 0.9}, 0.3),
        ("Merge", {"p_controlled": 0.2}, 0.3),
        ("Merge", {"hold": 3}, 0),
        ("RingRoad", {"controlled": 3, "drivers": "kkw"}, 0.5),
        ("RingRoad", {"controlled": 3, "drivers": "kkw", "hold": 3}, 0.3),
        ("RingRoad", {"controlled": 3, "drivers": "brake-light"}, 0.5),
        ("SmallRing", {}, 0),
    ],
)
def test_every_masked_action_does_what_an_allowed_one_does(name, fields, masked):
    road, random = make_vec(name, 1, **fields), np.random.default_rng(0)
    road.reset(seed=1)
    _, cars, count = road.action_masks().shape
    trials, shares = make_vec(name, count, **fields), []
    for _ in range(50):
        masks, state = road.action_masks()[0], road.get_state()
        # Most cars take their highest allowed speed, so that the traffic does not come to a halt.
        actions = (masks * (random.random(masks.shape) + np.arange(count) / count)).argmax(axis=1)
        for car in random.permutation(cars)[:3]:
            trials.set_state(state)
            after = outcomes(trials, actions, car)
            assert {row.tobytes() for row in after[masks[car]]} == {row.tobytes() for row in after}
        shares.append(1 - masks.mean())
        road.step(actions[None])
    assert np.mean(shares) >= masked


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("PaceCar", {"cars": 30, "p": 0, "p0": 0}),
        ("Merge", {"p": 0, "p0": 0, "p_controlled": 0.2}),
        ("Motorway", {"cars": 1, "controlled": 1}),
    ],
)
def test_without_noise_or_cut_ins_no_two_allowed_actions_act_alike(name, fields):
    road = make_vec(name, 1, **fields)
    road.reset(seed=0)
    trials = make_vec(name, road.action_masks().shape[2], **fields)
    for actions in random_actions(road, 30):
        trials.set_state(road.get_state())
        allowed = outcomes(trials, actions, 0)[road.action_masks()[0, 0]]
        assert len(np.unique(allowed, axis=0)) == len(allowed)
        road.step(actions)


def braking(traffic):
    return {"base": traffic.reward, "braking": -0.1 * (traffic.action == 0)}


@pytest.mark.parametrize(("name", "hold"), [("Merge", 1), ("Motorway", 2), ("Gentle", 1)])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_local_rewards_are_what_the_rows_are_paid(name, hold, mode):
    register("Gentle", base="Cooperative", reward=braking)
    settings = {"horizon": 5, "autoreset_mode": mode, "hold": hold}
    envs, rows = (
        make_vec(name, 3, **settings),
        make_vec(name, 3, rows=True, reward="local", **settings),
    )

    def reset(roads):
        for env in (envs, rows):
            env.reset(options={"reset_mask": roads.repeat(env.num_envs // 3)})

    envs.reset(seed=0), rows.reset(seed=0)
    assert not envs.local_rewards().any()
    for step, actions in enumerate(random_actions(envs, 14)):
        truncated, paid = envs.step(actions)[3], rows.step(actions.ravel())[1].reshape(3, -1)
        if step == 1 and hold == 1:  # From here on, the roads end at different steps.
            reset(np.array([False, True, False]))
            paid[1] = 0
        envs.local_rewards()[:] = 7  # It is the caller's own array.
        assert np.array_equal(envs.local_rewards(), paid)
        for method in METHODS:
            by_road = getattr(envs, method)()
            by_row = (
                by_road.repeat(paid.shape[1], 0) if method == "state" else np.concatenate(by_road)
            )
            assert np.array_equal(getattr(rows, method)(), by_row)
        if mode == "Disabled" and truncated.any():
            reset(truncated)
    envs.set_state(envs.get_state())
    assert not envs.local_rewards().any()


def test_a_variant_or_a_road_of_ones_own_has_the_methods_or_says_why_not():
    register("Turned", base="PaceCar", action=lambda _, a: 5 - a, reward=lambda t: -t.reward)
    road = next(
        value
        for value in runpy.run_path(str(ROOT / "examples/fukui.py")).values()
        if isinstance(value, type) and issubclass(value, kit.Road)
    )
    register("Own", task=type("Own", (road,), dict.fromkeys(("state", "action_masks", "car_ids"))))
    for name in ("Turned", "Own"):
        envs = make_vec(name, 2, hold=2)
        with pytest.raises(ResetNeeded, match="car_ids"):
            envs.car_ids()
        envs.reset(seed=0)
        envs.step(random_actions(envs, 1)[0])
        assert envs.action_masks().all()
        assert np.array_equal(envs.state(), literal_state(envs))
        assert envs.car_ids().ravel().tolist() == envs.cars().id[envs.cars().agent >= 0].tolist()
        with pytest.raises(InputError, match="local one"):
            envs.local_rewards()


def test_a_subclass_keeps_attributes_of_the_same_names():
    class Mine(TrafficVectorEnv):
        state = action_masks = local_rewards = car_ids = "mine"

    envs = Mine("Merge", 2, autoreset_mode="SameStep", hold=2, horizon=2)
    envs.reset(seed=0)
    assert envs.step(random_actions(envs, 1)[0])[3].all()
    assert read_env(envs).bare_task().config == make("Merge", horizon=2).config


def test_the_state_keeps_its_size_when_a_reset_changes_the_cars():
    envs = make_vec("PaceCar", 2, cars=10)
    envs.reset(options={"fields": {"cars": 8}})
    assert envs.state().reshape(2, 10, 5)[..., 0].tolist() == [[1] * 8 + [0] * 2] * 2
    envs.reset(options={"fields": {"cars": 11}})
    with pytest.raises(InputError, match="room for the 10 cars"):
        envs.state()
