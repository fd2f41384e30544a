import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import traffic_gym
from tests.helpers import controller, make, make_vec
from traffic_gym import Agent, InputError, baselines, benchmark, evaluate, record
from traffic_gym.envs.single import TrafficEnv
from traffic_gym.train import make_sb3_env

sb3 = pytest.importorskip("stable_baselines3")
import torch  # noqa: E402
from stable_baselines3.common.monitor import Monitor  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize  # noqa: E402


class Skip(gym.Wrapper):
    def step(self, action):
        for _ in range(3):
            result = super().step(action)
        return result


def stacked(env):
    return wrappers.FrameStackObservation(env, 3)


def from_the_oldest_frame(task, **fields):
    """`expert`, two steps late: on a stack of frames, and with a memory of its own."""
    expert = baselines.make(controller(task), make(task, **fields))

    class Late:
        def reset(self):
            self.seen = []

        def __call__(self, seen):
            self.seen.append(seen)
            return expert(self.seen[max(len(self.seen) - 3, 0)])

    return (lambda frames: expert(frames[:, 0])), Late()


@pytest.mark.parametrize("controlled", [1, 3])
@pytest.mark.each_kernel
def test_wrappers_give_the_scores_of_the_fast_path(task, controlled):
    fields = {"controlled": controlled, "horizon": 30}
    on_frames, late = from_the_oldest_frame(task, **fields)
    expected = evaluate(task, late, 2, 5, **fields)
    assert evaluate(stacked(make(task, **fields)), on_frames, 2, 5) == expected
    for rows in (False, True):
        assert evaluate(task, Agent(on_frames, stacked, rows=rows), 2, 5, **fields) == expected
    traces = [record(task, p, 5, **fields) for p in (Agent(on_frames, stacked), late)]
    assert (traces[0].position == traces[1].position).all()


@pytest.mark.slow
@pytest.mark.usefixtures("short_episodes")
def test_a_stacked_normalised_model_scores_as_in_a_loop_by_hand(tmp_path):
    training = VecNormalize(VecFrameStack(make_sb3_env("PaceCar", 4, seed=0), 3))
    model = sb3.PPO("MlpPolicy", training, n_steps=32, batch_size=64, seed=0).learn(128)
    training.save(tmp_path / "statistics")
    model.save(tmp_path / "model.zip")

    def wrap(env):
        loaded = VecNormalize.load(
            tmp_path / "statistics", VecFrameStack(DummyVecEnv([lambda: env]), 3)
        )
        loaded.training = False
        return loaded

    entries = {"live": Agent(model, wrap), "zip": lambda env: Agent(tmp_path / "model.zip", wrap)}
    results = benchmark.run(entries, ["PaceCar"], episodes=2, transfer=False)
    env, returns = wrap(make("PaceCar")), []
    for episode in range(2):
        env.seed(results.data["seed"] + episode)
        seen, total = env.reset(), 0
        for _ in range(300):
            seen = env.step(model.predict(seen, deterministic=True)[0])[0]
            total += env.get_original_reward().item()
        returns.append(total)
    for name in entries:
        row = results.data["cases"]["PaceCar"]["policies"][name]
        assert row["metrics"]["return"]["mean"] == pytest.approx(np.mean(returns), rel=1e-5)
    # The same agent drives two cars, each with a stack and statistics of its own.
    two = record("PaceCar", entries["live"], controlled=2, horizon=30)
    rows = VecNormalize.load(
        tmp_path / "statistics", VecFrameStack(make_sb3_env("PaceCar", controlled=2, horizon=30), 3)
    )
    rows.training = False
    assert (two.action == record(rows, model).action).all()
    with pytest.raises(InputError, match=r"Agent\(model, wrap"):
        evaluate("PaceCar", model)


@pytest.mark.parametrize("rows", [False, True])
def test_every_step_under_a_frame_skip_is_measured(rows):
    fields = {"controlled": 3, "horizon": 20}
    skipping = evaluate("PaceCar", Agent("expert", Skip, rows=rows), 2, **fields)
    assert skipping == evaluate(make_sb3_env("PaceCar", hold=3, **fields), "expert", 2)


def test_many_cars_each_get_wrappers():
    on_frames, late = from_the_oldest_frame("Cooperative")
    fields = {"length": 2000, "cars": 400, "horizon": 4}
    assert (
        evaluate("Cooperative", Agent(on_frames, stacked, rows=True), 1, **fields)["flow"].mean
        == evaluate("Cooperative", late, 1, **fields)["flow"].mean
    )


