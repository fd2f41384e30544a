"""Roads whose agents are slots: how many cars get one, and what a new car inherits."""

import numpy as np
import pytest

from tests.helpers import make, make_vec
from traffic_gym import Agent, baselines, benchmark, evaluate, record
from traffic_gym.train import make_sb3_env

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
open_roads = pytest.mark.parametrize("name", ["Merge", "OpenRoad"])


def slot_cars(cars, slots):
    ids = np.full((len(cars.id), slots), -1)
    row, column = np.nonzero(cars.agent >= 0)
    ids[row, cars.agent[row, column]] = cars.id[row, column]
    return ids


@open_roads
def test_slots_that_run_out_are_told_and_measured(name):
    with pytest.warns(UserWarning, match="controlled: .* slots ran out"):
        trace = record(name, "published", p_controlled=1.0)
    share = trace.controlled.sum(axis=1) / (trace.id >= 0).sum(axis=1)
    assert trace.info["controlled_share"] == pytest.approx(share)
    envs = make_vec(name, 2, p_controlled=1.0, controlled=5, horizon=1)
    envs.reset(seed=0)
    with pytest.warns(UserWarning, match="slots ran out"):
        envs.step(envs.action_space.sample())
    enough = evaluate(name, "published", 2, p_controlled=1.0, controlled=300)
    assert enough["controlled_share"].mean > 0.9
    start = {"position": [1, 5, 9, 20], "controlled": [2]}
    assert make(name).reset(options=start)[1]["controlled_share"] == 0.25


@pytest.mark.slow
@open_roads
def test_the_defaults_have_slots_enough(name):
    for policy in ("published", "expert", "pretrained", "random"):
        evaluate(name, policy, 4)
    evaluate(name, controlled=0, episodes=2)


@pytest.mark.slow
@pytest.mark.usefixtures("short_episodes")
def test_the_suites_report_what_they_did():
    data = benchmark.run({}, ["OpenRoad"], episodes=2).data
    assert not data["failures"]
    assert "controlled_share" not in data["cases"]["OpenRoad"]["policies"]["expert"]["metrics"]


def test_journey_time_counts_the_wait_in_the_queues():
    trace = record("Merge", "published")
    cars = (trace.id >= 0).sum(axis=1) + trace.info["entrance_queue"] + trace.info["ramp_queue"]
    by_littles_law = cars[:-1].sum() / trace.info["flow"][1:].sum()
    assert trace.info["journey_time"][-1] == pytest.approx(by_littles_law)
    free = evaluate("Merge", "published", 10, p_entrance=0.05, p_ramp=0)
    assert free["journey_time"].mean == pytest.approx(free["travel_time"].mean, rel=0.05)

    def holding_back(seen):
        return np.where(seen[..., 3] < -0.98, 1, 5)

    held, usual = (evaluate("Merge", policy, 20) for policy in (holding_back, "published"))
    assert held["travel_time"].mean < usual["travel_time"].mean
    assert held["journey_time"].mean > usual["journey_time"].mean


class Recurrent:
    def __init__(self, name):
        self.policy, self.starts = baselines.make("expert", name), []

    def predict(self, seen, state, episode_start, deterministic):
        self.starts.append(episode_start.copy())
        return self.policy(seen), 0


@open_roads
@pytest.mark.parametrize("through", ["batch", "wrappers", "sb3"])
def test_a_new_car_starts_with_a_new_memory(name, through):
    env, policy = name, Recurrent(name)
    if through == "sb3":
        pytest.importorskip("stable_baselines3")
        from stable_baselines3.common.vec_env import VecFrameStack

        env = VecFrameStack(make_sb3_env(name), 1)
    wrap = (lambda env: env) if through == "wrappers" else None
    trace = record(env, Agent(policy, wrap, rows=through != "sb3"), horizon=200)
    ids = slot_cars(trace, trace.action.shape[1])[:-1]
    arrived = (ids[1:] != ids[:-1]) & (ids[1:] >= 0)
    assert arrived.sum() > 5
    assert policy.starts[0].all()
    assert (np.array(policy.starts[1:]) == arrived).all()


@open_roads
def test_sb3_takes_no_value_from_the_next_car(name):
    pytest.importorskip("stable_baselines3")
    env, policy, changes = make_sb3_env(name, 2, 0), baselines.make("expert", name), 0
    seen = env.reset()
    for _ in range(150):
        before = slot_cars(env.cars(), env.num_envs // 2).ravel()
        seen, _, dones, infos = env.step(policy(seen))
        assert (dones == (slot_cars(env.cars(), env.num_envs // 2).ravel() != before)).all()
        for row in np.flatnonzero(dones):
            assert not infos[row]["terminal_observation"].any()
            assert "episode" not in infos[row]
            changes += 1
    assert changes > 20


def test_an_agents_sb3_wrappers_start_again_as_in_training():
    pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    class Keeper:
        def __init__(self):
            self.seen = []

        def __call__(self, seen):
            self.seen.append(seen.copy())
            return np.full(len(seen), 5)

    own, trained = Keeper(), Keeper()
    agent = Agent(own, lambda env: VecFrameStack(DummyVecEnv([lambda: env]), 4), rows=True)
    record("Merge", agent, horizon=150)
    record(VecFrameStack(make_sb3_env("Merge", horizon=150), 4), trained)
    assert np.array_equal(own.seen, trained.seen)
    frames = np.reshape(own.seen, (-1, 4, 11))
    assert not frames[frames[:, -1, 0] == 0].any()  # An empty slot keeps nothing of its last car.
