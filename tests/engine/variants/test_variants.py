import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import traffic_gym
from tests.helpers import TINY, best_baseline, controller, make, make_vec, random_actions, rollout
from traffic_gym import InputError, baselines, evaluate, record, register
from traffic_gym.train import make_sb3_env, train


def braking(traffic):
    return -np.maximum(traffic.last_speed - traffic.speed, 0).sum(axis=1)


def near(traffic):
    return traffic.grid(ahead=6, behind=2)


def last_action(traffic):
    return traffic.action / 24


@pytest.mark.parametrize(
    "same", [{}, {"reward": lambda t: t.reward, "observation": lambda t: t.observation}]
)
@pytest.mark.filterwarnings("ignore:.*own observation")
@pytest.mark.each_kernel
def test_a_variant_without_changes_replays_its_base(task, same):
    register("Same", base=task, **same)
    assert data_equivalence(rollout(make("Same")), rollout(make(task)), exact=True)
    for name in (controller(task), best_baseline(task)):
        assert evaluate("Same", name, 2, horizon=20) == evaluate(task, name, 2, horizon=20)


def test_the_traffic_is_what_a_recording_shows(task):
    seen = []
    names = "position", "speed", "last_speed", "lane", "controlled", "id", "agent_car", "action"

    def spy(traffic):
        seen.append({name: getattr(traffic, name)[0] for name in names})
        return traffic.info["flow"]

    register("Spy", base=task, reward=spy, controlled=3, horizon=80)
    trace = record("Spy", "random")
    assert trace.reward.tolist() == trace.info["flow"][1:].tolist()
    for step, now in enumerate(seen, start=1):
        for name in ("position", "speed", "lane", "controlled", "id"):
            assert (now[name] == getattr(trace, name)[step]).all()
        before = dict(zip(trace.id[step - 1], trace.speed[step - 1], strict=True))
        expected = [
            before.get(car, v) if car >= 0 else 0
            for car, v in zip(now["id"], now["speed"], strict=True)
        ]
        assert now["last_speed"].tolist() == expected
        assert (now["action"] == trace.action[step - 1]).all()
        columns = {agent: car for car, agent in enumerate(trace.agent[step])}
        assert now["agent_car"].tolist() == [columns.get(agent, -1) for agent in range(3)]


@pytest.mark.each_kernel
def test_every_shell_honours_a_variant(task):
    pytest.importorskip("stable_baselines3")
    register("Own", base=task, reward=braking, observation=near, controlled=2, horizon=12)
    single, vector = make("Own"), make_vec("Own", 2)
    multi, rows = traffic_gym.parallel_env("Own"), make_sb3_env("Own", 2, seed=0)
    lanes = {"Motorway": 2, "Freeway": 3, "Freeway-v1": 3}.get(task, 1)
    assert single.observation_space.shape == (2, 2, lanes, 9)
    actions = random_actions(single, 11)
    replay = iter([*actions, actions[0]])
    trace = record("Own", lambda seen: next(replay)[None])
    for env in (single, vector, multi):
        env.reset(seed=0)
    rows.reset()
    for action, recorded in zip(actions, trace.reward, strict=False):
        seen, reward, *_ = single.step(action)
        by_env, by_row = vector.step([action] * 2), rows.step(np.concatenate([action] * 2))
        by_agent = multi.step(dict(zip(multi.agents, action, strict=True)))
        for other in (by_env[0][0], by_row[0][:2], [*by_agent[0].values()]):
            assert (seen == other).all()
        for other in (by_env[1][0], by_row[1][0], by_agent[1]["car_1"], recorded):
            assert other == pytest.approx(reward)
    assert trace.reward.min() < 0


