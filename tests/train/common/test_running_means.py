import numpy as np
import pytest

from tests.helpers import TINY, make, make_vec
from traffic_gym import InputError, baselines, evaluate, load_policy
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.train import train

MEANS = {"running_means": [2, 8], "running_means_of": ["speed", "gap"]}


def stepped_by_hand(task, policy, **fields):
    env, total, ended = make(task, **fields), 0, False
    policy, (seen, _) = load_policy(policy, env), env.reset(seed=0)
    while not ended:
        seen, reward, _, ended, _ = env.step(policy(seen))
        total += reward
    return total


def test_a_mean_starts_at_its_value_and_follows_the_rule():
    env = make_vec("SmallRing", 1)
    policy, seen = baselines.make("generalist", env), env.reset(seed=0)[0]
    inputs, state = policy.network.means, None
    columns, seconds = list(inputs.columns), np.array(inputs.seconds)[:, None]
    expected = seen[0, columns] + 0 * seconds
    for _ in range(20):
        expected += (seen[0, columns] - expected) * np.minimum(1, 1 / seconds)
        actions, state = policy.predict(seen, state)
        seen = env.step(actions)[0]
    np.testing.assert_allclose(np.sort(state[0].ravel()), np.sort(expected.ravel()), atol=1e-6)


@pytest.mark.parametrize("algorithm", TINY)
@pytest.mark.slow
def test_every_algorithm_learns_with_them(algorithm, tmp_path):
    task = "Convoy" if algorithm == "sac" else "SmallRing"
    recipe = {**TINY[algorithm], **MEANS, "practice": {}}
    run = train(
        task,
        tmp_path,
        recipe={**recipe, "linear_first": 0} if algorithm == "es" else recipe,
        horizon=20,
    )
    with np.load(run / "policy.npz") as weights:
        assert weights["format"] == 4
    scored = evaluate(task, run, 1, horizon=20)["return"].mean
    assert stepped_by_hand(task, run, horizon=20) == pytest.approx(scored)
    if (run / "model.zip").exists():
        from_zip = evaluate(task, run / "model.zip", 1, horizon=20)["return"].mean
        assert from_zip == pytest.approx(scored, rel=1e-4)


def test_weights_without_them_keep_their_format(tmp_path):
    with np.load(
        train("SmallRing", tmp_path, recipe=TINY["cem"], horizon=20) / "policy.npz"
    ) as file:
        assert file["format"] == 1


def test_each_new_car_in_a_slot_starts_afresh(tmp_path, monkeypatch):
    run = train("Merge", tmp_path, recipe={**TINY["es"], **MEANS, "imitation": 0}, horizon=20)
    forgotten, forget = [], RunningMeans.forget
    monkeypatch.setattr(RunningMeans, "forget", lambda s, r: (forgotten.append(r), forget(s, r)))
    scored = evaluate("Merge", run, 1, horizon=300)["return"].mean
    assert sum(rows.sum() for rows in forgotten[1::2]) > 10
    assert stepped_by_hand("Merge", run, horizon=300) == pytest.approx(scored)


def test_a_linear_start_then_hidden_units_is_one_run(tmp_path):
    recipe = {**TINY["es"], **MEANS, "steps": 40_000, "linear_first": 0.5, "starts": 2}
    run = train("SmallRing", tmp_path / "first", recipe=recipe, horizon=20)
    later = train("SmallRing", tmp_path / "later", recipe=TINY["es"], start_from=run, horizon=20)
    assert load_policy(later, "SmallRing").network.means.width == 4


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"running_means": [0]}, "running_means"),
        ({"running_means": [4], "running_means_of": ["sped"]}, "sped"),
    ],
)
def test_bad_settings_are_refused(settings, words, tmp_path):
    with pytest.raises(InputError, match=words):
        train("SmallRing", tmp_path, recipe={**TINY["cem"], **settings})


def test_plain_calls_of_another_shape_start_afresh_with_a_warning():
    used, fresh = (baselines.make("generalist", "SmallRing") for _ in range(2))
    seen = make_vec("SmallRing", 3).reset(seed=0)[0]
    used(seen[0])
    with pytest.warns(UserWarning, match="start afresh"):
        assert used(seen).tolist() == fresh(seen).tolist()
