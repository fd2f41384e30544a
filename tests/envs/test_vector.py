import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from tests.helpers import make, make_vec, random_actions, rollout
from traffic_gym import InputError


def assert_same(native, sync):
    assert data_equivalence(native, sync, exact=True), (native, sync)


def both(task, mode=AutoresetMode.NEXT_STEP, **fields):
    sync = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
    return make_vec(task, 3, autoreset_mode=mode, **fields), make_vec(task, 3, **sync, **fields)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("limit", ["horizon", "max_episode_steps"])
@pytest.mark.each_kernel
def test_native_equals_sync_across_episode_ends(task, mode, limit):
    native, sync = both(task, mode, **{limit: 13})
    assert (native.observation_space, native.action_space) == (
        sync.observation_space,
        sync.action_space,
    )
    assert native.metadata["autoreset_mode"] is mode
    assert_same(native.reset(seed=[5, 9, 2]), sync.reset(seed=[5, 9, 2]))
    for step, actions in enumerate(random_actions(native, 60)):
        assert_same(native.step(actions), sync.step(actions))
        if step in (3, 30):  # From here on, episodes end at different steps.
            options = {"reset_mask": np.array([False, True, step == 30])}
            seed = 11 if step == 30 else None
            assert_same(
                native.reset(seed=seed, options=options), sync.reset(seed=seed, options={**options})
            )
            assert "reset_mask" in options


@pytest.mark.each_space
def test_disabled_autoreset_waits_for_a_reset(task):
    env = make_vec(task, 2, horizon=2, autoreset_mode="Disabled")
    truncated = rollout(env, 2)[-1][3]
    with pytest.raises(InputError, match="reset the truncated envs"):
        env.step(env.action_space.sample())
    env.reset(options={"reset_mask": truncated})
    assert not env.step(env.action_space.sample())[3].any()


@pytest.mark.parametrize(("envs", "threads"), [(9, 1), (600, 1), (600, 2), (600, 7)])
def test_an_episode_depends_on_neither_batch_size_nor_threads(task, envs, threads, all_threads):
    batch = make_vec(task, envs, threads=threads, horizon=12)
    singles = {index: make(task, horizon=12) for index in (0, envs // 2, envs - 1)}
    batch.reset(seed=100)
    for index, single in singles.items():
        single.reset(seed=100 + index)
    for step, actions in enumerate(random_actions(batch, 16)):
        observations, rewards, *_ = batch.step(actions)
        for index, single in singles.items():
            observation, reward = (
                (single.reset()[0], 0) if step == 12 else single.step(actions[index])[:2]
            )
            assert (observations[index] == observation).all()
            assert rewards[index] == reward


@pytest.mark.each_kernel
def test_a_threaded_env_can_be_copied(task, all_threads):
    env = make_vec(task, 300, threads=2)
    rollout(env, 3)
    twins, actions = (
        [copy.deepcopy(env), pickle.loads(pickle.dumps(env))],
        env.action_space.sample(),
    )
    expected = env.step(actions)
    for twin in twins:
        assert_same(twin.step(actions), expected)


@pytest.mark.each_kernel
def test_two_calls_share_no_memory(task):
    _, first, second = ([*step[:-1], *step[-1].values()] for step in rollout(make_vec(task, 2), 2))
    assert not any(np.shares_memory(a, b) for a in first for b in second)


@pytest.mark.each_kernel
def test_actions_in_any_memory_layout(task):
    env = make_vec(task, 4, controlled=3)
    actions = env.action_space.sample()
    frozen = actions.copy()
    frozen.flags.writeable = False
    results = []
    for form in (
        actions,
        np.asfortranarray(actions),
        frozen,
        actions.astype(">f8"),
        actions.tolist(),
    ):
        env.reset(seed=0)
        results.append(env.step(form))
    assert all(data_equivalence(result, results[0], exact=True) for result in results)


@pytest.mark.each_space
def test_bad_arguments(task):
    for name, value in (("threads", 0), ("autoreset_mode", "soon"), ("render_mode", "vr")):
        with pytest.raises(InputError, match=name):
            make_vec(task, 2, **{name: value})
    with pytest.raises(InputError, match="num_envs"):
        make_vec(task, 0)
    env = make_vec(task, 2)
    with pytest.raises(InputError, match="one seed for each"):
        env.reset(seed=[1])
    with pytest.raises(InputError, match="first reset"):
        env.reset(options={"reset_mask": np.array([True, False])})
    env.reset()
    with pytest.raises(InputError, match="action: shape"):
        env.step(env.action_space.sample()[:1])


@pytest.mark.each_space
def test_metadata_is_the_instances_own(task):
    assert make_vec(task, 1).metadata is not make_vec(task, 1).metadata


@pytest.mark.each_kernel
def test_common_wrappers(task):
    wrappers = gym.wrappers.vector
    env = wrappers.RecordEpisodeStatistics(make_vec(task, 2, horizon=4))
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(wrappers.FlattenObservation(env)))
    steps = rollout(wrappers.DictInfoToList(env), 10)
    assert [step[4][1]["episode"]["l"] for step in steps[1:] if step[3].all()] == [4, 4]


def test_the_narrow_blocks_of_a_crowded_ring_change_no_episode():
    fields = {"length": 5000, "cars": 1100, "warmup": 5}
    many, one = make_vec("Cooperative", 70, **fields), make("Cooperative", **fields)
    many.reset(seed=0), one.reset(seed=69)
    actions = random_actions(many, 1)[0]
    assert_same(many.step(actions)[0][69], one.step(actions[69])[0])


def test_held_info_is_combined_as_evaluation_combines_it():
    def flows(hold):
        env = make_vec("Merge", 1, hold=hold)
        env.reset(seed=0)
        action = np.full(env.action_space.shape, 5)
        return sum(env.step(action)[-1]["flow"] for _ in range(400 // hold))

    assert flows(4) == pytest.approx(flows(1) / 4)


@pytest.mark.parametrize("name", ["PaceCar", "Merge"])
def test_a_single_env_holds_its_actions_as_the_vector_env_does(name):
    native, looped = (
        make_vec(name, 2, hold=3, horizon=7, vectorization_mode=mode)
        for mode in ("vector_entry_point", "sync")
    )
    assert_same(rollout(native, 6), rollout(looped, 6))
