import copy
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from tests.helpers import (
    BEHIND_A_DRIVE,
    brief_evaluation,
    make,
    make_vec,
    one_action,
    random_actions,
    rollout,
)
from traffic_gym import InputError, baselines
from traffic_gym.engine.factory.tasks import make_task


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("controlled", [1, 3])
def test_gymnasium_checker(task, controlled):
    pytest.importorskip("pygame")
    check_env(make(task, controlled=controlled).unwrapped)


def test_one_seed_gives_one_episode_whatever_else_runs(task):
    expected, env, other = rollout(make(task)), make(task), make(task)
    found = [env.reset(seed=0)]
    other.reset(seed=1)
    for action in random_actions(env, 30):
        np.random.seed(random.getrandbits(32))  # noqa: NPY002
        other.step(other.action_space.sample())
        found.append(env.step(action))
    assert data_equivalence(found, expected, exact=True)


def test_seeds_and_later_episodes_differ(task):
    env, ends = make(task), set()
    for seed in (0, None, None, 1, 2**100):
        env.reset(seed=seed)
        for action in random_actions(env, 60):
            env.step(action)
        ends.add(env.unwrapped.cars().position.tobytes())
    assert len(ends) == 5


def crowds(task):
    """Fields for the emptiest and the fullest road."""
    described = make_task(task, {})
    scenery, config = described.scenery, described.config
    if task in BEHIND_A_DRIVE:
        return [{"cars": 3, "controlled": 1}, {"controlled": "all", "trucks": 0.5}]
    if scenery.in_metres:
        return [{"cars": 1}, {"cars": int(config.length / config.spacing)}]
    if scenery.periodic:
        return [{"cars": 1, "controlled": 1}, {"cars": scenery.length * scenery.lanes}]
    if hasattr(config, "gap"):
        return [{"cars": 2, "gap": 500}, {"gap": 0, "controlled": "all"}]
    if hasattr(config, "p_ramp"):
        return [{"p_entrance": 0}, {"p_entrance": 1, "p_ramp": 1, "p_controlled": 1}]
    return [{"length": 1, "warmup": 0}, {"controlled": config.length, "p_controlled": 1}]


def test_observations_stay_in_a_space_that_never_changes(task):
    for fields in [{}, *crowds(task)]:
        env = make(task, **fields)
        spaces = copy.deepcopy((env.observation_space, env.action_space))
        samples = np.array(random_actions(env, 150))
        for actions in (samples, [samples.min(axis=0)] * 150, [samples.max(axis=0)] * 150):
            seen = [env.reset(seed=0)[0], *(env.step(action)[0] for action in actions)]
            assert all(o.dtype == np.float32 and o in env.observation_space for o in seen)
        assert spaces == (env.observation_space, env.action_space)


def test_no_observed_number_is_constant_unless_the_config_fixes_it(task):
    env = make_vec(task, 32)
    seen = np.array([step[0] for step in rollout(env, 400)]).reshape(-1, len(env.observation_names))
    constant = [
        n for n, column in zip(env.observation_names, seen.T, strict=True) if not np.ptp(column)
    ]
    assert all(name.endswith("_connected") for name in constant)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("mode", ["rgb_array", "human"])
@pytest.mark.each_kernel
def test_a_copy_continues_identically_and_independently(task, clone, mode, monkeypatch):
    pytest.importorskip("pygame")
    monkeypatch.setattr("traffic_gym.render.viewer.RENDER_FPS", 1000)
    env = make(task, render_mode=mode)
    rollout(env, 2)
    env.render()
    twin, actions = clone(env), random_actions(env, 3)
    assert data_equivalence(*([*map(e.step, actions), e.reset()] for e in (env, twin)), exact=True)
    env.close()


def test_every_action_moves_its_own_car(task):
    env = make(task, controlled=3)
    observation, _ = env.reset(seed=0)
    policy, moved = baselines.make("published", env), set()
    brake = -1 if isinstance(env.action_space, gym.spaces.Box) else 0
    for _ in range(150):
        action, before = policy(observation), copy.deepcopy(env)
        observation, *_ = env.step(action)
        own_speed = [
            name in ("speed", "last_move", "acceleration")
            for name in env.unwrapped.observation_names
        ]
        for agent in set(range(3)) - moved:
            changed = action.copy()
            changed[agent] = brake
            braked, *_ = copy.deepcopy(before).step(changed)
            if (braked[agent, own_speed] < observation[agent, own_speed]).any():
                moved.add(agent)
    assert moved == {0, 1, 2}


