"""Changed fields, exact starts, saved states and a row a car."""

import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import traffic_gym
from tests.helpers import (
    BEHIND_A_DRIVE,
    IN_METRES,
    controller,
    make,
    make_vec,
    random_actions,
    rollout,
)
from traffic_gym import InputError, baselines, evaluate, record
from traffic_gym.engine.factory.tasks import make_task


def other_fields(task):
    if task in BEHIND_A_DRIVE:
        return {"cars": 60}
    return (
        {"gap": 12, "cars": 12}
        if task == "Platoon"
        else {"length": 900 if task in IN_METRES else 260}
    )


def test_fields_change_from_a_reset_on(task):
    fields = {**other_fields(task), "horizon": 5}
    changed, fresh = make_vec(task, 2), make_vec(task, 2, **fields)
    rollout(changed, 3)
    results = [
        [env.reset(seed=4, options=options), *map(env.step, random_actions(env, 14))]
        for env, options in ((changed, {"fields": fields}), (fresh, None))
    ]
    assert data_equivalence(*results, exact=True)
    assert changed.config == fresh.config
    assert evaluate(task, controller(task), 2, options={"fields": fields}) == evaluate(
        task, controller(task), 2, **fields
    )


def test_a_baseline_follows_its_envs_fields():
    env = make("Bottleneck", length=20)
    policy, (seen, _) = (
        baselines.make("expert", env),
        env.reset(seed=0, options={"fields": {"length": 200}}),
    )
    for action in record("Bottleneck", "expert", length=200, horizon=300).action:
        assert policy(seen) == action
        seen = env.step(action)[0]


@pytest.mark.parametrize(
    "fields", [{"controlled": 2}, {"v_max": 4}, {"share": 1}, {"cars": 500}, 3]
)
def test_fields_that_do_not_fit_change_nothing(fields):
    env = make("PaceCar")
    env.reset(seed=0)
    before = pickle.dumps(env)
    with pytest.raises(InputError, match=r"spaces|cars: 500|Use a dict"):
        env.reset(options={"fields": fields})
    assert pickle.dumps(env) == before


def test_the_parallel_state_keeps_its_space():
    pytest.importorskip("pettingzoo")
    env = traffic_gym.parallel_env("PaceCar")
    env.reset(options={"fields": {"cars": 9}})
    assert env.state() in env.state_space
    env.reset(options={"fields": {"cars": 20}})
    with pytest.raises(InputError, match="room for the 14 cars"):
        env.state()


def test_every_road_starts_where_it_is_told(task):
    source = make(task)
    rollout(source, 40)
    cars, known = source.cars(), make_task(task, {}).start_options
    options = {
        name: getattr(cars, name)
        for name in ("position", "speed", "lane", "controlled", "length")
        if name in known
    }
    trace = record(task, controller(task), 3, options, horizon=30)
    for name, values in options.items():
        assert getattr(trace.row(0), name).tolist() == values.tolist()
    result = evaluate(task, controller(task), 2, 3, options=options, horizon=30)
    assert result.samples["return"][0] == pytest.approx(trace.reward.sum())
    moved = trace.row(30)
    assert len(set(zip(moved.lane, moved.position, strict=True))) == len(moved.id)
    for wrong in (
        {"position": [cars.position[0]] * len(cars.id), "lane": 0},
        {"speed": cars.speed + 100},
    ):
        with pytest.raises(InputError, match=r"^(position|speed|lane): "):
            source.reset(options={k: v for k, v in {**options, **wrong}.items() if k in known})


def test_cars_put_on_an_open_road_have_no_travel_time():
    env = make("OpenRoad", length=20)
    env.reset(options={"position": [18, 19], "controlled": [0]})
    assert env.cars().agent.tolist() == [-1, 0]
    infos = [env.step(np.full(48, 4))[4] for _ in range(3)]
    assert (sum(info["flow"] for info in infos), infos[-1]["travel_time"]) == (2, 0)


def test_a_restored_road_goes_on_identically(task):
    env, other = make(task, horizon=40), make(task, horizon=40)
    seen = rollout(env, 23)[-1][0]
    state, actions = env.get_state(), random_actions(env, 17)
    expected = [*map(env.step, actions)]
    rollout(other, 4, seed=9)
    for target in (env, other, make(task, horizon=40)):
        assert (target.set_state(pickle.loads(pickle.dumps(state))) == seen).all()
        assert data_equivalence([*map(target.step, actions)], expected, exact=True)


@pytest.mark.parametrize("seed", [None, 0])
def test_one_road_fans_out_over_a_vector_env(task, seed):
    env, envs = make(task), make_vec(task, 300, threads=2)
    rollout(env, 23)
    rollout(envs, 6)
    envs.set_state(env.get_state(), seed=seed)
    assert (envs.cars().row(299).position == env.cars().position).all()
    policy, seen = (
        baselines.make(controller(task), task),
        envs.set_state(env.get_state(), seed=seed),
    )
    for _ in range(100):
        actions = policy(seen)
        seen = envs.step(actions)[0]
        env.step(actions[0])
    futures = np.unique(envs.cars().position, axis=0)
    seed = None if task == "SmallRing" else seed  # Its drivers are drawn at the start, and no more.
    assert len(futures) == 1 if seed is None else len(futures) > 100
    # New noise is not the road's own, even under the road's own seed.
    assert np.array_equal(envs.cars().row(0).position, env.cars().position) == (seed is None)


def test_a_state_of_another_road_is_refused():
    env = make("PaceCar")
    rollout(env, 9)
    for other, state, message in (
        (make("PaceCar", p=0.5), env.get_state(), "p=0.015625, but this env has 0.5"),
        (make("PaceCar", horizon=5), env.get_state(), "past this env's horizon"),
        (make("Motorway"), env.get_state(), "saved from PaceCar"),
        (env, {}, "not what get_state"),
    ):
        with pytest.raises(InputError, match=message):
            other.set_state(state)


def test_cars_name_their_row(task):
    env = make(task, controlled=3)
    seen = rollout(env, 30)[-1][0]
    cars, names = env.cars(), env.observation_names
    assert ((cars.agent >= 0) == cars.controlled).all()
    if task != "Platoon":  # Its observation is a second old.
        column = names.index("last_move" if "last_move" in names else "speed")
        top = make_task(task, {}).features[column].high
        speeds = (seen[cars.agent[cars.controlled], column] + 1) / 2 * top
        assert speeds == pytest.approx(cars.speed[cars.controlled], abs=1e-5)


@pytest.mark.each_kernel
def test_rows_equal_the_sb3_adapters(task):
    pytest.importorskip("stable_baselines3")
    settings = {"controlled": 3, "horizon": 5, "reward": "local", "hold": 2}
    ours = make_vec(task, 2, rows=True, autoreset_mode="SameStep", **settings)
    theirs = traffic_gym.train.make_sb3_env(task, 2, 0, **settings)
    assert (ours.reset(seed=0)[0] == theirs.reset()).all()
    for actions in random_actions(ours, 7):
        seen, rewards, _, truncated, info = ours.step(actions)
        expected = theirs.step(actions)
        assert (seen == expected[0]).all()
        assert rewards == pytest.approx(expected[1])
        assert (truncated == expected[2]).all()
        assert info["flow"].shape == (6,)
    with pytest.raises(InputError, match="needs rows=True"):
        make_vec(task, 2, **settings)