def test_wrapped_vector_envs_play_the_same_episodes():
    expected = evaluate("Motorway", "expert", 5, 3, horizon=10)
    for env in (
        wrappers.vector.TransformAction(make_vec("Motorway", 2, horizon=10), lambda a: a),
        gym.vector.SyncVectorEnv([lambda: wrappers.Autoreset(make("Motorway", horizon=10))] * 3),
    ):
        assert evaluate(env, "expert", 5, 3) == expected


def test_a_score_is_the_bare_roads_and_the_env_is_left_as_it_was():
    env = wrappers.TransformReward(make("PaceCar"), lambda reward: -reward)
    env.reset(seed=9)
    before = env.unwrapped.cars().position
    with pytest.warns(UserWarning, match="bare road"):
        result = evaluate(env, "expert", 2, horizon=20, cars=20)
    assert result["return"] == evaluate("PaceCar", "expert", 2, horizon=20, cars=20)["return"]
    assert result["wrapped_return"].mean == pytest.approx(-result["return"].mean)
    assert env.unwrapped.cars().position.tolist() == before.tolist()


class Stubborn(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=1)


class Choosy(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"fields": {"cars": 2}})


def test_wrappers_cannot_choose_or_cut_their_episodes():
    assert evaluate("PaceCar", Agent("expert", Stubborn), 3, horizon=9) == evaluate(
        "PaceCar", "expert", 3, horizon=9
    )
    for wrap, message in (
        (Choosy, "would not be those asked for"),
        (lambda env: wrappers.TimeLimit(env, 5), "after 5 of its 1000 steps"),
        (lambda env: make("PaceCar"), "the one env that it is given"),
    ):
        with pytest.raises(InputError, match=message):
            evaluate("PaceCar", Agent("expert", wrap), 2)


def test_statistics_that_still_move_are_told():
    with pytest.warns(UserWarning, match="update_running_mean = False"):
        evaluate("PaceCar", Agent(lambda seen: 5, wrappers.NormalizeObservation), 1, horizon=2)


def test_a_recurrent_policy_keeps_its_memory_through_wrappers():
    class Counting:
        def predict(self, seen, state, episode_start, deterministic):
            assert episode_start.tolist() == [state is None] * len(seen)
            return np.full(len(seen), (state or 0) % 6), (state or 0) + 1

    agent = Agent(Counting(), stacked, rows=True)
    assert record("PaceCar", agent, controlled=2, horizon=8).action[:, 1].tolist() == [
        0,
        1,
        2,
        3,
        4,
        5,
        0,
        1,
    ]
    assert evaluate("PaceCar", agent, 2, horizon=9) == evaluate("PaceCar", Counting(), 2, horizon=9)


def test_a_centralised_model_gets_the_whole_road():
    model = sb3.PPO("MlpPolicy", wrappers.FlattenObservation(make("Cooperative")), seed=0)
    by_hand = evaluate(
        "Cooperative",
        lambda o: model.predict(o.reshape(len(o), -1), deterministic=True)[0],
        2,
        horizon=9,
    )
    assert (
        evaluate("Cooperative", Agent(model, wrappers.FlattenObservation), 2, horizon=9) == by_hand
    )


@pytest.mark.parametrize(("name", "outputs"), [("PaceCar", 6), ("Cooperative", 6), ("Platoon", 1)])
def test_a_torch_module_acts_by_its_logits_or_its_mean(name, outputs):
    torch.manual_seed(0)
    linear = torch.nn.Linear(len(make(name).observation_names), outputs)
    module = torch.nn.Sequential(torch.nn.Dropout(0.5), linear)

    def by_hand(seen):
        found = linear(torch.from_numpy(seen))
        return found.argmax(-1) if outputs > 1 else found

    assert evaluate(name, module, 3, horizon=20) == evaluate(name, by_hand, 3, horizon=20)
    assert module[0].training


def test_sampled_actions_vary_and_repeat():
    model, state = sb3.PPO("MlpPolicy", make("PaceCar"), seed=0), None
    for policy in (model, torch.nn.Linear(10, 6)):
        state, agent = torch.get_rng_state(), Agent(policy, deterministic=False)
        first, second = (record("PaceCar", agent, horizon=100).action for _ in range(2))
        assert (first == second).all()
        assert len(np.unique(first)) > len(np.unique(record("PaceCar", policy, horizon=100).action))
        assert (torch.get_rng_state() == state).all()
    with pytest.raises(InputError, match="can be told to sample"):
        evaluate("PaceCar", Agent("pretrained", deterministic=False))