def test_only_the_horizon_ends_an_episode(task):
    steps = rollout(make(task, horizon=5), 5)[1:]
    assert [step[2:4] for step in steps] == [(False, False)] * 4 + [(False, True)]
    assert all(type(s[1]) is float and type(s[2]) is type(s[3]) is bool for s in steps)
    assert {"flow", "mean_speed", "stopped"} <= set(steps[0][4])


@pytest.mark.slow
def test_parking_crawling_and_flipping_score_below_a_rule(task):
    described = make_task(task, {})
    policies = [lambda o, a=action: np.full(o.shape[:-1], a) for action in (0, 1)]
    if task in BEHIND_A_DRIVE:  # Full brake and full throttle. Coasting is a controller of a kind.
        axes = described.action_kind.axes
        policies = [lambda o, a=action: np.full(o.shape[:-1] + axes, a) for action in (-1, 1)]
    if len(described.action_parts) == 2:
        speeds, turns = described.action_parts[1], iter(range(10**6))
        policies.append(lambda o: np.full(o.shape[:-1], (2 + next(turns) % 2) * speeds - 1))
    rule = brief_evaluation(task, "tuned" if task in BEHIND_A_DRIVE else "published", 12)
    for policy in policies:
        assert (brief_evaluation(task, policy, 12) - rule)["return"].high < 0


def test_the_forms_that_predict_returns_are_accepted(task):
    env, results = make(task, controlled=1), []
    for action in (
        1,
        np.int32(1),
        np.int64(1),
        np.uint8(1),
        np.array(1),
        [1],
        np.ones(1, np.float32),
    ):
        env.reset(seed=0)
        results.append(
            env.step(one_action(task, np.ravel(action)[0]) if "Freeway" in task else action)
        )
    assert all(data_equivalence(result, results[0], exact=True) for result in results)


@pytest.mark.parametrize("controlled", [1, 2])
def test_a_bad_action_raises_and_changes_nothing(task, controlled):
    env = make(task, controlled=controlled)
    env.reset(seed=0)
    before = pickle.dumps(env)
    too_far = () if isinstance(env.action_space, gym.spaces.Box) else (99, -2, 1.5, 2**63)
    for value in (*too_far, np.nan, np.inf, 2**70, "1", None, True):
        own = one_action(task, value)
        with pytest.raises(InputError, match=r"action: .* Use (an integer|a number) from"):
            env.step(own if controlled == 1 else [own, own])
    for shaped in ([0, 0, 0], [], [[0, 0, 0], [0, 0, 0]], [[0], [0, 0]]):
        with pytest.raises(InputError, match="action: "):
            env.step(shaped)
    assert pickle.dumps(env) == before


@pytest.mark.each_kernel
def test_calls_before_reset_say_so(task):
    for env in (make(task, render_mode="ansi"), make_vec(task, 2, render_mode="ansi")):
        for call in (
            lambda e: e.step(e.action_space.sample()),
            lambda e: e.render(),
            lambda e: e.cars(),
        ):
            with pytest.raises(gym.error.ResetNeeded, match=r"reset\(\) before"):
                call(env.unwrapped)


def test_cars_are_copies(task):
    env = make(task)
    env.reset(seed=0)
    env.unwrapped.cars().position[:] = -5
    assert env.unwrapped.cars().position.max() >= 0


@pytest.mark.each_kernel
def test_bad_reset_arguments(task):
    with pytest.raises(InputError, match="reset option 'nonsense'"):
        make(task).reset(options={"nonsense": 1})
    with pytest.raises(InputError, match="seed: -1"):
        make(task).reset(seed=-1)


def test_an_exact_start_on_the_ring():
    env = make("PaceCar", cars=3, p=0, p0=0)
    env.reset(options={"position": [98, 1, 50], "speed": [4, 0, 5]})
    env.step(5)
    assert env.unwrapped.cars().position.tolist() == [0, 2, 55]
    for position in ([1, 1, 2], [3, 2, 1], [1, 2], [1, 2, 100], [1, 2, 3.5], None):
        with pytest.raises(InputError, match="position: "):
            env.reset(options={"position": position})
    with pytest.raises(InputError, match=r"speed: .* from 0 to 5"):
        env.reset(options={"position": [1, 2, 3], "speed": [0, 0, 6]})


@pytest.mark.each_kernel
def test_common_wrappers(task):
    env = gym.wrappers.RecordEpisodeStatistics(make(task, max_episode_steps=6))
    for wrapper in (
        "NormalizeObservation",
        "NormalizeReward",
        "FlattenObservation",
        "TimeAwareObservation",
    ):
        env = getattr(gym.wrappers, wrapper)(env)
    env = gym.wrappers.Autoreset(gym.wrappers.FrameStackObservation(env, 2))
    steps = rollout(env, 8)
    assert steps[6][4]["episode"]["l"] == 6
    assert steps[-1][0].shape == env.observation_space.shape
