"""Between runs and SB3's own models, and going on from a continuous policy."""

import csv

import numpy as np
import pytest

from tests.helpers import TINY, make, make_vec, rollout
from traffic_gym import InputError, evaluate, load_policy, register
from traffic_gym.train import make_sb3_env, told_observation, train

sb3 = pytest.importorskip("stable_baselines3")
import torch  # noqa: E402
from stable_baselines3.common.vec_env import VecNormalize  # noqa: E402

QUICK = {"horizon": 10, "episodes": 2}
TOLD = {**TINY["batch-ppo"], "randomize": {"p": [0, 0.5]}, "told": True}


def going_on(algorithm, **changes):
    return {name: v for name, v in TINY[algorithm].items() if name != "hidden"} | changes


def returns_of(run):
    return [float(row["return"]) for row in csv.DictReader((run / "curve.csv").read_text().split())]


@pytest.mark.parametrize(
    ("name", "theirs", "ours"),
    [
        ("PaceCar", "PPO", "batch-ppo"),
        ("PaceCar", "A2C", "ppo"),
        ("PaceCar", "PPO", "cem"),
        ("PaceCar", "DQN", "dqn"),
        ("Platoon", "PPO", "batch-ppo"),
        ("Platoon", "SAC", "sac"),
    ],
)
@pytest.mark.slow
def test_a_run_starts_from_sb3s_default_mlp(name, theirs, ours, tmp_path):
    model = getattr(sb3, theirs)("MlpPolicy", make(name), seed=0)
    model.save(start := tmp_path / "model.zip")
    run = train(name, tmp_path / "run", going_on(ours), start_from=start, horizon=50, episodes=2)
    expected = evaluate(name, model, 2, 1 << 96, horizon=50)["return"].mean
    assert returns_of(run)[0] == pytest.approx(expected, rel=1e-3)
    if ours != "cem":
        kept = [evaluate(name, path, 2, horizon=20)["return"] for path in (run, run / "model.zip")]
        assert kept[0].mean == pytest.approx(kept[1].mean, rel=1e-3)


def normalised():
    env = VecNormalize(make_sb3_env("PaceCar", 4))
    return sb3.PPO("MlpPolicy", env, n_steps=16, n_epochs=1, seed=0).learn(64)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sb3.PPO("MlpPolicy", make("Motorway")), "trained on observations of shape"),
        (lambda: sb3.PPO("MlpPolicy", make("PaceCar", controlled=2)), "not one PaceCar car's"),
        (
            lambda: sb3.PPO(
                "MlpPolicy", make("PaceCar"), policy_kwargs={"activation_fn": torch.nn.ELU}
            ),
            "ELU between its layers",
        ),
        (normalised, "normalised"),
    ],
)
def test_a_zip_that_does_not_fit_says_why(build, message, tmp_path):
    build().save(start := tmp_path / "model.zip")
    with pytest.raises(InputError, match=message):
        train("PaceCar", tmp_path / "run", start_from=start, controlled=2)


@pytest.mark.slow
def test_a_told_zip_is_trained_on_by_sb3_and_by_us(tmp_path):
    run = train("PaceCar", tmp_path / "told", TOLD, **QUICK)
    register("ToldOfP", base="PaceCar", observation=told_observation(run / "model.zip"))
    model = sb3.PPO.load(run / "model.zip", make_sb3_env("ToldOfP", 4, p=0.5), n_steps=64)
    told, bare = (
        np.vstack([step[0] for step in rollout(make_vec(name, 4, p=0.5))])
        for name in ("ToldOfP", "PaceCar")
    )
    assert (told[:, -1] == 1).all()
    ours = load_policy(run, make("PaceCar", p=0.5))(bare)
    assert (model.predict(told, deterministic=True)[0] == ours.ravel()).mean() > 0.98
    assert model.learn(256).num_timesteps == 256

    recipe = {name: value for name, value in TOLD.items() if name != "hidden"}
    later = train("PaceCar", tmp_path / "later", recipe, start_from=run / "model.zip", **QUICK)
    assert returns_of(later)[0] == pytest.approx(max(returns_of(run)[1:]))
    with pytest.raises(InputError, match="no context inputs"):
        told_observation(
            train("PaceCar", tmp_path / "bare", TINY["batch-ppo"], **QUICK) / "model.zip"
        )


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "steps"), [("batch-ppo", 1_500_000), ("ppo", 100_000)])
def test_a_continuous_policy_stays_near_its_start(algorithm, steps, tmp_path):
    recipe = {"algorithm": algorithm, "steps": steps, "checkpoints": 4, "validation_episodes": 16}
    first, *later = returns_of(
        train("Platoon", tmp_path, recipe, start_from="pretrained", episodes=2)
    )
    assert first != later[-1]
    assert min(later) > 1.2 * first