def test_the_grid_shows_the_cells_round_each_car(task):
    register("Near", base=task, observation=near, controlled=3)
    env = make("Near")
    scenery = record(task, "random", horizon=1).scenery
    seen = rollout(env, 25)[-1][0]
    cars, expected = env.cars(), np.zeros_like(seen)
    for own in np.flatnonzero(cars.controlled):
        for car, column in np.ndindex(len(cars.id), 9):
            offset = np.floor(cars.position[car]) - (np.floor(cars.position[own]) + column - 2)
            if 0 <= (offset % scenery.length if scenery.periodic else offset) < cars.length[car]:
                expected[cars.agent[own], :, cars.lane[car], column] = (
                    1,
                    cars.speed[car] / scenery.top_speed,
                )
    assert (seen == expected).all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_variant_is_a_proper_env_that_can_be_copied():
    register(
        "Own", base="Cooperative", observation=lambda t: t.action / 5, reward=lambda t: -t.reward
    )
    check_env(make("Own").unwrapped, skip_render_check=True)
    env = make("Own")
    rollout(env, 3)
    twins, action = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))], env.action_space.sample()
    expected = env.step(action)
    assert all(data_equivalence(twin.step(action), expected) for twin in twins)


def test_an_observation_of_the_last_step_survives_resets_of_other_envs_and_a_restore():
    register("Own", base="PaceCar", observation=last_action, horizon=7)
    native, sync = make_vec("Own", 3), make_vec("Own", 3, vectorization_mode="sync")
    for env in (native, sync):
        rollout(env, 2)
    mask = np.array([True, False, False])
    assert data_equivalence(*(env.reset(options={"reset_mask": mask})[0] for env in (native, sync)))
    for actions in random_actions(native, 19):
        seen = native.step(actions)[0]
        assert (seen == sync.step(actions)[0]).all()
    assert seen.any()
    assert (make_vec("Own", 3).set_state(native.get_state()) == seen).all()


def test_variants_stack_and_keep_their_defaults(cli):
    register("Double", base="PaceCar", reward=lambda t: 2 * t.reward, cars=16)
    register("Less", base="Double", reward=lambda t: t.reward - 1, horizon=10)
    bare, own = evaluate("PaceCar", "expert", 2, cars=16, horizon=10), evaluate("Less", "expert", 2)
    assert own["return"].mean == pytest.approx(2 * bare["return"].mean - 10)
    assert (own - bare)["flow"].mean == 0
    assert "return" not in own - bare
    assert "16" in cli("list Less")[1]


def test_baselines_go_on_seeing_the_base_observation():
    register("Near", base="PaceCar", observation=near, horizon=150)
    expected, env = evaluate("PaceCar", "expert", 2, horizon=150), make("Near")
    assert evaluate("Near", "expert", 2) == expected
    policy, (seen, _), total = baselines.make("expert", env), env.reset(seed=0), 0
    for _ in range(150):
        seen, reward, *_ = env.step(policy(seen))
        total += reward
    assert total == pytest.approx(expected.samples["return"][0])
    with pytest.raises(InputError, match="Make it with the env that you step"):
        baselines.make("expert", "Near")(seen)


@pytest.mark.parametrize("algorithm", ["cem", "ppo"])
def test_training_uses_the_variants_reward_and_observation(algorithm, tmp_path):
    pytest.importorskip("stable_baselines3")
    register(
        "Slow", base="Cooperative", reward=lambda t: -t.reward, observation=near, cars=1, horizon=20
    )
    more = {
        "cem": {"steps": 3000, "population": 16},
        "ppo": {"steps": 8000, "envs": 32, "gamma": 0.5, "learning_rate": 0.01, "batch_size": 128},
    }
    train("Slow", tmp_path, {**TINY[algorithm], **more[algorithm], "start_fast": False}, episodes=2)
    assert evaluate("Slow", tmp_path, 4)["mean_speed"].mean < 0.5
    with pytest.raises(InputError, match="trained on traffic_gym/Slow-v0"):
        evaluate("Cooperative", tmp_path)


def test_sb3s_cnn_policy_takes_an_image():
    sb3 = pytest.importorskip("stable_baselines3")
    register(
        "Image",
        base="Motorway",
        observation=lambda t: t.grid(30, 5).repeat(18, axis=3),
        controlled=2,
        horizon=4,
    )
    settings = {"n_steps": 4, "batch_size": 8, "policy_kwargs": {"normalize_images": False}}
    model = sb3.PPO("CnnPolicy", make_sb3_env("Image"), n_epochs=1, **settings).learn(8)
    assert model.observation_space.shape == (2, 36, 36)
    assert len(evaluate("Image", model, 2, controlled=3).samples["flow"]) == 2


