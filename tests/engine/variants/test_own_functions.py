"""Reward terms, own actions, draws, memory and drivers."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from tests.helpers import ROOT, TINY, local_rewards, make, make_vec, random_actions, rollout
from traffic_gym import InputError, baselines, evaluate, load_policy, record, register
from traffic_gym.train import train

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def own_speeds(traffic):
    return np.take_along_axis(traffic.speed, traffic.agent_car, axis=1)


def pedals(traffic, actions):
    return np.clip(own_speeds(traffic) + actions - 1, 0, 5)


def smooth(traffic):
    change = traffic.speed - traffic.last_speed
    jerk = change - traffic.remember("change", change)
    return {"speed": traffic.reward, "jerk": -0.1 * (jerk**2).mean(axis=1)}


def spy_on(base, look, **fields):
    """An env, and a list of what `look` gave in each step."""
    found = []
    register("Spy", base=base, reward=lambda t: found.append(look(t)) or t.reward)
    return make("Spy", **fields), found


def test_terms_add_up_to_the_reward_and_are_metrics():
    register("Smooth", base="PaceCar", reward=smooth)
    trace = record("Smooth", "expert", horizon=50)
    jerk = np.diff(np.diff(trace.speed, axis=0), axis=0, prepend=0)
    np.testing.assert_allclose(trace.info["reward_jerk"][1:], -0.1 * (jerk**2).mean(axis=1))
    np.testing.assert_allclose(
        trace.reward, (trace.info["reward_jerk"] + trace.info["reward_speed"])[1:]
    )
    result = evaluate("Smooth", "expert", 3, horizon=50)
    assert 50 * (result["reward_jerk"].mean + result["reward_speed"].mean) == pytest.approx(
        result["return"].mean
    )
    assert result["reward_speed"].mean == pytest.approx(result["mean_speed"].mean / 5)
    assert make("Smooth", render_mode="ansi").reset()[1]["reward_jerk"] == 0


def test_a_term_for_each_car_is_the_local_reward():
    register("Own", base="Merge", reward=lambda t: {"own": own_speeds(t), "all": t.reward})
    env = make_vec("Own", 2)
    env.reset(seed=0)
    actions = np.full((2, 32), 5)
    local, (_, team, *_, info) = local_rewards(env, actions), env.step(actions)
    cars = env.cars().row(1)
    speeds, slots = cars.speed[cars.controlled], cars.agent[cars.controlled]
    assert 0 < len(slots) < 32
    assert team[1] == pytest.approx(speeds.mean() + info["reward_all"][1])
    np.testing.assert_allclose(local[1, slots], speeds + info["reward_all"][1])
    assert np.count_nonzero(local[1]) == len(slots)
    assert evaluate("Own", None, 2, controlled=0, horizon=5)["reward_own"].mean == 0


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        (lambda t: {"a": t.speed}, r"shape \(1, 14\) for a"),
        (lambda t: {"a": t.reward * np.nan}, "NaN or an infinity for a"),
        (lambda t: {"two words": t.reward}, "Name each by one word"),
        (lambda t: {f"at_{t.step[0]}": t.reward}, r"the terms \['at_2'\], after \['at_1'\]"),
        (lambda t: t.remember("a", 1), r"shape \(env, ...\)"),
        (lambda t: t.remember("a", t.reward) + t.remember("a", t.reward), "twice in one step"),
    ],
)
def test_bad_terms_and_memories_are_refused(reward, message):
    register("Bad", base="PaceCar", reward=reward)
    with pytest.raises(InputError, match=message):
        rollout(make("Bad"), 2)


def test_memory_starts_anew_with_each_episode_and_is_part_of_a_state():
    def count(traffic):
        return traffic.remember("step", traffic.step, start=-7)

    register("Counting", base="PaceCar", reward=count, observation=lambda t: count(t)[:, None] / 10)
    envs = make_vec("Counting", 2)
    assert envs.reset(seed=0)[0].ravel() == pytest.approx([-0.7, -0.7])
    assert [envs.step([5, 5])[1].tolist() for _ in range(2)] == [[-7, -7], [1, 1]]
    shown = envs.reset(options={"reset_mask": np.array([True, False])})[0]
    assert shown.ravel() == pytest.approx([-0.7, 0.1])
    state = envs.get_state()
    for env in (envs, make_vec("Counting", 2), envs):
        assert (env.set_state(state) == shown).all()
        observations, rewards, *_ = pickle.loads(pickle.dumps(env)).step([5, 5])
        assert (rewards.tolist(), observations.ravel()) == ([-7, 2], pytest.approx([0, 0.2]))


def test_on_an_open_road_a_memory_can_follow_its_car():
    def look(t):
        by_slot = t.remember("own", own_speeds(t), -1, by="agent")
        return t.remember("speed", t.speed, -1, by="car"), by_slot, t.last_speed, t.id, t.agent_car

    env, found = spy_on("Merge", look, length=30, ramp_start=5)
    rollout(env, 60)
    for (*_, before, _), (kept, by_slot, last, ids, cars) in pairwise(found):
        expected = np.where(np.isin(ids, before) & (ids >= 0), last, -1)
        assert (kept == expected).all()
        assert (by_slot == np.where(cars >= 0, expected[0, cars], -1)).all()
    register("Mixed", base="Merge", reward=smooth)
    with pytest.warns(UserWarning, match='Pass by="car"'):
        rollout(make("Mixed"), 1)


def test_draws_follow_the_seed_and_differ_by_call_step_and_function():
    def draws(traffic):
        return np.stack([traffic.uniform(50), traffic.uniform(50), np.tanh(traffic.normal(50))], 1)[
            :, None
        ]

    register("Drawing", base="PaceCar", observation=draws, reward=lambda t: t.uniform(50)[:, 0])
    steps = rollout(make_vec("Drawing", 8), 40, seed=3)[1:]
    seen, paid = np.array([step[0] for step in steps]), np.array([step[1] for step in steps])
    assert (seen[:, 2] == [step[0] for step in rollout(make("Drawing"), 40, seed=5)[1:]]).all()
    first, second, normal = seen[:, :, 0], seen[:, :, 1], np.arctanh(seen[:, :, 2])
    assert (first.mean(), first.var(), normal.mean(), normal.std()) == pytest.approx(
        (0.5, 1 / 12, 0, 1), abs=0.025
    )
    for one, other in ((first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1])):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 0.03
    assert abs(np.corrcoef(paid.ravel(), first[..., 0].ravel())[0, 1]) < 0.2
    assert (
        evaluate("Drawing", "random", 2, horizon=9)["flow"]
        == evaluate("PaceCar", "random", 2, horizon=9)["flow"]
    )


def test_gaps_leaders_and_last_lanes(task):
    env, found = spy_on(task, lambda t: (t.gap[0], t.ahead_speed[0], t.last_lane[0], t.id[0]))
    before = rollout(env, 20) and env.cars()
    env.step(random_actions(env, 1, seed=1)[0])
    cars, (*values, ids) = env.cars(), found[-1]
    scenery = record(task, "random", horizon=1).scenery
    ring = scenery.ring_cells
    for car, (gap, speed, last_lane) in enumerate(np.transpose(values)[ids >= 0]):
        distance = (cars.position - float(cars.position[car])) % (ring or np.inf)
        distance[(distance == 0) | (cars.lane != cars.lane[car])] = np.inf
        body = 7.5 if scenery.in_metres and ring else cars.length[distance.argmin()]
        assert gap == pytest.approx(max(distance.min() - body, 0))
        assert speed == cars.speed[distance.argmin() if gap < np.inf else car]
        assert last_lane == dict(zip(before.id, before.lane, strict=True)).get(cars.id[car], 0)


def test_own_actions_pass_through_their_function():
    register("Pedals", base="PaceCar", action=pedals, action_space=Discrete(3), controlled=2)
    env, base = make("Pedals"), make("PaceCar", controlled=2)
    assert env.action_space == MultiDiscrete([3, 3])
    env.reset(seed=0), base.reset(seed=0)
    for action in random_actions(env, 30):
        desired = np.clip(base.cars().speed[[0, 7]] + action - 1, 0, 5)
        assert (env.step(action)[0] == base.step(desired)[0]).all()
    with pytest.raises(InputError, match="from 0 to 2"):
        env.step([3, 3])
    assert record("Pedals", "random", horizon=50).action.max() == 2


def test_the_bases_policies_pass_by_and_a_variants_are_refused_on_the_base(tmp_path):
    pytest.importorskip("stable_baselines3")
    register("Mirror", base="PaceCar", action=lambda traffic, actions: 5 - actions)
    base_run = train("PaceCar", tmp_path / "base", TINY["batch-ppo"], horizon=9, episodes=2)
    for policy in ("expert", "pretrained", base_run, base_run / "model.zip"):
        with pytest.warns(UserWarning, match="gives PaceCar's own actions"):
            passed_by = evaluate("Mirror", policy, 2, horizon=40)
        assert passed_by == evaluate("PaceCar", policy, 2, horizon=40)
        assert passed_by.notes
    env = make("Mirror")
    with pytest.raises(InputError, match="Hand it to evaluate"):
        baselines.make("expert", env)(env.reset()[0])
    run = train("Mirror", tmp_path / "own", TINY["batch-ppo"], horizon=9, episodes=2)
    for policy in (run, run / "model.zip"):
        assert not evaluate("Mirror", policy, 2, horizon=9).notes
        with pytest.raises(InputError, match="Mirror's own actions, which PaceCar does not take"):
            load_policy(policy, "PaceCar")
    with pytest.raises(InputError, match="own actions"):
        train("Mirror", tmp_path / "on", {"algorithm": "batch-ppo"}, start_from="pretrained")


@pytest.mark.parametrize("algorithm", ["cem", "es", "batch-ppo", "sac"])
@pytest.mark.slow
def test_a_continuous_action_on_a_discrete_road_trains(algorithm, tmp_path):
    pytest.importorskip("stable_baselines3")
    register(
        "Throttle",
        base="Bottleneck",
        reward=smooth,
        action=lambda traffic, actions: np.rint(2.5 + 2.5 * actions),
        action_space=Box(-1, 1, (1,)),
    )
    run = train("Throttle", tmp_path, TINY[algorithm], horizon=9, episodes=2)
    assert record("Throttle", run, horizon=3, compliance=0.5).action.dtype == float


def test_bad_actions_and_spaces_are_refused():
    for parts, message in (
        ({"action_space": Discrete(3)}, "needs action"),
        ({"action": pedals, "action_space": Box(-3, 3, (1,))}, "Use one car's"),
        ({"action": 3}, "Use a function"),
        ({"driver": pedals}, "PaceCar takes none"),
    ):
        with pytest.raises(InputError, match=message):
            register("Bad", base="PaceCar", **parts)
    register("Bad", base="PaceCar", action=lambda traffic, actions: actions + 6)
    with pytest.raises(
        InputError, match="action function <lambda> returned what its base does not"
    ):
        rollout(make("Bad"), 1)


def test_a_roads_own_fields_keep_these_names(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    road = __import__("fukui").FukuiTask

    class Config(road.config_class):
        driver: str | None = "calm"
        action: int = 1

    register("Named", task=type("Named", (road,), {"config_class": Config}), driver=None, action=2)
    assert (make("Named").config.driver, make("Named").config.action) == (None, 2)


def optimal_velocity(traffic):
    wanted = 15 * (np.tanh(traffic.gap / 10 - 2) + np.tanh(2)) / 2
    return traffic.speed + 0.6 * (wanted - traffic.speed)


def test_a_driver_drives_every_car_within_the_roads_bounds():
    register("Bando", base="RingRoad", driver=optimal_velocity, top_speed=12, cars=10, length=280)
    trace = record("Bando", "random", warmup=20, seconds=30)
    x, v = 7.6 * np.arange(1, 11) - 0.1, np.zeros(10)
    for step in range(-20, 30):
        gap, cap = (np.roll(x, -1) - x) % 280 - 7.5, np.full(10, 12.0)
        cap[0] = max(12 * trace.action[step, 0] / 15, v[0] - 2) if step >= 0 else 12
        wanted = v + 0.6 * (15 * (np.tanh(gap / 10 - 2) + np.tanh(2)) / 2 - v)
        v = np.clip(wanted, 0, np.minimum(gap, cap))
        x = (x + v) % 280
    np.testing.assert_allclose([trace.position[-1], trace.speed[-1]], [x, v], atol=1e-9)
    assert trace.info["fuel"][0] == 0 < trace.info["fuel"][1]
    assert evaluate("Bando", "published", 2, seconds=9) == evaluate(
        "Bando", None, 2, seconds=9, controlled=0
    )


def test_a_driver_can_draw_and_remember_in_any_batch():
    def late_and_noisy(traffic):
        seen = traffic.remember("gap", traffic.gap)
        return np.minimum(traffic.last_speed + 2, seen / 2) - traffic.uniform(traffic.config.cars)

    register("Late", base="SmallRing", driver=late_and_noisy, warmup=10)
    envs, alone = make_vec("Late", 3), make("Late")
    envs.reset(seed=0)
    envs.step([9] * 3)
    envs.reset(seed=4, options={"reset_mask": np.array([False, True, False])})
    alone.reset(seed=5)
    alone.set_state(alone.get_state())
    for _ in range(5):
        assert (envs.step([9] * 3)[0][1] == alone.step(9)[0]).all()
    assert envs.cars().speed[1].max() > 1


@pytest.mark.parametrize(
    ("driver", "fields", "message"),
    [
        (lambda t: t.speed[:, 0], {}, r"driver function <lambda> returned shape \(1,\)"),
        (lambda t: t.speed * np.nan, {}, "returned NaN"),
        (optimal_velocity, {"drivers": "late"}, "drivers: .*drives every car"),
    ],
)
def test_bad_drivers_are_refused(driver, fields, message):
    register("Bad", base="RingRoad", driver=driver)
    with pytest.raises(InputError, match=message):
        make("Bad", **fields).reset()
    with pytest.raises(InputError, match="drives every car"):
        register("Both", base="RingRoad", driver=driver, drivers="kkw")
    with pytest.raises(InputError, match="needs one"):
        make("RingRoad", drivers="function")


def two_terms(traffic):
    return {"speed": traffic.speed.mean(axis=1), "stops": -(traffic.speed == 0).mean(axis=1)}


def test_a_cap_slows_a_users_driver_by_two_metres_a_second():
    register("Eager", base="RingRoad", driver=lambda traffic: traffic.speed + 1)
    env, speeds = make("Eager", cars=3), []
    env.reset(seed=0, options={"position": [0, 700, 1400], "speed": [30, 30, 30]})
    for _ in range(3):
        speeds.append(env.unwrapped.cars().speed[0])
        env.step(0)
    assert speeds == [30, 28, 26]


def test_held_terms_add_up_to_the_reward():
    register("Terms", base="PaceCar", reward=two_terms)
    env = make_vec("Terms", 1, hold=4)
    env.reset(seed=0)
    for _ in range(10):
        _, reward, _, _, info = env.step([2])
        assert info["reward_speed"] + info["reward_stops"] == pytest.approx(reward)


def test_an_autoreset_keeps_the_other_envs_terms():
    register("Terms", base="PaceCar", reward=two_terms)
    env = make_vec("Terms", 2, horizon=4)
    env.reset(seed=0)
    env.step([5, 5])
    env.reset(options={"reset_mask": np.array([False, True])})
    for _ in range(4):
        _, rewards, _, _, info = env.step([5, 5])
    assert rewards[0] == 0 != rewards[1]
    assert info["reward_speed"][1] + info["reward_stops"][1] == pytest.approx(rewards[1])


def test_bumper_gap_is_the_true_one():
    register("Gaps", base="SmallRing", reward=lambda t: t.bumper_gap.sum(axis=1))
    assert evaluate("Gaps", "published", 2, horizon=10)["return"].mean == pytest.approx(1500)