def test_a_planner_may_copy_the_road_or_borrow_it():
    env = make("PaceCar", horizon=15)

    def peeking(look):
        return lambda seen: (look(), 3)[1]

    def borrow():
        state = env.get_state()
        env.step(0)
        env.set_state(state)

    expected = evaluate(env, lambda seen: np.full(len(seen), 3), 2)
    for look in (borrow, lambda: copy.deepcopy(env).step(0)):
        assert evaluate(env, peeking(look), 2) == expected
    with pytest.raises(InputError, match="left the road that it drives changed"):
        evaluate(env, peeking(lambda: (env.cars(), env.step(0))), 2)


def test_a_video_wrapper_gets_its_episode():
    env = wrappers.RenderCollection(make("PaceCar", render_mode="ansi", horizon=4))
    traffic_gym.record(env, "expert")
    assert len(env.render()) == 5


@pytest.mark.slow
def test_a_models_normalisation_is_applied_or_missed_behind_other_wrappers(tmp_path):
    model = sb3.PPO(
        "MlpPolicy", VecNormalize(make_sb3_env("PaceCar", 4, seed=0)), n_steps=32, seed=0
    )
    model.learn(128).save(tmp_path / "model.zip")
    expected = evaluate("PaceCar", model, 2, horizon=40)
    assert evaluate("PaceCar", Agent(model, lambda env: env), 2, horizon=40) == expected
    with pytest.raises(InputError, match="trained on normalised"):
        evaluate("PaceCar", Agent(tmp_path / "model.zip", lambda env: env), 2)


def test_a_live_model_needs_the_columns_that_it_was_trained_on():
    traffic_gym.register(
        "Flipped", base="PaceCar", observation=lambda traffic: -traffic.observation
    )
    with pytest.raises(InputError, match="what Flipped shows"):
        evaluate("PaceCar", sb3.PPO("MlpPolicy", make("Flipped")), 2)


def test_frames_are_not_taken_for_cars_nor_a_skipping_limit_for_the_horizon():
    model = sb3.PPO("MlpPolicy", stacked(make("PaceCar")))
    with pytest.raises(InputError, match="it takes observations of shape"):
        evaluate(stacked(make("PaceCar", controlled=3)), model, 2)
    limited = wrappers.TimeLimit(Skip(make("PaceCar")), 10)
    with pytest.raises(InputError, match="Pass horizon"):
        evaluate(limited, "expert", 2)
    assert evaluate(limited, "expert", 2, horizon=30).config.horizon == 30


def test_a_subclasss_reward_is_its_return_under_an_agents_wrappers():
    class Negated(TrafficEnv):
        def step(self, action):
            seen, reward, *rest = super().step(action)
            return seen, -reward, *rest

    env, bare = Negated("PaceCar", horizon=20), evaluate("PaceCar", "expert", 2, horizon=20)
    for policy in ("expert", Agent("expert", wrappers.NormalizeReward)):
        assert evaluate(env, policy, 2)["return"].mean == pytest.approx(-bare["return"].mean)
    with pytest.warns(UserWarning, match="bare road's reward"):
        record(env, "expert")


def test_a_policy_reads_the_played_road_as_it_starts_and_its_fields():
    env, starts, counts = make("PaceCar", horizon=2), [], set()

    class Looker:
        def reset(self):
            starts.append(env.cars().position)

        def __call__(self, seen):
            return np.full(len(seen), 5)

    env.reset(seed=99)
    assert (record(env, Looker()).position[0] == starts[-1]).all()
    traffic_gym.density_sweep(
        env, lambda seen: counts.add(env.config.cars) or [5] * len(seen), [0.1, 0.3], 2
    )
    assert counts == {10, 30}


def test_each_cars_wrappers_find_their_own_car():
    found = set()

    class Finder(gym.ObservationWrapper):
        def observation(self, seen):
            found.add(self.unwrapped.cars().agent.argmax())
            return seen

    evaluate("PaceCar", Agent("expert", Finder, rows=True), 1, controlled=3, horizon=2)
    assert found == {0, 4, 9}


def test_a_shaped_reward_that_is_logged_to_a_file_is_no_obstacle(tmp_path):
    class Shaped(gym.Wrapper):
        def step(self, action):
            return super().step(action)

    model = sb3.PPO("MlpPolicy", Shaped(Monitor(make("PaceCar"), str(tmp_path))), seed=0)
    assert evaluate("PaceCar", model, 2, horizon=9) == evaluate(
        "PaceCar", model.policy, 2, horizon=9
    )
    assert len((tmp_path / "monitor.csv").read_text().splitlines()) == 2