def test_the_local_reward_cannot_replace_a_variants_own():
    register("Own", base="Cooperative", reward=braking)
    with pytest.raises(InputError, match="would replace Own's own"):
        make_vec("Own", 2, rows=True, reward="local")


@pytest.mark.parametrize(
    ("part", "function", "message"),
    [
        ("reward", lambda t: t.speed, r"shape \(3, 14\)"),
        ("reward", lambda t: t.speed.mean(), r"shape \(\)"),
        ("reward", lambda t: t.reward * np.nan, "NaN"),
        ("reward", lambda t: None, "NoneType"),
        ("observation", lambda t: t.speed / 5, r"shape \(2, 14\)"),
        ("observation", lambda t: t.observation * np.nan, "NaN"),
        ("observation", lambda t: t.observation * 0 + 3, r"3. Scale it"),
        ("observation", lambda t: t.observation[..., : 1 + t.action.max()], "the shape"),
    ],
)
def test_a_wrong_result_names_its_function(part, function, message):
    function.__name__ = "mine"
    register("Wrong", base="PaceCar", **{part: function})
    with pytest.raises(InputError, match=f"Wrong's {part} function mine returned .*{message}"):
        evaluate("Wrong", "expert", 3)


def test_the_traffic_is_read_only_and_does_not_outlive_its_step():
    kept = []
    register("Keep", base="PaceCar", reward=lambda t: kept.append(t) or t.speed[:, 0])
    rollout(make("Keep"), 2)
    for array in (kept[0].speed, kept[0].reward, kept[0].observation, kept[0].action):
        with pytest.raises(ValueError, match="read-only"):
            array[:] = 0
    with pytest.raises(AttributeError, match="read-only"):
        kept[0].speed = 0
    with pytest.raises(InputError, match="only during the call"):
        _ = kept[0].position


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("pacecar", {"base": "PaceCar"}, "is taken"),
        ("Mine-v1-v2", {"base": "PaceCar"}, "at most one version"),
        ("a/b", {"base": "PaceCar"}, "is not allowed"),
        ("Mine", {}, "one of task"),
        ("Mine", {"base": "PaceKar"}, "Did you mean 'PaceCar'"),
        ("Mine", {"base": "PaceCar", "cars": 500}, "cars: 500"),
        ("Mine", {"base": "PaceCar", "rewrd": braking}, "Unknown field 'rewrd'"),
        ("Mine", {"base": "PaceCar", "reward": "local"}, "Use a function"),
        ("Mine", {"task": dict}, "subclass of kit.Road"),
        ("Mine", {"task": traffic_gym.kit.Road}, "lacks the methods cars, move"),
    ],
)
def test_a_bad_registration_leaves_nothing(name, arguments, message):
    with pytest.raises(InputError, match=message):
        register(name, **arguments)
    assert "traffic_gym/Mine-v0" not in gym.registry


def test_a_function_may_keep_the_last_action():
    kept = []
    register("Keep", base="PaceCar", reward=lambda t: kept.append(t.action) or t.reward)
    (env := make("Keep")).reset()
    for action in (5, 0, 3):
        env.step(action)
    assert np.ravel(kept).tolist() == [5, 0, 3]


def test_an_observation_sees_the_base_reward_and_cannot_spoil_the_variants():
    paid, seen = np.zeros(3), []

    def reward(traffic):
        paid[:] = 7
        return paid

    def observation(traffic):
        paid[:] = 0
        seen.append((traffic.reward, traffic.info["flow"]))
        return traffic.observation

    register("Both", base="PaceCar", reward=reward, observation=observation)
    base, variant = make_vec("PaceCar", 3), make_vec("Both", 3)
    base.reset(seed=0), variant.reset(seed=0)
    _, base_rewards, *_, base_info = base.step(np.full(3, 5))
    _, rewards, *_, info = variant.step(np.full(3, 5))
    info["flow"][:] = -1
    assert rewards.tolist() == [7, 7, 7]
    np.testing.assert_array_equal(seen[-1], [base_rewards, base_info["flow"]])
